"""What `verify` found, check by check."""

from collections import Counter
from dataclasses import dataclass
from typing import Literal, get_args

Outcome = Literal["failed", "passed", "unconfirmed", "not checked"]


@dataclass(frozen=True)
class Finding:
    """The outcome of one check, with the evidence or the reason."""

    check: str
    outcome: Outcome
    detail: str

    def __str__(self) -> str:
        outcome = "FAILED" if self.outcome == "failed" else self.outcome
        return f"{outcome:<12} {self.check}: {self.detail}"


def judged(check: str, fault: str | None, evidence: str) -> Finding:
    """A failure if there is a `fault`, and otherwise a pass with its `evidence`."""
    return Finding(check, "failed", fault) if fault else Finding(check, "passed", evidence)


@dataclass(frozen=True)
class Verification:
    """All findings on one run. It is true if the run passed."""

    findings: tuple[Finding, ...]
    #: Why the objective could not be rebuilt, which leaves only the log audited.
    missing: str | None = None

    @property
    def failures(self) -> list[Finding]:
        """The checks that failed."""
        return [finding for finding in self.findings if finding.outcome == "failed"]

    @property
    def passed(self) -> bool:
        """Whether the objective was at hand and no check failed."""
        return not self.failures and self.missing is None

    def __bool__(self) -> bool:
        return self.passed

    def __getitem__(self, check: str) -> Finding:
        return {finding.check: finding for finding in self.findings}[check]

    @property
    def summary(self) -> str:
        """The verdict, and how many checks had each outcome."""
        found = Counter(finding.outcome for finding in self.findings)
        counts = ", ".join(f"{found[kind]} {kind}" for kind in get_args(Outcome) if found[kind])
        good = "not refuted" if found["unconfirmed"] else "verified"
        return f"{good if self.passed else 'FAILED' if self.failures else 'incomplete'}: {counts}"

    def __str__(self) -> str:
        return "\n".join([*map(str, self.findings), self.summary])
