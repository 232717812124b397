"""The three line searches: exact on known margins, Wolfe's by evaluations, and proximal."""

import math

import numpy as np

from mpibcd.objectives.linear import LinearShard
from mpibcd.objectives.objective import Vector
from mpibcd.solver.data_problem import DataProblem
from mpibcd.solver.problem import Iterate, Problem
from mpibcd.solver.solver import Heading, Step

#: The share of the first slope that a step must gain, and the share of it that may remain.
_DECREASE, _FLATTENING = 1e-4, 0.9
#: A change of f below this many units of the precision is lost in rounding.
_RESOLUTION = 8
#: The most trials that read no data, and the most that take a sweep each.
_TRIALS, _SWEEPS = 100, 20
#: An exact search ends once Newton's correction is this share of the distance.
_SETTLED = 0.02
#: Until the minimum is passed the distance grows by this factor. Newton's own steps would creep
#: along the exponential tail of one very long row.
_GROWTH = 4.0
#: A slope that is this share of the first counts as none, as f may fall without end.
_FLAT = 1e-14
#: Wolfe trials differ by a factor of 10, then 100 and so on. From this on they must shrink fast.
_PATIENCE = 100


def search_margins(problem: DataProblem, at: Iterate, heading: Heading) -> Step:
    """The least f along the heading. One without a shift may turn, in its plane with x."""
    move, shift, share = *heading, 1.0
    if shift is None:
        move = problem.rounded(move)  # so that x and its margins move along the same direction
        shift = problem.margins(move)
        share, growth = _newton_in_plane(problem, at, move, shift)
        move, shift = share * move + growth * at.x, share * shift + growth * at.margins
    elif problem.slight(at, shift):  # no search could see it
        return Step(1.0, problem.moved(at, move, shift))
    slope = problem.vectors.dot(at.gradient, move)
    distance = least_along(problem.shard, at.x, move, at.margins, shift, slope)
    found = problem.moved(at, distance * move, distance * shift) if distance else at
    return Step(distance * share, found)


def least_along(
    shard: LinearShard,
    x: Vector,
    move: Vector,
    margins: Vector,
    shift: Vector,
    first: float,
    tilt: float = 0.0,
    high: float = math.inf,
) -> float:
    """The multiple of `move`, below `high`, that minimises the smooth part of f plus a `tilt`.

    Their `first` slope is known, and so is the `shift` of the margins: no trial reads the data.
    """
    rows, grid, loss = shard.own_rows, shard.grid, shard.loss
    pull = shard.ridge[shard.span] * move * (grid.layer == 0)
    ridge_slope, ridge_curvature = pull @ x + tilt * (grid.team.rank == 0), pull @ move
    start, moved = margins[rows], shift[rows]
    low, distance = 0.0, min(1.0, high / 2)
    for _ in range(_TRIALS if first < 0 else 0):
        slopes, curvatures = loss.derivatives(start + distance * moved, rows)
        slope, curvature = grid.total(
            slopes @ moved / shard.total_rows + ridge_slope + distance * ridge_curvature,
            loss.slope_change(curvatures, moved) @ moved / shard.total_rows + ridge_curvature,
        )
        newton = distance - slope / curvature if curvature > 0 else math.inf
        if abs(slope) <= -_FLAT * first:
            return distance
        if abs(newton - distance) <= _SETTLED * distance and abs(slope) <= -first / 10:
            return newton
        low, high = (distance, high) if slope < 0 else (low, distance)
        if high == math.inf:
            near = newton < 1.2 * distance < 2 or (distance == 1 and newton < _GROWTH)
            distance = newton if near or (shard.quadratic and newton < high) else _GROWTH * distance
        elif low < newton < high and (abs(slope) < -first or shard.quadratic):
            distance = newton
        else:
            distance = (low + high) / 2 if low else high / _GROWTH
    # The least point is at a corner. From just past it, the next heading knows of that.
    return high if low and high < math.inf else low


