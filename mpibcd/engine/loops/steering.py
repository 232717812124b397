"""Rank 0's steering of an asynchronous run: the pace, the next sample, and when to go back."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, replace
from typing import Any, Literal

import numpy as np

from mpibcd.engine.recorder import RunRecorder, StopDecision
from mpibcd.engine.stopping import Reading
from mpibcd.engine.verdict import Verdict
from mpibcd.methods.blocks.safeguard import Safeguard
from mpibcd.methods.blocks.update import Block, Pace, at_rest
from mpibcd.objectives.objective import Vector
from mpibcd.precondition.refresh import full_hessian_pays, refresh_pays
from mpibcd.precondition.shape import WHITENING_ROWS
from mpibcd.runfile.log import Segment

#: Updates between samples of the true state. A sample costs a little more than an update.
_UPDATES_A_SAMPLE = 20
#: The share of a window after which a sample is judged: windows are measured anew at each one.
_RIPE_SHARE = 0.75
#: The updates that shrink the gradient by a factor of e, at best, after whitening by all rows and
#: by a sample of them.
_FULLY_WHITENED_UPDATES, _WHITENED_UPDATES = 1.1, 2.0
#: The spread of the Hessian's eigenvalues that sampling causes, in units of √(m/N).
_NOISE = 2.3
#: The updates that a new scale and its factors cost, with the momentum that they clear.
_RESCALING_UPDATES = 30
#: A run that still rises at this reach has diverged.
_SMALLEST_REACH = 1e-30


@dataclass(frozen=True)
class TrueState:
    """The true state x(`tick`) in the method's variables, and the updates since the last one."""

    tick: int
    objective: float
    state: Block
    gradient: Vector
    logs: Sequence[Segment]
    ranks: Sequence[Mapping[str, float]]
    interrupted: bool


@dataclass(frozen=True)
class Instruction:
    """What the ranks do next: go on to sample `target`, or leave the loop.

    `restart` begins a phase from the last good state, and `refresh` also preconditions anew.
    `fall back` does so with what `auto` takes where factors do not fit.
    """

    action: Literal["continue", "restart", "refresh", "fall back", "stop"]
    target: int = 0
    pace: Pace = Pace(0.0)


