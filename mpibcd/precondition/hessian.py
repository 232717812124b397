"""A sampled Hessian of the data on a grid, and its Cholesky factor. Collective."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from mpibcd.errors import MpibcdError
from mpibcd.objectives.columns import Array
from mpibcd.objectives.linear import LinearShard
from mpibcd.objectives.objective import Vector
from mpibcd.objectives.variables import triangular
from mpibcd.parallel.grid import Grid
from mpibcd.precondition.classes import factor_classes
from mpibcd.precondition.gram import add_gram
from mpibcd.precondition.sample import draw_sample
from mpibcd.precondition.whole_rows import whole_rows
from mpibcd.threads import threaded_blas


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
    gram = np.zeros((shard.size, shard.size), shard.dtype, order="F")
    for matrix, rows, places in whole_rows(shard, sample.rows):
        add_gram(gram, matrix, rows, sample.weights[places], scale)
    grid.team.sum(gram.T)

    extra = sample.missed(gram.diagonal() / scale**2) * scale**2
    if root is None:
        extra += penalty * scale**2
    else:
        root = (root * scale).astype(gram.dtype, order="F")
        gram = get_blas_funcs("syrk", (gram,))(1, root, 1, gram, trans=1, overwrite_c=True)
    return Factor(scale, _cholesky(gram, extra))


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
