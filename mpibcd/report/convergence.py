"""The gap f − f* of runs, where f* came from, and the rate at which the gap falls."""

import json
import math
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from mpibcd.errors import InputError, MpibcdError
from mpibcd.methods.theory import rate_per_tick
from mpibcd.registry import LOSSES
from mpibcd.runfile.run import Floats, Run, load_run
from mpibcd.verification.gap import search_minimum
from mpibcd.verification.rebuild import rebuild
from mpibcd.verification.reference import Minimum

#: The largest data file that a report reads again, to find f* and the training metrics.
RESOLVE_BYTES = 2**27


@dataclass(frozen=True)
class Fit:
    """gap ≈ C·exp(−rate·t) over ticks `first` to `last`."""

    rate: float
    r_squared: float
    first: int
    last: int


@dataclass(frozen=True, eq=False)
class Convergence:
    """A run with its f*."""

    run: Run
    minimum: Minimum

    @property
    def gaps(self) -> Floats:
        """f − f* at the stored ticks, shape (S,). NaN where it is lost in rounding or overflows."""
        gaps = self.run.trajectory.objective - self.minimum.value
        return np.where(np.isfinite(gaps) & (gaps > self._floor), gaps, np.nan)

    @property
    def _floor(self) -> float:
        """The least gap that rounding and the error of f* let one measure."""
        single = self.run.setting("dtype") == "float32" and self.run.problem in LOSSES
        unit = float(np.finfo(np.float32 if single else np.float64).eps)
        error = self.minimum.error if math.isfinite(self.minimum.error) else 0.0
        first = abs(float(self.run.trajectory.objective[0]))
        return 4 * (unit * abs(self.minimum.value) + error) + (16 * unit) ** 2 * first

    def last_gap(self) -> tuple[str, float] | None:
        """What is known of the last f − f*: a relation (=, ≤ or ≥) and a number."""
        gap, bound = float(self.gaps[-1]), self.run.gap_bound
        if not math.isfinite(self.run.objective):
            return None
        if math.isfinite(self.minimum.error):
            # The floor stands for the rounding of f, and the measured gap may be as large again.
            return ("=", gap) if gap > 0 else ("≤", min(2 * self._floor, bound or math.inf))
        # This f* is only the least value seen, so the true gap is at least the measured one.
        if bound is not None and math.isfinite(bound):
            return "≤", bound
        return ("≥", gap) if gap > 0 else None

    def fit(self) -> Fit | None:
        """A line through the log gap, over the later half of the ticks before it is lost."""
        gaps = self.gaps
        # Newton ticks that finish a run say nothing of its method's rate.
        foreign = self.run.trajectory.tick > self.run.attributes.get("newton_from", math.inf)
        count = int(np.append(np.isnan(gaps) | foreign, True).argmax())
        if count < 3:
            return None
        ticks = self.run.trajectory.tick[:count]
        first = min(int(np.searchsorted(ticks, ticks[-1] / 2)), count - 3)
        ticks, logs = ticks[first:], np.log(gaps[first:count])
        if not np.ptp(logs):
            return None
        slope = np.polyfit(ticks - ticks[0], logs, 1)[0]
        r_squared = np.corrcoef(ticks, logs)[0, 1] ** 2
        return Fit(float(-slope), float(r_squared), int(ticks[0]), int(ticks[-1]))

    def theorem_rate(self) -> float | None:
        """The rate of the envelope at the run's γ, μ and B, whether or not γ < γ₀."""
        run, pl_constant = self.run, self.run.attributes.get("pl_constant")
        if not run.plain or not pl_constant or not 0 < run.step * pl_constant < 1:
            return None
        return rate_per_tick(run.step, pl_constant, run.staleness)


def with_minima(
    runs: Sequence[Run], given: float | Run | str | os.PathLike[str] | None = None
) -> list[Convergence]:
    """Pair each run with the best f* to be had. Runs of one problem share it.

    `given` is f* itself, or a well-converged run of the same problem.
    """
    given = load_run(given) if isinstance(given, str | os.PathLike) else given
    groups: dict[str, list[Run]] = {}
    for run in runs:
        groups.setdefault(problem_key(run), []).append(run)
    if given is not None and len(groups) > 1:
        raise InputError(f"one minimum cannot serve runs of {len(groups)} different problems")
    if isinstance(given, Run) and problem_key(given) not in groups:
        raise InputError(f"{given.path} solves another problem, so its objective is not f*")
    minima = {
        key: _found(group) if given is None else _given(group, given)
        for key, group in groups.items()
    }
    return [Convergence(run, minima[problem_key(run)]) for run in runs]


def problem_key(run: Run) -> str:
    """Equal for runs that minimise the same function."""
    if run.problem in LOSSES:
        identity = [run.setting("data_fingerprint")]
    else:
        identity = [run.setting("minimum")]
        if not run.attributes.get("warm_start"):
            # Python objects of one class differ in ways that no setting records.
            identity.append(f"{run.trajectory.objective[0]:.9g}")
    return json.dumps([run.defining, len(run.x), identity], sort_keys=True)


def best_of(histories: Sequence[Convergence]) -> Convergence:
    """The run that ended lowest, or the first if all overflowed."""
    return min(histories, key=lambda each: np.nan_to_num(each.run.objective, nan=math.inf))


def data_at_hand(run: Run) -> bool:
    """Whether the run's data file is in place, and small enough to read again for a report."""
    path = run.setting("data_path") or ""
    return os.path.isfile(path) and os.path.getsize(path) <= RESOLVE_BYTES


def _least(run: Run) -> float:
    values = run.trajectory.objective
    return float(values[np.isfinite(values)].min(initial=math.inf))


def _given(runs: Sequence[Run], given: float | Run) -> Minimum:
    if isinstance(given, Run):
        minimum = Minimum(_least(given), 0.0, f"the least value in {given.path.name}")
    else:
        minimum = Minimum(given, 0.0, "given by the user")
    best = min(runs, key=_least)
    if not -math.inf < minimum.value <= _least(best) + 1e-6 * abs(_least(best)):
        raise InputError(
            f"{minimum.value:.12g} cannot be the minimum: {best.path} reached {_least(best):.12g}"
        )
    return minimum


def _found(runs: Sequence[Run]) -> Minimum:
    best = min(runs, key=_least)
    if "minimum" in best.attributes:
        return Minimum(float(best.attributes["minimum"]), 0.0, "known for this problem")
    if data_at_hand(best):
        with suppress(MpibcdError, OSError), np.errstate(all="ignore"):
            if solved := search_minimum(rebuild(best)[0], best.x):
                return solved
    source = f"the least value in {best.path.name}, "
    if best.stop_reason == "converged":
        return Minimum(_least(best), math.inf, source + "which converged; an upper bound")
    warning = (
        "which did not converge. The true f* may be far lower, so the gaps are too small and the "
        "fitted rates too high. Pass --minimum with f* or a converged run"
    )
    return Minimum(_least(best), math.inf, source + warning)
