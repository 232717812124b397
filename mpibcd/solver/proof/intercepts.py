"""The best intercepts for given coefficients. A dual point needs slopes that sum to 0."""

from dataclasses import replace

import numpy as np

from mpibcd.objectives.objective import Vector
from mpibcd.solver.data_problem import DataProblem
from mpibcd.solver.problem import Iterate
from mpibcd.solver.searches import least_along

_MOST_STEPS = 12
#: Newton's step needs no search if it moves the margins by less than this.
_SHORT = 1e-2


def by_class(problem: DataProblem, values: Vector) -> Vector:
    """The mean over all rows, for each class, of `values` that are laid out as margins are."""
    table = np.ascontiguousarray(values.reshape(-1, problem.shard.classes).T)
    return np.array(problem.means(*table.sum(axis=1)))


def levelled(problem: DataProblem, start: Iterate) -> Iterate:
    """`start` with the best intercepts. That takes one sweep, unless it has them."""
    loss, shard, vectors, at = problem.loss, problem.shard, problem.vectors, start
    for _ in range(_MOST_STEPS):
        slopes, curvatures = loss.derivatives(at.margins)
        slopes = slopes if at.slopes is None else at.slopes
        pull, bend = by_class(problem, slopes), np.diag(by_class(problem, curvatures))
        (size,) = problem.means(np.abs(slopes).sum())
        if (coupling := loss.coupling(at.margins)) is not None:
            bend -= np.reshape(problem.means(*(coupling.T @ coupling).ravel()), bend.shape)
        if not (np.isfinite(bend).all() and np.abs(pull).max() > 2e-15 * size / len(pull)):
            break
        step = vectors.agreed(-np.linalg.lstsq(bend, pull, rcond=1e-12)[0])
        if not loss.quadratic and not 0 < np.abs(step).max() < 1e3:  # every row is saturated
            step = -pull / np.abs(pull).max()
        move = vectors.block(np.append(np.zeros(shard.size - len(step)), step))
        shift, distance = np.tile(step, len(slopes) // len(step)), 1.0
        if np.abs(step).max() > _SHORT and not loss.quadratic:
            distance = least_along(shard, at.x, move, at.margins, shift, float(pull @ step))
        x, shift = at.x + distance * move, distance * shift
        at = replace(at, x=x, margins=at.margins + shift, slopes=problem.slopes_after(at, shift))
    return start if at is start else problem.with_margins(at.x, at.margins, at.tracked, at.slopes)
