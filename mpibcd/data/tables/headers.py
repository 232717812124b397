"""Tell the titles, the header and the units at the top of a table from its first rows.

A row here is its fields without the empty ones at its end.
"""

from collections.abc import Set
from dataclasses import dataclass
from itertools import pairwise

from mpibcd.data.names import folded
from mpibcd.data.tables.cells import is_amount, is_non_finite, read_number
from mpibcd.data.tables.columns import LABEL_NAMES, Expected
from mpibcd.data.tables.dialect import is_header
from mpibcd.errors import InputError

Row = list[str]
#: A wide table is judged by so many columns at its start, and as many spread over the rest.
JUDGED = 50


def _judged(row: Row) -> dict[int, str]:
    """The fields by which a row is judged: a few of its many, and any with a label's name."""
    step = len(row) // JUDGED + 1
    return {
        at: field
        for at, field in enumerate(row)
        if at < JUDGED or (len(row) - at - 1) % step == 0 or field.lower() in LABEL_NAMES
    }


def _counts_up(fields: Row) -> bool:
    """Whether the fields are 0, 1, 2, … or 1, 2, 3, …, which is how unnamed columns are saved."""
    return any(all(f == str(at) for at, f in enumerate(fields, first)) for first in (0, 1))


def _names_a_label(row: Row) -> bool:
    return any(field.lower() in LABEL_NAMES for field in row)


def _numbers(fields: Row) -> list[float]:
    numbers = (read_number(field.replace(",", "."), ".") for field in fields)
    return [number for number in numbers if number is not None]


def _steps(row: Row) -> list[float]:
    """The differences between the first numbers of a row."""
    return [round(b - a, 9) for a, b in pairwise(_numbers(row[:JUDGED]))]


def _lies_far(field: str, cells: Row) -> bool:
    """Whether a field is a number far outside the range of the `cells`."""
    own, rest = _numbers([field]), _numbers(cells)
    reach = 3 * (max(rest) - min(rest)) if rest else 0
    return bool(own and rest) and not min(rest) - reach <= own[0] <= max(rest) + reach


