"""A point that descends to the minimum in float64, so that its slopes bound the gap of another."""

import math
from collections.abc import Callable

import numpy as np

from mpibcd.objectives.objective import Vector
from mpibcd.objectives.shard import Operator
from mpibcd.solver.data_problem import DataProblem
from mpibcd.solver.directions.newton import Newton
from mpibcd.solver.directions.proximal_newton import ProximalNewton
from mpibcd.solver.problem import Iterate
from mpibcd.solver.proof.copies import alike, averaging
from mpibcd.solver.proof.duality import duality_gap, gradient_rounding, intercept_rounding
from mpibcd.solver.proof.intercepts import by_class, levelled
from mpibcd.solver.proof.recession import on_tail, recedes
from mpibcd.solver.searches import search_margins, search_proximal
from mpibcd.solver.solver import Direction, Solver

#: The relative error of f in float64.
_ROUNDING = 4e-15
#: A fall of f below this share of the scale is too small to count as progress.
_UNSEEN = 1e-12
#: So many steps without progress end the descent: with a model that holds, and without one.
_AT_ROUNDING, _IDLE = 3, 25
#: An estimate of the gap before the last step counts so many times over.
_CAUTION = 50
#: Coefficients of equal columns that differ by more than this share are made equal.
_UNEQUAL = 1e-4


