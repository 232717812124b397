"""Compiled passes with K margins a row, under a softmax. `multi_columns` is their safe face.

The arguments follow `kernels`: an empty `x` skips the margins, an empty `gradient` skips the
gradient, and without `labels`, `others` already holds the slopes. `others` and `margins` hold K
entries for each row in turn, and empty `others` are 0. The result is the rows' weighted loss.

A tile of rows is read from memory once. Its margins and then its slopes lie in `table`, a row for
each class and then `SPARE_ROWS` more, so that the softmax runs along whole vectors.
"""

import math
from typing import Any

import numpy as np
from numba import njit
from numpy.typing import NDArray

from mpibcd.jit import kernel
from mpibcd.objectives.elementary import exp
from mpibcd.objectives.simd import VECTOR_BYTES, load, multiply_add, prefetch, spread, store, total

Array = NDArray[Any]

#: Rows in a tile: a multiple of the 6 whose margins are taken together, and of a vector.
TILE = 48
#: The classes whose gradients are taken together. With the operands, they fill AVX2's registers.
GROUP = 5
SPARE_ROWS = 4
#: Six rows' pieces of this length stay in the first-level cache while the classes pass.
_PIECE_BYTES = 3200
#: The rows whose gradients are summed in registers.
_STRIP_ROWS = 16
#: The most tiles summed in the data's precision before moving to float64.
_TILES_A_SUM = 16
_FUSED = {"contract", "nsz"}
_inline = njit(inline="always", fastmath=_FUSED, error_model="numpy")
_bare = kernel(fastmath=_FUSED, _nrt=False)


@_inline
def _address(array: Array) -> int:
    return int(np.intp(array.ctypes.data))


@_bare
def _softmax(table: Array, first: int, count: int, labels: Array, weights: Array) -> float:
    """Replace the margins of `count` rows with their weighted slopes, and return their loss."""
    classes = len(table) - SPARE_ROWS
    top, sums = table[classes], table[classes + 1]
    own, lead = table[classes + 2], table[classes + 3]
    top[:] = -np.inf
    sums[:] = 0.0
    for k in range(classes):
        row = table[k]
        for r in range(count):
            top[r] = row[r] if row[r] > top[r] else top[r]
    for r in range(count):
        lead[r] = top[r] - table[labels[first + r], r]
    for k in range(classes):
        row = table[k]
        for r in range(count):
            row[r] = exp(row[r] - top[r])
    # The other classes are summed apart, so that a tiny loss and slope keep their precision.
    for r in range(count):
        own[r], table[labels[first + r], r] = table[labels[first + r], r], 0.0
    for k in range(classes):
        row = table[k]
        for r in range(count):
            sums[r] += row[r]
    loss = 0.0
    for r in range(count):
        loss += weights[first + r] * (lead[r] + math.log1p(sums[r] + (own[r] - 1.0)))
        table[labels[first + r], r] = -sums[r]
        sums[r] = weights[first + r] / (sums[r] + own[r])
    for k in range(classes):
        row = table[k]
        for r in range(count):
            row[r] *= sums[r]
    return loss


@_bare
def _copy_out(table: Array, first: int, count: int, out: Array) -> None:
    """Copy the `count` rows in `table` to `out`, if it is not empty."""
    classes = len(table) - SPARE_ROWS
    for k in range(classes if out.size else 0):
        row = table[k]
        for r in range(count):
            out[np.uintp((first + r) * classes + k)] = row[r]


@_bare
def slopes_of_tile(
    table: Array, first: int, count: int, others: Array, labels: Array, weights: Array, out: Array
) -> float:
    """Copy the margins in `table` to `out`, if it is not empty, and leave the slopes there."""
    classes = len(table) - SPARE_ROWS
    _copy_out(table, first, count, out)
    for k in range(classes):
        row = table[k]
        for r in range(count if others.size else 0):
            row[r] += others[np.uintp((first + r) * classes + k)]
    return _softmax(table, first, count, labels, weights) if labels.size else 0.0


@_bare
def softmax_over_rows(table: Array, rows: Array, labels: Array, weights: Array) -> float:
    """Replace the margins in `rows`, shape (rows, K), with their slopes. Returns their loss."""
    loss = 0.0
    for first in range(0, len(rows), TILE):
        count = min(TILE, len(rows) - first)
        for k in range(rows.shape[1]):
            for r in range(count):
                table[k, r] = rows[np.uintp(first + r), k]
        loss += _softmax(table, first, count, labels, weights)
        for k in range(rows.shape[1]):
            for r in range(count):
                rows[np.uintp(first + r), k] = table[k, r]
    return loss


@_inline
def _added(one: Any, pair: Any, sums: Any) -> Any:
    """A `pair` of `sums`, plus `one` times a `pair` of vectors."""
    return multiply_add(one, pair[0], sums[0]), multiply_add(one, pair[1], sums[1])


