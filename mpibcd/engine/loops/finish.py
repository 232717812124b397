"""Check the state at which a method stopped on data, bound its gap, and complete it if need be.

A method's own test is relative to its start, where an outlier or an offset can dominate. So by
default that test only proposes a stop. Newton's method then looks for a lower f, and if it finds
one, the run takes its steps as further, synchronous ticks. Algorithm 1 takes no such steps: it
carries on with its own.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from mpibcd.engine.recorder import RunRecorder, StopDecision
from mpibcd.engine.stopping import Reading
from mpibcd.engine.task import Task
from mpibcd.methods.newton.descent import Descent
from mpibcd.methods.newton.exact import ExactProblem, State
from mpibcd.objectives.objective import Vector
from mpibcd.objectives.penalties.l1 import thresholds_of
from mpibcd.runfile.format import RESUMABLE
from mpibcd.runfile.log import UpdateLog

#: The gap that the default stop allows, as a share of `ExactProblem.scale`, by bytes a number.
#: Margins are then right to its square root.
_ALLOWED_GAP = {4: 1e-8, 8: 1e-9}
#: With `--tol`, a gap above this share gets a warning.
_LARGE_GAP = 1e-2
#: Large data without outliers is spared Newton's method if the bound from the gradient alone is
#: below this share. That bound is loose by the condition number, and the method's own estimate of
#: the gap is then sound, the more so with a whole Hessian behind it.
_SOUND_BOUND = {"whiten": 1e-2, "factors": 1e-5, "diagonal": 1e-5, "none": 1e-8}
#: Coefficients of equal columns that differ by more than this share are made equal.
_UNEQUAL = 1e-4
#: The rounding of a gradient stays below this many times its estimate.
_NOISE_MARGIN = 8.0
_MOST_STEPS = 200

_SEPARABLE = (
    "the data is separable, wholly or in part, and there is no penalty: f has no minimum, and "
    "coefficients grow without end. Set --l2 above 0"
)


@dataclass(frozen=True)
class _Stop:
    """How and where the method stopped."""

    reason: str
    reading: Reading
    x: Vector
    start_objective: float
    crawled: bool


def finish(task: Task, recorder: RunRecorder | None) -> bool:
    """Collective: settle the run's ending. False says that the method must go on."""
    if not task.shape.rows:
        return True
    stop = None
    if recorder:
        reason, rule = recorder.attributes["stop_reason"], recorder.rule
        stop = _Stop(reason, recorder.reading, recorder.x, rule.origin.objective, rule.crawled)
    stop = task.grid.team.broadcast(stop)
    assert stop
    return _Finish(task, recorder, stop).run()


def resume_finish(task: Task, recorder: RunRecorder | None) -> None:
    """Collective: go on with a run that was stopped among its Newton steps."""
    assert task.checkpoint and task.origin
    if recorder:
        recorder.measure_from(task.origin)
    solution = task.checkpoint.solution
    reading = Reading(task.checkpoint.tick, solution["objective"], solution["gradient_norm"])
    _Finish(
        task, recorder, _Stop("stalled", reading, task.start, task.origin.objective, True)
    ).run()


