"""The loop of the synchronous solver: judge, step, log, checkpoint and take signals."""

import math
from collections import deque
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from mpibcd.engine.recorder import RunRecorder, StopDecision
from mpibcd.engine.stopping import Reading
from mpibcd.engine.task import Task
from mpibcd.engine.timesheet import Timesheet
from mpibcd.objectives.columns import Array
from mpibcd.precondition.refresh import full_hessian_pays, refresh_pays
from mpibcd.runfile.log import UpdateLog
from mpibcd.solver.problem import Iterate
from mpibcd.solver.solver import Direction, Solver
from mpibcd.solver.vectors import Vectors

#: Logs go to rank 0 at least this often, in ticks.
_LONGEST_LOG = 200
#: L-BFGS needs about this many steps even with a new preconditioner.
SETTLING = 8
#: The steps from which the rate of convergence is told.
_RECENT = 3
#: Sweeps become exact once their rounding error is this share of the gradient.
_NOISY = 0.3


class StepPlan(NamedTuple):
    """Whether to refresh the direction, to give up factors first, and to sweep in float64."""

    refresh: bool = False
    falls_back: bool = False
    exact: bool = False


@dataclass(frozen=True)
class _Row:
    """A row of the log: each agent's τ, and the length of the move in each block."""

    tick: int
    taus: list[int]
    seconds: float
    distance: float
    norms: list[float]


