"""A block of columns, dense or sparse, and the products a solver takes with it."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpibcd.objectives import kernels
from mpibcd.objectives.objective import Vector
from mpibcd.objectives.simd import VECTOR_BYTES
from mpibcd.threads import even_parts, on_threads, thread_count

Array = NDArray[Any]

#: Called between chunks of rows, so that messages move during an update.
Poll = Callable[[], object] | None
#: A `Loss.for_kernel`: the address of its loop, the targets, and the weights unless all are 1.
KernelLoss = tuple[int, Array, Array]

_CHUNK_BYTES = 16 << 20
#: The least data for a thread: reading it takes a few times as long as waking the thread.
_THREAD_BYTES = 4 << 20
_EMPTY = np.empty(0)
_NO_LOSS = (0, _EMPTY, _EMPTY)
_FLOAT64 = _EMPTY.dtype


def aligned_zeros(length: int, dtype: Any) -> Array:
    """Zeros that start on a vector boundary and run at least a whole vector past `length`."""
    room = np.zeros(length + 2 * VECTOR_BYTES, dtype)
    return room[-room.ctypes.data % VECTOR_BYTES // room.itemsize :]


class _Workspace:
    """What sweeps in one precision need: a padded x, and scratch for each thread."""

    def __init__(self, width: int, dtype: np.dtype, sparse: bool) -> None:
        self.x, self.none = aligned_zeros(width, dtype), np.empty(0, dtype)
        self._lengths = kernels.TILE_ROWS, kernels.TILE_ROWS, 0 if sparse else width
        self._scratch: list[tuple[Array, ...]] = []

    def scratch(self, threads: int) -> list[tuple[Array, ...]]:
        while len(self._scratch) < threads:
            arrays = (aligned_zeros(length, self.x.dtype) for length in self._lengths)
            self._scratch.append((*arrays, np.ones((3, kernels.TILE_ROWS))))
        return self._scratch


class Columns:
    """`matrix` is N × width: a CSR array, or an ndarray whose rows are each contiguous.

    Products are taken in the matrix's precision and summed over rows in float64; `exact` ones are
    in float64 throughout. Inside `threads.sharing_cores` each thread takes a fixed share of dense
    rows, so a result depends on the number of threads and on nothing else.
    """

    #: The margins of a row.
    classes = 1

    def __init__(self, matrix: Any) -> None:
        self.sparse = not isinstance(matrix, np.ndarray)
        self.rows, self.width = matrix.shape
        self.dtype = matrix.dtype
        if self.sparse:
            self._kernel = kernels.sparse_sweep
            self.layout: Any = (matrix.indptr, matrix.indices, matrix.data)
            self.entries = int(matrix.nnz)
        else:
            if self.width > 1 and matrix.strides[1] != matrix.itemsize:
                matrix = np.ascontiguousarray(matrix)
            self._kernel = kernels.dense_sweep
            stored = np.empty(0, self.dtype)
            self.layout = (matrix.ctypes.data, matrix.strides[0], self.width, stored)
            self.entries = matrix.size
        self.matrix = matrix
        size = self.dtype.itemsize
        self._chunk = max(_CHUNK_BYTES * self.rows // (size * self.entries + 1), 256)
        self._workspaces: dict[np.dtype, _Workspace] = {}

    @property
    def single(self) -> "Columns":
        """The same columns with one margin a row."""
        return self

    def like(self, matrix: Any) -> "Columns":
        """Columns of the same kind on another `matrix`."""
        return Columns(matrix)

    def times(
        self, x: Vector, out: Array | None = None, poll: Poll = None, exact: bool = False
    ) -> Array:
        """Z·x: N entries in the matrix's precision, or in float64 if `exact`."""
        dtype = _FLOAT64 if exact else self.dtype
        out = np.empty(self.rows, dtype) if out is None else out
        self._run(dtype, poll, x=x, out=out, transposed=False)
        return out

    def transpose_times(self, slopes: Array, poll: Poll = None, exact: bool = False) -> Vector:
        """Zᵀ·slopes."""
        dtype = _FLOAT64 if exact else self.dtype
        return self._run(dtype, poll, others=np.ascontiguousarray(slopes, dtype))[1]

    def sweep(
        self,
        x: Vector,
        others: Array,
        loss: KernelLoss,
        out: Array,
        poll: Poll = None,
        keep_slopes: bool = False,
    ) -> Vector:
        """Put Z·x in `out` and return Zᵀ·loss′(Z·x + others), whose slopes may replace `others`."""
        kept = others if keep_slopes else None
        return self._run(self.dtype, poll, x=x, others=others, loss=loss, out=out, slopes=kept)[1]

    def evaluate(
        self,
        x: Vector,
        loss: KernelLoss,
        out: Array | None = None,
        poll: Poll = None,
        rows: slice = slice(None),
        exact: bool = False,
    ) -> tuple[float, Vector]:
        """The summed loss at Z·x and its gradient, over consecutive `rows`, in one sweep.

        `out` has N entries, like the result of `times`, and those of `rows` get their margins.
        """
        dtype = _FLOAT64 if exact else self.dtype
        return self._run(dtype, poll, x=x, loss=loss, out=out, rows=rows)

    def squares(self, weights: Vector) -> tuple[Vector, Vector]:
        """The rows' squared lengths, and the diagonal of Zᵀ·diag(weights)·Z."""
        return self.squares_and_product(weights, weights)[:2]

    def squares_and_product(self, weights: Vector, slopes: Vector) -> tuple[Vector, Vector, Vector]:
        """`squares`, and Zᵀ·slopes from the same pass, for one margin a row. All in float64."""
        by_row, padded = np.zeros(self.rows), -(-self.width // VECTOR_BYTES) * VECTOR_BYTES

        def over(part: slice) -> Array:
            sums = aligned_zeros(2 * padded, np.float64)[: 2 * padded]
            given = self.layout, part.start, part.stop, weights, slopes, by_row
            if self.sparse:
                kernels.sparse_squares(*given, sums.reshape(-1, 2))
                return sums.reshape(-1, 2).T
            kernels.dense_squares(*given, sums.reshape(2, -1))
            return sums.reshape(2, -1)

        first, *rest = on_threads(over, self._parts(slice(None)))
        diagonal, product = np.ascontiguousarray(sum(rest, first)[:, : self.width])
        return by_row, diagonal, product

    def dense_rows(self, rows: slice | Array) -> Array:
        """The given rows as a contiguous array, which may share the matrix's memory."""
        chosen = self.matrix[rows]
        return chosen.toarray() if self.sparse else np.ascontiguousarray(chosen)

    def copy_rows(self, rows: Array, room: Array) -> Array:
        """The given rows, in the first rows of `room`. A new array would cost its page faults."""
        out = room[: len(rows)]
        if self.sparse or not self.matrix.flags.c_contiguous:  # `take` would copy all of it
            out[:] = self.dense_rows(rows)
            return out
        return np.take(self.matrix, rows, axis=0, out=out, mode="clip")

    def _parts(self, rows: slice) -> list[slice]:
        """Each thread's share of `rows`."""
        start, stop, step = rows.indices(self.rows)
        assert step == 1
        size = 0 if self.sparse else (stop - start) * self.width * self.dtype.itemsize
        return even_parts(start, stop, thread_count(size // _THREAD_BYTES))

    def _run(
        self,
        dtype: np.dtype,
        poll: Poll,
        *,
        x: Vector | None = None,
        others: Array | None = None,
        loss: KernelLoss = _NO_LOSS,
        out: Array | None = None,
        slopes: Array | None = None,
        rows: slice = slice(None),
        transposed: bool = True,
    ) -> tuple[float, Vector]:
        """Sweep in the precision `dtype`. The gradient is empty unless `transposed`."""
        if (room := self._workspaces.get(dtype)) is None:
            room = self._workspaces[dtype] = _Workspace(self.width, dtype, self.sparse)
        if x is not None:
            room.x[: self.width] = x
        others, out, slopes = (room.none if a is None else a for a in (others, out, slopes))
        given = (loss[0], room.none if x is None else room.x, others, *loss[1:], out, slopes)
        parts = self._parts(rows)
        scratch = room.scratch(len(parts))

        def over(thread: int) -> tuple[float, Vector]:
            part, value, gradient = parts[thread], 0.0, np.zeros(self.width * transposed)
            for start in range(part.start, part.stop, self._chunk):
                if poll and start > part.start and not thread:
                    poll()
                stop = min(start + self._chunk, part.stop)
                value += self._kernel(self.layout, scratch[thread], start, stop, *given, gradient)
            return value, gradient

        if len(parts) == 1:
            return over(0)
        values, gradients = zip(*on_threads(over, range(len(parts))), strict=True)
        return sum(values), np.sum(gradients, axis=0)
