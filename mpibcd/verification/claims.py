"""What a run on data claims of its distance from the minimum."""

from collections.abc import Iterator

from mpibcd.runfile.run import Run
from mpibcd.verification.data_reference import DataReference
from mpibcd.verification.findings import Finding
from mpibcd.verification.gap import Gap

#: The default stop promises a gap of about this share of its scale, and is held to five times it.
_SHARES = {"float64": 5e-9, "float32": 5e-8}
#: On more entries than this it promises only the share after it.
_LARGE_ENTRIES, _LARGE_SHARE = 4_000_000, 1e-6
#: The solver's exponential stops falling a little below this.
UNDERFLOW = 1e-290


def stops_by_gap(run: Run) -> bool:
    """Whether its `converged` on data is a claim about f − f*, and not about the gradient."""
    return run.attributes["format_version"] > 1 and run.settings.get("tol") is None


def check_claims(run: Run, f: DataReference) -> Iterator[Finding]:
    """The run's `gap_bound`, and what it says by `converged` without a tolerance."""
    converged = run.stop_reason == "converged" and stops_by_gap(run)
    if run.gap_bound is None and "gap_estimate" in run.attributes:
        yield Finding("gap bound", "not checked", "the run gives an estimate, and claims no bound")
    if run.gap_bound is None and not converged:
        return
    gap = Gap(f, run.x)
    if run.gap_bound is not None:
        yield _judged("gap bound", "the run says", run.gap_bound, gap)
    if converged:
        share = _SHARES.get(run.setting("dtype"), 0.0)
        if f.matrix.entries.size > _LARGE_ENTRIES:
            share = _LARGE_SHARE
        first, last = (abs(float(f.values(x))) for x in (f.start, run.x))
        # The least f may lie at infinity, where the scale is 0, if some coordinate is free to go.
        empty_class = f.intercept and not f.targets.any(axis=1).all()
        endless = not f.quadratic and (empty_class or not f.penalised)
        allowed = share * max(gap.scale(), endless * first) + 1e-12 * last + f.epsilon**2 * first
        yield _judged("convergence", "the run says that it converged, so", allowed, gap)


def _judged(check: str, says: str, claimed: float, gap: Gap) -> Finding:
    def refuted() -> bool:
        return not gap.least <= claimed + UNDERFLOW

    def confirmed() -> bool:
        return gap.most - 2 * gap.rounding <= claimed + UNDERFLOW

    gap.narrow(lambda: refuted() or confirmed())
    claim = f"{says} f − f* ≤ {claimed:.3g}"
    if refuted():
        return Finding(check, "failed", f"{claim}, but a point lies {gap.least:.3g} lower")
    found = f"a dual point gives f − f* ≤ {gap.most:.3g}"
    if not confirmed():
        found = f"could not confirm that, as f − f* may lie from {gap.least:.3g} to {gap.most:.3g}"
    if not gap.f.penalised:
        found += ". Without a penalty the figure is an estimate"
    return Finding(check, "passed" if confirmed() else "unconfirmed", f"{claim}; {found}")
