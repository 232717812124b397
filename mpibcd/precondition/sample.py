"""Draw the rows that stand for all in a Hessian. Collective."""

from dataclasses import dataclass

import numpy as np

from mpibcd.objectives.columns import Array
from mpibcd.objectives.linear import LinearShard
from mpibcd.objectives.objective import Vector
from mpibcd.parallel.grid import Grid
from mpibcd.precondition.gram import sampled_diagonal


@dataclass(frozen=True)
class Sample:
    """Some `rows` of a layer. Summed over layers, AᵀA for A = diag(`weights`)·Z[`rows`] is about
    the loss's Hessian, whose `diagonal` is known."""

    rows: Array
    weights: Vector
    diagonal: Vector

    def part(self, positions: Array) -> "Sample":
        """The smaller sample of the rows at these `positions`, which must be a random choice."""
        growth = np.sqrt(len(self.rows) / max(len(positions), 1))
        return Sample(self.rows[positions], self.weights[positions] * growth, self.diagonal)

    def missed(self, seen: Vector) -> Vector:
        """What to add to the diagonal that was `seen`. A rare feature that the sample all but
        missed would look flat, and get a huge step."""
        return np.where(seen < self.diagonal / 2, self.diagonal - seen, 0.0)


def draw_sample(
    shard: LinearShard,
    grid: Grid,
    curvatures: Vector,
    count: int,
    seed: int,
    squares: tuple[Vector, Vector] | None = None,
) -> Sample:
    """About `count` rows in all, in proportion to their `curvatures` and lengths.

    `squares` are those of the shard at these curvatures, if the caller has them.
    """
    lengths, diagonal = squares or (shard.sizes.rows, None)
    if shard.applied is not None or not shard.sizes.diagonal.size:
        lengths, diagonal = shard.squares(curvatures)
    importance = curvatures * (lengths + lengths.sum() / max(len(lengths), 1))
    share = -(-count * len(lengths) // shard.total_rows)
    rows, chances = grid.across.broadcast(sample_rows(importance, share, seed + 1009 * grid.layer))
    weights = np.sqrt(curvatures[rows] / chances)
    if diagonal is None:
        diagonal = _diagonal(shard, grid, curvatures, rows, weights)
    return Sample(rows, weights, diagonal)


def _diagonal(
    shard: LinearShard, grid: Grid, curvatures: Vector, rows: Array, weights: Vector
) -> Vector:
    """The loss Hessian's diagonal. The sample's own saves a sweep, if it missed no feature.

    It has missed one whose curvature, since x = 0, seems to have fallen far more than the rows'.
    """
    at_zero = shard.sizes.curvatures
    now, first, moved = grid.total(curvatures.sum(), at_zero.sum(), (curvatures != at_zero).any())
    if moved and first:
        seen = grid.join(grid.over_rows(sampled_diagonal(shard.columns, rows, weights)))
        if np.all(seen >= now / first * shard.sizes.diagonal / 2):
            return seen
    return shard.squares(curvatures)[1]


def sample_rows(importance: Vector, count: int, seed: int) -> tuple[Array, Vector]:
    """About `count` rows, each with its chance of being drawn, which follows `importance`."""
    chances = (importance > 0).astype(np.float64)
    if chances.sum() > count:
        chances = importance * (count / importance.sum())
        for _ in range(4):  # pass on what the certain rows cannot use
            certain = chances >= 1
            rest = chances[~certain].sum()
            if not certain.any() or rest <= 0:
                break
            chances = np.where(certain, 1.0, chances * ((count - certain.sum()) / rest))
    rows = np.flatnonzero(np.random.default_rng(seed).random(len(chances)) < chances)
    return rows, np.minimum(chances[rows], 1.0)
