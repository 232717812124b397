"""Turn the cells of a table into numbers, as training and prediction both do."""

import math
from collections import Counter
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from mpibcd.data.formats.reader import Batch, Words
from mpibcd.data.formats.streams import quoted
from mpibcd.data.labels import GAPS, are_gaps, as_weights, gap_words, spelling
from mpibcd.data.matrix import NOT_FINITE
from mpibcd.data.names import composed
from mpibcd.data.options import ReadOptions
from mpibcd.data.tables.cells import CURRENCY, is_non_finite, is_number, read_number, split_unit
from mpibcd.data.tables.columns import Roles, TableColumns
from mpibcd.data.tables.encoding import TIME_UNITS
from mpibcd.errors import InputError

#: The different cells of a column of numbers that are remembered for being none.
MOST_STRAYS = 30


class Cells(Protocol):
    """What a coder asks of the table whose cells it reads."""

    name: str
    options: ReadOptions
    columns: TableColumns
    roles: Roles

    def place(self, number: int) -> str:
        """A line or row, for a message."""

    def mark(self, field: str, place: int) -> str:
        """The decimal mark for the number `field` at `place`."""


def level_of(word: str) -> str:
    """One spelling for a level. pandas writes 1 as 1.0 in a column that has gaps."""
    return word[:-2] if word.endswith(".0") and word[:-2].lstrip("-").isdigit() else composed(word)