@dataclass(frozen=True)
class Top:
    """The first `rows` of the table called `table`, most of which have `count` fields."""

    table: str
    rows: list[Row]
    #: The fields of each row, with the empty ones at its end.
    widths: list[int]
    count: int
    gaps: Set[str]

    def _words(self, row: Row) -> dict[int, str]:
        return {
            at: field
            for at, field in _judged(row).items()
            if not (field in self.gaps or is_amount(field) or is_non_finite(field))
        }

    def _below(self, top: int) -> list[Row]:
        return [row for row in self.rows[top + 1 :] if len(row) == self.count]

    def _over_numbers(self, top: int) -> Row:
        """The words of a row that stand above columns of numbers."""
        below, found = self._below(top), []
        for at, word in self._words(self.rows[top][: self.count]).items():
            cells = [row[at] for row in below if row[at] not in self.gaps]
            if 2 * sum(map(is_amount, cells)) > len(cells):
                found.append(word)
        return found

    def _is_heading(self, top: int) -> bool:
        """Whether a row is a title, a header or units. In doubt it is data, and so is checked."""
        row, count, below = self.rows[top], self.count, self._below(top)
        if not (words := self._words(row)):
            return len(row) > 2 and not row[0] and _counts_up(row[1:])
        judged = _judged(row).values()
        numbers = [field for field in judged if is_amount(field)]
        over_numbers = self._over_numbers(top)
        others = [other for other in below if not is_header(other, row)]
        again = {at for at in words if at < count and any(o[at] == words[at] for o in others)}
        for at, word in words.items():
            # Columns may be named by numbers, and a class may be called `y` or `target`.
            if word.lower() not in LABEL_NAMES:
                continue
            if word.lower() not in ("y", "target"):
                if 3 * sum(other[at : at + 1] == [word] for other in others) <= len(others):
                    return True
            elif at not in again and (
                (len(numbers) > 1 and _counts_up(numbers[: JUDGED - 1]))
                or (word in over_numbers and word[1:])
            ):
                return True
        if len(numbers) > len(judged) / 2 or (len(row) == count and is_amount(row[0])):
            return False
        if any(len(other) >= count for other in self.rows[:top]):
            # Units may follow a header, but a number or a class makes this a row with bad values.
            spelled = any(word.strip("-–—.*") for word in over_numbers)
            return spelled and not (numbers or again)
        if len(row) != count:
            return not any(row[0] == other[0] for other in below)
        if not over_numbers:  # over nothing but text, a header's words do not come again
            return not numbers and 2 * len(again) < len(words)
        return len(over_numbers) > len(numbers)

    def _names(self, top: int) -> tuple[Row, int]:
        """The header among the first `top` rows, and its place; none if they are all titles."""
        headings, data, count = self.rows[:top], self.rows[top:], self.count
        if fitting := [row for row in headings if len(row) == count]:
            names = ([*filter(_names_a_label, fitting)] or [*filter(all, fitting)] or fitting)[-1]
            return names, headings.index(names)
        last = headings[-1] if headings else []
        row_names = {row[0] for row in data if row[0].isdigit() or not is_amount(row[0])}
        if len(last) == count - 1 > 1 and len(row_names) == len(data) > 2:
            return ["", *last], top - 1  # R gives the column of row names no field in the header.
        longer = count < len(last) <= min(self.widths[top:], default=0)
        return (last, top - 1) if longer or (len(last) > 1 and _names_a_label(last)) else ([], top)

    def guess(self, header: bool | None) -> tuple[Row, int, int]:
        """The columns' names, if there are any, their row, and the rows above the data."""
        top = 0
        while header is not False and top < len(self.rows) and self._is_heading(top):
            top += 1
        names, at = self._names(top)
        if header and not names and top < len(self.rows):
            return self.rows[top], top, top + 1
        return names, at, top

    def follow(self, header: bool | None, expected: Expected) -> tuple[Row, int, int]:
        """As `guess`, but no row that the training data's columns allow is taken for a heading."""
        names, at, top = self._named(expected) if header is not False else ([], 0, 0)
        if not names:
            names, at, top = self.guess(header)
        if names and not header and not self._names_features(names, expected):
            telling = (
                self._over_numbers(at) or _names_a_label(names) or _counts_up(names[1:] or names)
            )
            repeated = len(set(names)) < len(names) and not expected.names
            if expected.words.intersection(names) or repeated:
                names = []
            elif not telling:
                if expected.words and self.gaps.isdisjoint(names):
                    raise self._question(at, "has none of the training data's names or levels")
                names = []
        if not names:
            titles = next((k for k in range(top) if self.widths[k] >= self.count), top)
            return [], titles, titles
        if expected.encoding and expected.encoding.units is None:
            return names, at, top  # the release that made this model kept no row of units
        known = expected.form.units if expected.form else {}
        below = self.rows[at + 1] if known and top > at + 1 else []
        for name, unit in zip(names, below, strict=False):
            if known.get(folded(name), unit) != unit:
                raise InputError(
                    f"{self.table} has {unit!r} under {name!r}, where the training data has the "
                    f"unit {known[folded(name)]!r}"
                )
        return names, at, top if below else at + 1

    @staticmethod
    def _names_features(row: Row, expected: Expected) -> bool:
        """Whether a row has every feature's name, or some that is no level and no number."""
        wanted = set(map(folded, expected.names or ()))
        found = [field for field in row if field and folded(field) in wanted]
        telling = len(row) > 1 and any(not (f in expected.words or is_amount(f)) for f in found)
        return bool(found) and (telling or wanted - {""} <= set(map(folded, found)))

    def _named(self, expected: Expected) -> tuple[Row, int, int]:
        """The header that has the training data's names, if one comes before any data."""
        for at, row in enumerate(self.rows):
            if self._names_features(row, expected):
                top = at + 1
                while top < len(self.rows) and self._is_heading(top):
                    top += 1
                names, found = self._names(at + 1)
                return names if names and found == at else row, at, top
            if len(row) >= self.count and any(f in expected.words or is_amount(f) for f in row):
                break
        return [], 0, 0

    def refuse_numbers(self, top: int, scales: bool) -> None:
        """Refuse a first row of numbers that may name the columns: by position, or as `scales`."""
        if self._numbers_columns(top) or (scales and self._is_a_scale(top)):
            raise self._question(top, "runs like the names of columns")

    def _question(self, top: int, doubt: str) -> InputError:
        """The refusal of a first row that may be either."""
        return InputError(
            f"{self.table}: the first row, {', '.join(self.rows[top][:4])}, …, {doubt}, so it may "
            "be a header or data; say which with --header or --no-header"
        )

    def _numbers_columns(self, top: int) -> bool:
        """Whether a row is 0, 1, 2, …, with or without the 0 that pandas calls unnamed labels."""
        row = self.rows[top]
        runs = (row, row[1:] * (row[0] == "0"), row[:-1] * (row[-1] == "0"))
        return any(len(run) > 2 and run[0] == "0" and _counts_up(run) for run in runs)

    def _is_a_scale(self, top: int) -> bool:
        """Whether a row's numbers run like years or wavelengths, unlike the rows below it."""
        row, below = self.rows[top], self._below(top)
        steps = _steps(row)
        if len(below) < 4 or len(row) != self.count or not steps or self.gaps & {*row[1:]}:
            return False
        words = self._words(row[:JUDGED])
        columns = [[other[at] for other in below] for at in range(min(self.count, JUDGED))]
        if any(word in columns[at] for at, word in words.items()):
            return False
        in_order = min(steps) > 0 or max(steps) < 0
        even = len({*steps}) == 1 and all(len({*_steps(other)}) > 1 for other in below)
        above_classes = any(4 * len({*columns[at]}) <= len(below) for at in words)
        if in_order and len(steps) > 2 - bool(words) and (even or above_classes):
            return True
        far = [_lies_far(field, cells) for field, cells in zip(row, columns, strict=False)]
        return (in_order or bool(words)) and sum(far) >= max(2, len(far) - len(words) - 1)
