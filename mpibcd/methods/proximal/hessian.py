"""The loss's Hessian on a working set, from a sample of the rows that each rank holds whole."""

from dataclasses import dataclass

import numpy as np

from mpibcd.methods.proximal.working import WorkingSet
from mpibcd.objectives.columns import Array, Columns
from mpibcd.objectives.linear import LinearShard
from mpibcd.objectives.objective import Vector
from mpibcd.precondition.gram import add_gram
from mpibcd.precondition.sample import sample_rows

#: The share of the diagonal that is added to it, to outweigh rounding, by bytes a number.
_DAMPING = {4: 1e-5, 8: 1e-10}
#: The least diagonal, as a share of that at x = 0. A loss may have no curvature left at all.
_FLATTEST = 1e-10
#: The sampled rows that are copied at a time.
_BATCH = 2048


@dataclass(frozen=True)
class Hessian:
    """`head` + diag(`base`), as in `Model`, for the rows' `curvatures` at these `weights`."""

    head: Array
    base: Vector
    curvatures: Vector
    weights: Vector

    def drift(self, shard: LinearShard, curvatures: Array) -> float:
        """Collective: by what share the rows' curvatures have changed, whatever their weights."""
        then, now = self.curvatures * shard.loss.weights, curvatures.sum(axis=1) * self.weights
        change, total = shard.grid.total(np.abs(now - then).sum(), np.maximum(now, then).sum())
        return change / (total or 1.0)


def row_curvatures(shard: LinearShard, margins: Vector, objective: float) -> Array:
    """The diagonal of each row's Hessian in its margins, shape (rows, margins a row)."""
    return shard.curvatures(margins, objective).reshape(-1, shard.classes)


def sample_hessian(
    working: WorkingSet, margins: Vector, curvatures: Array, count: int, seed: int
) -> Hessian:
    """Collective. The diagonal is exact, and the head comes from about `count` rows."""
    shard, moving, size = working.shard, working.moving, working.head
    matrix, grid, summed = shard.columns.matrix, shard.grid, curvatures.sum(axis=1)
    passes = [Columns(matrix).squares(np.ascontiguousarray(each)) for each in curvatures.T]
    lengths, exact = passes[0][0], np.column_stack([each[1] for each in passes]).ravel()
    exact = np.maximum(grid.team.sum(exact[moving]), _FLATTEST * shard.sizes.diagonal[moving])
    exact[exact == 0] = 1.0

    importance = summed * (lengths + lengths.sum() / max(len(lengths), 1))
    share = -(-count * len(summed) // shard.total_rows)
    rows, chances = sample_rows(importance, share, seed + 1009 * grid.layer)
    scale = 1 / np.sqrt(exact[:size])  # scaled, the products cannot underflow
    head = np.zeros((size, size), shard.dtype, order="F")
    if size:
        _add_rows(head, working, margins, curvatures, rows, chances, scale)
    upper = np.triu(grid.team.sum(head.T).T) * (1 / np.outer(scale, scale))
    head = np.ascontiguousarray(upper + np.triu(upper, 1).T)

    # A rare feature that the sample all but missed would look flat, and get a huge step.
    base, seen = exact.copy(), head.diagonal()
    base[:size] = np.where(seen < exact[:size] / 2, exact[:size] - seen, 0.0)
    base[:size] += _DAMPING[shard.dtype.itemsize] * exact[:size]
    return Hessian(head, base, summed, shard.loss.weights)


def _add_rows(
    head: Array,
    working: WorkingSet,
    margins: Vector,
    curvatures: Array,
    rows: Array,
    chances: Vector,
    scale: Vector,
) -> None:
    """Add the Hessians of `rows`, each over its chance, to the upper triangle of `head`."""
    shard, matrix = working.shard, working.shard.columns.matrix
    features, classes = np.divmod(working.moving[: working.head], shard.classes)
    coupling = shard.loss.coupling(margins)
    # In its margins a row's Hessian is diag(curvatures + q²) - q·qᵀ.
    q = 0.0 if coupling is None else coupling[rows] / np.sqrt(shard.total_rows * chances[:, None])
    roots = np.sqrt(curvatures[rows] / chances[:, None] + np.square(q))
    if coupling is None and np.array_equal(features, np.arange(matrix.shape[1])):
        return add_gram(head, matrix, rows, roots[:, 0], scale)
    opposed = np.zeros_like(head)
    for first in range(0, len(rows), _BATCH):
        batch = slice(first, first + _BATCH)
        block = matrix[rows[batch]][:, features]
        every = np.arange(block.shape[0])
        if coupling is None:
            add_gram(head, block, every, roots[batch, 0], scale)
            continue
        block = block.toarray() if shard.columns.sparse else block
        crossed = (block * np.asarray(q)[batch][:, classes]).astype(head.dtype)
        add_gram(opposed, crossed, every, np.ones(len(every)), scale)
        for label in np.unique(classes):
            own = np.flatnonzero(classes == label)
            part = np.zeros((len(own), len(own)), head.dtype, order="F")
            add_gram(part, block[:, own], every, roots[batch, label], scale[own])
            head[np.ix_(own, own)] += part
    head -= opposed
    return None
