"""A block of columns with a coefficient for each class, and the products a solver takes with it."""

from typing import Any

import numpy as np

from mpibcd.objectives import multi_kernels
from mpibcd.objectives.columns import Array, Columns, KernelLoss, Poll, aligned_zeros
from mpibcd.objectives.multi_kernels import GROUP, SPARE_ROWS, TILE
from mpibcd.objectives.objective import Vector
from mpibcd.objectives.simd import VECTOR_BYTES
from mpibcd.threads import on_threads

_NO_SOFTMAX = (0, np.empty(0, np.intp), np.empty(0))
#: The entries that are squared, or widened for an `exact` product, at a time.
_CONVERTED_ENTRIES = 1 << 17


class MultiColumns(Columns):
    """The Kronecker product of `matrix` and the identity of K `classes`, which is never formed.

    So coefficients are features × classes and margins are rows × classes, both flattened, and
    `rows` and `width` are K times those of `matrix`. A `KernelLoss` holds the rows' classes and
    weights, and stands for their softmax. `squares`, `dense_rows` and the slice of `evaluate` are
    about the rows of `matrix`, as they are in `single`.
    """

    def __init__(self, matrix: Any, classes: int) -> None:
        super().__init__(matrix)
        self._single, self.classes = Columns(self.matrix), classes
        self.rows, self.width = self.rows * classes, self.width * classes

    @property
    def single(self) -> Columns:
        return self._single

    def like(self, matrix: Any) -> "MultiColumns":
        return MultiColumns(matrix, self.classes)

    def squares(self, weights: Vector) -> tuple[Vector, Vector]:
        by_row, by_column = self.single.squares(weights)
        return by_row, np.repeat(by_column, self.classes)

    def class_squares(self, weights: Array) -> Vector:
        """The diagonal of Zᵀ·diag(weights[:, k])·Z for each class k, as features × classes."""
        step = max(
            _CONVERTED_ENTRIES * len(weights) // (self.entries + 1),
            self.single.width * self.sparse,
            TILE,
        )

        def over(part: slice) -> Array:
            sums = np.zeros((self.single.width, self.classes))
            for start in range(part.start, part.stop, step):
                rows = slice(start, min(start + step, part.stop))
                sums += (self.matrix[rows] ** 2).T @ weights[rows].astype(self.dtype)
            return sums

        return np.sum(on_threads(over, self.single._parts(slice(None))), axis=0).ravel()

    def _run(
        self,
        dtype: np.dtype,
        poll: Poll,
        *,
        x: Vector | None = None,
        others: Array | None = None,
        loss: KernelLoss = _NO_SOFTMAX,
        out: Array | None = None,
        slopes: Array | None = None,
        rows: slice = slice(None),
        transposed: bool = True,
    ) -> tuple[float, Vector]:
        none = np.empty(0, dtype)
        others, out, slopes = (none if a is None else a for a in (others, out, slopes))
        padded = none.reshape(0, 0) if x is None else self._padded(x, dtype)
        kernel = multi_kernels.sparse_sweep if self.sparse else multi_kernels.dense_sweep
        parts, chunk = self.single._parts(rows), self._chunk
        if dtype != self.dtype and not self.sparse:
            chunk = max(_CONVERTED_ENTRIES // self.single.width, TILE)

        def over(part: slice) -> tuple[float, Vector]:
            scratch, gradient = self._scratch(dtype), self._gradient(transposed)
            value = 0.0
            for start in range(part.start, part.stop, chunk):
                if poll and start > part.start and part is parts[0]:
                    poll()
                stop, layout = min(start + chunk, part.stop), self.layout[:3]
                if dtype != self.dtype and not self.sparse:
                    wide = self.matrix[start:stop].astype(dtype)
                    layout = wide.ctypes.data - start * wide.strides[0], wide.strides[0], layout[2]
                given = padded, others, *loss[1:], out, slopes, gradient
                value += kernel(layout, scratch, start, stop, *given)
            gradient = gradient if self.sparse else gradient.T
            if loss[1].size:  # a row's slopes sum to 0, so this removes only rounding
                gradient -= (gradient @ np.full(self.classes, 1 / self.classes))[:, None]
            return value, gradient.ravel()

        values, (first, *rest) = zip(*on_threads(over, parts), strict=True)
        return sum(values), sum(rest, first)

    def _padded(self, x: Vector, dtype: np.dtype) -> Array:
        """`x` as the kernel reads it."""
        features, classes = self.single.width, self.classes
        if self.sparse:
            padded = _zeros(features, classes, dtype)
            padded[:] = x.reshape(features, classes)
        else:
            padded = _zeros(classes + classes % 2, _whole_vectors(features, dtype), dtype)
            padded[:classes, :features] = x.reshape(features, classes).T
        return padded

    def _gradient(self, wanted: bool) -> Array:
        shape = self.single.width * wanted, self.classes
        rows, columns = shape if self.sparse else shape[::-1]
        return _zeros(rows, columns, np.dtype(np.float64))

    def _scratch(self, dtype: np.dtype) -> tuple[Array, Array, Array]:
        table, classes = np.zeros((self.classes + SPARE_ROWS, TILE)), self.classes
        if self.sparse:
            return table, aligned_zeros(classes, dtype), aligned_zeros(classes, np.float64)
        grouped = -(-classes // GROUP) * GROUP
        partial = _zeros(grouped, _whole_vectors(self.single.width, dtype), dtype)
        return table, aligned_zeros(grouped * TILE, dtype), partial


def _whole_vectors(length: int, dtype: np.dtype) -> int:
    """`length` rounded up to pairs of vectors."""
    lanes = 2 * VECTOR_BYTES // dtype.itemsize
    return -(-length // lanes) * lanes


def _zeros(rows: int, columns: int, dtype: np.dtype) -> Array:
    """A contiguous matrix that starts on a vector boundary, with a vector of room past its end."""
    return aligned_zeros(rows * columns, dtype)[: rows * columns].reshape(rows, columns)