class Steering:
    """With a `safeguard`, a sample counts only once the objective has fallen.

    Updates after the last good sample are dropped on a restart or a stop, so the log is always
    exactly the history of the stored trajectory.
    """

    def __init__(self, recorder: RunRecorder) -> None:
        self.recorder, self.task = recorder, recorder.task
        self.safeguard: Safeguard | None = None
        self.good: TrueState
        self._pace = Pace(0.0)
        self._pending: list[TrueState] = []
        self._window = _UPDATES_A_SAMPLE
        self._ticks_an_update = 1.0

    def begin(self, sample: TrueState, pace: Pace | Safeguard | None) -> Instruction:
        """Open a phase at `sample`. A `pace` comes with new variables, or on the first call."""
        if isinstance(pace, Safeguard):
            self.safeguard = pace
        elif pace is not None:
            self._pace = pace
        reading = self._read(sample)
        if not hasattr(self, "good"):
            self.recorder.measure_from(reading)
        self._examined = reading
        if pace is not None:
            self._anchor = reading
        left, rule = math.inf, self.recorder.rule
        if self.safeguard and self.task.precondition in ("whiten", "factors") and rule.tol:
            left = rule.distance(reading) * self._fewest_updates() * self._ticks_an_update
        return self._accept(sample, reading) or self._onward(sample.tick, sample.tick, left)

    def review(self, sample: TrueState, soonest: int) -> Instruction:
        """Decide on `sample`. No rank is expected to pass `soonest` before it hears."""
        self._gauge(sample)
        reading, rule, before = self._read(sample), self.recorder.rule, self._examined
        ripe = sample.tick - before.tick >= _RIPE_SHARE * self._window
        if self.safeguard and self._rose(sample) and not rule.converged(reading):
            cut = self.recorder.cut_short(sample.tick, sample.interrupted)
            if ripe or not reading.finite or (cut and reading.objective > self._anchor.objective):
                return self._go_back(self.safeguard, None if cut is Verdict.MAX_TICKS else cut)
            if not cut:
                self._pending.append(sample)  # momentum may overshoot for a few ticks
                return self._onward(sample.tick, soonest)
        moves = (sample.state.velocity, sample.state.value - self.good.state.value)
        if order := self._accept(sample, reading):
            return order
        left = rule.ticks_left(before, reading) if rule.tol or self.safeguard else math.inf
        if ripe:
            self._examined = reading
            if self.safeguard:
                self.safeguard.press_on(any(self._slopes(sample) @ move > 0 for move in moves))
                if order := self._new_variables(reading, left):
                    return order
        left = left if ripe else math.inf
        if self.safeguard:  # the gradient norm swings, and an early sample costs only one sweep
            left = min(left, rule.ticks_left(self._anchor, reading))
        return self._onward(sample.tick, soonest, left if rule.tol else math.inf)

    def retarget(self, soonest: int) -> Instruction:
        """Some rank had passed the target before it heard of it."""
        return self._continue(soonest)

    def _fewest_updates(self) -> float:
        """Those that shrink the gradient by a factor of e, if the preconditioner is as hoped."""
        shape = self.task.shape
        if self.task.precondition == "whiten":
            fully = shape.sample_rows(WHITENING_ROWS) == shape.rows
            return _FULLY_WHITENED_UPDATES if fully else _WHITENED_UPDATES
        # The coupling that factors leave is the noise of N rows, and it acts every other update.
        coupling = min(_NOISE * math.sqrt(shape.size / shape.rows), 0.4)
        return max(-2 / math.log(coupling), _FULLY_WHITENED_UPDATES)

    def _read(self, sample: TrueState) -> Reading:
        variables = self.task.shard.variables
        x, gradient = (
            variables.to_user(sample.state.value),
            variables.user_gradient(sample.gradient),
        )
        decrement = 0.0
        if self.safeguard and self.task.precondition != "none":
            decrement = float(np.square(self._slopes(sample)).sum()) / self.safeguard.curvature
        return self.task.read(sample.tick, sample.objective, x, gradient, decrement)

    def _slopes(self, sample: TrueState) -> Vector:
        """The gradient of the whole of f, or at a kink its shortest subgradient."""
        penalty, scale = self.task.shard.penalty, self.task.shard.variables.scale
        penalty = penalty if penalty.smooth or scale is None else penalty.scaled(scale)
        return penalty.residual(sample.state.value, sample.gradient)

    def _gauge(self, sample: TrueState) -> None:
        """Set the window in ticks from the slowest rank's rate and the staleness seen."""
        since = (self._pending or [self.good])[-1].tick
        fewest = min(len(log["tick"]) for log in sample.logs)
        self._ticks_an_update = min((sample.tick - since) / max(fewest, 1), self.task.staleness)
        updates, ages = _UPDATES_A_SAMPLE, [0]
        if self.safeguard:
            ages += [int((log["tick"][:, None] - log["tau"]).max(initial=0)) for log in sample.logs]
        else:  # short updates on a long run: sample less, yet often enough to heed a signal
            work = self.task.shape.entries // self.task.agents
            updates = max(updates, min(sample.tick // 20, 200, 200_000_000 // (work + 1)))
        self._window = max(round(updates * self._ticks_an_update), 3 * max(ages))

    def _rose(self, sample: TrueState) -> bool:
        good = self.good
        change = sample.objective - good.objective
        if abs(change) <= self.recorder.rule.noise * abs(good.objective):
            # The difference is lost in rounding, but the trapezoid rule on gradients is not.
            move = sample.state.value - good.state.value
            now, then = self._slopes(sample), self._slopes(good)
            change = float((now + then) @ move)
            if np.linalg.norm(now) <= 1.5 * np.linalg.norm(then):
                return False
        return not change <= 0

    def _accept(self, sample: TrueState, reading: Reading) -> Instruction | None:
        for earlier in self._pending:
            self.recorder.log(earlier.logs, earlier.ranks)
            if self.task.settings.sample_every:
                self._keep(earlier, self._read(earlier), StopDecision(None, True, False))
        self._pending.clear()
        self.good = replace(sample, logs=())
        self.recorder.log(sample.logs, sample.ranks)
        decision = self.recorder.judge(reading, sample.interrupted)
        if decision.record:
            self._keep(sample, reading, decision)
        return Instruction("stop") if decision.reason else None

    def _keep(self, sample: TrueState, reading: Reading, decision: StopDecision) -> None:
        state: dict[str, Any] = {}
        if decision.needs_state:
            state = {"w": sample.state.value, "velocity": sample.state.velocity}
            if self.safeguard:
                state["safeguard"] = astuple(self.safeguard)
            if softness := self.task.block_method.softness:
                state["softness"] = softness
        x = self.task.shard.variables.to_user(sample.state.value)
        self.recorder.keep(reading, decision, x, state)

    def _go_back(self, safeguard: Safeguard, verdict: Verdict | None) -> Instruction:
        self._pending.clear()
        safeguard.back_off()
        self.recorder.attributes["backoffs"] += 1
        if verdict or safeguard.reach < _SMALLEST_REACH:
            self._keep(
                self.good,
                self._read(self.good),
                StopDecision(verdict or Verdict.DIVERGED, True, False),
            )
            return Instruction("stop")
        self.good = replace(self.good, state=at_rest(self.good.state.value))
        return Instruction("restart")

    def _new_variables(self, reading: Reading, ticks_left: float) -> Instruction | None:
        """The order to precondition anew, if that beats carrying on for `ticks_left`."""
        task, anchor, kind = self.task, self._anchor, self.task.precondition
        fall, waited = task.fall(anchor.objective, reading), reading.tick - anchor.tick
        # The gradient norm swings under momentum, so one slow window proves little.
        left = min(ticks_left, 3 * self.recorder.rule.ticks_left(anchor, reading))
        # A scale leaves the flat directions for last, and they slow down as the loss flattens.
        left *= max(fall, 1.0) if kind == "diagonal" else 1.0
        full = task.shape.whitening_sweeps() * self._ticks_an_update
        cost = full if kind == "whiten" else _RESCALING_UPDATES * self._ticks_an_update
        refresh = refresh_pays(kind, fall, waited, left, cost, self._window)
        if (kind, task.fallback) == ("factors", "whiten"):
            # Factors that a pilot has softened already allow for the fall, so new ones are no use.
            foreseen = refresh and task.block_method.softness
            if foreseen or (not refresh and full_hessian_pays(waited, left, full, self._window)):
                return Instruction("fall back")
        return Instruction("refresh") if refresh else None

    def _onward(self, tick: int, soonest: int, ticks_left: float = math.inf) -> Instruction:
        if every := self.task.settings.sample_every:
            return self._continue((tick // every + 1) * every)
        stride = self._window
        if ticks_left < 1.3 * stride:
            stride = math.ceil(max(1.05 * ticks_left + 1, stride / 8))
        return self._continue(max(tick + stride, soonest))

    def _continue(self, target: int) -> Instruction:
        pace = self.safeguard.pace if self.safeguard else self._pace
        return Instruction("continue", min(target, self.task.last_tick), pace)
