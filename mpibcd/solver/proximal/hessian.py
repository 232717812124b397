"""The loss's Hessian on some coordinates, from a sample of the rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mpibcd.objectives.columns import Array
from mpibcd.objectives.linear import LinearShard
from mpibcd.objectives.objective import Vector
from mpibcd.precondition.gram import add_gram
from mpibcd.precondition.sample import draw_sample
from mpibcd.precondition.whole_rows import whole_rows
from mpibcd.solver.data_problem import DataProblem

#: The share of the diagonal that is added to it, to outweigh rounding, by bytes a number.
_DAMPING = {4: 1e-5, 8: 1e-13}
#: The least diagonal, as a share of that at x = 0, and what stands in where no row curves at all,
#: as beyond a hinge.
_FLATTEST, _UNCURVED = 1e-10, 1e-3
#: The sampled rows that are copied at a time.
_BATCH = 2048


@dataclass(frozen=True)
class Hessian:
    """`head` + diag(`base`), for the rows' `curvatures` at these `weights`."""

    head: Array
    base: Vector
    curvatures: Vector
    weights: Vector

    def drift(self, shard: LinearShard, curvatures: Array) -> float:
        """By what share the rows' curvatures have changed, whatever their weights."""
        then, now = self.curvatures * shard.loss.weights, curvatures.sum(axis=1) * self.weights
        change, total = shard.grid.total(np.abs(now - then).sum(), np.maximum(now, then).sum())
        return change / (total or 1.0)


def sample_hessian(
    problem: DataProblem,
    moving: Array,
    size: int,
    margins: Vector,
    curvatures: Array,
    precise: bool,
    count: int,
    seed: int,
) -> Hessian:
    """On the coordinates `moving`, for `curvatures` of shape (rows, classes).

    The diagonal is exact. The head covers the first `size`, and comes from about `count` rows.
    """
    shard, grid, summed = problem.shard, problem.grid, curvatures.sum(axis=1)
    passes = [shard.columns.single.squares(np.ascontiguousarray(each)) for each in curvatures.T]
    exact = np.column_stack([each[1] for each in passes]).ravel()
    exact = grid.join(grid.over_rows(exact))[moving]
    curved = exact > 1e-200
    if not shard.sizes.outliers:
        exact = np.maximum(exact, _FLATTEST * shard.sizes.diagonal[moving])
    exact = np.where(curved, exact, _UNCURVED * shard.sizes.diagonal[moving] + 1e-200)

    sample = draw_sample(
        shard, grid, summed, count, seed, (grid.across.sum(passes[0][0]), exact[:size])
    )
    chances, coupling = (
        (summed[sample.rows] / sample.weights**2)[:, None],
        shard.loss.coupling(margins),
    )
    # In its margins a row's Hessian has the `curvatures` on its diagonal, and -q·qᵀ off it.
    q = None if coupling is None else coupling[sample.rows] / np.sqrt(shard.total_rows * chances)
    roots = np.sqrt(curvatures[sample.rows] / chances)
    scale = 1 / np.sqrt(exact[:size])  # scaled, the products cannot underflow
    head = np.zeros((size, size), np.float64 if precise else shard.dtype, order="F")
    damping = _DAMPING[head.itemsize]
    for matrix, rows, places in whole_rows(shard, sample.rows) if size else ():
        own = roots[places], None if q is None else q[places]
        _add_rows(head, matrix, rows, moving[:size], *own, scale)
    lower = grid.team.sum(head.T)
    head = np.ascontiguousarray(np.where(np.tri(size, dtype=bool), lower, head), np.float64)
    head /= np.outer(scale, scale)

    base = exact.copy()
    base[:size] = sample.missed(head.diagonal())
    base[:size] += damping * exact[:size]
    return Hessian(head, base, summed, shard.loss.weights)


def _add_rows(
    head: Array,
    matrix: Any,
    rows: Array,
    coordinates: Array,
    roots: Array,
    q: Array | None,
    scale: Vector,
) -> None:
    """Add the Hessians of `rows` to the upper triangle of `head`, in its precision."""
    features, classes = np.divmod(coordinates, roots.shape[1])
    alike = head.dtype == matrix.dtype and np.array_equal(features, np.arange(matrix.shape[1]))
    if q is None and alike:
        return add_gram(head, matrix, rows, roots[:, 0], scale)
    opposed = np.zeros_like(head)
    for first in range(0, len(rows), _BATCH):
        batch = slice(first, first + _BATCH)
        block = matrix[rows[batch]][:, features].astype(head.dtype, copy=False)
        every = np.arange(block.shape[0])
        if q is None:
            add_gram(head, block, every, roots[batch, 0], scale)
            continue
        block = block if isinstance(block, np.ndarray) else block.toarray()
        crossed = (block * q[batch][:, classes]).astype(head.dtype)
        add_gram(opposed, crossed, every, np.ones(len(every)), scale)
        for label in np.unique(classes):
            own = np.flatnonzero(classes == label)
            part = np.zeros((len(own), len(own)), head.dtype, order="F")
            add_gram(part, block[:, own], every, roots[batch, label], scale[own])
            head[np.ix_(own, own)] += part
    head -= opposed * (classes[:, None] != classes)
    return None
