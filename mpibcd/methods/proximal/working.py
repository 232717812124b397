"""The coordinates that may move for the present, and the objective on their columns alone."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from mpibcd.methods.proximal.kernels import keep_columns
from mpibcd.objectives.columns import Array, Columns
from mpibcd.objectives.linear import LinearShard
from mpibcd.objectives.objective import Vector
from mpibcd.objectives.penalties.l1 import thresholds_of

#: Up to this many coordinates all may move. It is also the size of the first working set.
SMALL = 1024
#: A working set has room for this many times the nonzero coordinates.
_GROWTH = 4
#: A coordinate whose gradient is this share of its threshold is likely to be needed soon.
_NEAR = 0.6
#: The most coordinates whose Hessian is held as a matrix. Sparse columns are seldom so correlated
#: as to repay a large factorisation, beside their cheap sweeps.
_DENSE_HEAD, _SPARSE_HEAD = 4096, 1024


@dataclass(frozen=True)
class WorkingSet:
    """`shard` is the objective as a function of the entries `kept` of x, with the rest at 0.

    Of those, the entries `moving` may move. The Hessian of the first `head` is held as a matrix.
    """

    shard: LinearShard
    kept: Array | slice
    moving: Array
    head: int

    @property
    def restricted(self) -> bool:
        """Whether columns were left out, so that a sweep gives only part of the gradient."""
        return not isinstance(self.kept, slice)

    @property
    def coordinates(self) -> Array:
        """Where the moving entries are in x."""
        return self.moving if isinstance(self.kept, slice) else self.kept[self.moving]


def longest_head(shard: LinearShard) -> int:
    """The most coordinates whose Hessian is held as a matrix."""
    return _SPARSE_HEAD if shard.columns.sparse else _DENSE_HEAD


def choose(shard: LinearShard, x: Vector, gradient: Vector, longest: int) -> WorkingSet:
    """Collective: the nonzero coordinates, and those that gain most from leaving 0."""
    thresholds, diagonal = thresholds_of(shard), shard.sizes.diagonal
    chosen = np.arange(shard.size)
    if thresholds is not None and shard.size > SMALL:
        chosen = np.flatnonzero((x != 0) | (np.abs(gradient) >= _NEAR * thresholds))
        free = (x[chosen] != 0) | (thresholds[chosen] == 0)
        excess = np.abs(gradient[chosen]) - thresholds[chosen]
        gain = np.where(free, np.inf, excess / np.sqrt(diagonal[chosen] + 1e-300))
        room = max(_GROWTH * int(free.sum()), SMALL)
        chosen = np.sort(chosen[np.argsort(-gain, kind="stable")[:room]])
    if len(chosen) > longest:  # the heaviest columns in use are the most strongly coupled
        chosen = chosen[np.lexsort((-diagonal[chosen], x[chosen] == 0))]
    chosen = shard.grid.team.broadcast(chosen)
    head, outputs = min(len(chosen), longest), shard.classes
    features = np.unique(chosen // outputs)
    if 2 * len(features) * outputs > shard.size:  # a copy would not be worth its memory
        return WorkingSet(shard, slice(None), chosen, head)
    kept = (features[:, None] * outputs + np.arange(outputs)).ravel()
    part = replace(
        shard,
        columns=shard.columns.like(_taken(shard.columns, features)),
        penalty=shard.penalty[kept],
        span=slice(0, len(kept)),
        sizes=replace(shard.sizes, diagonal=diagonal[kept]),
    )
    return WorkingSet(part, kept, np.searchsorted(kept, chosen), head)


def _taken(columns: Columns, features: Array) -> Array:
    """A copy of the columns `features`, which rise."""
    matrix = columns.matrix
    if not columns.sparse:
        return matrix.take(features, axis=1)
    places = np.full(matrix.shape[1], -1, matrix.indices.dtype)
    places[features] = np.arange(len(features))
    offsets, indices = np.zeros_like(matrix.indptr), np.empty(matrix.nnz + 1, places.dtype)
    values = np.empty(matrix.nnz + 1, matrix.dtype)
    keep_columns(columns.layout, places, offsets, indices, values)
    arrays = values[: offsets[-1]], indices[: offsets[-1]], offsets
    return csr_array(arrays, (matrix.shape[0], len(features)))
