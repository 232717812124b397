"""Newton's method with conjugate gradients and an exact line search. Collective.

A small Newton step does not prove a small gap: one very long row, far out on the exponential tail
of its loss, makes its column look stiff long after it has ceased to matter. So a state counts as
the minimum only on a true bound, or if no row's curvature changes over the step.
"""

import math
from collections.abc import Callable

import numpy as np

from mpibcd.methods.newton.exact import ExactProblem, State
from mpibcd.methods.newton.search import search_along
from mpibcd.objectives.columns import Array
from mpibcd.objectives.objective import Vector
from mpibcd.objectives.penalties.l1 import thresholds_of

_MOST_PRODUCTS = 300
#: The relative error of f in float64.
_ROUNDING = 4e-15
#: The squared residual at which conjugate gradients end, far from the minimum and near it.
_ROUGH, _FINE = 1e-3, 1e-9
#: A step is far from the minimum if it promises more than this share of the scale.
_FAR = 1e-4
#: The quadratic model holds if no curvature changes by this factor. On a tail it changes by e.
_STEADY = 1.6
#: A fall of f below this share of the scale is too small to count as progress.
_UNSEEN = 1e-12
#: So many steps without progress end the descent: with a model that holds, and without one.
_AT_ROUNDING, _ON_A_TAIL = 3, 25
#: Margins that move this far while f stays as it is are heading for infinity.
_RUNAWAY = 20.0


class Descent:
    """From `x` to the minimum. `at` is the best state so far, and has the best intercepts."""

    def __init__(self, problem: ExactProblem, x: Vector, share: float, tie: bool) -> None:
        """A gap counts as none below this `share` of the scale. `tie` keeps equal columns equal."""
        self.problem, self._share = problem, share
        self._groups = problem.equal_columns() if tie else None
        self.first_margins = problem.margins(x)
        self.at = problem.state(*problem.levelled(self.tied(x), self.first_margins))
        self.scale = problem.scale(self.at)
        self._estimate, self._idle, self._idle_trusted, self._drift = math.inf, 0, 0, 0.0
        self._least, self._steps = self.at.objective, 0

    @property
    def target(self) -> float:
        """The greatest gap that counts as none."""
        return max(self._share * self.scale, _ROUNDING * abs(self.at.objective) * bool(self._share))

    @property
    def bound(self) -> float:
        """A true bound on the gap of `at`."""
        return self.problem.bound(self.at)

    def settled(self) -> bool:
        """Whether `at` is the minimum, to half the target or to rounding."""
        close = self.bound <= self.target / 2 or self._estimate <= self.target / 100
        # Kinks may hold every coefficient at 0, and the intercepts are always the best.
        held = not self.at.residual[: len(self.at.x) - self.problem.intercepts].any()
        return close or (held and self.at.level) or self._idle_trusted >= _AT_ROUNDING

    def stuck(self) -> bool:
        """Whether more steps would not help."""
        return self._idle >= _ON_A_TAIL or not math.isfinite(self.at.objective)

    def unbounded(self) -> bool:
        """Whether there is no penalty, and f falls for ever as the coefficients grow."""
        problem, shard = self.problem, self.problem.shard
        if problem.convexity or thresholds_of(shard) is not None or not shard.loss.may_lack_minimum:
            return False
        return self._drift > _RUNAWAY or not problem.mean(shard.loss.unseparated(self.at.margins))

    def tied(self, x: Vector) -> Vector:
        """`x` with the mean coefficient on each set of equal columns, which keeps its margins."""
        groups = self._groups
        if groups is None:
            return x
        return (np.bincount(groups, x) / np.maximum(np.bincount(groups), 1))[groups]

    def step(self, halted: Callable[[], bool]) -> None:
        """Move to the least f along Newton's direction."""
        problem, at, self._steps = self.problem, self.at, self._steps + 1
        direction, solved = self._direction(halted)
        signs = np.sign(np.where(at.x != 0, at.x, -at.residual))
        if (kinks := thresholds_of(problem.shard)) is not None:
            direction[(kinks > 0) & (at.x == 0) & (direction * signs < 0)] = 0
        shift = problem.margins(direction)
        kink = 0.0 if kinks is None else problem.dot(kinks * signs, direction)
        distance = search_along(problem.shard, at.x, direction, at.margins, shift, kink)
        x = at.x + distance * direction
        if kinks is not None and ((kinks > 0) & (x * signs < 0)).any():
            x, solved = self._within(signs, direction, distance), False
        trusted = solved and self._steady(shift)
        self.at = problem.state(*problem.levelled(x, problem.margins(x)))
        trusted = trusted and problem.balanced(self.at)
        self._estimate = -problem.dot(at.residual, direction) / 2 if trusted else math.inf
        self.scale = problem.scale(self.at)

        idle = not self._least - self.at.objective > _UNSEEN * self.scale
        moved = np.abs(self.at.margins - at.margins)[self._curved(at)].max(initial=0)
        moved = max(problem.grid.team.allgather(float(moved)))
        far = at.objective - self.at.objective > _FAR * self.scale
        self._drift = 0.0 if far else self._drift + moved
        self._idle = (self._idle + 1) * idle
        self._idle_trusted = (self._idle_trusted + 1) * (idle and trusted)
        self._least = min(self._least, self.at.objective)

    def _direction(self, halted: Callable[[], bool]) -> tuple[Vector, bool]:
        """Newton's step on the coordinates that no kink holds at 0, and whether it is accurate."""
        problem, at = self.problem, self.at
        inverse, kinks = problem.preconditioner(at, self._steps), thresholds_of(problem.shard)
        free = 1.0 if kinks is None else (kinks == 0) | (at.x != 0) | (at.residual != 0)
        direction, left = np.zeros_like(at.x), -at.residual
        search = free * self.tied(inverse(left))
        first = size = problem.dot(left, search)
        for _ in range(_MOST_PRODUCTS):
            bent = problem.shard.loss.slope_change(at.curvatures, problem.margins(search))
            image = free * problem.pull_back(bent, search)
            if not (size > 0 and (curvature := problem.dot(search, image)) > 0):
                return direction if direction.any() else search, size == 0
            direction, left = direction + size / curvature * search, left - size / curvature * image
            scaled = free * self.tied(inverse(left))
            size, earlier = problem.dot(left, scaled), size
            if size <= _FINE * first:
                return direction, True
            far = -problem.dot(at.residual, direction) > _FAR * self.scale
            if (
                (far and size <= _ROUGH * first)
                or problem.bound_by(left) <= self.target / 8
                or halted()
            ):
                break
            search = scaled + size / earlier * search
        return direction, False

    def _within(self, signs: Vector, direction: Vector, distance: float) -> Vector:
        """The furthest point along `direction`, stopped at every kink, that lowers f."""
        problem, at = self.problem, self.at
        for halvings in range(40):
            x = at.x + distance / 2**halvings * direction
            x[(np.asarray(thresholds_of(problem.shard)) > 0) & (x * signs < 0)] = 0
            if problem.value(x, problem.margins(x)) <= at.objective:
                return x
        return at.x

    def _curved(self, at: State) -> Array:
        return self.problem.shard.loss.row_curvatures(at.curvatures) > 1e-200

    def _steady(self, shift: Vector) -> bool:
        loss = self.problem.shard.loss
        old = loss.row_curvatures(self.at.curvatures)
        new = loss.row_curvatures(loss.derivatives(self.at.margins + shift)[1])
        changed = ~((new <= _STEADY * old + 1e-200) & (old <= _STEADY * new + 1e-200))
        return not self.problem.mean(float(changed.sum()))
