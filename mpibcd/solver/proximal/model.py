"""A quadratic model of the smooth part of an objective, minimised with the penalty's corners."""

import numpy as np
from scipy.linalg import lapack

from mpibcd.objectives.columns import Array
from mpibcd.objectives.objective import Vector
from mpibcd.objectives.penalty import Penalty
from mpibcd.solver.proximal.kernels import descend, detach

#: The model is minimised until its residual has shrunk to this share, or for this many rounds.
_ACCURACY, _ROUNDS = 0.03, 20
#: The passes of coordinate descent in a round. Together they cost about one factorisation.
_PASSES = 8
#: The most secant pairs, and the most numbers that they may fill.
_PAIRS, _PAIR_ENTRIES = 20, 4_000_000
#: A pair whose curvature is below this share of the model's would make the model nearly singular.
_FLATTEST = 1e-8
#: Taking one coordinate in so many out of a factor costs as much as a new one.
_DETACHED = 20

Corners = tuple[Vector, Vector, Vector]


class QuadraticModel:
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
        #: Some coordinates of the head, which of them are still in use, and their Cholesky factor.
        self._factored: tuple[Array, Array, Array | None] | None = None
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

    def best_move(self, x: Vector, gradient: Vector, penalty: Penalty) -> Vector:
        """Roughly the move to the least point of the model that has this `gradient` at `x`.

        Coordinate descent finds which entries are at a corner, and Newton's step then sets the
        others, however badly they are conditioned.
        """
        move, slopes, corners = np.zeros(len(x)), gradient, penalty.corners()
        if penalty.smooth:
            return -self._solve(np.arange(len(x)), gradient)
        goal = _ACCURACY**2 * self._distance(penalty.residual(x, gradient))
        for _ in range(_ROUNDS):
            self._descend(x, move, slopes.copy(), corners)
            slopes, whole = gradient + self.times(move), False
            while not whole:  # each time, more entries come to rest at a corner
                move, slopes, whole = self._newton(x, move, slopes, corners)
            if self._distance(penalty.residual(x + move, slopes)) <= goal:
                break
        return move

    def _distance(self, residual: Vector) -> float:
        return float(residual**2 @ (1 / self._plain))

    def _descend(self, x: Vector, move: Vector, slopes: Vector, corners: Corners) -> None:
        diagonal = self._plain + self._factors**2 @ self._signs
        diagonal = np.maximum(diagonal, _FLATTEST * self._plain)
        order = np.concatenate([self._random.permutation(len(x)) for _ in range(_PASSES)])
        hessian = self._head, self._base, self._factors, self._signs, diagonal
        descend(order, *hessian, corners, x, move, slopes, np.zeros(len(self._signs)))

    def _newton(
        self, x: Vector, move: Vector, slopes: Vector, corners: Corners
    ) -> tuple[Vector, Vector, bool]:
        """Add the best part of Newton's step on the entries that are off their corners, none of
        which passes one. Also gives the slopes there, and whether that part is most of the gain."""
        (thresholds, lower, upper), point = corners, x + move
        lower = np.where((thresholds > 0) & (point >= 0), np.maximum(lower, 0), lower)
        upper = np.where((thresholds > 0) & (point <= 0), np.minimum(upper, 0), upper)
        free = np.flatnonzero((lower < point) & (point < upper))
        pull, step = slopes + np.sign(point) * thresholds, np.zeros(len(point))
        step[free] = -self._solve(free, pull[free])
        corner = np.where(step > 0, upper, lower)
        reached = np.divide(corner - point, step, out=np.full(len(x), np.inf), where=step != 0)
        # Try stopping where 1, 2, 4, … entries are at a corner. The first of these is sure to gain.
        stops = np.sort(reached[reached <= 1])
        lengths = np.append(stops[2 ** np.arange(len(stops).bit_length()) - 1], 1.0)[:, None]
        steps = np.where(lengths >= reached, corner - point, lengths * step)
        images = self.times(steps)
        changes = steps @ pull + np.einsum("ij,ij->i", steps, images) / 2
        best = int(changes.argmin())
        if not changes[best] < 0:
            return move, slopes, True
        move = np.where(lengths[best] >= reached, corner - x, move + steps[best])
        return (
            move,
            slopes + images[best],
            bool(changes[best] <= pull @ step / 4 or not (lengths[best] >= reached).any()),
        )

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
        covered, used, lower = self._factor(inside)
        if lower is not None:
            padded = np.zeros((len(covered), right.shape[1]), order="F")
            padded[used] = right[: len(inside)]
            solution[: len(inside)] = lapack.dpotrs(lower, padded, lower=True)[0][used]
        return solution

    def _factor(self, inside: Array) -> tuple[Array, Array, Array | None]:
        """A factor that covers `inside`. Taking a few coordinates out of the last is cheap."""
        if self._factored:
            covered, used, lower = self._factored
            wanted = np.zeros(len(self._head), bool)
            wanted[inside] = True
            leaving = np.flatnonzero(used & ~wanted[covered])
            if used.sum() - len(leaving) == len(inside) and _DETACHED * len(leaving) < len(covered):
                if lower is not None and len(leaving):
                    detach(lower.T, leaving)
                used[leaving] = False
                return self._factored
        block = self._head.take(inside, 0).take(inside, 1)
        np.fill_diagonal(block, self._plain[inside])
        lower, failed = lapack.dpotrf(block.T, lower=True, overwrite_a=True, clean=False)
        self._factored = inside, np.ones(len(inside), bool), None if failed else lower
        return self._factored
