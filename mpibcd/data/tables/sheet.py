"""A sheet of an Excel workbook, read as the delimited text that it would be saved as."""

import csv
import io
import itertools
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import IO, Any
from xml.etree.ElementTree import ParseError

from mpibcd.data.formats import streams
from mpibcd.data.formats.reader import Batch, Reader
from mpibcd.data.formats.stored import damage_named, require_extra
from mpibcd.data.names import listed
from mpibcd.data.options import ReadOptions
from mpibcd.data.tables.columns import Expected, TableColumns
from mpibcd.data.tables.delimited import DelimitedReader
from mpibcd.errors import InputError

#: The rows that show whether a sheet is in use, and how wide its table is.
_FIRST_ROWS = 200


def _open(name: str, file: IO[bytes], values: bool) -> Any:
    """The workbook, with the `values` that its formulas last had, or else with the formulas."""
    openpyxl = require_extra("openpyxl", "xlsx", name)
    with damage_named(name, ParseError), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which play no part
        return openpyxl.load_workbook(file, read_only=True, data_only=values)


def _rows(name: str, sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # some programs state them wrongly
    with damage_named(name, ParseError):
        yield from sheet.iter_rows()


def _width(rows: Iterator[tuple[Any, ...]]) -> int:
    """The most cells in use in any of the first rows."""
    first = itertools.islice(rows, _FIRST_ROWS)
    return max((sum(cell.value is not None for cell in row) for row in first), default=0)


class _SheetReader(DelimitedReader):
    def __init__(
        self, name: str, file: IO[bytes], sheet: Any, options: ReadOptions, expected: Any
    ) -> None:
        #: For each column of the table, its first formula that has no stored value.
        self._uncomputed: dict[int, str] = {}
        mark = options.decimal or (expected and expected.form and expected.form.decimal)
        blocks = self._text(name, file, sheet, mark or ".")
        super().__init__(name, replace(options, decimal=mark or None), blocks, expected, "xlsx")
        self.options = replace(self.options, decimal=options.decimal)

    def _text(self, name: str, file: IO[bytes], sheet: Any, mark: str) -> Iterator[bytes]:
        """The rows as CSV, each on the line of its number, without empty columns at the left."""

        def formula_rows() -> Iterator[tuple[int, tuple[Any, ...]]]:
            yield from enumerate(_rows(name, _open(name, file, False)[sheet.title]))

        rows, formulas = _rows(name, sheet), formula_rows()
        first = list(itertools.islice(rows, _FIRST_ROWS))
        used = [at for row in first for at, cell in enumerate(row) if cell.value is not None]
        left, width, empty = min(used), max(used) + 1, 0
        text = io.StringIO()
        writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
        for number, row in enumerate(itertools.chain(first, rows)):
            # Only a cell that is in the file without a value may hide a formula.
            if unset := [
                c for c in row if c.value is None and hasattr(c, "row") and c.data_type == "n"
            ]:
                written = next(cells for at, cells in formulas if at == number)
                for cell in (c for c in unset if written[c.column - 1].data_type == "f"):
                    self._uncomputed.setdefault(cell.column - 1 - left, cell.coordinate)
            cells = [_text(cell.value, mark) for cell in row]
            if cells.count(None) == len(cells):
                empty += 1  # those before and after all others are none of the table's
                continue
            margin = [cell for cell in cells[:left] if cell is not None]  # makes the row too long
            writer.writerows([[""] * (width - left) * (number > empty)] * empty)
            writer.writerow([*margin, *cells[left:], *[None] * (width - max(len(cells), left))])
            empty = 0
            if text.tell() >= streams.BLOCK_BYTES:
                yield streams.plain(text.getvalue().encode(errors="replace"))
                text.seek(0)
                text.truncate()
        yield streams.plain(text.getvalue().encode(errors="replace"))

    def batches(self) -> Iterator[Batch]:
        roles = self.roles
        used = {*roles.features, *roles.ids, roles.label, roles.weight}
        for batch in itertools.chain(super().batches(), [None]):
            if found := [at for at in list(self._uncomputed) if at in used]:
                raise InputError(
                    f"{self.name}, cell {self._uncomputed[found[0]]}: the formula in "
                    f"{self.columns.called(found[0])} has no stored value; open the workbook in "
                    "a spreadsheet program and save it, or give --ignore-columns "
                    f"{self.columns.word(found[0])}"
                )
            if batch:
                yield batch


def _text(value: Any, mark: str) -> Any:
    """A cell's value as it is to be written, on one line and with the decimal `mark`."""
    if isinstance(value, float) and mark != ".":
        return repr(value).replace(".", mark)
    return " ".join(value.splitlines()) if isinstance(value, str) else value


def read_sheet(
    name: str, file: IO[bytes], options: ReadOptions, expected: Expected | None
) -> Reader:
    """A reader of the sheet that `options` name, or else of the first visible one with a table."""
    book = _open(name, file, True)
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
    reader = _SheetReader(name, file, sheet, options, expected)
    if len(sheets) > 1 and options.sheet is None:
        others = listed([repr(other.title) for other in sheets if other is not sheet])
        note = f"{name}: the sheet {sheet.title!r} was read, and not {others}; see --sheet"
        reader.warnings.append(note)
    return reader
