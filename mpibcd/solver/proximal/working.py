"""The coordinates that may move for the present, and the objective on their columns alone."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from mpibcd.objectives.columns import Array, Columns
from mpibcd.objectives.linear import LinearShard
from mpibcd.solver.data_problem import DataProblem
from mpibcd.solver.problem import Iterate
from mpibcd.solver.proximal.kernels import keep_columns

#: Up to this many coordinates all may move. It is also the size of the first working set.
SMALL = 1024
#: A working set has room for this many times the nonzero coordinates.
_GROWTH = 4
#: It stays within the Hessian's matrix until they fill this share of that.
_FULL = 0.9
#: A coordinate whose gradient is this share of its threshold is likely to be needed soon.
_NEAR = 0.6
#: The most coordinates whose Hessian is held as a matrix. Sparse columns are seldom so correlated
#: as to repay a large factorisation, beside their cheap sweeps.
_DENSE_HEAD, _SPARSE_HEAD = 4096, 1024


@dataclass(frozen=True)
class WorkingSet:
    """`problem` is f as a function of the entries `kept` of a rank's block, with the rest at 0.

    Of its coordinates, those `moving` may move. The Hessian of the first `head` is a matrix.
    """

    problem: DataProblem
    kept: Array | slice
    moving: Array
    head: int
    #: Which entries of the rank's block of x may move.
    inside: Array

    @property
    def restricted(self) -> bool:
        """Whether columns were left out, so that a sweep gives only part of the gradient."""
        return not isinstance(self.kept, slice)


def longest_head(shard: LinearShard) -> int:
    """The most coordinates whose Hessian is held as a matrix."""
    return _SPARSE_HEAD if shard.columns.sparse else _DENSE_HEAD


def choose(problem: DataProblem, at: Iterate, longest: int) -> WorkingSet:
    """The nonzero coordinates, and those that gain most from leaving 0."""
    shard, vectors, classes = problem.shard, problem.vectors, problem.shard.classes
    x, diagonal, chosen = vectors.whole(at.x), shard.sizes.diagonal, np.arange(shard.size)
    if not shard.penalty.smooth and shard.size > SMALL:
        gradient, thresholds = vectors.whole(at.gradient), shard.penalty.corners()[0]
        chosen = np.flatnonzero((x != 0) | (np.abs(gradient) >= _NEAR * thresholds))
        free = (x[chosen] != 0) | (thresholds[chosen] == 0)
        excess = np.abs(gradient[chosen]) - thresholds[chosen]
        gain = np.where(free, np.inf, excess / np.sqrt(diagonal[chosen] + 1e-300))
        room = max(_GROWTH * int(free.sum()), SMALL)
        if free.sum() < _FULL * longest:  # beyond the matrix, needless entries are slow to leave
            room = min(room, longest)
        chosen = np.sort(chosen[np.argsort(-gain, kind="stable")[:room]])
    if len(chosen) > longest:  # the heaviest columns in use are the most strongly coupled
        chosen = chosen[np.lexsort((-diagonal[chosen], x[chosen] == 0))]
    chosen, inside = vectors.agreed(chosen), np.zeros(shard.size, bool)
    head, inside[chosen] = min(len(chosen), longest), True
    # Every block keeps a column, so that none is empty.
    features = np.unique(np.append(chosen, shard.grid.offsets[:-1]) // classes)
    if 2 * len(features) * classes > shard.size:  # a copy would not be worth its memory
        return WorkingSet(problem, slice(None), chosen, head, inside[shard.span])
    kept = (features[:, None] * classes + np.arange(classes)).ravel()
    grid = shard.grid.with_offsets(np.searchsorted(kept, shard.grid.offsets).tolist())
    own = kept[grid.span] - shard.span.start
    columns = shard.columns.like(_taken(shard.columns, own[::classes] // classes))
    part = replace(
        shard,
        columns=columns,
        source=None,
        penalty=shard.penalty[kept],
        grid=grid,
        span=grid.span,
        sizes=replace(shard.sizes, diagonal=diagonal[kept], gradient=None),
    )
    share, pacing = part.work / max(shard.work, 1), problem.pacing
    inner = DataProblem(
        part, problem.shape, problem.precondition, problem.seed, lambda _: pacing(share)
    )
    return WorkingSet(inner, own, np.searchsorted(kept, chosen), head, inside[shard.span])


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
