"""One rank's work for the leader: sweeps of its rows, and the collective calls."""

import time
from collections.abc import Generator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpibcd.engine.delays import FEW_NAPS, NAPS, Delays
from mpibcd.engine.task import Task
from mpibcd.engine.timesheet import Timesheet
from mpibcd.objectives.columns import Array
from mpibcd.objectives.objective import Vector
from mpibcd.objectives.shard import Operator
from mpibcd.solver.crew.crew import Answer, Order
from mpibcd.solver.problem import Iterate

#: A sweep that gives way between its pieces, and whose value is the answer.
Job = Generator[None, None, Answer]

#: A sample takes the first rows of this many stretches, so that it spans a sorted file.
SAMPLE_STRETCHES = 8


@dataclass(frozen=True)
class Errand:
    """Every rank is to call the `Worker`'s method `name`."""

    name: str
    arguments: tuple[Any, ...]


def stretches(rows: int, count: int) -> list[slice]:
    """`rows` rows in `count` even slices."""
    return [slice(k * rows // count, (k + 1) * rows // count) for k in range(count)]


class Worker:
    """The `rows` of this rank, with all their columns."""

    def __init__(self, task: Task) -> None:
        self.task, self.team, self.timesheet = task, task.grid.team, Timesheet(task)
        self.problem, self.rows = task.data_problem(), len(task.linear.loss.weights)
        self.problem.led = True
        self._delays = Delays(task.settings, self.team.rank, self.timesheet.tick)

    def sweep(self, order: Order, member: int, pieces: Sequence[slice]) -> Job:
        """The answer of the rows in `pieces`, with any injected delay."""
        if order.sample == 1:  # the log's row t is the step that tries the points of tick t + 1
            self.timesheet.turn_to(order.tick - 1)
        self.problem.exact = order.exact
        began, value, gradient, swept = time.perf_counter(), 0.0, np.zeros(len(order.x)), 0
        # Only the sum of the answers matters, if nobody is carried forward.
        pooled = order.sample == 1 == self.task.staleness and self.problem.knows(order.x)
        for piece in pieces:
            count = int(np.ceil(order.sample * (piece.stop - piece.start)))
            rows = slice(piece.start, piece.start + count)
            part = self.problem.share_at_zero(rows) if pooled else self.problem.sweep(order.x, rows)
            value, swept = value + part[0], swept + count
            gradient += part[1]
            yield
        late = self._delays.lateness() if self.task.staleness > 1 else 0
        naps = NAPS if late or self.team.rank == 0 else FEW_NAPS
        yield from self._delays.padding(time.perf_counter() - began, order.sample, late, naps)
        self._delays.stall(order.sample)
        scale = sum(piece.stop - piece.start for piece in pieces) / swept if swept else 0.0
        scale /= self.task.shard.total_rows
        return Answer(member, order.serial, scale * value, scale * gradient)

    def finish(self, job: Job) -> Answer:
        """Run `job` to its end."""
        try:
            while True:
                next(job)
                self.team.show_life()
        except StopIteration as end:
            return end.value

    def call(self, call: Errand) -> Any:
        """Collective."""
        return getattr(self, call.name)(*call.arguments)

    def precondition(self, x: Vector, objective: float, tick: int) -> Operator:
        """Collective: for the curvature at the point of `tick`."""
        with self.task.setting_up():
            return self.problem.inverse_hessian(Iterate(x, objective, x[:0]), tick)

    def fall_back(self) -> None:
        """`Problem.fall_back`."""
        self.problem.fall_back()

    def report(self, ticks: range) -> list[tuple[Array, dict[str, float]]]:
        """Collective: `Timesheet.report`."""
        return self.timesheet.report(ticks)
