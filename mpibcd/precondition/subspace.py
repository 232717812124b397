"""Enter a scale and factors without touching the columns, and fit the factors' shrinks to all the
rows. Collective."""

from dataclasses import replace

import numpy as np

from mpibcd.objectives.linear import LinearShard
from mpibcd.objectives.multi_columns import MultiColumns
from mpibcd.objectives.objective import Vector
from mpibcd.objectives.variables import Variables

#: No direction counts as flatter than this. Stretching further would magnify its errors.
LEAST_CURVATURE = 0.1
_BATCH_ROWS = 4096


def rescaled(shard: LinearShard, variables: Variables) -> LinearShard:
    """The shard in `variables` that leave its columns as they are. Factors take one pass."""
    if variables.scale is None or variables.factors is None:
        return replace(shard, variables=variables, image=None)
    classes, rank, single = shard.classes, variables.factors.shape[1], shard.columns.single
    own = slice(shard.span.start // classes, shard.span.stop // classes)
    directions = variables.scale[shard.span][::classes, None] * variables.factors[own]
    columns = MultiColumns(single.matrix, rank) if rank > 1 else single
    image = columns.times(directions.ravel(), poll=shard.grid.team.show_life)
    image = shard.grid.across.sum(image).reshape(single.rows, rank)
    return replace(shard, variables=variables, image=image)


def spanning(shard: LinearShard, variables: Variables, x: Vector) -> tuple[LinearShard, Vector]:
    """The shard of one class, to be `calibrated`, with factors that span `x` too; and Z·x."""
    assert variables.scale is not None
    columns = [] if variables.factors is None else [variables.factors]
    basis = np.linalg.qr(np.column_stack([*columns, x / variables.scale]))[0]
    wider = Variables(None, variables.scale, basis, np.zeros(basis.shape[1]))
    shard = rescaled(shard, shard.grid.team.broadcast(wider))
    assert shard.image is not None and shard.variables.factors is not None
    along = (x / variables.scale) @ shard.variables.factors
    return shard, (shard.image @ along.astype(shard.dtype)).astype(np.float64)


def calibrated(shard: LinearShard, curvatures: Vector, ridge: Vector) -> LinearShard:
    """The shard of one class with its factors turned and shrunk so that, among them, the Hessian
    of these row `curvatures` and this `ridge` is the identity. Its image is overwritten."""
    scale, factors, image = shard.variables.scale, shard.variables.factors, shard.image
    if scale is None or factors is None or image is None:
        return shard
    grid, own = shard.grid, shard.own_rows
    hessian = np.zeros((factors.shape[1],) * 2)
    for first in range(own.start, own.stop, _BATCH_ROWS):
        rows = slice(first, min(first + _BATCH_ROWS, own.stop))
        weighted = image[rows] * np.sqrt(curvatures[rows])[:, None]
        hessian += weighted.T @ weighted
    hessian = grid.team.sum(hessian) + factors.T @ ((ridge * scale**2)[:, None] * factors)
    values, turn = np.linalg.eigh(hessian)
    shrinks = 1 - np.maximum(values, LEAST_CURVATURE) ** -0.5
    turn, variables = grid.team.broadcast((turn, Variables(None, scale, factors @ turn, shrinks)))
    for first in range(0, len(image), _BATCH_ROWS):
        image[first : first + _BATCH_ROWS] = image[first : first + _BATCH_ROWS] @ turn
    return replace(shard, variables=variables)
