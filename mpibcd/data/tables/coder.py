"""Turn the cells of a table into numbers, and those of a later table into the same features."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpibcd.data.formats.reader import Batch, Reader, Words
from mpibcd.data.formats.streams import quoted
from mpibcd.data.labels import GAPS, are_gaps, as_weights, spelling
from mpibcd.data.matrix import NOT_FINITE
from mpibcd.data.names import composed, listed
from mpibcd.data.tables.columns import Expected, Roles, TableColumns
from mpibcd.data.tables.dialect import is_non_finite, is_number, read_number
from mpibcd.data.tables.encoding import ANSWERS
from mpibcd.data.tables.suspects import first_column, is_identifier_name, numbers_the_rows
from mpibcd.errors import InputError

_ANSWER_VALUES = {word: float(value) for pair in ANSWERS for value, word in enumerate(pair)}


def level_of(word: str) -> str:
    """One spelling for a level. pandas writes 1 as 1.0 in a column that has gaps."""
    return word[:-2] if word.endswith(".0") and word[:-2].lstrip("-").isdigit() else composed(word)


class Coder:
    """Makes a coded matrix, as `Encoding` defines it, of each batch of a table.

    A *slot* is a position among the table's feature columns.
    """

    def __init__(self, reader: Reader, columns: TableColumns, roles: Roles) -> None:
        self.reader, self.columns, self.roles = reader, columns, roles
        #: The slots that are known to hold text, and those known to hold numbers.
        self.textual: set[int] = set()
        self.numeric: set[int] = set()
        #: The slots that have a cell which cannot be read, with the refusal of the first.
        self.faults: dict[int, str] = {}
        #: The decimal mark for a number at a place.
        self.mark: Callable[[str, int], str] = lambda field, place: "."
        #: What a user should know of the rows of a file that is not for training.
        self.notes: list[str] = []
        self.dropped_rows = 0
        self._spelled_nan: dict[int, str] = {}

    def cell(self, column: int, place: int) -> str:
        """The place of a cell, for a message."""
        called = f" ({self.columns.names[column]})" if self.columns.names else ""
        return f"{self.reader.place(place)}, column {column + 1}{called}"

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

    def read(self, field: str, place: int) -> tuple[float, str | None]:
        """The number in a cell, which is NaN for a gap; or else 0, and why it is none."""
        if field in GAPS:
            return math.nan, None
        value = read_number(field, mark := self.mark(field, place))
        if value is not None and math.isfinite(value):
            return value, None
        if value is not None or is_non_finite(field):
            return 0.0, f"{quoted(field)} {NOT_FINITE}"
        if is_number(field):
            return 0.0, f"{quoted(field)} does not have the table's decimal mark, {mark!r}"
        return 0.0, f"malformed number {quoted(field)}"

    def number(self, slot: int, field: str, place: int) -> float:
        """The value of a cell in a column of numbers."""
        value, cause = self.read(field, place)
        if cause:
            self.fault(slot, place, cause)
        elif math.isnan(value) and is_non_finite(field):
            self._spelled_nan.setdefault(slot, field)
        return value

    def numbers(self, slot: int, column: Words, places: NDArray[np.int64]) -> NDArray[np.float64]:
        """The value of each of the words of a column of numbers."""
        values = np.zeros(len(column.words))
        if slot not in self.faults:
            used, firsts = np.unique(column.codes, return_index=True)
            for row, code in sorted(zip(firsts.tolist(), used.tolist(), strict=True)):
                values[code] = self.number(slot, column.words[code], int(places[row]))
        return values

    def values(self, slot: int, column: Words, places: NDArray[np.int64]) -> NDArray[np.float64]:
        """What stands in the coded matrix for each of a column's words, with NaN for a gap."""
        raise NotImplementedError

    def code(self, batch: Batch) -> Batch | None:
        """The batch as it is to be used; None if no row is left."""
        raise NotImplementedError

    def finish(self) -> None:
        """Called after the last batch."""

    def _fill(self, batch: Batch) -> NDArray[np.bool_] | None:
        """Put the words into the batch's matrix, and return where it has gaps, if it has any."""
        matrix, words = batch.X, batch.words or {}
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
        rule, lost = self.reader.options.missing, np.zeros(len(batch.places), bool)
        if rule == "drop" and gaps is not None:
            lost |= gaps.any(axis=1)
        if rule == "drop" and batch.weights is not None:
            lost |= np.isnan(batch.weights)
        if rule and needs_label and batch.labels is not None:
            lost |= are_gaps(batch.labels)
        if lost.any():
            self.dropped_rows += int(lost.sum())
            rows = ("X", "labels", "places", "weights")
            left = {name: part[~lost] for name in rows if (part := vars(batch)[name]) is not None}
            apart = batch.label_places and (batch.label_places[0], batch.label_places[1][~lost])
            batch = replace(batch, **left, label_places=apart)
        if batch.weights is not None:
            places = batch.places
            batch.weights = as_weights(batch.weights, lambda at: self.reader.place(places[at]))
        return batch if len(batch.places) else None


