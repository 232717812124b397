"""Recompute what a run says about its stored states."""

from collections.abc import Iterator

import numpy as np

from mpibcd.runfile.run import Run
from mpibcd.verification.claims import UNDERFLOW, stops_by_gap
from mpibcd.verification.data_reference import DataReference
from mpibcd.verification.findings import Finding, judged
from mpibcd.verification.gap import search_minimum
from mpibcd.verification.reference import Reference, Rounding, tracked
from mpibcd.verification.variables import PhaseMap


class StoredStates:
    """f and ‖∇f‖ at the S stored states, with the rounding allowed in each. Shapes are (S,)."""

    def __init__(self, run: Run, reference: Reference) -> None:
        self.run, self.reference, parts = run, reference, []
        x = run.trajectory.x
        for first in tracked(range(0, len(x), reference.batch), "recomputing states", "batches"):
            values = reference.values(points := x[first : first + reference.batch])
            norms = np.linalg.norm(reference.residuals(points, uncentred=True), axis=1)
            parts.append((values, norms, *reference.rounding(points, values)))
        self.values, self.norms, *rounding = map(np.concatenate, zip(*parts, strict=True))
        self.rounding = Rounding(*rounding)
        self.value_slack, self.norm_slack = self.rounding.value, self.rounding.norm
        if reference.offsets is not None:  # they multiply the error of the intercept's gradient
            self.norm_slack *= 1 + np.linalg.norm(reference.offsets)
        factored = (PhaseMap(phase) for phase in run.phases if phase.factors is not None)
        self.norm_slack *= max((variables.amplification for variables in factored), default=1)
        # The allowance grows with ‖x‖, and must not grow until it excuses anything.
        for slack, series in ((self.value_slack, self.values), (self.norm_slack, self.norms)):
            np.minimum(slack, 1e-2 * (np.abs(series) + abs(series[0])) + slack[0], out=slack)
        self.norm_slack += 1e-10 * self.norms
        self.value_slack += UNDERFLOW

    def findings(self) -> Iterator[Finding]:
        """The checks of the start, the stored values, a tolerance on the gradient, and f*."""
        run, samples = self.run, self.run.trajectory
        yield self._start()
        yield self._series("objective", samples.objective, self.values, self.value_slack)
        yield self._series("gradient norm", samples.gradient_norm, self.norms, self.norm_slack)
        by_gap = isinstance(self.reference, DataReference) and stops_by_gap(run)
        if run.stop_reason == "converged" and not by_gap:
            yield self._convergence()
        if "newton_from" in run.attributes:
            yield self._newton_steps(run.attributes["newton_from"])
        if "minimum" in run.attributes:
            yield self._minimum()

    def _newton_steps(self, first: int) -> Finding:
        ticks = self.run.trajectory.tick
        rose = ~(np.diff(self.values) <= self.value_slack[1:]) & (ticks[:-1] >= first)
        faults = (f"f rises at tick {tick}" for tick in ticks[1:][rose])
        evidence = f"f fell from tick {first} to {self.run.ticks}; these steps are not replayed"
        return judged("Newton steps", next(faults, None), evidence)

    def _minimum(self) -> Finding:
        """Reports measure every gap from the stored f*."""
        stored, known = self.run.attributes["minimum"], search_minimum(self.reference, self.run.x)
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
        if self.reference.thresholds.any():  # near the largest useful λ₁, `first` is nearly 0
            last = self.run.x[None]
            balanced = self.reference.gradients(last) - self.reference.residuals(last)
            wanted = max(wanted, 0.01 * tolerance * np.linalg.norm(balanced))
        reached = self.norms[-1] <= wanted + min(self.norm_slack[-1], 9 * wanted)
        fault = None if reached else f"the run says that it converged, but {evidence}"
        return judged("convergence", fault, evidence)
