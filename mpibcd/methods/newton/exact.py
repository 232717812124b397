"""A data problem in float64 and in the user's variables, whatever a method made of its columns."""

import math
from dataclasses import dataclass

import numpy as np

from mpibcd.methods.newton.search import search_along
from mpibcd.objectives.columns import Array
from mpibcd.objectives.linear import LinearShard
from mpibcd.objectives.objective import Vector
from mpibcd.objectives.penalties.l1 import residual, thresholds_of
from mpibcd.objectives.shard import Operator
from mpibcd.objectives.variables import triangular
from mpibcd.precondition.diagonal import diagonal_scale
from mpibcd.precondition.hessian import factor_hessian
from mpibcd.precondition.shape import Shape

#: Rows a feature in the Hessian sample. Conjugate gradients mend what it misses.
_HESSIAN_ROWS = 8
#: The most searches for the best intercept. Each gains at least two digits.
_LEVELLINGS = 8
#: The intercepts are the best if their gradient is below this share of a row's mean slope.
_LEVEL = 1e-6
#: At a minimum each entry of the gradient is below this share of the terms that it sums.
_BALANCED = 1e-2


@dataclass(frozen=True)
class State:
    """A whole `x`, this rank's margins and curvatures there, f, and the smooth part's gradient."""

    x: Vector
    margins: Vector
    curvatures: Vector
    objective: float
    gradient: Vector
    #: The shortest subgradient.
    residual: Vector
    #: Whether the intercepts are the best for these coefficients, to rounding.
    level: bool


