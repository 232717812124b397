"""A quadratic model of the smooth part of an objective, minimised together with an L1 term."""

import numpy as np
from scipy.linalg import lapack

from mpibcd.methods.proximal.kernels import descend
from mpibcd.objectives.columns import Array
from mpibcd.objectives.objective import Vector
from mpibcd.objectives.penalties.l1 import residual

#: The model is minimised until its residual has shrunk to this share, or for this many rounds.
_ACCURACY, _ROUNDS = 0.03, 20
#: The passes of coordinate descent in a round. Together they cost about one factorisation.
_PASSES = 8
#: The most secant pairs, and the most numbers that they may fill.
_PAIRS, _PAIR_ENTRIES = 20, 4_000_000
#: A pair whose curvature is below this share of the model's would make the model nearly singular.
_FLATTEST = 1e-8


class Model:
    """The Hessian B₀ = `head` + diag(`base`), corrected by BFGS for the steps since.

    `head` is symmetric and covers only the first coordinates. The corrections are kept as
    factors·diag(signs)·factorsᵀ, two columns to a pair.
    """

    def __init__(self, head: Array, base: Vector) -> None:
        self._head, self._base = head, base
        self._pairs: list[tuple[Vector, Vector]] = []
        self._most = min(max(_PAIR_ENTRIES // (2 * len(base)), 4), _PAIRS)
        self._plain = base.copy()
        self._plain[: len(head)] += head.diagonal()
        self._random = np.random.default_rng(0)
        self._factored: tuple[Array, Array | None] | None = None
        self.forget()

    def forget(self) -> None:
        """Drop the corrections."""
        self._pairs, self._factors = [], np.empty((len(self._base), 0))
        self._signs = np.empty(0)
        self._solved: tuple[Array, Array] | None = None

    def learn(self, move: Vector, change: Vector) -> None:
        """Make the Hessian take `move` to the `change` of gradient that came with it."""
        if len(self._pairs) == self._most:
            recent = self._pairs[self._most // 2 :]
            self.forget()
            for pair in recent:
                self.learn(*pair)
        image = self.times(move)
        expected, found = float(move @ image), float(move @ change)
        if 1e-290 < _FLATTEST * expected < found < np.inf:
            self._pairs.append((move, change))
            columns = change / found**0.5, image / expected**0.5
            self._factors = np.column_stack([self._factors, *columns])
            self._signs = np.append(self._signs, (1.0, -1.0))

    def times(self, vectors: Array) -> Array:
        """The Hessian times a vector, or times each row of a matrix."""
        size = len(self._head)
        images = vectors * self._base + (vectors @ self._factors * self._signs) @ self._factors.T
        images[..., :size] += vectors[..., :size] @ self._head
        return images

    def minimiser(self, x: Vector, gradient: Vector, thresholds: Vector) -> Vector:
        """Roughly the least point of the model that has this `gradient` at `x`.

        Coordinate descent finds which entries are 0, and Newton's step then sets the others,
        however badly they are conditioned.
        """
        point, slopes = x.copy(), gradient
        goal = _ACCURACY**2 * self._distance(x, gradient, thresholds)
        for _ in range(_ROUNDS):
            if thresholds.any():
                self._descend(point, slopes.copy(), thresholds)
                slopes = gradient + self.times(point - x)
            point = self._newton(point, slopes, thresholds)
            if not thresholds.any():
                break
            slopes = gradient + self.times(point - x)
            if self._distance(point, slopes, thresholds) <= goal:
                break
        return point

    def _distance(self, point: Vector, slopes: Vector, thresholds: Vector) -> float:
        return float(residual(point, slopes, thresholds) ** 2 @ (1 / self._plain))

    def _descend(self, point: Vector, slopes: Vector, thresholds: Vector) -> None:
        diagonal = self._plain + self._factors**2 @ self._signs
        diagonal = np.maximum(diagonal, _FLATTEST * self._plain)
        order = np.concatenate([self._random.permutation(len(point)) for _ in range(_PASSES)])
        hessian = self._head, self._base, self._factors, self._signs, diagonal
        descend(order, *hessian, thresholds, point, slopes, np.zeros(len(self._signs)))

    def _newton(self, point: Vector, slopes: Vector, thresholds: Vector) -> Vector:
        """The best point along Newton's step on the nonzero entries, none of which changes sign."""
        kinked = thresholds > 0
        free = np.flatnonzero((point != 0) | ~kinked)
        pull = slopes + np.sign(point) * thresholds
        step = np.zeros(len(point))
        step[free] = -self._solve(free, pull[free])
        crossing = kinked & (point * step < 0) & (np.abs(step) >= np.abs(point))
        zero_at = np.full(len(point), np.inf)
        zero_at[crossing] = -point[crossing] / step[crossing]
        # Try stopping where 1, 2, 4, … entries have reached 0. The first of these is sure to gain.
        stops = np.sort(zero_at[crossing])
        lengths = np.append(stops[2 ** np.arange(len(stops).bit_length()) - 1], 1.0)[:, None]
        moves = np.where(lengths >= zero_at, -point, lengths * step)
        changes = moves @ pull + np.einsum("ij,ij->i", moves, self.times(moves)) / 2
        best = int(changes.argmin())
        return point + moves[best] if changes[best] < 0 else point

    def _solve(self, free: Array, right: Vector) -> Vector:
        """Solve with the rows and columns `free` of the Hessian, by Woodbury's identity."""
        factors = self._factors if len(free) == len(self._base) else self._factors[free]
        known = np.empty((len(free), 0))
        if self._solved and np.array_equal(self._solved[0], free):
            known = self._solved[1]
        fresh = self._solve_plain(free, np.column_stack([factors[:, known.shape[1] :], right]))
        solved, plain = np.column_stack([known, fresh[:, :-1]]), fresh[:, -1]
        self._solved = free, solved
        try:
            shares = np.linalg.solve(np.diag(self._signs) + factors.T @ solved, plain @ factors)
        except np.linalg.LinAlgError:
            return plain
        return plain - solved @ shares

    def _solve_plain(self, free: Array, right: Array) -> Array:
        """The same for B₀. Where rounding leaves it no factor, its diagonal stands in."""
        inside = free[: np.searchsorted(free, len(self._head))]
        solution = right / self._plain[free, None]
        if not len(inside):
            return solution
        if not (self._factored and np.array_equal(self._factored[0], inside)):
            block = self._head.take(inside, 0).take(inside, 1)
            np.fill_diagonal(block, self._plain[inside])
            lower, failed = lapack.dpotrf(block.T, lower=True, overwrite_a=True, clean=False)
            self._factored = inside, None if failed else lower
        if (lower := self._factored[1]) is not None:
            solution[: len(inside)] = lapack.dpotrs(lower, right[: len(inside)], lower=True)[0]
        return solution
