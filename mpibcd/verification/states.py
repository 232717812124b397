"""Recompute what a run says about its stored states."""

from functools import cached_property

import numpy as np

from mpibcd.runfile.run import Run
from mpibcd.verification.data_reference import DataReference
from mpibcd.verification.findings import Finding, judged
from mpibcd.verification.newton import Lowest, descend
from mpibcd.verification.reference import Reference
from mpibcd.verification.variables import Variables

#: At the default tolerance, f - f* is at most this share of the whole fall.
_DEFAULT_GAP = 1e-6
#: The solver's exponential stops falling a little below this.
_UNDERFLOW = 1e-290


class StoredStates:
    """f and ‖∇f‖ at the S stored states, with the rounding allowed in each. Shapes are (S,)."""

    def __init__(self, run: Run, reference: Reference) -> None:
        self.run, self.reference = run, reference
        x = run.trajectory.x
        batches = [x[first : first + 32] for first in range(0, len(x), 32)]
        self.values = np.concatenate([reference.values(batch) for batch in batches])
        gradients = (reference.residuals(batch, uncentred=True) for batch in batches)
        self.norms = np.concatenate([np.linalg.norm(batch, axis=1) for batch in gradients])
        self.value_slack, self.norm_slack = reference.rounding(x, self.values)
        if reference.offsets is not None:  # they multiply the error of the intercept's gradient
            self.norm_slack *= 1 + np.linalg.norm(reference.offsets)
        factored = (Variables(phase) for phase in run.phases if phase.factors is not None)
        self.norm_slack *= max((variables.amplification for variables in factored), default=1)
        # The allowance grows with ‖x‖, and must not grow until it excuses anything.
        for slack, series in ((self.value_slack, self.values), (self.norm_slack, self.norms)):
            np.minimum(slack, 1e-2 * (np.abs(series) + abs(series[0])) + slack[0], out=slack)
        self.norm_slack += 1e-10 * self.norms
        self.value_slack += _UNDERFLOW

    def findings(self) -> list[Finding]:
        """The checks of the start, the stored values, the claim to have converged, and f*."""
        run, samples = self.run, self.run.trajectory
        findings = [
            self._start(),
            self._series("objective", samples.objective, self.values, self.value_slack),
            self._series("gradient norm", samples.gradient_norm, self.norms, self.norm_slack),
        ]
        on_data = isinstance(self.reference, DataReference)
        if run.stop_reason == "converged":
            by_gap = on_data and run.attributes["format_version"] > 1
            by_gap = by_gap and run.settings.get("tol") is None
            findings.append(self._at_minimum() if by_gap else self._convergence())
        if "newton_from" in run.attributes:
            findings.append(self._newton_steps(run.attributes["newton_from"]))
        if on_data and run.gap_bound is not None:
            findings.append(self._gap_bound(run.gap_bound))
        return [*findings, self._minimum()] if "minimum" in run.attributes else findings

    @cached_property
    def _lowest(self) -> Lowest:
        assert isinstance(self.reference, DataReference)
        return descend(self.reference, self.run.x)

    @cached_property
    def _gap(self) -> tuple[float, float]:
        """By how much Newton's method lowers the last f, and the rounding error of that."""
        return self.values[-1] - self._lowest.value, 1e-12 * abs(self.values[-1]) + _UNDERFLOW

    def _at_minimum(self) -> Finding:
        """At the default tolerance, to converge is to reach the minimum, whatever the gradient."""
        gap, rounding = self._gap
        first = float(self.reference.values(self.reference.start[None])[0])
        fall = first - self._lowest.value
        evidence = f"f is {max(gap, 0):.3g} above Newton's least, after a fall of {fall:.3g}"
        reached = gap <= _DEFAULT_GAP * fall + rounding + self.reference.epsilon**2 * abs(first)
        fault = None if reached else f"the run says that it converged, but {evidence}"
        return judged("convergence", fault, evidence)

    def _gap_bound(self, claimed: float) -> Finding:
        """The penalty's strong convexity bounds f* from below, once the intercept is the best."""
        assert isinstance(self.reference, DataReference)
        (gap, rounding), penalty = self._gap, self.reference.penalty
        if not gap <= claimed + rounding:
            fault = f"the run says f − f* ≤ {claimed:.3g}, but a point lies {gap:.3g} lower"
            return Finding("gap bound", "failed", fault)
        evidence = f"the run says f − f* ≤ {claimed:.3g}, and no point found lies lower than that"
        if penalty.any():
            gradient = self.reference.residuals(self._lowest.x[None])[0, penalty > 0]
            bound = max(gap, 0) + gradient @ gradient / (2 * penalty.max())
            evidence += f"; recomputed, f − f* ≤ {bound + rounding:.3g}"
        return Finding("gap bound", "passed", evidence)

    def _newton_steps(self, first: int) -> Finding:
        ticks = self.run.trajectory.tick
        rose = ~(np.diff(self.values) <= self.value_slack[1:]) & (ticks[:-1] >= first)
        faults = (f"f rises at tick {tick}" for tick in ticks[1:][rose])
        evidence = f"f fell from tick {first} to {self.run.ticks}; these steps are not replayed"
        return judged("Newton steps", next(faults, None), evidence)

    def _minimum(self) -> Finding:
        """Reports measure every gap from the stored f*."""
        stored, known = self.run.attributes["minimum"], self.reference.minimum(self.run.x)
        if known is None:
            return Finding("minimum", "failed", "the run stores an f*, but the problem states none")
        close = abs(stored - known.value) <= self.value_slack[0] + known.error
        fault = f"the run says f* = {stored:.15g}, but the problem gives {known.value:.15g}"
        return judged("minimum", None if close else fault, "the stored f* is the problem's")

    def _start(self) -> Finding:
        if source := self.run.attributes.get("warm_start"):
            return Finding("start", "not checked", f"the run was started from {source}")
        start = self.reference.start
        distance = np.linalg.norm(self.run.trajectory.x[0] - start)
        close = distance <= 1e-9 * np.linalg.norm(start)
        fault = None if close else f"x(0) is {distance:.3g} from the problem's start"
        return judged("start", fault, "x(0) is the problem's start")

    def _series(
        self, check: str, stored: np.ndarray, recomputed: np.ndarray, slack: np.ndarray
    ) -> Finding:
        wrong = ~((np.abs(stored - recomputed) <= slack) & np.isfinite(recomputed))
        compared = np.ones_like(wrong)
        if self.run.stop_reason == "diverged":
            # The solver's precision may overflow where float64 does not.
            compared = np.abs(self.values) + self.norms < 1e28
        faults = (
            f"at tick {self.run.trajectory.tick[k]} the run says {stored[k]:.15g}, "
            f"but the stored state gives {recomputed[k]:.15g}"
            for k in np.flatnonzero(wrong & compared)
        )
        evidence = f"recomputed at {compared.sum()} stored states"
        if not compared.all():
            evidence += f", leaving out {(~compared).sum()} near overflow"
        return judged(check, next(faults, None), evidence)

    def _convergence(self) -> Finding:
        tolerance = self.run.setting("tol") or 0.0
        first = np.linalg.norm(self.reference.residuals(self.reference.start[None], uncentred=True))
        evidence = f"‖∇f‖ fell from {first:.3g} to {self.norms[-1]:.3g}, with tol = {tolerance:g}"
        wanted = tolerance * first
        if self.reference.thresholds is not None:  # near the largest useful λ₁, `first` is nearly 0
            last = self.run.x[None]
            balanced = self.reference.gradients(last) - self.reference.residuals(last)
            wanted = max(wanted, 0.01 * tolerance * np.linalg.norm(balanced))
        reached = self.norms[-1] <= wanted + min(self.norm_slack[-1], 9 * wanted)
        fault = None if reached else f"the run says that it converged, but {evidence}"
        return judged("convergence", fault, evidence)
