"""Allow for how the logistic loss flattens as the margins grow from 0.

For Gaussian rows the Hessian at x is the one at 0 times the rows' mean curvature, except along x
itself, where it is several times flatter still. That one direction couples the blocks and would
set the rate. Whitening a second time costs more than it saves, so the whitening at x = 0 is
stretched along the Newton step, and each update sizes its step by the curvature at its own view.
"""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from mpibcd.methods.base import Setup
from mpibcd.methods.blocks.update import Pace
from mpibcd.objectives.columns import Array
from mpibcd.objectives.linear import LinearShard
from mpibcd.objectives.objective import Vector
from mpibcd.parallel.grid import Grid
from mpibcd.precondition.curvature import margins_at
from mpibcd.precondition.factors import FactorModel
from mpibcd.precondition.subspace import LEAST_CURVATURE, calibrated, spanning
from mpibcd.solver.searches import least_along

#: The rows from which an update tells the mean curvature, to about 1%.
_SAMPLE_ROWS = 4096
#: While the curvature is even, a Newton step with this much momentum covers the sample's error.
_EVEN_MOMENTUM = 0.2
#: Otherwise, the greatest reach γ/(1 - β) times the curvature along x.
_UNEVEN_REACH = 2.5
#: The running mean of gₜ·gₜ₋₁/‖gₜ₋₁‖² at which a block counts as oscillating.
_OSCILLATING = -0.45
#: That is judged once the mean curvature changes by less than this: growing margins overshoot too.
_SETTLED = 0.03
#: Late messages make a block ring over several updates. If a gradient comes back reversed within
#: so many, having faded by less than this factor in each, the step shrinks, down to a least share.
_LAGS, _RINGING, _DAMPING, _LEAST_GAIN = 4, 0.55, 0.85, 0.6


def soften(shard: LinearShard, grid: Grid, whitener: Array) -> float | None:
    """Collective: stretch the `whitener` of x = 0 in place, and return the softness, if any.

    That is the curvature along the Newton step, where f is least on it, over the mean there.
    """
    assert shard.sizes.gradient is not None
    whitened = shard.sizes.gradient.astype(whitener.dtype) @ whitener
    step = grid.team.broadcast(-(whitener @ whitened).astype(np.float64))
    softness = _searched(shard, step, margins_at(shard, grid, step)[1]).softness
    direction = whitened.astype(np.float64)
    direction *= np.sqrt((1 - softness) / (direction @ direction))
    # Every rank must end with exactly the same matrix.
    direction = grid.team.broadcast(direction)
    if not (softness < 1 and np.isfinite(direction).all()):
        return None
    stretch(whitener, direction)
    return softness


def soften_factors(shard: LinearShard, model: FactorModel) -> tuple[LinearShard, float]:
    """Collective: the shard in variables that suit a pilot of two steps, and its softness.

    `model` is that of x = 0, and so are the units: the mean curvature is left to each update.
    """
    grid, gradient = shard.grid, shard.sizes.gradient
    assert gradient is not None
    step = grid.team.broadcast(-model.variables(shard.ridge).solve(gradient))
    pilot = _searched(shard, step, margins_at(shard, grid, step)[1])
    # The ridge does not soften with the loss, so it counts for more.
    variables = model.variables(shard.ridge / pilot.mean)
    gradient = grid.join(shard.pull_back(shard.loss.derivatives(pilot.margins)[0], pilot.x))
    step = grid.team.broadcast(pilot.x - variables.solve(gradient) / pilot.mean)
    wider, shift = spanning(shard, variables, step)
    pilot = _searched(shard, step, shift)
    curvatures = shard.curvatures(pilot.margins, 1.0) / pilot.mean
    return calibrated(wider, curvatures, shard.ridge / pilot.mean), pilot.softness


@dataclass(frozen=True)
class _Pilot:
    """At `x` the rows' curvature is `mean` times that at 0, and along x `softness` times that."""

    x: Vector
    margins: Vector
    mean: float
    softness: float


