"""One path from start to finish: claim the output, fit every fold, and fit the chosen model."""

import json
import math
import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from mpibcd.engine.request import Request, check_request, claim
from mpibcd.engine.solve import Outcome, collectively
from mpibcd.errors import InputError
from mpibcd.objectives.columns import Array
from mpibcd.parallel.team import Team
from mpibcd.progress import Progress
from mpibcd.registry import LOSSES
from mpibcd.runfile.checkpoint import differences, read_checkpoint
from mpibcd.runfile.writer import Ending
from mpibcd.selection.curve import Curve, Floats
from mpibcd.selection.file import Saved, read_path, write_path
from mpibcd.selection.fitter import Fitter, cut_short
from mpibcd.selection.folds import deal, missing_class
from mpibcd.selection.plan import AUTO, Plan
from mpibcd.selection.summary import heading, summary
from mpibcd.settings import flag

#: An automatic grid's last penalty over its first.
_L2_RATIO, _L1_RATIO = 1e-6, 1e-3
#: However large the file is, checkpoints take at most this share of the time.
_WRITING_SHARE = 0.2


@dataclass
class PathRunner:
    """`run` stands in for `engine.solve.solve`, and leaves the `curve`."""

    plan: Plan
    curve: Curve | None = None

    def run(self, request: Request, team: Team) -> Outcome:
        """Collective: the outcome of the chosen model, or of the fit at which the path stopped."""
        with collectively(request, team) as stack:
            with team.together():
                saved = self._open(request, team, stack)
            saved, fitter = team.broadcast(saved), Fitter(request, team)
            saved = self._resumed(saved, fitter) if saved else self._begun(fitter)
            self.curve = saved.curve
            if saved.shifts is None:
                return _untouched(request, team, saved)
            talks = request.verbose and team.rank == 0
            if talks:
                print(heading(saved.curve, fitter.info, request.settings, team.size), flush=True)
            ended = _fit_all(fitter, saved, saved.shifts) or _fit_chosen(fitter, saved)
            if cut_short(ended):
                _write(fitter, saved)
            if talks:
                finished = None if cut_short(ended) else ended.ending
                print(summary(saved.curve, fitter.info, finished, request.output), flush=True)
            return ended

    def _open(self, request: Request, team: Team, stack: ExitStack) -> Saved | None:
        """Refuse what can be without the data, and return the path to continue. Not collective."""
        settings, output = request.settings, request.output
        if settings.problem not in LOSSES:
            raise InputError(f"a path needs a problem that is fitted to data: {', '.join(LOSSES)}")
        if request.warm_start is not None:
            raise InputError("a path takes no --warm-start: each fit starts from the one before")
        if self.plan.score == "error" and settings.regression:
            raise InputError(f"--score error is for classes, and {settings.problem} fits numbers")
        check_request(request, settings.agents or team.size, team.size)
        if not output or team.rank or not claim(request, output, stack):
            return None
        saved, asked = read_path(output), self._asked(request).items()
        if changed := differences(
            (flag(name), saved.asked.get(name, now), now) for name, now in asked
        ):
            raise InputError(f"cannot resume {output}: {changed}")
        return saved

    def _asked(self, request: Request) -> dict[str, Any]:
        """What must not change on resuming, as JSON gives it back. The ranks may."""
        settings, plan = request.settings, self.plan
        fixed = [s.name for s in fields(settings) if not {"free", "injected"} & set(s.metadata)]
        asked = {name: getattr(settings, name) for name in fixed if name != "agents"}
        asked |= asdict(plan if isinstance(plan.folds, int) else replace(plan, folds=()))
        return dict(json.loads(json.dumps(asked)))

    def _begun(self, fitter: Fitter) -> Saved:
        plan, fold = self.plan, self._folds(fitter)
        l1, l2 = grid(plan, fitter)
        rule = {"score": plan.score, "one_standard_error": plan.one_standard_error}
        rule["intercept"] = fitter.request.settings.intercept
        curve = Curve.empty(l1, l2, fitter.size, fold, **rule)
        shifts = np.zeros((curve.loss.shape[1], fitter.size))
        return Saved(curve, fitter.info, self._asked(fitter.request), shifts)

    def _resumed(self, saved: Saved, fitter: Fitter) -> Saved:
        refusal = f"cannot resume {fitter.request.output}"
        with fitter.team.together():
            if saved.info.fingerprint != fitter.info.fingerprint:
                raise InputError(f"{refusal}: the data differs from its own ({saved.info.path})")
        # Drawn folds are taken from the file, as another NumPy may draw others.
        named = None if isinstance(self.plan.folds, int) else self._folds(fitter)
        with fitter.team.together():
            if named is not None and not np.array_equal(named, saved.curve.fold):
                raise InputError(f"{refusal}: it was begun with other folds")
        return replace(saved, info=fitter.info)

    def _folds(self, fitter: Fitter) -> Array:
        team, classes, weights = fitter.team, fitter.classes, fitter.weights
        fold: Any = None
        with team.together():
            if team.rank == 0:
                fold = deal(self.plan.folds, classes, weights, fitter.request.settings.seed)
                require_classes(fitter, _Training(fold))
        return team.broadcast(fold)


