"""What every format's reader provides."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from mpibcd.data.formats.streams import quoted
from mpibcd.data.info import DataInfo
from mpibcd.data.labels import Where
from mpibcd.data.matrix import Matrix, window
from mpibcd.data.options import ReadOptions
from mpibcd.data.tables.encoding import Encoding, Recoding
from mpibcd.errors import InputError

LONGEST_LABEL = 200
#: All that a line of text can be, and what one and several such lines are called.
_LINES = {
    "row": ("row", "rows"),
    "header": ("header", "headers"),
    "repeat": ("repeat of the header", "repeats of the header"),
    "title": ("title", "titles"),
    "units": ("line of units", "lines of units"),
    "comment": ("comment", "comments"),
    "blank": ("blank", "blank"),
    "empty": ("line of empty cells", "lines of empty cells"),
    "continued": ("more of a quoted field", "more of quoted fields"),
}


@dataclass(frozen=True)
class Words:
    """A column of cells, each of which is `words[code]`."""

    words: list[Any]
    #: Shape (rows,).
    codes: NDArray[Any]

    @classmethod
    def of(cls, cells: Iterable[Any]) -> "Words":
        """The column that has `cells`."""
        seen: dict[Any, int] = {}
        codes = np.array([seen.setdefault(cell, len(seen)) for cell in cells], np.intp)
        return cls(list(seen), codes)

    def array(self, dtype: Any = None) -> NDArray[Any]:
        """The cells, shape (rows,)."""
        return np.array(self.words, dtype)[self.codes]

    def counts(self) -> Counter[Any]:
        """How often each word occurs."""
        found: Counter[Any] = Counter()
        for word, count in zip(self.words, np.bincount(self.codes).tolist(), strict=False):
            found[word] += count
        return +found


@dataclass
class Batch:
    """Consecutive rows of a file. Those of `sidecar.joined_batches` have finite values."""

    X: Matrix
    #: Shape (rows,): numbers or text, as in the file.
    labels: NDArray[Any] | None
    #: Shape (rows,): each row's line in a text file, or its number in an array, from 1.
    places: NDArray[np.int64]
    weights: NDArray[np.float64] | None = None
    #: The file's index for column 0 of `X`. In LIBSVM text it and the width vary by batch.
    first_index: int = 0
    #: For labels from a file of their own: the words before a place in it, and their places.
    label_places: tuple[str, NDArray[np.int64]] | None = None
    #: The columns of `X` that a table has as text, until it has coded them.
    words: dict[int, Words] | None = None
    #: Shape (rows, columns): the cells of a table that go along with its rows, as text.
    ids: NDArray[Any] | None = None

    def columns(self, base: int, features: int) -> Matrix:
        """The rows, shape (rows, features), where the file's index `base` is the first feature."""
        # Padding a few full columns out to a wide matrix would take too much memory.
        matrix = csr_array(self.X) if features > 2 * self.X.shape[1] else self.X
        return window(matrix, base - self.first_index, base - self.first_index + features)


def too_long(label: bytes) -> str:
    """The refusal of a label beyond `LONGEST_LABEL`."""
    return f"the label {quoted(label)} has {len(label):,} bytes, and the limit is {LONGEST_LABEL}"


def places_in(prefix: str, places: NDArray[np.int64]) -> Where:
    """Names `places` after a `prefix` such as "labels.txt, line"."""
    return lambda index: f"{prefix} {places[index]}"


@dataclass(frozen=True, kw_only=True)
class Profile:
    """What is known of a file, apart from its rows."""

    format: str
    #: Absolute, `-` for standard input, or empty for data in memory.
    path: str = ""
    #: What its places count.
    unit: str = "row"
    #: The options about columns that it heeds, if it is no table.
    column_options: tuple[str, ...] = ()
    #: Whether NaN passes, to be dealt with by a table that reads from its reader.
    allows_gaps: bool = False
    #: How `prepare` or `synth` made the file, if one did.
    prepared: DataInfo | None = None
    #: Added to complaints about labels, where the cause may be the wrong column.
    label_hint: str = ""
    #: These end in the `DataInfo` fields of the same names.
    has_test: bool = False
    feature_names: tuple[str, ...] | None = None
    encoding: Encoding | None = None
    label_name: str | None = None
    label_origin: str = ""