class _Finish:
    def __init__(self, task: Task, recorder: RunRecorder | None, stop: _Stop) -> None:
        self.task, self.recorder, self.stop = task, recorder, stop
        shard, self.tol = task.linear, task.settings.tol
        self.problem = ExactProblem(shard, task.shape, task.settings.intercept * shard.classes)
        #: The last state in the run's record.
        self.reading, self.x = stop.reading, stop.x
        self.fall = min(stop.start_objective, 2 * stop.reading.objective - shard.least)
        self.fall -= stop.reading.objective

    def run(self) -> bool:
        task, stop, sizes = self.task, self.stop, self.task.linear.sizes
        reason, default = stop.reason, self.tol is None
        # A step that the user chose is the user's to mend.
        gave_up = reason == "diverged" and not task.method.fixed_step and task.settings.step is None
        if not stop.reading.finite or (reason == "diverged" and not (gave_up and default)):
            return True
        if reason in RESUMABLE and self.problem.intercepts:  # the time belongs to the checkpoint
            return True
        if reason in (*RESUMABLE, "max_ticks") or not (
            default or reason == "converged" or stop.crawled
        ):
            return self._end(reason, self._first_bound())
        loss = task.linear.loss
        if loss.counts and self.problem.intercepts and not self.problem.mean(loss.targets.sum()):
            return self._end(
                reason, math.inf, "every count is 0, so the intercept has no best value"
            )
        if reason == "converged" and not default and task.carry_over is not None:
            return True  # a check would only warn, which the last fit of a path does for all
        tame = reason == "converged" and not (sizes.small or sizes.outliers)
        # Under L1 a minimum exists, and a synchronous step's estimate of the gap is Newton's own.
        if (
            tame
            and thresholds_of(task.linear) is not None
            and not (default and task.method.uses_staleness)
        ):
            return self._end(reason, self._first_bound())
        if tame and self.problem.convexity:
            bound = self._first_bound()
            if not default:
                return self._end(reason, bound, self._doubt(stop.reading.decrement / 2, self.fall))
            if bound <= _SOUND_BOUND[task.precondition] * self.fall:
                return self._end(reason, bound)
        judging = not default and (reason == "converged" or task.method.fixed_step)
        return self._judge() if judging else self._complete()

    def _first_bound(self) -> float:
        """From the gradient alone, which takes a pass over the data only with an intercept."""
        problem, reading = self.problem, self.reading
        if not problem.convexity:
            return math.inf
        if not problem.intercepts:
            norm = reading.gradient_norm + _NOISE_MARGIN * math.hypot(reading.noise, self._noise())
            return norm**2 / (2 * problem.convexity)
        margins = problem.margins(self.x)
        best = problem.state(*problem.levelled(self.x, margins))
        return problem.value(self.x, margins) - best.objective + problem.bound(best)

    def _noise(self) -> float:
        """The rounding of the sums in a gradient. `Reading.noise` is that of its margins."""
        shard, objective = self.task.linear, self.reading.objective
        squared = shard.sizes.diagonal.sum() * 2 * (objective - shard.least) / shard.total_rows
        return float(np.finfo(shard.dtype).eps) * math.sqrt(max(squared, 0.0))

    def _judge(self) -> bool:
        """Leave the state as it is, and warn if its gap is large."""
        descent = Descent(self.problem, self.x, _LARGE_GAP, tie=False)
        here, reason = self._here(descent), self.stop.reason
        for _ in range(_MOST_STEPS):
            if descent.unbounded():
                return self._end(reason, math.inf, _SEPARABLE)
            if descent.settled() or descent.stuck():
                break
            descent.step(self._halted)
            if self._halted():
                break
        fall = self._fall(here, descent.at)
        caution = self._doubt(fall, descent.scale) if reason == "converged" else None
        return self._end(reason, fall + descent.bound, caution)

    def _complete(self) -> bool:
        """Find the minimum, and take the run there unless it is there already."""
        task, problem, plain = self.task, self.problem, self.task.method.fixed_step
        tie = not plain and task.linear.classes == 1 and thresholds_of(task.linear) is None
        share = _ALLOWED_GAP[task.shape.itemsize] if self.tol is None else 0.0
        descent = Descent(problem, self.x, share, tie)
        here, moving = self._here(descent), False
        tied = descent.tied(self.x)
        unequal = np.abs(tied - self.x) > _UNEQUAL * (np.abs(tied) + 1e-2 * np.abs(tied).max())
        reason = "stalled"
        for _ in range(_MOST_STEPS):
            if descent.unbounded():
                met = self.stop.reason == "converged" and not moving
                return self._end("converged" if met else "stalled", math.inf, _SEPARABLE)
            fall, settled = self._fall(here, descent.at), descent.settled()
            short = fall > descent.target or (fall > descent.target / 2 and settled)
            if plain and short and (settled or descent.stuck()):
                return self._carry_on(descent, fall)
            moves = short or moving or (settled and unequal.any())
            if moves and not plain and here is not descent.at:
                if cut := self._cut_short():
                    return self._end(cut, fall + descent.bound)
                here, moving = self._take(descent.at), True
            if settled if self.tol is None else self._met():
                reason = "converged"
            if reason == "converged" or settled or descent.stuck():
                break
            if cut := self._cut_short(ticking=False):
                return self._give_way() if plain else self._end(cut, fall + descent.bound)
            if not plain and self.recorder and self.recorder.checkpoint_due():
                self.recorder.attributes.setdefault("newton_from", self.reading.tick)
                self.recorder.keep(self.reading, StopDecision(None, True, True), self.x, {})
            descent.step(self._halted)
        return self._end(reason, self._fall(here, descent.at) + descent.bound)

    def _here(self, descent: Descent) -> State:
        same = np.array_equal(descent.at.x, self.x)
        return descent.at if same else self.problem.state(self.x, descent.first_margins)

    def _fall(self, here: State, best: State) -> float:
        """A bound on f(here) - f(best). Convexity gives one where rounding hides the difference."""
        rounding = 4 * float(np.finfo(float).eps) * abs(here.objective)
        slope = self.problem.dot(here.residual, here.x - best.x)
        return max(min(here.objective - best.objective + rounding, slope), 0.0)

    def _doubt(self, gap: float, scale: float) -> str | None:
        if not gap > _LARGE_GAP * scale:
            return None
        return (
            f"--tol {self.tol:g} is met, but f is still about {gap:.2g} above its minimum. The "
            "tolerance is relative to x = 0, where an outlier, an offset or a large column can "
            "dominate. Lower --tol, or leave it out"
        )

    def _halted(self) -> bool:
        return self._cut_short(ticking=False) is not None

    def _cut_short(self, ticking: bool = True) -> str | None:
        signalled = self.task.grid.total(self.task.interrupted())[0] > 0
        tick = self.reading.tick if ticking else -1
        cut = self.recorder.cut_short(tick, signalled) if self.recorder else None
        return self.task.grid.team.broadcast(cut)

    def _met(self) -> bool:
        met = self.recorder.rule.converged(self.reading) if self.recorder else False
        return self.task.grid.team.broadcast(met)

    def _carry_on(self, descent: Descent, fall: float) -> bool:
        """Algorithm 1 is short of the minimum by `fall`. It goes on, unless it crawls."""
        hopeless, bound = False, fall + descent.bound
        if self.recorder:
            rule = self.recorder.rule
            hopeless = rule.crawled and rule.minimum is not None
            rule.go_on(self.reading, descent.at.objective, math.sqrt(descent.target / fall) / 3)
        return self.task.grid.team.broadcast(hopeless) and self._end("stalled", bound)

    def _give_way(self) -> bool:
        """Hand back to Algorithm 1 unconfirmed, so that it stops with a state to resume."""
        if self.recorder:
            self.recorder.rule.go_on(self.reading, self.recorder.rule.minimum, 0.5)
        return False

    def _take(self, state: State) -> State:
        """Make the move to `state` the run's next tick."""
        task, tick, move = self.task, self.reading.tick, state.x - self.x
        reading = task.read(tick + 1, state.objective, state.x, state.gradient)
        self.reading, self.x = replace(reading, noise=0.0), state.x
        if recorder := self.recorder:
            recorder.attributes.setdefault("newton_from", tick)
            logs = [UpdateLog(task.agents) for _ in range(task.agents)]
            for log, part in zip(logs, np.split(move, task.blocks[1:-1]), strict=True):
                step = (1.0, 0.0, float(np.linalg.norm(part)))
                log.add(tick, [tick] * task.agents, (task.seconds(), 0.0, 0.0), step)
            recorder.log([log.take(tick + 1) for log in logs], recorder.ranks)
            recorder.keep(self.reading, StopDecision(None, True, False), self.x, {})
        return state

    def _end(self, reason: str, bound: float, caution: str | None = None) -> bool:
        task, recorder = self.task, self.recorder
        if not recorder:
            return True
        run, objective = recorder.attributes, self.reading.objective
        if reason in (*RESUMABLE, "max_ticks") and reason != self.stop.reason:
            run.setdefault("newton_from", self.reading.tick)
        if self.problem.convexity:
            if task.centring:  # the user's intercept is rounded at the size of the offsets
                error = (
                    1e-15 * np.abs(task.centring.intercepts(task.centring.outward(self.x))).max()
                )
                curvature = task.linear.sizes.diagonal[-1]
                bound = (math.sqrt(max(bound, 0.0)) + error * math.sqrt(curvature)) ** 2
            # Twice the bound, and a few roundings of f, allow for the arithmetic behind it.
            bound = min(2 * bound, 1.001 * (objective - task.shard.least))
            run["gap_bound"] = max(bound, 0.0) + 2e-15 * abs(objective)
        if reason != "stalled":
            run.pop("crawled", None)
        if caution:
            run["caution"] = caution
        state = {} if "newton_from" in run else recorder.ending.state
        recorder.keep(self.reading, StopDecision(reason, True, False), self.x, state)
        return True