@_inline
def _pair(address: int, apart: int, first: int, second: int, like: Array) -> Any:
    """Two vectors, `apart` bytes apart, of which only the `first` and `second` lanes are read."""
    return load(address, first, like), load(address + apart, second, like)


@_inline
def _six_rows(rows: Any, classes: int, at: int, lanes: int, x: Array, sums: Any) -> Any:
    """Add one vector of columns to the margins of six rows in the two `classes` of `x`."""
    pair = _pair(classes + at, x.strides[0], VECTOR_BYTES, VECTOR_BYTES, x)
    return (
        _added(load(rows[0] + at, lanes, x), pair, sums[0]),
        _added(load(rows[1] + at, lanes, x), pair, sums[1]),
        _added(load(rows[2] + at, lanes, x), pair, sums[2]),
        _added(load(rows[3] + at, lanes, x), pair, sums[3]),
        _added(load(rows[4] + at, lanes, x), pair, sums[4]),
        _added(load(rows[5] + at, lanes, x), pair, sums[5]),
    )


@_inline
def _settle(table: Array, k: int, r: int, sums: Any) -> None:
    table[np.uintp(k), np.uintp(r)] += total(sums[0])
    table[np.uintp(k + 1), np.uintp(r)] += total(sums[1])


@_bare
def _margins(tile: Any, x: Array, table: Array, ahead: int, pace: int) -> int:
    """Add to `table` the margins of the `tile`, given as (address, stride, width, rows)."""
    base, stride, width, count = tile
    row_bytes, last = width * x.itemsize, base + stride * (count - 1)
    whole, zeros = row_bytes - row_bytes % VECTOR_BYTES, (spread(0.0, x), spread(0.0, x))
    piece = (whole // (whole // _PIECE_BYTES + 1) // VECTOR_BYTES + 1) * VECTOR_BYTES
    for r in range(0, count, 6):
        one = base + stride * r  # past the end, the last row repeats
        rows = (
            one,
            min(one + stride, last),
            min(one + 2 * stride, last),
            min(one + 3 * stride, last),
            min(one + 4 * stride, last),
            min(one + 5 * stride, last),
        )
        for begin in range(0, whole + 1, piece):
            for k in range(0, len(table) - SPARE_ROWS, 2):
                classes = _address(x) + k * x.strides[0]
                sums = (zeros, zeros, zeros, zeros, zeros, zeros)
                for at in range(begin, min(begin + piece, whole), VECTOR_BYTES):
                    prefetch(ahead)
                    ahead += pace
                    sums = _six_rows(rows, classes, at, VECTOR_BYTES, x, sums)
                if begin + piece > whole and whole < row_bytes:
                    rest = (row_bytes - whole) // x.itemsize
                    sums = _six_rows(rows, classes, whole, rest, x, sums)
                _settle(table, k, r, sums[0])
                _settle(table, k, r + 1, sums[1])
                _settle(table, k, r + 2, sums[2])
                _settle(table, k, r + 3, sums[3])
                _settle(table, k, r + 4, sums[4])
                _settle(table, k, r + 5, sums[5])
    return ahead


@_inline
def _store_pair(address: int, pair: Any) -> None:
    store(address, pair[0])
    store(address + VECTOR_BYTES, pair[1])


@_inline
def _strip(tile: Any, at: int, lanes: Any, by: Array, into: int, step: int, fetch: Any) -> None:
    """Add two vectors of the tile's columns to the gradients of a `GROUP` of classes.

    `by` starts at the slope of the first row and class, and `into` is that class's address.
    """
    base, stride, _, count = tile
    full = VECTOR_BYTES
    a, b = _pair(into, full, full, full, by), _pair(into + step, full, full, full, by)
    c, d = (
        _pair(into + 2 * step, full, full, full, by),
        _pair(into + 3 * step, full, full, full, by),
    )
    e = _pair(into + 4 * step, full, full, full, by)
    for r in range(count):
        prefetch(fetch[0] + r * fetch[1])
        pair = _pair(base + stride * r + at, full, lanes[0], lanes[1], by)
        a = _added(spread(by[np.uintp(r)], by), pair, a)
        b = _added(spread(by[np.uintp(r + TILE)], by), pair, b)
        c = _added(spread(by[np.uintp(r + 2 * TILE)], by), pair, c)
        d = _added(spread(by[np.uintp(r + 3 * TILE)], by), pair, d)
        e = _added(spread(by[np.uintp(r + 4 * TILE)], by), pair, e)
    _store_pair(into, a)
    _store_pair(into + step, b)
    _store_pair(into + 2 * step, c)
    _store_pair(into + 3 * step, d)
    _store_pair(into + 4 * step, e)


@_bare
def _gradient(
    tile: Any, table: Array, slopes: Array, partial: Array, ahead: int, pace: int
) -> None:
    """Add the `tile`'s rows, times the slopes in `table`, to `partial`."""
    base, stride, width, count = tile
    classes, row_bytes, step = len(table) - SPARE_ROWS, width * slopes.itemsize, partial.strides[0]
    for k in range(classes):
        for r in range(TILE):
            slopes[np.uintp(k * TILE + r)] = table[k, r]
    # Rows a multiple of 4096 bytes apart share a set of the first-level cache, which has 8 ways.
    height = _STRIP_ROWS if stride % 2048 else 8
    for first in range(0, count, height):
        rows = base + stride * first, stride, width, min(count - first, height)
        for at in range(0, row_bytes, 2 * VECTOR_BYTES):
            left = (row_bytes - at) // slopes.itemsize
            for k in range(0, classes, GROUP):
                by, into = slopes[np.uintp(k * TILE + first) :], _address(partial) + k * step + at
                if at + 2 * VECTOR_BYTES <= row_bytes:
                    _strip(rows, at, (VECTOR_BYTES, VECTOR_BYTES), by, into, step, (ahead, pace))
                else:
                    lanes = left, left - VECTOR_BYTES // slopes.itemsize
                    _strip(rows, at, lanes, by, into, step, (ahead, pace))
                ahead += height * pace


@_bare
def dense_sweep(
    matrix: tuple[int, int, int],
    scratch: tuple[Array, Array, Array],
    start: int,
    stop: int,
    x: Array,
    others: Array,
    labels: Array,
    weights: Array,
    margins: Array,
    kept: Array,
    gradient: Array,
) -> float:
    """Sweep rows `start:stop` of the matrix given as (address, row stride in bytes, width).

    `x`, `gradient` and the `partial` sums have a row for each class. `x` and `partial` are padded
    with zeros to whole vectors and groups. The arithmetic takes longer than memory does, so the
    next tile is fetched at an even pace throughout.
    """
    base, stride, width = matrix
    table, slopes, partial = scratch
    classes, loss = len(table) - SPARE_ROWS, 0.0
    turns = (x.size > 0) * ((classes + 1) // 2) + (gradient.size > 0) * 3 * -(-classes // GROUP)
    pace = -(-6 * VECTOR_BYTES // turns)
    for first in range(start, stop, TILE):
        count = min(TILE, stop - first)
        tile = (base + stride * first, stride, width, count)
        ahead = tile[0] + stride * TILE
        table[:] = 0.0
        if x.size:
            ahead = _margins(tile, x, table, ahead, pace)
        loss += slopes_of_tile(table, first, count, others, labels, weights, margins)
        _copy_out(table, first, count, kept)
        if gradient.size:
            _gradient(tile, table, slopes, partial, ahead, pace)
            if (first - start) // TILE % _TILES_A_SUM == _TILES_A_SUM - 1 or first + TILE >= stop:
                for k in range(classes):
                    for column in range(width):
                        gradient[k, column] += partial[k, column]
                partial[:] = 0
    return loss


@_bare
def sparse_sweep(
    matrix: tuple[Array, Array, Array],
    scratch: tuple[Array, Array, Array],
    start: int,
    stop: int,
    x: Array,
    others: Array,
    labels: Array,
    weights: Array,
    margins: Array,
    kept: Array,
    gradient: Array,
) -> float:
    """Sweep rows `start:stop` of the CSR matrix given as (row offsets, indices, values).

    `x` and `gradient` have a row for each feature, and a vector of room past their ends. `own`
    and `slopes` hold one row's classes, padded with zeros to whole vectors.
    """
    offsets, indices, values = matrix
    table, own, slopes = scratch
    classes, loss = len(table) - SPARE_ROWS, 0.0
    for first in range(start, stop, TILE):
        count = min(TILE, stop - first)
        table[:] = 0.0
        for r in range(count if x.size else 0):
            for at in range(0, classes * x.itemsize, VECTOR_BYTES):
                sums = spread(0.0, x)
                for entry in range(np.uintp(offsets[first + r]), np.uintp(offsets[first + r + 1])):
                    place = at + np.intp(indices[entry]) * x.strides[0]
                    prefetch(_address(gradient) + np.intp(indices[entry]) * gradient.strides[0])
                    row = load(_address(x) + place, VECTOR_BYTES, x)
                    sums = multiply_add(row, spread(values[entry], x), sums)
                store(_address(own) + at, sums)
            for k in range(classes):
                table[k, r] = own[k]
        loss += slopes_of_tile(table, first, count, others, labels, weights, margins)
        _copy_out(table, first, count, kept)
        for r in range(count if gradient.size else 0):
            for k in range(classes):
                slopes[k] = table[k, r]
            for at in range(0, classes * slopes.itemsize, VECTOR_BYTES):
                by = load(_address(slopes) + at, VECTOR_BYTES, slopes)
                for entry in range(np.uintp(offsets[first + r]), np.uintp(offsets[first + r + 1])):
                    into = _address(gradient) + at + np.intp(indices[entry]) * gradient.strides[0]
                    row = load(into, VECTOR_BYTES, slopes)
                    store(into, multiply_add(by, spread(values[entry], slopes), row))
    return loss
