"""`lockstep`: synchronous preconditioned L-BFGS on the same column blocks."""

import math
import time
from dataclasses import replace
from typing import Any

import numpy as np

from mpibcd.engine.delays import Delays
from mpibcd.engine.referee import Referee, Ruling
from mpibcd.engine.stopping import Reading
from mpibcd.engine.task import Task
from mpibcd.methods.curvature import Point, evaluate, margins_at
from mpibcd.methods.hessian import Factor, factor_hessian
from mpibcd.methods.lbfgs import History, blend_with_state, search_margins, search_wolfe
from mpibcd.methods.precondition import diagonal_scale
from mpibcd.problems.linear import LinearShard
from mpibcd.problems.objective import Vector
from mpibcd.runfile.log import UpdateLog

#: Rows a feature in the Hessian sample. Fewer than whitening takes: L-BFGS mends the rest.
_HESSIAN_ROWS = 8
_LONGEST_LOG = 200


class Lockstep:
    """One rank's part of the solve. Only rank 0 has the `referee`. Collective throughout.

    Only this rank's block of `at.w` is kept up to date for a data problem.
    """

    def __init__(self, task: Task, referee: Referee | None) -> None:
        self.task, self.referee = task, referee
        self.shard, self.split, self.team = task.shard, task.split, task.split.team
        checkpoint = task.checkpoint
        self.tick = checkpoint.tick if checkpoint else 0
        self.history = History(self.split, 20 if self.shard.size <= 100_000 else 8)
        self.delays = Delays(task.settings, self.team.rank, self.tick)
        # In the simulator one process stands for every agent.
        self.spans = {self.team.rank: slice(None)}
        if self.team.size < task.agents:
            self.spans = {i: slice(*task.blocks[i : i + 2]) for i in range(task.agents)}
        self.logs = [UpdateLog(task.agents) for _ in self.spans]
        self.factor: Factor | None = None
        self.scale: Vector | float = 1.0
        self.readings: list[Reading] = []
        start = checkpoint.solution["x"] if checkpoint else task.start
        self.at = evaluate(self.shard, self.split, start.copy())
        if checkpoint:
            self._restore(checkpoint.state)
        else:
            self._precondition_here()

    def run(self) -> None:
        """Iterate until the referee stops the run."""
        task, span = self.task, self.shard.span
        while True:
            began, waited, written = time.perf_counter(), self.team.waited, task.times.io
            direction = self.history.direction(self.at.gradient, self._precondition)
            ruling, refresh = self._judge(direction)
            if ruling.reason:
                return
            if refresh:
                self._precondition_here()
                direction = self.history.direction(self.at.gradient, self._precondition)
            before, gradient = self.at.w[span].copy(), self.at.gradient
            distance = self._step(direction)
            move = self.at.w[span] - before
            if distance == 0:
                self.history.pairs.clear()
            self.history.add(move, self.at.gradient - gradient)
            self.delays.stall()

            wait = self.team.waited - waited
            compute = time.perf_counter() - began - wait - (task.times.io - written)
            task.times.compute += compute
            task.times.wait += wait
            for log, part in zip(self.logs, self.spans.values(), strict=True):
                step = (distance, 0.0, float(np.linalg.norm(move[part])))
                log.add(self.tick, [self.tick] * task.agents, (task.seconds(), compute, wait), step)
            self.tick += 1

    def _step(self, direction: Vector) -> float:
        """Move to the line search's point: one sweep for the margins, one for the gradient."""
        shard, at, began = self.shard, self.at, time.perf_counter()
        if not isinstance(shard, LinearShard):
            first = self.task.settings.step or 1 / max(self.readings[-1].gradient_norm, 1.0)
            trial, waited = 1.0 if self.history.pairs else first, self.team.waited
            distance, self.at = search_wolfe(shard, self.split, at, direction, trial)
            self.delays.slow_down(time.perf_counter() - began - self.team.waited + waited, None)
            return distance
        # Rounded first, so that x and its margins move along exactly the same direction.
        direction = direction.astype(shard.dtype).astype(np.float64)
        shard.margins(direction, at.own_margins, self.team.show_life)
        self.delays.slow_down(time.perf_counter() - began, self.team.show_life)
        shift = self.team.sum(at.own_margins).astype(np.float64)
        share, growth = blend_with_state(shard, self.split, at, direction, shift)
        direction = share * direction + growth * at.w[shard.span]
        shift = share * shift + growth * at.margins
        distance = search_margins(shard, self.split, at.w[shard.span], direction, at.margins, shift)
        at.w[shard.span] += distance * direction
        margins, began = at.margins + distance * shift, time.perf_counter()
        value, gradient = shard.evaluate(at.w, margins, self.team.show_life)
        self.delays.slow_down(time.perf_counter() - began, self.team.show_life)
        self.at = Point(at.w, margins, self.split.add(value)[0], at.own_margins, gradient)
        return distance * share

    def _precondition(self, block: Vector) -> Vector:
        if self.factor is None:
            return self.scale * block
        return self.factor.solve(self.split.join(block))[self.shard.span]

    def _precondition_here(self) -> None:
        self._precondition_at(replace(self.at, w=self._x()), self.tick)

    def _precondition_at(self, anchor: Point, tick: int) -> None:
        task, shard, began = self.task, self.shard, time.perf_counter()
        self.anchor, self.anchor_tick, self.anchor_objective = anchor.w, tick, anchor.objective
        if isinstance(shard, LinearShard) and task.precondition != "none":
            curvatures = shard.curvatures(anchor.margins, anchor.objective)
            if task.precondition == "whiten":
                rows, seed = task.shape.sample_rows(_HESSIAN_ROWS), task.settings.seed + tick
                self.factor = factor_hessian(shard, self.split, curvatures, rows, seed)
            else:
                self.scale = diagonal_scale(shard, self.split, curvatures)[shard.span] ** 2
        if self.referee:
            self.referee.attributes["setup_seconds"] += time.perf_counter() - began

    def _refresh_pays(self, referee: Referee) -> bool:
        """Whether the curvature has moved, and a new preconditioner beats carrying on."""
        task, now = self.task, self.readings[-1]
        if not task.curvature_moved(self.anchor_objective, now.objective):
            return False
        cost = 2.0
        if task.precondition == "whiten":
            cost = task.shape.sweeps(task.shape.sample_rows(_HESSIAN_ROWS)) / 2
        return (
            self.tick - self.anchor_tick >= max(cost / 2, 3)
            and referee.rule.ticks_left(self.readings[0], now) > 3 * cost + 8
        )

    def _judge(self, direction: Vector) -> tuple[Ruling, bool]:
        """Rule on the present state, record what must be, and say whether to precondition anew."""
        task, referee, gradient = self.task, self.referee, self.at.gradient
        span = self.shard.span
        noise = self.shard.squared_noise(self.at.w[span], span, self.at.objective)
        squared, slope, noise, signals = self.split.add(
            gradient @ gradient, gradient @ direction, noise, task.interrupted()
        )
        decrement = -slope if task.precondition != "none" else 0.0
        reading = Reading(self.tick, self.at.objective, math.sqrt(squared), decrement, noise**0.5)
        decision = (Ruling(None, False, False), False)
        if referee and not self.readings:
            referee.measure_from(reading)
        self.readings = [*self.readings[-3:], reading]
        if referee:
            decision = (referee.judge(reading, signals > 0), self._refresh_pays(referee))
        ruling, refresh = self.team.broadcast(decision)
        if ruling.record or len(self.logs[0]) >= _LONGEST_LOG:
            times = task.times.attributes()
            shares = self.team.allgather([(log.take(self.tick), times) for log in self.logs])
            x, state = self._x(), self._state() if ruling.needs_state else {}
            if referee:
                segments, ranks = zip(*(entry for share in shares for entry in share), strict=True)
                referee.log(segments, ranks)
                if ruling.record:
                    referee.keep(reading, ruling, x, state)
        return ruling, refresh

    def _x(self) -> Vector:
        return self.split.join(self.at.w[self.shard.span].copy())

    def _state(self) -> dict[str, Any]:
        pairs = self.history.pairs
        return {
            "moves": np.array([self.split.join(move) for move, _, _ in pairs]),
            "changes": np.array([self.split.join(change) for _, change, _ in pairs]),
            "anchor": self.anchor,
            "anchor_tick": self.anchor_tick,
            "anchor_objective": self.anchor_objective,
        }

    def _restore(self, state: dict[str, Any]) -> None:
        span = self.shard.span
        for move, change in zip(state["moves"], state["changes"], strict=True):
            self.history.add(move[span].copy(), change[span].copy())
        margins = margins_at(self.shard, self.split, state["anchor"])[1]
        objective = float(state["anchor_objective"])
        anchor = replace(self.at, w=state["anchor"], margins=margins, objective=objective)
        self._precondition_at(anchor, int(state["anchor_tick"]))