def _newton_in_plane(
    problem: DataProblem, at: Iterate, move: Vector, shift: Vector
) -> tuple[float, float]:
    """The (a, b) for which a·move + b·x is Newton's step in the plane of the two.

    f is far flatter along x than a Hessian taken at 0 says, and the margins of x are known, so this
    reads no data. It is (1, 0) where there is no such plane, or the step would reverse `move`.
    """
    shard, x, ridge = problem.shard, at.x, problem.penalty.ridge
    moved, margins, pull = shift[shard.own_rows], at.margins[shard.own_rows], ridge * move
    curvatures = shard.loss.derivatives(margins, shard.own_rows)[1]
    across, along = (shard.loss.slope_change(curvatures, each) for each in (moved, margins))
    of_rows = np.array([across @ moved, across @ margins, along @ margins, 0, 0])
    of_block = pull @ move, pull @ x, ridge * x @ x, at.gradient @ move, at.gradient @ x
    sums = of_rows / shard.total_rows + np.array(of_block) * (shard.grid.layer == 0)
    dd, dx, xx, slope_d, slope_x = shard.grid.total(*sums)
    determinant = dd * xx - dx * dx
    if not 1e-6 * dd * xx < determinant < math.inf:
        return 1.0, 0.0
    a, b = (dx * slope_x - xx * slope_d) / determinant, (dx * slope_d - dd * slope_x) / determinant
    return (a, b) if a > 0 else (1.0, 0.0)


def search_wolfe(problem: Problem, at: Iterate, heading: Heading) -> Step:
    """A point that meets the Wolfe conditions. Slopes stand in for values that are too rough."""
    dot, low, high, leap = problem.vectors.dot, 0.0, math.inf, 10.0
    # No parabola that stays above the least possible f has its minimum further out.
    room, steepness = at.objective - problem.least, -dot(at.gradient, heading.move)
    distance = 2 * room / steepness if problem.convex and 0 < 2 * room < steepness else 1.0
    for left in reversed(range(_SWEEPS)):
        x = problem.rounded(at.x + distance * heading.move)
        move = x - at.x
        if not (slope := dot(at.gradient, move)) < 0:
            break
        trial = problem.trial(at, x)
        curve, rise = dot(trial.gradient - at.gradient, move), trial.objective - at.objective
        bend, remains, noise = rise - slope, 1 + curve / slope, _noise(problem, at)
        seen = max(-slope, rise) > noise
        if problem.convex:
            seen = -slope > noise and 0 <= bend <= curve
        bend = bend if seen or not math.isfinite(bend) else curve / 2
        # A convex f has fallen wherever it still falls.
        fell = (problem.convex and remains >= 0) or bend <= (_DECREASE - 1) * slope
        if not (fell and math.isfinite(bend + curve)):
            high, ideal = distance, -slope / (2 * bend) if bend else 0.0
            distance *= min(ideal, 0.5, _PATIENCE / leap) if ideal > 1 / leap else 1 / leap
        elif remains > _FLATTENING and left:
            low = distance
            distance *= min(1 / (1 - remains), leap) if remains < 1 else leap
        else:
            return Step(distance, trial)
        leap *= 10  # a scale can be wrong by any factor, and each trial costs a sweep
        if low and (left == 1 or high < math.inf):
            distance = low if left == 1 else math.sqrt(low * high)
    return Step(0.0, at)


def search_proximal(problem: DataProblem, at: Iterate, heading: Heading) -> Step:
    """The whole heading if that lowers f enough, corners included, and otherwise its best part."""
    move, vectors = heading.move, problem.vectors
    smooth, corners = vectors.sums([at.gradient @ move, problem.penalty.rise(at.x, move)])
    if not (predicted := smooth + corners) < 0:
        return Step(0.0, at)
    trial = problem.moved(at, *heading)
    change = trial.objective - at.objective
    if hidden := max(abs(change), -predicted) <= _noise(problem, at):
        # The difference is lost in rounding, but the trapezoid rule is not.
        change = predicted + vectors.dot(trial.gradient - at.gradient, move) / 2
    if change <= _DECREASE * predicted:
        return Step(1.0, trial)
    shift = problem.margins(move) if hidden else trial.margins - at.margins
    if problem.slight(at, shift) or (hidden and not problem.exact):
        share = predicted / (predicted - change) / 2
    else:  # on the way, the part with corners stays below its chord
        share = least_along(problem.shard, at.x, move, at.margins, shift, predicted, corners, 1.0)
    return (
        Step(share, problem.moved(at, share * move, share * shift)) if share > 0 else Step(0.0, at)
    )


def _noise(problem: Problem, at: Iterate) -> float:
    return _RESOLUTION * float(np.finfo(problem.dtype).eps) * abs(at.objective)
