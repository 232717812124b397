"""Readers of arrays: in memory, or by name in HDF5 and other containers."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mpibcd.data.formats.reader import Batch, Reader
from mpibcd.data.formats.stored import CompressedRows, Dense, Panels, Stored, damage_named
from mpibcd.data.info import DataInfo
from mpibcd.data.labels import as_weights, spelling
from mpibcd.data.matrix import refuse_non_finite
from mpibcd.data.names import listed
from mpibcd.data.options import ReadOptions
from mpibcd.errors import InputError

FORMAT = "mpibcd-data"
FORMAT_VERSION = 3
#: What the features, the labels and the weights may be called.
_NAMES = (
    ("X", "x"),
    ("y", "Y", "labels", "label", "target"),
    ("weights", "sample_weight", "sample_weights", "weight"),
)


@dataclass(frozen=True, eq=False)
class Arrays:
    """Data in memory, whole on every rank."""

    #: Shape (rows, features): an ndarray or any SciPy sparse matrix.
    X: Any
    #: Shape (rows,).
    y: Any
    weights: Any = None


class ArrayReader(Reader):
    """A stored matrix with its vectors of labels and weights, either of which may be absent."""

    def __init__(self, name: str, options: ReadOptions, matrix: Stored, y: Any, weights: Any):
        super().__init__(name, options, "arrays")
        self.matrix, self.features = matrix, matrix.features
        self._labels, self._weights = y, weights
        for what, vector in (("y", y), ("weights", weights)):
            shape = getattr(vector, "shape", None)
            if vector is not None and shape not in (
                (matrix.rows,),
                (matrix.rows, 1),
                (1, matrix.rows),
            ):
                raise InputError(
                    f"{name}: X has {matrix.rows} rows, so {what} must have one entry for each, "
                    f"but its shape is {shape}"
                )
            if vector is not None and vector.dtype.kind not in "biufSUOT":
                raise InputError(f"{name}: {what} must hold numbers or text, not {vector.dtype}")

    def _vector(self, vector: Any, rows: slice) -> NDArray[Any]:
        with damage_named(self.name):
            values = np.ravel(vector[:, rows] if vector.shape[1:] > (1,) else vector[rows])
        if values.dtype.kind in "OT":
            return np.array(["" if value is None else spelling(value) for value in values])
        return values

    def labels(self, rows: slice) -> NDArray[Any] | None:
        """The labels of `rows`. A prepared file's targets become the user's labels again."""
        if self._labels is None:
            return None
        labels = self._vector(self._labels, rows)
        if not (self.prepared and self.prepared.labels):
            return labels
        mapping = self.prepared.labels
        if not (known := np.isin(labels, mapping.codes)).all():
            at = int(known.argmin())
            raise InputError(
                f"{self.place(rows.start + at + 1)}: y is {labels[at]}, but this prepared file's "
                f"labels are {listed([f'{code:g}' for code in mapping.codes])}"
            )
        names = np.array([group[0].encode() for group in mapping.groups])
        return names[np.searchsorted(mapping.codes, labels)]

    def weights(self, rows: slice) -> NDArray[np.float64] | None:
        """The weights of `rows`."""
        if self._weights is None:
            return None
        values = self._vector(self._weights, rows)
        return as_weights(values, lambda at: self.place(rows.start + at + 1))

    def batches(self) -> Iterator[Batch]:
        rows = slice(0, 0)
        self.fraction = lambda: rows.stop / self.matrix.rows
        for piece in self.matrix.pieces(0, self.matrix.features):
            rows = slice(rows.stop, rows.stop + piece.shape[0])
            if not self.profile.allows_gaps:
                refuse_non_finite(piece, self.name, rows.start)
            places = np.arange(rows.start, rows.stop) + 1
            yield Batch(piece, self.labels(rows), places, self.weights(rows))


def in_memory(name: str, matrix: Any) -> Stored:
    """A dense or sparse matrix that has been loaded."""
    if not sparse.issparse(matrix):
        return Dense(name, matrix)
    rows = matrix.tocsr()
    return CompressedRows(name, rows.shape, rows.data, rows.indices, rows.indptr)


def read_arrays(arrays: Arrays, options: ReadOptions) -> ArrayReader:
    """A reader of data in memory."""
    name = "the data"
    if any(np.ma.isMaskedArray(part) and part.mask.any() for part in vars(arrays).values()):
        raise InputError(f"{name} has masked values; fill them in or drop their rows")
    try:
        matrix = arrays.X if sparse.issparse(arrays.X) else np.asarray(arrays.X)
        if matrix.dtype == object:
            matrix = matrix.astype(np.float64)
        y, weights = (None if v is None else np.asarray(v) for v in (arrays.y, arrays.weights))
    except (TypeError, ValueError) as error:
        raise InputError(f"X must be a matrix of numbers, and y a vector: {error}") from None
    reader = ArrayReader(name, options, in_memory(name, matrix), y, weights)
    names = tuple(getattr(arrays.X, "columns", ()))
    is_text = all(isinstance(column, str) and "\0" not in column for column in names)
    if is_text and len(set(names)) == matrix.shape[1]:
        reader.learn(feature_names=tuple(map(str, names)))
    return reader


def _sparse_parts(name: str, parts: Any, attributes: Any) -> Stored:
    """A matrix from the arrays of SciPy's forms. Only CSR can be read without loading it."""
    if not ("indptr" in parts or "row" in parts) or not ("shape" in attributes or "shape" in parts):
        raise InputError(f"{name}: a sparse X needs data, indices, indptr and a shape")
    shape = tuple(map(int, attributes["shape"] if "shape" in attributes else parts["shape"][:]))
    stated = parts["format"][()] if "format" in parts else "csr" if "indptr" in parts else "coo"
    stated = attributes.get("encoding-type", attributes.get("format", stated))
    form = spelling(np.asarray(stated).item())[:3]
    if form == "csr":
        return CompressedRows(name, shape, parts["data"], parts["indices"], parts["indptr"])
    if form == "csc":
        arrays = tuple(parts[key][:] for key in ("data", "indices", "indptr"))
        matrix = sparse.csc_array(arrays, shape)
        matrix.check_format()
        return in_memory(name, matrix)
    if form == "coo":
        places = parts["row"][:], parts["col"][:]
        return in_memory(name, sparse.coo_array((parts["data"][:], places), shape))
    raise InputError(f"{name}: the sparse form {form!r} is not supported; save it as CSR")


