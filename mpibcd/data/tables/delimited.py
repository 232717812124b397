"""CSV, TSV and other delimited text.

The compiled scanner takes ordinary lines. Every other line is read, skipped for a reason that is
counted, or refused, in Python.
"""

import itertools
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpibcd.data.formats import scan
from mpibcd.data.formats.parts import Parts
from mpibcd.data.formats.reader import LONGEST_LABEL, Batch, Words
from mpibcd.data.formats.streams import decode, quoted
from mpibcd.data.labels import MISSING
from mpibcd.data.names import folded
from mpibcd.data.options import ReadOptions
from mpibcd.data.tables.cells import is_number
from mpibcd.data.tables.columns import Expected, TableColumns
from mpibcd.data.tables.dialect import (
    evident_mark,
    is_header,
    lines_of,
    skipped_as,
    trimmed,
    without_remark,
)
from mpibcd.data.tables.encoding import TextForm
from mpibcd.data.tables.quotes import whole_records
from mpibcd.data.tables.sniff import sniff
from mpibcd.data.tables.table import TableReader
from mpibcd.errors import InputError

#: Each column of a batch costs some time, so a wide table is read in this many rows at once, as
#: far as so many bytes hold them.
_FEWEST_ROWS, _MOST_BYTES = 512, 1 << 25
#: Put before a repeated header, so that the scanner stops there.
_AGAIN = "#\x1d"