class Matcher(Coder):
    """Gives a table the features of the training data, and refuses it at its first fault."""

    def __init__(
        self, reader: Reader, columns: TableColumns, roles: Roles, expected: Expected
    ) -> None:
        super().__init__(reader, columns, roles)
        self._expected, self._encoding = expected, expected.encoding
        levels = self._encoding.levels if self._encoding else {}
        self._codes = {at: {word: k for k, word in enumerate(own)} for at, own in levels.items()}
        self.textual = {*levels, *(self._encoding.answers if self._encoding else ())}
        self._unseen: dict[int, Counter[str]] = {}
        self._filled = 0
        self._in_doubt = roles.guessed and not (expected.same or reader.options.keep_columns)

    def values(self, slot: int, column: Words, places: NDArray[np.int64]) -> NDArray[np.float64]:
        if slot not in self.textual:
            return self.numbers(slot, column, places)
        codes: Any = self._codes.get(slot)
        values = np.full(len(column.words), np.nan)
        uses = np.bincount(column.codes, minlength=len(values))
        for at, word in enumerate(column.words):
            if word in GAPS or not uses[at]:
                continue
            if codes is not None:
                value = codes.get(level_of(word))
            else:
                value = {"0": 0.0, "1": 1.0, **_ANSWER_VALUES}.get(level_of(word).lower())
            if value is None:
                unseen = self._unseen.setdefault(slot, Counter())
                unseen[word if word in unseen or len(unseen) < 5 else "…"] += int(uses[at])
                value = 0 if codes is None else -1
            values[at] = value
        return values

    def code(self, batch: Batch) -> Batch | None:
        gaps = self._fill(batch)
        if self._in_doubt:
            self._ask_if_numbered(batch)
        if self.faults:
            raise InputError(f"{next(iter(self.faults.values()))}; the model needs a number there")
        if gaps is not None:
            self._allow_gaps(gaps, batch)
        left = self._usable(batch, gaps, not self._expected.predicting)
        if left and self._encoding and (self._codes or gaps is not None):
            for slot in self._codes:
                np.nan_to_num(left.X[:, slot], copy=False, nan=-1)
            left.X = self._encoding.features(left.X)
        return left

    def _allow_gaps(self, gaps: NDArray[np.bool_], batch: Batch) -> None:
        expected, rule = self._expected, self.reader.options.missing
        if rule == "mean" and self._encoding:
            self._filled += int(gaps.sum())
        # Predictions that silently skipped rows would no longer line up with the file.
        elif rule != "drop" or (expected.predicting and not expected.asked.missing):
            row, slot = np.argwhere(gaps)[0]
            remedy = "--missing drop leaves out such rows"
            if self._encoding:
                remedy = f"--missing mean fills in the training data's means, and {remedy}"
            raise InputError(f"{self.gap(slot, batch.places[row])}; {remedy}")

    def _ask_if_numbered(self, batch: Batch) -> None:
        """Refuse a table that may as well have row numbers and no labels as the reverse."""
        self._in_doubt = False
        names, values = self.columns.names, first_column(self.roles, batch)
        if values is not None and (
            numbers_the_rows(values) or (names and is_identifier_name(names[0]))
        ):
            label = (self.roles.label or 0) + 1
            flag = f"--label-column {label}" if self._expected.predicting else "--keep-columns 1"
            raise InputError(
                f"{self.reader.name} can be read two ways: if its first column identifies the "
                f"rows, give --ignore-columns 1; if column {label} holds labels, give {flag}"
            )

    def finish(self) -> None:
        name, columns, expected = self.reader.name, self.columns, self._expected
        options = self.reader.options
        spare = set(range(columns.count)) - {*self.roles.features, *columns.row_names(options)}
        spare -= set(map(columns.find, (*(options.ignore_columns or ()), options.weight_column)))
        labelled = (
            self.roles.label is not None or options.labels_file or expected.asked.label_column
        )
        if spare and not labelled and expected.scored:
            wanted = (
                f"no column {quoted(expected.label_name)}" if expected.label_name else "no labels"
            )
            self.notes.append(
                f"{name} has {wanted}, so it is not scored; --label-column can name one of "
                f"{listed([*map(columns.called, sorted(spare))])}"
            )
        for slot, unseen in sorted(self._unseen.items()):
            words = listed([word if word == "…" else quoted(word) for word in unseen])
            self.notes.append(
                f"{name}: in {unseen.total():,} of the rows, {self.called(slot)} has a level that "
                f"the training data lacks ({words}), which counts as none"
            )
        if self._filled:
            self.notes.append(f"{name}: {self._filled:,} missing values were filled as in training")
        if self.dropped_rows:
            self.notes.append(
                f"{name}: {self.dropped_rows:,} rows with missing values were left out"
            )
