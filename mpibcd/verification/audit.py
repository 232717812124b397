"""The checks that need nothing but the run file."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from mpibcd.registry import METHODS
from mpibcd.runfile.format import RESUMABLE, STOP_REASONS
from mpibcd.runfile.run import Run
from mpibcd.settings import DEFINING
from mpibcd.verification.centring import centred, centring_faults
from mpibcd.verification.findings import Finding, judged
from mpibcd.verification.quorum import carry_faults
from mpibcd.verification.variables import PhaseMap


def audit(run: Run) -> list[Finding]:
    """Check the file's parts against each other, and its log against Assumption 2."""
    updates = sum(len(log.tick) for log in run.ranks)
    gap = max(int(np.diff([-1, *log.tick.tolist()]).max(initial=0)) for log in run.ranks)
    delay = max(int(log.delays.max(initial=0)) for log in run.ranks)
    bound = f"B = {run.staleness}"
    whole = f"{updates} updates by {len(run.ranks)} ranks over {run.ticks} ticks fit together"
    if run.stop_reason in RESUMABLE:
        whole += f", and the run is unfinished ({run.stop_reason})"
    carries = run.method in METHODS and METHODS[run.method].carries_late_ranks
    return [
        judged("file", next(_file_faults(run), None), whole),
        judged(
            "Assumption 2.1",
            next(_idle_faults(run), None),
            f"every rank updated in every {bound} ticks; the longest gap is {gap}",
        ),
        judged(
            "Assumption 2.2",
            next(carry_faults(run) if carries else _delay_faults(run), None),
            f"t − B < τ ≤ t at every update, with {bound}; the longest delay is {delay}",
        ),
    ]


def _file_faults(run: Run) -> Iterator[str]:
    samples = run.trajectory
    if run.stop_reason not in STOP_REASONS:
        yield f"the stop reason {run.stop_reason!r} is unknown"
    # A recorded schedule can end before the limit.
    limit = 0 if run.setting("schedule") == "recorded" else run.settings.get("max_ticks") or 0
    if run.stop_reason == "max_ticks" and run.ticks < limit:
        yield f"the run says that it ran out of ticks at {run.ticks}, but its limit was {limit}"
    if samples.tick[0] != 0 or samples.tick[-1] != run.ticks or (np.diff(samples.tick) <= 0).any():
        yield f"the trajectory's ticks do not rise from 0 to the last tick, {run.ticks}"
    for name in ("x", "objective", "gradient_norm"):
        if not np.array_equal(getattr(run, name), getattr(samples, name)[-1], equal_nan=True):
            yield f"/solution/{name} is not the last entry of /trajectory/{name}"
    for name in () if run.attributes.get("warm_start") else ("objective", "gradient_norm"):
        if not np.isclose(
            run.attributes[f"start_{name}"], getattr(samples, name)[0], 1e-6, 0, True
        ):
            yield f"the attribute start_{name} is not the first entry of /trajectory/{name}"
    if run.stop_reason != "diverged" and not np.isfinite(samples.x).all():
        yield "a stored state is not finite, but the run does not say that it diverged"
    for name in (*DEFINING, "method", "staleness", "tol"):  # used exactly as given
        given, used = run.settings.get(name), run.setting(name)
        if given not in (None, used) and (name, run.method) != ("staleness", "lockstep"):
            yield f"the attribute {name} is {used!r}, but the settings say {given!r}"
    for rank, log in enumerate(run.ranks):
        if (np.diff([-1, *log.tick.tolist(), run.ticks]) <= 0).any():
            yield f"rank {rank}'s ticks do not rise within 0 to {run.ticks - 1}"
    yield from centring_faults(run)
    yield from _method_faults(centred(run))
    if (first := run.attributes.get("newton_from")) is not None:
        if run.plain or not 0 <= first <= run.ticks:
            yield f"a {run.method} run cannot go over to Newton's method at tick {first}"
        elif not np.isin(np.arange(first, run.ticks), samples.tick).all():
            yield f"the trajectory lacks some of Newton's steps from tick {first}"
        yield from _synchronous_faults(centred(run), first)