class Loop:
    """Run by the ranks that hold `vectors`, of which only rank 0 has a `recorder`.

    A subclass has the present point `at`, and gives `advance`.
    """

    at: Iterate

    def __init__(
        self, task: Task, recorder: RunRecorder | None, vectors: Vectors, tick: int
    ) -> None:
        self.task, self.recorder, self.vectors = task, recorder, vectors
        self.tick = self._logged = tick
        self.timesheet = Timesheet(task)
        self._rows: list[_Row] = []

    def run(self) -> None:
        """Solve to the end."""
        while not self.review():
            self.step()

    def review(self) -> bool:
        """Judge every true state that is new, and say whether the run is over."""
        return self.judge(self.at, self.read(self.at, self.tick))

    def advance(self) -> float | None:
        """Move `at`, and return the multiple of the direction, or None if that made no tick."""
        raise NotImplementedError

    def step(self) -> None:
        """`advance`, and note the move for the log."""
        self.timesheet.turn_to(self.tick)
        before, taus, grid = self.at.x, self.taus(), self.vectors.grid
        if (distance := self.advance()) is None:
            return
        move, cuts = self.at.x - before, np.maximum(np.array(self.task.blocks) - grid.span.start, 0)
        squares = grid.across.sum(np.array([move[a:b] @ move[a:b] for a, b in pairwise(cuts)]))
        norms = np.sqrt(squares).tolist()
        self._rows.append(_Row(self.tick, taus, self.task.seconds(), distance, norms))
        self.tick += 1

    def taus(self) -> list[int]:
        """The tick of each agent's newest contribution."""
        return [self.tick] * self.task.agents

    def read(self, at: Iterate, tick: int, decrement: float = 0.0) -> Reading:
        """The reading of a point."""
        task, blocks = self.task, self.vectors.grid.across.size > 1
        reading = task.read(tick, at.objective, at.x, at.gradient, decrement, blocks)
        finer = float(np.finfo(np.float64).eps / np.finfo(task.shard.dtype).eps)
        return replace(reading, noise=finer * reading.noise) if at.exact else reading

    def signalled(self) -> bool:
        """Whether any rank has been asked to stop."""
        return self.task.grid.total(self.task.interrupted())[0] > 0

    def decide(self, recorder: RunRecorder, reading: Reading, signalled: bool) -> StopDecision:
        """On rank 0: what to do at a true state."""
        return recorder.judge(reading, signalled)

    def state(self) -> dict[str, Any]:
        """What a checkpoint keeps."""
        return {}

    def judge(self, at: Iterate, reading: Reading) -> bool:
        """Decide on a true state, record what must be, and say whether the run is over."""
        recorder, signalled, tick = self.recorder, self.signalled(), reading.tick
        decision = self.vectors.agreed(recorder and self.decide(recorder, reading, signalled))
        assert decision
        made = next((row.seconds for row in self._rows if row.tick + 1 == tick), None)
        if decision.reason or decision.checkpoint or tick - self._logged >= _LONGEST_LOG:
            self._log(tick)
        if decision.record:
            x, state = self.vectors.whole(at.x), self.state() if decision.needs_state else {}
            if recorder:
                recorder.keep(reading, decision, x, state, made)
        return bool(decision.reason)

    def report(self, ticks: range) -> list[tuple[Array, dict[str, float]]]:
        """`Timesheet.report`, from every rank."""
        return self.timesheet.report(ticks)

    def _log(self, before: int) -> None:
        """Write the steps at the ticks below `before`, with the time that each rank spent."""
        agents, count = self.task.agents, before - self._logged
        reports = self.report(range(self._logged, before))
        if self.recorder:
            reports = [reports[agent * len(reports) // agents] for agent in range(agents)]
            logs = [UpdateLog(agents) for _ in reports]
            for agent, (log, (seconds, _)) in enumerate(zip(logs, reports, strict=True)):
                for row, (compute, wait) in zip(self._rows[:count], seconds, strict=True):
                    move = (row.distance, 0.0, row.norms[agent])
                    log.add(row.tick, row.taus, (row.seconds, compute, wait), move)
            self.recorder.log([log.take(before) for log in logs], [sums for _, sums in reports])
        self._rows, self._logged = self._rows[count:], before


class SolverLoop(Loop):
    """Every tick is a step of the `solver`, whose direction is refreshed when that pays."""

    def __init__(self, task: Task, recorder: RunRecorder | None, solver: Solver) -> None:
        super().__init__(task, recorder, solver.problem.vectors, task.first_tick)
        self.solver, self.at = solver, solver.at
        self.direction: Direction = solver.direction
        #: On rank 0, the readings before and after each of the last steps.
        self.recent: deque[tuple[Reading, Reading]] = deque(maxlen=_RECENT)
        self._now: Reading | None = None

    def read(self, at: Iterate, tick: int, decrement: float = 0.0) -> Reading:
        return super().read(at, tick, decrement or self.direction.decrement(at))

    def decide(self, recorder: RunRecorder, reading: Reading, signalled: bool) -> StopDecision:
        self.recent.extend([(self._now, reading)] if self._now else ())
        self._now = reading
        return recorder.judge(reading, signalled)

    def state(self) -> dict[str, Any]:
        return self.direction.state()

    def plan(self, now: Reading) -> StepPlan:
        """On rank 0: what to change before the next step."""
        assert self.recorder
        task, direction, distance = self.task, self.direction, self.recorder.rule.distance
        gain = sum(distance(before) - distance(after) for before, after in self.recent)
        left = distance(now) * len(self.recent) / gain if gain > 0 else math.inf
        fall, waited = task.fall(direction.anchor_objective, now), now.tick - direction.anchor_tick
        noisy = now.noise > _NOISY * (now.centred_norm or now.gradient_norm)
        # The last sweep then serves the verdict too, where that needs one.
        needed = task.settings.tol is None or not task.shard.penalty.smooth
        last = needed and left < 1.2
        refresh = refresh_pays(
            task.precondition, fall, waited, left, direction.refresh_cost(), SETTLING
        )
        falls_back = not refresh and (task.precondition, task.fallback) == ("factors", "whiten")
        falls_back &= full_hessian_pays(waited, left, direction.refresh_cost("whiten"), SETTLING)
        return StepPlan(refresh or falls_back, falls_back, noisy or last)

    def advance(self) -> float:
        solver, problem = self.solver, self.solver.problem
        refresh, falls_back, exact = self.vectors.agreed(
            self.plan(self._now) if self._now else StepPlan()
        )
        problem.exact |= exact
        if falls_back:
            problem.fall_back()
        if refresh:
            with self.task.setting_up():
                self.direction.refresh(solver.at, self.tick)
        if not (distance := solver.step().distance):
            problem.exact = True
            solver.at = problem.evaluate(solver.at.x)
        self.at = solver.at
        return distance
