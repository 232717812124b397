"""A sampled Hessian of the data on a grid, and its Cholesky factor. Collective."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs
from scipy.sparse import hstack

from mpibcd.errors import MpibcdError
from mpibcd.objectives.columns import Array
from mpibcd.objectives.linear import LinearShard
from mpibcd.objectives.objective import Vector
from mpibcd.objectives.variables import triangular
from mpibcd.parallel.grid import Grid
from mpibcd.precondition.classes import factor_classes
from mpibcd.precondition.gram import add_gram
from mpibcd.precondition.sample import draw_sample
from mpibcd.threads import threaded_blas

_BATCH_BYTES = 6 << 20


@dataclass(frozen=True)
class Factor:
    """H ≈ D⁻¹·RᵀR·D⁻¹, with D = diag(`scale`) and R = `upper` in Fortran order."""

    scale: Vector
    upper: Array

    def solve(self, vector: Vector) -> Vector:
        """H⁻¹·vector."""
        half = triangular("trsv", self.upper, self.scale * vector, transposed=True)
        return self.scale * triangular("trsv", self.upper, half)

    def whitener(self) -> Array:
        """The upper triangular T = D·R⁻¹, for which TᵀHT = I. Overwrites the factor."""
        with threaded_blas():
            inverse, _ = get_lapack_funcs("trtri", (self.upper,))(self.upper, overwrite_c=True)
        inverse *= self.scale.astype(inverse.dtype)[:, None]
        return inverse


class WholeRows:
    """Deals rows out in batches, so that each rank sees some of them with all their columns."""

    def __init__(self, grid: Grid, count: int, dtype: np.dtype) -> None:
        self.team, self.count = grid.across, count
        self.spans = grid.spans
        size = grid.offsets[-1]
        longest = max(_BATCH_BYTES // (size * dtype.itemsize), 1)
        self.rounds = -(-count // (longest * self.team.size))
        longest = count // max(self.rounds * self.team.size, 1) + 1
        self._whole = np.empty((longest, size), dtype)
        self._pieces = self.buffers()

    def buffers(self) -> list[Array]:
        """For each block, room for its columns of one rank's rows."""
        return [np.empty_like(self._whole[:, span], order="C") for span in self.spans]

    def __iter__(self) -> Iterator[list[slice]]:
        """For each round, the positions dealt to each rank."""
        ranks, hands = self.team.size, self.rounds * self.team.size
        for first in range(0, hands, ranks):
            cuts = [(first + k) * self.count // hands for k in range(ranks + 1)]
            yield [slice(*pair) for pair in pairwise(cuts)]

    def gather(self, outgoing: list[Array]) -> Array:
        """This rank's whole rows, given its columns of every rank's rows."""
        own = outgoing[self.team.rank]
        whole, pieces = self._whole[: len(own)], [piece[: len(own)] for piece in self._pieces]
        self.team.swap(outgoing, pieces)
        pieces[self.team.rank] = own
        return np.concatenate(pieces, axis=1, out=whole)

    def scatter(self, whole: Array, incoming: list[Array]) -> None:
        """The reverse of `gather`."""
        pieces = [piece[: len(whole)] for piece in self._pieces]
        pieces[self.team.rank] = incoming[self.team.rank]
        for piece, span in zip(pieces, self.spans, strict=True):
            piece[:] = whole[:, span]
        self.team.swap(pieces, incoming)


def factor_hessian(
    shard: LinearShard, grid: Grid, curvatures: Vector, count: int, seed: int
) -> Any:
    """Factor the Hessian with these row `curvatures`, from a sample of about `count` rows.

    The result is a `Factor`, or with many classes `ClassFactors`.
    """
    if shard.classes > 1:
        return factor_classes(
            shard,
            curvatures,
            count,
            lambda one, own, rows: factor_hessian(one, one.grid, own, rows, seed),
        )
    sample, transform = draw_sample(shard, grid, curvatures, count, seed), shard.applied
    diagonal = sample.diagonal

    # Without this floor, repeated whitening would blow the rounding errors of dependent columns
    # up into features, and the solver would fit them.
    floor = 0.0 if transform is None else 1e-7 if shard.dtype == np.float32 else 1e-14
    penalty = shard.ridge + floor * shard.sizes.diagonal
    root = None if transform is None else np.sqrt(penalty)[:, None] * transform
    penalty = penalty if root is None else np.einsum("ij,ij->j", root, root)
    scale = 1 / np.sqrt(np.where(diagonal + penalty > 0, diagonal + penalty, 1.0))
    gram = _gram(shard, grid, sample.rows, sample.weights, scale)

    extra = sample.missed(gram.diagonal() / scale**2) * scale**2
    if root is None:
        extra += penalty * scale**2
    else:
        root = (root * scale).astype(gram.dtype, order="F")
        gram = get_blas_funcs("syrk", (gram,))(1, root, 1, gram, trans=1, overwrite_c=True)
    return Factor(scale, _cholesky(gram, extra))


def _gram(shard: LinearShard, grid: Grid, rows: Array, weights: Vector, scale: Vector) -> Array:
    """The upper triangle of AᵀA, for A = diag(weights)·Z[rows]·diag(scale)."""
    gram = np.zeros((shard.size, shard.size), shard.dtype, order="F")
    columns, across = shard.columns, grid.across
    if across.size == 1:
        add_gram(gram, columns.matrix, rows, weights, scale)
    elif columns.sparse:
        hands = [slice(agent, None, across.size) for agent in range(across.size)]
        pieces = {agent: columns.matrix[rows[hand]] for agent, hand in enumerate(hands)}
        whole = hstack(across.trade(pieces, range(across.size)), "csr")
        add_gram(gram, whole, np.arange(whole.shape[0]), weights[hands[grid.agent]], scale)
    else:
        dealer = WholeRows(grid, len(rows), shard.dtype)
        own = dealer.buffers()[grid.agent]
        rooms = [np.empty_like(own) for _ in grid.spans]
        for hands in dealer:
            whole = dealer.gather(list(map(columns.copy_rows, (rows[h] for h in hands), rooms)))
            add_gram(gram, whole, np.arange(len(whole)), weights[hands[grid.agent]], scale)
    grid.team.sum(gram.T)
    return gram


def _cholesky(gram: Array, extra: Vector) -> Array:
    """Factor `gram + diag(extra)`, with the least ridge that outweighs its rounding errors."""
    potrf = get_lapack_funcs("potrf", (gram,))
    diagonal = gram.diagonal() + extra
    ridge = 1e-5 if gram.dtype == np.float32 else 1e-10
    while ridge < 1e3:
        np.fill_diagonal(gram, diagonal + ridge)
        with threaded_blas():
            upper, failed = potrf(gram)
        if not failed and np.isfinite(upper.diagonal()).all():
            return upper
        ridge *= 10
    raise MpibcdError("the Hessian overflowed: rescale the features, or use --dtype float64")
