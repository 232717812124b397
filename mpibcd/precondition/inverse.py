"""The preconditioner of the synchronous solver, which leaves the data as it is. Collective."""

from typing import cast

from mpibcd.objectives.linear import LinearShard
from mpibcd.objectives.objective import Vector
from mpibcd.objectives.shard import Operator
from mpibcd.precondition.classes import ClassFactors, Factored, inverse_of_mean
from mpibcd.precondition.diagonal import diagonal_scale
from mpibcd.precondition.factors import fit_factors
from mpibcd.precondition.following import FollowingInverse
from mpibcd.precondition.hessian import factor_hessian
from mpibcd.precondition.shape import Shape

#: A Hessian from r rows a feature cuts the gap about r-fold a sweep, and costs sweeps in proportion
#: to r·m²/N. Their sum is least near r = `_BALANCE`·√N/m, which is kept within these bounds.
_BALANCE, _FEWEST_ROWS, _MOST_ROWS = 30, 4, 32
#: What a new scale costs, with or without factors, in sweeps.
_SCALING_SWEEPS = 4.0


def hessian_rows(shape: Shape) -> int:
    """The size of the Hessian's sample. Less than whitening takes: the solver mends the rest."""
    balanced = round(_BALANCE * shape.rows**0.5 / shape.size)
    return shape.sample_rows(min(max(balanced, _FEWEST_ROWS), _MOST_ROWS))


def inverse_sweeps(shape: Shape, kind: str, classes: int) -> float:
    """What `inverse_hessian` costs."""
    # Each of K classes has a factor from half the rows, and a sweep takes about K/4 times as long.
    dearer = min(max(classes / 2, 1), 1.5)
    return dearer * shape.sweeps(hessian_rows(shape)) if kind == "whiten" else _SCALING_SWEEPS


def inverse_by_factors(
    shard: LinearShard, shape: Shape, curvatures: Vector, seed: int, insist: bool, led: bool
) -> Operator | None:
    """`inverse_hessian` from a few factors. Unless it must `insist`, None if they do not fit.

    `led` says that one rank alone will apply it.
    """
    grid, rival = shard.grid, None if insist else inverse_sweeps(shape, "whiten", 1)
    single, classes = shard.with_classes(1), shard.classes
    # At x = 0 the gain makes a model that the classes share exact for a move whose mean is 0.
    shared = shard.shared(curvatures) * (classes / (classes - 1) if classes > 1 else 1)
    model, fits = fit_factors(single, shape, shared, seed, rival)
    if not model:
        return None
    if led and fits and FollowingInverse.suits(shard):
        return FollowingInverse(shard, model, curvatures)
    factor: Factored = model.variables(single.ridge)
    factor = factor if led else grid.team.broadcast(factor)
    if classes > 1:
        factor = ClassFactors([factor] * classes, inverse_of_mean(single))
    return lambda block: factor.solve(grid.join(block))[shard.span]


def inverse_hessian(
    shard: LinearShard, shape: Shape, kind: str, curvatures: Vector, seed: int
) -> Operator:
    """Roughly the inverse of the Hessian with these `curvatures`, from blocks to blocks."""
    grid = shard.grid
    if kind == "diagonal":
        squared = diagonal_scale(shard, grid, curvatures)[shard.span] ** 2
        return lambda block: squared * block
    if kind == "factors":
        return cast(Operator, inverse_by_factors(shard, shape, curvatures, seed, True, False))
    factor = factor_hessian(shard, grid, curvatures, hessian_rows(shape), seed)
    return lambda block: factor.solve(grid.join(block))[shard.span]
