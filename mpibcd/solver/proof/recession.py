"""Whether an unpenalised f has no minimum, as some rows' losses fall while the rest stay."""

import numpy as np

from mpibcd.objectives.columns import Array
from mpibcd.solver.data_problem import DataProblem
from mpibcd.solver.directions.newton import conjugate_gradients
from mpibcd.solver.problem import Iterate

#: A margin is on its loss's tail once slope and curvature are below this share of the row's weight.
_TAIL = 1e-4
#: f must not rise by the second number, as a share of a row's weight, over so many such moves.
_FAR, _RISE = 1e3, 1e-6
#: What is left of a coordinate, below this share of x, is the error of solving.
_LEFT = 1e-7


def on_tail(problem: DataProblem, at: Iterate) -> Array:
    """Which of this rank's margins have next to no loss left to lose."""
    slopes, curvatures = problem.loss.derivatives(at.margins)
    limits = _TAIL * np.repeat(problem.loss.weights, problem.loss.classes)
    return np.maximum(np.abs(slopes), curvatures) < limits


def recedes(problem: DataProblem, at: Iterate, tail: Array) -> bool:
    """Whether the part of x that only the margins on the `tail` see can grow without end."""
    shard, loss, vectors = problem.shard, problem.loss, problem.vectors
    curvatures = loss.derivatives(at.margins)[1] * ~tail
    seen = conjugate_gradients(
        problem,
        curvatures,
        problem.hessian_times(curvatures, at.x),
        lambda move, left, share: share <= (_LEFT / 10) ** 2,
    )[0]
    way = at.x - seen
    if not problem.rewritten:
        sizes = vectors.block(shard.squares(loss.row_curvatures(curvatures))[1])
        way[(sizes > 0) & (sizes * way**2 < _LEFT**2 * vectors.dot(sizes, at.x**2))] = 0
    shift = problem.margins(way).reshape(-1, loss.classes)
    shift = (shift - shift.mean(axis=1, keepdims=True) * (loss.classes > 1)).ravel()
    rise = problem.value(at.x, at.margins + _FAR * shift) - at.objective
    moves = problem.means(np.count_nonzero(np.abs(shift[tail]) > 1))[0] > 0
    return moves and rise <= _RISE * shard.sizes.weight
