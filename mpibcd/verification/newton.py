"""Newton's method on one orthant at a time. It proposes points, and proves nothing of them."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy.linalg import lu_factor, lu_solve
from scipy.sparse.linalg import LinearOperator, cg

from mpibcd.runfile.run import Floats
from mpibcd.verification.data_reference import DataReference

#: The share of the Hessian's diagonal that is added to it, as it may be singular.
_DAMPING = 1e-14
#: The curvature that a coordinate counts with if it has none.
_FLAT = 1e-200
#: The most coordinates for which conjugate gradients get a whole matrix as their preconditioner.
#: If they outnumber the rows, it is an eighth of this.
_MATRIX_SIDE = 4096
#: That matrix comes from this many rows for each coordinate, or from more if that is little work.
_ROWS_EACH, _LITTLE_WORK = 20, 2 * 10**9


class Candidate:
    """f's terms at `x`. Margins count from those of `origin`, so both share its rounding."""

    def __init__(self, f: DataReference, x: Floats, origin: "Candidate | None" = None) -> None:
        self.f, self.x, self.origin = f, x, origin or self
        self.margins: Floats = f.matrix.times(x - origin.x if origin else x)
        self.margins += origin.margins if origin else 0
        self.losses: Floats = f.loss.value(self.margins, f.targets)
        self.slopes: Floats = f.loss.slope(self.margins, f.targets)
        self.hessian = f.loss.hessian(self.margins, f.targets)
        #: By how much f is lower here than at the origin.
        self.fall = float(f.mean(self.origin.losses - self.losses))
        self.fall += float(np.sum(f.penalties(self.origin.x) - f.penalties(x)))

    def curvatures(self) -> Iterator[Floats]:
        """For each class, that column of every row's Hessian, shape (K, N)."""
        for unit in np.eye(len(self.margins)):
            yield self.hessian(np.broadcast_to(unit[:, None], self.margins.shape))

    @cached_property
    def own_curvatures(self) -> Floats:
        """The diagonal of every row's Hessian."""
        return np.array([column[k] for k, column in enumerate(self.curvatures())])

    def intercepts_for(self, slopes: Floats) -> Floats:
        """The change of margins, alike in all rows, that adds the mean of `slopes` to theirs."""
        hessian = np.array([column @ self.f.weights for column in self.curvatures()])
        unit = np.fmax(hessian.diagonal(), _FLAT) ** -0.5
        inverse = np.linalg.pinv(np.nan_to_num(unit[:, None] * hessian * unit), 1e-13)
        change = unit * (inverse @ (unit * (slopes @ self.f.weights)))
        return np.broadcast_to(change[:, None], slopes.shape)


class NewtonSearch:
    """Steps from the point `at`."""

    def __init__(self, at: Candidate) -> None:
        self.f, self.at = at.f, at
        #: The multiplications in a sweep of the data, and roughly those in all solves so far.
        self.sweep, self.work = at.f.matrix.entries.size * at.f.matrix.classes, 0
        #: Whether the last step ended at a zero. No zero is then let go, or the steps would zigzag.
        self.blocked = False

    def direction(self) -> Floats:
        """Newton's step in the nonzeros, and in those zeros that it moves downhill."""
        f, x = self.f, self.at.x
        gradient = f.matrix.transposed_times(f.weights * self.at.slopes) + f.ridge * x
        residual, zero = f.shortest_subgradient(x, gradient), (x == 0) & (f.thresholds > 0)
        free = ~zero | ((residual != 0) & (not self.blocked))
        while True:
            direction = np.zeros_like(x)
            if residual[free].any():
                direction[free] = self._solve(np.flatnonzero(free), -residual[free])
            if not (uphill := zero & (direction * residual > 0)).any():
                return direction
            free &= ~uphill

    def advance(self, direction: Floats, change: Floats) -> None:
        """Go to the least f along `direction`, which changes the margins by `change`."""
        f, at, x = self.f, self.at, self.at.x
        reach = np.where((f.thresholds > 0) & (x * direction < 0), -x / direction, np.inf)
        pull = f.thresholds * np.where(x == 0, np.sign(direction), np.sign(x))
        near, far = 1e-300, min(reach.min(), 1e30)
        # By slopes, which show progress where rounding hides it in f, as behind one very long row.
        for _ in range(62):
            middle = near**0.5 * far**0.5
            slope = f.mean(f.loss.slope(at.margins + middle * change, f.targets) * change)
            slope += (f.ridge * (x + middle * direction) + pull) @ direction
            near, far = (middle, far) if slope < 0 else (near, middle)
        self.blocked = far >= reach.min() * (1 - 1e-12)
        # Steps that pass the first zero, and stop each coordinate at its own, settle many at once.
        longer = [reach.min(), *(t for t in 8.0 ** -np.arange(6) if t > far)]
        lengths = longer if self.blocked else [far]
        ends = (np.where(reach <= t, 0, x + t * direction) for t in lengths)
        points = (Candidate(f, end, at.origin) for end in ends)
        self.at = max(points, key=lambda point: np.nan_to_num(point.fall, nan=-np.inf))

    def _solve(self, free: np.ndarray, right: Floats) -> Floats:
        """By conjugate gradients, in units that make the Hessian's diagonal 1."""
        f, at, side = self.f, self.at, len(free)
        squares = replace(f.matrix, each=lambda z: z * z)
        diagonal = squares.transposed_times(f.weights * at.own_curvatures) + f.ridge
        unit = np.fmax(diagonal[free], _FLAT) ** -0.5

        def product(vector: Floats) -> Floats:
            self.work += self.sweep
            whole = np.zeros_like(at.x)
            whole[free] = unit * vector
            bent = f.matrix.transposed_times(f.weights * at.hessian(f.matrix.times(whole)))
            return unit * (bent + f.ridge * whole)[free] + _DAMPING * vector

        operator, inverse = partial(LinearOperator, (side, side), dtype=float), None
        if side <= min(_MATRIX_SIDE, max(at.margins.size, _MATRIX_SIDE // 8)):
            self.work += side**3
            sampled = unit[:, None] * self._sampled_hessian(free) * unit
            missed = np.where(sampled.diagonal() < 0.5, 1 - sampled.diagonal(), 0)
            missed *= diagonal[free] > _FLAT
            lu = lu_factor(sampled + np.diag(missed + _DAMPING), check_finite=False)
            inverse = operator(partial(lu_solve, lu, check_finite=False))
        return unit * cg(operator(product), unit * right, rtol=1e-5, maxiter=200, M=inverse)[0]

    def _sampled_hessian(self, free: np.ndarray) -> Floats:
        f, (features, classes) = self.f, np.divmod(free, len(self.at.margins))
        rows = max(_ROWS_EACH * len(free), _LITTLE_WORK // len(free) ** 2)
        gram = partial(f.matrix.gram, every=max(len(f.weights) // rows, 1))
        hessian = np.diag(f.ridge[free])
        for a, column in enumerate(self.at.curvatures()):
            for b, weights in enumerate(f.weights * column):
                left, right = classes == a, classes == b
                hessian[np.ix_(left, right)] += gram(weights, features[left], features[right])
        return hessian
