"""A checksum of a matrix that ranks can add up from their own columns, at memory speed.

It is the sum, modulo 2**64, of each value's float64 bits times an odd key of its row and an odd
key of its column. Changing one value always changes it, and zeros add nothing, so the layout and
the division into pieces do not matter. It detects accidents and edits, and is not cryptographic.
"""

import hashlib
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import issparse

from mpibcd.data.matrix import Matrix
from mpibcd.jit import kernel

_ROW_SALT = 1 << 48
_EXPONENT = np.uint64(0x7FF << 52)


@kernel()
def _key(position: int) -> Any:
    """SplitMix64, made odd."""
    state = np.uint64(position + 1) * np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (state ^ (state >> np.uint64(31))) | np.uint64(1)


@kernel()
def _term(value: float) -> tuple[Any, bool]:
    """The bits, with the high half folded into the low half, and whether the value is finite."""
    bits = np.float64(np.float64(value) + 0.0).view(np.uint64)
    return bits ^ (bits >> np.uint64(32)), (bits & _EXPONENT) != _EXPONENT


@kernel()
def _sum_dense(values: Any, width: int, row: int, column: int) -> tuple[Any, bool]:
    keys = np.empty(width, np.uint64)
    for across in range(width):
        keys[across] = _key(column + across)
    total, finite = np.uint64(0), True
    for down in range(len(values) // width):
        line = values[down * width : (down + 1) * width]
        subtotal = np.uint64(0)
        for across in range(width):
            bits, fine = _term(line[across])
            subtotal += bits * keys[across]
            finite &= fine
        total += subtotal * _key(_ROW_SALT + row + down)
    return total, finite


@kernel()
def _sum_sparse(values: Any, indices: Any, indptr: Any, row: int, column: int) -> tuple[Any, bool]:
    total, finite = np.uint64(0), True
    for down in range(len(indptr) - 1):
        subtotal = np.uint64(0)
        for at in range(indptr[down], indptr[down + 1]):
            bits, fine = _term(values[at])
            subtotal += bits * _key(column + indices[at])
            finite &= fine
        total += subtotal * _key(_ROW_SALT + row + down)
    return total, finite


def checksum(piece: Matrix, row: int, column: int) -> tuple[int, bool]:
    """The term of the piece whose corner is at (`row`, `column`), and whether it is all finite."""
    if 0 in piece.shape:
        return 0, True
    if issparse(piece):
        total, finite = _sum_sparse(piece.data, piece.indices, piece.indptr, row, column)
    else:
        total, finite = _sum_dense(piece.ravel(), piece.shape[1], row, column)
    return int(total), bool(finite)


class Fingerprint:
    """Gathers the checksum, targets and weights of consecutive rows."""

    def __init__(self) -> None:
        #: The sum of the terms of `checksum`.
        self.total = 0
        self._targets = hashlib.sha256()
        self._weights = hashlib.sha256()

    def add_rows(self, targets: NDArray[np.float64], weights: NDArray[np.float64] | None) -> None:
        """Take in the next rows' targets and weights, each of shape (rows,)."""
        self._targets.update(np.ascontiguousarray(targets, "<f8").data)
        if weights is not None:
            self._weights.update(np.ascontiguousarray(weights, "<f8").data)

    def text(self, features: int) -> str:
        """The fingerprint, in 32 hexadecimal digits."""
        parts = features, self.total % 2**64, self._targets.hexdigest(), self._weights.hexdigest()
        return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]
