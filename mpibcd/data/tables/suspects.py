"""Find the columns that number the rows, identify them, or give the label away."""

import re
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpibcd.data.formats.reader import Batch
from mpibcd.data.labels import meaning, spelling
from mpibcd.data.tables.columns import Roles, TableColumns

#: With fewer rows, a column may count up or follow the label by chance.
FEWEST_ROWS = 6
#: With fewer rows, whole numbers that only rise or never repeat are unremarkable.
_FEWEST_IDENTIFIED = 20
#: A copy of the label is looked for among at most this many classes.
_MOST_CLASSES = 100
#: The rows by which identifiers and likely labels are judged.
_HEAD_ROWS = 1000

_IDENTIFIER = re.compile(
    r"(?i:(^|[\W_])(id|idx|index|key|uid|no|nr|row|rownum|rownumber|obs|seq|serial)\.?$|^id[\W_])"
    r"|[a-z](Id|ID|No)$|^#$"
)


def is_identifier_name(name: str) -> bool:
    """Whether a column is called something like `id`, `row_no` or `PassengerId`."""
    return bool(_IDENTIFIER.search(name))


def _as_floats(labels: NDArray[Any]) -> NDArray[np.float64]:
    with suppress(ValueError):
        return labels.astype(np.float64)
    return np.full(len(labels), np.nan)


def first_column(roles: Roles, batch: Batch) -> NDArray[Any] | None:
    """The numbers in a table's first column, if that is in use."""
    if roles.label == 0 and batch.labels is not None:
        return _as_floats(batch.labels)
    return batch.X[:, 0] if roles.features[0] == 0 else None


def numbers_the_rows(values: NDArray[Any]) -> bool:
    """Whether `values` are whole numbers that rise: by 1 if there are few, and else by any step."""
    steps = np.diff(values)
    rising = (steps > 0).all() if len(values) >= FEWEST_ROWS else (steps == 1).all()
    return len(values) > 2 and bool(rising and (values == np.trunc(values)).all())


class Suspects:
    """Watches the coded batches of a training table. Its lists hold slots, as `Coder` has them."""

    def __init__(self, columns: TableColumns, roles: Roles, regression: bool) -> None:
        self._regression, self._rows = regression, 0
        # A label that only its position chose is watched as a last slot.
        watched = roles.features + [roles.label or 0] * roles.guessed
        names = [columns.names[at] if columns.names else "" for at in watched]
        self._named = np.array([is_identifier_name(name) for name in names])
        self._label = len(roles.features)
        self._counting, self._starts = np.arange(len(watched)), np.zeros(len(watched))
        self._copying = np.arange(len(roles.features))
        self._by_class: dict[Any, NDArray[Any]] = {}
        self._head = np.zeros((0, len(roles.features)))

    def see_rows(self, batch: Batch) -> None:
        """Take in the next rows, before any are dropped."""
        if not len(self._counting):
            return
        features = self._counting[self._counting != self._label]
        values = batch.X[:, features].astype(np.float64)
        if len(features) < len(self._counting):
            assert batch.labels is not None
            values = np.column_stack([values, _as_floats(batch.labels)])
        if not self._rows:
            self._head, self._starts = batch.X[:_HEAD_ROWS].copy(), values[0].copy()
        counts = self._starts[self._counting] + self._rows + np.arange(len(values))[:, None]
        self._counting = self._counting[(values == counts).all(axis=0)]
        self._rows += len(values)

    def see_labels(self, batch: Batch) -> None:
        """Take in the next rows that are kept."""
        if batch.labels is None or len(self._by_class) > _MOST_CLASSES:
            self._copying = self._copying[:0]
        if batch.labels is None or not len(self._copying):
            return
        if self._regression:
            wanted = _as_floats(batch.labels)[:, None]
        else:
            classes, firsts, codes = np.unique(batch.labels, return_index=True, return_inverse=True)
            rows = [
                self._by_class.setdefault(meaning(spelling(label)), batch.X[row].copy())
                for label, row in zip(classes, firsts, strict=True)
            ]
            wanted = np.array(rows)[:, self._copying][codes]
        self._copying = self._copying[(batch.X[:, self._copying] == wanted).all(axis=0)]

    def _counters(self) -> list[int]:
        starts, named = self._starts[self._counting], self._named[self._counting]
        plain = np.isin(starts, (0, 1)) & (self._rows >= FEWEST_ROWS)
        return self._counting[
            plain | (named & (starts == np.trunc(starts)) & (self._rows > 1))
        ].tolist()

    @property
    def label_counts(self) -> bool:
        """Whether a label that was chosen by its position numbers the rows."""
        return self._label in self._counters()

    def counters(self, unnamed_exempt: set[int]) -> list[int]:
        """Those that go up by 1 a row: from 0 or 1, or from anywhere under an identifier's name."""
        found = (slot for slot in self._counters() if slot != self._label)
        return [slot for slot in found if self._named[slot] or slot not in unnamed_exempt]

    def identifiers(self) -> list[int]:
        """Those of whole numbers that never repeat, and are named, sorted or packed like ids."""
        head = self._head
        if len(head) < FEWEST_ROWS:
            return []
        whole = np.flatnonzero((head == np.trunc(head)).all(axis=0))
        ordered = np.sort(head[:, whole], axis=0)
        packed = ordered[-1] - ordered[0] < 2 * len(head)
        patterned = (packed | (ordered == head[:, whole]).all(axis=0)) & (
            len(head) >= _FEWEST_IDENTIFIED
        )
        unique = (np.diff(ordered, axis=0) > 0).all(axis=0)
        return whole[unique & (self._named[whole] | patterned)].tolist()

    def copies(self) -> list[int]:
        """Those that equal the target, or that have one value of their own for each class."""
        rows = list(self._by_class.values())
        apart = [len({row[slot] for row in rows}) == len(rows) for slot in self._copying]
        return self._copying[np.array(apart, bool)].tolist() if len(rows) != 1 else []

    def likely_label(self, among: list[int]) -> int | None:
        """The likeliest of the slots `among` to be the label: the last, if it has few values."""
        counts = {slot: len(np.unique(self._head[:, slot])) for slot in among}
        if among and (self._regression or counts[among[-1]] <= 2):
            return among[-1]
        return next((slot for slot in among if counts[slot] == 2), None)
