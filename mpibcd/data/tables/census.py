"""Take stock of a training table as it is read, and then decide what its features are."""

import re
import shlex
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpibcd.data.formats.reader import Batch, Reader, Words
from mpibcd.data.formats.streams import quoted
from mpibcd.data.labels import GAPS
from mpibcd.data.matrix import Matrix
from mpibcd.data.names import folded, listed
from mpibcd.data.tables.coder import Coder, level_of
from mpibcd.data.tables.columns import LABEL_NAMES, Roles, TableColumns
from mpibcd.data.tables.dialect import is_non_finite, is_number
from mpibcd.data.tables.encoding import ANSWERS, Encoding
from mpibcd.data.tables.suspects import FEWEST_ROWS, Suspects
from mpibcd.errors import InputError

#: The levels of a text column, and of one that `--categorical` names. They are held in memory.
MOST_LEVELS, MOST_ASKED_LEVELS = 10_000, 1_000_000
#: A text column with more levels than this share of its rows says little but which row it is.
_IDENTIFYING_SHARE = 0.7
#: The columns that a note or a refusal lists.
_MOST_LISTED = 50
#: An amount is meant as a number, so it must not become a level in silence.
_AMOUNT = re.compile(r"[-+(<>]?[$€£¥]? ?-?\d[\d.,' ]* ?[%$€£¥]?\)?")
_DATE = re.compile(r"\d{4}-\d\d-\d\d\b.*|\d{4}-\d\d-\d\dT.*|\d\d?[/.]\d\d?[/.]\d{2,4}\b.*")


def _is_meant_as_number(word: str) -> bool:
    if word.lower() in ("true", "false") or _DATE.fullmatch(word):
        return False
    return is_number(word) or is_non_finite(word) or bool(_AMOUNT.fullmatch(word))


