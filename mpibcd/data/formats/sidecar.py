"""Labels and weights kept in files of their own, one value a row."""

import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpibcd.data.formats.npy import NPY_MAGIC, NpyArray
from mpibcd.data.formats.reader import LONGEST_LABEL, Batch, Reader, places_in, too_long
from mpibcd.data.formats.streams import Stream, decode, quoted
from mpibcd.data.labels import GAPS, as_weights, meaning
from mpibcd.data.matrix import row_ranges
from mpibcd.data.names import listed
from mpibcd.data.tables.cells import is_number
from mpibcd.data.tables.columns import LABEL_NAMES
from mpibcd.data.tables.dialect import split_fields, trimmed
from mpibcd.errors import InputError

_HEADER = re.compile(r"(?i)labels?|targets?|class|(sample_)?weights?")
#: A comment, a line of nothing but delimiters, or one that tells Excel the delimiter.
_SKIPPED = re.compile(rb"#(\s|#|$)|[\s,;]*$|sep=.$")
#: The lines that show a file's form.
_SAMPLE_LINES = 1000


class Sidecar:
    """Hands out the values of a text or NPY file, as many at a time as a batch has rows.

    Text may have a header, and beside the values a column that numbers or names the rows.
    """

    def __init__(self, path: str, reader: Reader) -> None:
        self._path, self._reader = path, reader
        self._parts = self._read()
        self._values: NDArray[Any] = np.empty(0)
        self._places: NDArray[Any] = np.empty(0, np.int64)
        self._unit = "line"
        self._taken = 0
        #: What the header calls the values.
        self.name: str | None = None
        #: For a file of several columns: their delimiter and number, and that of the values.
        self._form: tuple[str, int, int] | None = None

    def _read(self) -> Iterator[tuple[NDArray[Any], NDArray[Any]]]:
        with Stream(self._path) as stream:
            if stream.head.startswith(NPY_MAGIC):
                yield from self._read_array(NpyArray(self._path, stream.seekable(None)))
                return
            done, begun = 0, False
            for block in stream.blocks(self._reader.options.encoding, strict=False):
                lines = [line.strip(b" ") for line in block.splitlines()]
                kept = [at for at, line in enumerate(lines) if not _SKIPPED.match(line)]
                if kept and not begun:
                    if b"\0" in block or block.startswith(b"%%MatrixMarket"):
                        raise InputError(f"{self._path} must be text or NPY, with one value a row")
                    begun = True
                    del kept[: self._sniff([decode(lines[at]) for at in kept[:_SAMPLE_LINES]])]
                values = [self._value(lines[at], done + at + 1) for at in kept]
                if len(longest := max(values, key=len, default=b"")) > LONGEST_LABEL:
                    raise InputError(
                        f"{self._path} must hold one value a line: {too_long(longest)}"
                    )
                if kept:
                    yield np.array(values), np.array(kept) + done + 1
                done += len(lines)

    def _read_array(self, array: NpyArray) -> Iterator[tuple[NDArray[Any], NDArray[Any]]]:
        self._unit, size = "row", int(np.prod(array.shape))
        if array.shape not in ((size,), (size, 1), (1, size)):
            raise InputError(f"{self._path} must hold a vector, not shape {array.shape}")
        for rows in row_ranges(size, 1):
            values = array[rows] if array.shape[0] == size else array[:, rows]
            yield values.ravel(), np.arange(rows.start, rows.stop) + 1

    def _value(self, line: bytes, number: int) -> bytes:
        if self._form is None:
            return line.strip().strip(b'"')
        delimiter, count, column = self._form
        fields = trimmed(split_fields(decode(line), delimiter))
        if len(fields) > count or (
            len(fields) < count and line.count(delimiter.encode()) < count - 1
        ):
            raise InputError(
                f"{self._path}, line {number}: expected {count} fields in {quoted(line)}"
            )
        return (fields[column] if column < len(fields) else "").encode()

    def _sniff(self, lines: list[str]) -> bool:
        """Find the column of values, and return whether the first line is a header."""
        for delimiter in "\t;,| ":
            rows = [trimmed(split_fields(line, delimiter)) for line in lines]
            count = max(map(len, rows[-3:]))
            keys = [row[0] if row else "" for row in rows[1:]]
            # A label may have a comma or a blank in it, but then its start repeats.
            if (
                count < 2
                or len(set(keys)) < len(keys)
                or not all(delimiter in x for x in lines[1:])
            ):
                continue
            top = [""] * (len(rows[0]) == count - 1) + rows[0]  # R gives row names no field
            if len(top) != count:
                continue
            named = [at for at, name in enumerate(top) if at and name.lower() in LABEL_NAMES]
            column = named[0] if named else count - 1
            values = [row[column] for row in rows[1:] if column < len(row)]
            header = (
                not top[0] or _is_header(top[0], keys, False) or _is_header(top[column], values)
            )
            steps = {meaning(key) for key in [top[0], *keys]}
            counted = steps in ({*range(len(rows))}, {*range(1, len(rows) + 1)})
            if not header and not counted:
                continue
            if count > 2 and not named:
                raise InputError(
                    f"{self._path} has {count} columns ({listed(top)}); keep one beside the "
                    "index, or name it label"
                )
            self._form, self.name = (delimiter, count, column), top[column] if header else None
            self._check_order(top[0] if header else None, keys if header else [top[0], *keys])
            return header
        words = [line.strip().strip('"') for line in lines]
        self.name = words[0] if _is_header(words[0], words[1:]) else None
        return self.name is not None

    def _check_order(self, index: str | None, keys: list[str]) -> None:
        """Rows are matched by position, so an index that says otherwise must not pass."""
        reader = self._reader
        theirs = reader.first_cells(index) if index is not None else ()
        for row, (key, other) in enumerate(zip(keys, theirs, strict=False), 1):
            if meaning(key) != meaning(other):
                raise InputError(
                    f"row {row} of {self._path} is for {quoted(key)}, but that of {reader.name} "
                    f"is {quoted(other)}; rows are matched by position, so put both in one order"
                )
        order = [key for key in map(meaning, keys) if not isinstance(key, str)]
        if not theirs and order != sorted(order):
            reader.warnings.append(
                f"the index of {self._path} is out of order, and was not used: its rows were "
                f"matched to those of {reader.name} by position"
            )

    def take(self, count: int) -> tuple[NDArray[Any], tuple[str, NDArray[np.int64]]]:
        """The next `count` values, and their places as `places_in` takes them."""
        while len(self._values) < count:
            values, places = next(self._parts, (None, None))
            if values is None or places is None:
                header = f" under its header {quoted(self.name)}" if self.name else ""
                raise InputError(
                    f"{self._path} has {self._taken + len(self._values)} values{header}, fewer "
                    f"than {self._reader.name} has rows"
                )
            self._values = np.concatenate([self._values, values]) if len(self._values) else values
            self._places = np.concatenate([self._places, places])
        taken, self._values = self._values[:count], self._values[count:]
        lines, self._places = self._places[:count], self._places[count:]
        self._taken += count
        return taken, (f"{self._path}, {self._unit}", lines)

    def finish(self) -> None:
        """Refuse values that are left over."""
        if left := len(self._values) + sum(len(values) for values, _ in self._parts):
            hint = "; remove its header, if it has one" if (left, self._unit) == (1, "line") else ""
            raise InputError(
                f"{self._path} has {self._taken + left} values, but {self._reader.name} has "
                f"{self._taken} rows{hint}"
            )


def _is_header(top: str, below: list[str], classes: bool = True) -> bool:
    """Whether a word is unlike the numbers or `classes` below it. A mistake fails the count."""
    if is_number(top) or top in GAPS or top in below:
        return False
    counts = Counter(word for word in below if word not in GAPS)
    recurring = classes and len(counts) > 1 and min(counts.values()) > 1
    return bool(_HEADER.fullmatch(top) or (counts and all(map(is_number, counts))) or recurring)


def joined_batches(reader: Reader) -> Iterator[Batch]:
    """The reader's batches as they are to be used.

    They have the labels and weights of the files that its options name, and a table's are coded.
    """
    paths = reader.options.labels_file, reader.options.weights_file
    labels, weights = (Sidecar(path, reader) if path else None for path in paths)
    for batch in reader.batches():
        if labels:
            batch.labels, batch.label_places = labels.take(len(batch.places))
        if weights:
            values, places = weights.take(len(batch.places))
            batch.weights = as_weights(values, places_in(*places))
        if coded := reader.code(batch):
            yield coded
    for stage in (labels, weights, reader):
        if stage:
            stage.finish()
    if labels and labels.name and not is_number(labels.name):
        reader.learn(label_name=labels.name)
