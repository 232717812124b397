"""Data in memory, which is a table if it is a data frame or a matrix with words."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mpibcd.data.formats.binary import ArrayReader, Arrays, read_arrays
from mpibcd.data.formats.reader import Batch, Reader, Words
from mpibcd.data.formats.stored import Dense
from mpibcd.data.labels import GAPS
from mpibcd.data.matrix import row_ranges
from mpibcd.data.options import ReadOptions
from mpibcd.data.tables.columns import Expected, Roles, TableColumns
from mpibcd.data.tables.suspects import Suspects
from mpibcd.data.tables.typed import TypedTable, spelled
from mpibcd.errors import InputError

#: The rows of a frame of numbers that show whether any of its columns needs a closer look.
_GLANCE_ROWS = 32
_LISTS = list, tuple, np.ndarray


class FrameReader(TypedTable):
    """A data frame or a matrix of objects, with its labels and weights apart."""

    labels_apart = True
    unnaming = "pass its .to_numpy()"

    def __init__(self, arrays: Arrays, options: ReadOptions, expected: Expected | None) -> None:
        super().__init__("the data", options, "arrays")
        frame = arrays.X
        rows, count = frame.shape
        # It checks the shapes, and spells the labels, as for any matrix.
        shape = Dense(self.name, np.broadcast_to(0.0, (rows, count)))
        vectors = (None if v is None else np.asarray(v) for v in (arrays.y, arrays.weights))
        self._vectors = ArrayReader(self.name, options, shape, *vectors)
        if hasattr(frame, "iloc"):  # only pandas lets names repeat
            columns = [frame.iloc[:, at] for at in range(count)]
        elif isinstance(frame, np.ndarray):
            columns = list(frame.T)
        else:
            columns = [frame[name] for name in frame.columns]
        types = [str(column.dtype).lower() for column in columns]
        kinds = ["level" if "categor" in t else "fraction" if "float" in t else None for t in types]

        def length_of(at: int) -> int:
            cells: Any = (
                np.asarray(columns[at]) if types[at].startswith(("object", "list", "array")) else ()
            )
            first = next((cell for cell in cells if isinstance(cell, (*_LISTS, str))), "")
            return 0 if isinstance(first, str) else len(first)

        self.spread(TableColumns(self.name, count, _names(frame)), kinds, length_of, expected)
        self._columns = {at: np.asarray(columns[at]) for at in self.sources()}
        single = {types[at] for at in self._columns} == {"float32"}
        self._dtype = np.float32 if single else np.float64

    def _cells(self, at: int, rows: slice, as_words: bool) -> Any:
        cells = self._columns[at][rows]
        if cells.dtype.kind in "biufm" and cells.ndim == 1 and not as_words:
            return cells
        try:
            if at in self._lengths:
                lengths = [
                    len(c) if isinstance(c, _LISTS) else -1 if spelled(c) in GAPS else 1
                    for c in cells
                ]
                flat = [np.asarray(cell, float) for cell in cells if isinstance(cell, _LISTS)]
                places = np.arange(rows.start, rows.stop) + 1
                return self.entries(at, np.array(lengths), np.concatenate([[], *flat]), places)
            found = Words.of((cells.astype(str) if cells.dtype.kind in "mM" else cells).tolist())
        except (TypeError, ValueError) as error:
            raise error if isinstance(error, InputError) else self.not_flat(at) from None
        if cells.dtype.kind == "c":
            raise self.not_flat(at)
        # A number among words is spelled as they must be.
        marks = (
            self.mark("", 0) if isinstance(v, float) and not as_words else "." for v in found.words
        )
        words = [spelled(v).replace(".", mark) for v, mark in zip(found.words, marks, strict=True)]
        return Words(words, found.codes)

    def batches(self) -> Iterator[Batch]:
        for rows in row_ranges(self._vectors.matrix.rows, min(len(self.roles.features), 1024)):

            def cells(at: int, as_words: bool, rows: slice = rows) -> Any:
                return self._cells(at, rows, as_words)

            batch = self.assemble(cells, np.arange(rows.start, rows.stop) + 1, self._dtype)
            batch.labels, batch.weights = self._vectors.labels(rows), self._vectors.weights(rows)
            yield batch


def _names(frame: Any) -> tuple[str, ...]:
    names = list(getattr(frame, "columns", ()))
    named = any(isinstance(name, str) for name in names) and "\0" not in "".join(map(str, names))
    return tuple(map(str, names)) if named else ()


def _is_table(arrays: Arrays, options: ReadOptions, expected: Expected | None) -> bool:
    """Whether `arrays.X` needs more than a matrix does, which each rank can use where it lies."""
    frame = arrays.X
    if isinstance(frame, np.ndarray):
        objects = frame.dtype == object and frame.ndim == 2
        return objects and any(isinstance(cell, str) for cell in frame.flat)
    if not hasattr(frame, "columns") or not hasattr(frame, "dtypes") or 0 in frame.shape:
        return False
    if expected or options.needs_table or options.ignore_columns:
        return True
    numeric = ("float", "int", "uint", "bool", "sparse")
    if not all(str(dtype).lower().startswith(numeric) for dtype in frame.dtypes):
        return True
    try:
        matrix = np.asarray(frame)
        with np.errstate(all="ignore"):
            if not np.isfinite(matrix.sum(dtype=np.float64)):
                return True
    except TypeError:  # pandas' own missing value
        return True
    columns, labels = TableColumns("", frame.shape[1], _names(frame)), np.ravel(arrays.y)
    if options.keeps_all or len(labels) != len(matrix):
        return False
    suspects = Suspects(columns, Roles(list(range(columns.count))), options.regression)
    top, spread = slice(_GLANCE_ROWS), slice(None, None, len(matrix) // _GLANCE_ROWS + 1)
    for rows, see in ((top, suspects.see_rows), (spread, suspects.see_labels)):
        see(Batch(matrix[rows].astype(np.float64), labels[rows].astype(str), np.arange(0)))
    found = suspects.counters(set()), suspects.identifiers(), suspects.copies()
    return any(found) or bool(columns.row_names(options))


def read_in_memory(arrays: Arrays, options: ReadOptions, expected: Expected | None) -> Reader:
    """A reader of a matrix or a data frame."""
    table = _is_table(arrays, options, expected)
    reader = FrameReader(arrays, options, expected) if table else read_arrays(arrays, options)
    if isinstance(name := getattr(arrays.y, "name", None), str):
        reader.learn(label_name=name, label_origin=repr(name))
    return reader
