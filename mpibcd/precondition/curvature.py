"""Evaluate the true state, and estimate its greatest curvature. Everything here is collective."""

from collections.abc import Iterator
from itertools import islice

import numpy as np
from scipy.linalg.blas import daxpy

from mpibcd.objectives.columns import Array
from mpibcd.objectives.linear import LinearShard
from mpibcd.objectives.objective import Vector
from mpibcd.objectives.shard import Operator, Point, Shard
from mpibcd.parallel.grid import Grid

#: Lanczos steps: the most, and those before which a small residual may be chance.
_MOST_STEPS, _SURE_STEPS = 40, 8
#: The steps that look for a dominant direction, and so the basis vectors to keep.
_KEPT_STEPS = 6


def margins_at(shard: Shard, grid: Grid, w: Vector) -> tuple[Array, Vector]:
    """This rank's margins and their sum over ranks."""
    own = np.zeros(shard.rows, shard.dtype)
    if not (shard.total_rows and w.any()):
        return own, np.zeros(shard.rows)
    shard.margins(w[shard.span], own)
    return own, grid.across.sum(own.astype(np.float64))


def evaluate(shard: Shard, grid: Grid, w: Vector) -> Point:
    """Everything about the state `w`."""
    own, margins = margins_at(shard, grid, w)
    if (
        isinstance(shard, LinearShard)
        and not w.any()
        and (known := shard.gradient_at_zero()) is not None
    ):
        value = grid.total(shard.loss.total(margins, shard.own_rows) / shard.total_rows)[0]
        return Point(w, margins, value, own, known)
    with grid.team.together():
        value, gradient = shard.evaluate(w, margins)
    return Point(w, margins, grid.add(value)[0], own, gradient)


def greatest_curvature(shard: Shard, grid: Grid, at: Point, anywhere: bool, seed: int) -> float:
    """An estimate from above of the Hessian's norm at `at`, or of L for `anywhere`.

    It is the largest Ritz value plus its residual, or 1 for a Hessian that is 0 or not finite.
    """
    product = shard.hessian(at, anywhere, lambda vector: margins_at(shard, grid, vector)[1])
    accuracy, estimate = 1e-2 if anywhere else 5e-2, 0.0
    for values, mixes, coupling, _ in _lanczos(product, shard, grid, seed):
        index = np.abs(values).argmax()
        top, residual = abs(values[index]), coupling * abs(mixes[-1, index])
        estimate = float(top + residual)
        if residual <= (accuracy if len(values) >= _SURE_STEPS else 1e-6) * top:
            break
    return estimate * (1 + 1e-6) or 1.0


def dominant_direction(
    shard: LinearShard, grid: Grid, curvatures: Vector, seed: int
) -> tuple[Vector, float, float]:
    """The top eigenvector of the Hessian with these row `curvatures`, and its two greatest
    eigenvalues, or zeros. The vector is rough unless the second is far below the first."""
    weights = shard.total_rows * curvatures

    def product(vector: Vector) -> Vector:
        return shard.pull_back(weights * margins_at(shard, grid, vector)[1], vector)

    steps = list(islice(_lanczos(product, shard, grid, seed), _KEPT_STEPS))
    if len(steps) < 2 or not steps[-1][0][-1] > 0:
        return np.zeros(shard.size), 0.0, 0.0
    values, mixes, _, basis = steps[-1]
    return grid.join(mixes[:, -1] @ np.array(basis)), float(values[-1]), float(values[-2])


def _lanczos(
    product: Operator, shard: Shard, grid: Grid, seed: int
) -> Iterator[tuple[Vector, Array, float, list[Vector]]]:
    """After each step: Ritz values and vectors, the next coupling, and the basis's last blocks."""
    vector = np.random.default_rng(seed).standard_normal(shard.size)
    basis = [vector[shard.span] / np.linalg.norm(vector)]
    tridiagonal = np.zeros((_MOST_STEPS + 1, _MOST_STEPS + 1))
    for k in range(min(_MOST_STEPS, shard.size)):
        image = product(grid.join(basis[-1]))
        tridiagonal[k, k], before = grid.add(image @ basis[-1], image @ image)
        for _ in range(2):  # twice, for rounding
            shares = grid.add(*(earlier @ image for earlier in basis))
            for share, earlier in zip(shares, basis, strict=True):
                image = daxpy(earlier, image, a=-share)
        tridiagonal[k + 1, k] = coupling = grid.add(image @ image)[0] ** 0.5
        if not np.isfinite(coupling):
            return
        values, mixes = grid.team.broadcast(np.linalg.eigh(tridiagonal[: k + 1, : k + 1]))
        yield values, mixes, coupling, basis
        if not coupling**2 > 1e-12 * before:
            return
        basis = [*basis, image / coupling][-_KEPT_STEPS:]
