"""Measure a data problem, weigh up preconditioners for it, and scale it diagonally."""

from dataclasses import dataclass, replace

import numpy as np

from mpibcd.errors import InputError
from mpibcd.methods.curvature import Split, dominant_direction, margins_at
from mpibcd.methods.hessian import squares
from mpibcd.problems.linear import LinearShard, Sizes
from mpibcd.problems.objective import Vector
from mpibcd.problems.shard import Shard
from mpibcd.problems.variables import Variables

#: The most features whose m × m matrices count as small whatever the size of the data.
NARROW = 4096
#: Rows a feature in the Hessian sample behind a whitening.
WHITENING_ROWS = 20
#: The weight of the data's diagonal against the penalty's. Where there are more features than
#: rows, full Jacobi scaling spoils the directions that only the penalty curves.
_DIAGONAL_WEIGHT = 0.03
#: A direction is deflated if the next one has less than this share of its curvature.
_DEFLATED_BELOW = 0.3

# A typical core. Only ratios of these matter, and fixing them keeps runs reproducible.
_BYTES_A_SECOND = 25e9
_FLOP_BYTES_A_SECOND = 600e9
_OVERHEAD_SECONDS = 2e-4


@dataclass(frozen=True)
class Shape:
    """The size of a data problem over all its ranks."""

    rows: int
    size: int
    entries: int
    itemsize: int
    ranks: int

    def suits_whitening(self) -> bool:
        """Whether the m × m matrices, and a dense copy of sparse data, are affordable."""
        dense = self.rows * self.size
        narrow = self.size <= NARROW or 16 * self.size**2 * self.ranks <= dense
        return narrow and dense <= max(3 * self.entries, 8_000_000)

    def sample_rows(self, per_feature: int) -> int:
        """How many rows to build a Hessian from: more where they cost next to nothing."""
        return min(max(per_feature * self.size, 2_000_000_000 // self.size**2), self.rows)

    def sweeps(self, rows: int) -> float:
        """The cost, in sweeps, of m × m products with `rows` rows and one factorisation."""
        flops = (rows / self.ranks + self.size) * self.size**2
        sweep = self.entries * self.itemsize / self.ranks / _BYTES_A_SECOND + _OVERHEAD_SECONDS
        return 3 + flops * self.itemsize / _FLOP_BYTES_A_SECOND / sweep

    def whitening_sweeps(self) -> float:
        """The cost of whitening, in sweeps."""
        rewritten = self.rows - self.rows // self.ranks * self.defers()
        return self.sweeps(rewritten + self.sample_rows(WHITENING_ROWS))

    def defers(self) -> bool:
        """Whether whitening should only decouple the blocks, and leave the rest to each update.

        That saves 1/n of its work but rounds more, which small float32 problems need not accept.
        """
        return self.ranks <= 8 and (self.itemsize == 8 or self.rows * self.size**2 >= 1e10)


def shape_of(shard: Shard, split: Split) -> Shape:
    """The problem's size."""
    entries = int(split.add(shard.work)[0])
    return Shape(shard.rows, shard.size, entries, shard.dtype.itemsize, split.team.size)


def measured(shard: LinearShard, split: Split) -> LinearShard:
    """The shard with its `sizes`. Refuses data whose products would overflow."""
    sizes = Sizes(*squares(shard, split, shard.curvatures(np.zeros(shard.rows), 0.0)))
    largest = max(sizes.diagonal.max(), shard.loss.weights.max(), np.abs(shard.loss.targets).max())
    with split.team.together():
        if not largest < 1e-6 * float(np.finfo(shard.dtype).max):
            other = " or use --dtype float64" if shard.dtype == np.float32 else ""
            raise InputError(
                f"the features, weights or targets are so large that their products overflow "
                f"{shard.dtype}: rescale them{other}"
            )
    return replace(shard, sizes=sizes)


def diagonal_scale(shard: LinearShard, split: Split, curvatures: Vector) -> Vector:
    """A scaling that evens out the diagonal of the Hessian with these row `curvatures`."""
    diagonal = _DIAGONAL_WEIGHT * squares(shard, split, curvatures)[1] + shard.penalty
    return 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))


def rescaled(shard: LinearShard, split: Split, variables: Variables) -> LinearShard:
    """The shard in `variables` that leave its columns as they are."""
    image = None
    if variables.scale is not None and variables.deflation is not None:
        scaled = rescaled(shard, split, Variables(scale=variables.scale))
        image = margins_at(scaled, split, variables.deflation)[1].astype(shard.dtype)
    return replace(shard, variables=variables, image=image)


def deflated(shard: LinearShard, split: Split, curvatures: Vector, seed: int) -> LinearShard:
    """The scaled shard with its most curved direction shrunk to match the next, if that helps.

    Features that are not centred, such as word counts, have one such direction: their mean. It
    would limit the step, and it runs through every block.
    """
    direction, share = dominant_direction(shard, split, curvatures, seed)
    if not share < _DEFLATED_BELOW:
        return shard
    # The gradient's rounding error grows by as much as the direction shrinks.
    shrunk = max(share, 1e-2 if shard.dtype == np.float32 else 1e-4) ** 0.5
    direction *= (1 - shrunk) ** 0.5
    return rescaled(shard, split, replace(shard.variables, deflation=direction))
