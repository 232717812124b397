"""Compiled passes over a block of columns. `mpibcd.objectives.columns` is their safe face.

One sweep reads each row from memory once, for both its margin and its share of the gradient.
An empty `x` skips the margins, an empty `gradient` skips the gradient, empty `margins` are not
stored, nor are the slopes in an empty `kept`, and empty `weights` are all 1. `loss` is the address
of its compiled loop, which is run at margin + `others`; if it is 0, `others` already holds each
row's derivative. With empty `others` the margins are whole, and the sweep returns the summed loss.

Products are taken in the precision of `x`, which may exceed the matrix's. `scratch` is two such
arrays of `TILE_ROWS` entries, one of zeros shaped like `x`, and three float64 rows of `TILE_ROWS`
entries, the last of them ones.
"""

from typing import Any

import numpy as np
from numba import njit
from numpy.typing import NDArray

from mpibcd.jit import kernel
from mpibcd.objectives.simd import (
    LINE_BYTES,
    VECTOR_BYTES,
    call_loss,
    item_bytes,
    load,
    load_widened,
    multiply_add,
    prefetch,
    spread,
    store,
    total,
)

Array = NDArray[Any]
#: A dense matrix: its address, row stride in bytes, width, and any array of its precision.
Dense = tuple[int, int, int, Array]
#: A CSR matrix: its row offsets, indices and values.
Sparse = tuple[Array, Array, Array]

#: What a loss's loop gives: slopes alone, or with curvatures, or with the total.
SLOPES, CURVATURES, TOTAL = range(3)

_TILE_BYTES = 32768  # two tiles, and the rows on their way, stay in the second-level cache
_PREFETCH_BYTES = 16384
TILE_ROWS = 512  # the most rows summed in the data's precision before moving to float64
_FUSED = {"contract", "nsz"}
_inline = njit(inline="always", fastmath=_FUSED, error_model="numpy")
# Without Numba's runtime a kernel cannot allocate, but neither does it count array references,
# which inside these loops doubles the time.
_bare = kernel(fastmath=_FUSED, _nrt=False)


@_inline
def _at(array: Array, index: int) -> int:
    return int(np.intp(array.ctypes.data)) + index * array.itemsize


@_inline
def _derivatives(
    loss: int, first: int, count: int, scratch: Any, others: Array, targets: Array, weights: Array
) -> float:
    """The weighted derivative of the loss for `count` rows from `first`, and maybe their total."""
    own, out, _, wide = scratch
    start, rows = np.uintp(first), np.uintp(count)  # unsigned indices need no wrap-around test
    if not loss:
        for k in range(rows):
            out[k] = others[start + k]
        return 0.0
    if others.size:
        for k in range(rows):
            wide[0, k] = np.float64(own[k]) + others[start + k]
    else:
        for k in range(rows):
            wide[0, k] = own[k]
    by = _at(weights, first) if weights.size else _at(wide, 2 * TILE_ROWS)
    want = SLOPES if others.size else TOTAL
    value = call_loss(
        loss, (count, _at(wide, 0), _at(targets, first), by, _at(wide, TILE_ROWS), 0, want)
    )
    for k in range(rows):
        out[k] = wide[1, k]
    return value


@_inline
def _four_rows(
    rows: Any, column: int, count: int, stored: Array, x: Array, sums: Any, by: Any, partial: int
) -> Any:
    """One vector of columns: add the new `rows` to `sums`, and the old ones to `partial`."""
    new, old = rows
    at, place = column * item_bytes(stored), column * item_bytes(x)
    if new[0]:
        part = load(x.ctypes.data + place, VECTOR_BYTES, x)
        sums = (
            multiply_add(load_widened(new[0] + at, count, stored, x), part, sums[0]),
            multiply_add(load_widened(new[1] + at, count, stored, x), part, sums[1]),
            multiply_add(load_widened(new[2] + at, count, stored, x), part, sums[2]),
            multiply_add(load_widened(new[3] + at, count, stored, x), part, sums[3]),
        )
    if old[0]:
        lanes = load(partial + place, VECTOR_BYTES, x)
        lanes = multiply_add(load_widened(old[0] + at, count, stored, x), by[0], lanes)
        lanes = multiply_add(load_widened(old[1] + at, count, stored, x), by[1], lanes)
        lanes = multiply_add(load_widened(old[2] + at, count, stored, x), by[2], lanes)
        lanes = multiply_add(load_widened(old[3] + at, count, stored, x), by[3], lanes)
        store(partial + place, lanes)
    return sums


