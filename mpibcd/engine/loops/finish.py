"""Give the verdict on the state at which a method stopped on data, and record its gap.

A method's own test is relative to its start, where an outlier or an offset can dominate. So by
default that test only proposes a stop.
"""

import math
from dataclasses import replace

import numpy as np

from mpibcd.engine.loops.last_ticks import LARGE_GAP, LastTicks, Stop
from mpibcd.engine.recorder import RunRecorder, StopDecision
from mpibcd.engine.stopping import NOISE_MARGIN, Reading
from mpibcd.engine.task import Task
from mpibcd.engine.verdict import Verdict
from mpibcd.runfile.format import RESUMABLE
from mpibcd.solver.data_problem import DataProblem
from mpibcd.solver.solver import Solver


def finish(
    task: Task,
    recorder: RunRecorder | None,
    problem: DataProblem | None = None,
    solver: Solver | None = None,
) -> bool:
    """Collective: settle the run's ending. False says that the method must go on.

    A synchronous method passes its `problem` and `solver`, so that their last sweep serves again.
    """
    if not task.shape.rows:
        return True
    stop = None
    if recorder and recorder.verdict:
        stop = Stop(recorder.verdict, recorder.reading, recorder.x, recorder.rule.origin.objective)
    stop = task.grid.team.broadcast(stop)
    assert stop
    verdict, default = stop.verdict, task.settings.tol is None
    mends = task.terms().own_pace  # a step that the user chose is the user's to mend
    if not stop.reading.finite or (verdict is Verdict.DIVERGED and not (mends and default)):
        return True
    if verdict is Verdict.TOLERANCE and not default and task.carry_over is not None:
        return True  # a check would only warn, which the last fit of a path does for all
    cut = verdict.reason in (*RESUMABLE, "max_ticks")
    seeks = not cut and (default or (mends and verdict in (Verdict.SLOW, Verdict.STUCK)))
    if seeks or not (ended := _without_a_sweep(task, stop)):
        last = LastTicks(task, recorder, stop, problem or task.data_problem(), solver, seeks)
        ended = last.settled()
        if seeks and task.method.fixed_step and _goes_on(last, stop, ended):
            return False
    _record(task, recorder, ended)
    return True


def resume_finish(task: Task, recorder: RunRecorder | None) -> None:
    """Collective: go on with a run that was stopped among its last ticks."""
    assert task.checkpoint and task.origin
    solution = task.checkpoint.solution
    reading = Reading(task.checkpoint.tick, solution["objective"], solution["gradient_norm"])
    if recorder:
        recorder.measure_from(task.origin)
    stop = Stop(Verdict.SLOW, reading, task.start, task.origin.objective)
    last = LastTicks(task, recorder, stop, task.data_problem(), None, seeks=True)
    _record(task, recorder, last.settled())


def _without_a_sweep(task: Task, stop: Stop) -> Stop | None:
    """`stop` with the gap that its own gradient and that one's rounding give, if that will do."""
    shard, reading = task.linear, stop.reading
    room, confines = max(reading.objective - shard.least, 0.0), shard.penalty.confines()
    squared = shard.sizes.diagonal.sum() * 2 * room / shard.total_rows
    noise = math.hypot(reading.noise, float(np.finfo(shard.dtype).eps) * math.sqrt(squared))
    gap = shard.penalty.gap_within(reading.gradient_norm + NOISE_MARGIN * noise, room)
    if stop.verdict is Verdict.TOLERANCE:
        enough = gap <= LARGE_GAP * min(stop.start_objective - reading.objective, room)
    else:  # at a signal, the time belongs to the checkpoint
        enough = gap < room or stop.verdict.reason in RESUMABLE or not confines
    return replace(stop, gap=gap if confines else None) if enough else None


def _goes_on(last: LastTicks, proposed: Stop, ended: Stop) -> bool:
    """Algorithm 1 takes no other steps than its own. It goes on if it is short of the minimum and
    has a hope of reaching it, and at a signal, so that it stops with a state to resume."""
    witness, going = last.witness, False
    if last.recorder and ended.verdict is Verdict.SLOW:
        rule, short = last.recorder.rule, last.at.objective - witness.at.objective
        going = short > 0 and (proposed.verdict is not Verdict.SLOW or rule.minimum is None)
        share = math.sqrt(witness.target / max(short, witness.target, 1e-300)) / 3
        rule.go_on(ended.reading, witness.at.objective, share)
    elif last.recorder and (going := ended.verdict.reason in RESUMABLE):
        last.recorder.rule.go_on(ended.reading, last.recorder.rule.minimum, 0.5)
    return last.vectors.agreed(going)


def _record(task: Task, recorder: RunRecorder | None, stop: Stop) -> None:
    if not recorder:
        return
    run, objective, centring = recorder.attributes, stop.reading.objective, task.centring
    if (gap := stop.gap) is not None:
        if centring:  # the user's intercept is rounded at the size of the offsets
            error = 1e-15 * np.abs(centring.intercepts(centring.outward(stop.x))).max()
            gap = (math.sqrt(gap) + error * math.sqrt(task.linear.sizes.diagonal[-1])) ** 2
        # Twice the gap allows for the arithmetic behind it. f is rounded, and so are its margins.
        room, first = (max(f - task.shard.least, 0.0) for f in (objective, stop.start_objective))
        gap = min(2 * gap, 1.001 * room) + 2e-15 * (abs(objective) + math.sqrt(room * first))
        run["gap_bound" if task.shard.penalty.confines() else "gap_estimate"] = gap
    state = {} if "newton_from" in run else recorder.ending.state
    recorder.keep(stop.reading, StopDecision(stop.verdict, True, False), stop.x, state)
