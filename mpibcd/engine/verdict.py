"""The ways in which a run can end, and what to tell the user of each."""

from collections.abc import Mapping
from enum import StrEnum
from typing import Any


class Verdict(StrEnum):
    """A run file's `verdict`. Its `reason` is the file's `stop_reason`."""

    #: A duality gap in float64 shows that f is at its minimum.
    PROVEN = "proven"
    #: Newton's method finds no lower f, but there is no dual point, or rounding hides it.
    ESTIMATED = "estimated"
    #: The gradient is below the tolerance. On data, by default, this only proposes a stop.
    TOLERANCE = "tolerance"
    LOOSE_TOLERANCE = "loose_tolerance"
    TOLERANCE_WITHOUT_MINIMUM = "tolerance_without_minimum"
    NO_MINIMUM = "no_minimum"
    #: The gradient is no larger than its own rounding error, yet above the tolerance.
    ROUNDING = "rounding"
    #: At its present rate the method would not arrive.
    SLOW = "slow"
    #: Progress has ended for another cause than rounding.
    STUCK = "stuck"
    DIVERGED = "diverged"
    MAX_TICKS = "max_ticks"
    TIME_LIMIT = "time_limit"
    INTERRUPTED = "interrupted"

    @property
    def reason(self) -> str:
        """The coarser name, on which exit codes and resuming rest."""
        if self in (self.PROVEN, self.ESTIMATED) or "tolerance" in self:
            return "converged"
        stalled = self in (self.NO_MINIMUM, self.ROUNDING, self.SLOW, self.STUCK)
        return "stalled" if stalled else self.value

    @property
    def unbounded(self) -> bool:
        """Whether f has no minimum."""
        return self in (self.NO_MINIMUM, self.TOLERANCE_WITHOUT_MINIMUM)


def caution(verdict: Verdict, run: Mapping[str, Any], counts: bool) -> str | None:
    """What is wrong with the problem or the tolerance, rather than with the method."""
    if verdict is Verdict.LOOSE_TOLERANCE:
        return (
            f"--tol {run['tol']:g} is met, but f is still up to "
            f"{run.get('gap_bound', run.get('gap_estimate', 0.0)):.2g} above its minimum. The "
            "tolerance is relative to x = 0, where an outlier, an offset or a large column can "
            "dominate. Lower --tol, or leave it out"
        )
    if verdict.unbounded and counts:
        return (
            "every count is 0 in all of the data or in a separable part of it, and no penalty "
            "holds their margins: f has no minimum, and the coefficients or the intercept fall "
            "without end. Set --l2 above 0, or leave those rows out"
        )
    if verdict.unbounded:
        return (
            "the data is separable, wholly or in part, and there is no penalty: f has no minimum, "
            "and coefficients grow without end. Set --l2 above 0"
        )
    return None


def shortfall(run: Mapping[str, Any], solution: Mapping[str, Any]) -> str | None:
    """What to warn of, given a run's attributes and solution."""
    reason, tick, verdict = run["stop_reason"], run["ticks"], run.get("verdict")
    relative = solution["gradient_norm"] / (run["start_gradient_norm"] or 1.0)
    missed = f"the relative gradient norm is {relative:.2g} and the tolerance {run['tol']:g}"
    if relative <= run["tol"]:
        gap = run.get("gap_bound", run.get("gap_estimate"))
        missed = "the gradient is small, but f is not shown to be at its minimum"
        missed += "" if gap is None else f": it may be {gap:.2g} above"
    if reason == "diverged":
        return (
            f"diverged at tick {tick}: f is {solution['objective']:.6g} with step "
            f"{run['step']:.3g}. Lower --step or --staleness"
        )
    if reason == "max_ticks" and run["tol"]:
        return f"not converged after {tick} ticks: {missed}. Raise --max-ticks and --resume"
    if reason in ("interrupted", "time_limit"):
        return f"stopped at tick {tick} ({reason}). Repeat the command with --resume"
    if run.get("caution") or reason != "stalled":
        return run.get("caution")
    if verdict == Verdict.ROUNDING:
        remedy = "Rescale or centre the columns" if relative <= run["tol"] else "Raise --tol"
        remedy += " or use --dtype float64" if run["dtype"] == "float32" else ""
        return f"not converged: progress has ended at the limit of rounding; {missed}. {remedy}"
    if not run.get("crawled"):
        remedy = "Rescale the columns or raise the penalty"
        remedy = remedy if run["data_fingerprint"] else "Try --check-gradient, or raise --tol"
        return f"not converged: no step lowers f any further; {missed}. {remedy}"
    remedy = " or --precondition whiten" if run["data_fingerprint"] else ""
    return (
        "not converged: progress has ended, or nearly, most likely as the variables differ greatly "
        f"in scale, through an outlier or an offset; {missed}. Use --method lockstep{remedy}"
    )
