"""Run the synchronous solver with every rank taking every step."""

from collections.abc import Iterator
from contextlib import contextmanager

from mpibcd.engine.delays import Delays
from mpibcd.engine.loops.finish import finish
from mpibcd.engine.loops.synchronous import SolverLoop
from mpibcd.engine.recorder import RunRecorder
from mpibcd.engine.task import Task
from mpibcd.solver.problem import ObjectiveProblem


def run(task: Task, recorder: RunRecorder | None) -> list[dict[str, float]]:
    """Collective: solve to the end, and return the agents' times. Only rank 0 has a `recorder`."""
    team, saved = task.grid.team, task.checkpoint
    delays = Delays(task.settings, team.rank, task.first_tick)

    @contextmanager
    def pacing(share: float) -> Iterator[None]:
        began = team.busy()
        yield
        delays.slow_down(team.busy() - began, team.show_life, share)
        delays.stall(share)

    on_data = task.data_problem(pacing) if task.shape.rows else None
    problem = on_data or ObjectiveProblem(task.shard, task.grid, pacing)
    with task.setting_up():
        problem.exact = bool(saved and saved.state.get("exact"))
        at = problem.evaluate(problem.vectors.block(task.start).copy())
        solver = task.lockstep.solver(problem, at)
        if saved:
            solver.direction.restore(at, saved.tick, saved.state)
        else:
            solver.direction.refresh(at, 0)
    SolverLoop(task, recorder, solver).run()
    if task.carry_over is not None:
        task.carry_over["end"] = solver.at
    finish(task, recorder, on_data, solver)
    return task.agent_times()
