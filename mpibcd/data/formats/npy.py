"""NumPy's NPY and NPZ files, and any single matrix that holds its labels in a column."""

import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from functools import partial
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import issparse

from mpibcd.data.formats.binary import ArrayReader, named_arrays
from mpibcd.data.formats.reader import Batch, Reader
from mpibcd.data.formats.stored import Stored, damage_named
from mpibcd.data.labels import as_weights
from mpibcd.data.matrix import entries, refuse_non_finite
from mpibcd.data.options import ReadOptions
from mpibcd.data.tables.columns import Expected, TableColumns, assign_roles
from mpibcd.errors import InputError

NPY_MAGIC = b"\x93NUMPY"


class MatrixReader(Reader):
    """One matrix that holds its labels in a column, like a table."""

    def __init__(
        self, name: str, kind: str, options: ReadOptions, matrix: Stored, expected: Expected | None
    ) -> None:
        super().__init__(name, options, kind)
        self.matrix = matrix
        self._roles = roles = assign_roles(
            TableColumns(name, matrix.features, ()), options, expected
        )
        self.features = len(roles.features)
        origin = "" if roles.label is None else f"column {roles.label + 1}"
        hint = f"; the labels were taken from {origin}, see --label-column and --labels-file"
        self.learn(label_origin=origin, label_hint=hint * roles.guessed)
        self.learn(column_options=("label_column", "weight_column", "ignore_columns"))

    def batches(self) -> Iterator[Batch]:
        roles, done = self._roles, 0
        self.fraction = lambda: done / self.matrix.rows
        used = np.array(roles.features)
        for piece in self.matrix.pieces(0, self.matrix.features):
            features = piece[:, used] if issparse(piece) else piece.take(used, axis=1)
            if not self.profile.allows_gaps and not np.isfinite(entries(features)).all():
                refuse_non_finite(features, self.name, done, numbers=used)
            batch = Batch(features, None, np.arange(piece.shape[0]) + done + 1)
            if roles.label is not None:
                batch.labels = _column(piece, roles.label)
            if roles.weight is not None:
                batch.weights = as_weights(_column(piece, roles.weight), self.where(batch))
            done += piece.shape[0]
            yield batch


def _column(piece: Any, at: int) -> NDArray[Any]:
    return piece[:, [at]].toarray().ravel() if issparse(piece) else piece[:, at].copy()


class NpyArray:
    """An array in an NPY file. It is mapped afresh for each slice, so no pages stay resident."""

    def __init__(self, name: str, file: IO[bytes]) -> None:
        file.seek(0)
        with damage_named(name):
            first = np.lib.format.read_magic(file) == (1, 0)
            npy = np.lib.format
            header = npy.read_array_header_1_0 if first else npy.read_array_header_2_0
            self.shape, self._fortran, self.dtype = header(file)
        if self.dtype.hasobject:
            raise InputError(
                f"{name} holds pickled Python objects, which are not loaded; save plain numbers "
                "or strings, and a sparse matrix as its arrays data, indices, indptr and shape"
            )
        self._file, self._offset = file, file.tell()
        missing = self._offset + self.dtype.itemsize * np.prod(self.shape, dtype=object)
        missing -= file.seek(0, 2)
        if missing > 0:
            raise InputError(f"{name} is truncated: {missing:,} bytes are missing")

    def __getitem__(self, part: Any) -> NDArray[Any]:
        if 0 in self.shape:
            return np.empty(self.shape, self.dtype)[part]
        order: Any = "F" if self._fortran else "C"
        mapped = np.memmap(self._file, self.dtype, "r", self._offset, self.shape, order)
        return np.array(mapped[part], order="C")


class _Members(dict[str, Any]):
    """An archive's arrays, each unpacked by the function it is stored as, when it is asked for."""

    def __getitem__(self, key: str) -> Any:
        return super().__getitem__(key)()


def read_npz(
    name: str,
    archive: zipfile.ZipFile,
    options: ReadOptions,
    split: str,
    scratch: str | None,
    files: Any,
) -> ArrayReader:
    """A reader of an NPZ file, unpacked into temporary files that the ExitStack `files` closes."""

    def unpack(key: str) -> NpyArray:
        copy = files.enter_context(tempfile.TemporaryFile(dir=scratch))  # noqa: SIM115
        with archive.open(key) as member:
            shutil.copyfileobj(member, copy, 1 << 22)
        return NpyArray(f"{name} ({key})", copy)

    keys = {key[:-4]: key for key in archive.namelist() if key.endswith(".npy")}
    if sorted(keys) == ["arr_0", "arr_1"]:
        keys = {"X": "arr_0.npy", "y": "arr_1.npy"}
    members = _Members({short: partial(unpack, key) for short, key in keys.items()})
    with damage_named(name):
        reader = named_arrays(name, members, options, split)
    reader.learn(format="npz")
    reader.matrix.by_column = False
    return reader
