"""A bound on f - f* from a dual point.

The loss lies above its tangent at any margins, and above its least value, so also above a mixture
of the two. With the penalty added, the minimum of that mixture is a conjugate, and bounds f* from
below. The tangent's slopes, times their share in the mixture, are the dual point. So a loss needs
no conjugate of its own.
"""

import numpy as np

from mpibcd.objectives.objective import Vector
from mpibcd.solver.data_problem import DataProblem
from mpibcd.solver.problem import Iterate
from mpibcd.solver.proof.intercepts import by_class

_EPS = float(np.finfo(np.float64).eps)
#: The rounding of a sum, as a share of the sum of its terms' sizes.
_SUM_ROUNDING = 64 * _EPS
_CHUNK_ENTRIES = 1 << 20


def duality_gap(problem: DataProblem, at: Iterate, witness: Iterate, slack: Vector) -> float:
    """A bound on f - f* `at` a point, from the tangent at the margins of `witness`.

    Each entry of the witness's gradient may be wrong by its `slack`.
    """
    penalty, vectors = problem.penalty, problem.vectors
    excused = np.clip(penalty.residual(witness.x, witness.gradient), -slack, slack)
    pull = np.where(
        np.isfinite(excused), penalty.ridge * witness.x - (witness.gradient - excused), np.inf
    )
    room = at.objective - problem.least
    spare = max(room - vectors.sum(penalty.value(at.x)), 0.0)
    above = 0.0 if at is witness else _above_tangent(problem, at, witness)
    shares = {1.0, min(problem.grid.team.allgather(penalty.feasible_share(pull)))}
    gaps = [
        share * above + (1 - share) * spare + vectors.sum(penalty.conjugate_gap(at.x, share * pull))
        for share in sorted(shares - {0.0})
    ]
    return max(min(gap for gap in (room, *gaps) if not np.isnan(gap)), 0.0)


def _above_tangent(problem: DataProblem, at: Iterate, witness: Iterate) -> float:
    """By values, or where rounding hides their difference by slopes, which give more."""
    loss, shift = problem.loss, at.margins - witness.margins
    here, there = loss.derivatives(at.margins)[0], loss.derivatives(witness.margins)[0]
    rise = loss.total(at.margins) - loss.total(witness.margins) - there @ shift
    by_values, by_slopes = problem.means(rise, (here - there) @ shift)
    return max(min(by_values + 8 * _EPS * abs(at.objective), by_slopes), 0.0)


def gradient_rounding(problem: DataProblem, at: Iterate) -> Vector:
    """By how much float64 may have missed each entry of the gradient."""
    shard, sizes = problem.shard, problem.shard.sizes
    errors = _row_errors(problem, at)
    if not sizes.exacting:  # every row is typical, so no pass is needed
        squared, weight = problem.means(errors @ errors, shard.total_rows * sizes.curvatures.sum())
        return np.sqrt(problem.vectors.block(sizes.diagonal) * squared / weight / shard.classes)
    matrix, errors = shard.columns.matrix, errors.reshape(-1, shard.classes)
    sums = np.zeros((matrix.shape[1], shard.classes))
    step = _CHUNK_ENTRIES * len(errors) // (shard.columns.entries + 1) + 1
    for first in range(0, len(errors), step):
        sums += abs(matrix[first : first + step]).T @ errors[first : first + step]
    return problem.grid.over_rows(sums.ravel()) / shard.total_rows


def intercept_rounding(problem: DataProblem, at: Iterate, intercepts: int) -> Vector:
    """`gradient_rounding` of the last entries alone, which reads no data, and 0 for the rest."""
    errors = np.zeros(problem.shard.size)
    if intercepts:
        errors[-intercepts:] = by_class(problem, _row_errors(problem, at))
    return problem.vectors.block(errors)


def _row_errors(problem: DataProblem, at: Iterate) -> Vector:
    slopes = problem.loss.derivatives(at.margins)[0] if at.slopes is None else at.slopes
    return _SUM_ROUNDING * np.abs(slopes)
