"""What a user is told of a training table: what was left out, what to decide, what is doubtful."""

import re
import shlex
from collections.abc import Iterable

import numpy as np

from mpibcd.data.formats.streams import quoted
from mpibcd.data.names import folded, listed
from mpibcd.data.tables.cells import DATE, is_amount
from mpibcd.data.tables.census import Census
from mpibcd.data.tables.coder import MOST_STRAYS
from mpibcd.data.tables.columns import LABEL_NAMES
from mpibcd.data.tables.encoding import Encoding
from mpibcd.data.tables.suspects import FEWEST_ROWS
from mpibcd.errors import InputError

#: A text column with more levels than this share of its rows says little but which row it is.
_IDENTIFYING_SHARE = 0.7
#: The columns that a note or a refusal lists, and that it lists when they are all alike.
_MOST_LISTED, _MOST_ALIKE = 50, 10
_NUMBER_AND_WORD = re.compile(r"[-+]?\d[\d.,]* ?[^\W\d_]\S{0,11}|[A-Z]{3} \d[\d.,]*")


class Advice:
    """Judges a finished `census`, whose labels are the column `label_name`, if that is known."""

    def __init__(self, census: Census, label_name: str | None) -> None:
        self._census, self._suspects = census, census.suspects
        columns, features = census.columns, census.roles.features
        #: The slots that have a label's name, if the labels were given apart from the table.
        self._label_named: set[int] = set()
        if census.roles.label is None and columns.names:
            names = {*LABEL_NAMES, folded(label_name or "label")}
            self._label_named = {
                s for s, at in enumerate(features) if folded(columns.names[at]) in names
            }
        empty = np.flatnonzero(census.gap_counts == census.seen).tolist()
        reasons = dict.fromkeys(empty, "is empty")
        reasons |= dict.fromkeys(self._label_named & {*self._suspects.copies()}, "is the label")
        fractional = {slot for slot, kind in census.kinds.items() if kind == "fraction"}
        counters = set(self._suspects.counters(fractional | census.units.keys())) - census.textual
        reasons |= dict.fromkeys(counters, "numbers the rows")
        #: The slots to leave out, each with the reason, and the others.
        self.dropped = {slot: reasons[slot] for slot in sorted(reasons.keys() - census.kept)}
        self.used = [slot for slot in range(len(features)) if slot not in self.dropped]

    def _word(self, *slots: int) -> str:
        columns, features = self._census.columns, self._census.roles.features
        return shlex.quote(",".join(columns.word(features[slot]) for slot in slots))

    def _called(self, slots: Iterable[int], most: int = _MOST_LISTED) -> str:
        return listed([*map(self._census.called, slots)], most)

    def _told(self, facts: dict[int, str], ending: str) -> list[str]:
        """One line for the slots of each of `facts`. `ending` has a place for a flag's value."""
        groups: dict[str, list[int]] = {}
        for slot, fact in sorted(facts.items()):
            groups.setdefault(fact, []).append(slot)
        return [
            f"{self._census.called(slots[0])} {fact}{ending.format(self._word(slots[0]))}"
            if len(slots) == 1
            else f"each of {len(slots):,} columns ({self._called(slots, _MOST_ALIKE)}) {fact}"
            + ending.format(self._word(*slots) if len(slots) <= _MOST_ALIKE else "COLUMN")
            for fact, slots in groups.items()
        ]

    def left_out(self) -> list[str]:
        """The notes on the columns that are dropped."""
        return self._told(self.dropped, ", and was left out (--keep-columns {} keeps it)")

    def _identifying(self) -> list[int]:
        """The slots in use that seem only to tell the rows apart."""
        found = set(self._suspects.identifiers()) - self._census.textual
        for slot, uses in self._census.uses.items():
            rows = uses.sum()
            if rows >= FEWEST_ROWS and np.count_nonzero(uses) > _IDENTIFYING_SHARE * rows:
                found.add(slot)
        return sorted(found.intersection(self.used) - self._census.kept)

    def _remedies(self) -> tuple[list[str], list[int], list[int]]:
        """For the faulty slots: words to take for gaps, slots of levels, and slots beyond help."""
        words: list[str] = []
        levels, lost = [], []
        for slot in sorted(self._census.faults):
            strays = list(self._census.strays.get(slot, ()))
            if 0 < len(strays) <= 3 and not re.search(r"[\d,]|inf", " ".join(strays).lower()):
                words += strays
            elif 0 < len(strays) < MOST_STRAYS or any(map(is_amount, strays)):
                levels.append(slot)
            else:
                lost.append(slot)
        return sorted(set(words)), levels, lost

    def refuse(self, label_fault: str | None, wrong_label: bool, label_origin: str) -> None:
        """Refuse the table if any column needs a decision, with the flags that make them all.

        `label_fault` refuses the labels, and `wrong_label` says that they cannot be what was meant.
        """
        census, suspects, used = self._census, self._suspects, self.used
        options, items, flags = census.table.options, [label_fault] if label_fault else [], []
        if suspects.label_counts and not options.keeps_all:
            wrong_label = True
            taken = f"{census.table.name}: the labels were taken from {label_origin}"
            items = [f"{taken}, which numbers the rows; name their column with --label-column"]
        if wrong_label and census.roles.guessed:
            ruled_out = census.faults.keys() | (census.textual if options.regression else set())
            likely = suspects.likely_label([slot for slot in used if slot not in ruled_out])
            if likely is not None:
                flags.append(f"--label-column {self._word(likely)}")
                used = [slot for slot in used if slot != likely]
        items += [census.faults[slot] for slot in sorted(census.faults)[:_MOST_LISTED]]
        if census.faults:
            items[-1] += (
                "; correct it, name it as a gap with --missing-words, or take every value as a "
                "level with --categorical"
            )
        gappy = [slot for slot in used if census.gap_counts[slot]]
        if gappy and not options.missing:
            counts = [f"{census.gap_counts[slot]:,} in {census.called(slot)}" for slot in gappy]
            items.append(
                f"{census.gap(gappy[0], census.first_gap[gappy[0]])} (gaps: "
                f"{listed(counts, _MOST_LISTED)}); --missing mean fills them in, and --missing "
                "drop leaves out their rows"
            )
        if not items:
            return self._refuse_nothing_left()
        words, levels, lost = self._remedies()
        gap_in_label = "--missing" in (label_fault or "")
        if (words or gappy or gap_in_label) and not options.missing:
            flags.append("--missing mean")
        if words:
            flags.append(
                f"--missing-words{'=' if words[0][0] == '-' else ' '}{shlex.quote(','.join(words))}"
            )
        if levels:
            flags.append(f"--categorical {self._word(*levels)}")
        if idle := sorted({*self._identifying()}.intersection(used) - census.faults.keys()):
            items.append(f"these look like identifiers: {self._called(idle)}")
        if lost or idle:
            flags.append(f"--ignore-columns {self._word(*sorted(lost + idle))}")
        mended = not label_fault or gap_in_label or "--label" in "".join(flags)
        ending = f"{'To run' if mended else 'Besides'}, add: {' '.join(flags)}" if flags else ""
        raise InputError(("\n" if len(items) > 1 else ". ").join(filter(None, [*items, ending])))

    def _refuse_nothing_left(self) -> None:
        census, name, gaps = self._census, self._census.table.name, self._census.gap_counts
        if not census.rows and (census.table.options.missing == "mean" or not gaps.any()):
            raise InputError(f"every label or weight of {name} is missing")
        if not census.rows:
            worst = int(gaps.argmax())
            raise InputError(
                f"every row of {name} has a missing value, {gaps[worst]:,} of them in "
                f"{census.called(worst)}; use --missing mean, or --ignore-columns "
                f"{self._word(worst)}"
            )
        if not self.used:
            raise InputError(f"{name} has no features: {'; '.join(self.left_out())}")

    def notes(self, encoding: Encoding) -> list[str]:
        """What was done to the columns in use."""
        census, used = self._census, self.used
        counted: dict[str, dict[int, str]] = {
            "one feature for each level": {
                used[at]: f"{len(words):,}" for at, words in encoding.levels.items()
            },
            "yes and no as 1 and 0": {used[at]: "" for at in encoding.answers},
            "numbers without their units": {
                used[at]: unit for at, unit in (encoding.units or {}).items()
            },
            "gaps filled with the mean, or in text with no level": {
                slot: f"{census.filled[slot]:,}" for slot in used if census.filled[slot]
            },
        }
        notes = []
        for what, slots in counted.items():
            each = [census.called(s) + (f" ({more})" if more else "") for s, more in slots.items()]
            notes += [f"{what}: {listed(each, _MOST_LISTED)}"] if each else []
        if lost := census.dropped_rows:
            notes.append(f"{lost:,} of {census.seen:,} rows were left out for a missing value")
        return notes

    def doubts(self, encoding: Encoding) -> list[str]:
        """The warnings of columns that may not be what was meant."""
        census, used, cases = self._census, self.used, {}
        doubts = dict.fromkeys(self._identifying(), "looks like an identifier")
        for slot in self._label_named.intersection(used) - census.kept:
            if census.called(slot).lower() != "'y'":  # which is as often a coordinate
                doubts[slot] = "is named like a label, but was taken as a feature"
        for at, words in encoding.levels.items():
            for what, pattern, fewest in (
                ("dates", DATE, 0),
                ("numbers with words", _NUMBER_AND_WORD, 5),
            ):
                many = max(len(words) / 2, fewest)
                if (
                    used[at] not in census.kept
                    and sum(map(bool, map(pattern.fullmatch, words))) > many
                ):
                    doubts[used[at]] = f"holds {what}, each of which became a level"
            if len(spellings := {folded(word): word for word in words}) < len(words):
                word = next(word for word in words if spellings[folded(word)] != word)
                cases[used[at]] = f"{quoted(word)} and {quoted(spellings[folded(word)])}"
        if census.rows >= FEWEST_ROWS:
            doubts |= dict.fromkeys(set(self._suspects.copies()) & set(used), "copies the label")
        alike = dict.fromkeys(cases, "has levels that differ only in case")
        example = next(iter(cases.values()), "")
        warnings = [f"{line}, as {example} do" for line in self._told(alike, "")]
        return warnings + self._told(doubts, "; --ignore-columns {} leaves it out")
