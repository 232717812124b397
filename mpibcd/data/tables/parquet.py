"""Parquet files, alone or as the parts of one table."""

import importlib
from collections.abc import Iterator, Sequence
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from mpibcd.data.formats.parts import partition_of
from mpibcd.data.formats.reader import Batch, Words
from mpibcd.data.formats.stored import damage_named, require_extra
from mpibcd.data.matrix import PIECE_ENTRIES
from mpibcd.data.options import ReadOptions
from mpibcd.data.tables.columns import Expected, TableColumns
from mpibcd.data.tables.typed import TypedTable, spelled
from mpibcd.errors import InputError


class ParquetReader(TypedTable):
    """One Parquet file or several with the same columns, a few rows at a time."""

    unnaming = "save it as CSV without a header"

    def __init__(
        self,
        name: str,
        parts: Sequence[tuple[str, str | IO[bytes]]],
        options: ReadOptions,
        expected: Expected | None,
    ) -> None:
        """`parts` are the name and the path or content of each file in the folder `name`."""
        super().__init__(name, options, "parquet")
        self._parquet = require_extra("pyarrow.parquet", "parquet", name)
        self._arrow = importlib.import_module("pyarrow")
        self._parts, self._rows, kinds = parts, 0, self._arrow.types
        for at, (part, source) in enumerate(parts):
            with damage_named(part), self._open(source) as file:
                self._rows += file.metadata.num_rows
                if at == 0:
                    schema = file.schema_arrow
                elif sorted(file.schema_arrow.names) != sorted(schema.names):
                    raise InputError(f"{part} has other columns than {parts[0][0]}")
        self._names, types = schema.names, schema.types
        if len(set(self._names)) < len(self._names):
            raise InputError(f"{name} repeats the name of a column")
        keys = [key for key in partition_of(name, parts[0][0]) if key not in self._names]
        values = [kind.value_type if self._is_list(kind) else kind for kind in types]
        declared = [
            "level"
            if kinds.is_dictionary(kind)
            else "fraction"
            if kinds.is_floating(kind)
            else None
            for kind in values
        ]

        def length_of(at: int) -> int:
            return (
                self._length(self._names[at]) if at < len(types) and self._is_list(types[at]) else 0
            )

        whole = TableColumns(name, len(types) + len(keys), [*self._names, *keys])
        self.spread(whole, declared + [None] * len(keys), length_of, expected)
        features = {self._sources[at][0] for at in self.roles.features}
        single = all(at < len(types) and kinds.is_float32(values[at]) for at in features)
        self._dtype = np.float32 if single else np.float64

    def _open(self, source: str | IO[bytes]) -> Any:
        # With a buffer, a row group is read page by page however large it is.
        return self._parquet.ParquetFile(source, buffer_size=1 << 16, pre_buffer=False)

    def _pieces(self, names: list[str], size: int) -> Iterator[tuple[str, Any]]:
        for part, source in self._parts:
            with damage_named(part), self._open(source) as file:
                pieces = file.iter_batches(size, columns=names, use_threads=False)
                yield from ((part, rows) for rows in pieces if len(rows))

    def _is_number(self, kind: Any) -> bool:
        kinds = self._arrow.types
        return bool(kinds.is_integer(kind) or kinds.is_floating(kind) or kinds.is_boolean(kind))

    def _is_list(self, kind: Any) -> bool:
        """Whether a type is that of lists of numbers."""
        kinds = self._arrow.types
        listed = kinds.is_list(kind) or kinds.is_large_list(kind) or kinds.is_fixed_size_list(kind)
        return listed and self._is_number(kind.value_type)

    def _length(self, name: str) -> int:
        cells = (cell for _, rows in self._pieces([name], 64) for cell in rows.column(0))
        return next((len(cell) for cell in cells if cell.is_valid), 0)

    def _cells(self, at: int, column: Any, as_words: bool, places: NDArray[np.int64]) -> Any:
        arrow, kinds, kind = self._arrow, self._arrow.types, column.type
        if at in self._lengths and self._is_list(kind):
            lengths = importlib.import_module("pyarrow.compute").list_value_length(column)
            flat = column.flatten().cast(arrow.float64(), safe=False).to_numpy(zero_copy_only=False)
            return self.entries(at, lengths.fill_null(-1).to_numpy(), flat, places)
        if at in self._lengths or kinds.is_nested(kind):
            raise self.not_flat(at)
        if kinds.is_decimal(kind) and not as_words:
            column, kind = column.cast(arrow.string()).cast(arrow.float64()), arrow.float64()
        numbers = self._is_number(kind) or kinds.is_duration(kind)
        if numbers and not as_words and not (column.null_count and kinds.is_boolean(kind)):
            return column.to_numpy(zero_copy_only=False)
        if kinds.is_temporal(kind) or kinds.is_decimal(kind) or kinds.is_null(kind):
            column = column.cast(arrow.string())
        coded = column if kinds.is_dictionary(kind) else column.dictionary_encode()
        words = [spelled(value) for value in coded.dictionary.to_pylist()]
        codes = coded.indices.cast(arrow.int64()).fill_null(len(words)).to_numpy()
        return Words([*words, ""], codes)

    def batches(self) -> Iterator[Batch]:
        names, done = self._whole.names, 0
        self.fraction = lambda: done / max(self._rows, 1)
        wanted = [names[at] for at in self.sources() if at < len(self._names)] or self._names[:1]
        # Each column of a batch costs some time, so a wide table too is read in many rows.
        size = max(PIECE_ENTRIES // len(self.roles.features), min(PIECE_ENTRIES >> 10, 512)) + 1
        for part, rows in self._pieces(wanted, size):
            places, done = np.arange(len(rows)) + done + 1, done + len(rows)
            held = dict(zip(rows.schema.names, rows.columns, strict=True))
            held |= {
                key: self._arrow.repeat(value, len(rows))
                for key, value in partition_of(self.name, part).items()
                if key not in self._names
            }

            def cells(at: int, as_words: bool, held: Any = held, places: Any = places) -> Any:
                return self._cells(at, held[names[at]], as_words, places)

            with damage_named(part):
                batch = self.assemble(cells, places, self._dtype)
            yield batch
