"""Change to variables x = T·w in which the blocks are nearly independent. Collective.

The columns become those of Z·T. Or, with the work within blocks deferred, T = U·D, where D is T's
block diagonal: the columns become those of Z·U, and each update applies its own block of D.
"""

from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
from scipy.linalg import get_blas_funcs

from mpibcd.objectives.columns import Array, Columns
from mpibcd.objectives.linear import LinearShard
from mpibcd.objectives.objective import Vector
from mpibcd.objectives.variables import Variables
from mpibcd.parallel.grid import Grid
from mpibcd.precondition.hessian import factor_hessian
from mpibcd.precondition.whole_rows import WholeRows
from mpibcd.threads import threaded_blas


def whitener(shard: LinearShard, grid: Grid, curvatures: Vector, rows: int, seed: int) -> Array:
    """The change that brings the Hessian with these row `curvatures` near the identity."""
    factor = factor_hessian(shard, grid, curvatures, rows, seed)
    # One rank inverts, as every rank must apply exactly the same matrix.
    change = np.zeros_like(factor.upper) if grid.team.rank else factor.whitener()
    grid.team.sum(change.T)
    return change


def transformed(shard: LinearShard, grid: Grid, change: Array, defer: bool) -> LinearShard:
    """The shard after a further upper triangular `change` of its columns, in Fortran order.

    Columns that it owns are overwritten.
    """
    spans = grid.spans
    if not defer:
        shard = _writable(shard)
        _multiply(shard.columns.matrix, grid, np.asfortranarray(change, shard.dtype))
        applied = _composed(shard.applied, change)
        return replace(shard, applied=applied, variables=Variables(transform=applied))

    inner = {span.start: np.asfortranarray(change[span, span], np.float64) for span in spans}
    coupling = np.zeros(change.shape, shard.dtype, order="F")
    if (span := shard.span).start:
        above = np.array(change[: span.start, span], shard.dtype, order="F")
        own = inner[span.start].astype(shard.dtype)
        coupling[: span.start, span] = _blas("trsm", own, above, side=1)
    grid.across.sum(coupling.T)
    np.fill_diagonal(coupling, 1)

    if len(spans) > 1:
        shard = _writable(shard)
        with threaded_blas():
            _decouple(shard.columns.matrix, grid, coupling)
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
    with threaded_blas():
        return get_blas_funcs(routine, (upper,))(1, upper, other, overwrite_b=True, **options)


def _composed(before: Array | None, change: Array) -> Array:
    if before is None:
        return change
    return _blas("trmm", before.astype(np.float64), change.astype(np.float64))


def _writable(shard: LinearShard) -> LinearShard:
    """The shard with dense, contiguous columns of its own."""
    matrix = shard.columns.matrix
    if shard.columns.sparse:
        matrix = matrix.toarray()
    elif not (shard.owned and matrix.flags.c_contiguous):
        matrix = np.array(matrix, order="C")
    return replace(shard, columns=Columns(matrix), owned=True)


def _multiply(matrix: Array, grid: Grid, upper: Array) -> None:
    """Z ← Z·`upper`, where `matrix` is this rank's columns of Z."""
    dealer = WholeRows(grid, len(matrix), matrix.dtype)
    for hands in dealer:
        parts = [matrix[hand] for hand in hands]
        whole = dealer.gather(parts)
        dealer.scatter(_blas("trmm", upper, whole.T, trans_a=1).T if len(whole) else whole, parts)


def _decouple(matrix: Array, grid: Grid, coupling: Array) -> None:
    """`_multiply` for a `coupling` whose diagonal blocks are the identity.

    The last block is never sent, and only what is to be added to a block comes back.
    """
    team, dealer = grid.across, WholeRows(grid, len(matrix), matrix.dtype)
    spans, rank, last = dealer.spans, team.rank, team.size - 1
    gemm = get_blas_funcs("gemm", (matrix,))
    links = {
        (i, j): np.asfortranarray(coupling[spans[i], spans[j]].T)
        for i, j in combinations(range(team.size), 2)
    }
    sources, sums = dealer.buffers(), dealer.buffers()
    returns = [np.empty_like(sums[rank]) for _ in spans]
    for hands in dealer:
        parts = [matrix[hand] for hand in hands]
        count = len(parts[rank])
        blocks = [room[: count if i < last else 0] for i, room in enumerate(sources)]
        team.swap(parts if rank < last else [part[:0] for part in parts], blocks)
        additions = [room[: count if j > 0 else 0] for j, room in enumerate(sums)]
        blocks[rank] = additions[rank] = parts[rank]
        for j in range(last, 0, -1) if count else ():  # so a block is read before it changes
            for i in range(j):
                keep = i > 0 or j == rank
                gemm(1, links[i, j], blocks[i].T, keep, additions[j].T, overwrite_c=True)
        arrived = [returns[i][: len(part) if rank else 0] for i, part in enumerate(parts)]
        team.swap(additions, arrived)
        for peer, part in enumerate(parts):
            if rank not in (0, peer):
                part += arrived[peer]
