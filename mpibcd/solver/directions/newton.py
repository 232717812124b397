"""Newton's step for a smooth f, by preconditioned conjugate gradients."""

import math
from collections.abc import Callable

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
        #: About f - f* before the last step, if that was solved for and its model held.
        self.estimate = math.inf

    def heading(self, at: Iterate) -> Heading:
        problem, loss = self.problem, self.problem.loss
        curvatures = loss.derivatives(at.margins)[1]
        move, solved = self._solve(at, curvatures)
        shift = problem.margins(move)
        # A small step proves little: one very long row, far out on the exponential tail of its
        # loss, makes its column look stiff long after it has ceased to matter.
        old = loss.row_curvatures(curvatures)
        new = loss.row_curvatures(loss.derivatives(at.margins + shift)[1])
        steady = (new <= _STEADY * old + 1e-200) & (old <= _STEADY * new + 1e-200)
        trusted = solved and not problem.means(np.count_nonzero(~steady))[0]
        self.estimate = -problem.vectors.dot(at.gradient, move) / 2 if trusted else math.inf
        return Heading(move, shift)

    def _solve(self, at: Iterate, curvatures: Vector) -> tuple[Vector, bool]:
        """The step, and whether it is accurate."""
        problem, dot = self.problem, self.problem.vectors.dot
        inverse = self._preconditioner(curvatures)
        move, left = np.zeros_like(at.x), -at.gradient
        search = inverse(left)
        first = size = dot(left, search)
        for _ in range(_MOST_PRODUCTS):
            image = problem.hessian_times(curvatures, search)
            if not (size > 0 and (curvature := dot(search, image)) > 0):
                return move if dot(move, move) else search, size == 0
            move, left = move + size / curvature * search, left - size / curvature * image
            scaled = inverse(left)
            size, earlier = dot(left, scaled), size
            if size <= _FINE * first:
                return move, True
            far = -dot(at.gradient, move) > _FAR * (at.objective - problem.least)
            if (far and size <= _ROUGH * first) or self._enough(left):
                break
            search = scaled + size / earlier * search
        return move, False

    def _preconditioner(self, curvatures: Vector) -> Operator:
        """With no floor on a row's curvature."""
        problem, self._steps = self.problem, self._steps + 1
        weights = problem.loss.row_curvatures(curvatures) / problem.shard.total_rows
        kind = "whiten" if problem.rewritten or problem.shape.suits_factor() else "diagonal"
        if problem.precondition == "factors" and self._steps == 1:  # one step is usually enough
            kind = "factors"
        inverse = problem.inverse_at(weights, kind, self._steps)

        def solve(vector: Vector) -> Vector:
            # The factor may be in float32, whose range a gradient at rounding would leave.
            size = problem.vectors.dot(vector, vector) ** 0.5 or 1.0
            solved = size * self._tied(inverse(vector / size))
            return problem.grid.down.broadcast(solved) if kind != "diagonal" else solved

        return solve
