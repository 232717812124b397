"""Rank 0's decisions: when to stop, what to record, and when to write a checkpoint."""

import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpibcd.engine.display import Display
from mpibcd.engine.stopping import Patience, Reading, StopRule
from mpibcd.engine.task import Task
from mpibcd.objectives.objective import Vector
from mpibcd.objectives.variables import Variables
from mpibcd.runfile.log import Segment
from mpibcd.runfile.writer import Ending, Writer

#: Past this many coordinates a stored x is large, and the trajectory is thinned harder.
_WIDE = 100_000
#: A method that sets its own pace has this many windows of B ticks before it can be said to crawl,
#: and so many times more where the user gave the tolerance, perhaps to study the method.
_PATIENT_WINDOWS, _GIVEN_TOLERANCE = 60, 10
#: Any other run ends early only if, after so many ticks, it will not converge in those that are
#: left, which are so many times more, and f has all but ceased to fall.
_HOPELESS_TICKS, _HOPELESS_LEFT, _HOPELESS_FALL = 5000, 10, 1e-2


@dataclass(frozen=True)
class StopDecision:
    """What to do at a reading. A `reason` stops the run."""

    reason: str | None
    record: bool
    checkpoint: bool

    @property
    def needs_state(self) -> bool:
        """Whether the method's state will be written, for a later resume."""
        return self.checkpoint or self.reason in ("interrupted", "time_limit", "max_ticks")


