"""What a loss on margins must say, and the compiled loop over rows that is made from it."""

import hashlib
import inspect
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any, ClassVar

import numpy as np

from mpibcd.errors import InputError
from mpibcd.jit import callback
from mpibcd.objectives import elementary
from mpibcd.objectives.columns import Array
from mpibcd.objectives.kernels import CURVATURES, SLOPES, TOTAL, loss_over_rows
from mpibcd.objectives.objective import Vector
from mpibcd.objectives.simd import OVER_ROWS
from mpibcd.parallel.grid import Grid

ALL = slice(None)
_terms: Any = None  # stands for the `terms` of the loss that is being compiled


class Loss:
    """Σₖ weights[k] · loss(margins[k], targets[k]), with N entries in each."""

    name: ClassVar[str]
    #: `sign` for two classes, given as ±1; `class` for any number, counted from 0; or `number`.
    target: ClassVar[str]
    #: Whether the second derivative is the same everywhere.
    quadratic = False
    #: Whether a row's loss can fall for ever as its margin grows, so that f may have no minimum.
    may_lack_minimum = False
    #: Whether it depends only on margin - target, so that an intercept absorbs a target's offset.
    shifts = False
    #: Whether it flattens as the logistic loss does: see `methods.blocks.softening`.
    softens = False
    #: Whether a classifier's `link` gives probabilities.
    probabilistic = True
    #: Whether the targets are counts, and a margin the logarithm of the expected one.
    counts = False
    #: The greatest second derivative, or infinity.
    greatest_curvature: ClassVar[float]
    #: The margins of a row.
    classes = 1

    def __init__(self, targets: Vector, weights: Vector | None) -> None:
        self.targets = np.array(targets, np.float64)
        self.weights = np.ones(len(targets)) if weights is None else np.array(weights, np.float64)
        varied = self.weights[: 0 if weights is None else None]
        self.for_kernel = (_compiled(type(self).terms).address, self.targets, varied)

    @staticmethod
    def terms(margin: float, target: float) -> tuple[float, float, float]:
        """A row's value, slope and curvature. Numba compiles this."""
        raise NotImplementedError

    @staticmethod
    def link(margins: Vector) -> Vector:
        """The expected target, or the probability of the positive class."""
        return margins

    def curvature_floor(self, margins: Vector, mean_loss: float) -> Vector | float:
        """The least curvature that a row of weight 1 counts with in a preconditioner."""
        return 0.0

    def floored_curvatures(self, margins: Vector, mean_loss: float) -> Vector:
        """The weighted second derivative along each margin, as a preconditioner counts it."""
        floor = self.weights * self.curvature_floor(margins, mean_loss)
        return np.maximum(self.derivatives(margins)[1], floor)

    def mean_curvature(self, mean_loss: float) -> float:
        """A bound on the rows' mean curvature, as a share of that at margin 0."""
        return 1.0

    def least_total(self) -> float:
        """The `total` if every row had its best margin."""
        return 0.0

    def slope_change(self, curvatures: Vector, shift: Vector) -> Vector:
        """How the slopes change as the margins move by `shift`, given their `curvatures`."""
        return curvatures * shift

    def row_curvatures(self, curvatures: Vector) -> Vector:
        """The second derivative along each margin."""
        return curvatures

    def unseparated(self, margins: Vector) -> int:
        """How many weighted rows are not on their class's side: all, if there are no classes."""
        wrong = self.targets * margins <= 0 if self.target == "sign" else True
        return int(np.count_nonzero(wrong & (self.weights > 0)))

    def coupling(self, margins: Vector) -> Array | None:
        """With K margins a row, the (rows, K) q in each row's Hessian diag(curvatures) - q·qᵀ."""
        return None

    def total(self, margins: Vector, rows: slice = ALL) -> float:
        """The sum over `rows`."""
        return self._over(margins[rows], rows, TOTAL)[0]

    def derivatives(self, margins: Vector, rows: slice = ALL) -> tuple[Vector, Vector]:
        """The weighted first and second derivatives of `rows`, whose `margins` these are."""
        return self._over(margins, rows, CURVATURES)[1:]

    def _over(self, margins: Vector, rows: slice, want: int) -> tuple[float, Vector, Vector]:
        given = [
            np.ascontiguousarray(each, np.float64)
            for each in (margins, self.targets[rows], self.weights[rows])
        ]
        assert len(margins) == len(given[1])
        out = np.empty(len(margins)), np.empty(len(margins))
        return loss_over_rows(self.for_kernel[0], *given, *out, want), *out


def _over_rows(
    count: int, margins: Any, targets: Any, weights: Any, slopes: Any, curvatures: Any, want: int
) -> float:
    """Weighted slopes, with the curvatures or the total where `want` asks for them."""
    total = 0.0
    if want == SLOPES:
        for k in range(count):
            slopes[k] = weights[k] * _terms(margins[k], targets[k])[1]
    elif want == CURVATURES:
        for k in range(count):
            _, slope, curvature = _terms(margins[k], targets[k])
            slopes[k], curvatures[k] = weights[k] * slope, weights[k] * curvature
    else:
        for k in range(count):
            value, slope, _ = _terms(margins[k], targets[k])
            slopes[k] = weights[k] * slope
            total += weights[k] * value
    return total


@cache
def _compiled(terms: Any) -> Any:
    """`_over_rows` for these `terms`. Numba caches by name, so the name tells of their source."""
    digest = hashlib.sha256(repr((terms.__qualname__, terms.__code__.co_consts)).encode())
    digest.update(terms.__code__.co_code)
    for source in Path(inspect.getfile(terms)), Path(elementary.__file__):
        digest.update(source.read_bytes() if source.is_file() else b"")
    loop = FunctionType(_over_rows.__code__, globals() | {"_terms": elementary.scalar(terms)})
    loop.__qualname__ = f"over_rows_{digest.hexdigest()[:16]}"
    return callback(loop, OVER_ROWS, fastmath={"contract", "nsz", "reassoc"})


def class_weighted(
    targets: Array, weights: Vector | None, given: Any, names: tuple[str, ...], grid: Grid
) -> Vector:
    """Row weights times those `given` for the classes `names`; `None` balances the classes."""
    weights = np.ones(len(targets)) if weights is None else weights
    classes = np.maximum(targets, 0).astype(np.intp)
    if given is None:
        sums = grid.over_rows(np.bincount(classes, weights, len(names)).astype(np.float64))
        given = sums.mean() / np.where(sums > 0, sums, np.inf)
    with grid.team.together():
        if len(given) != len(names):
            raise InputError(
                f"--class-weight gives {len(given)} weights, and the data has {len(names)} "
                f"classes: {', '.join(names[:10])}{', …' * (len(names) > 10)}"
            )
    return weights * np.asarray(given)[classes]
