"""The line searches of L-BFGS on column blocks. Collective."""

import math

import numpy as np

from mpibcd.objectives.linear import LinearShard
from mpibcd.objectives.objective import Vector
from mpibcd.objectives.shard import Point, Shard
from mpibcd.parallel.grid import Grid

_TRIALS = 50
#: A search on margins ends once Newton's correction is this share of the distance.
_SETTLED = 0.02
#: The Wolfe conditions: the share of the first slope to gain, and the share that may remain.
_DECREASE, _FLATTENING = 1e-4, 0.9


def blend_with_state(
    shard: LinearShard, grid: Grid, at: Point, direction: Vector, shift: Vector
) -> tuple[float, float]:
    """The (a, b) for which a·direction + b·x is Newton's step in the plane of the two.

    f is far flatter along x than a Hessian taken at 0 says, and the margins of x are known, so this
    reads no data. It is (1, 0) where there is no such plane, or the step would reverse `direction`.
    """
    rows, x, penalty = shard.own_rows, at.w[shard.span], shard.ridge[shard.span]
    curvatures = shard.loss.derivatives(at.margins[rows], rows)[1]
    moved, margins, pull = shift[rows], at.margins[rows], penalty * direction
    bent, along = (
        shard.loss.slope_change(curvatures, moved),
        shard.loss.slope_change(curvatures, margins),
    )
    of_rows = np.array([bent @ moved, bent @ margins, along @ margins, 0, 0])
    of_block = pull @ direction, pull @ x, penalty * x @ x, at.gradient @ direction, at.gradient @ x
    sums = of_rows / shard.total_rows + np.array(of_block) * (grid.layer == 0)
    dd, dx, xx, slope_d, slope_x = grid.total(*sums)
    determinant = dd * xx - dx * dx
    if not 1e-6 * dd * xx < determinant < math.inf:
        return 1.0, 0.0
    a, b = (dx * slope_x - xx * slope_d) / determinant, (dx * slope_d - dd * slope_x) / determinant
    return (a, b) if a > 0 else (1.0, 0.0)


def search_margins(
    shard: LinearShard, grid: Grid, at: Point, direction: Vector, shift: Vector
) -> float:
    """The distance along `direction` that minimises f, by safeguarded Newton steps.

    `direction` is a block, and `shift` is Z·direction, so no trial reads the data.
    """
    rows, pull = shard.own_rows, shard.ridge[shard.span] * direction * (grid.layer == 0)
    ridge_slope, ridge_curvature = pull @ at.w[shard.span], pull @ direction
    margins, (first_slope,) = at.margins, grid.add(at.gradient @ direction)
    own = shift[rows] / shard.total_rows
    low, high, distance = 0.0, math.inf, 1.0
    for _ in range(_TRIALS):
        slopes, curvatures = shard.loss.derivatives(margins[rows] + distance * shift[rows], rows)
        slope, curvature = grid.total(
            slopes @ own + ridge_slope + distance * ridge_curvature,
            shard.loss.slope_change(curvatures, shift[rows]) @ own + ridge_curvature,
        )
        if slope == 0:
            return distance
        low, high = (distance, high) if slope < 0 else (low, distance)
        # Far up an exponential Newton's corrections are small, yet the minimum is far off.
        steep = not slope <= abs(first_slope) and not shard.quadratic
        newton = distance - slope / curvature if curvature > 0 and not steep else math.inf
        if abs(newton - distance) <= _SETTLED * distance:
            return newton
        if low < newton < min(high, 10 * distance):
            distance = newton
        else:
            distance = 10 * distance if high == math.inf else (low + high) / 2 if low else high / 10
    return low


def search_wolfe(
    shard: Shard, grid: Grid, at: Point, direction: Vector, distance: float
) -> tuple[float, Point]:
    """A distance along the block `direction` that meets the Wolfe conditions, and the point there.

    Where rounding hides the decrease, a flatter slope stands in for it.
    """
    whole = grid.join(direction)
    (first_slope,) = grid.add(at.gradient @ direction)
    low, high, best = 0.0, math.inf, (0.0, at)
    for _ in range(_TRIALS):
        w = at.w + distance * whole
        value, gradient = shard.evaluate(w, at.margins)
        value, slope = grid.add(value, gradient @ direction)
        rise = value - at.objective
        hidden = abs(rise) <= 1e-14 * abs(value) and slope <= -_FLATTENING * first_slope
        if np.isfinite(slope) and (rise <= _DECREASE * distance * first_slope or hidden):
            low, best = distance, (distance, Point(w, at.margins, value, at.own_margins, gradient))
            if slope >= _FLATTENING * first_slope:
                break
        else:
            high = distance
        distance = 4 * distance if high == math.inf else (low + high) / 2
    return best
