"""Preconditioned L-BFGS."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mpibcd.objectives.objective import Vector
from mpibcd.objectives.shard import Operator
from mpibcd.precondition.following import FollowingInverse
from mpibcd.solver.directions.history import History
from mpibcd.solver.problem import Iterate, Problem
from mpibcd.solver.solver import Direction, Heading, Step

#: The usual scale of L-BFGS leans to the most curved directions, so its unit step falls short.
_BOOST = 1.4
#: A secant is forgotten once f has changed by this share since, as the curvature goes with it.
_DATED = 0.3


class Lbfgs(Direction):
    """With `unit_steps` each trial costs a sweep, so it takes more care over its length."""

    precondition: Operator
    #: The last heading and its point, and the multiple of the preconditioner, while they hold.
    _last: tuple[Iterate, Heading] | None
    _scale: float

    def __init__(
        self, problem: Problem, cost: Callable[[str | None], float], unit_steps: bool
    ) -> None:
        self.problem, self._cost, self._unit_steps = problem, cost, unit_steps
        self.history = History(problem.vectors, len(problem.penalty.ridge), problem.dtype)
        self._changed()

    def heading(self, at: Iterate) -> Heading:
        if not self._last or self._last[0] is not at:
            history, gradient = self.history, at.gradient
            following = (
                self.precondition if isinstance(self.precondition, FollowingInverse) else None
            )
            if following:
                following.move_to(at.x)
                self._scale = 1.0
            elif history.rows and not self._scale:
                self._scale = history.scale(self.precondition) * (_BOOST if self._unit_steps else 1)
            move = history.direction(gradient, self.precondition, self._scale)
            if following and not at.x.any():
                move *= following.first_distance(move)
            if not (history.rows or self.problem.convex):  # nothing is known of f's scale
                move /= max(self.problem.vectors.dot(move, move) ** 0.5, 1.0)
            self._last = at, Heading(move)
        return self._last[1]

    def decrement(self, at: Iterate) -> float:
        if self.refresh_cost() == math.inf:  # no preconditioner stands behind it
            return 0.0
        return -self.problem.vectors.dot(at.gradient, self.heading(at).move)

    def refresh_cost(self, kind: str | None = None) -> float:
        return self._cost(kind)

    def learn(self, before: Iterate, step: Step) -> None:
        if not step.distance:
            return self.clear()
        found, problem = step.found, self.problem
        if self._unit_steps and not problem.quadratic:
            self.history.forget(found.objective, _DATED * (found.objective - problem.least))
        self.history.add(found.x - before.x, found.gradient - before.gradient, before.objective)
        return self._changed()

    def clear(self) -> None:
        """Forget every step."""
        self.history.rows = []
        self._changed()

    def refresh(self, at: Iterate, tick: int) -> None:
        self._anchor, self.anchor_objective, self.anchor_tick = at.x, at.objective, tick
        self.precondition = self.problem.inverse_hessian(at, tick)
        self.clear() if self._unit_steps else self._changed()

    def state(self) -> dict[str, Any]:
        history = self.history
        return {
            "moves": self._gathered(history.moves),
            "changes": self._gathered(history.changes),
            "levels": history.levels[history.rows],
            "anchor": self.problem.vectors.whole(self._anchor),
            "anchor_tick": self.anchor_tick,
            "anchor_objective": self.anchor_objective,
            "exact": int(self.problem.exact),
        }

    def restore(self, at: Iterate, tick: int, state: Mapping[str, Any]) -> None:
        block = self.problem.vectors.block
        anchor = Iterate(block(state["anchor"]), float(state["anchor_objective"]), at.gradient)
        self.refresh(anchor, int(state["anchor_tick"]))
        levels = state.get("levels", [math.nan] * len(state["moves"]))
        for move, change, level in zip(state["moves"], state["changes"], levels, strict=True):
            self.history.add(block(move), block(change), float(level))

    def _changed(self) -> None:
        self._last, self._scale = None, 0.0

    def _gathered(self, table: Vector) -> Vector:
        """The whole vectors of the pairs, a row each, on rank 0 alone."""
        rows, vectors = self.history.rows, self.problem.vectors
        grid = vectors.grid
        whole = np.empty((len(rows), vectors.size) if rows and not grid.team.rank else 0)
        for place, row in enumerate(rows if grid.layer == 0 else ()):
            if parts := grid.across.gather(table[row]):
                np.concatenate(parts, out=whole[place])
        return whole
