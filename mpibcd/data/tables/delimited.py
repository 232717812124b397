"""CSV, TSV and other delimited text.

The compiled scanner takes ordinary lines. Every other line is read, or refused, in Python.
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
from mpibcd.data.formats.reader import LONGEST_LABEL, Batch, Words
from mpibcd.data.formats.streams import decode, quoted
from mpibcd.data.labels import GAPS, MISSING
from mpibcd.data.options import ReadOptions
from mpibcd.data.tables.columns import Expected
from mpibcd.data.tables.dialect import (
    delimiter_of,
    is_number,
    lines_of,
    read_number,
    sniff,
    split_fields,
    uncommented,
)
from mpibcd.data.tables.quotes import whole_records
from mpibcd.data.tables.table import TableReader
from mpibcd.errors import InputError


class DelimitedReader(TableReader):
    """Reads `blocks` of whole lines, of which the first shows the table's form."""

    format = "csv"
    unit = "line"

    def __init__(
        self,
        name: str,
        options: ReadOptions,
        blocks: Iterable[bytes],
        expected: Expected | None,
        delimiter: str | None = None,
    ) -> None:
        """`delimiter` is that of text which was made from another format."""
        super().__init__(name, options)
        form = replace(options, delimiter=delimiter or options.delimiter)
        blocks = whole_records(blocks, delimiter_of(form))
        head = next(blocks)
        self._dialect = dialect = sniff(name, head, form, (expected and expected.names) or ())
        self._blocks = itertools.chain([head[dialect.start :]], blocks)
        self.arrange(dialect.count, dialect.names, expected)
        self.sample = dict(zip(dialect.names, dialect.cells, strict=False))
        #: The slots that are cut out as text. The scanner reads the others as numbers.
        self._worded = set(self.coder.textual)
        for slot, at in enumerate(self.roles.features):
            cells = [cell for cell in dialect.cells[at] if cell not in GAPS]
            if slot in self._worded or not cells or not _are_numbers(cells):
                self._worded.add(slot)
                continue
            self.coder.numeric.add(slot)
            if self.census and "." in cells[0]:
                self.census.fractional.add(slot)
        self._lay_out()
        # Without `--missing`, NaN is left to Python, so that the refusal can quote it.
        gaps = (b"\1" + word.encode() for word in (GAPS if options.missing else MISSING))
        self._gaps = np.array([int.from_bytes(word) for word in gaps], np.int64)
        #: The decimal mark, undecided for as long as every number is whole.
        self._mark, self.coder.mark = options.decimal, self._mark_for
        #: The block that is being read, and the offset of a line in it before which all is whole.
        self._reading = b"", 0
        self._spare = np.empty(scan.SPARE_BYTES, np.uint8)
        self._header: re.Pattern[bytes] | None = None
        for line, text in enumerate(head[: dialect.start].splitlines(), 1):
            self._refuse_hidden_row(decode(text), line)
            # With no number to stumble at, the scanner would take a repeated header for a row.
            if not self._numeric and tuple(self._split(decode(text))) == dialect.names != ():
                self._header = re.compile(rb"(?m)^%s$" % re.escape(text))

    def _lay_out(self) -> None:
        """Tell the scanner what to do with each field."""
        roles, worded = self.roles, sorted(self._worded)
        self._roles = np.full(self._dialect.count, scan.IGNORED, np.int32)
        self._roles[roles.features] = np.arange(len(roles.features))
        if roles.weight is not None:
            self._roles[roles.weight] = len(roles.features)
        #: The fields that are cut out: those of `_worded` in order, and then the label.
        self._cut = [roles.features[slot] for slot in worded]
        self._cut += [] if roles.label is None else [roles.label]
        self._roles[self._cut] = scan.FIRST_SPAN - np.arange(len(self._cut))
        self._numeric = np.flatnonzero(self._roles >= 0).tolist()

    def batches(self) -> Iterator[Batch]:
        line = self._dialect.skipped + 1
        for block in self._blocks:
            if not self._worded.issuperset(self.coder.faults):
                # The table will be refused, and until then that column need not slow it down.
                self._worded.update(self.coder.faults)
                self._lay_out()
            batch, line = self._read(self._header.sub(b"", block) if self._header else block, line)
            if batch:
                yield batch

    def _read(self, block: bytes, line: int) -> tuple[Batch | None, int]:
        """The rows of a block that starts at `line`, and the line after it."""
        text, delimiter = np.frombuffer(block, np.uint8), ord(self._dialect.delimiter)
        room = min(scan.count_lines(text), len(block) // self._dialect.count + 1)
        values = np.empty((room, len(self.roles.features) + (self.roles.weight is not None)))
        spans, lines = np.empty((room, len(self._cut), 2), np.int64), np.empty(room, np.int64)
        #: The text that Python cuts out, which `spans` place after the block.
        more = bytearray()
        at = rows = 0
        while at < len(block):
            point = ord(self._mark) if self._mark and ord(self._mark) != delimiter else -1
            form = delimiter, point, self._roles, self._gaps
            at, count = scan.scan_table(text, at, *form, values[rows:], spans[rows:], self._spare)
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
        if not rows:
            return None, line
        cut_from = block + more if more else block
        return self._batch(values[:rows], spans[:rows], lines[:rows], cut_from), line

    def _batch(self, values: Any, spans: Any, lines: NDArray[np.int64], text: bytes) -> Batch:
        batch = Batch(np.ascontiguousarray(values[:, : len(self.roles.features)]), None, lines)
        if self.roles.weight is not None:
            batch.weights = values[:, -1].copy()
        batch.words = {}
        for at, slot in enumerate(sorted(self._worded)):
            cells = Words.of(text[start:stop] for start, stop in spans[:, at].tolist())
            words = [self._cleaned(cell, self._cut[at]) for cell in cells.words]
            batch.words[slot] = Words(words, cells.codes)
        if self.roles.label is not None:
            batch.labels = self._labels(text, spans[:, -1], lines, self.roles.label)
        return batch

    def _cleaned(self, cell: bytes, column: int) -> str:
        word = decode(cell)
        # The scanner takes a comment after the last field for a part of it.
        if "#" in word and column == self._dialect.count - 1:
            word = uncommented(word, ",") or word
        return word.strip()

    def _labels(self, text: bytes, spans: Any, lines: Any, column: int) -> NDArray[np.bytes_]:
        lengths = spans[:, 1] - spans[:, 0]
        if (width := max(lengths.max(), 1)) <= LONGEST_LABEL and b"\0" not in text:
            offsets = np.arange(width)
            letters = np.frombuffer(text, np.uint8).take(spans[:, :1] + offsets, mode="clip")
            letters[offsets >= lengths[:, None]] = 0
            joined = letters.tobytes()
            if not (b"#" in joined or b"," in joined or (self._mark == "," and b"." in joined)):
                return letters.view(f"S{width}").ravel()
        labels = [self._cleaned(text[start:stop], column) for start, stop in spans.tolist()]
        for row, label in enumerate(labels):
            if ("," in label or (self._mark == "," and "." in label)) and is_number(label):
                labels[row] = repr(self._number(label, column, lines[row]))
        return self.label_array([label.encode() for label in labels], lines)

    def _split(self, text: str) -> list[str]:
        return split_fields(text, self._dialect.delimiter)

    def _fields(self, text: str, line: int) -> list[str]:
        """The fields of a line; none if it is blank, a comment or the header again."""
        dialect, fields = self._dialect, self._split(text)
        self._refuse_hidden_row(text, line)
        if not fields and text.strip() and "#" not in text and not self.coder.notes:
            self.coder.notes.append(f"rows of empty cells were skipped, from {self.place(line)} on")
        if not fields or tuple(fields) == dialect.names:
            return []
        short = len(fields) < dialect.count and (
            dialect.delimiter == " " or text.count(dialect.delimiter) < dialect.count - 1
        )
        if short or len(fields) > dialect.count:
            raise InputError(
                f"{self.place(line)}: expected {dialect.count} fields separated by "
                f"{dialect.delimiter!r}, but {quoted(text)} has {len(fields)}"
            )
        return fields + [""] * (dialect.count - len(fields))

    def _refuse_hidden_row(self, text: str, line: int) -> None:
        """Refuse a comment that is as likely a row with an identifier such as #1001."""
        if (
            self._roles[0] >= 0
            or self.roles.label == 0
            or text[:1] != "#"
            or not text[1:2].isalnum()
        ):
            return
        fields = self._split(text[1:])
        if tuple(fields) == self._dialect.names or len(fields) <= max(self._numeric + self._cut):
            return
        if all(is_number(fields[at]) or fields[at] in GAPS for at in self._numeric):
            raise InputError(
                f"{self.place(line)}: {quoted(text)} may be a row or a comment; put its first "
                "field in quotes if it is a row, or a space after the # if it is a comment"
            )

    def _number(self, field: str, column: int, line: int) -> float:
        """The value of a field. A fault in a feature waits for the table's others."""
        if 0 <= self._roles[column] < len(self.roles.features):
            return self.coder.number(int(self._roles[column]), field, line)
        value, cause = self.coder.read(field, line)
        if cause:
            raise InputError(f"{self.coder.cell(column, line)}: {cause}")
        return value

    def _mark_for(self, field: str, line: int) -> str:
        if self._mark is None and ("." in field or "," in field) and is_number(field):
            self._mark = self._decide_mark(field, line)
        return self._mark or "."

    def _decide_mark(self, first: str, line: int) -> str:
        """The mark of the block's first number that can be read in only one way."""
        delimiter = self._dialect.delimiter
        if "," not in first and delimiter == ",":
            return "."
        text = {self.roles.features[slot] for slot in self.coder.textual}
        for row, _ in lines_of(*self._reading):
            for at, (role, field) in enumerate(zip(self._roles, self._split(row), strict=False)):
                marks = [mark for mark in ".," if read_number(field, mark) is not None]
                if len(marks) == 1 and role != scan.IGNORED and at not in text:
                    return marks[0]
        if "," not in first and delimiter != ";":
            return "."
        raise InputError(
            f"{self.place(line)}: {quoted(first)} may have a decimal mark or a thousands "
            "separator; give the decimal mark with --decimal . or --decimal ,"
        )


def _are_numbers(cells: list[str]) -> bool:
    """Whether all are written in digits. `float` is the quickest way to learn that."""
    with suppress(ValueError):
        return bool([*map(float, cells)])
    return all(not cell.isalpha() and is_number(cell) for cell in cells)
