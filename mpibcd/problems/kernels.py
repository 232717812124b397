"""Compiled passes over a block of columns. `mpibcd.problems.columns` is their safe face.

One sweep reads each row from memory once, for both its margin and its share of the gradient.
An empty `x` skips the margins, an empty `gradient` skips the gradient, and empty `weights` are
all 1. The loss is differentiated at margin + `others`. `scratch` is two arrays of `TILE_ROWS`
entries and one of zeros, shaped like `x`.
"""

import math
from typing import Any

import numpy as np
from numba import njit
from numpy.typing import NDArray

from mpibcd.jit import kernel
from mpibcd.problems.simd import (
    VECTOR_BYTES,
    load,
    multiply_add,
    pointer_to,
    power_of_two,
    prefetch,
    spread,
    store,
    total,
)

Array = NDArray[Any]

#: Losses. With GIVEN, `others` already holds each row's derivative.
LOGISTIC, SQUARED, GIVEN = range(3)

_TILE_BYTES = 16384  # two tiles stay in the first-level cache when rows are short
_PREFETCH_BYTES = 8192
TILE_ROWS = 512  # the most rows summed in the data's precision before moving to float64
_TAYLOR = tuple(1 / math.factorial(power) for power in range(13, -1, -1))
_LOG2_HIGH, _LOG2_LOW = 0.693145751953125, 1.4286068203094173e-06
_FUSED = {"contract", "nsz"}
_inline = njit(inline="always", fastmath=_FUSED, error_model="numpy")
# Without Numba's runtime a kernel cannot allocate, but neither does it count array references,
# which inside these loops doubles the time.
_bare = kernel(fastmath=_FUSED, _nrt=False)


@_inline
def _sigmoid(z: float) -> float:
    """1 / (1 + exp(-z)) to double precision, without the library call that stops vectorising."""
    z = 700.0 if z > 700.0 else z
    z = -700.0 if z < -700.0 else z
    halvings = np.floor(0.5 - z * 1.4426950408889634)
    rest = (-z - halvings * _LOG2_HIGH) - halvings * _LOG2_LOW
    series = 0.0
    for power in range(len(_TAYLOR)):
        series = series * rest + _TAYLOR[power]
    exponent = np.int32(halvings if halvings == halvings else 0.0)
    return 1.0 / (1.0 + series * power_of_two(exponent))


@_inline
def _derivatives(
    loss: int,
    first: int,
    count: int,
    own: Array,
    others: Array,
    targets: Array,
    weights: Array,
    out: Array,
) -> None:
    """The weighted derivative of the loss for `count` rows from `first`."""
    start = np.uintp(first)  # unsigned indices need no wrap-around test
    rows = np.uintp(count)
    if loss == LOGISTIC:
        for k in range(rows):
            label = np.float64(targets[start + k])
            out[k] = -label * _sigmoid(-label * (np.float64(own[k]) + others[start + k]))
    elif loss == SQUARED:
        for k in range(rows):
            out[k] = np.float64(own[k]) + others[start + k] - targets[start + k]
    else:
        for k in range(rows):
            out[k] = others[start + k]
    if weights.size:
        for k in range(rows):
            out[k] *= weights[start + k]