class Witness:
    """`at` is its best point so far. A gap counts as none below `share` of the problem's scale."""

    def __init__(
        self,
        problem: DataProblem,
        start: Iterate,
        intercepts: int,
        share: float,
        halted: Callable[[], bool],
        direction: Direction | None = None,
    ) -> None:
        """A proximal `direction` that led to `start` keeps what it has learnt."""
        self.problem, self._intercepts, self._share = problem, intercepts, share
        problem.finer_than_x = True
        self._halted, self._direction = halted, direction
        #: Whether there is a dual point, and so a true bound.
        self.proves = problem.shard.penalty.confines()
        self._solver: Solver | None = None
        self._idle = self._idle_trusted = 0
        self._fall, self._tail, self._best = math.inf, 0.0, (math.inf, math.inf)
        self._tied: Operator | None = None
        self._arrive(start)

    @property
    def target(self) -> float:
        """The greatest gap that counts as none."""
        return max(self._share * self.scale, _ROUNDING * abs(self.at.objective) * bool(self._share))

    def gap(self, at: Iterate) -> float:
        """About f - f* `at` a point, where a gradient below its own rounding counts as none."""
        if self.proves:
            own = at is self.at
            return self.own_gap if own else duality_gap(self.problem, at, self.at, self._slack)
        slope = self.problem.vectors.dot(at.gradient, at.x - self.at.x)
        return max(min(at.objective - self.at.objective, slope), 0.0) + self.own_gap

    def bound(self, at: Iterate) -> float:
        """`gap` with no such excuse: a true bound if it `proves`."""
        if not self.proves or self._slack is self._least_slack:
            return self.gap(at)
        return duality_gap(self.problem, at, self.at, self._least_slack)

    def settled(self) -> bool:
        """Whether its own point is the minimum, with room to spare."""
        return self.own_gap <= self.target / 2

    def stuck(self) -> bool:
        """Whether more steps would not help."""
        return self._idle >= _IDLE or not math.isfinite(self.at.objective)

    def at_rounding(self) -> bool:
        """Whether float64 cannot tell its gradient from 0."""
        at, problem = self.at, self.problem
        residual = np.abs(problem.penalty.residual(at.x, at.gradient))
        return not problem.vectors.sum((residual > 100 * gradient_rounding(problem, at)).any())

    def blur(self, at: Iterate) -> float:
        """By how much the rounding of its margins may have changed f `at` a point."""
        return self.problem.vectors.dot(gradient_rounding(self.problem, at), np.abs(at.x)) / 32

    def unbounded(self) -> bool:
        """Whether f has no minimum, as it falls for ever while the coefficients grow."""
        problem, loss = self.problem, self.problem.loss
        if loss.counts and self._intercepts and not problem.means(loss.weights @ loss.targets)[0]:
            return True
        if self.proves or not loss.may_lack_minimum:
            return False
        if not problem.means(loss.unseparated(self.at.margins))[0]:
            return True
        tail = on_tail(problem, self.at)
        tested, (self._tail,) = self._tail, problem.means(np.count_nonzero(tail))
        return self._tail > 0 and self._tail != tested and recedes(problem, self.at, tail)

    def step(self) -> None:
        """Move closer to the minimum."""
        problem, before = self.problem, self.at
        if not self._solver and problem.penalty.smooth:
            tied = self._tied or averaging(problem)
            if problem.vectors.sum(((x := tied(before.x)) != before.x).any()):
                before = problem.evaluate(x)
            newton = Newton(problem, self._enough, tied)
            self._solver = Solver(problem, newton, search_margins, before)
        elif not self._solver:
            proximal = self._direction or ProximalNewton(problem)
            self._solver = Solver(problem, proximal, search_proximal, before)
        self._solver.at = before
        self._solver.step()
        self._fall = before.objective - self._solver.at.objective
        self._arrive(self._solver.at)

    def tie(self) -> bool:
        """Give equal columns equal coefficients, and say whether that changed much."""
        problem, x = self.problem, self.at.x
        self._tied = averaging(problem)
        tied = self._tied(x)
        typical = math.sqrt(problem.vectors.dot(tied, tied)) / 100
        unequal = np.abs(tied - x) > _UNEQUAL * (np.abs(tied) + typical)
        if changed := problem.vectors.sum(unequal.any()) > 0:
            self._arrive(problem.evaluate(tied))
        return changed

    def _enough(self, residual: Vector) -> bool:
        """Whether a gradient of this size would end the descent, or it must end anyway."""
        norm = self.problem.vectors.dot(residual, residual) ** 0.5
        penalty = self.problem.shard.penalty
        penalised = penalty[: len(penalty.ridge) - self._intercepts]
        return penalised.gap_within(norm, math.inf) <= self.target / 8 or self._halted()

    def _arrive(self, at: Iterate) -> None:
        problem = self.problem
        at = levelled(problem, at) if self._intercepts else at
        self.at, self.scale = at, self._scale(at)
        estimate = self._solver.direction.estimate if self._solver else math.inf
        if self.proves:
            # Until f has stopped falling, rounding excuses only the sums that must be 0. Between
            # near copies it never does: their difference may matter, and be all that it hides.
            self._slack = self._least_slack = intercept_rounding(problem, at, self._intercepts)
            if self._fall <= self.target / 10:
                excused = gradient_rounding(problem, at) * ~alike(problem)
                self._slack = np.maximum(self._slack, excused)
            self.own_gap = duality_gap(problem, at, at, self._slack)
        else:
            self.own_gap = min(_CAUTION * estimate, at.objective - problem.least)
        lowest, tightest = self._best
        idle = not (lowest - at.objective > _UNSEEN * self.scale or self.own_gap < 0.7 * tightest)
        if not idle:
            self._best = min(lowest, at.objective), min(tightest, self.own_gap)
        self._idle = (self._idle + 1) * idle
        self._idle_trusted = (self._idle_trusted + 1) * (idle and estimate < math.inf)
        if self._idle_trusted >= _AT_ROUNDING and not self.proves:
            self.own_gap = min(self.own_gap, self.target / 2)

    def _scale(self, at: Iterate) -> float:
        """The curvature along the coefficients, or f if that is less.

        Neither changes with an offset or a unit, nor with a row that is far on the right side.
        """
        problem, loss, margins = self.problem, self.problem.loss, at.margins
        room, curvatures = at.objective - problem.least, loss.derivatives(margins)[1]
        if not problem.vectors.whole(at.x)[: problem.shard.size - self._intercepts].any():
            return room
        if self._intercepts:
            weights = loss.row_curvatures(curvatures)
            totals = by_class(problem, weights)
            means = by_class(problem, weights * margins) / np.where(totals > 0, totals, 1.0)
            margins = (margins.reshape(-1, self._intercepts) - means).ravel()
        (along,) = problem.means(loss.slope_change(curvatures, margins) @ margins)
        return min(along / 2 + problem.vectors.sum(problem.penalty.value(at.x)), room)