class Reader(ExitStack):
    """An open data file, and whatever is to be closed with it."""

    #: Text and tables are read once, and their shape and sparsity are only known at their end.
    is_text: ClassVar[bool] = False
    #: A table is read to its end before it is refused, by `settle`.
    is_table: ClassVar[bool] = False
    #: Whether features carry indices, so that absent ones are zero.
    is_indexed: ClassVar[bool] = False

    def __init__(self, name: str, options: ReadOptions, kind: str, unit: str = "row") -> None:
        super().__init__()
        self.name, self.options, self.profile = name, options, Profile(format=kind, unit=unit)
        #: What was done, and what a user may not expect.
        self.notes: list[str] = []
        self.warnings: list[str] = []
        #: The lines of text that have been read, by the keys of `_LINES`.
        self.lines: Counter[str] = Counter()
        #: How much of the file has been read, where that is known.
        self.fraction: Callable[[], float | None] = lambda: None

    @property
    def format(self) -> str:
        """One of `options.FORMATS`, or `arrays`."""
        return self.profile.format

    @property
    def prepared(self) -> DataInfo | None:
        """How `prepare` or `synth` made the file, if one did."""
        return self.profile.prepared

    def learn(self, **facts: Any) -> None:
        """Add to the `profile`."""
        self.profile = replace(self.profile, **facts)

    def batches(self) -> Iterator[Batch]:
        """The file's rows in order, in batches of bounded size, none of them empty."""
        raise NotImplementedError

    def code(self, batch: Batch) -> Batch | None:
        """A batch with its labels joined, as it is to be used; None if no row is left."""
        return batch

    def finish(self) -> None:
        """Called after the last batch."""

    def settle(self, label_fault: str | None, wrong_label: bool) -> Recoding | None:
        """Decide what the features of a training table are, or refuse all that is wrong in it.

        `label_fault` refuses the labels, and `wrong_label` says that they cannot be what was meant.
        """
        return None

    def line_counts(self) -> list[str]:
        """A note that accounts for every line, if the file is text."""
        counts = ((self.lines[kind], words) for kind, words in _LINES.items() if self.lines[kind])
        parts = [f"{count:,} {words[count > 1]}" for count, words in counts]
        total = self.lines.total()
        return [f"{total:,} line{'s' * (total > 1)}: {', '.join(parts)}"] if total else []

    def first_cells(self, name: str) -> Sequence[str]:
        """The first cells of the column `name` of delimited text."""
        return ()

    def called(self, feature: int) -> str:
        """A column of the first batch, for a message."""
        return f"feature {feature + (not self.is_indexed)}"

    def place(self, number: int) -> str:
        """A line or row, for a message."""
        return f"{self.name}, {self.profile.unit} {number}"

    def where(self, batch: Batch) -> Where:
        """Names the places of a batch's labels, which are usually those of its rows."""
        if batch.label_places:
            return places_in(*batch.label_places)
        return lambda index: self.place(batch.places[index])

    def label_array(self, labels: list[bytes], places: NDArray[np.int64]) -> NDArray[np.bytes_]:
        """Labels cut from text as one array, whose every entry is as long as the longest."""
        longest = max(labels, key=len)
        if b"\0" in b"".join(labels):
            at = next(at for at, label in enumerate(labels) if b"\0" in label)
            raise InputError(f"{self.place(places[at])}: malformed label {labels[at][:40]!r}")
        if len(longest) > LONGEST_LABEL:
            raise InputError(f"{self.place(places[labels.index(longest)])}: {too_long(longest)}")
        return np.array(labels)
