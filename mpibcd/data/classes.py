"""Decide from the labels of a training file what its classes are."""

from collections import Counter
from dataclasses import replace
from typing import Any

from numpy.typing import NDArray

from mpibcd.data.formats.reader import Reader
from mpibcd.data.formats.streams import quoted
from mpibcd.data.labels import (
    ClassMap,
    LabelMap,
    Labels,
    Meaning,
    Where,
    as_numbers,
    caseless,
    distinct,
    in_order,
    meaning,
)
from mpibcd.data.names import listed
from mpibcd.errors import InputError

MOST_CLASSES = 10_000
#: More different labels than this are more likely measurements or identifiers than classes.
USUAL_CLASSES = 30
_REGRESSION = "numeric targets need --problem least-squares (--regression in prepare)"


class Labelling:
    """Gathers the labels of a training file, and decides how they become targets."""

    def __init__(self, reader: Reader) -> None:
        self._reader = reader
        self._spellings: dict[Meaning, str] = {}
        self._counts: Counter[Meaning] = Counter()
        #: Where each of the first few classes first occurs.
        self._places: dict[str, str] = {}
        self._fault: str | None = None

    def add(self, labels: NDArray[Any] | None, where: Where) -> None:
        """Take note of the next rows' labels."""
        reader = self._reader
        if labels is None:
            hint = reader.profile.label_hint or " (in HDF5 and NPZ, an array y)"
            raise InputError(
                f"{reader.name} has no labels{hint}; --labels-file gives them separately"
            )
        try:
            if self._fault is None:
                self._count(labels, where)
        except InputError as error:
            if not reader.is_table:
                raise
            self._fault = str(error)  # a table is read to its end, for all that is wrong with it

    def _count(self, labels: NDArray[Any], where: Where) -> None:
        name, hint = self._reader.name, self._reader.profile.label_hint
        if self._reader.options.regression:
            as_numbers(labels, where, "target", hint)
            return
        for _, spelled, row, count in distinct(labels, where):
            self._counts[key := meaning(spelled)] += count
            if key not in self._spellings and len(self._places) < USUAL_CLASSES:
                self._places[spelled] = where(row)
            self._spellings.setdefault(key, spelled)
            if len(self._spellings) > MOST_CLASSES:
                raise InputError(
                    f"{name} has over {MOST_CLASSES:,} different labels, so they are not "
                    f"classes{hint}; {_REGRESSION}"
                )

    def fault(self) -> tuple[str | None, bool]:
        """Why the labels are refused, if they are, and whether they seem to be another column."""
        if self._fault is None and self._spellings:
            try:
                self.mapping()
            except InputError as error:
                return str(error), self.unlike_classes
        fault = self._fault
        return fault, fault is not None and (self.unlike_classes or "--missing" not in fault)

    @property
    def unlike_classes(self) -> bool:
        """Whether classes were expected, and the labels are too many or are fractions."""
        keys, options = self._spellings.keys(), self._reader.options
        if len(keys) <= 2 or (
            len(keys) <= MOST_CLASSES and (options.positive or options.multiclass)
        ):
            return False
        many = len(keys) > USUAL_CLASSES or len(keys) == self._counts.total()
        return many or self._has_fractions()

    def _has_fractions(self) -> bool:
        return any(isinstance(key, float) and key % 1 for key in self._spellings)

    def mapping(self) -> Labels | None:
        """The mapping for the labels seen; None for regression."""
        options, prepared = self._reader.options, self._reader.prepared
        stored = prepared.labels if prepared and not options.labels_file else None
        if not isinstance(stored, LabelMap):
            return None if options.regression else self._divided(options.positive)
        if len(stored.negative + stored.positive) == 2:
            return (
                None if options.regression else self._divided(options.positive or stored.positive)
            )
        # The file keeps only the side that each row's class is on.
        asked = set(map(meaning, options.positive or stored.positive))
        as_sides = not (options.regression or options.multiclass)
        for mapping in (stored, LabelMap(stored.positive, stored.negative)):
            if as_sides and asked == set(map(meaning, mapping.positive)):
                return replace(mapping, counts=self._divided(mapping.positive[:1]).counts)
        raise InputError(
            f"{self._reader.name} was prepared with the classes {', '.join(stored.positive)} "
            "merged against the rest; prepare its source again to use the labels in another way"
        )

    def _classes(self) -> dict[str, int]:
        """The classes in order, with their rows. `Yes` and `yes` are one, where that can be."""
        groups: dict[Meaning, list[Meaning]] = {}
        for key in self._spellings:
            groups.setdefault(caseless(key), []).append(key)
        # Single letters may be an alphabet's, as in the recognition of characters.
        letters = len(groups) > 2 and all(len(str(key)) == 1 for key in groups)
        if len(groups) == 1 or letters or self._reader.options.keeps_all:
            groups = {key: [key] for key in self._spellings}
        counts = {}
        for keys in groups.values():
            name = self._spellings[max(keys, key=self._counts.__getitem__)]
            counts[name] = sum(self._counts[key] for key in keys)
            if len(keys) > 1:
                variants = " and ".join(quoted(self._spellings[key]) for key in keys)
                self._reader.notes.append(f"the labels {variants} are one class")
        return {name: counts[name] for name in in_order(counts)}

    def _divided(self, positive: tuple[str, ...] | None) -> Labels:
        """Each class apart, or else two sides. Without `positive`, the later of two is positive."""
        name, hint = self._reader.name, self._reader.profile.label_hint
        counts = self._classes()
        classes = tuple(counts)
        if len(classes) == 1:
            raise InputError(
                f"{name} has only one class, {quoted(classes[0])}, and training needs two{hint}"
            )
        if self._reader.options.multiclass:
            if self._has_fractions() and 2 * len(classes) > self._counts.total():
                raise InputError(
                    f"the labels of {name} are {len(classes)} different fractions, so they are "
                    f"not classes{hint}; {_REGRESSION}"
                )
            return ClassMap(classes, tuple(counts.values()))
        if positive is None and len(classes) > 2:
            raise self._too_many(classes)
        chosen, find = set(), ClassMap(classes).finder()
        for label in positive or classes[1:]:
            if (at := find(label)) is None:
                raise InputError(
                    f"--positive names {quoted(label)}, but the classes of {name} are "
                    f"{listed(classes)}{hint}"
                )
            chosen.add(classes[at])
        if len(chosen) == len(classes):
            raise InputError(f"--positive names every class of {name}, so only one is left")
        sides = [tuple(c for c in classes if (c in chosen) == side) for side in (False, True)]
        return LabelMap(sides[0], sides[1], tuple(sum(counts[c] for c in side) for side in sides))

    def _too_many(self, classes: tuple[str, ...]) -> InputError:
        """The refusal of more than two classes, with the likeliest remedy first."""
        hint, numeric = self._reader.profile.label_hint, not isinstance(meaning(classes[-1]), str)
        regression = f"; {_REGRESSION}" * numeric
        several = (
            "; to tell them all apart, use --problem multinomial (--multiclass in prepare), or "
            f"name the positive ones, as in --positive {classes[-1]}"
        )
        remedies = (
            (hint, regression, several) if self.unlike_classes else (several, hint, regression)
        )
        seen = [label for label in self._places if label in classes]
        third = f"{self._places[seen[2]]}: {quoted(seen[2])} is a third label" if seen[2:] else ""
        return InputError(
            f"{third or self._reader.name + ' has a third label'}, and there are {len(classes)} "
            f"classes in all ({listed(classes)}){''.join(remedies)}"
        )