def _searched(shard: LinearShard, step: Vector, shift: Vector) -> _Pilot:
    """The least point on the line of `step`, whose margins are `shift`."""
    zeros, own, move = np.zeros(shard.rows), shard.own_rows, step[shard.span]
    (slope,) = shard.grid.total(shard.loss.derivatives(zeros[own], own)[0] @ shift[own])
    distance = least_along(shard, 0 * move, move, zeros, shift, slope / shard.total_rows)
    rows, grid = _sampled(shard), shard.grid
    mean, along = _flattening(distance * shift[rows], shard.loss.weights[rows], grid)
    found = grid.team.broadcast((mean, max(along / mean, LEAST_CURVATURE)))
    return _Pilot(distance * step, distance * shift, *found)


def stretch(upper: Array, p: Vector) -> None:
    """Multiply `upper`, in Fortran order, by the inverse Cholesky factor of I - p·pᵀ."""
    earlier, before = np.zeros(len(p)), 1.0
    for j, entry in enumerate(p.tolist()):
        column, sums, after = upper[: j + 1, j], earlier[: j + 1], before - entry**2
        old = column.astype(np.float64)
        column[:] = (before * old + entry * sums) / math.sqrt(before * after)
        sums += entry * old
        before = after


class StepFitter:
    """Fits the safeguard's pace to each update of one block, for the length of a phase.

    It never raises the reach γ/(1 - β), and trades momentum for a longer step. A block that then
    oscillates has directions that stayed curved, and goes back to the safeguard's momentum. One
    that rings more slowly is unsettled by late messages, and takes shorter steps with none.
    Without a `softness` the pace is left as it is.
    """

    def __init__(self, setup: Setup, softness: float | None) -> None:
        self._softness = softness
        if softness:
            self._rows = _sampled(setup.linear)
            self._grid = setup.grid
            self._weights = setup.linear.loss.weights[self._rows]
        self._recent: deque[Vector] = deque(maxlen=_LAGS)
        self._mean = self._echo = 0.0
        self._gain = 1.0

    def paced(self, pace: Pace, gradient: Vector, own: Array, others: Array) -> Pace:
        """The pace for an update with this `gradient`, whose view has margins `own + others`."""
        if not self._softness:
            return pace
        mean, along = _flattening(own[self._rows] + others[self._rows], self._weights, self._grid)
        settled, self._mean = abs(mean - self._mean) < _SETTLED * mean, mean
        if settled and self._echo > _OSCILLATING:
            self._listen(gradient)
        self._recent.appendleft(gradient)
        along /= self._softness
        momentum, limit = pace.momentum, _UNEVEN_REACH / along
        if self._echo > _OSCILLATING:
            momentum = min(momentum, _EVEN_MOMENTUM * (self._gain == 1))
            limit = self._gain / (1 - momentum) / max(mean, along)
        return Pace((1 - momentum) * min(pace.step / (1 - pace.momentum), limit), momentum)

    def _listen(self, gradient: Vector) -> None:
        """Note how much of the last few gradients has come back reversed."""
        # Summed, so that an agent's ranks take one decision even if they round differently.
        products = np.array([(gradient @ old, old @ old) for old in self._recent])
        returned, sent = self._grid.over_rows(products).T
        echoes = np.clip(returned / np.where(sent > 0, sent, 1.0), -1.0, 1.0)
        self._echo += (float(echoes[0]) - self._echo) / 3
        if (echoes < -(_RINGING ** np.arange(1, len(echoes) + 1)))[1:].any():
            self._gain = max(self._gain * _DAMPING, _LEAST_GAIN)


def _sampled(shard: LinearShard) -> Array:
    rows = np.flatnonzero(shard.loss.weights)
    return rows[:: 1 + len(rows) * shard.grid.depth // (_SAMPLE_ROWS + 1)]


def _flattening(margins: Array, weights: Vector, grid: Grid) -> tuple[float, float]:
    """The mean curvature, and that along x, as positive fractions of those at x = 0.

    Collective among an agent's ranks.
    """
    squares = np.square(margins, dtype=np.float64) + 1e-100
    curvatures = weights / np.cosh(np.minimum(np.abs(margins) / 2, 20)) ** 2
    sums = np.array([curvatures.sum(), weights.sum(), curvatures @ squares, weights @ squares])
    sums = grid.over_rows(sums)
    return float(sums[0] / sums[1]), float(sums[2] / sums[3])
