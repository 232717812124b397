"""A sheet of an Excel workbook, read as the delimited text that it would be saved as."""

import csv
import io
import itertools
import warnings
from collections.abc import Iterator
from typing import IO, Any
from xml.etree.ElementTree import ParseError

from mpibcd.data.formats import streams
from mpibcd.data.formats.reader import Reader
from mpibcd.data.formats.stored import damage_named
from mpibcd.data.names import listed
from mpibcd.data.options import ReadOptions
from mpibcd.data.tables.columns import Expected, TableColumns
from mpibcd.data.tables.delimited import DelimitedReader
from mpibcd.data.tables.frames import require_extra
from mpibcd.errors import InputError

#: The rows that show whether a sheet is in use, and how wide its table is.
_FIRST_ROWS = 200


def _rows(name: str, sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # some programs state them wrongly
    with damage_named(name, ParseError):
        yield from sheet.iter_rows(values_only=True)


def _width(rows: Iterator[tuple[Any, ...]]) -> int:
    """The most cells in use in any of the first rows."""
    first = itertools.islice(rows, _FIRST_ROWS)
    return max((sum(cell is not None for cell in row) for row in first), default=0)


def _blocks(rows: Iterator[tuple[Any, ...]]) -> Iterator[bytes]:
    """The rows as CSV, each on the line of its own number, without empty columns at the left."""
    first = list(itertools.islice(rows, _FIRST_ROWS))
    used = [at for row in first for at, cell in enumerate(row) if cell is not None]
    left, width = min(used), max(used) + 1
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    for row in itertools.chain(first, rows):
        cells = [" ".join(c.splitlines()) if isinstance(c, str) else c for c in row]
        margin = [cell for cell in cells[:left] if cell is not None]  # makes the row too long
        writer.writerow([*margin, *cells[left:], *[None] * (width - max(len(cells), left))])
        if text.tell() >= streams.BLOCK_BYTES:
            yield streams.plain(text.getvalue().encode(errors="replace"))
            text.seek(0)
            text.truncate()
    yield streams.plain(text.getvalue().encode(errors="replace"))


def read_sheet(
    name: str, file: IO[bytes], options: ReadOptions, expected: Expected | None
) -> Reader:
    """A reader of the sheet that `options` name, or else of the first visible one with a table."""
    openpyxl = require_extra("openpyxl", "xlsx", name)
    with damage_named(name, ParseError), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which play no part
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
    widths = {sheet: _width(_rows(name, sheet)) for sheet in book.worksheets}
    sheets = [sheet for sheet in widths if widths[sheet]]
    if not sheets:
        raise InputError(f"{name} is empty: it has no data rows")
    sheet = min(sheets, key=lambda sheet: (sheet.sheet_state != "visible", widths[sheet] < 2))
    if options.sheet is not None:
        titles = [sheet.title for sheet in book.worksheets]
        at = TableColumns(name, len(titles), titles).find(options.sheet)
        if at is None or (sheet := book.worksheets[at]) not in sheets:
            raise InputError(
                f"--sheet {options.sheet!r} is not one of the sheets of {name} that have data: "
                f"{listed([sheet.title for sheet in sheets])}"
            )
    reader = DelimitedReader(name, options, _blocks(_rows(name, sheet)), expected, ",")
    reader.format, reader.unit = "xlsx", "row"
    if len(sheets) > 1 and options.sheet is None:
        others = listed([repr(other.title) for other in sheets if other is not sheet])
        note = f"{name}: the sheet {sheet.title!r} was read, and not {others}; see --sheet"
        (reader.coder.notes if expected else reader.warnings).append(note)
    return reader
