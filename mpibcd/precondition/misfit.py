"""Test a scale and its factors on rows that they were not fitted to. Collective."""

from typing import Any

import numpy as np

from mpibcd.objectives.columns import Array
from mpibcd.objectives.linear import LinearShard
from mpibcd.objectives.objective import Vector
from mpibcd.objectives.variables import Variables
from mpibcd.precondition.sample import Sample

#: The rows of a test, in each layer. Their 8000 pairs tell a `misfit` to about 0.02.
FRESH_ROWS = 128
#: Two columns are twins above this correlation on so many rows. Chance gives it once in 1e11.
_TWINS, _TWIN_ROWS = 0.75, 64
_BAND = 128


def misfit(shard: LinearShard, variables: Variables, fresh: Sample) -> float:
    """The mean square of the Hessian's eigenvalues less 1, in these `variables`.

    That comes from the trace of the Hessian's square, and so from products of pairs of rows.
    """
    grid, count = shard.grid, len(fresh.rows)
    rows, scores, shrinks = _scaled(shard, variables, fresh)
    pairs = rows @ rows.T
    pairs = grid.across.sum(pairs.toarray() if shard.columns.sparse else pairs)
    pairs -= scores * (1 - (1 - shrinks) ** 2) @ scores.T
    own = pairs.diagonal() @ pairs.diagonal()
    apart = (np.vdot(pairs, pairs) - own) * count / max(count - 1, 1)
    # Each row also pairs with itself, which is what makes a Hessian of few rows uneven.
    squares = apart * grid.depth + own * count / max(len(shard.loss.weights), 1)
    squares, trace = grid.total(*(each * (grid.agent == 0) for each in (squares, pairs.trace())))
    diagonal = _data_shares(shard, variables, fresh)
    if not trace > 0:
        return 0.0
    return float(squares / trace**2 * diagonal.sum() ** 2 - diagonal @ diagonal) / shard.size


def has_twins(shard: LinearShard, variables: Variables, fresh: Sample) -> bool:
    """Whether two dense columns are nearly equal or opposite in these `variables`.

    They leave one direction nearly flat, which a mean over all directions cannot show.
    """
    grid, team = shard.grid, shard.grid.team
    rows, scores, shrinks = _scaled(
        shard, variables, fresh.part(np.arange(len(fresh.rows))[:_TWIN_ROWS])
    )
    if variables.factors is not None:
        rows -= scores * shrinks @ variables.factors[shard.span].T
    rows = np.hstack(grid.across.allgather(rows.astype(np.float32)))
    rows /= np.linalg.norm(rows, axis=1, keepdims=True) + 1e-30
    rows /= np.linalg.norm(rows, axis=0) + 1e-30
    rows *= np.sqrt(_data_shares(shard, variables, fresh))  # the ridge curves every direction
    greatest = 0.0
    for first in range(_BAND * team.rank, shard.size, _BAND * team.size):
        band = rows[:, first : first + _BAND].T @ rows[:, first:]
        np.fill_diagonal(band, 0)
        greatest = max(greatest, band.max(), -band.min())
    return grid.total(greatest > _TWINS)[0] > 0


def _data_shares(shard: LinearShard, variables: Variables, fresh: Sample) -> Vector:
    """What the data, and not the ridge, adds to the Hessian's diagonal of ones."""
    assert variables.scale is not None
    return np.maximum(1 - shard.ridge * variables.scale**2, 0.0) * (fresh.diagonal > 0)


def _scaled(shard: LinearShard, variables: Variables, fresh: Sample) -> tuple[Any, Array, Array]:
    """This block of the weighted and scaled rows, their whole scores, and the factors' shrinks."""
    assert variables.scale is not None
    rows = shard.columns.matrix[fresh.rows] * fresh.weights[:, None] * variables.scale[shard.span]
    if variables.factors is None or variables.shrinks is None:
        return rows, np.zeros((len(fresh.rows), 0)), np.zeros(0)
    return rows, shard.grid.across.sum(rows @ variables.factors[shard.span]), variables.shrinks
