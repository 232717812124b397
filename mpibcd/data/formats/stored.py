"""Matrices held in binary form, of which any rows and columns can be read."""

import importlib
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array, csr_array

from mpibcd.data.formats.streams import ARCHIVE_ERRORS
from mpibcd.data.matrix import Matrix, add_column_counts, row_ranges, window, working_dtype
from mpibcd.errors import InputError

#: HDF5 serves any smaller read of a contiguous dataset by reading this much.
_SIEVE_BYTES = 1 << 16
_DAMAGE = OSError, ValueError, LookupError, TypeError, RuntimeError, *ARCHIVE_ERRORS


@contextmanager
def damage_named(name: str, *more: type[Exception]) -> Iterator[None]:
    """Turn what libraries raise on a broken file, and the errors `more`, into a refusal."""
    damage = _DAMAGE + more
    try:
        yield
    except InputError:
        raise
    except damage as error:
        raise InputError(f"{name} is damaged or truncated ({error})") from None


def require_extra(module: str, extra: str, name: str) -> Any:
    """An optional module that reading the file `name` needs."""
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise InputError(
            f"reading {name} needs {package}: run pip install '.[{extra}]', or "
            f"pip install {package}"
        ) from None


class Stored:
    """A matrix of shape (rows, features), called `name` in messages."""

    sparse = True
    #: Whether a range of columns can be read without reading the others.
    by_column = True

    def __init__(self, name: str, shape: Any, dtype: Any) -> None:
        if shape is None or len(shape) != 2:
            raise InputError(f"{name}: X must be a matrix of rows × features, not of shape {shape}")
        if np.dtype(dtype).kind not in "biuf":
            raise InputError(f"{name}: X must hold real numbers, not {dtype}")
        if 0 in shape:
            raise InputError(f"{name} is empty: X has shape {tuple(map(int, shape))}")
        self.name = name
        self.rows, self.features = map(int, shape)
        self.dtype = working_dtype(dtype)

    def seams(self) -> Sequence[int]:
        """The rows from which on a read can take whole rows and waste nothing, from 0 upwards."""
        return range(self.rows)

    def _pieces(self, first: int, last: int, top: int, bottom: int) -> Iterator[Matrix]:
        raise NotImplementedError

    def pieces(self, first: int, last: int, rows: slice = slice(None)) -> Iterator[Matrix]:
        """Columns `first` to `last` - 1 of the `rows`, a few at a time, in precision `dtype`."""
        with damage_named(self.name):
            for piece in self._pieces(first, last, *rows.indices(self.rows)[:2]):
                yield piece.astype(self.dtype, copy=False)

    def column_counts(self) -> NDArray[np.int64]:
        """The nonzeros of each column, shape (features,)."""
        counts = np.zeros(self.features, np.int64)
        for piece in self.pieces(0, self.features):
            add_column_counts(counts, piece)
        return counts


class Dense(Stored):
    """An ndarray, or an array in a file that is sliced like one."""

    sparse = False

    def __init__(self, name: str, array: Any) -> None:
        super().__init__(name, array.shape, array.dtype)
        self.array = array
        self._chunk_rows = (getattr(array, "chunks", None) or (0,))[0]

    def seams(self) -> Sequence[int]:
        row_bytes = self.features * self.array.dtype.itemsize
        return range(0, self.rows, self._chunk_rows or _SIEVE_BYTES // row_bytes + 1)

    def _pieces(self, first: int, last: int, top: int, bottom: int) -> Iterator[Matrix]:
        # Pieces of whole chunks keep a compressed chunk from being unpacked again and again.
        height = self._chunk_rows if 0 < self._chunk_rows * (last - first) <= 1 << 24 else 1
        start = top - top % height
        for part in row_ranges(-((start - bottom) // height), height * (last - first)):
            upper, lower = start + part.start * height, start + part.stop * height
            yield self.array[max(upper, top) : min(lower, bottom), first:last]


class CompressedRows(Stored):
    """The three arrays of the CSR form, in memory or in a file."""

    by_column = False

    def __init__(self, name: str, shape: Any, data: Any, indices: Any, indptr: Any) -> None:
        super().__init__(name, shape, data.dtype)
        if indptr.shape != (self.rows + 1,):
            raise InputError(f"{name}: indptr must have one entry more than the {self.rows} rows")
        self._data, self._indices, self._indptr = data, indices, indptr

    def _pieces(self, first: int, last: int, top: int, bottom: int) -> Iterator[Matrix]:
        for rows in row_ranges(bottom - top, self._data.shape[0] / self.rows):
            indptr = self._indptr[top + rows.start : top + rows.stop + 1]
            part = slice(int(indptr[0]), int(indptr[-1]))
            arrays = self._data[part].astype(self.dtype), self._indices[part], indptr - indptr[0]
            piece = csr_array(arrays, (len(indptr) - 1, self.features), copy=True)
            piece.check_format()
            piece.sum_duplicates()
            yield window(piece, first, last)


class Panels(Stored):
    """The sparse form of prepared files: panels of rows, each with its entries in column order.

    A panel can be written without seeing later rows, and a range of columns is one run of it.
    """

    def __init__(self, name: str, group: Any) -> None:
        super().__init__(name, group.attrs["shape"], group["values"].dtype)
        self._group = group

    def _panels(self) -> list[list[int]]:
        """Each panel's first row and entry, and then the ends of both."""
        panels = self._group["panels"][:].tolist()
        if panels[0] != [0, 0] or panels[-1] != [self.rows, len(self._group["values"])]:
            raise ValueError("its panels do not cover the matrix")
        return panels

    def seams(self) -> Sequence[int]:
        with damage_named(self.name):
            return [top for top, _ in self._panels()[:-1]]

    def _pieces(self, first: int, last: int, top: int, bottom: int) -> Iterator[Matrix]:
        values, rows, columns = (self._group[name] for name in ("values", "rows", "columns"))
        for (upper, start), (lower, stop) in pairwise(self._panels()):
            if lower <= top or upper >= bottom:
                continue
            if first > 0:
                start = bisect_left(columns, first, start, stop)
            if last < self.features:
                stop = bisect_left(columns, last, start, stop)
            places = rows[start:stop] - upper, columns[start:stop] - first
            panel = coo_array((values[start:stop], places), (lower - upper, last - first)).tocsr()
            whole = top <= upper and lower <= bottom
            yield panel if whole else panel[max(top - upper, 0) : bottom - upper]

    def column_counts(self) -> NDArray[np.int64]:
        with damage_named(self.name):
            return self._group["column_counts"][:].astype(np.int64).reshape(self.features)