@_inline
def _four_rows(
    new: Any, old: Any, ahead: int, at: int, count: int, x: Array, sums: Any, by: Any, partial: int
) -> Any:
    """One vector of columns: add the `new` rows to `sums`, and the `old` ones to `partial`."""
    if new[0]:
        for row in new:
            prefetch(row + ahead + at)
        part = load(x.ctypes.data + at, VECTOR_BYTES, x)
        sums = (
            multiply_add(load(new[0] + at, count, x), part, sums[0]),
            multiply_add(load(new[1] + at, count, x), part, sums[1]),
            multiply_add(load(new[2] + at, count, x), part, sums[2]),
            multiply_add(load(new[3] + at, count, x), part, sums[3]),
        )
    else:
        for row in old:
            prefetch(row + ahead + at)
    if old[0]:
        lanes = load(partial + at, VECTOR_BYTES, x)
        lanes = multiply_add(load(old[0] + at, count, x), by[0], lanes)
        lanes = multiply_add(load(old[1] + at, count, x), by[1], lanes)
        lanes = multiply_add(load(old[2] + at, count, x), by[2], lanes)
        lanes = multiply_add(load(old[3] + at, count, x), by[3], lanes)
        store(partial + at, lanes)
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
    matrix: tuple[int, int, int],
    scratch: tuple[Array, Array, Array],
    start: int,
    stop: int,
    loss: int,
    x: Array,
    others: Array,
    targets: Array,
    weights: Array,
    margins: Array,
    gradient: Array,
) -> None:
    """Sweep rows `start:stop` of the matrix given as (address, row stride in bytes, width).

    `x` is padded with zeros to a whole vector. Each tile of rows yields its margins in the same
    loop in which the tile before it, still in cache, yields its gradient, so memory never idles.
    """
    base, stride, width = matrix
    row_bytes = width * x.itemsize
    whole = row_bytes - row_bytes % VECTOR_BYTES
    tile = min(max(_TILE_BYTES // row_bytes // 4, 1) * 4, TILE_ROWS)
    ahead = stride * 4 * max(_PREFETCH_BYTES // (4 * row_bytes), 1)
    own, slopes, partial = scratch
    into = int(np.intp(partial.ctypes.data))
    zero = spread(0.0, x)
    summed = 0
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
            for at in range(0, whole, VECTOR_BYTES):
                sums = _four_rows(new, old, ahead, at, VECTOR_BYTES, x, sums, by, into)
            if whole < row_bytes:
                rest = (row_bytes - whole) // x.itemsize
                sums = _four_rows(new, old, ahead, whole, rest, x, sums, by, into)
            own[k], own[k + 1] = total(sums[0]), total(sums[1])
            own[k + 2], own[k + 3] = total(sums[2]), total(sums[3])
        count = max(min(tile, stop - first), 0)
        if x.size:
            for k in range(count):
                margins[np.uintp(first + k)] = own[k]
        if gradient.size:
            _derivatives(loss, first, count, own, others, targets, weights, slopes)
            for k in range(count, tile):
                slopes[k] = 0
            summed += tile
            if summed >= TILE_ROWS or count == 0:
                for column in range(width):
                    gradient[column] += partial[column]
                    partial[column] = 0
                summed = 0


@kernel(fastmath=_FUSED | {"reassoc"}, _nrt=False)
def _row_product(indices: Array, values: Array, begin: int, end: int, x: Array) -> float:
    product = 0.0
    for entry in range(np.uintp(begin), np.uintp(end)):
        product += values[entry] * x[np.uintp(indices[entry])]
    return product


@_bare
def sparse_sweep(
    matrix: tuple[Array, Array, Array],
    scratch: tuple[Array, Array, Array],
    start: int,
    stop: int,
    loss: int,
    x: Array,
    others: Array,
    targets: Array,
    weights: Array,
    margins: Array,
    gradient: Array,
) -> None:
    """Sweep rows `start:stop` of the CSR matrix given as (row offsets, indices, values)."""
    offsets, indices, values = matrix
    tile = 64
    own, slopes, _ = scratch
    for first in range(start, stop, tile):
        count = min(tile, stop - first)
        if x.size:
            for k in range(count):
                own[k] = _row_product(
                    indices, values, offsets[first + k], offsets[first + k + 1], x
                )
                margins[first + k] = own[k]
        if gradient.size:
            _derivatives(loss, first, count, own, others, targets, weights, slopes)
            for k in range(count):
                slope = slopes[k]
                for entry in range(np.uintp(offsets[first + k]), np.uintp(offsets[first + k + 1])):
                    gradient[np.uintp(indices[entry])] += slope * values[entry]


@_bare
def logistic_along(
    margins: Array,
    direction: Array,
    distance: float,
    targets: Array,
    weights: Array,
    slopes: Array,
    curvatures: Array,
) -> None:
    """Each row's weighted first and second derivative at `margins + distance * direction`."""
    for k in range(margins.size):
        wrong = _sigmoid(-targets[k] * (margins[k] + distance * direction[k]))
        slopes[k] = -weights[k] * targets[k] * wrong
        curvatures[k] = weights[k] * wrong * (1.0 - wrong)


@kernel(fastmath=_FUSED | {"reassoc"}, _nrt=False)
def dense_squares(
    matrix: tuple[int, int, int], weights: Array, like: Array, by_row: Array, by_column: Array
) -> None:
    """Each row's sum of squares, and each column's sum of squares weighted by row."""
    base, stride, width = matrix
    for k in range(by_row.size):
        row = pointer_to(base + stride * k, like)
        for at in range(0, width * like.itemsize, VECTOR_BYTES):
            prefetch(base + stride * (k + 4) + at)
        weight, length = weights[k], 0.0
        for column in range(width):
            square = np.float64(row[column]) * np.float64(row[column])
            length += square
            by_column[column] += weight * square
        by_row[k] = length


@_bare
def sparse_squares(
    matrix: tuple[Array, Array, Array], weights: Array, like: Array, by_row: Array, by_column: Array
) -> None:
    """`dense_squares` for a CSR matrix."""
    offsets, indices, values = matrix
    for k in range(by_row.size):
        for entry in range(offsets[k], offsets[k + 1]):
            square = np.float64(values[entry]) * np.float64(values[entry])
            by_row[k] += square
            by_column[indices[entry]] += weights[k] * square
