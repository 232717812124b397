"""A first pass over a file, for what is only known at its end: shape, sparsity and classes."""

import pickle
import tempfile
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import issparse

from mpibcd.data.classes import Labelling as Labelling
from mpibcd.data.formats.reader import Batch, Reader
from mpibcd.data.formats.sidecar import joined_batches
from mpibcd.data.info import DataInfo
from mpibcd.data.labels import Labels
from mpibcd.data.matrix import add_column_counts, cast
from mpibcd.data.store.draft import Draft
from mpibcd.data.tables.encoding import Recoding
from mpibcd.data.threads import ahead
from mpibcd.errors import InputError, MpibcdError
from mpibcd.memory import BYTES_A_FEATURE, require_memory

#: Text with a smaller share of nonzeros is held sparse.
SPARSE_BELOW = 0.25
#: So is a table with levels below this share, where two indices an entry still make it smaller.
SPARSE_LEVELS_BELOW = 0.5
#: Rounding a column by more than this share of its range shows in a model's first four digits.
_BLUR = 1e-4
#: Parsed text beyond this size waits on disk for the second pass.
SPOOL_BYTES = 1 << 25


class Survey:
    """Reads a file through once, after which `batches` gives its rows again cheaply.

    Text is parsed once and kept, in precision `keep`, in a nameless file under `scratch`, but for
    the rows that `draft` takes.
    """

    def __init__(
        self,
        reader: Reader,
        *,
        labelling: Labelling | None = None,
        scratch: str | None = None,
        keep: Any = np.float64,
        draft: Draft | None = None,
        progress: Callable[[int, float | None], None] | None = None,
    ) -> None:
        self.reader = reader
        self.rows = 0
        self.dtype = np.dtype(np.float64)
        self.stored_sparse = False
        self.labelled = self.weighted = False
        self.total_weight = 0.0
        #: The place of the first index 0 in LIBSVM text.
        self.zero_index: str | None = None
        #: One past the largest index.
        self.end = 0
        #: A feature that float32 would spoil.
        self.blurred: str | None = None
        self._training = labelling is not None
        self._counts = np.zeros(0, np.int64)
        self._spool: IO[bytes] | None = None
        self._spooled = 0
        self._draft = draft
        if keep and (reader.is_text or reader.options.labels_file or reader.options.weights_file):
            spool = tempfile.SpooledTemporaryFile(SPOOL_BYTES, dir=scratch)  # noqa: SIM115
            self._spool = reader.enter_context(spool)
        batches = joined_batches(reader)
        if reader.is_text and reader.fraction() is not None:
            batches = reader.enter_context(closing(ahead(batches)))
        for batch in batches:
            if labelling:
                labelling.add(batch.labels, reader.where(batch))
            self._add(batch)
            if self._spool:
                self._keep(self._spool, batch, keep, scratch)
            if progress is not None:
                progress(self.rows, reader.fraction())
        self._recoding: Recoding | None = None
        if labelling and reader.is_table and (recoding := reader.settle(*labelling.fault())):
            self._recoding, self._counts = recoding, recoding.nonzeros(self._counts)
            self.end = len(self._counts)
        #: Whether the rows were kept as they are to be used.
        self.plain = not self._recoding or self._recoding.plain
        if self.rows == 0:
            raise InputError(f"{reader.name} is empty: it has no data rows")

    def _look_for_blur(self, batch: Batch) -> None:
        """Find a column of the first rows that float32 would spoil, if there is one."""
        if issparse(batch.X) or batch.X.dtype != np.float64:
            return
        with np.errstate(all="ignore"):
            errors = np.fmax.reduce(np.abs(batch.X - batch.X.astype(np.float32)))
            spreads = np.fmax.reduce(batch.X) - np.fmin.reduce(batch.X)
        if len(found := np.flatnonzero((errors > _BLUR * spreads) & (spreads > 0))):
            self.blurred = self.reader.called(found[0] + batch.first_index)

    def _add(self, batch: Batch) -> None:
        if not self.rows and self._training:
            self._look_for_blur(batch)
        self.rows += batch.X.shape[0]
        self.dtype, self.stored_sparse = batch.X.dtype, issparse(batch.X)
        self.labelled = batch.labels is not None
        if batch.weights is not None:
            self.weighted = True
            self.total_weight += batch.weights.sum()
        if batch.X.shape[1] == 0:
            return
        end = batch.first_index + batch.X.shape[1]
        self.end = max(self.end, end)
        if self.reader.is_indexed and batch.first_index == 0 and not self.zero_index:
            self.zero_index = place_of_column(self.reader, batch, 0)
        if not self._training:
            return
        if end > len(self._counts):
            what = f"{self.reader.name}: {end:,} features"
            if self.reader.is_indexed:
                place = place_of_column(self.reader, batch, batch.X.shape[1] - 1)
                what = f"{place}: index {end - 1} means so many features that they"
            remedy = "correct a stray index, or renumber the features without gaps"
            require_memory(end * BYTES_A_FEATURE, what, remedy)
            grown = np.zeros(end + end // 8, np.int64)
            grown[: len(self._counts)] = self._counts
            self._counts = grown
        add_column_counts(self._counts[batch.first_index : end], batch.X)

    def _keep(self, spool: IO[bytes], batch: Batch, dtype: Any, scratch: str | None) -> None:
        if self.reader.is_text:
            batch.X = cast(batch.X, dtype, self.reader.name)
        if self._draft and self._draft.take(batch):
            batch.X = None
        try:
            pickle.dump(batch, spool, protocol=5)
        except OSError as error:
            folder = scratch or tempfile.gettempdir()
            raise MpibcdError(f"cannot keep the parsed rows in {folder}: {error}") from None
        self._spooled += 1

    def batches(self) -> Iterator[Batch]:
        """The rows again."""
        if self._spool is None:
            yield from joined_batches(self.reader)
            return
        self._spool.seek(0)
        top = 0
        for _ in range(self._spooled):
            batch = pickle.load(self._spool)
            if self._draft and batch.X is None:
                batch.X = self._draft.read(top, len(batch.places))
            top += len(batch.places)
            if self._recoding and not self.plain:
                batch.X = self._recoding.features(batch.X)
            yield batch

    def start(self, base: int | None) -> int:
        """The file's index of its first feature."""
        return (base or 0) if self.reader.is_indexed else 0

    def column_counts(self, base: int) -> NDArray[np.int64]:
        """The nonzeros of each feature of a training file, where index `base` is the first."""
        if self.end <= base:
            raise InputError(f"{self.reader.name} has labels but no features")
        return self._counts[base : self.end]

    def is_sparse(self, base: int) -> bool:
        """Whether to hold a training file sparse: as asked, as stored, or by its nonzeros."""
        counts = self.column_counts(base)
        if self.reader.options.layout:
            return self.reader.options.layout == "sparse"
        if not self.reader.is_text:
            return self.stored_sparse
        levels = self._recoding and self._recoding.encoding.levels
        return bool(
            counts.sum()
            < (SPARSE_LEVELS_BELOW if levels else SPARSE_BELOW) * self.rows * len(counts)
        )


def place_of_column(reader: Reader, batch: Batch, column: int) -> str:
    """The first line of the batch that has an entry in `column`."""
    row = 0
    if issparse(batch.X):
        entry = (batch.X.indices == column).argmax()
        row = int(np.searchsorted(batch.X.indptr, entry, "right")) - 1
    return reader.place(batch.places[row])


def index_base(asked: int | None, *surveys: Survey) -> int | None:
    """The first feature's index, decided once for all the LIBSVM files; None if there are none."""
    indexed = [survey for survey in surveys if survey.reader.is_indexed]
    if not indexed:
        return None
    zero = next((survey.zero_index for survey in indexed if survey.zero_index), None)
    if zero and asked == 1:
        raise InputError(f"{zero}: index 0 occurs, but features are numbered from 1 (--index-base)")
    return asked if asked is not None else 0 if zero else 1


def refuse_weightless(name: str, total: float) -> None:
    """Refuse weights whose sum is `total` if that leaves nothing to fit."""
    if not 0 < total < np.inf:
        raise InputError(f"the weights of {name} must have a positive, finite sum, not {total:g}")


def training_info(
    reader: Reader,
    rows: int,
    features: int,
    sparse: bool,
    labels: Labels | None,
    base: int | None,
) -> DataInfo:
    """Everything about a training file but its fingerprint."""
    in_memory = reader.format == "arrays"
    options = replace(reader.options, format=None if in_memory else reader.format, index_base=base)
    profile, prepared = reader.profile, reader.prepared
    if prepared:
        # Raw files given for prediction are read as the prepared file's source was.
        kept: tuple[str, ...] = ("index_base", "label_column", "weight_column", "ignore_columns")
        kept += ("missing", "categorical", "keep_columns", "missing_words", "encoding")
        options = replace(options, **{name: getattr(prepared.options, name) for name in kept})
    return DataInfo(
        path=profile.path,
        fingerprint="",
        rows=rows,
        features=features,
        sparse=sparse,
        has_test=profile.has_test,
        labels=labels,
        normalization=prepared.normalization if prepared else None,
        options=options,
        feature_names=profile.feature_names,
        synthetic=bool(prepared and prepared.synthetic),
        encoding=profile.encoding,
        label_name=profile.label_name,
        label_origin=f"from {options.labels_file}" if options.labels_file else profile.label_origin,
        notes=tuple(dict.fromkeys(reader.notes + reader.line_counts())),
        warnings=tuple(dict.fromkeys(reader.warnings)),
    )