def _method_faults(run: Run) -> Iterator[str]:
    if run.method in METHODS and METHODS[run.method].line_searches:
        if run.staleness != 1 and not METHODS[run.method].uses_staleness:
            yield f"{run.method} has staleness 1, not {run.staleness}"
        yield from _synchronous_faults(run, 0)
        return
    if run.method not in ("gradient", "accelerated"):
        yield f"the method {run.method!r} is unknown"
    starts = [phase.tick for phase in run.phases]
    if starts[:1] != [0] or starts != sorted(starts) or starts[-1] > run.ticks:
        yield f"the phases start at ticks {starts}, which do not rise from 0 to at most {run.ticks}"
    for number, phase in enumerate(run.phases):
        variables = PhaseMap(phase)
        yield from (f"phase {number}'s {fault}" for fault in variables.faults())
        if variables.mixes and run.setting("l1"):
            yield f"phase {number}'s variables mix coordinates, which no proximal step allows"
    if run.method == "gradient":
        if len(starts) != 1:
            yield f"a gradient run has one phase, not {len(starts)}"
        if not run.step > 0:
            yield f"the step is {run.step}"
        if run.settings.get("step") not in (None, run.step):
            yield f"the step is {run.step!r}, but the settings say {run.settings['step']!r}"
        for rank, log in enumerate(run.ranks):
            if (log.step != run.step).any() or log.momentum.any():
                yield f"rank {rank} did not take plain steps of the run's γ = {run.step:g}"


def _synchronous_faults(run: Run, first: int) -> Iterator[str]:
    """From tick `first`. No replay follows a line search, but the moves must span the states."""
    samples, steps = run.trajectory, run.ranks[0].step[run.ranks[0].tick >= first]
    for rank, (log, block) in enumerate(zip(run.ranks, run.slices, strict=True)):
        own = log.step[log.tick >= first]
        alike = own.shape == steps.shape and np.allclose(own, steps, 1e-6, 0, True)
        if log.momentum[log.tick >= first].any() or not alike:
            yield f"rank {rank} did not take the step of rank 0 at every tick, with no momentum"
        for k, rows in enumerate(pairwise(np.searchsorted(log.tick, samples.tick))):
            if samples.tick[k] < first:
                continue
            moves, ends = log.step_norm[slice(*rows)], samples.x[k : k + 2, block]
            with np.errstate(all="ignore"):
                distance, path = np.linalg.norm(ends[1] - ends[0]), moves.sum()
                slack = 1e-9 * path + 1e-14 * np.linalg.norm(ends)
                # Both sides of the triangle inequality, which meet where there is one move.
                spans = 2 * moves.max(initial=0) - path - slack <= distance <= path + slack
            overflowed = not np.isfinite(slack + distance)
            if not (run.stop_reason == "diverged" if overflowed else spans):
                yield (
                    f"rank {rank}'s block moves by {distance:.12g} from tick {samples.tick[k]} to "
                    f"{samples.tick[k + 1]}, and its logged moves add up to {path:.12g}"
                )


def _idle_faults(run: Run) -> Iterator[str]:
    for rank, log in enumerate(run.ranks):
        ticks = np.concatenate([[-1], log.tick, [run.ticks]])
        for index in np.flatnonzero(np.diff(ticks) > run.staleness):
            yield (
                f"rank {rank} made no update in ticks {ticks[index] + 1} to "
                f"{ticks[index + 1] - 1}, and B = {run.staleness}"
            )


def _delay_faults(run: Run) -> Iterator[str]:
    starts = np.sort([0, *(phase.tick for phase in run.phases)])
    for rank, log in enumerate(run.ranks):
        delays = log.delays
        phase_start = starts[np.searchsorted(starts, log.tick, side="right") - 1]
        for broken, reason in (
            (delays < 0, "which is in its future"),
            (delays >= run.staleness, f"which is too old for B = {run.staleness}"),
            ((delays != 0) & (np.arange(len(run.ranks)) == rank), "not its own current value"),
            (log.tau < phase_start[:, None], "from before the start of the run or phase"),
        ):
            for row, peer in np.argwhere(broken):
                yield (
                    f"at tick {log.tick[row]}, rank {rank} used rank {peer}'s value of tick "
                    f"{log.tau[row, peer]}, {reason}"
                )
