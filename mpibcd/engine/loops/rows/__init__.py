"""Run L-BFGS by rows. Rank 0 leads, and every rank sweeps its rows at the points that it names."""

from mpibcd.engine.loops.finish import finish
from mpibcd.engine.loops.rows.crews import CollectiveCrew, MessageCrew, RankCrew
from mpibcd.engine.loops.rows.leader import Leader
from mpibcd.engine.loops.rows.simulated import SimulatedCrew
from mpibcd.engine.recorder import RunRecorder
from mpibcd.engine.task import Task


def run(task: Task, recorder: RunRecorder | None) -> list[dict[str, float]]:
    """Collective: solve to the end, and return the agents' times. Only rank 0 has a `recorder`."""
    crew: RankCrew
    if task.staleness == 1 or task.agents == 1:
        crew = CollectiveCrew(task)
    else:
        crew = SimulatedCrew(task) if task.simulation else MessageCrew(task)
    if recorder:
        Leader(task, recorder, crew).run()
        crew.dismiss()
    else:
        crew.follow()
    finish(task, recorder, crew.worker.problem)
    return task.agent_times()
