"""Rank 0's decisions: when to stop, what to record, and when to write a checkpoint."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpibcd.engine.display import Display
from mpibcd.engine.stopping import Reading, StopRule
from mpibcd.engine.task import Task
from mpibcd.engine.verdict import Verdict, caution
from mpibcd.objectives.objective import Vector
from mpibcd.objectives.variables import Variables
from mpibcd.runfile.log import Segment
from mpibcd.runfile.writer import Ending, Writer

#: Past this many coordinates a stored x is large, and the trajectory is thinned harder.
_WIDE = 100_000


@dataclass(frozen=True)
class StopDecision:
    """What to do at a reading. A `verdict` stops the run."""

    verdict: Verdict | None
    record: bool
    checkpoint: bool

    @property
    def reason(self) -> str | None:
        """The run's `stop_reason`, if it stops."""
        return self.verdict and self.verdict.reason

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
        self.verdict: Verdict | None = None
        self._recorded = task.checkpoint.tick if task.checkpoint else -1
        self._solution = task.checkpoint.solution if task.checkpoint else {}
        self._reached = 0.0
        self._checkpoint_due = time.perf_counter() + task.settings.checkpoint_every

    def measure_from(self, origin: Reading) -> None:
        """Take the tolerance relative to `origin`, or to the task's own if it has one."""
        task = self.task
        origin = task.origin or origin
        self.rule = StopRule(origin, task.terms())
        self.attributes.update(
            tol=self.rule.tol,
            start_objective=origin.objective,
            start_gradient_norm=origin.gradient_norm,
        )
        if origin.centred_norm is not None:
            self.attributes.update(start_centred_norm=origin.centred_norm)

    def cut_short(self, tick: int, interrupted: bool) -> Verdict | None:
        """The reason to stop at `tick` whatever the state, if any."""
        settings = self.task.settings
        if tick >= self.task.last_tick:
            return Verdict.MAX_TICKS
        if interrupted:
            return Verdict.INTERRUPTED
        elapsed = time.perf_counter() - self.task.launched
        return (
            Verdict.TIME_LIMIT if settings.time_limit and elapsed >= settings.time_limit else None
        )

    def judge(self, reading: Reading, interrupted: bool) -> StopDecision:
        """Decide on the next reading. Pass it to `keep` if the decision says to record it."""
        if not hasattr(self, "rule"):
            self.measure_from(reading)
        verdict = self.rule.verdict(reading)
        if verdict in (None, Verdict.SLOW):  # a crawl would go on, or be handed over
            verdict = self.cut_short(reading.tick, interrupted) or verdict
        return self.decision(reading, verdict)

    def decision(self, reading: Reading, verdict: Verdict | None) -> StopDecision:
        """What to record at a reading, which ends the run if there is a `verdict`."""
        settings, tick = self.task.settings, reading.tick
        checkpoint = not verdict and self.checkpoint_due()
        if settings.sample_every:
            due = tick % settings.sample_every == 0
        else:  # geometric spacing, so the trajectory grows with the logarithm of the ticks
            due = tick - self._recorded > tick // (3 if self.task.blocks[-1] > _WIDE else 50)
        self.display.progress(reading, self.rule.origin, self.task.seconds())
        return StopDecision(verdict, bool(verdict or checkpoint or due), checkpoint)

    def checkpoint_due(self) -> bool:
        """Whether it is time for a checkpoint."""
        return time.perf_counter() >= self._checkpoint_due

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
        self.reading, self.x, self.verdict = reading, x, decision.verdict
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
        assert self.verdict
        run, task = self.attributes, self.task
        run["verdict"] = self.verdict.value
        if self.verdict.reason == "stalled":
            run["crawled"] = self.verdict is Verdict.SLOW
        if text := caution(self.verdict, run, bool(task.shape.rows) and task.linear.loss.counts):
            run["caution"] = text
        test = assess(self.ending.solution["x"])
        self.ending = replace(self.ending, ranks=ranks, processes=processes, test=test)
        self.writer.finish(self.ending)
        return self.ending

    @contextmanager
    def _writing(self) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self.task.times.io += time.perf_counter() - began
