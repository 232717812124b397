"""Run a block method: precondition, run an asynchronous phase, and repeat if told to."""

import math
from dataclasses import replace
from typing import Any

from mpibcd.engine.loops import algorithm
from mpibcd.engine.loops.finish import finish
from mpibcd.engine.loops.simulator import Simulator
from mpibcd.engine.loops.steering import Instruction, Steering, TrueState
from mpibcd.engine.recorder import RunRecorder
from mpibcd.engine.task import Task
from mpibcd.methods.blocks.safeguard import Safeguard
from mpibcd.methods.blocks.update import Pace, at_rest
from mpibcd.objectives.shard import Point
from mpibcd.precondition.curvature import evaluate
from mpibcd.runfile.log import UpdateLog


def run(task: Task, recorder: RunRecorder | None) -> list[dict[str, float]]:
    """Collective: solve to the end, and return the agents' times. Only rank 0 has a `recorder`."""
    simulator = Simulator(task.simulation, task) if task.simulation else None
    run_phase = simulator.run_phase if simulator else algorithm.run_phase
    team, method, saved = task.grid.team, task.block_method, task.checkpoint
    steering = Steering(recorder) if recorder else None
    tick, state = 0, at_rest(task.start)
    if saved:
        with task.setting_up():
            tick, state = saved.tick, method.restore(saved.variables, saved.state)
    action, phase = ("resume" if saved else "refresh"), 0
    objective = math.inf
    while action != "stop":
        with task.setting_up():
            if action == "refresh":
                state = at_rest(method.change_variables(state.value, objective, tick))
            at = evaluate(task.shard, task.grid, state.value)
            pace, facts = _pace(task, at, action)
        gradient, (signals,) = task.grid.join(at.gradient), task.grid.total(task.interrupted())
        order = Instruction("stop")
        with team.together():
            if steering:
                steering.recorder.attributes.update(facts if phase == 0 else {})
                if action in ("refresh", "restart"):
                    changed = task.shard.variables if action == "refresh" else None
                    steering.recorder.begin_phase(tick, changed)
                logs = [UpdateLog(task.agents).take(0)] * task.agents
                ranks = steering.recorder.ranks
                sample = TrueState(tick, at.objective, state, gradient, logs, ranks, signals > 0)
                order = steering.begin(sample, pace)
        order = team.broadcast(order)
        if order.action == "continue":
            order = run_phase(task, tick, at, state, order, steering)
        action, phase = order.action, phase + 1
        if action == "fall back":
            action = "refresh"
            task.fall_back()
        if action == "stop" and not finish(task, recorder):
            action = "go on"
        if action != "stop":
            good = team.broadcast(steering.good if steering else None)
            assert good
            tick, state, objective = good.tick, good.state, good.objective
    if simulator:
        return [replace(times, io=task.times.io).attributes() for times in simulator.times]
    return task.agent_times()


def _pace(task: Task, at: Point, action: str) -> tuple[Pace | Safeguard | None, dict[str, Any]]:
    if action == "resume" and task.checkpoint:
        saved = task.checkpoint.state.get("safeguard")
        step = task.checkpoint.attributes["step"]
        return Pace(step) if saved is None else Safeguard.restored(saved), {}
    return task.block_method.pace(at) if action == "refresh" else (None, {})
