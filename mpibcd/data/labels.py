"""From the labels a user wrote to targets, and back."""

import math
from collections.abc import Callable, Iterable, Iterator, Set
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpibcd.data.formats.streams import decode, quoted
from mpibcd.data.matrix import NOT_FINITE
from mpibcd.data.names import composed, folded, listed
from mpibcd.data.options import ReadOptions
from mpibcd.errors import InputError

#: Names the place of the label at an index, as in "train.txt, line 7".
Where = Callable[[int], str]

#: What two spellings of one class have in common.
Meaning = float | int | str

MISSING = {"", "?", "NA", "N/A", "n/a", "#N/A", "<NA>", "null", "NULL"}
#: All that `--missing` takes for a gap.
GAPS = MISSING | {"nan", "NaN", "NAN", "-nan"}
_DROP = "; in training, --missing drop leaves out such rows"


def spelling(label: Any) -> str:
    """A label from a file or an array, as text."""
    if isinstance(label, bytes):
        return decode(label).strip()
    if isinstance(label, float | np.floating):
        return str(label).removesuffix(".0")
    return str(label).strip()


def meaning(label: str) -> Meaning:
    """What makes two spellings one class: `1`, `+1` and `1.0` are the same number."""
    if label.lower() in ("true", "false"):
        return float(label.lower() == "true")
    try:
        value = composed(label) if "_" in label else float(label)
    except ValueError:
        return composed(label)
    rounded = isinstance(value, float) and 2**53 <= abs(value) < math.inf
    return int(label) if rounded and label.lstrip("+-").isdigit() else value


def caseless(key: Meaning) -> Meaning:
    """A meaning without the case of its letters."""
    return folded(key) if isinstance(key, str) else key


def in_order(labels: Iterable[str]) -> tuple[str, ...]:
    """Numbers by size, then words alphabetically."""

    def key(label: str) -> tuple[bool, Meaning, str]:
        value = meaning(label)
        return (True, value.lower(), value) if isinstance(value, str) else (False, value, "")

    return tuple(sorted(labels, key=key))


def distinct(labels: NDArray[Any], where: Where) -> Iterator[tuple[int, str, int, int]]:
    """Each label in order of use: its rank by size, its spelling, its first row and its count.

    A label that is missing or infinite is refused.
    """
    # Labels of a byte or two, as most are, sort many times faster as numbers.
    short = labels.dtype.kind == "S" and labels.itemsize <= 2
    keys = labels.view(f">u{labels.itemsize}").astype(np.uint16) if short else labels
    _, rows, counts = np.unique(keys, return_index=True, return_counts=True)
    for rank in np.argsort(rows):
        spelled = spelling(labels[row := rows[rank]])
        value = meaning(spelled)
        if spelled in MISSING:
            raise InputError(f"{where(row)}: the label is missing ({quoted(spelled)}){_DROP}")
        if isinstance(value, float) and not math.isfinite(value):
            remedy = _DROP * math.isnan(value)
            raise InputError(f"{where(row)}: the label {quoted(spelled)} {NOT_FINITE}{remedy}")
        yield rank, spelled, row, int(counts[rank])


def gap_words(options: ReadOptions) -> set[str]:
    """All that stands for a gap in a table that is read with `options`."""
    return GAPS.union(options.missing_words or ())


def are_gaps(labels: NDArray[Any], gaps: Set[str]) -> NDArray[np.bool_]:
    """Whether each of `labels`, numbers or text, is missing."""
    if labels.dtype.kind not in "SU":
        return labels != labels
    words = [word.encode() if labels.dtype.kind == "S" else word for word in gaps]
    return np.isin(np.strings.strip(labels), np.array(words))


def as_numbers(
    values: NDArray[Any], where: Where, what: str, hint: str = ""
) -> NDArray[np.float64]:
    """Finite numbers, shape (rows,), from numbers or their spellings. `hint` ends a refusal."""
    try:
        numbers = values.astype(np.float64)
    except ValueError:
        meanings = (meaning(spelling(value)) for value in values)
        numbers = np.array([math.nan if isinstance(m, str) else m for m in meanings])
    finite = np.isfinite(numbers)
    if not finite.all():
        at = int(finite.argmin())
        spelled = spelling(values[at])
        remedy = _DROP if spelled in GAPS and what == "target" else hint
        raise InputError(
            f"{where(at)}: the {what} {quoted(spelled)} is not a finite number{remedy}"
        )
    return numbers


def as_weights(values: NDArray[Any], where: Where) -> NDArray[np.float64]:
    """Finite, non-negative float64 weights, shape (rows,)."""
    weights = as_numbers(values, where, "weight")
    if (weights < 0).any():
        at = int((weights < 0).argmax())
        raise InputError(f"{where(at)}: the weight {weights[at]:g} is negative")
    return weights


class _Mapping:
    """Groups of classes, and the target that stands for each group."""

    @property
    def groups(self) -> tuple[tuple[str, ...], ...]:
        raise NotImplementedError

    @property
    def codes(self) -> NDArray[np.float64]:
        raise NotImplementedError

    def finder(self) -> Callable[[str], int | None]:
        """A function that gives a label's group. Case counts only where it tells groups apart."""
        exact = {meaning(label): at for at, group in enumerate(self.groups) for label in group}
        loose: dict[Meaning, int | None] = {}
        for key, at in exact.items():
            loose[caseless(key)] = at if loose.get(caseless(key), at) == at else None
        return lambda label: exact.get(meaning(label), loose.get(caseless(meaning(label))))

    def targets(self, labels: NDArray[Any], where: Where) -> NDArray[np.float64]:
        """The target for each of `labels`, shape (rows,)."""
        find, found = self.finder(), {}
        for rank, spelled, row, _ in distinct(labels, where):
            if (group := find(spelled)) is None:
                raise InputError(
                    f"{where(row)}: unknown label {quoted(spelled)}; the training data has "
                    f"{listed(in_order(label for group in self.groups for label in group))}"
                )
            found[rank] = row, group
        rows, groups = np.array([found[rank] for rank in range(len(found))]).T
        return self.codes[groups][np.searchsorted(labels[rows], labels)]


@dataclass(frozen=True)
class LabelMap(_Mapping):
    """The classes behind the targets -1 and +1, as the user spelled them."""

    negative: tuple[str, ...]
    positive: tuple[str, ...]
    #: The training rows of each side, where they are known.
    counts: tuple[int, ...] = field(default=(), compare=False)

    @property
    def names(self) -> tuple[str, ...]:
        """What to call the negative and the positive side: several classes are joined by `|`."""
        return "|".join(self.negative), "|".join(self.positive)

    @property
    def groups(self) -> tuple[tuple[str, ...], ...]:
        return self.negative, self.positive

    @property
    def codes(self) -> NDArray[np.float64]:
        return np.array([-1.0, 1.0])


@dataclass(frozen=True)
class ClassMap(_Mapping):
    """The classes behind the targets 0, 1, 2, …, in order and as the user spelled them."""

    names: tuple[str, ...]
    #: The training rows of each class.
    counts: tuple[int, ...] = field(default=(), compare=False)

    @property
    def groups(self) -> tuple[tuple[str, ...], ...]:
        return tuple((name,) for name in self.names)

    @property
    def codes(self) -> NDArray[np.float64]:
        return np.arange(len(self.names), dtype=np.float64)


Labels = LabelMap | ClassMap


def to_targets(labels: NDArray[Any], mapping: Labels | None, where: Where) -> NDArray[np.float64]:
    """The targets by `mapping`, or without one the labels as numbers."""
    return mapping.targets(labels, where) if mapping else as_numbers(labels, where, "target")
