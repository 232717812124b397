"""An objective as the analysis evaluates it: in float64, at many points at once."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpibcd.objectives.objective import Objective
from mpibcd.problems.catalog import start_of
from mpibcd.runfile.run import Floats, Phase


@dataclass(frozen=True)
class Constants:
    """L and μ, each None where it is not known, and how each was obtained."""

    lipschitz: float | None
    lipschitz_source: str
    pl_constant: float | None
    pl_source: str
    #: Assumption 1.2.
    finite_minimisers: bool = True


@dataclass(frozen=True)
class Minimum:
    """f* lies in [value − error, value]. The error is infinite where nothing bounds it."""

    value: float
    error: float
    source: str


def soft_threshold(values: Floats, by: Floats) -> Floats:
    """The proximal map of Σⱼ by[j]·|xⱼ|."""
    return np.sign(values) * np.maximum(np.abs(values) - by, 0)


class Reference(ABC):
    """The objective of a run, rebuilt from its source and not from the solver's kernels."""

    #: The rounding unit of the solver's arithmetic on this objective.
    epsilon = float(np.finfo(np.float64).eps)
    #: The first point of a run without a warm start, shape (m,).
    start: Floats
    #: With an L1 penalty, its slope along each coordinate. `gradients` leave it out.
    thresholds: Floats | None = None
    #: What was taken off each column, if the points are in centred coordinates.
    offsets: Floats | None = None

    @abstractmethod
    def values(self, points: Floats) -> Floats:
        """f at each row of `points`, which has shape (k, m)."""

    @abstractmethod
    def gradients(self, points: Floats, blocks: Sequence[slice] | None = None) -> Floats:
        """∇f at each row, shape (k, m). With `blocks`, row r need only be right in `blocks[r]`."""

    def residuals(self, points: Floats, uncentred: bool = False) -> Floats:
        """The shortest subgradient of f at each row: ∇f, unless there is an L1 penalty."""
        gradients = self.gradients(points)
        if uncentred and self.offsets is not None:
            tables = gradients.reshape(len(points), len(self.offsets), -1)
            gradients = (tables + self.offsets[:, None] * tables[:, -1:]).reshape(points.shape)
        if self.thresholds is None:
            return gradients
        away = gradients + self.thresholds * np.sign(points)
        return np.where(points == 0, soft_threshold(gradients, self.thresholds), away)

    @abstractmethod
    def rounding(self, points: Floats, values: Floats) -> tuple[Floats, Floats]:
        """How far an honest solver's f and ‖∇f‖ may be from ours at each row, shape (k,) each."""

    def cancellation(self, x: Floats) -> Floats:
        """The rounding error left in each entry of ∇f near `x`, however small its terms sum to."""
        return np.zeros(len(x))

    @abstractmethod
    def constants(self, phase: Phase | None = None) -> Constants:
        """L and μ in the variables of `phase`."""

    @abstractmethod
    def minimum(self, near: Floats) -> Minimum | None:
        """f*, if it is known or can be found from the point `near`."""


class ObjectiveReference(Reference):
    """A built-in problem or a user's objective."""

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self.start = start_of(objective)

    def values(self, points: Floats) -> Floats:
        value = self.objective.value
        return np.array([value(x) if np.isfinite(x).all() else np.nan for x in points])

    def gradients(self, points: Floats, blocks: Sequence[slice] | None = None) -> Floats:
        gradients = np.full_like(points, np.nan)
        blocks = blocks or [slice(0, len(self.start))] * len(points)
        for row in np.flatnonzero(np.isfinite(points).all(axis=1)).tolist():
            gradients[row, blocks[row]] = self.objective.block_gradient(points[row], blocks[row])
        return gradients

    def rounding(self, points: Floats, values: Floats) -> tuple[Floats, Floats]:
        # The code is the solver's own, so only another machine's libraries make a difference.
        # Near a minimum that comes from cancelling terms, whose size the start gives away.
        probes = np.stack([self.start, self.start + 0.01 * (1 + np.abs(self.start))])
        value = np.nanmax(np.abs(self.values(probes)))
        slope = np.nanmax(np.linalg.norm(self.gradients(probes), axis=1))
        return 1e-11 * np.abs(values) + 1e-14 * value, np.full(len(points), 1e-12 * slope)

    def constants(self, phase: Phase | None = None) -> Constants:
        lipschitz = getattr(self.objective, "lipschitz", None)
        pl_constant = getattr(self.objective, "pl_constant", None)
        return Constants(
            lipschitz,
            "known" if lipschitz else "the problem states no global L",
            pl_constant,
            "known" if pl_constant else "the problem states no global μ",
            bool(getattr(self.objective, "finite_minimisers", True)),
        )

    def minimum(self, near: Floats) -> Minimum | None:
        known = getattr(self.objective, "minimum", None)
        return None if known is None else Minimum(float(known), 0.0, "known for this problem")
