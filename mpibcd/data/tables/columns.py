"""Which columns of a table are features, labels and weights."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from mpibcd.data.formats.streams import quoted
from mpibcd.data.labels import Labels
from mpibcd.data.names import composed, find_columns, folded, listed, match_columns
from mpibcd.data.options import ReadOptions
from mpibcd.data.tables.cells import is_number
from mpibcd.data.tables.encoding import ANSWERS, Encoding, TextForm
from mpibcd.errors import InputError

LABEL_NAMES = ("label", "labels", "target", "class", "y")
WITHOUT_HEADER = "remove the header line"
#: What pandas, R and their readers call a column of row names that was saved without a name.
_ROW_NAMES = re.compile(r"Unnamed: 0(\.\d+)*|__index_level_\d+__|\.\.\.1")
_SPELLINGS = str, composed, folded


@dataclass(frozen=True, kw_only=True)
class Expected:
    """The training data, when another file is read to match it."""

    #: The columns that gave features, and their names.
    columns: int
    names: tuple[str, ...] | None
    #: Whether it was LIBSVM text.
    indexed: bool = False
    encoding: Encoding | None = None
    label_name: str | None = None
    labels: Labels | None = None
    #: The options that were given for this file. The others are inherited.
    asked: ReadOptions = field(default_factory=ReadOptions)
    #: Whether this is the training file again, whose columns are in no doubt.
    same: bool = False
    #: In prediction, every row must give a line and weights play no part.
    predicting: bool = True
    #: Whether predictions are to be scored, so that a lack of labels is worth a note.
    scored: bool = False
    #: The columns whose cells go along with the rows.
    ids: tuple[str, ...] = ()

    @property
    def form(self) -> TextForm | None:
        """How it was written, if it was delimited text."""
        return self.encoding.form if self.encoding else None

    @cached_property
    def words(self) -> frozenset[str]:
        """The levels of all its columns, and those of its classes that are words."""
        levels = self.encoding.levels.values() if self.encoding else ()
        answers = ANSWERS if self.encoding and self.encoding.answers else ()
        cased = (
            case(word) for pair in answers for word in pair for case in (str, str.title, str.upper)
        )
        classes = (name for group in (self.labels.groups if self.labels else ()) for name in group)
        return frozenset(cased).union(*levels, (name for name in classes if not is_number(name)))


@dataclass(frozen=True)
class Roles:
    """Positions of columns, from 0."""

    features: list[int]
    label: int | None = None
    weight: int | None = None
    #: Whether nothing but its position made the label's column that.
    guessed: bool = False
    ids: tuple[int, ...] = ()


@dataclass(frozen=True)
class TableColumns:
    """The `count` columns of the table called `table`. `names` are empty without a header."""

    table: str
    count: int
    names: Sequence[str]
    #: The columns at the end that are empty in the first rows. Counting from the end skips them.
    blank: int = 0
    #: The positions that numbers stand for, if the source's columns were spread over more.
    numbered: Sequence[int] = ()

    @cached_property
    def _by_name(self) -> list[dict[str, int | None]]:
        """For each of `_SPELLINGS`, the position of every name; None if it is repeated."""
        indexes: list[dict[str, int | None]] = [{} for _ in _SPELLINGS]
        for spell, index in zip(_SPELLINGS, indexes, strict=True):
            for at, key in enumerate(map(spell, self.names)):
                index[key] = None if key in index else at
        return indexes

    def find(self, column: str | int | None) -> int | None:
        """The position of a column that is given by its name or its number, if there is one."""
        if column is None:
            return None
        if isinstance(column, str) and not re.fullmatch(r"-?\d+", column):
            for spell, index in zip(_SPELLINGS, self._by_name, strict=True):
                if (at := index.get(spell(column))) is not None:
                    return at
            return self.find({"first": 1, "last": -1}.get(column))
        places, number = self.numbered or range(self.count), int(column)
        if not 1 <= abs(number) <= len(places) - self.blank * (number < 0):
            return self._by_name[0].get(column) if isinstance(column, str) else None  # a year
        return places[number - 1 if number > 0 else number - self.blank]

    def require(self, flag: str, columns: Iterable[str | int | None] | None) -> list[int]:
        """The positions of the `columns` that `flag` gives, or a refusal."""
        found = []
        for column in columns or ():
            if (at := self.find(column)) is not None:
                found.append(at)
            elif column is not None:
                names = f"the names {listed(self.names, 12)}" if self.names else "no header"
                raise InputError(
                    f"{flag} {quoted(str(column))} is not one column of {self.table}, which has "
                    f"{self.count} columns, counted from 1, and {names}"
                )
        return found

    def called(self, at: int) -> str:
        """A column as notes name it: by its name if it has one."""
        return quoted(self.names[at]) if self.names and self.names[at] else f"column {at + 1}"

    def word(self, at: int) -> str:
        """What to give a flag to mean this column."""
        name = self.names[at] if self.names else ""
        plain = name and name == name.strip() and "," not in name and name[0] not in "-*"
        return name if plain and name != "none" and self.find(name) == at else str(at + 1)

    def named_like_labels(self, among: Iterable[int]) -> list[int]:
        """Those of the columns `among` that have a label's name, the likeliest first."""
        named = [at for at in among if self.names and self.names[at].lower() in LABEL_NAMES]
        return sorted(named, key=lambda at: LABEL_NAMES.index(self.names[at].lower()))

    def row_names(self, options: ReadOptions) -> set[int]:
        """The columns in which pandas or R saved its row names, unless they are to be kept."""
        first = {0} if self.names and self.names[0] in ("", "Unnamed: 0") else set()
        if options.keeps_all:
            return first
        others = {at for at, name in enumerate(self.names) if _ROW_NAMES.fullmatch(name)}
        return (first | others) - set(map(self.find, options.keep_columns or ()))


