"""A sampled Hessian for each class of a multinomial problem. Collective.

Adding one vector to every class changes no probability. So a move has two parts: its mean over the
classes, along which only the penalty curves, and the rest, for which each class has a factor.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from mpibcd.objectives.columns import Array
from mpibcd.objectives.linear import LinearShard
from mpibcd.objectives.objective import Vector

#: The classes share one factor if theirs would outweigh both this and a rank's data.
_FACTOR_BYTES = 256 << 20
#: The mean's curvature counts as at least this share of the data's, or rounding would move it.
_LEAST_CURVATURE = 1e-10


class Factored(Protocol):
    """A factored matrix."""

    def solve(self, vector: Vector) -> Vector:
        """The matrix's inverse times `vector`."""


@dataclass(frozen=True)
class ClassFactors:
    """`factors` for each class, and for each feature the inverse curvature of the `mean`."""

    factors: list[Factored]
    mean: Vector

    def solve(self, vector: Vector) -> Vector:
        """H⁻¹·vector."""
        table = vector.reshape(len(self.mean), -1).T
        mean = table.mean(axis=0)
        rows = np.array([f.solve(row - mean) for f, row in zip(self.factors, table, strict=True)])
        return (rows - rows.mean(axis=0) + self.mean * mean).T.ravel()


def _affordable(shard: Any, entries: float) -> bool:
    """Whether each class may have a factor, beside data of so many `entries`."""
    limit = max(_FACTOR_BYTES // shard.dtype.itemsize, entries / shard.grid.team.size)
    return bool(shard.size**2 // shard.classes <= limit)


def factor_classes(
    shard: Any,
    curvatures: Array,
    count: int,
    factor: Callable[[LinearShard, Vector, int], Factored],
) -> ClassFactors:
    """The `factor` of each class for the `curvatures` of its margins.

    A shared factor samples `count` rows. A class's own takes half, as few rows curve in it.
    """
    single, grid, classes = shard.with_classes(1), shard.grid, shard.classes
    # At x = 0 this makes the factors exact for a move whose mean is 0.
    gain, curvatures = classes / (classes - 1), curvatures.reshape(-1, classes)
    unlike, entries = grid.total((curvatures != curvatures[:, :1]).any(), shard.work)

    def knowing(own: Vector, diagonal: Vector) -> LinearShard:
        """`single`, which needs no pass for the `diagonal` at these row curvatures."""
        known = replace(single.sizes, diagonal=diagonal, curvatures=own)
        return single if shard.applied is not None else replace(single, sizes=known)

    if unlike and _affordable(shard, entries):
        curvatures = gain * curvatures
        diagonals = grid.join(grid.over_rows(shard.columns.class_squares(curvatures)))
        pairs = zip(
            np.ascontiguousarray(curvatures.T), diagonals.reshape(-1, classes).T, strict=True
        )
        factors = [factor(knowing(own, diagonal), own, count // 2) for own, diagonal in pairs]
    else:
        own, diagonal = (
            gain * shard.shared(curvatures.ravel()),
            gain * shard.squares(curvatures.ravel())[1],
        )
        factors = [factor(knowing(own, diagonal[::classes]), own, count)] * classes
    return ClassFactors(factors, inverse_of_mean(single))


def inverse_of_mean(single: LinearShard) -> Vector:
    """For each feature, the inverse curvature of a move that all classes share."""
    # Whitened columns come only from a method that keeps the mean at 0.
    penalty = single.ridge * (single.applied is None)
    return 1 / np.where(penalty > 0, penalty + _LEAST_CURVATURE * single.sizes.diagonal, np.inf)
