"""Tables that come as typed columns: data frames and Parquet files."""

import importlib
from collections.abc import Callable, Iterator, Sequence
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from mpibcd.data.formats.binary import ArrayReader, Arrays, read_arrays
from mpibcd.data.formats.reader import Batch, Reader, Words
from mpibcd.data.formats.stored import Dense, damage_named
from mpibcd.data.labels import spelling
from mpibcd.data.matrix import PIECE_ENTRIES, row_ranges
from mpibcd.data.options import ReadOptions
from mpibcd.data.tables.columns import Expected, Roles, TableColumns
from mpibcd.data.tables.suspects import Suspects
from mpibcd.data.tables.table import TableReader
from mpibcd.errors import InputError

#: The rows of a frame of numbers that show whether any of its columns needs a closer look.
_GLANCE_ROWS = 32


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


class _TypedTable(TableReader):
    def _declare(self, categorical: Sequence[bool], fractional: Sequence[bool]) -> None:
        """Say for each column whether its type is a category, and whether it is floating."""
        for slot, at in enumerate(self.roles.features if self.census else ()):
            if categorical[at]:
                self.census.textual.add(slot)
            elif fractional[at]:
                self.census.fractional.add(slot)

    def _batch(
        self, column: Callable[[int, bool], Any], places: NDArray[np.int64], dtype: Any = np.float64
    ) -> Batch:
        """`column(at, as_words)` gives the rows of a column, as numbers or as `Words`."""
        batch = Batch(np.empty((len(places), len(self.roles.features)), dtype), None, places)
        batch.words = {}
        for slot, at in enumerate(self.roles.features):
            cells = column(at, slot in self.coder.textual)
            if isinstance(cells, Words):
                batch.words[slot] = cells
            else:
                batch.X[:, slot] = cells
                self.coder.numeric.add(slot)  # also if a later part has it as text
        if self.roles.label is not None:
            batch.labels = _plain(column(self.roles.label, False))
        if self.roles.weight is not None:
            batch.weights = _plain(column(self.roles.weight, False))
        return batch


def _plain(cells: Any) -> NDArray[Any]:
    return np.array(cells.words)[cells.codes] if isinstance(cells, Words) else cells


def _spelled(value: Any) -> str:
    word = "" if value is None else spelling(value)
    return "" if word == "NaT" else word.replace("\n", " ")


class FrameReader(_TypedTable):
    """A data frame or a matrix of objects, with its labels and weights apart."""

    format = "arrays"
    labels_apart = True
    unnaming = "pass its .to_numpy()"

    def __init__(self, arrays: Arrays, options: ReadOptions, expected: Expected | None) -> None:
        super().__init__("the data", options)
        frame = arrays.X
        rows, count = frame.shape
        # It checks the shapes, and spells the labels, as for any matrix.
        shape = Dense(self.name, np.broadcast_to(0.0, (rows, count)))
        vectors = (None if v is None else np.asarray(v) for v in (arrays.y, arrays.weights))
        self._vectors = ArrayReader(self.name, options, shape, *vectors)
        self.arrange(count, _names(frame), expected)
        if hasattr(frame, "iloc"):  # only pandas lets names repeat
            columns = [frame.iloc[:, at] for at in range(count)]
        else:
            columns = (
                list(frame.T)
                if isinstance(frame, np.ndarray)
                else [frame[n] for n in frame.columns]
            )
        self._cells = {at: np.asarray(columns[at]) for at in self.roles.features}
        types = [str(column.dtype).lower() for column in columns]
        self._declare([t.startswith("categor") for t in types], ["float" in t for t in types])
        self._dtype = np.float32 if {types[at] for at in self._cells} == {"float32"} else np.float64

    def batches(self) -> Iterator[Batch]:
        for rows in row_ranges(self._vectors.matrix.rows, len(self._cells)):

            def column(at: int, as_words: bool, rows: slice = rows) -> Any:
                cells = self._cells[at][rows]
                if cells.dtype.kind in "biuf" and not as_words:
                    return cells
                if cells.dtype.kind == "c":
                    raise InputError(
                        f"{self.name}: {self.columns.called(at)} must hold real numbers"
                    )
                try:
                    found = Words.of(
                        (cells.astype(str) if cells.dtype.kind in "mM" else cells).tolist()
                    )
                except TypeError:
                    raise InputError(
                        f"{self.name}: {self.columns.called(at)} must hold one number or word a row"
                    ) from None
                return Words([_spelled(value) for value in found.words], found.codes)

            batch = self._batch(column, np.arange(rows.start, rows.stop) + 1, self._dtype)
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
    if expected or options.missing or options.categorical or options.ignore_columns:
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
        reader.label_name, reader.label_origin = name, repr(name)
    return reader