def assign_roles(
    columns: TableColumns,
    options: ReadOptions,
    expected: Expected | None,
    unnaming: str = WITHOUT_HEADER,
) -> Roles:
    """Divide the columns. `unnaming` says how to have them matched by position instead of name."""
    if expected is None:
        columns.require("--ignore-columns", options.ignore_columns)
        columns.require("--weight-column", [options.weight_column])
        return _by_options(columns, options, options)
    wanted = expected.names if columns.names else None
    ids = tuple(columns.require("--id-columns", expected.ids))
    # Names cannot tell a repeated one's columns apart, nor find a label whose name was not kept.
    unclear = len({*(wanted or ()), expected.label_name}) <= len(wanted or ())
    if wanted and not unclear and (expected.label_name or not expected.same):
        roles = _by_name(columns, options, expected, unnaming)
    else:
        roles = _by_position(columns, options, expected, ids)
        if wanted:
            offered = [columns.names[at] for at in roles.features]
            order = match_columns(columns.table, offered, wanted, unnaming)
            roles = replace(roles, features=[roles.features[at] for at in order])
    return replace(roles, weight=None, ids=ids) if expected.predicting else roles


def _by_position(
    columns: TableColumns, options: ReadOptions, expected: Expected, ids: tuple[int, ...]
) -> Roles:
    """The roles in a table that has only the features, or else the training data's columns."""
    asked = expected.asked
    skipped = {*columns.row_names(options), *map(columns.find, asked.ignore_columns or ()), *ids}
    free = [at for at in range(columns.count) if at not in skipped]
    unlabelled = asked.label_column in (None, "none")
    if len(free) == expected.columns and unlabelled:
        return Roles(free)
    # Empty cells at the end of every line may be gaps, or delimiters that stand for nothing.
    full = [at for at in free if at < columns.count - columns.blank]
    bare = columns.blank and len(full) == expected.columns and unlabelled and not expected.same
    label_first = options.label_column in (None, 1, "1", "first") and not options.labels_file
    if bare and (not label_first or (expected.form and expected.form.fields != columns.count)):
        return Roles(full)
    roles = _by_options(columns, options, options if expected.same else asked)
    if bare:
        if len(roles.features) != expected.columns or roles.features == full:
            return Roles(full)
        raise InputError(
            f"{columns.table} can be read two ways: if its empty last column stands for nothing, "
            f"give --ignore-columns {columns.count}; if it has labels, give --label-column"
        )
    for features in (roles.features, sorted({*roles.features} & {*full})):
        if len(features) == expected.columns:
            return replace(roles, features=features)
    raise InputError(
        f"{columns.table} has {len(features)} features, but the training data has "
        f"{expected.columns}; --ignore-columns and --label-column say which columns are none"
    )


def _by_options(columns: TableColumns, options: ReadOptions, asked: ReadOptions) -> Roles:
    """The roles that `options` give. Those in `asked` were given for this very table."""
    ignored = set(map(columns.find, options.ignore_columns or ()))
    weight = columns.find(options.weight_column)
    taken = {*ignored, *columns.row_names(options), weight}
    free = [at for at in range(columns.count) if at not in taken]
    label, guessed = None, False
    if options.label_column != "none" and not options.labels_file and free:
        columns.require("--label-column", [asked.label_column])
        label = columns.find(options.label_column)
        if label is None and options.label_column is not None:
            raise InputError(
                f"{columns.table} has no header that names its column "
                f"{quoted(str(options.label_column))}; give its number with --label-column"
            )
        if label is None:
            label = [*columns.named_like_labels(free), *free][0]
        guessed = asked.label_column is None and not columns.named_like_labels([label])
        if label in {*ignored, weight}:
            raise InputError(
                f"column {label + 1} of {columns.table} cannot be the label and something else"
            )
    features = [at for at in free if at != label]
    if not features:
        raise InputError(f"{columns.table} has no feature columns; --delimiter sets the delimiter")
    return Roles(features, label, weight, guessed)


def _by_name(
    columns: TableColumns, options: ReadOptions, expected: Expected, unnaming: str
) -> Roles:
    """The roles in a table that names its columns, as the training data did."""
    names, wanted, asked = columns.names, expected.names or (), expected.asked
    unlabelled = asked.label_column == "none" or options.labels_file
    given = [] if unlabelled else columns.require("--label-column", [asked.label_column])
    # A label `y` is not the feature `Y`.
    others = {expected.label_name, options.label_column, options.weight_column}
    others = others.union(options.ignore_columns or ()).difference(wanted)
    ignored = set(map(columns.find, asked.ignore_columns or ()))
    offered = [at for at, name in enumerate(names) if name not in others and at not in given]
    order = match_columns(columns.table, [names[at] for at in offered], wanted, unnaming)
    features = [offered[at] for at in order]
    spare = sorted(set(range(columns.count)) - set(features) - ignored)

    def spare_named(name: str) -> list[int]:
        (found,) = find_columns([names[at] for at in spare], [name])
        return [] if found is None else [spare[found]]

    if not given and not unlabelled:
        if expected.label_name is not None:
            given = spare_named(expected.label_name)
        else:
            given = spare_named(str(options.label_column)) or columns.named_like_labels(spare)
    label, weight = next(iter(given), None), columns.find(options.weight_column)
    return Roles(features, label, weight if weight in spare and weight != label else None)
