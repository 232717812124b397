"""Give the verdict on the state at which a method stopped, and complete that state if need be.

A method's own test is relative to its start, where an outlier or an offset can dominate, so it only
proposes a stop. A witness then descends in float64 until it shows how far that state is from the
minimum. If that is too far, the run takes the witness's steps as further, synchronous ticks.
Algorithm 1 takes no such steps: it carries on with its own.
"""

import math
from contextlib import nullcontext
from dataclasses import dataclass, replace

import numpy as np

from mpibcd.engine.loops.synchronous import Loop
from mpibcd.engine.recorder import RunRecorder, StopDecision
from mpibcd.engine.stopping import ALLOWED_GAP, NOISE_MARGIN, Reading
from mpibcd.engine.task import Task
from mpibcd.engine.verdict import Verdict
from mpibcd.objectives.objective import Vector
from mpibcd.runfile.format import RESUMABLE
from mpibcd.solver.data_problem import DataProblem
from mpibcd.solver.proof.witness import Witness
from mpibcd.solver.solver import Solver

#: With `--tol`, a gap above this share of the scale gets a warning.
_LARGE_GAP = 1e-2
_MOST_STEPS = 1000


@dataclass(frozen=True)
class _Proposal:
    """How and where the method stopped."""

    verdict: Verdict
    reading: Reading
    x: Vector
    start_objective: float


def finish(
    task: Task,
    recorder: RunRecorder | None,
    problem: DataProblem | None = None,
    solver: Solver | None = None,
) -> bool:
    """Collective: settle the run's ending. False says that the method must go on.

    A synchronous method passes its `problem` and `solver`, so that their last sweep serves again.
    """
    if not task.shape.rows:
        return True
    stop = None
    if recorder:
        assert recorder.verdict
        stop = _Proposal(
            recorder.verdict, recorder.reading, recorder.x, recorder.rule.origin.objective
        )
    stop = task.grid.team.broadcast(stop)
    assert stop
    verdict, settings = stop.verdict, task.settings
    # A step that the user chose is the user's to mend.
    mends = task.terms().own_pace
    if not stop.reading.finite or (
        verdict is Verdict.DIVERGED and not (mends and settings.tol is None)
    ):
        return True
    met, cut = verdict is Verdict.TOLERANCE, verdict.reason in (*RESUMABLE, "max_ticks")
    if met and settings.tol and task.carry_over is not None:
        return True  # a check would only warn, which the last fit of a path does for all
    seeks = not cut and (
        settings.tol is None or (mends and verdict in (Verdict.SLOW, Verdict.STUCK))
    )
    if not seeks:
        room, gap = stop.reading.objective - task.shard.least, _free_bound(task, stop.reading)
        scale = min(stop.start_objective - stop.reading.objective, room)
        urgent = verdict.reason in RESUMABLE  # the time belongs to the checkpoint
        if gap <= _LARGE_GAP * scale if met else urgent or gap < room:
            _record(task, recorder, stop, verdict, gap if task.shard.penalty.confines() else None)
            return True
    return _LastTicks(task, recorder, stop, problem or task.data_problem(), solver, seeks).settle()


def resume_finish(task: Task, recorder: RunRecorder | None) -> None:
    """Collective: go on with a run that was stopped among its last ticks."""
    assert task.checkpoint and task.origin
    solution = task.checkpoint.solution
    reading = Reading(task.checkpoint.tick, solution["objective"], solution["gradient_norm"])
    if recorder:
        recorder.measure_from(task.origin)
    stop = _Proposal(Verdict.SLOW, reading, task.start, task.origin.objective)
    _LastTicks(task, recorder, stop, task.data_problem(), None, seeks=True).settle()


def _free_bound(task: Task, reading: Reading) -> float:
    """From the method's own gradient, with its rounding, so that no data is read."""
    shard, room = task.linear, max(reading.objective - task.shard.least, 0.0)
    squared = shard.sizes.diagonal.sum() * 2 * room / shard.total_rows
    noise = math.hypot(reading.noise, float(np.finfo(shard.dtype).eps) * math.sqrt(squared))
    return shard.penalty.gap_within(reading.gradient_norm + NOISE_MARGIN * noise, room)


def _record(
    task: Task, recorder: RunRecorder | None, stop: _Proposal, verdict: Verdict, gap: float | None
) -> None:
    """End the run at `stop`, where f - f* is at most `gap`, or without a penalty about that."""
    if not recorder:
        return
    run, objective, centring = recorder.attributes, stop.reading.objective, task.centring
    if gap is not None:
        if centring:  # the user's intercept is rounded at the size of the offsets
            error = 1e-15 * np.abs(centring.intercepts(centring.outward(stop.x))).max()
            gap = (math.sqrt(gap) + error * math.sqrt(task.linear.sizes.diagonal[-1])) ** 2
        # Twice the gap allows for the arithmetic behind it. f is rounded, and so are its margins.
        room, first = (max(f - task.shard.least, 0.0) for f in (objective, stop.start_objective))
        gap = min(2 * gap, 1.001 * room) + 2e-15 * (abs(objective) + math.sqrt(room * first))
        run["gap_bound" if task.shard.penalty.confines() else "gap_estimate"] = gap
    state = {} if "newton_from" in run else recorder.ending.state
    recorder.keep(stop.reading, StopDecision(verdict, True, False), stop.x, state)


