"""A crew of many agents in one process, on a clock that depends only on a seed."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mpibcd.engine.loops.rows.crews import RankCrew
from mpibcd.engine.loops.rows.worker import Errand, stretches
from mpibcd.engine.task import Task
from mpibcd.errors import InputError
from mpibcd.parallel.quorum import OrderQueue
from mpibcd.solver.crew.crew import Order
from mpibcd.solver.crew.ledger import QUORUM

#: Rows are dealt to each agent in at most this many stripes, of at least this many rows.
_STRIPES, _STRIPE_ROWS = 16, 32
#: Under the schedule `messages`, the share of the answers that are late.
_LATE = 0.1


class SimulatedCrew(RankCrew):
    """A sweep takes one unit of time, or under the schedule

    messages  one time in ten, a number uniform on 1..B
    updates   a number uniform on 1..B
    worst     B, for as many agents as a quorum can do without
    """

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        assert task.simulation
        self._schedule, agents, rows = task.simulation.schedule, task.agents, self.worker.rows
        if task.simulation.recording:
            raise InputError(
                f"--replay cannot retrace {task.settings.method}, whose log leaves out the trials "
                "that failed: use --schedule, and `mpibcd verify` to audit the run"
            )
        stripes = stretches(rows, agents * max(min(rows // agents // _STRIPE_ROWS, _STRIPES), 1))
        self._rows = [stripes[agent::agents] for agent in range(agents)]
        weights = task.linear.loss.weights
        held = np.array([sum(weights[part].sum() for part in parts) for parts in self._rows])
        self.shares = held / held.sum()
        self._slow = self.shares.cumsum() - self.shares >= QUORUM
        self._random = np.random.default_rng([task.settings.seed, self.worker.timesheet.tick])
        self._queues: list[OrderQueue[Order]] = [OrderQueue() for _ in range(agents)]
        self._due, self._time = np.full(agents, math.inf), 0.0

    def now(self) -> float:
        return self._time

    def send(self, order: Order) -> None:
        for agent, queue in enumerate(self._queues):
            queue.receive(order)
            self._resume(agent)

    def hurry(self) -> None:
        for agent, queue in enumerate(self._queues):
            queue.hurry()
            self._resume(agent)

    def wait(self, ready: Callable[[], bool], until: float = math.inf) -> None:
        while not ready():
            agent = int(self._due.argmin())
            if self._due[agent] > until:
                self._time = until
                return
            self._time, order = float(self._due[agent]), self._queues[agent].in_hand
            assert order, "the leader waits for an answer that nobody is working on"
            self.deliver(self.worker.finish(self.worker.sweep(order, agent, self._rows[agent])))
            self.interrupted |= self.task.interrupted()
            self._queues[agent].done()
            self._resume(agent)

    def everyone(self, name: str, *arguments: Any) -> Any:
        return self.worker.call(Errand(name, arguments))

    def _resume(self, agent: int) -> None:
        """Start an idle agent on its next order."""
        if not self._queues[agent].in_hand:
            order = self._queues[agent].take()
            self._due[agent] = self._time + order.sample * self._length(agent) if order else np.inf

    def _length(self, agent: int) -> int:
        bound = self.task.staleness
        if self._schedule == "worst":
            return bound if self._slow[agent] else 1
        late = self._schedule == "updates" or self._random.random() < _LATE
        return int(self._random.integers(1, bound, endpoint=True)) if late else 1
