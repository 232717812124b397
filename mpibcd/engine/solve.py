"""One solve from start to finish: claim the output, load, run the method, write the run."""

import importlib
import math
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mpibcd.data.info import DataInfo
from mpibcd.engine.display import Display
from mpibcd.engine.loops.finish import resume_finish
from mpibcd.engine.provenance import describe_run
from mpibcd.engine.recorder import RunRecorder
from mpibcd.engine.request import Request, check_request, claim
from mpibcd.engine.session import LoadedProblem, Session, first_preconditioner
from mpibcd.engine.stopping import Reading
from mpibcd.engine.task import Task
from mpibcd.errors import InputError
from mpibcd.objectives.objective import Vector
from mpibcd.parallel.launch import user_set_threads
from mpibcd.parallel.mpi import MpiTeam
from mpibcd.parallel.team import Team
from mpibcd.parallel.watch import HangWatch
from mpibcd.precondition.curvature import evaluate
from mpibcd.precondition.factors import compile_factors
from mpibcd.precondition.gram import compile_gram
from mpibcd.precondition.shape import shape_of
from mpibcd.problems.gradient_check import check_gradient
from mpibcd.registry import LOSSES
from mpibcd.runfile.checkpoint import Checkpoint, read_checkpoint, read_schedule, read_start
from mpibcd.runfile.log import Times
from mpibcd.runfile.progress import clear_progress
from mpibcd.runfile.writer import Ending, FileWriter, Writer
from mpibcd.threads import sharing_cores


@dataclass(frozen=True)
class Outcome:
    """The end of a run. `untouched` says that it had ended before this solve."""

    ending: Ending
    info: DataInfo | None
    untouched: bool = False


#: `solve`, or what stands in for it, as a path does.
Driver = Callable[[Request, Team], Outcome]


def solve(request: Request, team: Team, session: Session | None = None) -> Outcome:
    """Collective. An error that not every rank knows of aborts the job, as the rest would hang.

    Solves that share a `session` read their data once.
    """
    with collectively(request, team) as stack:
        return _solve(request, session or Session(team, keep=False), stack)


@contextmanager
def collectively(request: Request, team: Team) -> Iterator[ExitStack]:
    """Compute on the request's threads. An error on some ranks unwinds the stack and aborts."""
    # Threads would change a simulation's sums.
    single = bool(request.simulation) or (team.size > 1 and not user_set_threads())
    with ExitStack() as stack, np.errstate(all="ignore"):
        stack.enter_context(sharing_cores(single, kernels=request.settings.problem in LOSSES))
        try:
            yield stack
        except BaseException as error:
            alone = team.size > 1 and not getattr(error, "on_every_rank", False)
            if alone and isinstance(team, MpiTeam):
                stack.close()
                team.abort(error)
            raise


def _solve(request: Request, session: Session, stack: ExitStack) -> Outcome:
    team = session.team
    settings, output, simulation = request.settings, request.output, request.simulation
    agents = simulation.agents if simulation else settings.agents or team.size
    watch = stack.enter_context(HangWatch(team, settings.hang_timeout))
    checkpoint = None
    with team.together():
        check_request(request, agents, team.size)
        if output and team.rank == 0:
            resumes = claim(request, output, stack)
            stack.callback(clear_progress, output)
            if resumes:
                checkpoint = read_checkpoint(output)
                checkpoint.require_same_settings(
                    settings, simulation.schedule if simulation else None, agents
                )
    checkpoint = team.broadcast(checkpoint)
    checkpoint = checkpoint and checkpoint.shared(team)

    recorder, display = None, Display(output, request.verbose and team.rank == 0)
    with display.compiling():
        began = time.perf_counter()
        problem = _load(request, session, agents, checkpoint)
        loading, info = time.perf_counter() - began, problem.info
        problem.shard.compile()
        compile_gram(problem.shard)
        compile_factors(problem.shard, settings.precondition)
    if checkpoint:
        with team.together():
            checkpoint.require_same_data(info.fingerprint if info else "", problem.shard.size)
        if checkpoint.finished(settings):
            ending = Ending(
                checkpoint.attributes, checkpoint.solution, {}, checkpoint.ranks, checkpoint.test
            )
            return Outcome(ending, info, untouched=True)
    task = _task(request, problem, checkpoint)
    task.times.io += loading
    minimum = getattr(problem.objective, "minimum", None)
    del problem  # whitening may replace the columns

    with team.together():
        if team.rank == 0:
            writer = Writer()
            if output:
                writer = FileWriter(output, task.blocks, info, bool(checkpoint), task.centring)
            stack.callback(writer.discard)
            start = request.warm_start
            start = start if isinstance(start, Path) else "" if start is None else "an array"
            attributes = describe_run(task, info, minimum, str(start))
            recorder = RunRecorder(task, writer, display, attributes)
    display.say(_heading(task, info))
    for line in info.summary() if info else ():
        display.say(line)
    for text in info.warnings if info and team.rank == 0 else ():
        request.warn(text)
    if (warning := task.method.warning()) and team.rank == 0:
        request.warn(warning)
    if advice := task.method.advice():
        display.say(f"note: {advice}")

    with watch.stepping():
        if checkpoint and "newton_from" in checkpoint.attributes:
            ranks = checkpoint.ranks
            resume_finish(task, recorder)
        else:
            began = time.perf_counter()
            loop = importlib.import_module(f"mpibcd.engine.loops.{task.method.loop}")
            task.began += time.perf_counter() - began  # importing is start-up, not solving
            ranks = loop.run(task, recorder)

    usage = team.gather(
        (team.bytes_sent - task.setup_bytes, task.times.attributes()["peak_memory"])
    )
    processes = dict(zip(("bytes_sent", "peak_memory"), zip(*usage, strict=True), strict=False))

    def assess(x: Vector) -> Mapping[str, float]:
        wanted = info and info.has_test and np.isfinite(x).all()
        return request.assess(x, info) if request.assess and info and wanted else {}

    result = None
    with team.together():
        if recorder:
            result = replace(recorder.finish(ranks, processes, assess), state={})
            display.summary(result)
    result = team.broadcast(result)
    assert result
    return Outcome(result, info)


