"""Give a later table the features of the training data."""

import re
from collections import Counter

import numpy as np
from numpy.typing import NDArray

from mpibcd.data.formats.reader import Batch, Words
from mpibcd.data.formats.streams import quoted
from mpibcd.data.names import listed
from mpibcd.data.tables.coder import Cells, Coder, level_of
from mpibcd.data.tables.columns import Expected
from mpibcd.data.tables.encoding import ANSWERS
from mpibcd.data.tables.suspects import first_column, is_identifier_name, numbers_the_rows
from mpibcd.errors import InputError

_ANSWER_VALUES = {
    word: float(value) for pair in (*ANSWERS, "01") for value, word in enumerate(pair)
}
_TIME = re.compile(r"(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d(?::\d\d)?)(\.\d+)?)?")


def _key(word: str) -> str:
    """A level, or for a time one spelling whatever the precision of its type."""
    if time := _TIME.fullmatch(word):
        return f"{time[1]} {((time[2] or '00:00') + ':00')[:8]}{(time[3] or '').rstrip('.0')}"
    return level_of(word)


class Matcher(Coder):
    """Follows the training data's `Encoding`, and refuses the table at its first fault."""

    def __init__(self, table: Cells, expected: Expected) -> None:
        super().__init__(table)
        self._expected = expected
        self._encoding = encoding = expected.encoding
        self._codes = {
            at: {spell(word): k for spell in (_key, str) for k, word in enumerate(levels)}
            for at, levels in (encoding.levels if encoding else {}).items()
        }
        self.textual = {*self._codes, *(encoding.answers if encoding else ())}
        self.units = dict(encoding.units or {}) if encoding else {}
        self.label_unit = encoding.label_unit if encoding else None
        #: Whether the model is of a release that kept no units, and cut `1 #2` short.
        self._earlier = bool(encoding and encoding.units is None)
        self._unseen: dict[int, Counter[str]] = {}
        self._filled = 0
        self._in_doubt = self.roles.guessed and not (expected.same or table.options.keep_columns)

    def unit_of(self, slot: int, own: str) -> str:
        return own if self._earlier else super().unit_of(slot, own)

    def _level(self, slot: int, word: str) -> float | None:
        if (codes := self._codes.get(slot)) is None:
            return _ANSWER_VALUES.get(level_of(word).lower())
        spellings = level_of(word), _key(word), word.partition(" #")[0] if self._earlier else word
        return next((codes[spelled] for spelled in spellings if spelled in codes), None)

    def values(self, slot: int, column: Words, places: NDArray[np.int64]) -> NDArray[np.float64]:
        if slot not in self.textual:
            return self.numbers(slot, column, places)
        values = np.full(len(column.words), np.nan)
        uses = np.bincount(column.codes, minlength=len(values))
        for at, word in enumerate(column.words):
            if word in self.gaps or not uses[at]:
                continue
            if (value := self._level(slot, word)) is None:
                unseen = self._unseen.setdefault(slot, Counter())
                unseen[word if word in unseen or len(unseen) < 5 else "…"] += int(uses[at])
                value = -1 if slot in self._codes else 0
            values[at] = value
        return values

    def code(self, batch: Batch) -> Batch | None:
        gaps = self._fill(batch)
        if self._in_doubt:
            self._ask_if_numbered(batch)
        if self.faults:
            fault = next(iter(self.faults.values()))
            raise InputError(f"{fault}; the model needs a number as in its training data there")
        if gaps is not None:
            self._allow_gaps(gaps, batch)
        left = self._usable(batch, gaps, not self._expected.predicting)
        if left and self._encoding and (self._codes or gaps is not None):
            left.X = self._encoding.features(left.X)
        return left

    def _allow_gaps(self, gaps: NDArray[np.bool_], batch: Batch) -> None:
        expected, rule = self._expected, self.table.options.missing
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
                f"{self.table.name} can be read two ways: if its first column identifies the "
                f"rows, give --ignore-columns 1; if column {label} holds labels, give {flag}"
            )

    def notes(self) -> list[str]:
        """What a user should know of the rows that have been read."""
        name, columns, expected = self.table.name, self.columns, self._expected
        options, roles, notes = self.table.options, self.roles, []
        spare = set(range(columns.count - columns.blank)) - columns.row_names(options)
        spare -= {*roles.features, *roles.ids}
        spare -= set(map(columns.find, (*(options.ignore_columns or ()), options.weight_column)))
        labelled = roles.label is not None or options.labels_file or expected.asked.label_column
        if spare and not labelled and expected.scored:
            lack = f"column {quoted(expected.label_name)}" if expected.label_name else "labels"
            notes.append(
                f"{name} has no {lack}, so it is not scored; --label-column can name one of "
                f"{listed([*map(columns.called, sorted(spare))])}"
            )
        for slot, unseen in sorted(self._unseen.items()):
            words = listed([word if word == "…" else quoted(word) for word in unseen])
            notes.append(
                f"{name}: in {unseen.total():,} of the rows, {self.called(slot)} has a level that "
                f"the training data lacks ({words}), which counts as none"
            )
        if self._filled:
            notes.append(f"{name}: {self._filled:,} missing values were filled as in training")
        if self.dropped_rows:
            notes.append(f"{name}: {self.dropped_rows:,} rows with missing values were left out")
        return notes
