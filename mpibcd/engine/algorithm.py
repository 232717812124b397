"""Algorithm 1 on a real rank. `Rank.descend` is the loop."""

import os
import time
from collections.abc import Collection, Mapping
from itertools import pairwise

import numpy as np

from mpibcd.engine.delays import Delays
from mpibcd.engine.director import Director, Verdict
from mpibcd.engine.monitor import Monitor
from mpibcd.engine.task import Task
from mpibcd.exchange.clock import Clock
from mpibcd.exchange.transport import Parcel, connect
from mpibcd.methods.curvature import Point
from mpibcd.methods.softening import Pacer
from mpibcd.methods.update import Block
from mpibcd.problems.columns import Array
from mpibcd.problems.objective import Vector
from mpibcd.runfile.log import UpdateLog


def run_phase(
    task: Task, tick: int, at: Point, state: Block, verdict: Verdict, director: Director | None
) -> Verdict:
    """Collective: update from `state` at `tick` until the director ends the phase."""
    return Rank(task, tick, state, verdict, director).descend(at)


class Rank:
    """One rank for the length of a phase."""

    def __init__(
        self, task: Task, tick: int, state: Block, verdict: Verdict, director: Director | None
    ) -> None:
        self.task, self.shard, self.team = task, task.shard, task.split.team
        shard, team = self.shard, self.team
        self.spans = [slice(*pair) for pair in pairwise(task.blocks)]
        self.block, self.view = state.part(shard.span), state.value.copy()
        self.total = np.zeros(shard.rows, shard.dtype)
        peers = [rank for rank in range(team.size) if rank != team.rank]
        self.clock: Clock[Parcel] = Clock(peers, task.staleness, tick)
        self.eager = self.clock.eager and bool(peers)
        widths = [span.stop - span.start if shard.needs_view else 0 for span in self.spans]
        self.exchange = connect(team, self.clock, widths, shard.rows, shard.dtype)
        self.delays = Delays(task.settings, team.rank, tick)
        self.pacer = Pacer(shard, task.softness)
        self.log = UpdateLog(team.size)
        self.monitor = Monitor(task, verdict, self.log, self.delays, director)
        self.began, self.waited = time.perf_counter(), team.waited

    def descend(self, at: Point) -> Verdict:
        """Update until told to stop. Nothing in the loop blocks on another rank."""
        # Every rank knows the whole state at the first tick, and its gradient there.
        parcel = self.exchange.blank()
        parcel.margins[:] = at.own_margins
        self._update(self.clock.next, {}, at.gradient, parcel, at.margins - at.own_margins)

        while turn := self._next_turn():
            tick, received = turn  # t, and each peer's block as it was at some τ > t - B
            parcel = self.exchange.blank()
            view, others = self._view(received), self._other_margins(received)
            gradient = self.shard.gradient(view, others, parcel.margins, self._poll)
            self._update(tick, received, gradient, parcel, others)

        self.exchange.close()
        return self.monitor.verdict

    def _update(
        self,
        tick: int,
        received: Mapping[int, Parcel],
        gradient: Vector,
        parcel: Parcel,
        others: Array,
    ) -> None:
        """xᵢ(t + 1) = xᵢ(t) - γ·gradient. `parcel` holds the margins of xᵢ(t)."""
        pace = self.pacer.paced(self.monitor.verdict.pace, gradient, parcel.margins, others)
        old = self.block
        self.block = old.updated(gradient, pace)
        if self.monitor.wants(tick):
            self.monitor.offer(self.clock.next, old, parcel.margins)
        if self.eager:
            self.shard.margins(self.block.value, parcel.margins, self._poll)
        if self.shard.needs_view:
            parcel.block[:] = (self.block if self.eager else old).value
        self.delays.slow_down(time.perf_counter() - self.began, self._poll)
        self.exchange.publish(parcel, *self.clock.advance(tick))
        self.delays.stall()
        self._log(tick, received, (pace.step, pace.momentum, self.block.step_norm))

    def _next_turn(self) -> tuple[int, Mapping[int, Parcel]] | None:
        """Wait for a tick that Assumption 2 allows; None once the phase is over."""
        clock, monitor = self.clock, self.monitor
        skip, withheld = self.delays.skip(), self.delays.withheld(clock.held, clock.next)
        choice: list[tuple[int, Collection[int]]] = []

        def ready() -> bool:
            self.exchange.pump()
            choice.clear()
            for ignored in (withheld, ()) if withheld else ((),):
                if (tick := clock.choose(monitor.limit, skip, ignored)) is not None:
                    choice.append((tick, ignored))
                    return True
            return monitor.pump()

        if self.team.crowded:
            os.sched_yield()
        self.team.show_life()
        while True:
            monitor.work(clock.next, self._poll)
            if monitor.verdict.action != "continue":
                return None
            if clock.next >= monitor.limit and monitor.wants(clock.next):
                margins = self.shard.margins(self.block.value, self.exchange.blank().margins)
                monitor.offer(clock.next, self.block, margins)
            self.team.wait(ready)
            if choice:
                self.began = time.perf_counter()
                return choice[0][0], clock.read(*choice[0])

    def _view(self, received: Mapping[int, Parcel]) -> Vector:
        """xⁱ(t), as far as the shard needs it."""
        self.view[self.shard.span] = self.block.value
        if self.shard.needs_view:
            for peer, parcel in received.items():
                self.view[self.spans[peer]] = parcel.block
        return self.view

    def _other_margins(self, received: Mapping[int, Parcel]) -> Array:
        """Σⱼ Zⱼ·xⱼ(τⱼ) over the peers."""
        parts = [parcel.margins for parcel in received.values()]
        total = parts[0] if parts else self.total
        for part in parts[1:] if self.shard.rows else ():
            total = np.add(total, part, out=self.total)
        return total

    def _poll(self) -> None:
        self.exchange.pump()
        self.monitor.pump()
        self.team.show_life()

    def _log(
        self, tick: int, received: Mapping[int, Parcel], move: tuple[float, float, float]
    ) -> None:
        taus = [tick] * self.team.size
        for peer, parcel in received.items():
            taus[peer] = min(parcel.last, tick)
        compute, wait = time.perf_counter() - self.began, self.team.waited - self.waited
        self.waited = self.team.waited
        self.task.times.compute += compute
        self.task.times.wait += wait
        self.log.add(tick, taus, (self.task.seconds(), compute, wait), move)
