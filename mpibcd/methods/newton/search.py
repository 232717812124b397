"""The least f along a line whose margins are known, so that no trial reads the data."""

import math

import numpy as np

from mpibcd.objectives.linear import LinearShard
from mpibcd.objectives.objective import Vector

_TRIALS = 60
#: The search ends once Newton's correction is this share of the distance.
_SETTLED = 0.01
#: Until the minimum is passed the distance grows by this factor. Newton's own steps would creep
#: along the exponential tail of one very long row.
_GROWTH = 4.0
#: A slope that is this share of the first counts as none, as f may fall without end.
_FLAT = 1e-14


def search_along(
    shard: LinearShard,
    x: Vector,
    direction: Vector,
    margins: Vector,
    shift: Vector,
    kink: float = 0,
) -> float:
    """Collective: the distance from `x` along `direction`, both whole, that minimises f.

    `shift` holds the direction's margins, and `kink` the slope of penalties that are not smooth.
    """
    rows, pull, grid = shard.own_rows, shard.ridge * direction, shard.grid
    ridge = np.array([pull @ x + kink, pull @ direction]) * (grid.team.rank == 0)
    start, moved = margins[rows], shift[rows]

    def derivatives(distance: float) -> list[float]:
        slopes, curvatures = shard.loss.derivatives(start + distance * moved, rows)
        slope = slopes @ moved / shard.total_rows + ridge[0] + distance * ridge[1]
        return grid.total(
            slope, shard.loss.slope_change(curvatures, moved) @ moved / shard.total_rows + ridge[1]
        )

    first = derivatives(0.0)[0]
    low, high, distance = 0.0, math.inf, 1.0
    for _ in range(_TRIALS if first < 0 else 0):
        slope, curvature = derivatives(distance)
        newton = distance - slope / curvature if curvature > 0 else math.inf
        if abs(slope) <= -_FLAT * first:
            return distance
        if abs(newton - distance) <= _SETTLED * distance and abs(slope) <= -first / 10:
            return newton
        low, high = (distance, high) if slope < 0 else (low, distance)
        if high == math.inf:
            distance = newton if newton < 1.2 * distance < 2 else _GROWTH * distance
        elif low < newton < high and abs(slope) < -first:
            distance = newton
        else:
            distance = (low + high) / 2 if low else high / _GROWTH
    return low