class DelimitedReader(TableReader):
    """Reads `blocks` of whole lines, of which the first shows the table's form."""

    def __init__(
        self,
        name: str,
        options: ReadOptions,
        blocks: Iterable[bytes],
        expected: Expected | None,
        kind: str = "csv",
        parts: Parts | None = None,
    ) -> None:
        """Text of any `kind` but `csv` was made from another format. `parts` are its files."""
        super().__init__(name, options, kind, unit="row" if kind == "xlsx" else "line")
        made = {"xlsx": ",", "spark": " "}.get(kind)
        form = replace(options, delimiter=made or options.delimiter)
        blocks = whole_records(blocks, form.delimiter_character)
        head = next(blocks)
        self._dialect = dialect = sniff(name, head, form, expected)
        self._parts, keys = parts, parts.keys(dialect.names) if parts else []
        names = dialect.names and (*dialect.names, *keys)
        blank = 0 if keys else dialect.blank
        self.arrange(TableColumns(name, dialect.count + len(keys), names, blank), expected)
        #: The columns that the names of folders give, and not the lines.
        self._keys = dict(enumerate(keys, dialect.count))
        #: Whether a line of empty cells is a row, as it must be to keep later rows in their place.
        predicting = expected and expected.predicting
        trained_on = expected and expected.same and options.missing != "mean"
        self._takes_empty = bool(options.labels_file or (predicting and not trained_on))
        self._blocks: Iterable[bytes] = itertools.chain([head[dialect.start :]], blocks)
        if dialect.count == 1 and self._takes_empty:
            self._blocks = _with_empty_cells(self._blocks)
        #: The columns that are cut out as text. The scanner reads the other features as numbers.
        self._worded = {*self.roles.ids, *(at for at in self._keys if at in self.roles.features)}
        for slot, at in enumerate(self.roles.features):
            cells = dialect.cells[at] if at < dialect.count else ()
            cells = tuple(cell for cell in cells if cell not in self.coder.gaps)
            if slot in self.coder.textual or slot in self.coder.units or not _are_numbers(cells):
                self._worded.add(at)
            else:
                self.coder.declare(slot, "fraction" if "." in cells[0] else "number")
        self._lay_out()
        # Without `--missing`, NaN is left to Python, so that the refusal can quote it.
        gaps = (b"\1" + word.encode() for word in (self.coder.gaps if options.missing else MISSING))
        self._gaps = np.array([int.from_bytes(word) for word in gaps if len(word) < 8], np.int64)
        #: The block that is being read, and the offset of a line in it before which all is whole.
        self._reading = b"", 0
        self._spare = np.empty(scan.SPARE_BYTES, np.uint8)
        self.lines.update(dialect.above)
        # Numbers in a column tell a comment from a row only if they are needed as numbers.
        self._needed = {*self.roles.features, self.roles.label, self.roles.weight}
        numeric = dialect.numeric - {self.roles.features[slot] for slot in self.coder.textual}
        numeric &= self._needed if predicting and not trained_on else numeric
        self._dialect = replace(dialect, numeric=numeric)

    def _lay_out(self) -> None:
        """Tell the scanner what to do with each field."""
        roles, count = self.roles, self._dialect.count
        places = np.full(self.columns.count, scan.IGNORED, np.int32)
        places[roles.features] = np.arange(len(roles.features))
        if roles.weight is not None:
            places[roles.weight] = len(roles.features)
        #: The fields that are cut out, each with its place among them.
        cut = sorted(at for at in {*self._worded, roles.label} if at is not None and at < count)
        self._cut = {at: place for place, at in enumerate(cut)}
        places[cut] = scan.FIRST_SPAN - np.arange(len(cut))
        self._roles = places[:count]
        self._numeric = np.flatnonzero(self._roles >= 0).tolist()

    def _header_pattern(self) -> re.Pattern[bytes] | None:
        """Finds a repeated header that the scanner, with no word to stumble at, would take."""
        names = self._dialect.names
        numbers = (names[at] for at in self._numeric)
        if not self._dialect.repeats or not all(n in MISSING or is_number(n) for n in numbers):
            return None
        cases = ({name, name.lower(), name.upper(), name.title()} for name in names[:200])
        cells = (f'[" ]*(?:{"|".join(map(re.escape, spellings))})[" ]*' for spellings in cases)
        between = "[ \t]" if self._dialect.delimiter == " " else re.escape(self._dialect.delimiter)
        return re.compile(f"(?im)^(?={between.join(cells)}(?:{between}|$))".encode())

    def batches(self) -> Iterator[Batch]:
        line, header = len(self._dialect.above) + 1, self._header_pattern()
        for block in _tall(self._blocks, len(self._worded)):
            faulty = {self.roles.features[slot] for slot in self.coder.faults}
            if not self._worded.issuperset(faulty):
                # The table will be refused, and until then that column need not slow it down.
                self._worded |= faulty
                self._lay_out()
            batch, line = self._read(header.sub(_AGAIN.encode(), block) if header else block, line)
            if batch:
                yield batch
        if self._parts and self._dialect.names:
            self._refuse_other_headers(self._parts)

    def _read(self, block: bytes, line: int) -> tuple[Batch | None, int]:
        """The rows of a block that starts at `line`, and the line after it."""
        text, delimiter = np.frombuffer(block, np.uint8), ord(self._dialect.delimiter)
        room = min(
            scan.count_lines(text), len(block) // (self._dialect.count - self._dialect.blank) + 1
        )
        values = np.empty((room, len(self.roles.features) + (self.roles.weight is not None)))
        spans, lines = np.empty((room, len(self._cut), 2), np.int32), np.empty(room, np.int64)
        #: The text that Python cuts out, which `spans` place after the block.
        more = bytearray()
        at = rows = 0
        while at < len(block):
            mark = self._dialect.decimal
            form = delimiter, ord(mark) if mark and ord(mark) != delimiter else -1, self._roles
            at, count = scan.scan_table(
                text, at, *form, self._gaps, values[rows:], spans[rows:], self._spare
            )
            if count:
                lines[rows : rows + count] = np.arange(line, line + count)
                line, rows = line + count, rows + count
            if at == len(block):
                break
            self._reading = block, at
            if fields := self._fields(next(lines_of(block, at))[0], line):
                numbers = [self._number(fields[column], column, line) for column in self._numeric]
                values[rows, self._roles[self._numeric]] = numbers
                for span, column in zip(spans[rows], self._cut, strict=True):
                    span[0] = len(block) + len(more)
                    more += fields[column].encode()
                    span[1] = len(block) + len(more)
                lines[rows], rows = line, rows + 1
            at, line = block.index(b"\n", at) + 1, line + 1
        self._reading = block, 0
        self.lines["row"] += rows
        if not rows:
            return None, line
        cut_from = block + more if more else block
        return self._batch(values[:rows], spans[:rows], lines[:rows], cut_from), line

    def _batch(self, values: Any, spans: Any, lines: NDArray[np.int64], text: bytes) -> Batch:
        roles = self.roles
        batch = Batch(np.ascontiguousarray(values[:, : len(roles.features)]), None, lines)

        def column(at: int) -> Words:
            if self._parts and at in self._keys:
                return self._parts.cells(self._keys[at], lines)
            starts, stops = spans[:, self._cut[at]].T.tolist()
            if starts == stops:
                return Words([""], np.zeros(len(lines), np.intp))
            cells = Words.of(map(text.__getitem__, map(slice, starts, stops)))
            return Words([self._cleaned(cell, at) for cell in cells.words], cells.codes)

        batch.words = {
            slot: column(at) for slot, at in enumerate(roles.features) if at in self._worded
        }
        batch.ids = self.identifiers(column)
        if roles.weight is not None:
            apart = roles.weight in self._keys
            batch.weights = column(roles.weight).array() if apart else values[:, -1].copy()
        if roles.label in self._keys:
            batch.labels = column(roles.label).array()
        elif roles.label is not None:
            batch.labels = self._labels(text, spans[:, self._cut[roles.label]], lines, roles.label)
        return batch

    def _cleaned(self, cell: bytes, column: int) -> str:
        word = decode(cell).strip()
        # The scanner takes a comment after the last number for a part of it.
        remarked = "#" in word and column == self._dialect.count - 1
        return without_remark(word) if remarked and column in self._dialect.numeric else word

    def _labels(self, text: bytes, spans: Any, lines: Any, column: int) -> NDArray[np.bytes_]:
        lengths, comma = spans[:, 1] - spans[:, 0], self._dialect.decimal == ","
        if (width := max(lengths.max(), 1)) <= LONGEST_LABEL and b"\0" not in text:
            offsets = np.arange(width)
            letters = np.frombuffer(text, np.uint8).take(spans[:, :1] + offsets, mode="clip")
            letters[offsets >= lengths[:, None]] = 0
            joined = letters.tobytes()
            if not (b"#" in joined or b"," in joined or (comma and b"." in joined)):
                return letters.view(f"S{width}").ravel()
        labels = [self._cleaned(text[start:stop], column) for start, stop in spans.tolist()]
        for row, label in enumerate(labels):
            if ("," in label or (self._dialect.decimal == "," and "." in label)) and is_number(
                label
            ):
                labels[row] = repr(self._number(label, column, lines[row]))
        return self.label_array([label.encode() for label in labels], lines)

    def _fields(self, text: str, line: int) -> list[str]:
        """The fields of a line that is a row. Any other gives none, and is counted."""
        dialect, text = self._dialect, text.removeprefix(_AGAIN)
        whole = dialect.split(text)
        fields, needed = trimmed(whole), dialect.count - dialect.blank
        if dialect.is_comment(text):
            self._refuse_hidden_row(text, line)
        elif dialect.repeats and is_header(fields, dialect.names):
            self.lines["repeat"] += 1
            return []
        elif fields or (self._takes_empty and text.strip(" ") and len(whole) >= needed):
            if len(whole) < needed or len(fields) > dialect.count:
                named = " by its header" if dialect.names else ""
                raise InputError(
                    f"{self.place(line)}: expected {dialect.count} fields{named}, separated by "
                    f"{dialect.delimiter!r}, but {quoted(text)} has {len(whole)}"
                )
            return fields + [""] * (dialect.count - len(fields))
        self.lines[skipped_as(text)] += 1
        return []

    def _refuse_hidden_row(self, text: str, line: int) -> None:
        """Refuse a comment that is as likely a row, with #1001 among identifiers such as 1000."""
        dialect = self._dialect
        if 0 not in self._needed and text[1:2].isalnum() and dialect.fits(text):
            raise InputError(
                f"{self.place(line)}: {quoted(text)} may be a row or a comment; put its first "
                "field in quotes if it is a row, or a space after the # if it is a comment"
            )

    def _refuse_other_headers(self, parts: Parts) -> None:
        """Refuse a part whose first line passed for a row, though it is much like the header."""
        dialect = self._dialect
        rows = [trimmed(list(row)) for row in zip(*dialect.cells, strict=True)]
        names = {folded(name) for name in dialect.names if not is_number(name)}
        for path, top in parts.tops:
            fields = trimmed(dialect.split(top))
            shared = [field for field in fields if folded(field) in names]
            if 2 * len(shared) < len(names) or not shared or is_header(fields, dialect.names):
                continue
            if not {cell for row in rows if row != fields for cell in row}.issuperset(shared):
                how = "in another order" if len(shared) == len(fields) else "under other names"
                raise InputError(f"{path} has its columns {how} than {parts.tops[0][0]}")

    def _number(self, field: str, column: int, line: int) -> float:
        """The value of a field. A fault in a feature waits for the table's others."""
        if 0 <= self._roles[column] < len(self.roles.features):
            return self.coder.number(int(self._roles[column]), field, line)
        value, cause = self.coder.read(field, line)
        if cause:
            raise InputError(f"{self.coder.cell(column, line)}: {cause}")
        return value

    def mark(self, field: str, place: int) -> str:
        dialect = self._dialect
        if dialect.decimal is None and ("." in field or "," in field) and is_number(field):
            presumed = None if "," in field else dialect.presumed
            mark = presumed if dialect.delimiter == "," else None
            mark = mark or evident_mark(self._numbers_ahead()) or presumed
            if mark is None:
                raise InputError(
                    f"{self.place(place)}: {quoted(field)} may have a decimal mark or a thousands "
                    "separator; give the decimal mark with --decimal . or --decimal ,"
                )
            self._dialect = dialect = replace(dialect, decimal=mark)
        return dialect.decimal or "."

    def _numbers_ahead(self) -> Iterator[str]:
        """The rest of the block's fields that may be numbers."""
        text = {self.roles.features[slot] for slot in self.coder.textual}
        used = self._needed - text
        for line, _ in lines_of(*self._reading):
            fields = [] if self._dialect.is_comment(line) else self._dialect.split(line)
            yield from (field for at, field in enumerate(fields) if at in used)

    def form(self) -> TextForm:
        dialect = self._dialect
        units = dict(zip(map(folded, dialect.names), dialect.units, strict=False))
        return TextForm(dialect.delimiter, dialect.decimal, dialect.count, units)

    def first_cells(self, name: str) -> tuple[str, ...]:
        return dict(zip(self._dialect.names, self._dialect.cells, strict=False)).get(name, ())


def _are_numbers(cells: tuple[str, ...]) -> bool:
    """Whether there are some, all written in digits. `float` is the quickest way to learn that."""
    with suppress(ValueError):
        return bool([*map(float, cells)])
    return all(not cell.isalpha() and is_number(cell) for cell in cells)


def _tall(blocks: Iterable[bytes], worded: int) -> Iterator[bytes]:
    """The blocks, joined where they have few rows for their `worded` columns of text."""
    held: list[bytes] = []
    rows = 0
    for block in blocks:
        held.append(block)
        rows += block.count(b"\n") if worded > 100 else _FEWEST_ROWS
        if rows >= _FEWEST_ROWS or sum(map(len, held)) >= _MOST_BYTES:
            yield b"".join(held)
            held, rows = [], 0
    yield b"".join(held)


def _with_empty_cells(blocks: Iterable[bytes]) -> Iterator[bytes]:
    """The blocks of a table of one column, in which a blank line before any other is a cell."""
    blank = b""
    for block in blocks:
        block = blank + block
        end = block.find(b"\n", len(block.rstrip())) + 1 if block.strip() else 0
        yield re.sub(rb"(?m)^[ \t]*\n", b'""\n', block[:end])
        blank = block[end:]
    yield blank
