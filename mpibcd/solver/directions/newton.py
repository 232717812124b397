"""Newton's step for a smooth f, by preconditioned conjugate gradients."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from mpibcd.objectives.objective import Vector
from mpibcd.objectives.shard import Operator
from mpibcd.solver.data_problem import DataProblem
from mpibcd.solver.problem import Iterate
from mpibcd.solver.solver import Direction, Heading

_MOST_PRODUCTS = 300
#: The squared residual at which conjugate gradients end, far from the minimum and near it.
_ROUGH, _FINE = 1e-3, 1e-9
#: A step is far from the minimum if it promises more than this share of what f can lose.
_FAR = 1e-4
#: The quadratic model holds if no curvature changes by this factor. On a tail it changes by e.
_STEADY = 1.6


class Newton(Direction):
    """It ends early at a residual that is `enough`. `tied` keeps equal columns equal."""

    def __init__(
        self, problem: DataProblem, enough: Callable[[Vector], bool], tied: Operator
    ) -> None:
        self.problem, self._enough, self._tied = problem, enough, tied
        self._steps = 0

    def heading(self, at: Iterate) -> Heading:
        problem, loss = self.problem, self.problem.loss
        curvatures = loss.derivatives(at.margins)[1]
        ends, self._steps = partial(self._ends, at), self._steps + 1
        move, left = conjugate_gradients(
            problem, curvatures, -at.gradient, ends, self._tied, self._steps
        )
        shift = problem.margins(move)
        # A small step proves little: one very long row, far out on the exponential tail of its
        # loss, makes its column look stiff long after it has ceased to matter.
        old = loss.row_curvatures(curvatures)
        new = loss.row_curvatures(loss.derivatives(at.margins + shift)[1])
        steady = (new <= _STEADY * old + 1e-200) & (old <= _STEADY * new + 1e-200)
        trusted = left <= _FINE and not problem.means(np.count_nonzero(~steady))[0]
        self.estimate = -problem.vectors.dot(at.gradient, move) / 2 if trusted else math.inf
        return Heading(move, shift)

    def _ends(self, at: Iterate, move: Vector, left: Vector, share: float) -> bool:
        room = at.objective - self.problem.least
        far = -self.problem.vectors.dot(at.gradient, move) > _FAR * room
        return share <= (_ROUGH if far else _FINE) or self._enough(left)


def conjugate_gradients(
    problem: DataProblem,
    curvatures: Vector,
    right: Vector,
    ends: Callable[[Vector, Vector, float], bool],
    tied: Operator = lambda vector: vector,
    seed: int = 0,
) -> tuple[Vector, float]:
    """Solve with the Hessian at the loss's `curvatures`, until the solution so far, its residual
    and the share that is left of its square say that it `ends`. Returns that share too."""
    dot, weights = problem.vectors.dot, problem.loss.row_curvatures(curvatures)
    kind = "whiten" if problem.rewritten or problem.shape.suits_factor() else "diagonal"
    if problem.precondition == "factors" and seed == 1:  # one of Newton's steps is usually enough
        kind = "factors"
    inverse = problem.inverse_at(weights / problem.shard.total_rows, kind, seed)

    def precondition(vector: Vector) -> Vector:
        # The factor may be in float32, whose range a gradient at rounding would leave.
        length = dot(vector, vector) ** 0.5 or 1.0
        solved = length * tied(inverse(vector / length))
        return problem.grid.down.broadcast(solved) if kind != "diagonal" else solved

    found, left, search = np.zeros_like(right), right, precondition(right)
    first = size = dot(left, search)
    for _ in range(_MOST_PRODUCTS):
        image = problem.hessian_times(curvatures, search)
        if not (size > 0 and (curvature := dot(search, image)) > 0):
            return found if dot(found, found) else search, float(size != 0)
        found, left = found + size / curvature * search, left - size / curvature * image
        scaled = precondition(left)
        size, earlier = dot(left, scaled), size
        if ends(found, left, size / first):
            break
        search = scaled + size / earlier * search
    return found, size / first