@_inline
def _addresses(base: int, stride: int, row: int, stop: int, wanted: bool) -> Any:
    """Where four rows start. Past `stop` the last row repeats; unwanted rows are at 0."""
    if not wanted:
        return (0, 0, 0, 0)
    return (
        base + stride * row,
        base + stride * min(row + 1, stop - 1),
        base + stride * min(row + 2, stop - 1),
        base + stride * min(row + 3, stop - 1),
    )


@_bare
def dense_sweep(
    matrix: Dense,
    scratch: tuple[Array, ...],
    start: int,
    stop: int,
    loss: int,
    x: Array,
    others: Array,
    targets: Array,
    weights: Array,
    margins: Array,
    kept: Array,
    gradient: Array,
) -> float:
    """Sweep rows `start:stop`.

    `x` is padded with zeros to a whole vector. Each tile of rows yields its margins in the same
    loop in which the tile before it, still in cache, yields its gradient, so memory never idles.
    """
    base, stride, width, stored = matrix
    row_bytes, lanes = width * item_bytes(stored), VECTOR_BYTES // item_bytes(x)
    line = LINE_BYTES // item_bytes(stored)
    whole = width - width % line
    tile = min(max(_TILE_BYTES // row_bytes // 4, 1) * 4, TILE_ROWS)
    ahead = stride * 4 * max(_PREFETCH_BYTES // (4 * row_bytes), 1)
    own, slopes, partial, _ = scratch
    into = _at(partial, 0)
    zero = spread(0.0, x)
    summed, value = 0, 0.0
    for first in range(start, stop + tile, tile):
        for k in range(0, tile, 4):
            row = first + k
            new = _addresses(base, stride, row, stop, x.size > 0 and row < stop)
            behind = gradient.size > 0 and start <= row - tile < stop
            old = _addresses(base, stride, row - tile, stop, behind)
            if not new[0] and not old[0]:
                break
            sums = (zero, zero, zero, zero)
            by = (
                spread(slopes[k], x),
                spread(slopes[k + 1], x),
                spread(slopes[k + 2], x),
                spread(slopes[k + 3], x),
            )
            rows, leading = (new, old), new if new[0] else old
            for column in range(0, whole, line):
                for address in leading:
                    prefetch(address + ahead + column * item_bytes(stored))
                for part in range(line // lanes):
                    at = column + part * lanes
                    sums = _four_rows(rows, at, VECTOR_BYTES, stored, x, sums, by, into)
            for at in range(whole, width, lanes):
                for address in leading:
                    prefetch(address + ahead + at * item_bytes(stored))
                sums = _four_rows(rows, at, width - at, stored, x, sums, by, into)
            own[k], own[k + 1] = total(sums[0]), total(sums[1])
            own[k + 2], own[k + 3] = total(sums[2]), total(sums[3])
        count = max(min(tile, stop - first), 0)
        if margins.size:
            for k in range(count):
                margins[np.uintp(first + k)] = own[k]
        if gradient.size:
            value += _derivatives(loss, first, count, scratch, others, targets, weights)
            for k in range(count if kept.size else 0):
                kept[np.uintp(first + k)] = slopes[k]
            for k in range(count, tile):
                slopes[k] = 0
            summed += tile
            if summed >= TILE_ROWS or count == 0:
                for column in range(width):
                    gradient[column] += partial[column]
                    partial[column] = 0
                summed = 0
    return value


@kernel(fastmath=_FUSED | {"reassoc"}, _nrt=False)
def _row_product(indices: Array, values: Array, begin: int, end: int, x: Array) -> float:
    product = 0.0
    for entry in range(np.uintp(begin), np.uintp(end)):
        product += values[entry] * x[np.uintp(indices[entry])]
    return product


@_bare
def sparse_sweep(
    matrix: Sparse,
    scratch: tuple[Array, ...],
    start: int,
    stop: int,
    loss: int,
    x: Array,
    others: Array,
    targets: Array,
    weights: Array,
    margins: Array,
    kept: Array,
    gradient: Array,
) -> float:
    """Sweep rows `start:stop`."""
    offsets, indices, values = matrix
    tile = 64
    own, slopes, _, _ = scratch
    value = 0.0
    for first in range(start, stop, tile):
        count = min(tile, stop - first)
        if x.size:
            for k in range(count):
                own[k] = _row_product(
                    indices, values, offsets[first + k], offsets[first + k + 1], x
                )
        if margins.size:
            for k in range(count):
                margins[first + k] = own[k]
        if gradient.size:
            value += _derivatives(loss, first, count, scratch, others, targets, weights)
            for k in range(count if kept.size else 0):
                kept[np.uintp(first + k)] = slopes[k]
            for k in range(count):
                slope = slopes[k]
                for entry in range(np.uintp(offsets[first + k]), np.uintp(offsets[first + k + 1])):
                    gradient[np.uintp(indices[entry])] += slope * values[entry]
    return value


@_bare
def loss_over_rows(
    loss: int, margins: Array, targets: Array, weights: Array, one: Array, two: Array, want: int
) -> float:
    """Run a loss's loop, which puts slopes in `one` and curvatures in `two`."""
    given = _at(margins, 0), _at(targets, 0), _at(weights, 0)
    return call_loss(loss, (margins.size, *given, _at(one, 0), _at(two, 0), want))


@_inline
def _add_row(values: Any, by: Any, sums: Any, like: Array) -> Any:
    """Add a row's `values` to the `sums` of its length, the diagonal and the gradient."""
    squares = multiply_add(values, values, spread(0.0, like))
    return (
        multiply_add(values, values, sums[0]),
        multiply_add(squares, by[0], sums[1]),
        multiply_add(values, by[1], sums[2]),
    )


@_bare
def dense_squares(
    matrix: Dense, start: int, stop: int, weights: Array, slopes: Array, by_row: Array, sums: Array
) -> None:
    """For rows `start:stop`, each row's sum of squares. The two rows of `sums`, padded to a whole
    vector, get each column's squares times the `weights`, and its entries times the `slopes`."""
    base, stride, width, stored = matrix
    lanes, zero, apart = VECTOR_BYTES // 8, spread(0.0, by_row), sums.strides[0]
    ahead = stride * 2 * max(_PREFETCH_BYTES // (2 * width * item_bytes(stored)), 1)
    for k in range(start, stop, 2):
        last = min(k + 1, stop - 1)
        upper_by = spread(weights[k], by_row), spread(slopes[k], by_row)
        lower_by = spread(weights[last], by_row), spread(slopes[last], by_row)
        lower_by = lower_by if last > k else (zero, zero)
        one, two = zero, zero
        for column in range(0, width, lanes):
            at, place = base + column * item_bytes(stored), _at(sums, column)
            prefetch(at + stride * k + ahead)
            prefetch(at + stride * last + ahead)
            if column + lanes <= width:
                upper = load_widened(at + stride * k, VECTOR_BYTES, stored, by_row)
                lower = load_widened(at + stride * last, VECTOR_BYTES, stored, by_row)
            else:
                upper = load_widened(at + stride * k, width - column, stored, by_row)
                lower = load_widened(at + stride * last, width - column, stored, by_row)
            squares = load(place, VECTOR_BYTES, by_row)
            products = load(place + apart, VECTOR_BYTES, by_row)
            one, squares, products = _add_row(upper, upper_by, (one, squares, products), by_row)
            two, squares, products = _add_row(lower, lower_by, (two, squares, products), by_row)
            store(place, squares)
            store(place + apart, products)
        by_row[k], by_row[last] = total(one), total(two)


@_bare
def sparse_squares(
    matrix: Sparse, start: int, stop: int, weights: Array, slopes: Array, by_row: Array, sums: Array
) -> None:
    """`dense_squares` for a CSR matrix, with the two sums of a column side by side."""
    offsets, indices, values = matrix
    for k in range(start, stop):
        weight, slope, length = weights[k], slopes[k], 0.0
        for entry in range(np.uintp(offsets[k]), np.uintp(offsets[k + 1])):
            value, column = np.float64(values[entry]), np.uintp(indices[entry])
            length += value * value
            sums[column, 0] += weight * value * value
            sums[column, 1] += slope * value
        by_row[k] = length