class _Training(Sequence[Array]):
    """The rows outside each fold, made as they are needed."""

    def __init__(self, fold: Array) -> None:
        self._fold, self._numbers = fold, range(int(fold.max()) + 1)

    def __len__(self) -> int:
        return len(self._numbers)

    def __getitem__(self, index: Any) -> Any:
        return self._fold != self._numbers[index]


def require_classes(fitter: Fitter, training: Sequence[Array]) -> None:
    """Refuse training rows that lack a class, whose margin would fall without end."""
    if fitter.classes is None or not fitter.info.labels:
        return
    for rows in training:
        if (lost := missing_class(fitter.classes, fitter.weights, rows)) is not None:
            raise InputError(
                f"one fold holds every row of class {fitter.info.labels.names[lost]}, so the fit "
                "without it has none. Cross-validation needs each class in two folds"
            )


def grid(plan: Plan, fitter: Fitter) -> tuple[Floats, Floats]:
    """Collective: the pairs of L1 and L2 penalties, the strongest first."""
    l1, l2 = plan.l1, plan.l2
    if l1 == AUTO:
        l1 = _falling(fitter.largest_l1(), plan.min_ratio or _L1_RATIO, plan.count)
    elif l2 == AUTO:
        l2 = _falling(fitter.largest_l2(), plan.min_ratio or _L2_RATIO, plan.count)
    pairs = np.unique(np.column_stack(np.broadcast_arrays(l1, l2)), axis=0)[::-1]
    first, second = pairs[np.argsort(-pairs.sum(axis=1), kind="stable")].T
    return first.copy(), second.copy()


def _falling(top: float, ratio: float, count: int) -> Floats:
    """`top` is rounded up to three digits, so that the grid does not depend on rounding."""
    if not top > 0:  # the features say nothing, so every penalty gives the same model
        top = 1.0
    unit = 10.0 ** (math.floor(math.log10(top)) - 2)
    top = math.ceil(top * (1 + 1e-4) / unit) * unit
    return np.geomspace(top, top * ratio, count)


def _fit_all(fitter: Fitter, saved: Saved, shifts: Floats) -> Outcome | None:
    """Make the fits that are left. Returns the one that was cut short, if any."""
    curve, request, team = saved.curve, fitter.request, fitter.team
    interval = request.settings.checkpoint_every
    due = time.perf_counter() + interval

    def between() -> None:
        nonlocal due
        progress(curve.done, curve.done / curve.ticks.size)
        if team.broadcast((began := time.perf_counter()) >= due):
            _write(fitter, saved)
            due = began + max(interval, (time.perf_counter() - began) / _WRITING_SHARE)

    def score(x: Floats, fold: int) -> tuple[float, float]:
        return fitter.score(x, curve.fold == fold)

    with Progress("fitting", "fits", quiet=not request.verbose or team.rank > 0) as progress:
        progress.unit_scale, progress.initial = False, curve.done
        return fitter.walk(curve, shifts, _Training(curve.fold), score, between)


def _fit_chosen(fitter: Fitter, saved: Saved) -> Outcome:
    """Confirm the chosen fit by a solve of its own, whose run file the path joins."""
    curve, output = saved.curve, fitter.request.output
    best, draft = curve.best or 0, output and Path(f"{output}.best")
    more = {"output": draft, "force": True, "assess": fitter.request.assess}
    try:
        outcome = fitter.confirm(curve.l1[best], curve.l2[best], curve.x[best], **more)
        if not cut_short(outcome):
            solution = outcome.ending.solution
            curve.x[best], curve.objective[best] = solution["x"], solution["objective"]
            _write(fitter, replace(saved, shifts=None), draft)
        return outcome
    finally:
        if draft and fitter.team.rank == 0:
            draft.unlink(missing_ok=True)


def _write(fitter: Fitter, saved: Saved, run: Path | None = None) -> None:
    with fitter.team.together():
        if fitter.request.output and fitter.team.rank == 0:
            write_path(fitter.request.output, saved, run)


def _untouched(request: Request, team: Team, saved: Saved) -> Outcome:
    ending: Any = None
    with team.together():
        if request.output and team.rank == 0:
            run = read_checkpoint(request.output)
            ending = Ending(run.attributes, run.solution, {}, run.ranks, run.test)
    return Outcome(team.broadcast(ending), saved.info, untouched=True)
