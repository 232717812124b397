"""LIBSVM and svmlight text: `label [qid:q] index:value ... [# comment]`."""

import itertools
import re
import threading
from collections.abc import Iterable, Iterator
from contextlib import closing
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from mpibcd.data.formats import scan
from mpibcd.data.formats.reader import Batch, Reader
from mpibcd.data.formats.streams import decode, quoted
from mpibcd.data.labels import as_weights
from mpibcd.data.options import ReadOptions
from mpibcd.data.tables.columns import Expected
from mpibcd.data.threads import mapped
from mpibcd.errors import InputError
from mpibcd.memory import BYTES_A_FEATURE, in_units

#: A first line with the numbers of rows, of features and perhaps of labels.
_COUNTS = re.compile(rb"((?:[ \t]*(?:#.*)?\n)*+)[ \t]*(\d+)(?:[ \t]+\d+){1,2}[ \t]*(?=\n)")
_COMMENT = re.compile(rb"(?m)^[ \t\v\f]*#")
_FIRST_PAIR = re.compile(rb"(?m)^([ \t]*[^\s:#]+):")
_WEIGHTED = "the rows start with XGBoost's label:weight, give --weight-column label"
#: So many rows that all start with the same index are taken to start with a feature.
_DOUBTED_ROWS = 20


