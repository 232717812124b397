"""Evaluate the true state, and estimate its greatest curvature. Everything here is collective."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpibcd.problems.columns import Array
from mpibcd.problems.linear import LinearShard
from mpibcd.problems.objective import Vector
from mpibcd.problems.shard import Shard
from mpibcd.team import Team

_LANCZOS_STEPS = 40
_KRYLOV_STEPS = 6


@dataclass(frozen=True)
class Split:
    """A team and the n + 1 offsets of the blocks its ranks own."""

    team: Team
    offsets: tuple[int, ...]

    def join(self, block: Vector) -> Vector:
        """The whole vector, from every rank's block."""
        return self.team.join(block, self.offsets)

    def add(self, *numbers: Any) -> list[float]:
        """Each number summed over ranks."""
        return self.team.sum(np.array(numbers, np.float64)).tolist()


@dataclass(frozen=True)
class Point:
    """The whole of `w`, its margins and f there, with this rank's margins and block gradient."""

    w: Vector
    margins: Vector
    objective: float
    own_margins: Array
    gradient: Vector


def margins_at(shard: Shard, split: Split, w: Vector) -> tuple[Array, Vector]:
    """This rank's margins and their sum over ranks."""
    own = np.zeros(shard.rows, shard.dtype)
    if not (shard.rows and w.any()):
        return own, np.zeros(shard.rows)
    shard.margins(w[shard.span], own)
    return own, split.team.sum(own.astype(np.float64))


def evaluate(shard: Shard, split: Split, w: Vector) -> Point:
    """Everything about the state `w`."""
    own, margins = margins_at(shard, split, w)
    with split.team.together():
        value, gradient = shard.evaluate(w, margins)
    return Point(w, margins, split.add(value)[0], own, gradient)


def greatest_curvature(shard: Shard, split: Split, at: Point, anywhere: bool, seed: int) -> float:
    """An estimate from above of the Hessian's norm at `at`.

    With `anywhere` it estimates L: losses on margins are most curved at margin 0, and for other
    objectives the local figure is doubled, which proves nothing.
    """
    accuracy = 1e-2 if anywhere else 5e-2
    if isinstance(shard, LinearShard):
        curvatures = shard.loss.derivatives(at.margins * (not anywhere))[1]

        def product(vector: Vector) -> Vector:
            return shard.pull_back(curvatures * margins_at(shard, split, vector)[1], vector)

        return _lanczos(product, shard.size, split, seed, accuracy)

    nudge = 1e-6 * max(float(np.linalg.norm(at.w)), 1.0)

    def difference(vector: Vector) -> Vector:
        return (shard.gradient(at.w + nudge * vector, at.margins, at.margins) - at.gradient) / nudge

    return _lanczos(difference, shard.size, split, seed, accuracy) * (2 if anywhere else 1)


def dominant_direction(
    shard: LinearShard, split: Split, curvatures: Vector, seed: int
) -> tuple[Vector, float]:
    """The top eigenvector of the Hessian with these row `curvatures`, and the second eigenvalue
    over the first. Both are rough unless that ratio is small."""
    vector = np.random.default_rng(seed).standard_normal(shard.size)[shard.span]
    basis: list[Vector] = []
    images = []
    for _ in range(min(_KRYLOV_STEPS, shard.size)):
        (before,) = split.add(vector @ vector)
        for earlier in basis * 2:  # twice, for rounding
            vector = vector - split.add(earlier @ vector)[0] * earlier
        (length,) = split.add(vector @ vector)
        if not 1e-12 * before < length < np.inf:
            break
        basis.append(vector / length**0.5)
        whole = split.join(basis[-1])
        slopes = shard.rows * curvatures * margins_at(shard, split, whole)[1]
        images.append(vector := shard.pull_back(slopes, whole))
    projected = split.team.sum(np.array([[a @ b for a in basis] for b in images]))
    values, mixes = split.team.broadcast(np.linalg.eigh(np.nan_to_num(projected)))
    direction = split.join(sum(map(np.multiply, mixes[:, -1], basis), np.zeros(len(vector))))
    return direction, float(values[-2] / values[-1]) if len(values) > 1 and values[-1] > 0 else 1.0


def _lanczos(
    product: Callable[[Vector], Vector], size: int, split: Split, seed: int, accuracy: float
) -> float:
    """The largest Ritz value plus its residual; 1 for an operator that is zero or not finite."""
    vector = np.random.default_rng(seed).standard_normal(size)
    vector /= np.linalg.norm(vector)
    previous, coupling = np.zeros(size), 0.0
    tridiagonal = np.zeros((_LANCZOS_STEPS + 1, _LANCZOS_STEPS + 1))
    for k in range(_LANCZOS_STEPS):
        image = split.join(product(vector))
        tridiagonal[k, k] = image @ vector
        image = image - tridiagonal[k, k] * vector - coupling * previous
        tridiagonal[k + 1, k] = coupling = float(np.linalg.norm(image))
        top = residual = 0.0
        if np.isfinite(coupling):
            values, vectors = np.linalg.eigh(tridiagonal[: k + 1, : k + 1])
            index = np.abs(values).argmax()
            top, residual = abs(values[index]), coupling * abs(vectors[-1, index])
        settled = residual <= (accuracy if k >= 7 else 1e-6) * top
        estimate, settled = split.team.broadcast((float(top + residual), settled))
        if settled:
            break
        previous, vector = vector, image / coupling
    return estimate * (1 + 1e-6) or 1.0