class ExactProblem:
    """Collective throughout. Vectors are whole, and every number is the same on every rank."""

    def __init__(self, shard: LinearShard, shape: Shape, intercepts: int) -> None:
        self.shard, self.grid, self.shape = shard.untransformed(), shard.grid, shape
        self.intercepts = intercepts
        applied = self.shard.applied
        self._applied = None if applied is None else np.asfortranarray(applied, np.float64)
        #: λ/N: f is so strongly convex in the coefficients, where the intercept is the best.
        self.convexity = float(shard.ridge[: shard.size - intercepts].min(initial=math.inf))

    def dot(self, left: Vector, right: Vector) -> float:
        """left·right."""
        span = self.shard.span
        return self.grid.add(left[span] @ right[span])[0]

    def mean(self, total: float) -> float:
        """The mean over all rows of what has this `total` over a rank's rows."""
        return self.grid.total(0.0 if self.grid.agent else total)[0] / self.shard.total_rows

    def margins(self, x: Vector) -> Vector:
        """Z·x."""
        block = self._through("trsv", x)[self.shard.span]
        own = self.shard.columns.times(block, poll=self.grid.team.show_life, exact=True)
        return self.grid.across.sum(own)

    def pull_back(self, slopes: Vector, x: Vector) -> Vector:
        """Zᵀ·slopes / N, plus the smooth penalties' gradient at `x`."""
        shard, grid = self.shard, self.grid
        sums = grid.over_rows(shard.columns.transpose_times(slopes, grid.team.show_life, True))
        whole = self._through("trsv", grid.join(sums) / shard.total_rows, transposed=True)
        return self._agreed(whole) + shard.ridge * x

    def value(self, x: Vector, margins: Vector) -> float:
        """f."""
        shard, span = self.shard, self.shard.span
        (penalty,) = self.grid.add(shard.penalty[span].value(x[span]))
        return self.mean(shard.loss.total(margins)) + penalty

    def state(self, x: Vector, margins: Vector) -> State:
        """Everything about `x`, whose `margins` these are."""
        slopes, curvatures = self.shard.loss.derivatives(margins)
        gradient = self.pull_back(slopes, x)
        shortest = residual(x, gradient, thresholds_of(self.shard))
        tilt = np.abs(gradient[len(x) - self.intercepts :]).sum()
        level = bool(tilt <= _LEVEL * self.mean(np.abs(slopes).sum()))
        return State(x, margins, curvatures, self.value(x, margins), gradient, shortest, level)

    def levelled(self, x: Vector, margins: Vector) -> tuple[Vector, Vector]:
        """`x` with the best intercepts, and its margins. This reads no data."""
        count, loss = self.intercepts, self.shard.loss
        for _ in range(_LEVELLINGS * bool(count)):
            slopes, curvatures = loss.derivatives(margins)
            pull, bend = self._by_class(slopes), np.diag(self._by_class(curvatures))
            if (coupling := loss.coupling(margins)) is not None:
                bend -= self.grid.over_rows(coupling.T @ coupling) / self.shard.total_rows
            pull, bend = self.grid.team.broadcast((pull, bend))
            if not np.isfinite(bend).all():
                break
            step = self.grid.team.broadcast(-np.linalg.lstsq(bend, pull, rcond=1e-12)[0])
            if not loss.quadratic and not 0 < np.abs(step).max() < 1e3:  # every row is saturated
                step = -pull / (np.abs(pull).max() or 1.0)
            direction = np.append(np.zeros(len(x) - count), step)
            shift = np.tile(step, len(margins) // count)
            distance = search_along(self.shard, x, direction, margins, shift)
            x, margins = x + distance * direction, margins + distance * shift
            if not distance * np.abs(step).max() > 1e-13 * (1 + np.abs(x[-count:]).max()):
                break
        return x, margins

    def bound(self, at: State) -> float:
        """A true bound on f - f*."""
        steep = self.bound_by(at.residual) if at.level else math.inf
        return min(steep, at.objective - self.shard.least)

    def balanced(self, at: State) -> bool:
        """Whether the terms of each entry of the gradient cancel.

        Where two columns share a huge cell, even float64 loses their difference from the Hessian.
        """
        if not self.shard.sizes.outliers:
            return True
        slopes = self.shard.loss.derivatives(at.margins)[0]
        terms = np.sqrt(self.shard.squares(slopes**2 / self.shard.total_rows)[1])
        return bool((np.abs(at.residual) <= _BALANCED * terms).all())

    def bound_by(self, gradient: Vector) -> float:
        """A bound on f - f* where the intercepts are the best, and this is a subgradient."""
        free = gradient.copy()
        free[len(free) - self.intercepts :] = 0
        return self.dot(free, free) / (2 * self.convexity) if self.convexity else math.inf

    def scale(self, at: State) -> float:
        """What a gap is measured against: the curvature along the coefficients, or f if less.

        Neither changes with an offset or a scale, nor with a row that is far on the right side.
        """
        shard, margins = self.shard, at.margins
        if not at.x[: len(at.x) - self.intercepts].any():
            return at.objective - shard.least
        if self.intercepts:
            weights = shard.loss.row_curvatures(at.curvatures)
            totals = self._by_class(weights)
            means = self._by_class(weights * margins) / np.where(totals > 0, totals, 1.0)
            margins = (margins.reshape(-1, self.intercepts) - means).ravel()
        bent = self.mean(float(shard.loss.slope_change(at.curvatures, margins) @ margins))
        return min((bent + self.dot(at.x, shard.ridge * at.x)) / 2, at.objective - shard.least)

    def preconditioner(self, at: State, seed: int) -> Operator:
        """Roughly the inverse of the Hessian, with no floor on a row's curvature."""
        shard = self.shard
        curvatures = shard.loss.row_curvatures(at.curvatures) / shard.total_rows
        if self._applied is None and not self.shape.suits_factor():
            scale = diagonal_scale(shard, self.grid, curvatures) ** 2
            return lambda vector: scale * vector
        rows = self.shape.sample_rows(_HESSIAN_ROWS)
        factor = factor_hessian(shard, self.grid, curvatures, rows, seed)

        def solve(vector: Vector) -> Vector:
            # The factor may be in float32, whose range a gradient at rounding would leave.
            size = self.dot(vector, vector) ** 0.5 or 1.0
            inner = factor.solve(self._through("trmv", vector / size, transposed=True))
            return size * self._agreed(self._through("trmv", inner))

        return solve

    def equal_columns(self) -> Array:
        """For each column, a number that it shares with exactly its copies."""
        random = np.random.default_rng(self.grid.layer).random(self.shard.rows)
        lengths = np.sqrt(self.shard.sizes.rows)  # or one huge row would swamp the others
        random /= np.where(lengths > 0, lengths, 1.0)
        sums = self.pull_back(random * self.shard.loss.weights, np.zeros(self.shard.size))
        order = np.argsort(sums := sums[: len(sums) - self.intercepts])
        differs = np.abs(np.diff(sums[order])) > 1e-14 * np.abs(sums[order][1:])
        # Two sums of many may agree by chance, so the columns' lengths must agree too.
        lengths = self.shard.sizes.diagonal[order]
        differs |= np.abs(np.diff(lengths)) > 1e-12 * lengths[1:]
        groups = np.arange(self.shard.size)
        groups[order] = np.append(0, np.cumsum(differs))[: len(order)]
        return groups

    def _by_class(self, values: Vector) -> Vector:
        """The mean over all rows, for each class, of `values` that are laid out as margins are."""
        classes = self.shard.classes
        sums = np.ones(len(values) // classes) @ values.reshape(-1, classes)
        return np.array(self.grid.total(*sums * (self.grid.agent == 0))) / self.shard.total_rows

    def _through(self, routine: str, vector: Vector, transposed: bool = False) -> Vector:
        applied = self._applied
        return vector if applied is None else triangular(routine, applied, vector, transposed)

    def _agreed(self, vector: Vector) -> Vector:
        """Ranks on different CPUs round differently."""
        return self.grid.team.broadcast(vector) if self.shape.suits_factor() else vector