class Coder:
    """Makes a coded matrix, as `Encoding` defines it, of each batch of a table.

    A *slot* is a position among the table's feature columns.
    """

    def __init__(self, table: Cells) -> None:
        self.table, self.columns, self.roles = table, table.columns, table.roles
        self.gaps = gap_words(table.options)
        numbers = (read_number(word, ".") for word in self.gaps if word[-1:].isdigit())
        self._gap_numbers = [number for number in numbers if number is not None]
        #: The slots that are known to hold text.
        self.textual: set[int] = set()
        #: The unit of each slot of amounts or durations.
        self.units: dict[int, str] = {}
        self.label_unit: str | None = None
        #: The slots that have a cell which cannot be read, with the refusal of the first.
        self.faults: dict[int, str] = {}
        #: The first such cells of each slot, with their counts.
        self.strays: dict[int, Counter[str]] = {}
        self.dropped_rows = 0
        self._spelled_nan: dict[int, str] = {}

    def cell(self, column: int, place: int) -> str:
        """The place of a cell, for a message."""
        called = f" ({self.columns.names[column]})" if self.columns.names else ""
        return f"{self.table.place(place)}, column {column + 1}{called}"

    def called(self, slot: int) -> str:
        """A slot's column, for a note."""
        return self.columns.called(self.roles.features[slot])

    def fault(self, slot: int, place: int, cause: str) -> None:
        """Take note of a cell that cannot be read."""
        self.faults.setdefault(slot, f"{self.cell(self.roles.features[slot], place)}: {cause}")

    def gap(self, slot: int, place: int) -> str:
        """The refusal of a gap, without its remedy."""
        spelled = self._spelled_nan.get(slot)
        cause = f"{quoted(spelled)} is not a finite number, so " if spelled else ""
        return f"{self.cell(self.roles.features[slot], place)}: {cause}the value is missing"

    def read(self, field: str, place: int, unit: str = "") -> tuple[float, str | None]:
        """The number in a cell, which is NaN for a gap; or else 0, and why it is none."""
        if field in self.gaps:
            return math.nan, None
        digits, own = split_unit(field)
        value = read_number(digits, mark := self.table.mark(digits, place))
        if value is not None and math.isfinite(value):
            # Money is often written without its sign, but 0.12 may or may not be 12%.
            if own == unit or not (own or (value and not CURRENCY.fullmatch(unit))):
                return value, None
            wanted = f"are in {unit}" if unit else "have none"
            has = f"the unit {own}" if own else "no unit"
            return 0.0, f"{quoted(field)} has {has}, but the column's numbers {wanted}"
        if value is not None or is_non_finite(field):
            return 0.0, f"{quoted(field)} {NOT_FINITE}"
        if is_number(digits):
            return 0.0, f"{quoted(field)} does not have the decimal mark {mark!r} (see --decimal)"
        return 0.0, f"malformed number {quoted(field)}"

    def number(self, slot: int, field: str, place: int) -> float:
        """The value of a cell in a column of numbers."""
        value, cause = self.read(field, place, self.units.get(slot, ""))
        if cause:
            self.fault(slot, place, cause)
            if len(strays := self.strays.setdefault(slot, Counter())) < MOST_STRAYS:
                strays[field] += 1
        elif math.isnan(value) and is_non_finite(field):
            self._spelled_nan.setdefault(slot, field)
        return value

    def numbers(self, slot: int, column: Words, places: NDArray[np.int64]) -> NDArray[np.float64]:
        """The value of each of the words of a column of numbers."""
        values = np.zeros(len(column.words))
        if len(self.strays.get(slot, ())) < MOST_STRAYS:
            used, firsts = np.unique(column.codes, return_index=True)
            for row, code in sorted(zip(firsts.tolist(), used.tolist(), strict=True)):
                values[code] = self.number(slot, column.words[code], int(places[row]))
        return values

    def declare(self, slot: int, kind: str) -> None:
        """Take note that a slot's type, or its first cells, are `number`, `fraction` or `level`."""

    def unit_of(self, slot: int, own: str) -> str:
        """The unit that is wanted of a slot whose type has the unit `own`, or none."""
        unit = self.units.get(slot, "")
        if (
            own == unit
            or {own, unit} <= TIME_UNITS.keys()
            or (not own and CURRENCY.fullmatch(unit))
        ):
            return unit
        here, there = (f"in {name}" if name else "without a unit" for name in (own, unit))
        raise InputError(
            f"{self.table.name}: {self.called(slot)} holds numbers {here}, but the rows that were "
            f"read first in training have them {there}"
        )

    def values(self, slot: int, column: Words, places: NDArray[np.int64]) -> NDArray[np.float64]:
        """What stands in the coded matrix for each of a column's words, with NaN for a gap."""
        raise NotImplementedError

    def code(self, batch: Batch) -> Batch | None:
        """The batch as it is to be used; None if no row is left."""
        raise NotImplementedError

    def _fill(self, batch: Batch) -> NDArray[np.bool_] | None:
        """Put the words into the batch's matrix, and return where it has gaps, if it has any."""
        matrix, words = batch.X, batch.words or {}
        if self._gap_numbers:
            matrix[np.isin(matrix, self._gap_numbers)] = np.nan
        for slot in self.textual - words.keys():
            used, codes = np.unique(matrix[:, slot], return_inverse=True)
            words[slot] = Words([spelling(value) for value in used], codes)
        for slot, column in sorted(words.items()):
            matrix[:, slot] = self.values(slot, column, batch.places)[column.codes]
        batch.words = None
        if np.isfinite(matrix).all():
            return None
        infinite = np.isinf(matrix)
        for slot in np.flatnonzero(infinite.any(axis=0)).tolist():
            row = infinite[:, slot].argmax()
            self.fault(slot, batch.places[row], f"{matrix[row, slot]} {NOT_FINITE}")
        gaps = np.isnan(matrix)
        return gaps if gaps.any() else None

    def _usable(self, batch: Batch, gaps: Any, needs_label: bool) -> Batch | None:
        """The rows that `--missing` leaves, with their weights checked."""
        options, lost = self.table.options, np.zeros(len(batch.places), bool)
        if options.missing == "drop" and gaps is not None:
            lost |= gaps.any(axis=1)
        if options.missing == "drop" and batch.weights is not None:
            lost |= are_gaps(batch.weights, self.gaps)
        if options.missing and needs_label and batch.labels is not None:
            lost |= are_gaps(batch.labels, self.gaps if options.regression else GAPS)
        if lost.any():
            self.dropped_rows += int(lost.sum())
            rows = ("X", "labels", "places", "weights", "ids")
            left = {name: part[~lost] for name in rows if (part := vars(batch)[name]) is not None}
            apart = batch.label_places and (batch.label_places[0], batch.label_places[1][~lost])
            batch = replace(batch, **left, label_places=apart)
        if batch.weights is not None:
            places = batch.places
            batch.weights = as_weights(batch.weights, lambda at: self.table.place(places[at]))
        return batch if len(batch.places) else None
