"""What data frames and Parquet files share: columns that have types, among them lists."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpibcd.data.formats.reader import Batch, Words
from mpibcd.data.labels import spelling
from mpibcd.data.tables.columns import Expected, TableColumns
from mpibcd.data.tables.encoding import TIME_UNITS
from mpibcd.data.tables.table import TableReader
from mpibcd.errors import InputError


def spelled(value: Any) -> str:
    """A typed value as the text of a cell."""
    word = "" if value is None else spelling(value)
    return "" if word == "NaT" else word.replace("\n", " ")


class TypedTable(TableReader):
    """A column of lists counts as a column for each entry, named as in `colour[0]`."""

    def spread(
        self,
        whole: TableColumns,
        kinds: Sequence[str | None],
        length_of: Callable[[int], int],
        expected: Expected | None,
    ) -> None:
        """Arrange the columns. `kinds` are as `Coder.declare` takes them, or else None.

        `length_of` gives the entries in the first list of a column, and 0 if it holds none.
        """
        ignored = set(map(whole.find, self.options.ignore_columns or ()))
        wanted = {name.rpartition("[")[0] for name in (expected and expected.names) or ()}
        self._lengths = {
            at: length
            for at, name in enumerate(whole.names)
            if (name in wanted if wanted else at not in ignored) and (length := length_of(at))
        }
        #: For each column of the table, that of the source and the entry of its lists, if any.
        self._sources = [
            (at, entry)
            for at in range(whole.count)
            for entry in (range(self._lengths[at]) if at in self._lengths else [None])
        ]
        self._whole = whole
        names = [
            whole.names[at] + f"[{k}]" * (k is not None) for at, k in self._sources if whole.names
        ]
        firsts = tuple(place for place, (_, entry) in enumerate(self._sources) if not entry)
        self.arrange(
            replace(whole, count=len(self._sources), names=names, numbered=firsts), expected
        )
        known = {*(expected.names or ()), *(self.options.ignore_columns or ())} if expected else ()
        for at, length in self._lengths.items():
            if wanted and f"{whole.names[at]}[{length - 1}]" not in known:
                raise InputError(
                    f"{self.name}: the lists in {whole.called(at)} have {length} entries, more "
                    "than in the training data"
                )
        for slot, at in enumerate(self.roles.features):
            if kind := kinds[self._sources[at][0]]:
                self.coder.declare(slot, kind)
        self._mark = self.options.decimal or (expected and expected.form and expected.form.decimal)

    def mark(self, field: str, place: int) -> str:
        return self._mark or "."

    def sources(self) -> list[int]:
        """The source's columns that are in use."""
        roles = self.roles
        used = {*roles.features, *roles.ids, roles.label, roles.weight}
        return sorted({self._sources[at][0] for at in used if at is not None})

    def not_flat(self, at: int) -> InputError:
        """The refusal of a column of the source whose cells are no numbers, words or lists."""
        return InputError(
            f"{self.name}: {self._whole.called(at)} must hold one real number or word a row, or "
            f"lists of numbers; --ignore-columns {self._whole.word(at)} leaves it out"
        )

    def entries(self, at: int, lengths: Any, flat: Any, places: NDArray[np.int64]) -> Any:
        """The entries `flat` of lists as a matrix. `lengths` are -1 where a list is missing."""
        length = self._lengths[at]
        if (wrong := (lengths != length) & (lengths >= 0)).any():
            raise InputError(
                f"{self.place(places[wrong.argmax()])}: the list in {self._whole.called(at)} has "
                f"{lengths[wrong][0]} entries, but the first has {length}"
            )
        matrix = np.full((len(lengths), length), np.nan)
        matrix[lengths >= 0] = np.reshape(flat, (-1, length))
        return matrix

    def assemble(
        self, cells: Callable[[int, bool], Any], places: NDArray[np.int64], dtype: Any
    ) -> Batch:
        """`cells(at, as_words)` gives a source's column as numbers, `Words` or `entries`."""
        lists = {at: cells(at, False) for at in self._lengths.keys() & self.sources()}

        def column(place: int, as_words: bool = False) -> Any:
            at, entry = self._sources[place]
            return cells(at, as_words) if entry is None else lists[at][:, entry]

        def vector(place: int | None) -> Any:
            found = None if place is None else column(place)
            return found.array() if isinstance(found, Words) else found

        batch = Batch(np.empty((len(places), len(self.roles.features)), dtype), None, places)
        batch.words = {}
        for slot, at in enumerate(self.roles.features):
            found = column(at, slot in self.coder.textual)
            if isinstance(found, Words):
                batch.words[slot] = found
            else:
                batch.X[:, slot] = self._numbers(slot, found)
                self.coder.declare(slot, "number")  # also if a later part has it as text
        batch.labels, batch.weights = vector(self.roles.label), vector(self.roles.weight)
        if batch.labels is not None and batch.labels.dtype.kind == "m":
            self.coder.label_unit = self.coder.label_unit or _unit(batch.labels)
            batch.labels = _counted(batch.labels, self.coder.label_unit)
        batch.ids = self.identifiers(lambda place: column(place, True))
        return batch

    def _numbers(self, slot: int, values: NDArray[Any]) -> NDArray[Any]:
        """The values in the unit of their slot."""
        if values.dtype.kind == "m":
            return _counted(values, self.coder.unit_of(slot, _unit(values)))
        if slot in self.coder.units and not np.isnan(values).all():
            self.coder.unit_of(slot, "")
        return values


def _unit(durations: NDArray[Any]) -> str:
    code = np.datetime_data(durations.dtype)[0]
    return next((name for name, own in TIME_UNITS.items() if own == code), "seconds")


def _counted(durations: NDArray[Any], unit: str) -> NDArray[np.float64]:
    return np.asarray(durations / np.timedelta64(1, TIME_UNITS[unit]))  # type: ignore[call-overload]
