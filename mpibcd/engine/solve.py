"""One solve from start to finish: claim the output, load, run the method, write the run."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from mpibcd.data.info import DataInfo
from mpibcd.data.options import ReadOptions
from mpibcd.engine import algorithm
from mpibcd.engine.display import Display
from mpibcd.engine.lockstep import Lockstep
from mpibcd.engine.phases import run_phases
from mpibcd.engine.problem import (
    Problem,
    choose_preconditioner,
    load_data_problem,
    load_objective,
    require_source,
)
from mpibcd.engine.provenance import describe_run
from mpibcd.engine.referee import Referee
from mpibcd.engine.schedules import Simulation
from mpibcd.engine.simulator import Simulator
from mpibcd.engine.stopping import Reading
from mpibcd.engine.task import Task
from mpibcd.errors import InputError
from mpibcd.exchange.launch import user_set_threads
from mpibcd.exchange.mpi import MpiTeam
from mpibcd.methods.curvature import Split, evaluate
from mpibcd.methods.precondition import measured, shape_of
from mpibcd.problems.gradient_check import check_gradient
from mpibcd.problems.linear import LinearShard
from mpibcd.problems.objective import Objective, Vector
from mpibcd.runfile.checkpoint import Checkpoint, read_checkpoint, read_schedule, read_start
from mpibcd.runfile.claim import claim_output
from mpibcd.runfile.log import Times
from mpibcd.runfile.progress import clear_progress
from mpibcd.runfile.writer import Ending, FileWriter, Writer
from mpibcd.settings import DATA_PROBLEMS, Settings
from mpibcd.team import Team


@dataclass(frozen=True, kw_only=True)
class Request:
    """Everything a solve is asked for. Every rank passes the same."""

    settings: Settings
    #: A path or `Arrays`, for a data problem.
    data: Any = None
    read_options: ReadOptions = field(default_factory=ReadOptions)
    #: Stands for the objective that `settings.problem` would name.
    objective: Objective | None = None
    output: Path | None = None
    force: bool = False
    resume: bool = False
    warm_start: Path | None = None
    check_gradient: bool = False
    #: Simulate in this process instead of running on the team's ranks.
    simulation: Simulation | None = None
    verbose: bool = False
    interrupted: Callable[[], bool] = lambda: False
    launched: float = field(default_factory=time.perf_counter)
    #: Gives the metrics of a solution on the data's test split.
    assess: Callable[[Vector, DataInfo], Mapping[str, float]] | None = None


@dataclass(frozen=True)
class Outcome:
    """The end of a run. `untouched` says that it had ended before this solve."""

    ending: Ending
    info: DataInfo | None
    untouched: bool = False


def solve(request: Request, team: Team) -> Outcome:
    """Collective. An error that not every rank knows of aborts the job, as the rest would hang."""
    one_thread = team.size > 1 or request.simulation  # threads would change a simulation's sums
    limit = 1 if one_thread and (request.simulation or not user_set_threads()) else None
    with ExitStack() as stack, np.errstate(all="ignore"), _ending_all(team, stack):
        stack.enter_context(threadpool_limits(limit, "blas"))
        return _solve(request, team, stack)


@contextmanager
def _ending_all(team: Team, stack: ExitStack) -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        if isinstance(team, MpiTeam) and team.size > 1 and not getattr(error, "on_every_rank", 0):
            stack.close()
            team.abort(error)
        raise


def _solve(request: Request, team: Team, stack: ExitStack) -> Outcome:
    settings, output, simulation = request.settings, request.output, request.simulation
    agents = simulation.agents if simulation else team.size
    checkpoint = None
    with team.together():
        _check(request, agents)
        if output and team.rank == 0:
            stack.enter_context(claim_output(output))
            stack.callback(clear_progress, output)
            checkpoint = _earlier_run(request, output, agents)
    checkpoint = team.broadcast(checkpoint)

    began = time.perf_counter()
    problem = _load(request, team, agents)
    loading, info = time.perf_counter() - began, problem.info
    if checkpoint:
        with team.together():
            checkpoint.require_same_data(info.fingerprint if info else "", problem.shard.size)
        if checkpoint.finished(settings):
            ending = Ending(
                checkpoint.attributes, checkpoint.solution, {}, checkpoint.ranks, checkpoint.test
            )
            return Outcome(ending, info, untouched=True)
    task = _task(request, team, problem, checkpoint)
    task.times.io += loading
    del problem  # whitening may replace the columns

    referee, display = None, Display(output, request.verbose and team.rank == 0)
    with team.together():
        if team.rank == 0:
            writer = FileWriter(output, task.blocks, info, bool(checkpoint)) if output else Writer()
            stack.callback(writer.discard)
            attributes = describe_run(task, info, simulation, str(request.warm_start or ""))
            referee = Referee(task, writer, display, attributes)
    display.say(_heading(task, info, bool(simulation)))
    if task.precondition == "diagonal" and settings.method == "accelerated" and not simulation:
        display.say("note: without whitening, --method lockstep is usually several times faster")

    team.hang_timeout = settings.hang_timeout
    ranks = _run_method(task, referee, simulation)

    def assess(x: Vector) -> Mapping[str, float]:
        wanted = info and info.has_test and np.isfinite(x).all()
        return request.assess(x, info) if request.assess and info and wanted else {}

    result = None
    team.hang_timeout = Team.hang_timeout
    with team.together():
        if referee:
            result = replace(referee.finish(ranks, assess), state={})
            display.summary(result)
    result = team.broadcast(result)
    assert result
    return Outcome(result, info)


def _check(request: Request, agents: int) -> None:
    settings, output = request.settings, request.output
    require_source(settings, request.data, request.objective)
    if settings.slow_rank is not None and settings.slow_rank >= agents:
        raise InputError(f"--slow-rank {settings.slow_rank} is not among ranks 0 to {agents - 1}")
    injected = settings.delay_messages or settings.skip_ticks or settings.stall_chance
    if request.simulation and (injected or settings.slow_rank is not None):
        raise InputError("the simulator takes its delays from --schedule; injection is for solve")
    if request.check_gradient and settings.problem in DATA_PROBLEMS:
        raise InputError("--check-gradient is for a problem that takes no data file")
    if request.resume and not output:
        raise InputError("resuming needs an output path")
    if request.resume and request.force:
        raise InputError("--resume continues a run and --force replaces it: choose one")
    data = request.data
    is_file = isinstance(data, str | Path) and Path(data).exists()
    if is_file and output and output.exists() and output.samefile(data):
        raise InputError(f"the output {output} is the data file: choose another path")


def _earlier_run(request: Request, output: Path, agents: int) -> Checkpoint | None:
    """The run to continue, if any."""
    if request.force or not output.exists():
        return None
    if not request.resume:
        raise InputError(f"{output} exists: continue it with --resume or replace it with --force")
    checkpoint, simulation = read_checkpoint(output), request.simulation
    schedule = simulation.schedule if simulation else None
    checkpoint.require_same_settings(request.settings, schedule, agents)
    return checkpoint


def _load(request: Request, team: Team, agents: int) -> Problem:
    settings = request.settings
    if settings.problem in DATA_PROBLEMS:
        options = replace(request.read_options, regression=settings.problem == "least-squares")
        scratch = request.output.parent if request.output else None
        return load_data_problem(settings, request.data, options, team, agents, scratch)
    problem = load_objective(settings, request.objective, team, agents)
    with team.together():
        if request.check_gradient and problem.objective and team.rank == 0:
            check_gradient(problem.objective, problem.start, problem.blocks)
    return problem


def _task(request: Request, team: Team, problem: Problem, checkpoint: Checkpoint | None) -> Task:
    settings, shard, split = request.settings, problem.shard, Split(team, problem.offsets)
    shape, start = shape_of(shard, split), problem.start
    blocks, last_tick = problem.blocks, settings.max_ticks
    with team.together():
        precondition = choose_preconditioner(settings, shape, team)
        if request.warm_start and not checkpoint:
            start = read_start(request.warm_start, shard.size, settings.intercept)
        if request.simulation and request.simulation.recording:
            recording = read_schedule(request.simulation.recording)
            last_tick = min(last_tick, recording.ticks)
            if len(recording.blocks) != len(blocks) or recording.staleness > settings.staleness:
                raise InputError(
                    f"{request.simulation.recording} needs --agents {len(recording.blocks) - 1} "
                    f"and --staleness {recording.staleness}"
                )
            blocks = recording.blocks if recording.blocks[-1] == shard.size else blocks
    task = Task(
        settings=settings,
        split=split,
        blocks=blocks,
        shard=shard,
        shape=shape,
        precondition=precondition,
        start=start,
        objective=problem.objective,
        checkpoint=checkpoint,
        last_tick=last_tick,
        interrupted=request.interrupted,
        launched=request.launched,
    )
    if isinstance(shard, LinearShard):
        task.shard = measured(shard, split)
    if checkpoint:
        run = checkpoint.attributes
        task.origin = Reading(0, run["start_objective"], run["start_gradient_norm"])
        task.began -= run["seconds"]
        task.times = Times.restored(checkpoint.ranks[team.rank])
    elif request.warm_start:
        cold = evaluate(shard, split, problem.start)
        task.origin = Reading(0, cold.objective, split.add(cold.gradient @ cold.gradient)[0] ** 0.5)
    return task


def _run_method(
    task: Task, referee: Referee | None, simulation: Simulation | None
) -> list[dict[str, float]]:
    """Run to the end, and return where each agent's time went."""
    if task.settings.method == "lockstep":
        Lockstep(task, referee).run()
    elif simulation:
        simulator = Simulator(simulation, task)
        run_phases(task, referee, simulator.run_phase)
        return [replace(times, io=task.times.io).attributes() for times in simulator.times]
    else:
        run_phases(task, referee, algorithm.run_phase)
    team = task.split.team
    return team.allgather(task.times.attributes()) * (task.agents // team.size)


def _heading(task: Task, info: DataInfo | None, simulated: bool) -> str:
    size = f"{task.shard.size} coordinates"
    if info:
        layout = "sparse" if info.sparse else "dense"
        size = f"{info.rows} × {info.features}, {layout} {task.shard.dtype.name}"
    workers = ("simulated agent" if simulated else "rank") + "s" * (task.agents > 1)
    resumed = f", resumed at tick {task.checkpoint.tick}" if task.checkpoint else ""
    return (
        f"{task.settings.problem} ({size}) by {task.settings.method} on {task.agents} {workers}, "
        f"preconditioner {task.precondition}{resumed}"
    )
