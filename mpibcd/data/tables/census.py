"""Take stock of a training table as it is read: the kind of each column, its levels and gaps."""

from collections import Counter

import numpy as np
from numpy.typing import NDArray

from mpibcd.data.formats.reader import Batch, Words
from mpibcd.data.formats.streams import quoted
from mpibcd.data.tables.cells import is_amount, is_meant_as_number, is_number, split_unit
from mpibcd.data.tables.coder import MOST_STRAYS, Cells, Coder, level_of
from mpibcd.data.tables.encoding import ANSWERS, Encoding, Recoding, TextForm
from mpibcd.data.tables.suspects import Suspects

#: The levels of a text column, and of one that `--categorical` names. They are held in memory.
MOST_LEVELS, MOST_ASKED_LEVELS = 10_000, 1_000_000


def _holds_numbers(cells: dict[str, int]) -> bool:
    """Whether half of the cells, which come with their counts, are numbers, or most that differ."""
    meant = [word for word in cells if is_meant_as_number(word)]
    mostly = 2 * sum(map(cells.__getitem__, meant)) >= sum(cells.values())
    varied = 2 * sum(map(is_amount, meant)) > len(cells)
    return bool(meant) and (mostly or varied or all(map(is_number, cells)))  # 1, 0 and true


class Census(Coder):
    """Levels are numbered as they come, until `recoding` puts them in order."""

    def __init__(self, table: Cells) -> None:
        super().__init__(table)
        options, width = table.options, len(self.roles.features)
        self.asked = self._slots("--categorical", options.categorical)
        #: The slots that are used whatever they look like.
        self.kept = set(range(width))
        if not options.keeps_all:
            self.kept = self._slots("--keep-columns", options.keep_columns) | self.asked
        self.textual |= self.asked
        #: What `declare` was told, or else the first cells showed: `text` or `number`.
        self.kinds = dict.fromkeys(self.asked, "level")
        self.suspects = Suspects(self.columns, self.roles, options.regression)
        self._levels: dict[int, dict[str, int]] = {}
        #: The rows that have each level of a slot.
        self.uses: dict[int, NDArray[np.int64]] = {}
        #: All rows, and those that are kept.
        self.seen = self.rows = 0
        #: The gaps in all rows and the place of the first, and the gaps in the rows that are kept.
        self.gap_counts, self.first_gap, self.filled = np.zeros((3, width), np.int64)
        self._sums = np.zeros(width)

    def _slots(self, flag: str, given: tuple[str, ...] | None) -> set[int]:
        found = set(self.columns.require(flag, given))
        return {slot for slot, at in enumerate(self.roles.features) if at in found}

    def declare(self, slot: int, kind: str) -> None:
        if self.kinds.setdefault(slot, kind) in ("level", "text"):
            self.textual.add(slot)

    def unit_of(self, slot: int, own: str) -> str:
        if slot not in self.kinds:
            self.units[slot] = own
        return super().unit_of(slot, own)

    def values(self, slot: int, column: Words, places: NDArray[np.int64]) -> NDArray[np.float64]:
        if slot not in self.kinds:
            cells = {w: n for w, n in column.counts().items() if w not in self.gaps}
            if not cells:
                return np.full(len(column.words), np.nan)
            self.declare(slot, "number" if _holds_numbers(cells) else "text")
            units = Counter(split_unit(word)[1] for word in cells if slot not in self.textual)
            if unit := next((unit for unit, _ in units.most_common() if unit), None):
                self.units[slot] = unit
        if slot not in self.textual:
            return self.numbers(slot, column, places)
        if slot in self.faults:
            return np.zeros(len(column.words))
        levels = self._levels.setdefault(slot, {})
        codes = [
            np.nan if word in self.gaps else levels.setdefault(level_of(word), len(levels))
            for word in column.words
        ]
        if len(levels) > (most := MOST_ASKED_LEVELS if slot in self.asked else MOST_LEVELS):
            cause = f"the column has over {most:,} different values, too many for levels"
            self.fault(slot, int(places[-1]), cause)
        return np.array(codes, np.float64)

    def code(self, batch: Batch) -> Batch | None:
        gaps = self._fill(batch)
        self.seen += len(batch.places)
        self.suspects.see_rows(batch)
        if gaps is not None:
            first = gaps.any(axis=0) & (self.gap_counts == 0)
            self.first_gap[first] = batch.places[gaps.argmax(axis=0)[first]]
            self.gap_counts += gaps.sum(axis=0)
        left = self._usable(batch, gaps, True)
        if left is None:
            return None
        self.suspects.see_labels(left)
        matrix = left.X
        self.rows += len(matrix)
        for slot in self._levels.keys() - self.faults.keys():
            codes, before = matrix[:, slot], self.uses.get(slot, ())
            codes = codes[~np.isnan(codes)].astype(np.intp)
            self.uses[slot] = np.bincount(codes, minlength=len(self._levels[slot]))
            self.uses[slot][: len(before)] += np.asarray(before, np.int64)
        if gaps is not None:
            self.filled += (gaps := np.isnan(matrix)).sum(axis=0)
            matrix = np.where(gaps, 0, matrix)
        with np.errstate(over="ignore", invalid="ignore"):
            self._sums += np.einsum("ij->j", matrix, dtype=np.float64)
        return left

    def levels(self, slot: int) -> dict[str, int]:
        """The levels of a slot in the rows that are kept, with their counts."""
        counted = zip(self._levels[slot], self.uses.get(slot, ()), strict=False)
        return {word: int(count) for word, count in counted if count}

    def review(self) -> None:
        """Find fault with the columns that began as text, and turned out to be numbers."""
        for slot, levels in self._levels.items():
            cells = dict.fromkeys(levels, 1) if slot in self.faults else self.levels(slot)
            if self.kinds[slot] == "text" and _holds_numbers(cells):
                words = [word for word in cells if not is_amount(word)][:MOST_STRAYS]
                self.strays[slot] = Counter({word: cells[word] for word in words})
                also = f", but also {quoted(words[0])}" if words else " after its first rows"
                self.faults[slot] = f"{self.table.name}: {self.called(slot)} holds numbers{also}"

    def recoding(self, used: list[int], form: TextForm | None) -> Recoding:
        """How the coded batches become the features of the slots `used`."""
        means = self._sums / np.maximum(self.rows - self.filled, 1)
        levels, answers, tables, nonzeros = {}, [], {}, {}
        for at, slot in enumerate(used):
            if slot not in self.uses:
                continue
            codes, counts = self._levels[slot], self.levels(slot)
            words, table = sorted(counts), np.full(len(codes) + 1, np.nan)
            pair = next((p for p in ANSWERS if set(map(str.lower, words)) <= set(p)), None)
            if pair and slot not in self.asked:
                table[:-1] = [word.lower() == pair[1] for word in codes]
                yes = sum(count for word, count in counts.items() if word.lower() == pair[1])
                means[slot] = yes / max(sum(counts.values()), 1)
                nonzeros[at] = [yes + self.filled[slot] * (yes > 0)]
                answers.append(at)
            else:
                table[[codes[word] for word in words]] = range(len(words))
                levels[at], means[slot] = tuple(words), 0
                nonzeros[at] = [counts[word] for word in words]
            tables[at] = table
        names = [self.columns.names[self.roles.features[s]] for s in used if self.columns.names]
        units = {at: self.units[slot] for at, slot in enumerate(used) if slot in self.units}
        facts = tuple(names) or None, tuple(means[used].tolist()), levels, tuple(answers)
        plain = len(used) == len(means) and not (tables or self.filled.any())
        vanishing = self.filled[used] * (means[used] == 0)
        encoding = Encoding(*facts, units, form, self.label_unit)
        return Recoding(encoding, used, tables, nonzeros, vanishing, plain)
