"""Choose and apply the change of variables that makes blocks nearly independent. Collective."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import get_blas_funcs

from mpibcd.errors import InputError
from mpibcd.methods.curvature import Split
from mpibcd.methods.hessian import WholeRows, factor_hessian, squares
from mpibcd.problems.columns import Array
from mpibcd.problems.linear import LinearShard, Sizes
from mpibcd.problems.objective import Vector
from mpibcd.problems.shard import Shard
from mpibcd.problems.variables import Variables

#: The most features whose m × m matrices count as small whatever the size of the data.
NARROW = 4096
#: Rows a feature in the Hessian sample behind a whitening.
_WHITENING_ROWS = 20
#: The weight of the data's diagonal against the penalty's. Where there are more features than
#: rows, full Jacobi scaling spoils the directions that only the penalty curves.
_DIAGONAL_WEIGHT = 0.03

# A typical core. Only ratios of these matter, and fixing them keeps runs reproducible.
_BYTES_A_SECOND = 25e9
_FLOP_BYTES_A_SECOND = 600e9
_OVERHEAD_SECONDS = 2e-4


@dataclass(frozen=True)
class Shape:
    """The size of a data problem over all its ranks."""

    rows: int
    size: int
    entries: int
    itemsize: int
    ranks: int

    def suits_whitening(self) -> bool:
        """Whether the m × m matrices, and a dense copy of sparse data, are affordable."""
        dense = self.rows * self.size
        narrow = self.size <= NARROW or 16 * self.size**2 * self.ranks <= dense
        return narrow and dense <= max(3 * self.entries, 8_000_000)

    def sample_rows(self, per_feature: int) -> int:
        """How many rows to build a Hessian from: more where they cost next to nothing."""
        return min(max(per_feature * self.size, 2_000_000_000 // self.size**2), self.rows)

    def sweeps(self, rows: int) -> float:
        """The cost, in sweeps, of m × m products with `rows` rows and one factorisation."""
        flops = (rows / self.ranks + self.size) * self.size**2
        sweep = self.entries * self.itemsize / self.ranks / _BYTES_A_SECOND + _OVERHEAD_SECONDS
        return 3 + flops * self.itemsize / _FLOP_BYTES_A_SECOND / sweep

    def whitening_sweeps(self) -> float:
        """The cost of `whiten`, in sweeps."""
        return self.sweeps(self.rows + self.sample_rows(_WHITENING_ROWS))


def shape_of(shard: Shard, split: Split) -> Shape:
    """The problem's size."""
    entries = int(split.add(shard.work)[0])
    return Shape(shard.rows, shard.size, entries, shard.dtype.itemsize, split.team.size)


def measured(shard: LinearShard, split: Split) -> LinearShard:
    """The shard with its `sizes`. Refuses data whose products would overflow."""
    sizes = Sizes(*squares(shard, split, shard.curvatures(np.zeros(shard.rows), 0.0)))
    largest = max(sizes.diagonal.max(), shard.loss.weights.max(), np.abs(shard.loss.targets).max())
    with split.team.together():
        if not largest < 1e-6 * float(np.finfo(shard.dtype).max):
            other = " or use --dtype float64" if shard.dtype == np.float32 else ""
            raise InputError(
                f"the features, weights or targets are so large that their products overflow "
                f"{shard.dtype}: rescale them{other}"
            )
    return replace(shard, sizes=sizes)


def diagonal_scale(shard: LinearShard, split: Split, curvatures: Vector) -> Vector:
    """A scaling that evens out the diagonal of the Hessian with these row `curvatures`."""
    diagonal = _DIAGONAL_WEIGHT * squares(shard, split, curvatures)[1] + shard.penalty
    return 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))


def whiten(
    shard: LinearShard, split: Split, shape: Shape, curvatures: Vector, seed: int
) -> LinearShard:
    """The shard in variables where the Hessian with these row `curvatures` is near the identity."""
    factor = factor_hessian(shard, split, curvatures, shape.sample_rows(_WHITENING_ROWS), seed)
    # One rank inverts, as every rank must apply exactly the same matrix.
    change = np.zeros_like(factor.upper) if split.team.rank else factor.whitener()
    split.team.sum(change.T)
    return transformed(shard, split, change)


def transformed(shard: LinearShard, split: Split, change: Array) -> LinearShard:
    """The shard after a further triangular `change`. Columns that it owns are overwritten."""
    columns = shard.columns
    in_place = shard.owned and not columns.sparse and columns.matrix.flags.c_contiguous
    matrix = columns.matrix if in_place else np.empty((shard.rows, columns.width), shard.dtype)
    working = np.asfortranarray(change, shard.dtype)
    trmm = get_blas_funcs("trmm", (working,))
    dealer = WholeRows(split, shard.rows, shard.dtype)
    for hands in dealer:
        whole = dealer.gather([columns.dense_rows(hand) for hand in hands])
        if len(whole):
            whole = trmm(1, working, whole.T, trans_a=1, overwrite_b=True).T
        dealer.scatter(whole, [matrix[hand] for hand in hands])
    before = shard.variables.transform
    if before is not None:
        change = get_blas_funcs("trmm", dtype=np.float64)(1, before, change)
    return shard.in_variables(Variables(transform=np.asfortranarray(change)), matrix)
