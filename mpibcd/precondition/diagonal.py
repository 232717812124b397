"""Scale a data problem diagonally, and deflate its dominant direction. Collective."""

from dataclasses import replace

import numpy as np

from mpibcd.objectives.linear import LinearShard
from mpibcd.objectives.objective import Vector
from mpibcd.parallel.grid import Grid
from mpibcd.precondition.curvature import dominant_direction
from mpibcd.precondition.subspace import rescaled

#: The weight of the data's diagonal against the penalty's. Where there are more features than
#: rows, full Jacobi scaling spoils the directions that only the penalty curves.
_DIAGONAL_WEIGHT = 0.03
#: A direction is deflated if the next one has less than this share of its curvature.
_DEFLATED_BELOW = 0.3


def diagonal_scale(shard: LinearShard, grid: Grid, curvatures: Vector) -> Vector:
    """A scaling that evens out the diagonal of the Hessian with these row `curvatures`."""
    diagonal = _DIAGONAL_WEIGHT * shard.squares(curvatures)[1] + shard.ridge
    return 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))


def deflated(
    shard: LinearShard, grid: Grid, curvatures: Vector, seed: int
) -> tuple[LinearShard, float]:
    """The scaled shard with its most curved direction shrunk to match the next, if that helps,
    and an estimate from below of the greatest curvature that is left, or 0.

    Features that are not centred, such as word counts, have one such direction: their mean. It
    would limit the step, and it runs through every block.
    """
    direction, first, second = dominant_direction(shard, grid, curvatures, seed)
    if not second < _DEFLATED_BELOW * first:
        return shard, first
    # The gradient's rounding error grows by as much as the direction shrinks.
    share = max(second / first, 1e-2 if shard.dtype == np.float32 else 1e-4)
    factors, shrinks = direction[:, None] / np.linalg.norm(direction), np.array([1 - share**0.5])
    variables = replace(shard.variables, factors=factors, shrinks=shrinks)
    return rescaled(shard, variables), share * first
