"""What the readers of all tables share: the roles of the columns, and the coding of the cells."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from mpibcd.data.formats.reader import Batch, Reader
from mpibcd.data.formats.streams import quoted
from mpibcd.data.names import listed
from mpibcd.data.options import EVERY_COLUMN, ReadOptions
from mpibcd.data.tables.census import Census
from mpibcd.data.tables.coder import Coder, Matcher
from mpibcd.data.tables.columns import WITHOUT_HEADER, Expected, TableColumns, assign_roles


class TableReader(Reader):
    """Its batches have a column for each of `roles.features`, until `coder` has seen them.

    Until then a gap is NaN, a column of text is in `Batch.words`, and the weights are unchecked.
    """

    is_text = True
    coder: Coder
    #: How a user has the columns matched by position.
    unnaming = WITHOUT_HEADER
    #: Whether the labels are no column of the table.
    labels_apart = False

    def arrange(self, count: int, names: Sequence[str], expected: Expected | None) -> None:
        """Give the `count` columns their roles. `names` are empty without a header."""
        self.columns = columns = TableColumns(self.name, count, names)
        options = replace(self.options, label_column="none") if self.labels_apart else self.options
        roles = assign_roles(columns, options, expected, self.unnaming)
        self.roles = roles = replace(roles, label=None, weight=None) if self.labels_apart else roles
        if expected:
            self.coder = Matcher(self, columns, roles, expected)
            return
        self.coder = self.census = Census(self, columns, roles)
        unused = set(range(count)) - {*roles.features, roles.label, roles.weight}
        unnamed = unused & columns.row_names(options)
        for group, why in ((unnamed, "as row names"), (unused - unnamed, "as asked")):
            if group:
                self.notes.append(
                    f"left out {why}: {listed([*map(columns.called, sorted(group))], 50)}"
                )
        if roles.weight is not None:
            self.notes.append(f"the weights are {columns.called(roles.weight)}")
        if roles.label is not None:
            self._account_for_label(roles.label)

    def _account_for_label(self, at: int) -> None:
        names = self.columns.names
        self.label_name = names[at] if names else None
        self.label_origin = f"column {at + 1}" + (f" ({quoted(names[at])})" if names else "")
        if self.roles.guessed:
            self.label_hint = (
                f"; the labels were taken from {self.label_origin}, see --label-column"
            )
        elif self.options.label_column is None and at and names.count(names[at]) == 1:
            # Remembered, so that a file without a header is not read with its label first.
            self.options = replace(self.options, label_column=names[at])


class NumberTable(TableReader):
    """The dense matrix of another reader, taken as a table for the sake of its gaps or levels."""

    labels_apart = True

    def __init__(self, inner: Reader, count: int, expected: Expected | None) -> None:
        own = ReadOptions(missing=inner.options.missing, categorical=inner.options.categorical)
        # Of an array, every column is wanted.
        super().__init__(inner.name, replace(own, keep_columns=EVERY_COLUMN))
        if expected:
            expected = replace(expected, asked=ReadOptions(missing=expected.asked.missing))
        self.arrange(count, (), expected)
        self._inner, inner.allows_gaps = self.enter_context(inner), True
        self.options, self.format, self.has_test = inner.options, inner.format, inner.has_test
        self.notes, self.label_hint = inner.notes, inner.label_hint
        self.column_options, self.label_origin = inner.column_options, inner.label_origin
        self.label_name = inner.label_name
        self.fraction = lambda: inner.fraction()

    def batches(self) -> Iterator[Batch]:
        return (replace(batch, X=batch.X.copy()) for batch in self._inner.batches())