class _Scanner(threading.local):
    """Scans blocks in any order, with one set of buffers for each thread."""

    _room = 0

    def __call__(self, block: bytes) -> tuple[Any, ...]:
        """The block, what `scan.scan_libsvm` says of it, and the `_matrix` of its rows."""
        if len(block) > self._room:
            # A row takes two bytes or more and an entry four. Unused pages cost nothing.
            self._room = room = len(block) + len(block) // 4
            self._buffers = (
                np.empty(room // 2 + 2, np.int32),
                np.empty(room // 4 + 1, np.int32),
                np.empty(room // 4 + 1),
                np.empty((room // 2 + 1, 3), np.int32),
                np.empty(scan.SPARE_BYTES, np.uint8),
            )
        status, at, rows, lines = scan.scan_libsvm(np.frombuffer(block, np.uint8), *self._buffers)
        indptr, indices, values, places, _ = self._buffers
        count = indptr[rows]
        matrix, first = _matrix(indptr[: rows + 1], indices[:count], values[:count])
        return block, status, at, lines, places[:rows].copy(), matrix, first


class LibsvmReader(Reader):
    """Reads `blocks` of whole lines. Indices stay as the file has them."""

    is_text = is_indexed = True

    def __init__(
        self, name: str, options: ReadOptions, blocks: Iterator[bytes], expected: Expected | None
    ) -> None:
        super().__init__(name, options, "libsvm", unit="line")
        self._expected = expected
        self._labelled: bool | None = None
        head = next(blocks)
        #: The rows that a first line of counts announces.
        self._announced = None
        if counts := _COUNTS.match(head):
            self._announced, head = int(counts[2]), counts[1] + head[counts.end() :]
            self.lines.update(header=1, blank=-1)
        self._blocks: Iterable[bytes] = itertools.chain([head], blocks)
        # A file for prediction may well lack the labels and weights that the training file had.
        inherited = expected and expected.predicting and not expected.same
        self._weighted = (
            expected.asked if expected and inherited else options
        ).weight_column == "label"
        if self._weighted:
            self.learn(column_options=("weight_column",))
            self._blocks = (_FIRST_PAIR.sub(rb"\1|", block) for block in self._blocks)

    def batches(self) -> Iterator[Batch]:
        line, rows = 1, 0
        with closing(mapped(_Scanner(), self._blocks)) as results:
            for block, status, at, lines, places, matrix, first in results:
                if status != scan.DONE:
                    starts_line = not block[:at].rpartition(b"\n")[2].strip()
                    refusal = self._refusal(status, block[at : at + 200], line + lines)
                    raise InputError(refusal + f"; if {_WEIGHTED}" * starts_line)
                if len(places):
                    numbers = places[:, 0].astype(np.int64) + line
                    batch = Batch(matrix, None, numbers, first_index=first)
                    if labels := self._labels(block, places[:, 1:], numbers):
                        self._take_labels(batch, labels)
                    elif not rows:
                        self._doubt_unlabelled(block, places[:_DOUBTED_ROWS, 1].tolist(), matrix)
                    self._refuse_repeats(batch, block, line)
                    rows += len(places)
                    yield batch
                comments = len(_COMMENT.findall(block)) if lines > len(places) else 0
                blank = lines - len(places) - comments
                self.lines.update(row=len(places), comment=comments, blank=blank)
                line += lines
        if self._announced not in (None, rows):
            raise InputError(
                f"{self.name} has {rows:,} rows, but its first line announces {self._announced:,}"
            )

    def _take_labels(self, batch: Batch, labels: list[bytes]) -> None:
        if self._weighted:
            labels, _, weights = map(list, zip(*(t.partition(b"|") for t in labels), strict=True))
            spelled = self.label_array([weight or b"1" for weight in weights], batch.places)
            batch.weights = as_weights(spelled, self.where(batch))
        batch.labels = self.label_array(labels, batch.places)

    def _doubt_unlabelled(self, block: bytes, starts: list[int], matrix: Any) -> None:
        """Refuse rows whose first entries are as likely labels with weights as features."""
        self.learn(label_hint=f"; if {_WEIGHTED}")
        expected = self._expected
        if not expected or not expected.labels or self.options.labels_file:
            return
        pairs = [block[start : start + 200].split()[0].partition(b":") for start in starts]
        classes = {expected.labels.finder()(decode(label)) for label, _, _ in pairs}
        full = isinstance(matrix, np.ndarray) and matrix.shape[1] == expected.columns
        one_class = len(classes) == 1 and len(pairs) == _DOUBTED_ROWS
        negative = any(weight.startswith(b"-") for _, _, weight in pairs)
        if not (None in classes or full or one_class or negative or expected.asked.label_column):
            raise InputError(
                f"{self.name} can be read two ways: if its rows have no labels, give "
                f"--label-column none; if {_WEIGHTED}"
            )

    def _labels(self, block: bytes, spans: Any, lines: NDArray[np.int64]) -> list[bytes] | None:
        present = spans[:, 0] < spans[:, 1]
        if self._labelled is None:
            self._labelled = bool(present[0])
        if (present != self._labelled).any():
            at = int((present != self._labelled).argmax())
            token = quoted(block[spans[at, 0] :][:200].split()[0])
            state = "has no label" if self._labelled else "has a label"
            raise InputError(
                f"{self.place(lines[at])}: the row that starts with {token} {state}, unlike the "
                f"rows before it; if {_WEIGHTED}"
            )
        if not self._labelled:
            return None
        labels = [block[start:stop] for start, stop in spans.tolist()]
        if b"," in b"".join(labels):
            at = next(row for row, label in enumerate(labels) if b"," in label)
            raise InputError(
                f"{self.place(lines[at])}: {quoted(labels[at])} gives a row several labels, and "
                "multilabel data is not supported; keep one label a row"
            )
        return labels

    def _refuse_repeats(self, batch: Batch, block: bytes, first_line: int) -> None:
        matrix = batch.X
        if isinstance(matrix, np.ndarray) or matrix.has_canonical_format:
            return
        matrix.sort_indices()
        rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        repeats = np.flatnonzero((np.diff(matrix.indices) == 0) & (np.diff(rows) == 0))
        if len(repeats):
            index = matrix.indices[repeats[0]] + batch.first_index
            line = batch.places[rows[repeats[0]]]
            text = block.split(b"\n")[line - first_line]
            tokens = re.findall(rb"(?<!\S)0*%d:[^\s#]+" % index, text)
            raise InputError(
                f"{self.place(line)}: index {index} is repeated, in {quoted(tokens[0])} and "
                f"{quoted(tokens[1])}; a row may give each feature once{self.profile.label_hint}"
            )
        matrix.has_canonical_format = True

    def _refusal(self, status: int, rest: bytes, line: int) -> str:
        token = re.split(rb"[\s#]", rest)[0]
        if status == scan.HUGE_INDEX:
            size = in_units(int(token.partition(b":")[0]) * BYTES_A_FEATURE)
            cause = (
                f"the index in {quoted(token)} is too large: that many features would need {size} "
                f"of memory, and the limit is {scan.LARGEST_INDEX:,}; correct the index if it is "
                "a stray one, or renumber the features without gaps"
            )
        elif status == scan.NOT_FINITE or re.fullmatch(rb"(?i)\d+:[-+]?(nan|inf(inity)?)", token):
            cause = f"{quoted(token)} is not a finite number (NaN and infinity cannot be used)"
        else:
            cause = f"malformed token {quoted(token)}; expected index:value, as in 3:0.25"
        return f"{self.place(line)}: {cause}"


def _matrix(indptr: Any, indices: Any, values: Any) -> tuple[Any, int]:
    """A copy of the scanned rows, dense if they are full, and the index of its first column."""
    rows = len(indptr) - 1
    if not len(indices):
        return csr_array((rows, 0)), 1
    full = indices[0] + np.arange(indptr[1], dtype=indices.dtype)
    if (np.diff(indptr) == len(full)).all() and (indices.reshape(rows, -1) == full).all():
        return values.reshape(rows, -1).copy(), int(indices[0])
    first = int(indices.min())
    width = int(indices.max()) + 1 - first
    return csr_array((values.copy(), indices - first, indptr.copy()), (rows, width)), first
