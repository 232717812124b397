"""Audit a run, replay it, and hold it to Theorem 1 where the theorem applies."""

import os
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from mpibcd.errors import InputError
from mpibcd.runfile.format import InconsistentRun
from mpibcd.runfile.run import load_run
from mpibcd.verification import theorem
from mpibcd.verification.audit import audit
from mpibcd.verification.centring import centred
from mpibcd.verification.claims import check_claims
from mpibcd.verification.comparison import compare
from mpibcd.verification.data_reference import DataReference
from mpibcd.verification.findings import Finding, Verification
from mpibcd.verification.gap import search_minimum
from mpibcd.verification.rebuild import ChangedSource, MissingSource, rebuild
from mpibcd.verification.reference import EPSILON
from mpibcd.verification.states import StoredStates

_NEED_SOURCE = "objective, replay and Theorem 1"


@np.errstate(all="ignore")
def verify(
    path: str | os.PathLike[str],
    data: Any = None,
    objective: Any = None,
    *,
    replay_ticks: int | None = None,
    on_finding: Callable[[Finding], object] = lambda finding: None,
) -> Verification:
    """Check the run at `path`. A failed check is a finding, not an exception.

    `data` is the data file if it has moved, or `(X, y)` or `(X, y, weights)` for a run made from
    arrays. `objective` is the object, or its `module:object`, for a run made from one.
    `replay_ticks` limits the replay of a long run to its first ticks. `on_finding` is called as
    each check ends.
    """
    if replay_ticks is not None and replay_ticks < 0:
        raise InputError(f"the number of ticks to replay must be at least 0, not {replay_ticks}")
    findings, missing = [], None
    try:
        for finding in _checks(path, data, objective, replay_ticks):
            findings.append(finding)
            on_finding(finding)
    except MissingSource as error:
        missing = str(error)
        findings.append(Finding(_NEED_SOURCE, "not checked", missing))
        on_finding(findings[-1])
    return Verification(tuple(findings), missing)


def _checks(path: Any, data: Any, objective: Any, replay_ticks: int | None) -> Iterator[Finding]:
    try:
        run = load_run(path)
        yield from (audited := audit(run))
        reference, source = rebuild(run, data, objective, centred=True)
    except InconsistentRun as error:
        yield Finding("file", "failed", str(error))
        return
    except ChangedSource as error:
        yield Finding("source", "failed", str(error))
        yield Finding(_NEED_SOURCE, "not checked", "they need it")
        return
    yield Finding("source", "passed", source)
    states = StoredStates(run := centred(run), reference)
    yield from states.findings()
    if isinstance(reference, DataReference):
        yield from check_claims(run, reference)
    if all(finding.outcome == "passed" for finding in audited):
        end = run.attributes.get("newton_from", run.ticks)
        last = end if replay_ticks is None else min(replay_ticks, end)
        try:
            yield from _method_findings(states, last)
        except np.linalg.LinAlgError:
            yield Finding("replay", "failed", "a phase's transform is singular")
    else:
        yield Finding("replay and Theorem 1", "not checked", "the audit failed")
    if run.test:
        yield Finding("test metrics", "not checked", "`mpibcd predict` measures them")


def _method_findings(states: StoredStates, last: int) -> Iterator[Finding]:
    run, reference = states.run, states.reference
    watched = np.empty(0, np.int64)
    smooth = not reference.thresholds.any()
    if not (run.plain and smooth):
        method = run.method if smooth else f"{run.method} with an L1 penalty"
        skipped = [Finding("replay", "not checked", f"{run.method} runs are not replayed")]
        yield from compare(states, watched, last)[0] if run.phases else skipped
        if (claimed := run.attributes["coverage"]) != "neither":
            yield Finding("coverage", "failed", f"the run claims {claimed!r} for {method}")
        yield Finding("Theorem 1", "not checked", f"it is about gradient, not {method}")
        return

    constants = reference.constants(run.phases[0])
    premise = theorem.unmet_premise(run, constants)
    if premise is None and last < 2 * run.staleness:
        premise = "before tick 2B the choice of η makes it true of any run"
    watched = watched if premise else np.arange(0, last + 1, run.staleness)
    findings, replayed = compare(states, watched, last)
    yield from findings
    yield theorem.check_coverage(run, constants)
    yield from theorem.check_descent(run, constants, states.values, states.value_slack)
    if premise or not constants.pl_constant or not (least := search_minimum(reference, run.x)):
        yield Finding("Theorem 1", "not checked", premise or "f* is not known")
        return
    replay = replayed.replay
    batches = np.array_split(replayed.watched, -(-len(watched) // reference.batch))
    values = np.concatenate([reference.values(replay.variables.x(w)) for w in batches])
    gaps = values - least.value
    # β(kB) is the sum of the squared moves at the B ticks before kB.
    movements = np.bincount(replay.tick // run.staleness + 1, replay.moves**2, len(gaps))
    unit = 16 * EPSILON
    floor = unit * abs(least.value) + unit**2 * abs(values[0]) + least.error
    yield from theorem.check_inequalities(
        gaps, movements[: len(gaps)].astype(float), run.step, constants.pl_constant, floor
    )