class RunRecorder:
    """Judges the readings of one solve, in order of tick, and keeps its record."""

    def __init__(
        self, task: Task, writer: Writer, display: Display, attributes: dict[str, Any]
    ) -> None:
        self.task, self.writer, self.display = task, writer, display
        self.attributes = attributes
        self.ranks: Sequence[Mapping[str, float]] = [{} for _ in task.blocks[1:]]
        self.rule: StopRule
        self.ending: Ending
        #: The last reading that was kept, and its state in the solver's coordinates.
        self.reading: Reading
        self.x: Vector
        self._recorded = task.checkpoint.tick if task.checkpoint else -1
        self._solution = task.checkpoint.solution if task.checkpoint else {}
        self._reached = 0.0
        self._checkpoint_due = time.perf_counter() + task.settings.checkpoint_every

    def measure_from(self, origin: Reading) -> None:
        """Take the tolerance relative to `origin`, or to the task's own if it has one."""
        task = self.task
        origin = task.origin or origin
        self.rule = StopRule(origin, task.settings.tol, task.shape.itemsize == 4, task.staleness)
        self.attributes.update(
            tol=self.rule.tol,
            start_objective=origin.objective,
            start_gradient_norm=origin.gradient_norm,
        )
        if origin.centred_norm is not None:
            self.attributes.update(start_centred_norm=origin.centred_norm)

    def cut_short(self, tick: int, interrupted: bool) -> str | None:
        """The reason to stop at `tick` whatever the state, if any."""
        settings = self.task.settings
        if tick >= self.task.last_tick:
            return "max_ticks"
        if interrupted:
            return "interrupted"
        elapsed = time.perf_counter() - self.task.launched
        return "time_limit" if settings.time_limit and elapsed >= settings.time_limit else None

    def judge(self, reading: Reading, interrupted: bool) -> StopDecision:
        """Decide on the next reading. Pass it to `keep` if the decision says to record it."""
        settings, tick = self.task.settings, reading.tick
        if self.rule.diverged(reading):
            reason: str | None = "diverged"
        elif self.rule.converged(reading):
            reason = "converged"
        elif self.rule.crawling(reading, self._patience(tick)) or (
            not self.task.method.fixed_step and self.rule.stalled(reading)
        ):
            reason = "stalled"
            self.attributes["crawled"] = self.rule.crawled and self._patience(tick).fall < 1
        else:
            reason = self.cut_short(tick, interrupted)
        checkpoint = not reason and self.checkpoint_due()
        if settings.sample_every:
            due = tick % settings.sample_every == 0
        else:  # geometric spacing, so the trajectory grows with the logarithm of the ticks
            due = tick - self._recorded > tick // (3 if self.task.blocks[-1] > _WIDE else 50)
        self.display.progress(reading, self.rule.origin, self.task.seconds())
        return StopDecision(reason, bool(reason or checkpoint or due), checkpoint)

    def checkpoint_due(self) -> bool:
        """Whether it is time for a checkpoint."""
        return time.perf_counter() >= self._checkpoint_due

    def _patience(self, tick: int) -> Patience:
        task, settings = self.task, self.task.settings
        chosen = settings.step or settings.momentum is not None
        if task.shape.rows and not (task.method.fixed_step or chosen):  # Newton's method will go on
            caution = 1 if settings.tol is None else _GIVEN_TOLERANCE
            # On an outlier's tail the rate keeps falling, so it says nothing of the ticks left.
            factor = 0 if settings.tol is None and task.linear.sizes.outliers else caution
            return Patience(caution * _PATIENT_WINDOWS * max(task.staleness, 4), factor)
        left = (task.last_tick - tick) / max(tick, 1)
        ticks = _HOPELESS_TICKS * max(task.staleness / 4, 1) if left > _HOPELESS_LEFT else math.inf
        asks = bool(task.method.fixed_step and task.shape.rows and settings.tol is None)
        return Patience(ticks, left, _HOPELESS_FALL, asks)

    def log(self, segments: Sequence[Segment], ranks: Sequence[Mapping[str, float]]) -> None:
        """Keep every rank's updates up to the next reading, and its times so far."""
        self.ranks = ranks
        with self._writing():
            for rank, segment in enumerate(segments):
                self.writer.append(f"ranks/{rank}", segment)
                self.display.count(rank, segment)

    def begin_phase(self, tick: int, variables: Variables | None) -> None:
        """Record that velocities were cleared at `tick`, and the variables if they changed."""
        with self._writing():
            self.writer.begin_phase(tick, variables)

    def keep(
        self,
        reading: Reading,
        decision: StopDecision,
        x: Vector,
        state: Mapping[str, Any],
        reached: float | None = None,
    ) -> None:
        """Record the state x of `reading`, and when it was `reached` if that was before now.

        The method's `state` matters if it is needed.
        """
        seconds, centring = self.task.seconds(), self.task.centring
        self.reading, self.x = reading, x
        with self._writing():
            # A new phase reads its first tick again, in other variables and with other rounding.
            if reading.tick > self._recorded:
                self._recorded = reading.tick
                objective, norm = reading.objective, reading.gradient_norm
                outer = centring.outward(x) if centring else x
                self._solution = {"x": outer, "objective": objective, "gradient_norm": norm}
                self._reached = max(reached or seconds, self._reached)
                row = {"tick": reading.tick, "seconds": self._reached, **self._solution}
                if centring:
                    row["centred_intercept"] = centring.intercepts(x)
                self.writer.append("trajectory", {k: np.asarray(v)[None] for k, v in row.items()})
            self.attributes.update(
                ticks=reading.tick,
                precondition=self.task.precondition,
                seconds=seconds,
                setup_seconds=self.task.setup_seconds,
                stop_reason=decision.reason or "interrupted",
                running=not decision.reason,
            )
            self.ending = Ending(self.attributes, self._solution, state, self.ranks)
            if decision.checkpoint:
                began = time.perf_counter()
                self.writer.checkpoint(self.ending)
                now = time.perf_counter()
                # However large the file grows, writing it takes at most a fifth of the time.
                self._checkpoint_due = now + max(
                    self.task.settings.checkpoint_every, 4 * (now - began)
                )

    def finish(
        self,
        ranks: Sequence[Mapping[str, float]],
        processes: Mapping[str, Sequence[int]],
        assess: Callable[[Vector], Mapping[str, float]],
    ) -> Ending:
        """Write the run as it stood at the reading that stopped it."""
        test = assess(self.ending.solution["x"])
        self.ending = replace(self.ending, ranks=ranks, processes=processes, test=test)
        self.writer.finish(self.ending)
        return self.ending

    @contextmanager
    def _writing(self) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self.task.times.io += time.perf_counter() - began