def _load(
    request: Request, session: Session, agents: int, saved: Checkpoint | None
) -> LoadedProblem:
    settings, team = request.settings, session.team
    if settings.problem in LOSSES:
        scratch = request.output.parent if request.output else None
        options = request.read_options
        return session.data_problem(settings, request.data, options, agents, scratch, saved)
    problem = session.objective_problem(settings, request.objective, agents)
    with team.together():
        if request.check_gradient and problem.objective and team.rank == 0:
            check_gradient(problem.objective, problem.start, problem.blocks)
    return problem


def _task(request: Request, problem: LoadedProblem, checkpoint: Checkpoint | None) -> Task:
    settings, shard, grid, centring = (
        request.settings,
        problem.shard,
        problem.grid,
        problem.centring,
    )
    shape, team = shape_of(shard, grid), grid.team
    # A given tolerance is about the user's x = 0. The default starts at the target's offset.
    given = centring and settings.tol is not None
    start = cold = centring.inward(problem.start) if centring and given else problem.start
    blocks, last_tick = problem.blocks, settings.max_ticks
    with team.together():
        precondition, fallback = first_preconditioner(settings, shape, team)
        if fallback and problem.carry_over is not None:  # a path shares one full Hessian
            precondition = fallback
        if checkpoint:  # the choice depends on the ranks, which may have changed
            precondition = checkpoint.attributes["precondition"]
        if request.warm_start is not None and not checkpoint and team.rank == 0:
            start = read_start(request.warm_start, shard.size, settings.intercept, shard.classes)
            start = centring.inward(start) if centring else start
        if request.simulation and request.simulation.recording:
            recording = read_schedule(request.simulation.recording)
            last_tick = min(last_tick, recording.ticks)
            if len(recording.blocks) != len(blocks) or recording.staleness > settings.staleness:
                raise InputError(
                    f"{request.simulation.recording} needs --agents {len(recording.blocks) - 1} "
                    f"and --staleness {recording.staleness}"
                )
            blocks = recording.blocks if recording.blocks[-1] == shard.size else blocks
    began = time.perf_counter()
    task = Task(
        settings=settings,
        grid=grid,
        blocks=blocks,
        shard=shard.measured(),
        shape=shape,
        precondition=precondition,
        fallback=fallback,
        carry_over=problem.carry_over,
        start=checkpoint.x if checkpoint else start,
        centring=centring,
        checkpoint=checkpoint,
        simulation=request.simulation,
        last_tick=last_tick,
        interrupted=request.interrupted,
        launched=request.launched,
        began=began,
    )
    if checkpoint:
        run = checkpoint.attributes
        norms = run["start_gradient_norm"], 0.0, 0.0, run.get("start_centred_norm")
        task.origin = Reading(0, run["start_objective"], *norms)
        task.began -= run["seconds"]
        task.setup_seconds = run["setup_seconds"]
        task.times = Times.restored(checkpoint.ranks[team.rank * task.agents // team.size])
    elif request.warm_start is not None:
        at = problem.origins.get(bool(given)) or evaluate(shard, grid, cold)
        start = _usable(task, team.broadcast(start), cold, at.objective)
        task.start, problem.origins[bool(given)] = start, at
        task.origin = task.read(0, at.objective, cold, grid.join(at.gradient))
    task.setup_seconds += time.perf_counter() - began
    task.setup_bytes = team.bytes_sent
    return task


def _usable(task: Task, start: Vector, cold: Vector, objective: float) -> Vector:
    """A warm `start`, or the `cold` one where f is `objective` if an unbounded curvature has made
    the warm one far worse, as after a column has changed its unit."""
    if not task.shape.rows or task.linear.loss.greatest_curvature < math.inf:
        return start
    problem, least = task.data_problem(), task.shard.least
    own = problem.vectors.block(start)
    worse = not problem.value(own, problem.margins(own)) - least <= 1e3 * (objective - least)
    return cold if worse else start


def _heading(task: Task, info: DataInfo | None) -> str:
    size = f"{task.shard.size} coordinates"
    if info:
        layout = "sparse" if info.sparse else "dense"
        size = f"{info.rows} × {info.features}, {layout} {task.shard.dtype.name}"
    workers = ("simulated agent" if task.simulation else "rank") + "s" * (task.agents > 1)
    if task.agents < task.grid.team.size:
        workers = f"agent{'s' * (task.agents > 1)} of {task.grid.depth} ranks"
    tried = task.precondition == "factors" and task.fallback
    otherwise = f" if they fit, or else {task.fallback}" if tried else ""
    resumed = f", resumed at tick {task.checkpoint.tick}" if task.checkpoint else ""
    return (
        f"{task.settings.problem} ({size}) by {task.settings.method} on {task.agents} {workers}, "
        f"preconditioner {task.precondition}{otherwise}{resumed}"
    )