def _key(members: Mapping[str, Any], names: tuple[str, ...], split: str) -> str | None:
    patterns = ("test/{}", "{}_test") if split == "test" else ("{}", "{}_train", "train/{}")
    keys = (pattern.format(name) for pattern in patterns for name in names)
    return next((key for key in keys if key in members), None)


def named_arrays(name: str, members: Any, options: ReadOptions, split: str) -> ArrayReader:
    """The reader of a container with the arrays `X`, `y` and `weights`."""
    keys = [_key(members, names, split) for names in _NAMES]
    found, y, weights = (key and members[key] for key in keys)
    if isinstance(found, h5py.Group) and "panels" in found:
        matrix: Stored = Panels(name, found)
    elif isinstance(found, h5py.Group):
        matrix = _sparse_parts(name, found, found.attrs)
    elif found is not None:
        matrix = in_memory(name, found)
    elif split == "test":
        raise InputError(f"{name} has no test split; prepare adds one with --test")
    elif "data" in members and "shape" in members:
        matrix = _sparse_parts(name, members, {})
    else:
        raise InputError(
            f"{name} has no array X (rows × features); it holds {', '.join(members) or 'nothing'}"
        )
    reader = ArrayReader(name, options, matrix, y, weights)
    reader.learn(has_test=_key(members, _NAMES[0], "test") is not None)
    if keys[2]:
        reader.notes.append(f"the weights are the array {keys[2]}")
    # An array of weights under another name must not be passed over in silence.
    known = {*keys, "train", "test", "info", "data", "indices", "indptr", "shape", "format"}
    known |= {"row", "col", "_is_array", *(_key(members, names, "test") for names in _NAMES)}
    if unused := [key for key in members if key not in known]:
        reader.notes.append(f"arrays that were not used: {listed(unused)}")
    return reader


def read_hdf5(name: str, file: h5py.File, options: ReadOptions, split: str) -> ArrayReader:
    """A reader of the `train` or `test` split of an HDF5 file."""
    with damage_named(name):
        kind = spelling(file.attrs.get("format", ""))
        if kind == "mpibcd-run":
            raise InputError(f"{name} is a run file, not a data file")
        if kind == FORMAT and file.attrs["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{name} has data format version {file.attrs['format_version']}, newer than the "
                f"version {FORMAT_VERSION} that this mpibcd reads; upgrade mpibcd"
            )
        if kind == FORMAT and "info" not in file:
            raise InputError(f"{name} is an unfinished conversion; prepare it again")
        reader = named_arrays(name, file, options, split)
        if kind == FORMAT:
            info = DataInfo.read(file["info"])
            reader.learn(prepared=info, feature_names=info.feature_names, encoding=info.encoding)
            reader.learn(label_name=info.label_name, label_origin=info.label_origin)
            reader.notes, reader.warnings = list(info.notes), list(info.warnings)
    reader.learn(format="hdf5")
    return reader
