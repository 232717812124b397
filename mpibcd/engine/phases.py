"""`gradient` and `accelerated`: precondition, run an asynchronous phase, and repeat if told to."""

import math
import time
from collections.abc import Callable
from typing import Any

from mpibcd.engine.director import Director, Sample, Verdict
from mpibcd.engine.referee import Referee
from mpibcd.engine.task import Task
from mpibcd.methods import precondition, theory
from mpibcd.methods.curvature import Point, evaluate, greatest_curvature, margins_at
from mpibcd.methods.safeguard import Safeguard
from mpibcd.methods.softening import soften
from mpibcd.methods.update import Block, Pace, at_rest
from mpibcd.methods.whitening import transformed, whitener
from mpibcd.problems.linear import LinearShard
from mpibcd.problems.objective import Vector
from mpibcd.problems.variables import Variables
from mpibcd.runfile.log import UpdateLog

#: Runs one phase, on real ranks or simulated agents.
RunPhase = Callable[[Task, int, Point, Block, Verdict, Director | None], Verdict]

#: The default step of `gradient`, as a fraction of the descent bound.
_STEP_FRACTION = 0.95


def run_phases(task: Task, referee: Referee | None, run_phase: RunPhase) -> None:
    """Collective: solve to the end. Only rank 0 has the `referee`."""
    team = task.split.team
    director = Director(referee) if referee else None
    tick, state = _resumed(task) if task.checkpoint else (0, at_rest(task.start))
    action, phase = ("resume" if task.checkpoint else "refresh"), 0
    objective = math.inf
    while action != "stop":
        began = time.perf_counter()
        if action == "refresh":
            state = at_rest(_change_variables(task, state.value, objective, tick))
        at = evaluate(task.shard, task.split, state.value)
        facts: dict[str, Any] = {}
        pace = None if action == "restart" else _pace(task, at, action, tick, facts)
        gradient, status = task.split.join(at.gradient), team.allgather(task.interrupted())
        verdict = Verdict("stop")
        with team.together():
            if director:
                attributes = director.referee.attributes
                attributes["setup_seconds"] += time.perf_counter() - began
                attributes.update(facts if phase == 0 else {})
                if action != "resume":
                    changed = task.shard.variables if action == "refresh" else None
                    director.referee.begin_phase(tick, changed)
                logs = [UpdateLog(task.agents).take(0)] * task.agents
                ranks = director.referee.ranks
                sample = Sample(tick, at.objective, state, gradient, logs, ranks, any(status))
                verdict = director.begin(sample, pace)
        verdict = team.broadcast(verdict)
        if verdict.action == "continue":
            verdict = run_phase(task, tick, at, state, verdict, director)
        action, phase = verdict.action, phase + 1
        if action != "stop":
            good = team.broadcast(director.good if director else None)
            assert good
            tick, state, objective = good.tick, good.state, good.objective


def _resumed(task: Task) -> tuple[int, Block]:
    checkpoint = task.checkpoint
    assert checkpoint
    variables, task.softness = checkpoint.variables, checkpoint.state.get("softness")
    if isinstance(task.shard, LinearShard) and variables.transform is not None:
        task.shard = transformed(task.shard, task.split, variables.transform, _defers(task))
    elif isinstance(task.shard, LinearShard):
        task.shard = precondition.rescaled(task.shard, task.split, variables)
    return checkpoint.tick, Block(checkpoint.state["w"], checkpoint.state["velocity"])


def _change_variables(task: Task, w: Vector, objective: float, tick: int) -> Vector:
    """Precondition for the curvature at `w`, and return the same point in the new variables."""
    shard, split = task.shard, task.split
    if not isinstance(shard, LinearShard) or task.precondition == "none":
        return w
    # The L of `gradient` holds everywhere, so its variables come from the greatest curvature.
    anchor = w * (task.settings.method != "gradient")
    curvatures = shard.curvatures(margins_at(shard, split, anchor)[1], objective)
    x = shard.variables.to_user(w)
    # Softening and deflation go with steps of the method's own choosing.
    tunes = task.settings.method == "accelerated" and task.settings.step is None
    if task.precondition == "whiten":
        rows = task.shape.sample_rows(precondition.WHITENING_ROWS)
        change = whitener(shard, split, curvatures, rows, task.settings.seed + tick)
        softens = tunes and not (w.any() or shard.loss.quadratic)
        task.softness = soften(shard, split, change) if softens else None
        task.shard = transformed(shard, split, change, _defers(task))
    else:
        scale = precondition.diagonal_scale(shard, split, curvatures)
        task.shard = shard = precondition.rescaled(shard, split, Variables(scale=scale))
        if tunes:
            task.shard = precondition.deflated(shard, split, curvatures, task.settings.seed)
    return split.team.broadcast(task.shard.variables.from_user(x))


def _defers(task: Task) -> bool:
    """The simulator's agents share one process's columns, so those must be wholly whitened."""
    return task.shape.defers() and task.split.offsets == task.blocks


def _pace(task: Task, at: Point, action: str, tick: int, facts: dict[str, Any]) -> Pace | Safeguard:
    """The pace for these variables. What the run file should say of it goes into `facts`."""
    settings = task.settings
    if action == "resume" and task.checkpoint:
        saved = task.checkpoint.state.get("safeguard")
        return Pace(task.checkpoint.attributes["step"]) if saved is None else Safeguard(*saved)
    if settings.method == "gradient":
        facts.update(_guarantee(task, at))
        return Pace(facts["step"])
    whitened, curvature = task.precondition == "whiten", 1.0
    if not whitened:
        curvature = greatest_curvature(task.shard, task.split, at, False, settings.seed)
    quadratic = isinstance(task.shard, LinearShard) and task.shard.loss.quadratic
    softens = not at.w.any() and not quadratic
    safeguard = Safeguard.starting(whitened, softens, curvature, settings.step, settings.momentum)
    facts.update(step=safeguard.pace.step)
    return safeguard


def _guarantee(task: Task, at: Point) -> dict[str, Any]:
    """L, μ, the step of plain gradient descent, and the result that covers it."""
    shard, objective = task.shard, task.objective
    lipschitz, source = getattr(objective, "lipschitz", None), "known"
    if lipschitz is None:
        lipschitz = greatest_curvature(shard, task.split, at, True, task.settings.seed)
        source = "estimated"
    pl_constant = getattr(objective, "pl_constant", None)
    if isinstance(shard, LinearShard) and task.split.team.rank == 0:
        pl_constant = shard.pl_constant()
    sizes = (task.agents, task.staleness)
    step = task.settings.step or _STEP_FRACTION * theory.descent_bound(lipschitz, *sizes)
    premises = getattr(objective, "finite_minimisers", True)
    return {
        "step": step,
        "lipschitz": lipschitz,
        "lipschitz_source": source,
        "coverage": theory.coverage(step, lipschitz, pl_constant if premises else None, *sizes),
        **({"pl_constant": pl_constant} if pl_constant else {}),
    }
