"""How the columns of a training table became features, so that other tables can follow."""

import json
from dataclasses import asdict, dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from mpibcd.data.matrix import Matrix

#: The words that make a column of 0 and 1, in any case: each pair's second is 1.
ANSWERS = (("no", "yes"), ("false", "true"), ("n", "y"))
#: The units of durations, with NumPy's codes.
TIME_UNITS = {"seconds": "s", "milliseconds": "ms", "microseconds": "us", "nanoseconds": "ns"}


@dataclass(frozen=True)
class TextForm:
    """How a training table was written as text."""

    delimiter: str
    #: It settles the thousands separators too. None if every number was whole.
    decimal: str | None
    fields: int
    #: The row of units below the header, by the folded names.
    units: dict[str, str]


@dataclass(frozen=True)
class Encoding:
    """The table's columns that give features, in order.

    In a *coded* matrix, shape (rows, columns), a text column holds the position of each row's
    level, or -1 for none. Other columns hold their numbers. A gap is NaN.
    """

    #: None without a header.
    names: tuple[str, ...] | None
    #: What fills a gap in each column. It is 0 for a text column, whose gaps are no level.
    means: tuple[float, ...]
    #: The levels of the text columns, by position. Each level is a feature.
    levels: dict[int, tuple[str, ...]]
    #: The positions of the columns of `ANSWERS`.
    answers: tuple[int, ...]
    #: The units of the columns of amounts and durations. None from a release that kept none.
    units: dict[int, str] | None = field(default=None, compare=False)
    form: TextForm | None = field(default=None, compare=False)
    #: The unit of the labels, if they are durations.
    label_unit: str | None = field(default=None, compare=False)

    @property
    def has_text(self) -> bool:
        """Whether any column held words."""
        return bool(self.levels or self.answers)

    def named_units(self) -> dict[str, str]:
        """The `units` by the names of their columns."""
        named = {self.names[at]: unit for at, unit in (self.units or {}).items() if self.names}
        return named | ({"the labels": self.label_unit} if self.label_unit else {})

    def starts(self) -> NDArray[np.int64]:
        """Each column's first feature, and then the number of features."""
        widths = np.ones(len(self.means), np.int64)
        widths[list(self.levels)] = [len(levels) for levels in self.levels.values()]
        return np.concatenate([[0], np.cumsum(widths)])

    def feature_names(self) -> tuple[str, ...] | None:
        """`age` or `colour=red` for each feature. Unnamed columns of numbers give no names."""
        if not self.levels:
            return self.names
        names = self.names or [f"x{at + 1}" for at in range(len(self.means))]
        features: list[str] = []
        for at, name in enumerate(names):
            features += [f"{name}={v}" for v in self.levels[at]] if at in self.levels else [name]
        return tuple(features)

    def features(self, coded: NDArray[Any]) -> Matrix:
        """The features of a coded matrix, which is overwritten. Levels make them sparse."""
        fillings = np.array(self.means, coded.dtype)
        fillings[list(self.levels)] = -1
        np.copyto(coded, fillings, where=np.isnan(coded))
        if not self.levels:
            return coded
        starts, text = self.starts(), list(self.levels)
        indices = np.tile(starts[:-1].astype(np.int32), (len(coded), 1))
        indices[:, text] += coded[:, text].astype(np.int32)
        coded[:, text] = coded[:, text] >= 0
        stored = coded != 0
        indptr = np.concatenate([[0], np.cumsum(stored.sum(axis=1))]).astype(np.int32)
        return csr_array((coded[stored], indices[stored], indptr), (len(coded), int(starts[-1])))

    def to_json(self) -> str:
        """The form in which it is stored."""
        return json.dumps(vars(self) | {"form": self.form and asdict(self.form)})

    @classmethod
    def from_json(cls, text: str | bytes) -> Self:
        """The inverse of `to_json`."""
        held = json.loads(text)
        levels = {int(at): tuple(words) for at, words in held["levels"].items()}
        names = held["names"] and tuple(held["names"])
        units = held.get("units") and {int(at): unit for at, unit in held["units"].items()}
        form = held.get("form") and TextForm(**held["form"])
        facts = names, tuple(held["means"]), levels, tuple(held["answers"])
        return cls(*facts, units, form, held.get("label_unit"))


@dataclass(frozen=True, eq=False)
class Recoding:
    """From the batches of a training table, as they were first coded, to its features."""

    encoding: Encoding
    #: The batches' columns that give features. The fields below go by position among these.
    used: list[int]
    #: For each text column, what each of its first codes becomes, and last what a gap does.
    tables: dict[int, NDArray[np.float64]]
    #: The nonzeros of each feature of a text column.
    text_nonzeros: dict[int, list[int]]
    #: The gaps of each column that are filled with 0.
    vanishing: NDArray[np.int64]
    #: Whether the batches are the features already.
    plain: bool

    def features(self, batch: NDArray[Any]) -> Matrix:
        """The features of a batch's matrix."""
        coded = batch.take(self.used, axis=1)
        for at, table in self.tables.items():
            coded[:, at] = table[np.fmax(coded[:, at], -1).astype(np.intp)]
        return self.encoding.features(coded)

    def nonzeros(self, counts: NDArray[np.int64]) -> NDArray[np.int64]:
        """The nonzeros of each feature, from the `counts` of those of the batches' columns."""
        own = enumerate((counts[self.used] - self.vanishing).tolist())
        return np.array([n for at, c in own for n in self.text_nonzeros.get(at, [c])], np.int64)
