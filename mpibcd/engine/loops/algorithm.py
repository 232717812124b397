"""Algorithm 1 on a real rank. `Rank.descend` is the loop.

Where several ranks share an agent, all of them run this in step, each on its rows. They act only
on what they have agreed on in `_catch_up`, so they take the same ticks, τ and steps.
"""

import os
from collections.abc import Collection

from mpibcd.engine.delays import Delays
from mpibcd.engine.loops.sampler import StateSampler
from mpibcd.engine.loops.steering import Instruction, Steering
from mpibcd.engine.task import Task
from mpibcd.methods.blocks.softening import StepFitter
from mpibcd.methods.blocks.update import Block
from mpibcd.objectives.columns import Array
from mpibcd.objectives.objective import Vector
from mpibcd.objectives.shard import Point
from mpibcd.parallel.clock import Clock
from mpibcd.parallel.exchange import Parcel, agree, connect
from mpibcd.runfile.log import UpdateLog


def run_phase(
    task: Task, tick: int, at: Point, state: Block, order: Instruction, steering: Steering | None
) -> Instruction:
    """Collective: update from `state` at `tick` until the steering ends the phase."""
    return Rank(task, tick, state, order, steering).descend(at)


class Rank:
    """One rank for the length of a phase."""

    def __init__(
        self, task: Task, tick: int, state: Block, order: Instruction, steering: Steering | None
    ) -> None:
        self.task, self.shard, self.team = task, task.shard, task.grid.team
        shard, grid, self.down = self.shard, task.grid, task.grid.down
        self.block, self.view = state.part(shard.span), state.value.copy()
        peers = [agent for agent in range(task.agents) if agent != grid.agent]
        self.clock: Clock[Parcel] = Clock(peers, task.staleness, tick)
        self.eager = self.clock.eager and bool(peers)
        spans = grid.spans if shard.needs_view else [slice(0, 0)] * task.agents
        alone = grid.depth == 1
        self.exchange = connect(grid.across, self.clock, spans, shard.rows, shard.dtype, alone)
        self.delays = Delays(task.settings, grid.agent, tick)
        self.fitter = StepFitter(task, task.block_method.softness)
        self.log = UpdateLog(task.agents)
        self.sampler = StateSampler(task, order, self.log, self.delays, steering)
        self.began, self.waited = self.team.busy(), self.team.waited

    def descend(self, at: Point) -> Instruction:
        """Update until told to stop. Nothing in the loop blocks on another agent."""
        # Every rank knows the whole state at the first tick, and its gradient there.
        parcel = self.exchange.blank()
        parcel.margins[:] = at.own_margins
        taus = [self.clock.next] * self.task.agents
        self._update(self.clock.next, taus, at.gradient, parcel, at.margins - at.own_margins)

        while turn := self._next_turn():
            # xⁱ(t) holds each peer's block as it was at some τ > t - B.
            others, taus = self.exchange.read(*turn, self.view)
            self.view[self.shard.span] = self.block.value
            parcel = self.exchange.blank()
            gradient = self.shard.gradient(self.view, others, parcel.margins, self._poll)
            self._update(turn[0], taus, gradient, parcel, others)

        self.exchange.close()
        return self.sampler.order

    def _update(
        self, tick: int, taus: list[int], gradient: Vector, parcel: Parcel, others: Array
    ) -> None:
        """xᵢ(t + 1) = xᵢ(t) - γ·gradient. `parcel` holds the margins of xᵢ(t)."""
        pace = self.fitter.paced(self.sampler.order.pace, gradient, parcel.margins, others)
        old = self.block
        self.block = old.updated(gradient, pace, self.shard.block_penalty)
        if self.sampler.wants(tick):
            self.sampler.offer(self.clock.next, old, parcel.margins)
        if self.eager:
            self.shard.margins(self.block.value, parcel.margins, self._poll)
        if self.shard.needs_view:
            parcel.block[:] = (self.block if self.eager else old).value
        self.delays.slow_down(self.team.busy() - self.began, self._poll)
        self.exchange.publish(parcel, *self.clock.advance(tick))
        self.delays.stall()
        self._log(tick, taus, (pace.step, pace.momentum, self.block.step_norm))

    def _next_turn(self) -> tuple[int, Collection[int]] | None:
        """Wait for a tick that Assumption 2 allows, and the peers to ignore. None ends a phase."""
        clock, sampler = self.clock, self.sampler
        skip, withheld = self.delays.skip(), self.delays.withheld(clock.held, clock.next)
        if self.team.crowded:
            os.sched_yield()
        while True:
            self._catch_up()
            if sampler.order.action != "continue":
                return None
            if clock.next >= sampler.limit and sampler.wants(clock.next):
                margins = self.shard.margins(self.block.value, self.exchange.blank().margins)
                sampler.offer(clock.next, self.block, margins)
            for ignored in (withheld, ()) if withheld else ((),):
                if (tick := clock.choose(sampler.limit, skip, ignored)) is not None:
                    self.began = self.team.busy()
                    return tick, ignored
            # Nothing can be agreed before the agent's first rank has it. The others await its vote.
            if self.down.rank == 0:
                self.team.wait(self._poll)

    def _catch_up(self) -> None:
        """Collective in the agent: act on whatever has reached all of its ranks."""
        exchange, sampler = self.exchange, self.sampler
        while True:
            self._poll()
            sampler.decide(self.clock.next)
            summed, ordered, *requests = agree(self.down, [*sampler.votes(), *exchange.finished])
            received = exchange.settle(requests)
            if summed:
                sampler.report(self._poll)
            if ordered:
                sampler.take_order()
            if not (received or summed or ordered):
                return

    def _poll(self) -> bool:
        """Move messages along, and say whether there is news."""
        self.team.show_life()
        return self.exchange.pump() | self.sampler.pump()

    def _log(self, tick: int, taus: list[int], move: tuple[float, float, float]) -> None:
        compute, wait = self.team.busy() - self.began, self.team.waited - self.waited
        self.waited = self.team.waited
        self.task.times.compute += compute
        self.task.times.wait += wait
        self.log.add(tick, taus, (self.task.seconds(), compute, wait), move)
