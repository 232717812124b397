"""One rank's share of an objective: what it computes, and what it must hear from its peers."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpibcd.errors import InputError
from mpibcd.objectives.columns import Array, Poll
from mpibcd.objectives.objective import Objective, Vector
from mpibcd.objectives.penalty import Penalty
from mpibcd.objectives.variables import Variables

#: A linear or affine map from a whole vector.
Operator = Callable[[Vector], Vector]


@dataclass(frozen=True)
class Point:
    """The whole of `w`, its margins and f there, with this rank's margins and block gradient."""

    w: Vector
    margins: Vector
    objective: float
    own_margins: Array
    gradient: Vector


class Shard(ABC):
    """The block `span` of `size` variables.

    A `view` has `size` entries. Unless `needs_view`, only those in `span` are read. Where
    several ranks hold a block, whatever gives a gradient is collective among them.
    """

    span: slice
    size: int
    #: The length of this rank's margins, and N; both 0 for an objective without margins.
    rows = total_rows = 0
    #: The margins of a row, and so the coordinates of a feature.
    classes = 1
    dtype: Any = np.dtype(np.float64)
    needs_view = True
    variables = Variables()
    #: Roughly how many numbers an update reads.
    work = 0
    #: On the user's coordinates.
    penalty: Penalty
    #: On the block `span`, in the variables that a method steps in, if those are only scaled.
    block_penalty: Penalty
    #: Whether the Hessian is the same everywhere.
    quadratic = False
    #: A lower bound on f, from which its fall is measured.
    least = 0.0
    #: L, where it is known.
    lipschitz: float | None = None
    #: Whether the minimisers are finitely many, as Assumption 1 asks.
    finite_minimisers = True

    def margins(self, block: Vector, out: Array, poll: Poll = None) -> Array:
        """Fill and return `out` with this block's part of the margins."""
        return out

    def compile(self) -> None:
        """Compile the kernels that a solve will use, or load them from the cache."""
        return

    def measured(self) -> "Shard":
        """Collective: the shard, knowing what it must of its data."""
        return self

    def squared_noise(self, x: Vector, span: slice, objective: float) -> float:
        """What `x`, the user's coordinates `span`, adds to the squared rounding error of ∇f."""
        return 0.0

    @abstractmethod
    def gradient(self, view: Vector, others: Array, out: Array, poll: Poll = None) -> Vector:
        """The block gradient, given the sum of the other blocks' margins. Fills `out` too."""

    @abstractmethod
    def evaluate(self, view: Vector, margins: Vector, poll: Poll = None) -> tuple[float, Vector]:
        """This block's term of the objective and its gradient, given the sum of all margins."""

    @abstractmethod
    def hessian(self, at: Point, anywhere: bool, margins_of: Operator) -> Operator:
        """This block of the Hessian's product, at `at` or where it is greatest `anywhere`."""

    @abstractmethod
    def pl_constant(self) -> float | None:
        """A lower bound on μ in these variables, if one is known."""

    @abstractmethod
    def part(self, span: slice, packed: bool = False) -> "Shard":
        """A block of this shard, which must hold every variable. `packed` copies dense data."""


class ObjectiveShard(Shard):
    """A block of an objective that every rank holds whole."""

    def __init__(self, objective: Objective, span: slice) -> None:
        self.objective, self.span, self.size = objective, span, objective.size
        self.penalty = Penalty(np.zeros(self.size))
        self.block_penalty = self.penalty[span]
        self.work = 100_000  # unknown: assume a millisecond or less
        self.lipschitz = getattr(objective, "lipschitz", None)
        self.finite_minimisers = getattr(objective, "finite_minimisers", True)

    def gradient(self, view: Vector, others: Array, out: Array, poll: Poll = None) -> Vector:
        gradient = np.array(self.objective.block_gradient(view.copy(), self.span), np.float64)
        wanted = (self.span.stop - self.span.start,)
        if gradient.shape != wanted:
            raise InputError(
                f"block_gradient returned shape {gradient.shape} for coordinates "
                f"{self.span.start}:{self.span.stop}; it must return only those, shape {wanted}"
            )
        return gradient

    def evaluate(self, view: Vector, margins: Vector, poll: Poll = None) -> tuple[float, Vector]:
        value = float(self.objective.value(view.copy())) if self.span.start == 0 else 0.0
        return value, self.gradient(view, margins, margins)

    def hessian(self, at: Point, anywhere: bool, margins_of: Operator) -> Operator:
        """By differences. For `anywhere` the local figure is doubled, which proves nothing."""
        nudge, none = 1e-6 * max(float(np.linalg.norm(at.w)), 1.0), at.margins
        factor = (2 if anywhere else 1) / nudge
        return lambda v: factor * (self.gradient(at.w + nudge * v, none, none) - at.gradient)

    def pl_constant(self) -> float | None:
        return getattr(self.objective, "pl_constant", None)

    def part(self, span: slice, packed: bool = False) -> Shard:
        return ObjectiveShard(self.objective, span)
