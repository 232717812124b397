"""A witness descends from where a method stopped, until it shows how far that is from the minimum.

If that is too far, the run takes the witness's steps as further, synchronous ticks.
"""

import math
from contextlib import nullcontext
from dataclasses import dataclass, replace

from mpibcd.engine.loops.synchronous import Loop
from mpibcd.engine.recorder import RunRecorder, StopDecision
from mpibcd.engine.stopping import Reading
from mpibcd.engine.task import Task
from mpibcd.engine.verdict import Verdict
from mpibcd.objectives.objective import Vector
from mpibcd.solver.data_problem import DataProblem
from mpibcd.solver.proof.witness import Witness
from mpibcd.solver.solver import Solver

#: With `--tol`, a gap above this share of the scale gets a warning.
LARGE_GAP = 1e-2
#: What rounding the columns once more may add to a gap, as a share of the scale.
_ROUNDED = 1e-8
_MOST_STEPS = 1000


@dataclass(frozen=True)
class Stop:
    """Why and where a run ends, and by how much f may lie above its minimum there."""

    verdict: Verdict
    reading: Reading
    x: Vector
    start_objective: float
    gap: float | None = None


class LastTicks(Loop):
    """If it `seeks` the minimum, the run may move. Otherwise the witness only measures the gap."""

    def __init__(
        self,
        task: Task,
        recorder: RunRecorder | None,
        stop: Stop,
        problem: DataProblem,
        solver: Solver | None,
        seeks: bool,
    ) -> None:
        super().__init__(task, recorder, problem.vectors, stop.reading.tick)
        self._proposed, self.problem, self._seeks = stop, problem, seeks
        problem.exact, problem.pacing = True, nullcontext
        fresh = solver and solver.at.exact
        self.at = solver.at if solver and fresh else problem.evaluate(self.vectors.block(stop.x))
        share = task.terms().allowed_gap * (task.settings.tol is None) if seeks else LARGE_GAP
        intercepts = task.settings.intercept * task.shard.classes
        known = solver.direction if solver and task.settings.precondition != "diagonal" else None
        self.witness = Witness(problem, self.at, intercepts, share, self._halted, known)
        self._moves = seeks and not task.method.fixed_step
        #: A synchronous run loses nothing by a tick, so it follows the witness at once.
        self._following = self._moves and task.method.line_searches
        self._reading, self._taken, self._steps = stop.reading, self.at, 0
        self._verdict: Verdict | None = None
        # The gap may be too small to tell, and to look takes a sweep.
        self._unequal = self._moves and task.linear.sizes.small and self.witness.tie()

    def settled(self) -> Stop:
        """Run to the verdict."""
        self.run()
        assert self._verdict
        witness, x = self.witness, self.vectors.whole(self.at.x)
        # Whitening rounds the columns once more, and so does centring in float32.
        centred = self.task.centring is not None and self.task.shape.itemsize == 4
        gap = (
            witness.bound(self.at) + (self.problem.rewritten or centred) * _ROUNDED * witness.scale
        )
        gap += witness.blur(self.at)
        known = math.isfinite(gap) and not self._verdict.unbounded
        stop = replace(self._proposed, verdict=self._verdict, reading=self._reading, x=x)
        return replace(stop, gap=gap if known else None)

    def review(self) -> bool:
        self._verdict = self._sought() if self._seeks else self._measured()
        return self.judge(self.at, self._reading) if self._moves else bool(self._verdict)

    def decide(self, recorder: RunRecorder, reading: Reading, signalled: bool) -> StopDecision:
        decision = replace(recorder.decision(reading, self._verdict), record=True)
        if decision.needs_state or self.tick > self._proposed.reading.tick:
            recorder.attributes.setdefault("newton_from", self._proposed.reading.tick)
        return decision

    def advance(self) -> float | None:
        witness = self.witness
        if not self._owes_a_tick():
            witness.step()
            self._steps += 1
        if not self._owes_a_tick() or self.tick >= self.task.last_tick:
            return None
        self._taken, self._following, self._unequal = witness.at, True, False
        self.at = self.problem.evaluate(witness.at.x) if witness.at.tracked else witness.at
        self._reading = self.read(self.at, self.tick + 1)
        return 1.0

    def _owes_a_tick(self) -> bool:
        """Whether the run is to move to the witness's point before that goes further."""
        witness = self.witness
        if not self._moves or self._taken is witness.at:
            return False
        if self._unequal or self._is_lower() or (self._following and self._steps):
            return True
        return witness.settled() and witness.gap(self.at) > witness.target

    def _is_lower(self) -> bool:
        return self.at.objective - self.witness.at.objective > self.witness.target

    def _over(self) -> bool:
        return self.witness.stuck() or self._steps >= _MOST_STEPS

    def _measured(self) -> Verdict | None:
        """The method's own verdict, once it is known whether a tolerance was too loose."""
        witness, proposed = self.witness, self._proposed.verdict
        if proposed is not Verdict.TOLERANCE:
            return proposed
        if witness.unbounded():
            return Verdict.TOLERANCE_WITHOUT_MINIMUM
        close = witness.settled() or witness.gap(self.at) <= witness.target
        if not (close or self._over() or self._halted()):
            return None
        return Verdict.LOOSE_TOLERANCE if self._is_lower() else proposed

    def _sought(self) -> Verdict | None:
        """The verdict on the run's present point, if there is one yet."""
        witness, owes = self.witness, self._owes_a_tick()
        if witness.unbounded():
            met = self._proposed.verdict is Verdict.TOLERANCE
            return Verdict.TOLERANCE_WITHOUT_MINIMUM if met else Verdict.NO_MINIMUM
        if self.task.settings.tol is not None:
            if self.vectors.agreed(self.recorder and self.recorder.rule.converged(self._reading)):
                return Verdict.TOLERANCE
        elif witness.gap(self.at) <= witness.target and not self._unequal:
            proven = witness.proves and witness.bound(self.at) <= witness.target
            return Verdict.PROVEN if proven else Verdict.ESTIMATED
        if not self._moves and (self._over() or witness.settled()):
            return Verdict.SLOW
        if self._over() and not owes:
            return Verdict.ROUNDING if witness.at_rounding() else Verdict.STUCK
        return self._cut_short(self.tick if owes else -1)

    def _halted(self) -> bool:
        return self._cut_short(-1) is not None

    def _cut_short(self, tick: int) -> Verdict | None:
        signalled, recorder = self.signalled(), self.recorder
        return self.vectors.agreed(recorder.cut_short(tick, signalled) if recorder else None)
