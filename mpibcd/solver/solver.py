"""A direction proposes a step, and a search decides how far to take it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from mpibcd.objectives.objective import Vector
from mpibcd.solver.problem import Iterate, Problem


class Heading(NamedTuple):
    """A `move` that lowers f, and by how much it would `shift` the margins, if that is known."""

    move: Vector
    shift: Vector | None = None


class Step(NamedTuple):
    """The multiple of the heading that was taken, or 0 if none would do, and the point there."""

    distance: float
    found: Iterate


#: One of `solver.searches`.
Search = Callable[[Any, Iterate, Heading], Step]


class Direction(ABC):
    """Only `heading` is required. The rest serve a direction with a memory."""

    #: About f - f* before the last step, if that was solved for and its model held.
    estimate = math.inf
    #: f and the tick at the last `refresh`.
    anchor_objective, anchor_tick = math.inf, 0

    @abstractmethod
    def heading(self, at: Iterate) -> Heading:
        """Where to go from `at`."""

    def decrement(self, at: Iterate) -> float:
        """About 2·(f - f*), if that comes at no cost, or else 0."""
        return 0.0

    def refresh_cost(self, kind: str | None = None) -> float:
        """What `refresh` costs in steps, with the present preconditioner or another `kind`."""
        return math.inf

    def learn(self, before: Iterate, step: Step) -> None:
        """Take note of what the search made of the last heading."""
        return

    def refresh(self, at: Iterate, tick: int) -> None:
        """Precondition for the curvature `at` the point of `tick`."""
        return

    def state(self) -> dict[str, Any]:
        """What a checkpoint keeps. Only rank 0's is used."""
        return {}

    def restore(self, at: Iterate, tick: int, state: Mapping[str, Any]) -> None:
        """Go on from a checkpoint's `state`."""
        self.refresh(at, tick)


class Solver:
    """Lowers f from the point `at`."""

    def __init__(self, problem: Problem, direction: Direction, search: Search, at: Iterate) -> None:
        self.problem, self.direction, self.search, self.at = problem, direction, search, at

    def step(self, heading: Heading | None = None) -> Step:
        """Move along the direction, or along a `heading` from which it is not to learn."""
        before = self.at
        step = self.search(self.problem, before, heading or self.direction.heading(before))
        if step.distance:
            self.at = self.problem.accept(step.found)
            step = Step(step.distance, replace(step.found, objective=self.at.objective))
        if not heading:
            self.direction.learn(before, step)
        return step
