"""What the solver asks of the function that it minimises."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mpibcd.objectives.columns import Array
from mpibcd.objectives.objective import Vector
from mpibcd.objectives.shard import Operator, Shard
from mpibcd.parallel.grid import Grid
from mpibcd.solver.vectors import Vectors

#: A pass over this share of a rank's data runs inside `pacing(share)`, which injects delays.
Pacing = Callable[[float], AbstractContextManager[Any]]


@dataclass(frozen=True, eq=False)
class Iterate:
    """A block of `x` and of the smooth part's gradient, with f and this rank's margins, if any."""

    x: Vector
    objective: float
    gradient: Vector
    margins: Array = field(default_factory=lambda: np.zeros(0))
    #: Whether all of it was computed in float64.
    exact: bool = False
    #: Whether the margins were moved along with x, and not computed from it.
    tracked: bool = False
    #: The loss's slopes, where they hold more digits than the margins can.
    slopes: Vector | None = None


class Problem(ABC):
    """f on the blocks of `grid`."""

    def __init__(self, shard: Shard, grid: Grid) -> None:
        self.vectors, self.penalty = Vectors(grid), shard.penalty[grid.span]
        self.convex, self.quadratic = shard.total_rows > 0, shard.quadratic
        self.least, self._dtype = shard.least, shard.dtype
        #: Whether to compute in float64, as it must once float32 hides the gradient.
        self.exact = False

    @property
    def dtype(self) -> Any:
        """The precision of its products."""
        return np.dtype(np.float64) if self.exact else self._dtype

    def rounded(self, vector: Vector) -> Vector:
        """`vector` as its products will see it."""
        return vector.astype(self.dtype, copy=False).astype(np.float64, copy=False)

    @abstractmethod
    def evaluate(self, x: Vector) -> Iterate:
        """Everything about `x`."""

    def trial(self, at: Iterate, x: Vector) -> Iterate:
        """`evaluate`, for a search from `at`. It may be an estimate until it is accepted."""
        return self.evaluate(x)

    def accept(self, trial: Iterate) -> Iterate:
        """The last trial, as the point to go on from."""
        return trial

    def inverse_hessian(self, at: Iterate, seed: int) -> Operator:
        """A preconditioner for the curvature `at` a point, whose gradient is not read."""
        return lambda vector: vector

    def fall_back(self) -> None:
        """Give up factors, from the next `inverse_hessian` on."""
        raise NotImplementedError


class ObjectiveProblem(Problem):
    """An objective without data."""

    def __init__(self, shard: Shard, grid: Grid, pacing: Pacing = nullcontext) -> None:
        super().__init__(shard, grid)
        self._shard, self._pacing = shard, pacing

    def evaluate(self, x: Vector) -> Iterate:
        whole = self.vectors.whole(x)
        with self.vectors.grid.team.together(), self._pacing(1.0):
            value, gradient = self._shard.evaluate(whole, np.zeros(0))
        return Iterate(x, self.vectors.sum(value), gradient, exact=True)