class ParquetReader(_TypedTable):
    """One Parquet file or several with the same columns, a few rows at a time."""

    format = "parquet"
    unnaming = "save it as CSV without a header"

    def __init__(
        self,
        name: str,
        parts: Sequence[tuple[str, str | IO[bytes]]],
        options: ReadOptions,
        expected: Expected | None,
    ) -> None:
        """`parts` are the name and the path or content of each file."""
        super().__init__(name, options)
        self._parquet = require_extra("pyarrow.parquet", "parquet", name)
        self._arrow = importlib.import_module("pyarrow")
        self._parts, self._rows = parts, 0
        for at, (part, source) in enumerate(parts):
            with damage_named(part), self._open(source) as file:
                self._rows += file.metadata.num_rows
                if at == 0:
                    schema = file.schema_arrow
                elif sorted(file.schema_arrow.names) != sorted(schema.names):
                    raise InputError(f"{part} has other columns than {parts[0][0]}")
        if len(set(schema.names)) < len(schema.names):
            raise InputError(f"{name} repeats the name of a column")
        self.arrange(len(schema.names), schema.names, expected)
        types, kinds = schema.types, self._arrow.types
        self._declare([*map(kinds.is_dictionary, types)], [*map(kinds.is_floating, types)])
        roles = self.roles
        self._used = [
            *roles.features,
            *(at for at in (roles.label, roles.weight) if at is not None),
        ]
        if nested := [self.columns.word(at) for at in self._used if kinds.is_nested(types[at])]:
            raise InputError(
                f"{name}: a cell must hold one number or word, not a list or a record; spread "
                f"those over columns, or give --ignore-columns {','.join(nested)}"
            )
        single = all(kinds.is_float32(types[at]) for at in roles.features)
        self._dtype = np.float32 if single else np.float64

    def _open(self, source: str | IO[bytes]) -> Any:
        # With a buffer, a row group is read page by page however large it is.
        return self._parquet.ParquetFile(source, buffer_size=1 << 16, pre_buffer=False)

    def _cells(self, column: Any, as_words: bool) -> Any:
        arrow, kinds, kind = self._arrow, self._arrow.types, column.type
        if kinds.is_integer(kind) or kinds.is_floating(kind) or kinds.is_boolean(kind):
            if not as_words and not (column.null_count and kinds.is_boolean(kind)):
                return column.to_numpy(zero_copy_only=False)
        elif kinds.is_temporal(kind) or kinds.is_decimal(kind) or kinds.is_null(kind):
            column = column.cast(arrow.string())
        coded = column if kinds.is_dictionary(kind) else column.dictionary_encode()
        words = [_spelled(value) for value in coded.dictionary.to_pylist()]
        return Words(
            [*words, ""], coded.indices.cast(arrow.int64()).fill_null(len(words)).to_numpy()
        )

    def batches(self) -> Iterator[Batch]:
        names, done = self.columns.names, 0
        self.fraction = lambda: done / max(self._rows, 1)
        wanted, size = [names[at] for at in self._used], PIECE_ENTRIES // len(self._used) + 1
        for part, source in self._parts:
            with damage_named(part), self._open(source) as file:
                for rows in file.iter_batches(size, columns=wanted, use_threads=False):

                    def column(at: int, as_words: bool, rows: Any = rows) -> Any:
                        return self._cells(rows.column(names[at]), as_words)

                    places, done = np.arange(len(rows)) + done + 1, done + len(rows)
                    if len(places):
                        yield self._batch(column, places, self._dtype)
