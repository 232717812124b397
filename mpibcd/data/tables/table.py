"""What the readers of all tables share: the roles of the columns, and the coding of the cells."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpibcd.data.formats.reader import Batch, Reader, Words
from mpibcd.data.formats.streams import quoted
from mpibcd.data.names import listed
from mpibcd.data.options import EVERY_COLUMN, ReadOptions
from mpibcd.data.tables.advice import Advice
from mpibcd.data.tables.census import Census
from mpibcd.data.tables.columns import WITHOUT_HEADER, Expected, TableColumns, assign_roles
from mpibcd.data.tables.encoding import Recoding, TextForm
from mpibcd.data.tables.matcher import Matcher


class TableReader(Reader):
    """Its batches have a column for each of `roles.features`, until `code` has seen them.

    Until then a gap is NaN, a column of text is in `Batch.words`, and the weights are unchecked.
    """

    is_text = is_table = True
    #: How a user has the columns matched by position.
    unnaming = WITHOUT_HEADER
    #: Whether the labels are no column of the table.
    labels_apart = False

    def arrange(self, columns: TableColumns, expected: Expected | None) -> None:
        """Give the `columns` their roles."""
        options = replace(self.options, label_column="none") if self.labels_apart else self.options
        roles = assign_roles(columns, options, expected, self.unnaming)
        self.columns = columns
        self.roles = roles = replace(roles, label=None, weight=None) if self.labels_apart else roles
        self.coder = Matcher(self, expected) if expected else Census(self)
        if expected:
            return
        unused = set(range(columns.count)) - {*roles.features, roles.label, roles.weight}
        unnamed = unused & columns.row_names(options)
        for group, why in ((unnamed, "as row names"), (unused - unnamed, "as asked")):
            if group:
                called = [*map(columns.called, sorted(group))]
                self.notes.append(f"left out {why}: {listed(called, 50)}")
        if roles.weight is not None:
            self.notes.append(f"the weights are {columns.called(roles.weight)}")
        if (at := roles.label) is None:
            return
        name = columns.names[at] if columns.names else None
        origin = f"column {at + 1}" + (f" ({quoted(name)})" if name is not None else "")
        hint = f"; the labels were taken from {origin}, see --label-column" * roles.guessed
        self.learn(label_name=name, label_origin=origin, label_hint=hint)
        if options.label_column is None and not roles.guessed and at and columns.find(name) == at:
            # Remembered, so that a file without a header is not read with its label first.
            self.options = replace(self.options, label_column=name)

    def mark(self, field: str, place: int) -> str:
        """The decimal mark for the number `field` at `place`."""
        return self.options.decimal or "."

    def form(self) -> TextForm | None:
        """How the table is written, if it is text."""
        return None

    def called(self, feature: int) -> str:
        return self.coder.called(feature)

    def identifiers(self, column: Callable[[int], Words]) -> NDArray[Any] | None:
        """A batch's `ids`, from a function that gives the cells of its columns."""
        ids = [column(at).array(object) for at in self.roles.ids]
        return np.column_stack(ids) if ids else None

    def code(self, batch: Batch) -> Batch | None:
        return self.coder.code(batch)

    def finish(self) -> None:
        if isinstance(self.coder, Matcher):
            self.warnings += self.coder.notes()

    def settle(self, label_fault: str | None, wrong_label: bool) -> Recoding | None:
        census, origin = self.coder, self.profile.label_origin
        if not isinstance(census, Census) or not census.seen:
            return None
        census.review()
        advice = Advice(census, self.profile.label_name)
        advice.refuse(label_fault, wrong_label, origin)
        recoding = census.recoding(advice.used, self.form())
        encoding = recoding.encoding
        self.learn(encoding=encoding, feature_names=encoding.feature_names())
        # A caller with a data frame expects a coefficient for each of its columns.
        (self.warnings if self.format == "arrays" else self.notes).extend(advice.left_out())
        self.notes += advice.notes(encoding)
        if self.roles.guessed and self.columns.names:
            self.warnings.append(
                f"the labels are {origin} only because it comes first; confirm or change that "
                "with --label-column"
            )
        self.warnings += advice.doubts(encoding)
        if advice.dropped:  # so that a file without a header can be read alike
            more = [self.columns.word(self.roles.features[slot]) for slot in advice.dropped]
            ignored = (*(self.options.ignore_columns or ()), *more)
            self.options = replace(self.options, ignore_columns=ignored)
        return recoding


class NumberTable(TableReader):
    """The dense matrix of another reader, taken as a table for the sake of its gaps or levels."""

    labels_apart = True

    def __init__(self, inner: Reader, count: int, expected: Expected | None) -> None:
        # Of an array, every column is wanted.
        unset: dict[str, Any] = dict.fromkeys(("weight_column", "ignore_columns"))
        own = replace(inner.options, **unset, keep_columns=EVERY_COLUMN)
        super().__init__(inner.name, own, inner.format)
        if expected:
            expected = replace(expected, asked=ReadOptions(missing=expected.asked.missing))
        self.arrange(TableColumns(self.name, count, ()), expected)
        self._inner = self.enter_context(inner)
        self.options, self.profile, self.notes = inner.options, inner.profile, inner.notes
        inner.learn(allows_gaps=True)
        self.fraction = lambda: inner.fraction()

    def batches(self) -> Iterator[Batch]:
        return (replace(batch, X=batch.X.copy()) for batch in self._inner.batches())
