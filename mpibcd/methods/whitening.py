"""Change to variables x = T·w in which the blocks are nearly independent. Collective.

The columns become those of Z·T. Or, with the work within blocks deferred, T = U·D, where D is T's
block diagonal: the columns become those of Z·U, and each update applies its own block of D.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.linalg import get_blas_funcs

from mpibcd.methods.curvature import Split
from mpibcd.methods.hessian import WholeRows, factor_hessian
from mpibcd.problems.columns import Array, Columns
from mpibcd.problems.linear import LinearShard
from mpibcd.problems.objective import Vector
from mpibcd.problems.variables import Variables


def whitener(shard: LinearShard, split: Split, curvatures: Vector, rows: int, seed: int) -> Array:
    """The change that brings the Hessian with these row `curvatures` near the identity."""
    factor = factor_hessian(shard, split, curvatures, rows, seed)
    # One rank inverts, as every rank must apply exactly the same matrix.
    change = np.zeros_like(factor.upper) if split.team.rank else factor.whitener()
    split.team.sum(change.T)
    return change


def transformed(shard: LinearShard, split: Split, change: Array, defer: bool) -> LinearShard:
    """The shard after a further upper triangular `change` of its columns, in Fortran order.

    Columns that it owns are overwritten.
    """
    spans = [slice(*pair) for pair in pairwise(split.offsets)]
    if not defer:
        working = np.asfortranarray(change, shard.dtype)
        shard = _rewritten(shard, split, lambda rows: _blas("trmm", working, rows.T, trans_a=1).T)
        applied = _composed(shard.applied, change)
        return replace(shard, applied=applied, variables=Variables(transform=applied))

    inner = {span.start: np.asfortranarray(change[span, span], np.float64) for span in spans}
    coupling = np.zeros(change.shape, shard.dtype, order="F")
    if (span := shard.span).start:
        above = np.array(change[: span.start, span], shard.dtype, order="F")
        own = inner[span.start].astype(shard.dtype)
        coupling[: span.start, span] = _blas("trsm", own, above, side=1)
    split.team.sum(coupling.T)
    np.fill_diagonal(coupling, 1)

    def decouple(rows: Array) -> Array:
        for span in reversed(spans[1:]):
            rows[:, span] += rows[:, : span.start] @ coupling[: span.start, span]
        return rows

    if len(spans) > 1:
        shard = _rewritten(shard, split, decouple)
    applied = _composed(shard.applied, coupling)
    transform = np.zeros(applied.shape, order="F")
    for span in spans:  # in float64, so that the stored T is exactly what the updates apply
        above = np.array(applied[: span.start, span], np.float64, order="F")
        if span.start:
            transform[: span.start, span] = _blas("trmm", inner[span.start], above, side=1)
        transform[span, span] = inner[span.start]
    variables = Variables(transform=transform)
    return replace(shard, applied=applied, inner=inner[shard.span.start], variables=variables)


def _blas(routine: str, upper: Array, other: Array, **options: Any) -> Array:
    """`trmm` or `trsm` with a triangle in Fortran order. `other` may be overwritten."""
    return get_blas_funcs(routine, (upper,))(1, upper, other, overwrite_b=True, **options)


def _composed(before: Array | None, change: Array) -> Array:
    if before is None:
        return change
    return _blas("trmm", before.astype(np.float64), change.astype(np.float64))


def _rewritten(shard: LinearShard, split: Split, rewrite: Callable[[Array], Array]) -> LinearShard:
    """The shard with `rewrite` applied to every batch of whole rows."""
    columns = shard.columns
    in_place = shard.owned and not columns.sparse and columns.matrix.flags.c_contiguous
    matrix = columns.matrix if in_place else np.empty((shard.rows, columns.width), shard.dtype)
    dealer = WholeRows(split, shard.rows, shard.dtype)
    for hands in dealer:
        whole = dealer.gather([columns.dense_rows(hand) for hand in hands])
        dealer.scatter(rewrite(whole) if len(whole) else whole, [matrix[hand] for hand in hands])
    return replace(shard, columns=Columns(matrix), owned=True)
