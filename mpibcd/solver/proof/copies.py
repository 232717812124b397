"""Columns that are exact copies of one another, to which a ridge gives equal coefficients.

Only the ridge curves along their difference, and beside large columns float64 cannot see it.
"""

import numpy as np

from mpibcd.objectives.columns import Array
from mpibcd.objectives.objective import Vector
from mpibcd.objectives.shard import Operator
from mpibcd.solver.data_problem import DataProblem


def averaging(problem: DataProblem) -> Operator:
    """What gives each set of equal columns its mean coefficient, and so keeps the margins."""
    shard, vectors = problem.shard, problem.vectors
    if shard.classes > 1 or not problem.penalty.smooth:
        return lambda x: x
    random = np.random.default_rng(problem.grid.layer).random(shard.rows)
    lengths = np.sqrt(shard.sizes.rows)  # or one huge row would swamp the others
    random /= np.where(lengths > 0, lengths, 1.0)
    sums = vectors.whole(problem.pull_back(random * shard.loss.weights))
    order = np.argsort(sums)
    differs = np.abs(np.diff(sums[order])) > 1e-14 * np.abs(sums[order][1:])
    # Two sums of many may agree by chance, so the columns' lengths must agree too.
    lengths = shard.sizes.diagonal[order]
    differs |= (np.abs(np.diff(lengths)) > 1e-12 * lengths[1:]) | (np.diff(shard.ridge[order]) != 0)
    groups = np.empty(shard.size, np.intp)
    groups[order] = np.append(0, np.cumsum(differs))
    counts = np.bincount(groups)

    def averaged(x: Vector) -> Vector:
        return vectors.block((np.bincount(groups, vectors.whole(x)) / counts)[groups])

    return averaged if vectors.agreed(len(counts) < shard.size) else lambda x: x


def alike(problem: DataProblem) -> Array:
    """Which coordinates' columns are as long as another, as near copies are."""
    classes = problem.shard.classes
    lengths = problem.shard.sizes.diagonal[::classes]
    order, found = np.argsort(lengths), np.zeros(len(lengths), bool)
    close = np.diff(lengths[order]) <= 1e-9 * lengths[order][1:]
    found[order[1:][close]] = found[order[:-1][close]] = True
    return problem.vectors.block(np.repeat(found, classes))
