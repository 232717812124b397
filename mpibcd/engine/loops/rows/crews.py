"""Carry orders to the ranks and answers back: by collectives, or by nonblocking messages."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from mpibcd.engine.loops.rows.worker import SAMPLE_STRETCHES, Errand, Job, Worker, stretches
from mpibcd.engine.task import Task
from mpibcd.parallel.quorum import HURRY, OrderQueue
from mpibcd.solver.crew.crew import Answer, Crew, Order

#: A rank looks for messages after each piece of a sweep: about this many entries, and at most
#: `_MOST_PIECES` times.
_PIECE_ENTRIES, _MOST_PIECES = 1 << 20, 16
_DISMISSED = "dismissed"


class RankCrew(Crew):
    """A crew of the task's ranks. Rank 0 leads it, and the others `follow`."""

    def __init__(self, task: Task) -> None:
        super().__init__()
        self.task, self.team, self.worker = task, task.grid.team, Worker(task)
        #: Whether some rank has said that it was asked to stop.
        self.interrupted = False

    def now(self) -> float:
        return time.perf_counter()

    def follow(self) -> None:
        """Obey the leader until dismissed."""

    def dismiss(self) -> None:
        """End the others' `follow`, and leave no message unread."""


class CollectiveCrew(RankCrew):
    """All ranks as one member: an order is a broadcast, and its answer one sum."""

    shares = np.ones(1)

    def send(self, order: Order) -> None:
        self.deliver(self._answer(self.team.broadcast(order)))

    def wait(self, ready: Callable[[], bool], until: float = math.inf) -> None:
        assert ready()

    def hurry(self) -> None:
        """Nobody is ever late."""

    def everyone(self, name: str, *arguments: Any) -> Any:
        return self.worker.call(self.team.broadcast(Errand(name, arguments)))

    def follow(self) -> None:
        note: Any = None
        while (note := self.team.broadcast(note)) != _DISMISSED:
            if isinstance(note, Order):
                self._answer(note)
            else:
                self.worker.call(note)

    def dismiss(self) -> None:
        self.team.broadcast(_DISMISSED)

    def _answer(self, order: Order) -> Answer:
        pieces = stretches(self.worker.rows, 1 if order.sample == 1 else SAMPLE_STRETCHES)
        own = self.worker.finish(self.worker.sweep(order, 0, pieces))
        sums = self.team.sum(np.append(own.gradient, [own.value, self.task.interrupted()]))
        self.interrupted |= bool(sums[-1])
        return replace(own, value=float(sums[-2]), gradient=sums[:-2])


class MessageCrew(RankCrew):
    """Each rank a member, at its own pace. The leader sweeps too, a piece at a time as it waits."""

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        weights = np.array(self.team.allgather(task.linear.loss.weights.sum()))
        self.shares = weights / weights.sum()
        self._pieces = min(task.shard.work // _PIECE_ENTRIES + 1, _MOST_PIECES)
        self._queue: OrderQueue[Order] = OrderQueue()
        self._job: tuple[Order, Job] | None = None
        self._calls: list[Errand | str] = []

    def send(self, order: Order) -> None:
        self._tell_all(order)

    def hurry(self) -> None:
        self._tell_all(HURRY)

    def wait(self, ready: Callable[[], bool], until: float = math.inf) -> None:
        def over() -> bool:
            self._read()
            return ready() or self.now() >= until

        while not over():
            if self._queue.take():
                self._work()
            else:
                self.team.wait(lambda: over() or self._queue.take())

    def everyone(self, name: str, *arguments: Any) -> Any:
        call = Errand(name, arguments)
        self._tell_all(call, first=1)
        return self.worker.call(call)

    def follow(self) -> None:
        while True:
            self.wait(lambda: bool(self._calls))
            if not isinstance(call := self._calls.pop(0), Errand):
                return self.team.post(0, _DISMISSED)
            self.worker.call(call)

    def dismiss(self) -> None:
        self._tell_all(_DISMISSED, first=1)
        self.listeners.clear()
        self._queue = OrderQueue()
        self.wait(lambda: len(self._calls) == self.team.size - 1)

    def _tell_all(self, note: object, first: int = 0) -> None:
        for rank in range(first, self.team.size):
            self.team.post(rank, note)

    def _read(self) -> None:
        for note in self.team.collect():
            if isinstance(note, tuple):
                self.interrupted |= note[1]
                self.deliver(note[0])
            elif isinstance(note, Order):
                self._queue.receive(note)
            elif note == HURRY:
                self._queue.hurry()
            else:
                self._calls.append(note)

    def _work(self) -> None:
        """Do the next piece of the order in hand."""
        order = self._queue.in_hand
        assert order
        if not self._job or self._job[0] is not order:
            count = self._pieces if order.sample == 1 else SAMPLE_STRETCHES
            pieces = stretches(self.worker.rows, count)
            self._job = order, self.worker.sweep(order, self.team.rank, pieces)
        try:
            next(self._job[1])
            self.team.show_life()
        except StopIteration as end:
            self._queue.done()
            self.team.post(0, (end.value, self.task.interrupted()))
