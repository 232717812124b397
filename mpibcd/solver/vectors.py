"""Vectors of which a rank holds one block, so that a solver reads as serial algebra."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from mpibcd.objectives.columns import Array
from mpibcd.objectives.objective import Vector
from mpibcd.parallel.grid import Grid

T = TypeVar("T")


class Vectors:
    """Every number that it returns is the same on all ranks, so all take the same decisions."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self.size = grid, grid.offsets[-1]

    def dot(self, left: Vector, right: Vector) -> float:
        """left·right."""
        return self.sum(left @ right)

    def sum(self, own: Any) -> float:
        """A sum over coordinates, given that over this rank's block."""
        return self.grid.add(own)[0]

    def sums(self, own: Sequence[Any] | Vector) -> Vector:
        """Several such sums at once."""
        return np.array(self.grid.add(*own))

    def whole(self, block: Vector) -> Vector:
        """All coordinates."""
        return self.grid.join(block)

    def block(self, whole: Array) -> Vector:
        """This rank's coordinates."""
        return whole[self.grid.span]

    def agreed(self, value: T) -> T:
        """Rank 0's `value`, since ranks on different CPUs may round differently."""
        return self.grid.team.broadcast(value)