class Census(Coder):
    """Levels are numbered as they come, until `settle` has put them in order."""

    def __init__(self, reader: Reader, columns: TableColumns, roles: Roles) -> None:
        super().__init__(reader, columns, roles)
        options, width = reader.options, len(roles.features)
        self._asked = self._slots("--categorical", options.categorical)
        self._kept = set(range(width))
        if not options.keeps_all:
            self._kept = self._slots("--keep-columns", options.keep_columns) | self._asked
        self.textual |= self._asked
        #: The slots that are written with fractions, as no row counter is.
        self.fractional: set[int] = set()
        self._suspects = Suspects(columns, roles, options.regression)
        self._levels: dict[int, dict[str, int]] = {}
        self._uses: dict[int, NDArray[np.int64]] = {}
        self.seen = self._rows = 0
        #: The gaps in all rows and the place of the first, and the gaps in the rows that are kept.
        self._gaps, self._first_gap, self._left = np.zeros((3, width), np.int64)
        self._sums = np.zeros(width)
        #: Whether the coded matrix is the features already.
        self.plain = True

    def _slots(self, flag: str, given: tuple[str, ...] | None) -> set[int]:
        found = self.columns.require(flag, given)
        return {slot for slot, at in enumerate(self.roles.features) if at in found}

    def values(self, slot: int, column: Words, places: NDArray[np.int64]) -> NDArray[np.float64]:
        if slot not in self.textual and slot not in self.numeric:
            self._decide(slot, column)
        if slot not in self.textual or slot in self.faults:
            return self.numbers(slot, column, places)
        levels = self._levels.setdefault(slot, {})
        codes = [
            np.nan if word in GAPS else levels.setdefault(level_of(word), len(levels))
            for word in column.words
        ]
        if len(levels) > (most := MOST_ASKED_LEVELS if slot in self._asked else MOST_LEVELS):
            cause = f"the column has over {most:,} different values, too many for levels"
            self.fault(slot, int(places[-1]), cause)
        return np.array(codes, np.float64)

    def _decide(self, slot: int, column: Words) -> None:
        """Take a column for numbers if half of its first cells are, and for text otherwise."""
        uses = np.bincount(column.codes, minlength=len(column.words)).tolist()
        cells = [(w, n) for w, n in zip(column.words, uses, strict=True) if n and w not in GAPS]
        numbers = sum(count for word, count in cells if _is_meant_as_number(word))
        if cells:
            mostly = 2 * numbers >= sum(count for _, count in cells)
            wholly = numbers and all(is_number(word) for word, _ in cells)  # 1, 0 and true
            (self.numeric if mostly or wholly else self.textual).add(slot)

    def code(self, batch: Batch) -> Batch | None:
        gaps = self._fill(batch)
        self.seen += len(batch.places)
        self._suspects.see_rows(batch)
        if gaps is not None:
            first = gaps.any(axis=0) & (self._gaps == 0)
            self._first_gap[first] = batch.places[gaps.argmax(axis=0)[first]]
            self._gaps += gaps.sum(axis=0)
        left = self._usable(batch, gaps, True)
        if left is None:
            return None
        self._suspects.see_labels(left)
        matrix = left.X
        self._rows += len(matrix)
        for slot in self._levels.keys() - self.faults.keys():
            codes, before = matrix[:, slot], self._uses.get(slot, ())
            codes = codes[~np.isnan(codes)].astype(np.intp)
            self._uses[slot] = np.bincount(codes, minlength=len(self._levels[slot]))
            self._uses[slot][: len(before)] += np.asarray(before, np.int64)
        if gaps is not None:
            self._left += (gaps := np.isnan(matrix)).sum(axis=0)
            matrix = np.where(gaps, 0, matrix)
        with np.errstate(over="ignore", invalid="ignore"):
            self._sums += np.einsum("ij->j", matrix, dtype=np.float64)
        return left

    def settle(self, label_fault: str | None, wrong_label: bool) -> Encoding:
        """The encoding of the table that has been read, or a refusal of all that is wrong in it.

        `label_fault` refuses the labels, and `wrong_label` says that they cannot be what was meant.
        """
        reader, width = self.reader, len(self.roles.features)
        dropped = self._dropped()
        self._used = used = [slot for slot in range(width) if slot not in dropped]
        self._refuse(label_fault, wrong_label)
        if not used:
            raise InputError(f"{reader.name} has no features: {'; '.join(dropped.values())}")
        means = self._sums / np.maximum(self._rows - self._left, 1)
        levels, answers = {}, []
        #: For each text slot, what each of its codes becomes, and last what a gap does.
        self._recoding: dict[int, NDArray[np.float64]] = {}
        for at, slot in enumerate(used):
            if slot not in self._uses:
                continue
            codes, uses = self._levels[slot], self._uses[slot]
            words = sorted(word for word, code in codes.items() if code < len(uses) and uses[code])
            recoding = self._recoding[slot] = np.full(len(codes) + 1, -1.0)
            pair = next((p for p in ANSWERS if set(map(str.lower, words)) <= set(p)), None)
            if pair and slot not in self._asked:
                recoding[:] = [word.lower() == pair[1] for word in codes] + [np.nan]
                means[slot] = recoding[: len(uses)] @ uses / max(uses.sum(), 1)
                answers.append(at)
            else:
                recoding[[codes[word] for word in words]] = range(len(words))
                levels[at], means[slot] = tuple(words), 0
        names = [self.columns.names[self.roles.features[s]] for s in used if self.columns.names]
        encoding = Encoding(
            tuple(names) or None, tuple(means[used].tolist()), levels, tuple(answers)
        )
        self.plain = not (dropped or self._recoding or self._left.any())
        self._encoding = reader.encoding = encoding
        reader.feature_names = encoding.feature_names()
        self._account(dropped)
        return encoding

    def features(self, coded: NDArray[Any]) -> Matrix:
        """The features of a matrix that `code` gave, which is overwritten."""
        for slot, recoding in self._recoding.items():
            coded[:, slot] = recoding[np.nan_to_num(coded[:, slot], nan=-1).astype(np.intp)]
        return self._encoding.features(coded.take(self._used, axis=1))

    def nonzeros(self, coded: NDArray[np.int64]) -> NDArray[np.int64]:
        """The nonzeros of each feature, from those of each column of the coded matrix."""
        counts: list[Any] = []
        for at, slot in enumerate(self._used):
            filled = self._left[slot] * (self._encoding.means[at] != 0)
            if slot not in self._recoding:
                counts.append([coded[slot] - self._left[slot] + filled])
                continue
            uses = self._uses[slot]
            recoding = self._recoding[slot][: len(uses)]
            if at in self._encoding.levels:
                counts.append(uses[uses > 0][np.argsort(recoding[uses > 0])])
            else:
                counts.append([recoding @ uses + filled])
        return np.concatenate(counts).astype(np.int64)

    def _dropped(self) -> dict[int, str]:
        """The slots to leave out, each with its note."""
        reasons = dict.fromkeys(np.flatnonzero(self._gaps == self.seen).tolist(), "is empty")
        reasons |= dict.fromkeys(self._label_named() & {*self._suspects.copies()}, "is the label")
        for slot in set(self._suspects.counters(self.fractional)) - self.textual:
            reasons[slot] = "numbers the rows"
        return {
            slot: f"{self.called(slot)} {reason}, and was left out "
            f"(--keep-columns {self._word(slot)} keeps it)"
            for slot, reason in sorted(reasons.items())
            if slot not in self._kept
        }

    def _label_named(self) -> set[int]:
        """The slots that have a label's name, if the labels were given apart from the table."""
        if self.roles.label is not None or not self.columns.names:
            return set()
        names = {*LABEL_NAMES, folded(self.reader.label_name or "label")}
        features = enumerate(self.roles.features)
        return {slot for slot, at in features if folded(self.columns.names[at]) in names}

    def _word(self, *slots: int) -> str:
        return shlex.quote(",".join(self.columns.word(self.roles.features[at]) for at in slots))

    def _identifying(self) -> list[int]:
        """The slots in use that seem only to tell the rows apart."""
        found = set(self._suspects.identifiers()) - self.textual
        for slot, uses in self._uses.items():
            rows = uses.sum()
            if rows >= FEWEST_ROWS and np.count_nonzero(uses) > _IDENTIFYING_SHARE * rows:
                found.add(slot)
        return sorted(found.intersection(self._used) - self._kept)

    def _refuse(self, label_fault: str | None, wrong_label: bool) -> None:
        """Refuse the table if any column needs a decision, with the flags that make them all."""
        reader, suspects = self.reader, self._suspects
        items, flags, used = [label_fault] if label_fault else [], [], self._used
        if suspects.label_counts and not reader.options.keeps_all:
            wrong_label = True
            taken = f"{reader.name}: the labels were taken from {reader.label_origin}"
            items = [f"{taken}, which numbers the rows; name their column with --label-column"]
        if wrong_label and self.roles.guessed:
            ruled_out = self.faults.keys() | (self.textual if reader.options.regression else set())
            likely = suspects.likely_label([slot for slot in used if slot not in ruled_out])
            if likely is not None:
                flags.append(f"--label-column {self._word(likely)}")
                used = [slot for slot in used if slot != likely]
        faulty = sorted(self.faults)
        items += [self.faults[slot] for slot in faulty[:_MOST_LISTED]]
        if faulty:
            items[-1] += "; correct it, or take every value as a level with --categorical"
        gappy = [slot for slot in used if self._gaps[slot] and slot not in self.faults]
        if gappy and not reader.options.missing:
            counts = [f"{self._gaps[slot]:,} in {self.called(slot)}" for slot in gappy]
            items.append(
                f"{self.gap(gappy[0], self._first_gap[gappy[0]])} (gaps: "
                f"{listed(counts, _MOST_LISTED)}); --missing mean fills them in, and --missing "
                "drop leaves out their rows"
            )
        if any("--missing" in item for item in items):
            flags.append("--missing mean")
        if not items and not self._rows:
            if reader.options.missing == "mean" or not self._gaps.any():
                raise InputError(f"every label or weight of {reader.name} is missing")
            worst = int(self._gaps.argmax())
            raise InputError(
                f"every row of {reader.name} has a missing value, {self._gaps[worst]:,} of them in "
                f"{self.called(worst)}; use --missing mean, or --ignore-columns {self._word(worst)}"
            )
        if not items:
            return
        if idle := [slot for slot in self._identifying() if slot in used and slot not in faulty]:
            called = listed([self.called(slot) for slot in idle], _MOST_LISTED)
            items.append(f"these look like identifiers: {called}")
        if faulty or idle:
            flags.append(f"--ignore-columns {self._word(*sorted(faulty + idle))}")
        mended = not label_fault or "--missing" in label_fault or "--label" in "".join(flags)
        ending = f"{'To run' if mended else 'Besides'}, add: {' '.join(flags)}" if flags else ""
        raise InputError(("\n" if len(items) > 1 else ". ").join(filter(None, [*items, ending])))

    def _account(self, dropped: dict[int, str]) -> None:
        """Tell the reader what was done, and what is doubtful."""
        reader, encoding, used = self.reader, self._encoding, self._used
        # A caller with a data frame expects a coefficient for each of its columns.
        (reader.warnings if reader.format == "arrays" else reader.notes).extend(dropped.values())
        if dropped:  # so that a file without a header can be read alike
            more = [self.columns.word(self.roles.features[slot]) for slot in dropped]
            ignored = (*(reader.options.ignore_columns or ()), *more)
            reader.options = replace(reader.options, ignore_columns=ignored)
        counted = {
            "one feature for each level": [
                f"{self.called(used[at])} ({len(words):,})" for at, words in encoding.levels.items()
            ],
            "yes and no as 1 and 0": [self.called(used[at]) for at in encoding.answers],
            "gaps filled with the mean, or in text with no level": [
                f"{self.called(slot)} ({self._left[slot]:,})" for slot in used if self._left[slot]
            ],
        }
        reader.notes += [f"{what}: {listed(c, _MOST_LISTED)}" for what, c in counted.items() if c]
        if self.dropped_rows:
            reader.notes.append(
                f"{self.dropped_rows:,} of {self.seen:,} rows were left out for a missing value"
            )
        if self.roles.guessed and self.columns.names:
            reader.warnings.append(
                f"the labels are {reader.label_origin} only because it comes first; confirm or "
                "change that with --label-column"
            )
        doubts = dict.fromkeys(self._identifying(), "looks like an identifier")
        for slot in self._label_named().intersection(used) - self._kept:
            if self.called(slot).lower() != "'y'":  # which is as often a coordinate
                doubts[slot] = "is named like a label, but was taken as a feature"
        for at, words in encoding.levels.items():
            if used[at] not in self._kept and all(map(_DATE.fullmatch, words)):
                doubts.setdefault(used[at], "holds dates, each of which became a level")
            if len(spellings := {folded(word): word for word in words}) < len(words):
                word = next(word for word in words if spellings[folded(word)] != word)
                reader.warnings.append(
                    f"{self.called(used[at])} has levels that differ only in case, as "
                    f"{quoted(word)} and {quoted(spellings[folded(word)])} do"
                )
        if self._rows >= FEWEST_ROWS:
            doubts |= dict.fromkeys(set(self._suspects.copies()) & set(used), "copies the label")
        reader.warnings += [
            f"{self.called(slot)} {doubt}; --ignore-columns {self._word(slot)} leaves it out"
            for slot, doubt in sorted(doubts.items())[:_MOST_LISTED]
        ]
