"""The synchronous loop on rank 0 alone, whose true states are complete only some ticks later."""

from dataclasses import replace
from typing import cast

import numpy as np

from mpibcd.engine.loops.rows.crews import RankCrew
from mpibcd.engine.loops.synchronous import SETTLING, SolverLoop
from mpibcd.engine.recorder import RunRecorder, StopDecision
from mpibcd.engine.stopping import Reading
from mpibcd.engine.task import Task
from mpibcd.objectives.columns import Array
from mpibcd.objectives.objective import Vector
from mpibcd.parallel.team import Team
from mpibcd.precondition.refresh import refresh_pays
from mpibcd.solver.crew.ledger import Visit
from mpibcd.solver.crew.problem import CrewProblem
from mpibcd.solver.crew.warm_up import warm_up
from mpibcd.solver.directions.lbfgs import Lbfgs
from mpibcd.solver.problem import Iterate
from mpibcd.solver.solver import Heading

#: The true state is read at least once in this many times B ticks.
_LONGEST_UNREAD = 3
#: A preconditioner that costs fewer sweeps is made again straight after the warm-up.
_CHEAP = 5


class Leader(SolverLoop):
    """A point is judged once everyone has evaluated it.

    If the run stops there, the steps since are dropped, so the log is exactly its history.
    """

    recorder: RunRecorder
    direction: Lbfgs

    def __init__(self, task: Task, recorder: RunRecorder, crew: RankCrew) -> None:
        self.crew, x, saved = crew, task.start, task.checkpoint
        self.problem = problem = CrewProblem(crew, task.linear, task.staleness, task.first_tick)
        super().__init__(task, recorder, task.lockstep.solver(problem, Iterate(x, 0.0, x[:0])))
        self.timesheet, direction = crew.worker.timesheet, self.direction
        state = saved.shared(Team()).state if saved else {}  # read alone
        problem.exact = bool(state.get("exact"))
        if cold := not (saved or x.any()):  # first, so that the sweep need not wait for everyone
            direction.refresh(self.at, 0)
        self.at = self.solver.at = problem.evaluate(x, everyone=not cold)
        if cold:
            direction.anchor_objective = self.at.objective
        elif state:
            direction.restore(self.at, self.tick, state)
        else:
            direction.refresh(self.at, self.tick)
        #: The last point that was judged, and whether anyone has been carried forward since.
        self._good: tuple[Vector, Reading] | None = None
        self._carried = self._misled = False
        #: Whether the last step was the warm-up's, which stands for many.
        self._leapt = False
        self._version = problem.ledger.version

    def taus(self) -> list[int]:
        return cast(list[int], np.resize(self.problem.ledger.taus, self.task.agents).tolist())

    def signalled(self) -> bool:
        return self.crew.interrupted

    def report(self, ticks: range) -> list[tuple[Array, dict[str, float]]]:
        return self.crew.everyone("report", ticks)

    def decide(self, recorder: RunRecorder, reading: Reading, signalled: bool) -> StopDecision:
        return recorder.judge(reading, signalled)

    def review(self) -> bool:
        """It waits for late ranks where it must."""
        ledger, hurried = self.problem.ledger, False
        while True:
            if self._version != ledger.version:
                self._version = ledger.version
                self.at = self.solver.at = self.problem.present(self.at.objective)
            while ledger.completed:
                if self._judge_visit(ledger.completed.pop(0)):
                    return True
            if self._version != ledger.version:  # answers came while the log was collected
                continue
            if not ledger.base.missing:
                return False
            doubtful = self._doubtful()
            wanted = self._needs_everyone(trusted=not doubtful)
            if not (wanted or doubtful):
                return False
            if wanted and not hurried:  # otherwise, the work that late ranks have in hand will do
                self.crew.hurry()
                hurried = True
            self.crew.wait(lambda: ledger.version != self._version)

    def advance(self) -> float:
        task, problem, solver = self.task, self.problem, self.solver
        now, carried = self.read(self.at, self.tick), min(self.taus()) < self.tick
        if self._misled or not now.finite:
            self.recorder.attributes["backoffs"] += 1
            problem.ledger.distrust()
            self._misled = self._carried = False
            return self._start_again(self._good[0] if self._good else task.start)
        if self._good:
            refresh, falls_back, exact = self.plan(now)
            problem.exact |= exact
            if falls_back:
                problem.fall_back()
            if refresh or self._refresh_after_leap(now):
                # An estimate of f may lie below any that will be reached, and never look dated.
                known = self._good[1] if problem.ledger.base.missing else now
                self.direction.refresh(replace(self.at, objective=known.objective), self.tick)
        target = None
        if self.tick == 0 and not self.at.x.any() and task.precondition == "whiten":
            target = warm_up(problem, solver, task.shape, max(task.agents, task.shape.ranks))
        self._leapt, step = target is not None, None
        if target is not None:
            step = solver.step(Heading(target - self.at.x))
        step = step if step and step.distance else solver.step()
        if not step.distance:
            problem.exact = True
            return self._start_again(self.at.x)
        self.at, self._version = solver.at, problem.ledger.version
        carried |= bool(problem.ledger.base.missing)
        self._carried |= carried
        # The trial leaves out the jumps that late answers cause.
        self.recent.append((now, self.read(step.found if carried else self.at, self.tick + 1)))
        return step.distance

    def _start_again(self, x: Vector) -> float:
        """Make `x` the next tick's point, with everyone's answer and no memory."""
        self.direction.clear()
        self.at = self.solver.at = self.problem.evaluate(x)
        return 0.0

    def _refresh_after_leap(self, now: Reading) -> bool:
        task, cost = self.task, self.direction.refresh_cost()
        fall, soon = task.fall(self.direction.anchor_objective, now), self._leapt and cost < _CHEAP
        return soon and refresh_pays(task.precondition, fall, SETTLING, np.inf, cost, SETTLING)

    def _doubtful(self) -> bool:
        """Whether carrying may have put more into the gradient than is left of it.

        The Hessian of a share s of N rows differs from s times the whole by about √(s·m/N) of the
        whole. Steps on a gradient below that error would only chase the error.
        """
        error = self.task.shard.size / self.task.shard.total_rows * self.problem.ledger.reach()
        return bool(-self.at.gradient @ self.direction.heading(self.at).move < error)

    def _needs_everyone(self, trusted: bool) -> bool:
        tick, estimate = self.tick, self.read(self.at, self.tick)
        if self._due(tick) or self.recorder.cut_short(tick, self.crew.interrupted):
            return True
        if not self._good:
            return not estimate.finite
        unread = tick - self._good[1].tick >= _LONGEST_UNREAD * self.task.staleness
        least = self.task.shard.least
        room = self._good[1].objective - least
        absurd = estimate.objective < least or estimate.decrement > 2 * room
        return unread or absurd or (trusted and self.recorder.rule.converged(estimate))

    def _due(self, tick: int) -> bool:
        """Whether the user has asked for the state at `tick`."""
        every = self.task.settings.sample_every
        return tick >= self.task.last_tick or bool(every and tick % every == 0)

    def _judge_visit(self, visit: Visit) -> bool:
        present = visit is self.problem.ledger.base
        known = present and self._version == self.problem.ledger.version
        at = self.at if known else self.problem.true_state(visit)
        reading = self.read(at, visit.order.tick)
        if not self._rose(reading):
            self._good = at.x, reading
            self._carried &= not present
        else:  # a past point may have been made good since
            self._misled = present
            if not self._due(reading.tick):
                return False
        return self.judge(at, reading)

    def _rose(self, reading: Reading) -> bool:
        """Whether carrying late ranks forward has led uphill."""
        if not (self._good and self._carried):
            return False
        good = self._good[1].objective
        highest = good + self.recorder.rule.noise * abs(good)
        return not (reading.finite and reading.objective <= highest)
