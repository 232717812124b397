"""Proximal Newton on a working set, for a penalty with corners or a Hessian that solves share."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mpibcd.objectives.columns import Array
from mpibcd.solver.data_problem import DataProblem
from mpibcd.solver.problem import Iterate
from mpibcd.solver.proximal.steps import Curvature, ModelSteps
from mpibcd.solver.proximal.working import SMALL, WorkingSet, choose, longest_head
from mpibcd.solver.searches import search_proximal
from mpibcd.solver.solver import Direction, Heading, Solver, Step

#: A working set is replaced once the residual outside it is this share of that inside.
_OUTSIDE = 0.1
#: On a copy of some columns, a heading takes at most so many steps, to shrink the residual so much.
_INNER_STEPS, _INNER_SHRINKAGE = 25, 0.01


class ProximalNewton(Direction):
    """A heading is one step of the model, or on a copy of the set's columns as many as pay."""

    def __init__(
        self, problem: DataProblem, matrix: bool = True, shared: Curvature | None = None
    ) -> None:
        """Without a `matrix` the model is a diagonal. Other solves may have `shared` theirs."""
        shard, self.problem = problem.shard, problem
        self._longest = longest_head(shard) if matrix else 0
        # The next solve can use this one's Hessian only if it will have the same working set.
        lasts = (shard.penalty.smooth or shard.size <= SMALL) and shard.size <= self._longest
        self._shared = shared if lasts else None
        self._known = self._shared or Curvature()
        self._current: tuple[WorkingSet, ModelSteps] | None = None

    def heading(self, at: Iterate) -> Heading:
        working, steps, goal = self._working_set(at)
        if not working.restricted:
            return steps.heading(at)
        inner, kept = working.problem, working.kept
        inner.exact, inner.finer_than_x = self.problem.exact, self.problem.finer_than_x
        start = replace(at, x=at.x[kept], gradient=at.gradient[kept])
        solver = Solver(inner, steps, search_proximal, start)
        for _ in range(_INNER_STEPS):
            if (
                not solver.step().distance
                or _length(inner, solver.at, working.inside[kept]) <= goal
            ):
                break
        move = np.zeros_like(at.x)
        move[kept] = solver.at.x - start.x
        return Heading(move, solver.at.margins - at.margins)

    def learn(self, before: Iterate, step: Step) -> None:
        if self._current and not self._current[0].restricted:
            self._current[1].learn(before, step)

    def state(self) -> dict[str, Any]:
        """Only how many Hessians were sampled: a resumed solve samples the next."""
        return {"proximal": self._known.samples}

    def restore(self, at: Iterate, tick: int, state: Mapping[str, Any]) -> None:
        self._known.samples = int(state.get("proximal", 0))

    def _working_set(self, at: Iterate) -> tuple[WorkingSet, ModelSteps, float]:
        """A new one if the last has been outgrown, and the residual at which to leave it."""
        problem = self.problem
        if self._current and len(self._current[0].moving) == problem.shard.size:
            return *self._current, 0.0
        if self._current:
            inside, outside = self._lengths(at, self._current[0])
        if not self._current or outside > _OUTSIDE * inside:
            self._current = None  # its columns, before the next are copied
            self._known = self._shared or Curvature(samples=self._known.samples)
            working = choose(problem, at, self._longest)
            self._current = working, ModelSteps(working, self._known, bool(self._shared))
            inside, outside = self._lengths(at, working) if working.restricted else (0.0, 0.0)
        return *self._current, max(_INNER_SHRINKAGE * inside, _OUTSIDE * outside)

    def _lengths(self, at: Iterate, working: WorkingSet) -> tuple[float, float]:
        """The residual's, inside the working set and outside it."""
        problem = self.problem
        moved = ~working.inside & (np.abs(at.gradient) > problem.penalty.corners()[0])
        return _length(problem, at, working.inside), _length(problem, at, moved)


def _length(problem: DataProblem, at: Iterate, mask: Array) -> float:
    """The norm of the residual's entries in `mask`, whatever the columns' scales."""
    where = np.flatnonzero(mask)
    penalty = problem.penalty[where]
    scale = problem.vectors.block(problem.shard.sizes.diagonal)[where] + penalty.ridge + 1e-300
    residual = penalty.residual(at.x[where], at.gradient[where])
    return math.sqrt(problem.vectors.dot(residual, residual / scale))
