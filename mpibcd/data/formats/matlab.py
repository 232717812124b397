"""MATLAB's files, of version 5 to 7.3, and Matrix Market's."""

from typing import IO, Any

import h5py
import numpy as np
import scipy.io
from scipy import sparse

from mpibcd.data.formats.binary import in_memory, named_arrays
from mpibcd.data.formats.npy import MatrixReader
from mpibcd.data.formats.reader import Reader
from mpibcd.data.formats.stored import damage_named
from mpibcd.data.labels import spelling
from mpibcd.data.options import ReadOptions
from mpibcd.data.tables.columns import Expected
from mpibcd.errors import InputError

_NUMERIC_CLASSES = ("double", "single", "logical", "int", "uint")


class _Transposed:
    """A dataset of version 7.3, which HDF5 sees with its axes reversed."""

    def __init__(self, dataset: h5py.Dataset) -> None:
        self._dataset, self.shape, self.dtype = dataset, dataset.shape[::-1], dataset.dtype

    def __getitem__(self, part: Any) -> Any:
        rows, columns = part if isinstance(part, tuple) else (part, slice(None))
        return np.ascontiguousarray(self._dataset[columns, rows].T)


def _variables_in_hdf5(file: h5py.File) -> dict[str, Any]:
    variables: dict[str, Any] = {}
    for name, held in file.items():
        kind = spelling(held.attrs.get("MATLAB_class", "double"))
        if "MATLAB_sparse" in held.attrs and "data" in held:
            shape = int(held.attrs["MATLAB_sparse"]), len(held["jc"]) - 1
            arrays = held["data"][:], held["ir"][:].astype(np.int64), held["jc"][:].astype(np.int64)
            variables[name] = sparse.csc_array(arrays, shape)
        elif isinstance(held, h5py.Group) or "MATLAB_empty" in held.attrs:
            continue
        elif kind.startswith(_NUMERIC_CLASSES):
            variables[name] = _Transposed(held)
        elif kind == "cell" and all(
            file[at].attrs["MATLAB_class"] == b"char" for at in held[:].flat
        ):
            words = ["".join(map(chr, file[at][:].flat)).strip("\0") for at in held[:].flat]
            variables[name] = np.array(words)
    return variables


def _variables(file: IO[bytes]) -> dict[str, Any]:
    variables = {}
    for name, held in scipy.io.loadmat(file).items():
        if name.startswith("__") or not hasattr(held, "dtype") or held.dtype.names:
            continue
        if held.dtype == object:  # a cell array, which is of use if it holds words
            held = np.array([" ".join(map(spelling, np.ravel(cell))) for cell in held.flat])
        variables[name] = held
    return variables


def read_matlab(
    name: str, file: Any, options: ReadOptions, split: str, expected: Expected | None
) -> Reader:
    """A reader of an open HDF5 file of version 7.3, or of the content of an earlier one."""
    with damage_named(name, scipy.io.matlab.MatReadError):
        variables = _variables_in_hdf5(file) if isinstance(file, h5py.File) else _variables(file)
        for key, held in variables.items():
            if sparse.issparse(held):
                held.check_format()
                variables[key] = held.toarray() if 1 in held.shape else held
        if not variables:
            raise InputError(
                f"{name} is a MATLAB file with no numeric arrays; save a table or a struct as the "
                "arrays X and y, or as CSV"
            )
        matrices = [key for key, held in variables.items() if min(len(held.shape), *held.shape) > 1]
        note = None
        if len(matrices) == 1 and not {"X", "x", "X_train", "x_train"} & variables.keys():
            matrix = variables[matrices[0]]
            shapes = (matrix.shape[0], 1), (1, matrix.shape[0]), matrix.shape[:1]
            vectors = [key for key, held in variables.items() if held.shape in shapes]
            if not vectors and split == "train":
                return MatrixReader(name, "mat", options, in_memory(name, matrix), expected)
            if len(vectors) == 1:
                note = f"the features are the array {matrices[0]}, and the labels {vectors[0]}"
                variables = {"X": matrix, "y": variables[vectors[0]]}
        reader = named_arrays(name, variables, options, split)
    reader.learn(format="mat")
    reader.matrix.by_column = False
    reader.notes += [note] if note else []
    return reader


def read_matrix_market(
    name: str, file: IO[bytes], options: ReadOptions, expected: Expected | None
) -> Reader:
    """A reader of one matrix, which holds its labels in a column as a table does."""
    with damage_named(name, OverflowError):
        matrix = in_memory(name, scipy.io.mmread(file))
    return MatrixReader(name, "mtx", options, matrix, expected)
