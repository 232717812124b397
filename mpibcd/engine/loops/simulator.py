"""Algorithm 1 for many agents in one process, on a schedule that depends only on a seed."""

import time
from bisect import bisect_right
from itertools import pairwise
from weakref import WeakValueDictionary

import numpy as np

from mpibcd.engine.loops.steering import Instruction, Steering, TrueState
from mpibcd.engine.schedules import Simulation
from mpibcd.engine.task import Task
from mpibcd.memory import memory_limit, require_memory
from mpibcd.methods.blocks.softening import StepFitter
from mpibcd.methods.blocks.update import Block, Pace
from mpibcd.objectives.columns import Array
from mpibcd.objectives.objective import Vector
from mpibcd.objectives.shard import Point, Shard
from mpibcd.precondition.curvature import evaluate
from mpibcd.runfile.log import Times, UpdateLog

#: Agents get contiguous copies of their columns, which sweep faster than strips of wide rows, if
#: the data would fit in memory this many times.
_PACKING_ROOM = 8


class _Agent:
    """One block, its values over the last B ticks, and what it has heard of the others.

    Margins are kept only while some agent holds them, which bounds them by n² whatever B is.
    """

    def __init__(self, shard: Shard, state: Block, tick: int, agents: int) -> None:
        self.shard, self.block = shard, state.part(shard.span)
        self.since, self.values = [tick], [self.block.value]
        self.known: WeakValueDictionary[int, Array] = WeakValueDictionary()
        self.view, self.taus = state.value.copy(), np.full(agents, -1)
        self.heard: dict[int, Array] = {}
        self.others = np.zeros(shard.rows, shard.dtype)
        self.log = UpdateLog(agents)

    def at(self, tick: int) -> tuple[Vector, Array]:
        """The block's value at `tick`, and its margins."""
        index = bisect_right(self.since, tick) - 1
        margins = self.known.get(self.since[index])
        if margins is None:
            margins = np.empty(self.shard.rows, self.shard.dtype)
            self.known[self.since[index]] = self.shard.margins(self.values[index], margins)
        return self.values[index], margins

    def gradient(self, index: int, taus: Array, agents: list["_Agent"], out: Array) -> Vector:
        """∇ᵢf(xⁱ(t)), where xⁱ(t) holds each block as it was at its τ."""
        news = [peer for peer in np.flatnonzero(taus != self.taus).tolist() if peer != index]
        for peer in news:
            span = agents[peer].shard.span
            self.view[span], self.heard[peer] = agents[peer].at(int(taus[peer]))
        if news and self.shard.rows:
            self.others[:] = 0
            for margins in self.heard.values():
                self.others += margins
        self.taus = taus
        self.view[self.shard.span] = self.block.value
        return self.shard.gradient(self.view, self.others, out)

    def update(self, tick: int, gradient: Vector, pace: Pace, oldest: int) -> None:
        """Step, and forget the values that held only before tick `oldest`."""
        self.block = self.block.updated(gradient, pace, self.shard.block_penalty)
        self.since.append(tick + 1)
        self.values.append(self.block.value)
        stale = max(bisect_right(self.since, oldest) - 1, 0)
        del self.since[:stale], self.values[:stale]


class Simulator:
    """Runs the phases of `task` on the agents of `simulation`."""

    def __init__(self, simulation: Simulation, task: Task) -> None:
        self.simulation = simulation
        versions = 2 if simulation.schedule == "worst" else min(task.agents, task.staleness + 1)
        require_memory(
            task.agents * (versions + 1) * task.shard.rows * task.shard.dtype.itemsize,
            f"simulating the messages of {task.agents} agents at B = {task.staleness}",
            "use fewer --agents or a lower --staleness",
        )
        earlier = task.checkpoint.ranks if task.checkpoint else [{}] * task.agents
        self.times = [Times.restored(attributes) for attributes in earlier]

    def run_phase(
        self,
        task: Task,
        tick: int,
        at: Point,
        state: Block,
        order: Instruction,
        steering: Steering | None,
    ) -> Instruction:
        """Update from `state` at `tick` until the steering ends the phase."""
        assert steering
        spans = [slice(*pair) for pair in pairwise(task.blocks)]
        packed = _PACKING_ROOM * task.shard.work * task.shard.dtype.itemsize < memory_limit()
        agents = [_Agent(task.shard.part(span, packed), state, tick, task.agents) for span in spans]
        fitters = [StepFitter(task, task.block_method.softness) for _ in agents]
        own = np.empty(task.shard.rows, task.shard.dtype)
        turns = self.simulation.turns(task.staleness, task.settings.seed, tick)
        while order.action == "continue":
            for index, taus in next(turns):
                agent, began = agents[index], time.perf_counter()
                gradient = agent.gradient(index, taus, agents, own)
                pace = fitters[index].paced(order.pace, gradient, agent.others, own)
                agent.update(tick, gradient, pace, oldest=tick - task.staleness + 1)
                compute = time.perf_counter() - began
                self.times[index].compute += compute
                move = (pace.step, pace.momentum, agent.block.step_norm)
                agent.log.add(tick, taus.tolist(), (task.seconds(), compute, 0.0), move)
            tick += 1
            if tick == order.target:
                order = steering.review(self._sample(task, tick, agents), tick + 1)
        return order

    def _sample(self, task: Task, tick: int, agents: list[_Agent]) -> TrueState:
        began = time.perf_counter()
        state = Block(
            np.concatenate([agent.block.value for agent in agents]),
            np.concatenate([agent.block.velocity for agent in agents]),
        )
        at = evaluate(task.shard, task.grid, state.value)
        for times in self.times:
            times.monitor += (time.perf_counter() - began) / len(agents)
        logs = [agent.log.take(tick) for agent in agents]
        ranks = [times.attributes() for times in self.times]
        return TrueState(tick, at.objective, state, at.gradient, logs, ranks, task.interrupted())
