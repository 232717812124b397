"""The memory of L-BFGS, and the direction that it gives."""

import math
from typing import Any

import numpy as np
from scipy.linalg.blas import dtrsv

from mpibcd.objectives.objective import Vector
from mpibcd.objectives.shard import Operator
from mpibcd.solver.vectors import Vectors

_LONG = 100_000


def history_length(size: int) -> int:
    """How many pairs to keep for `size` coordinates: fewer where a pair is large."""
    return 20 if size <= _LONG else 8


def history_bytes(size: int, itemsize: int) -> int:
    """The room that the pairs take, beside data of this `itemsize`."""
    return 2 * history_length(size) * size * (itemsize if size > _LONG else 8)


class History:
    """The latest moves and their changes of gradient, as rows of two tables.

    The two loops of L-BFGS are triangular solves with the products of those rows, so a direction
    takes four passes over the tables and two sums over ranks, however many pairs there are.
    """

    def __init__(self, vectors: Vectors, length: int, dtype: Any) -> None:
        self._vectors, most = vectors, history_length(vectors.size)
        # Long tables take longer to read than the data, so they have no more digits than it has.
        self._dtype = dtype if vectors.size > _LONG else np.float64
        self.moves, self.changes = np.zeros((2, most, length), self._dtype)
        #: f before each move.
        self.levels = np.zeros(most)
        self._products = np.zeros((most, most))
        #: The rows that are in use, oldest first.
        self.rows: list[int] = []

    def add(self, move: Vector, change: Vector, level: float) -> None:
        """Remember a step, unless the curvature along it is not positive."""
        used = max(self.rows, default=-1) + 1
        products = self._vectors.sums(
            np.append(self.moves[:used] @ self._stored(change), move @ change)
        )
        if 1e-290 < products[-1] < math.inf:
            free = set(range(len(self.moves))) - set(self.rows)
            row = min(free) if free else self.rows.pop(0)
            self.moves[row], self.changes[row], self.levels[row] = move, change, level
            self._products[:used, row], self._products[row, row] = products[:-1], products[-1]
            self.rows.append(row)

    def forget(self, level: float, within: float) -> None:
        """Drop the pairs that began further than `within` from f = `level`."""
        self.rows = [row for row in self.rows if not abs(self.levels[row] - level) > within]

    def scale(self, precondition: Operator) -> float:
        """The multiple of the preconditioner that fits the latest step."""
        row = self.rows[-1]
        change, curvature = self.changes[row].astype(np.float64), float(self._products[row, row])
        return curvature / (self._vectors.dot(change, precondition(change)) or curvature)

    def direction(self, gradient: Vector, precondition: Operator, scale: float) -> Vector:
        """-H⁻¹·gradient, for the H that corrects `scale` times the preconditioner."""
        if not (rows := self.rows):
            return precondition(-gradient)
        used, sums = max(rows) + 1, self._vectors.sums
        moves, changes, shares = self.moves[:used], self.changes[:used], np.zeros(used)
        upper = self._products[np.ix_(rows, rows)]
        shares[rows] = dtrsv(upper, sums(moves @ self._stored(gradient))[rows])
        direction = precondition(self._stored(shares) @ changes - gradient)
        direction *= scale
        left = upper.diagonal() * shares[rows] + sums(changes @ self._stored(direction))[rows]
        shares[rows] = dtrsv(upper, left, trans=1)
        direction -= self._stored(shares) @ moves
        return direction

    def _stored(self, vector: Vector) -> Vector:
        return vector.astype(self._dtype, copy=False)
