"""An objective as the analysis evaluates it: in float64, at many points at once."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from mpibcd.objectives.objective import Objective
from mpibcd.problems.catalog import start_of
from mpibcd.progress import Progress
from mpibcd.runfile.run import Floats, Phase

EPSILON = float(np.finfo(np.float64).eps)
Item = TypeVar("Item")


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


class Rounding(NamedTuple):
    """What rounding may do in an honest solver, with an entry or a row for each point."""

    #: How far its f and ‖∇f‖ may be from ours.
    value: Floats
    norm: Floats
    #: The error in each entry of ∇f, however small a number its terms sum to.
    sums: Floats
    #: The root mean square of the margins' errors, weighted by the rows' curvatures.
    margins: Floats


def tracked(items: Sequence[Item], action: str, unit: str) -> Iterator[Item]:
    """The `items`, with their progress shown if they take long."""
    with Progress(action, unit) as progress:
        for done, item in enumerate(items):
            progress(done, done / len(items))
            yield item


def soft_threshold(values: Floats, by: Floats) -> Floats:
    """The proximal map of Σⱼ by[j]·|xⱼ|."""
    return np.sign(values) * np.maximum(np.abs(values) - by, 0)


class Reference(ABC):
    """The objective of a run, rebuilt from its source and not from the solver's kernels."""

    #: The rounding unit of the solver's arithmetic on this objective.
    epsilon = EPSILON
    #: The first point of a run without a warm start, shape (m,).
    start: Floats
    #: The L1 penalty's slope along each coordinate. `gradients` leave it out.
    thresholds: Floats
    #: The most points to evaluate at once.
    batch = 32
    known_minimum: Minimum | None = None
    #: What was taken off each column, if the points are in centred coordinates.
    offsets: Floats | None = None

    @abstractmethod
    def values(self, points: Floats) -> Floats:
        """f at each row of `points`, which has shape (k, m)."""

    @abstractmethod
    def gradients(self, points: Floats, blocks: list[slice] | None = None) -> Floats:
        """∇f at each row, shape (k, m). With `blocks`, row r need only be right in `blocks[r]`."""

    def residuals(self, points: Floats, uncentred: bool = False) -> Floats:
        """The shortest subgradient of f at each row: ∇f, unless there is an L1 penalty."""
        gradients = self.gradients(points)
        if uncentred and self.offsets is not None:
            tables = gradients.reshape(len(points), len(self.offsets), -1)
            gradients = (tables + self.offsets[:, None] * tables[:, -1:]).reshape(points.shape)
        return self.shortest_subgradient(points, gradients)

    def shortest_subgradient(self, points: Floats, gradients: Floats) -> Floats:
        """From the `gradients` at the `points`."""
        away = gradients + self.thresholds * np.sign(points)
        return np.where(points == 0, soft_threshold(gradients, self.thresholds), away)

    @abstractmethod
    def rounding(self, points: Floats, values: Floats) -> Rounding:
        """At each row, where f is `values`."""

    @abstractmethod
    def constants(self, phase: Phase | None = None) -> Constants:
        """L and μ in the variables of `phase`."""


class ObjectiveReference(Reference):
    """A built-in problem or a user's objective."""

    def __init__(self, objective: Objective) -> None:
        self.objective, self.start = objective, start_of(objective)
        self.thresholds = np.zeros_like(self.start)
        if (known := getattr(objective, "minimum", None)) is not None:
            self.known_minimum = Minimum(float(known), 0.0, "known for this problem")

    def values(self, points: Floats) -> Floats:
        value = self.objective.value
        return np.array([value(x) if np.isfinite(x).all() else np.nan for x in points])

    def gradients(self, points: Floats, blocks: list[slice] | None = None) -> Floats:
        gradients = np.full_like(points, np.nan)
        blocks = blocks or [slice(0, len(self.start))] * len(points)
        for row in np.flatnonzero(np.isfinite(points).all(axis=1)).tolist():
            gradients[row, blocks[row]] = self.objective.block_gradient(points[row], blocks[row])
        return gradients

    def rounding(self, points: Floats, values: Floats) -> Rounding:
        # The code is the solver's own, so only another machine's libraries make a difference.
        # Near a minimum that comes from cancelling terms, whose size the start gives away.
        probes = np.stack([self.start, self.start + 0.01 * (1 + np.abs(self.start))])
        value = np.nanmax(np.abs(self.values(probes)))
        slope = np.nanmax(np.linalg.norm(self.gradients(probes), axis=1))
        none = np.zeros(len(points))
        value = 1e-11 * np.abs(values) + 1e-14 * value
        return Rounding(value, none + 1e-12 * slope, np.zeros_like(points), none)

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
