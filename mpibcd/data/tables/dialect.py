"""How a table is written as text, and what each of its lines is under that description."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from mpibcd.data.formats.streams import decode
from mpibcd.data.names import folded
from mpibcd.data.tables.cells import is_meant_as_number, read_number, split_unit
from mpibcd.data.tables.quotes import CONTINUED

#: A line that starts with `#`, and not with a spreadsheet's error value.
HASHED = re.compile(r" *#(?!N/A|NV|DIV/0|VALUE|REF|NAME|NUM|NULL)")
#: A number and a comment.
_REMARKED = re.compile(r"([-+.\d][-+.,\deE]*)\s+#.*")


def split_fields(line: str, delimiter: str) -> list[str]:
    """The trimmed fields of a line."""
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    if '"' not in line and delimiter != " ":
        return list(map(str.strip, line.split(delimiter)))
    try:
        fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        fields = line.split(delimiter)
    return [field.strip() for field in fields]


def trimmed(fields: list[str]) -> list[str]:
    """The fields without the empty ones at their end."""
    end = len(fields)
    while end and not fields[end - 1]:
        end -= 1
    return fields[:end]


def without_remark(field: str) -> str:
    """A field of a column of numbers, without a comment after its number."""
    found = _REMARKED.fullmatch(field)
    return found[1] if found else field


def lines_of(block: bytes, start: int = 0) -> Iterator[tuple[str, int]]:
    """Each line from the offset `start`, with the offset of the next."""
    while start < len(block):
        end = block.index(b"\n", start)
        yield decode(block[start:end]), end + 1
        start = end + 1


def is_header(fields: Sequence[str], names: Sequence[str]) -> bool:
    """Whether the fields are the `names`, in any case."""
    same = (
        a == b or folded(a).lstrip("# ") == folded(b) for a, b in zip(fields, names, strict=True)
    )
    return len(fields) == len(names) > 0 and all(same)


def skipped_as(line: str) -> str:
    """The reason to skip a line that is no row and no heading."""
    if line == CONTINUED:
        return "continued"
    return "comment" if "#" in line else "empty" if line.strip() else "blank"


def evident_mark(fields: Iterable[str]) -> str | None:
    """The decimal mark of the first number that can be read in only one way."""
    for field in fields:
        marks = [mark for mark in ".," if read_number(split_unit(field)[0], mark) is not None]
        if len(marks) == 1:
            return marks[0]
    return None


@dataclass(frozen=True, kw_only=True)
class Dialect:
    """The form of a table. `sniff` guesses it, and parsing only follows it."""

    delimiter: str
    #: Fields in a row, and how many at its end are empty in all the first rows.
    count: int
    blank: int = 0
    #: The columns that mostly hold numbers, among the first few and the last.
    numeric: frozenset[int] = frozenset()
    #: The words for a gap.
    gaps: frozenset[str] = frozenset()
    #: Empty without a header.
    names: tuple[str, ...] = ()
    #: The row of units below the header, if there is one.
    units: tuple[str, ...] = ()
    #: Whether a line like the header is the header again, since it cannot be a row.
    repeats: bool = False
    #: None until a number shows it. Where none does, it is `presumed`, or else the user is asked.
    decimal: str | None = None
    presumed: str | None = None
    #: What each line before the rows is, and the offset at which they end.
    above: tuple[str, ...] = ()
    start: int = 0
    #: The first cells of each column.
    cells: tuple[tuple[str, ...], ...] = ()

    def split(self, line: str) -> list[str]:
        """The fields of a line, without a comment that cannot be part of them."""
        fields, last = split_fields(line, self.delimiter), self.count - 1
        if "#" not in line or len(fields) < self.count:
            return fields
        if last in self.numeric and _REMARKED.fullmatch(fields[last]):
            return [*fields[:last], without_remark(fields[last])]
        beyond = "".join(fields[self.count :])
        return fields[: self.count] if HASHED.match(beyond) else fields

    def fits(self, line: str) -> bool:
        """Whether a line that starts with `#` has a row's fields, and is no sentence."""
        fields, spaced = self.split(line), line.lstrip().startswith("# ")
        if not len(trimmed(fields)) <= self.count <= len(fields) + self.blank * (not spaced):
            return False
        numbers = [fields[at] for at in self.numeric if 0 < at < len(fields)]
        if numbers and spaced:
            return any(cell in self.gaps or is_meant_as_number(cell) for cell in numbers)
        return True

    def is_comment(self, line: str) -> bool:
        """Whether a line starts with `#` and cannot be a row."""
        if not HASHED.match(line if self.delimiter == "\t" else line.lstrip()):
            return False
        apart = self.delimiter == " " and line.split()[0] == "#"
        return 0 in self.numeric or apart or line == CONTINUED or not self.fits(line)