class _LastTicks(Loop):
    """If it `seeks` the minimum, the run may move. Otherwise the witness only measures the gap."""

    def __init__(
        self,
        task: Task,
        recorder: RunRecorder | None,
        stop: _Proposal,
        problem: DataProblem,
        solver: Solver | None,
        seeks: bool,
    ) -> None:
        super().__init__(task, recorder, problem.vectors, stop.reading.tick)
        self.stop, self.problem, self._seeks = stop, problem, seeks
        problem.exact, problem.pacing = True, nullcontext
        fresh = solver and solver.at.exact and not solver.at.tracked
        self.at = solver.at if solver and fresh else problem.evaluate(self.vectors.block(stop.x))
        share = _LARGE_GAP
        if seeks:
            share = ALLOWED_GAP[task.shape.itemsize] * (task.settings.tol is None)
        intercepts = task.settings.intercept * task.shard.classes
        kept = solver.direction if solver and task.settings.precondition != "diagonal" else None
        self.witness = Witness(problem, self.at, intercepts, share, self._halted, kept)
        self._moves = seeks and not task.method.fixed_step
        #: A synchronous run loses nothing by a tick, so it follows the witness at once.
        self._following = self._moves and task.method.line_searches
        self._reading, self._steps = stop.reading, 0
        self._verdict: Verdict | None = None

    def settle(self) -> bool:
        """`finish`."""
        self.run()
        verdict, witness = self._verdict, self.witness
        if self._seeks and not self._moves and verdict and self._goes_on(verdict):
            return False
        assert verdict
        at = self.problem.evaluate(self.at.x) if self.at.tracked else self.at
        gap: float | None = witness.gap(at)
        if self.problem.rewritten and gap is not None:  # for the rounding of whitened columns
            gap += ALLOWED_GAP[self.task.shape.itemsize] * witness.scale
        if verdict.unbounded or not math.isfinite(witness.own_gap):
            gap = None
        stop = replace(self.stop, reading=self._reading, x=self.vectors.whole(self.at.x))
        _record(self.task, self.recorder, stop, verdict, gap)
        return True

    def review(self) -> bool:
        self._verdict = self._outcome()
        if not self._moves:
            return bool(self._verdict)
        return self.judge(self.at, self._reading)

    def decide(self, recorder: RunRecorder, reading: Reading, signalled: bool) -> StopDecision:
        decision = replace(recorder.decision(reading, self._verdict), record=True)
        if decision.needs_state or self.tick > self.stop.reading.tick:
            recorder.attributes.setdefault("newton_from", self.stop.reading.tick)
        return decision

    def advance(self) -> float | None:
        witness, task = self.witness, self.task
        if not self._owes_a_tick():
            witness.step()
            self._steps += 1
        if not self._owes_a_tick() or self.tick >= task.last_tick:
            return None
        self.at, self._following = witness.at, True
        self._reading = self.read(self.at, self.tick + 1)
        return 1.0

    def _owes_a_tick(self) -> bool:
        """Whether the run is to move to the witness's point before that goes further."""
        witness, at = self.witness, self.at
        if not self._moves or at is witness.at:
            return False
        if at.objective - witness.at.objective > witness.target or (
            self._following and self._steps
        ):
            return True
        return witness.settled() and witness.gap(at) > witness.target

    def _outcome(self) -> Verdict | None:
        """The verdict, if there is one yet."""
        witness, proposed, tol = self.witness, self.stop.verdict, self.task.settings.tol
        met = proposed is Verdict.TOLERANCE
        if not (self._seeks or met):
            return proposed
        if witness.unbounded():
            return Verdict.TOLERANCE_WITHOUT_MINIMUM if met else Verdict.NO_MINIMUM
        gap, over = witness.gap(self.at), witness.stuck() or self._steps >= _MOST_STEPS
        if not self._seeks:
            lower = self.at.objective - witness.at.objective > witness.target
            if lower and (over or witness.settled()):
                return Verdict.LOOSE_TOLERANCE
            ended = gap <= witness.target or over or witness.settled() or self._halted()
            return (Verdict.LOOSE_TOLERANCE if lower else proposed) if ended else None
        if tol is not None:
            rule = self.recorder and self.recorder.rule
            if self.vectors.agreed(bool(rule and rule.converged(self._reading))):
                return Verdict.TOLERANCE
        elif gap <= witness.target and not (self._following and self._owes_a_tick()):
            return Verdict.PROVEN if witness.proves else Verdict.ESTIMATED
        if not self._moves and (over or witness.settled()):
            return Verdict.SLOW
        owes = self._owes_a_tick()
        if over and not owes:
            return Verdict.ROUNDING if witness.at_rounding() else Verdict.STUCK
        return self._cut_short(self.tick if owes else -1)

    def _goes_on(self, verdict: Verdict) -> bool:
        """Algorithm 1 goes on if it is short of the minimum and has a hope of reaching it.

        It also does at a signal, so that it stops with a state to resume.
        """
        witness, going = self.witness, False
        if self.recorder and verdict is Verdict.SLOW:
            rule, short = self.recorder.rule, self.at.objective - witness.at.objective
            going = short > 0 and (self.stop.verdict is not Verdict.SLOW or rule.minimum is None)
            share = math.sqrt(witness.target / max(short, witness.target, 1e-300)) / 3
            rule.go_on(self._reading, witness.at.objective, share)
        elif self.recorder and (going := verdict.reason in RESUMABLE):
            self.recorder.rule.go_on(self._reading, self.recorder.rule.minimum, 0.5)
        return self.vectors.agreed(going)

    def _halted(self) -> bool:
        return self._cut_short(-1) is not None

    def _cut_short(self, tick: int) -> Verdict | None:
        signalled = self.signalled()
        return self.vectors.agreed(
            self.recorder.cut_short(tick, signalled) if self.recorder else None
        )
