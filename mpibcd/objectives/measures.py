"""What one pass shows of the data: the sizes of its rows and columns, and any outliers."""

from dataclasses import dataclass, field

import numpy as np

from mpibcd.errors import InputError
from mpibcd.objectives.columns import Columns
from mpibcd.objectives.loss import Loss
from mpibcd.objectives.objective import Vector
from mpibcd.parallel.grid import Grid

#: A row's squared length, or a column's mean square, is an outlier at this many times the median.
_OUTLYING = 1e6
_SMALL_ENTRIES = 4_000_000


def _none() -> Vector:
    return np.zeros(0)


@dataclass(frozen=True)
class Sizes:
    """Of the user's data: the squared lengths of this rank's rows, and the whole `diagonal` of the
    loss's Hessian at the rows' `curvatures`, which are those of x = 0."""

    rows: Vector = field(default_factory=_none)
    diagonal: Vector = field(default_factory=_none)
    curvatures: Vector = field(default_factory=_none)
    #: The mean weight of a row.
    weight: float = 1.0
    #: The mean loss if every row had its best margin.
    least: float = 0.0
    #: Whether a few cells or rows outweigh all the others, as a code for a missing value does.
    outliers: bool = False
    #: Whether there is so little data that a pass over it costs next to nothing.
    small: bool = False
    #: The whole of ∇f at x = 0, where that pass gives it too.
    gradient: Vector | None = None

    @property
    def exacting(self) -> bool:
        """Whether the last digits are cheap to get, or outliers can hide a real gap in them."""
        return self.small or self.outliers


def measure(
    columns: Columns, loss: Loss, grid: Grid, rows: int, squares: tuple[Vector, Vector, Vector]
) -> Sizes:
    """Collective, given the first three fields. Refuses data whose products would overflow."""
    lengths, diagonal, _ = squares
    share, dtype = (grid.agent == 0) / rows, columns.dtype
    weight, least = grid.total(share * loss.weights.sum(), share * loss.least_total())
    largest = np.max([np.abs(v).max(initial=0) for v in (diagonal, loss.weights, loss.targets)])
    with grid.team.together():
        if not largest < 1e-6 * float(np.finfo(dtype).max):
            other = " or use --dtype float64" if dtype == np.float32 else ""
            raise InputError(
                f"the features, weights or targets are so large that their products overflow "
                f"{dtype}: rescale them{other}"
            )
    own = _has_outliers(columns.single, lengths, diagonal[grid.span][:: columns.classes] / weight)
    outliers, entries = grid.total(own, columns.entries)
    return Sizes(*squares, weight, least, outliers > 0, entries <= _SMALL_ENTRIES)


def _has_outliers(columns: Columns, lengths: Vector, squares: Vector) -> bool:
    lengths = lengths[lengths > 0]
    some = np.sort(lengths[:: len(lengths) // 999 + 1])  # np.median takes 30 ms to import
    if len(lengths) and lengths.max() > _OUTLYING * some[len(some) // 2]:
        return True
    if columns.sparse or not columns.rows:
        return False
    cells = np.abs(columns.matrix[:: columns.rows // 31 + 1])
    typical = np.partition(cells, len(cells) // 2, axis=0)[len(cells) // 2].astype(np.float64)
    return bool(((typical > 0) & (squares > _OUTLYING * typical**2)).any())
