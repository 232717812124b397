"""A rank's seconds of computing and of waiting, by tick."""

import time
from collections import defaultdict

import numpy as np

from mpibcd.engine.task import Task
from mpibcd.objectives.columns import Array


class Timesheet:
    """All time is booked to the present `tick`, and to the task's totals."""

    def __init__(self, task: Task) -> None:
        self.task, self.tick = task, task.first_tick
        self._seconds: dict[int, Array] = defaultdict(lambda: np.zeros(2))
        self._marked = self._clocks()

    def turn_to(self, tick: int) -> None:
        """Book the time so far, and go on to `tick` unless that has passed."""
        clocks, times = self._clocks(), self.task.times
        (elapsed, wait, io), self._marked = clocks - self._marked, clocks
        self._seconds[self.tick] += elapsed - wait - io, wait
        times.compute += float(elapsed - wait - io)
        times.wait += float(wait)
        self.tick = max(self.tick, tick)

    def report(self, ticks: range) -> list[tuple[Array, dict[str, float]]]:
        """Collective: on rank 0, each rank's compute and wait at these `ticks`, and its totals."""
        self.turn_to(self.tick)
        seconds = np.reshape([self._seconds.pop(tick, np.zeros(2)) for tick in ticks], (-1, 2))
        return self.task.grid.team.gather((seconds, self.task.times.attributes()))

    def _clocks(self) -> Array:
        return np.array([time.perf_counter(), self.task.grid.team.waited, self.task.times.io])
