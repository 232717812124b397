"""Model the Hessian as a few factors beside independent columns, from samples of rows. Collective.

The model is D·(I + V·(E - I)·Vᵀ)·D. V has a few orthonormal columns, with curvatures E, and the
diagonal D² is what is left of each column's curvature once they are taken out. It needs no m × m
matrix, and costs about one sweep.
"""

from dataclasses import dataclass

import numpy as np

from mpibcd.objectives.columns import Array
from mpibcd.objectives.linear import LinearShard
from mpibcd.objectives.multi_columns import MultiColumns
from mpibcd.objectives.objective import Vector
from mpibcd.objectives.shard import Shard
from mpibcd.objectives.variables import Variables
from mpibcd.parallel.grid import Grid
from mpibcd.precondition.misfit import FRESH_ROWS, has_twins, misfit
from mpibcd.precondition.sample import Sample, draw_sample
from mpibcd.precondition.shape import PILOT_ROWS, Shape

#: The greatest `misfit` of a model that is as good as the full Hessian.
_GOOD_FIT = 0.15
#: If even the weakest factor is this many times what noise gives, there are more to be found.
#: That can be told after so many rounds.
_STRONG, _TELLING_ROUNDS = 1.5, 3
#: The least share of a column's curvature that D² keeps, in units of the data's precision. What
#: is left of a column is a difference, and below this it is rounding.
_LEAST_SHARE = 100
_BATCH_BYTES = 8 << 20
#: With a smaller N·m², `auto` never tries factors.
_WORTH_LOADING = 4e9


@dataclass(frozen=True)
class FactorModel:
    """The loss's Hessian as diag(`left`) + `loadings`·`loadings`ᵀ.

    `noise` is the greatest E that its sample would give if there were no factors.
    """

    left: Vector
    loadings: Array
    noise: float

    def spectrum(self, ridge: Vector) -> tuple[Vector, Array, Vector]:
        """1/D, V and E with this `ridge` added, the strongest factor first."""
        scale = _inverse_root(self.left + ridge)
        factors, lengths, _ = np.linalg.svd(self.loadings * scale[:, None], full_matrices=False)
        factors *= np.copysign(1.0, factors.sum(axis=0))  # so that ranks agree without a message
        return scale, factors, lengths**2 + (ridge * scale**2) @ factors**2

    def variables(self, ridge: Vector) -> Variables:
        """Those in which the model, with this `ridge`, is the identity."""
        scale, factors, curvatures = self.spectrum(ridge)
        if not (real := curvatures > self.noise).any():
            return Variables(scale=scale)
        return Variables(None, scale, factors[:, real], 1 - curvatures[real] ** -0.5)


