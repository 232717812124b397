"""Sample the true state x(T) while the ranks keep updating.

Rank 0 names a tick T ahead. As each rank passes T it sets its block aside and starts a nonblocking
sum of the margins. When that completes it spends one sweep on its part of f and ∇f and reports
to rank 0, whose order names the next T. No agent waits for any of this.

Where several ranks share an agent, each sums with those that hold the same rows, and only the
first reports and gets the order. So rank 0's work grows with the agents, not with the ranks.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mpibcd.engine.delays import Delays
from mpibcd.engine.loops.steering import Instruction, Steering, TrueState
from mpibcd.engine.task import Task
from mpibcd.methods.blocks.update import Block
from mpibcd.objectives.columns import Array, Poll
from mpibcd.objectives.objective import Vector
from mpibcd.parallel.exchange import agree
from mpibcd.runfile.log import Segment, UpdateLog


@dataclass(frozen=True)
class _Report:
    """One agent's part of a sample."""

    agent: int
    objective: float
    block: Block
    gradient: Vector
    log: Segment
    times: dict[str, float]
    interrupted: bool


class StateSampler:
    """One rank's side of the sampling. Only rank 0 has the `steering`."""

    def __init__(
        self,
        task: Task,
        order: Instruction,
        log: UpdateLog,
        delays: Delays,
        steering: Steering | None,
    ) -> None:
        self.task, self.team, self.order = task, task.grid.across, order
        self._down, self._busy = task.grid.down, task.grid.team.busy
        self._log, self._delays, self._steering = log, delays, steering
        shard = task.shard
        # A count of the agents that missed T, then the margins, then the view if it is needed.
        self._sums = np.zeros(1 + shard.rows + (shard.size if shard.needs_view else 0))
        self._view = self._sums[1 + shard.rows :] if shard.needs_view else np.zeros(shard.size)
        self._armed = True
        self._summing: Any = None
        self._block: Block
        self._reports: list[_Report | None] = []
        self._next_order: Instruction | None = None
        self._lead = 2

    @property
    def limit(self) -> int:
        """The tick below which this rank may update."""
        every = self.task.settings.sample_every
        last = self.task.last_tick
        return min((self.order.target // every + 1) * every, last) if every else last

    def wants(self, tick: int) -> bool:
        """Whether a block that holds up to `tick` has reached the target."""
        return self._armed and tick >= self.order.target

    def offer(self, first: int, block: Block, margins: Array) -> None:
        """Contribute the wanted `block`, which has held since tick `first`, and its margins."""
        began, shard = self._busy(), self.task.shard
        self._armed, self._block = False, block
        self._sums[0] = first > self.order.target
        self._sums[1 : 1 + shard.rows] = margins
        if shard.needs_view:
            self._view[:] = 0
        self._view[shard.span] = block.value
        self._summing = self.team.start_sum(self._sums)
        self.task.times.monitor += self._busy() - began

    def pump(self) -> bool:
        """Move messages along, and say whether there is something to report, decide or obey."""
        if not self._armed and self._down.rank == 0:
            for note in self.team.collect():
                if isinstance(note, Instruction):
                    self._next_order = note
                else:
                    self._reports.append(note)
        return self._summed() or bool(self._next_order) or len(self._reports) == self.team.size

    def votes(self) -> tuple[bool, bool]:
        """Whether this rank is ready to `report`, and to `take_order`."""
        return self._summed(), bool(self._next_order) or self._down.rank > 0

    def report(self, poll: Poll) -> None:
        """Collective in the agent: send rank 0 its part of the sample, or None if T was missed."""
        task, began, report = self.task, self._busy(), None
        self._summing = None
        if not self._sums[0]:
            margins = self._sums[1 : 1 + task.shard.rows]
            value, gradient = task.shard.evaluate(self._view, margins, poll)
            self._delays.slow_down(self._busy() - began, poll)
            log, times = self._log.take(before=self.order.target), task.times.attributes()
            interrupted = not agree(self._down, [not task.interrupted()])[0]
            report = _Report(self.team.rank, value, self._block, gradient, log, times, interrupted)
        if self._down.rank == 0:
            self.team.post(0, report)
        task.times.monitor += self._busy() - began

    def decide(self, now: int) -> None:
        """On rank 0, whose next tick is `now`: give the order once every agent has reported."""
        if self._steering and len(self._reports) == self.team.size:
            times = self.task.times
            began = self._busy() - times.io
            self._next_order = self._decide(self._steering, now)
            for agent in range(1, self.team.size):
                self.team.post(agent, self._next_order)
            times.monitor += self._busy() - times.io - began

    def take_order(self) -> None:
        """Collective in the agent: follow the order that its first rank has."""
        order, self._next_order = self._down.broadcast(self._next_order), None
        assert order
        self.order, self._armed = order, order.action == "continue"

    def _summed(self) -> bool:
        return bool(self._summing and self._summing())

    def _decide(self, steering: Steering, now: int) -> Instruction:
        reports = sorted(filter(None, self._reports), key=lambda report: report.agent)
        self._reports.clear()
        if not reports:
            self._lead = min(2 * self._lead, 2 * self.task.staleness + 2)
            return steering.retarget(now + self._lead)
        state = Block(
            np.concatenate([report.block.value for report in reports]),
            np.concatenate([report.block.velocity for report in reports]),
        )
        sample = TrueState(
            self.order.target,
            sum(report.objective for report in reports),
            state,
            np.concatenate([report.gradient for report in reports]),
            [report.log for report in reports],
            [report.times for report in reports],
            any(report.interrupted for report in reports),
        )
        return steering.review(sample, now + self._lead)