def fit_factors(
    shard: LinearShard, shape: Shape, curvatures: Vector, seed: int, rival: float | None
) -> tuple[FactorModel | None, bool]:
    """A model of the Hessian with these row `curvatures`, and whether it fits well.

    `rival` is what the full Hessian would cost in sweeps, if the caller may take that instead.
    Then a model that does not fit is given up early, and there is none.
    """
    grid, random = shard.grid, np.random.default_rng(seed)
    count = shape.factor_rows() + FRESH_ROWS * grid.depth
    sample = draw_sample(shard, grid, curvatures, count, seed)
    order = random.permutation(len(sample.rows))
    known = order[:-FRESH_ROWS] if len(order) > 2 * FRESH_ROWS else order
    fresh, fits = sample.part(order[-FRESH_ROWS:]), False
    for rank in shape.factor_ranks(rival):
        scale = _inverse_root(sample.diagonal + shard.ridge)
        start = np.random.default_rng([seed, rank])  # the same in layers of any length
        factors = start.normal(0, shard.size**-0.5, (shard.size, min(rank, shard.size)))
        for done, rows in enumerate(PILOT_ROWS, 1):
            pilot = sample.part(random.permutation(known)[: -(-rows // grid.depth)])
            model = _fitted(shard, grid, pilot, scale, factors)
            scale, factors, strengths = model.spectrum(shard.ridge)
            # Ranks may round differently, so each decision is a vote.
            exhausted = rank < shard.size and not strengths[-1] < _STRONG * model.noise
            if done >= _TELLING_ROUNDS and grid.total(exhausted)[0]:
                break
        else:
            variables = model.variables(shard.ridge)
            if fits := not grid.total(not misfit(shard, variables, fresh) < _GOOD_FIT)[0]:
                break
    if rival is not None:
        may_whiten = shape.suits_whitening()
        if not fits or (may_whiten and has_twins(shard, variables, fresh)):
            return None, False
    return _fitted(shard, grid, sample, scale, factors), fits


def compile_factors(shard: Shard, choice: str | None) -> None:
    """Load the kernel for many columns at once, if this `choice` of the user's may need it."""
    large = shard.total_rows * shard.size**2 > _WORTH_LOADING and choice in (None, "auto")
    if isinstance(shard, LinearShard) and (
        choice == "factors" or (large and not shard.columns.sparse)
    ):
        MultiColumns(shard.columns.matrix[:1], 2).transpose_times(np.zeros(2))


def _inverse_root(diagonal: Vector) -> Vector:
    return 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))


def _fitted(
    shard: LinearShard, grid: Grid, sample: Sample, scale: Vector, factors: Array
) -> FactorModel:
    """The regression of the `sample`'s columns on its scores along these `factors`."""
    overlaps, products, seen, rows = _products(shard, grid, sample, scale[:, None] * factors)
    # The loadings of an orthonormal basis of the scores.
    units = _inverse_root(overlaps.diagonal())
    values, turn = np.linalg.eigh(overlaps * np.outer(units, units))
    precision = float(np.finfo(shard.dtype).eps)
    values = np.where(values > _LEAST_SHARE * precision, values, np.inf)
    loadings = products @ (turn * units[:, None] / np.sqrt(values))
    left = np.maximum(seen - np.einsum("jk,jk->j", loadings, loadings), 0.0)
    # A column that makes up most of a score explains itself, and its D would shrink without end.
    leverages = np.minimum(np.einsum("jk,jk->j", factors, factors), 1.0)
    left += leverages**2 * np.maximum(scale**-2 - shard.ridge, 0.0)
    left += sample.missed(seen) + _LEAST_SHARE * precision * seen
    return FactorModel(left, loadings, (1 + (shard.size / max(rows, 1)) ** 0.5) ** 2)


def _products(
    shard: LinearShard, grid: Grid, sample: Sample, directions: Array
) -> tuple[Array, Array, Vector, float]:
    """SᵀS, AᵀS, the diagonal of AᵀA and the count of A's weighted rows.

    S is A·`directions`.
    """
    columns, rank = shard.columns, directions.shape[1]
    own, widest = directions[shard.span].ravel(), max(np.diff(grid.offsets))
    batch = len(sample.rows) if columns.sparse else _BATCH_BYTES // (widest * shard.dtype.itemsize)
    batch = max(min(batch, len(sample.rows)), 1)
    room = np.empty((0 if columns.sparse else batch, columns.width), shard.dtype)
    overlaps, sums = np.zeros((rank, rank)), np.zeros((columns.width, rank + 1))
    for first in range(0, len(sample.rows), batch):
        rows, weights = sample.rows[first : first + batch], sample.weights[first : first + batch]
        matrix = columns.matrix[rows] if columns.sparse else columns.copy_rows(rows, room)
        chosen = MultiColumns(matrix, rank)
        scores = grid.across.sum(chosen.times(own)).reshape(-1, rank) * weights[:, None]
        overlaps += scores.T @ scores
        scores *= weights[:, None]
        sums[:, :-1] += chosen.transpose_times(scores.ravel()).reshape(-1, rank)
        sums[:, -1] += chosen.single.squares(weights**2)[1]
    both = grid.over_rows(np.concatenate([overlaps.ravel(), sums.ravel(), [len(sample.rows)]]))
    offsets = [offset * (rank + 1) for offset in grid.offsets]
    sums = grid.across.join(both[rank**2 : -1], offsets).reshape(-1, rank + 1)
    return both[: rank**2].reshape(rank, rank), sums[:, :-1], sums[:, -1], float(both[-1])
