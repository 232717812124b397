"""Read any file in the coordinates of a training set, for testing and prediction."""

import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import issparse

from mpibcd.data.formats.detect import Source, open_reader
from mpibcd.data.formats.reader import Batch, Profile, Reader
from mpibcd.data.formats.sidecar import joined_batches
from mpibcd.data.info import DataInfo
from mpibcd.data.labels import Labels, to_targets
from mpibcd.data.matrix import Matrix, in_layout
from mpibcd.data.names import match_columns
from mpibcd.data.normalization import Normalization
from mpibcd.data.options import INTERNAL, ReadOptions
from mpibcd.data.survey import place_of_column
from mpibcd.data.tables.columns import WITHOUT_HEADER, Expected
from mpibcd.errors import InputError

Vector = NDArray[np.float64]


class ReadingWarning(UserWarning):
    """Something in a file for prediction that its user should know of."""


class Rows(NamedTuple):
    """Rows in the coordinates of a training set, with whatever the file has beside them."""

    X: Matrix
    targets: Vector | None
    weights: Vector | None
    ids: NDArray[Any] | None


def expecting(training: DataInfo | Profile, features: int) -> Expected:
    """What another file must have to match `training`, which has so many `features`."""
    encoding = training.encoding
    return Expected(
        columns=len(encoding.means) if encoding else features,
        names=encoding.names if encoding else training.feature_names,
        encoding=encoding,
        label_name=training.label_name,
    )


def _pending_normalization(reader: Reader, info: DataInfo) -> Normalization | None:
    """What is still to be applied to the reader's rows."""
    applied = reader.prepared.normalization if reader.prepared else None
    if applied is None:
        return info.normalization
    if applied != info.normalization:
        how = "with other statistics than" if info.normalization else "unlike"
        raise InputError(
            f"{reader.name} was normalised {how} the training data; give the original file "
            "instead, or prepare both together with --test"
        )
    return None


def _column_order(reader: Reader, info: DataInfo) -> list[int] | None:
    """Where the training features are among the reader's named columns, if they have moved."""
    names, wanted = reader.profile.feature_names, info.feature_names
    if not names or not wanted or names == wanted:
        return None
    order = match_columns(reader.name, names, wanted, WITHOUT_HEADER)
    return None if order == list(range(len(names))) else order


def _refuse_other_units(reader: Reader, info: DataInfo) -> None:
    """Refuse a prepared file whose numbers count other units than the training data's."""
    own = reader.prepared and reader.prepared.encoding
    here, there = (e.named_units() if e else {} for e in (own, info.encoding))
    for name in here.keys() & there.keys():
        if here[name] != there[name]:
            raise InputError(
                f"{reader.name} has {name!r} in {here[name]}, but the training data has it in "
                f"{there[name]}; give the original file instead"
            )


def _refuse_other_merging(reader: Reader, mapping: Labels | None) -> None:
    """Refuse a prepared file that has merged classes which the training data tells apart."""
    stored = reader.prepared.labels if reader.prepared else None
    find = mapping.finder() if mapping else str
    for side in stored.groups if stored else ():
        if len(set(map(find, side)) - {None}) > 1:
            raise InputError(
                f"{reader.name} was prepared with the classes {', '.join(side)} merged, unlike "
                "the training data; give the original file instead"
            )


def aligned(
    reader: Reader, batches: Iterable[Batch], info: DataInfo, base: int | None
) -> Iterator[Rows]:
    """Rows of shape (rows, info.features) in the coordinates of `info`.

    `base` is the index of the training data's first feature in LIBSVM text. Features beyond the
    training data's are dropped from such text, since the model has no weight for them.
    """
    normalization = _pending_normalization(reader, info)
    order = _column_order(reader, info)
    _refuse_other_units(reader, info)
    # A file prepared from LIBSVM text remembers the index of its first column.
    origin = reader.prepared.options.index_base if reader.prepared else None
    start = 0
    if reader.is_indexed:
        start = 1 if base is None else base
    elif origin is not None and base is not None:
        start = base - origin
    for batch in batches:
        if batch.first_index < start and batch.X.shape[1]:
            raise InputError(
                f"{place_of_column(reader, batch, 0)}: index 0 occurs, but the training data's "
                "features are numbered from 1. If this file alone numbers them from 0, give "
                "--index-base 0 now; if both do, give it when training"
            )
        if order:
            batch = replace(batch, X=batch.X[:, order])
        if not reader.is_indexed and origin is None and batch.X.shape[1] != info.features:
            raise InputError(
                f"{reader.name} has {batch.X.shape[1]} features, but the training data has "
                f"{info.features}"
            )
        matrix = batch.columns(start, info.features)
        targets = None
        if batch.labels is not None:
            _refuse_other_merging(reader, info.labels)
            targets = to_targets(batch.labels, info.labels, reader.where(batch))
        centred = normalization is not None and normalization.mean is not None
        sparse = info.sparse or (issparse(matrix) and not centred)
        for rows, part in in_layout(matrix, sparse and not centred):
            beside = (v if v is None else v[rows] for v in (targets, batch.weights, batch.ids))
            yield Rows(normalization.apply(part) if normalization else part, *beside)


def _scan_for_base(path: Source) -> int:
    """0 if index 0 occurs in a LIBSVM file, otherwise 1. A pipe cannot be read twice."""
    if not isinstance(path, str | os.PathLike) or not os.path.isfile(path):
        return 1
    with open_reader(path, ReadOptions(format="libsvm")) as reader:
        return int(all(batch.first_index > 0 for batch in reader.batches()))


def read_batches(
    path: Source,
    info: DataInfo,
    options: ReadOptions | None = None,
    *,
    split: str = "train",
    labelled: bool = True,
    ids: tuple[str, ...] = (),
    tell: Callable[[str], None] | None = None,
) -> Iterator[Rows]:
    """Stream rows, shape (rows, info.features), with their targets if the file has labels.

    A batch is an ndarray or a csr_array, without the intercept's column. `options` overrides the
    training data's own. `split` is `train` or `test`. Unless `labelled`, any labels may be
    placeholders, and are not read. `ids` are the columns to pass along. What a user should know
    comes at the end: to `tell`, with the counts of lines, or else as a `ReadingWarning`.
    """
    if split not in ("train", "test"):
        raise InputError(f"the split must be train or test, not {split!r}")
    same = isinstance(path, str | os.PathLike) and os.path.abspath(path) == info.path
    inherited = info.options if same and split != "test" else info.options.for_other_file()
    given: dict[str, Any] = {
        name: value
        for name, value in asdict(options or ReadOptions()).items()
        if value is not None and name not in (*INTERNAL, "positive", "weights_file")
    }
    if "missing_words" in given:
        given["missing_words"] += inherited.missing_words or ()
    if "labels_file" in given:
        inherited = replace(inherited, label_column=None)
    elif given.get("label_column", "none") != "none":
        inherited = replace(inherited, labels_file=None)
    merged = replace(inherited, **given, weights_file=None)
    if split == "test" and not options:  # to be scored, it may lose rows as the training rows did
        given["missing"] = merged.missing
    expected = replace(expecting(info, info.features), asked=ReadOptions(**given), same=same)
    expected = replace(expected, indexed=merged.index_base is not None, labels=info.labels)
    expected = replace(expected, scored=labelled, ids=ids)
    with open_reader(path, merged, split=split, expected=expected) as reader:
        base = merged.index_base
        if base is None and reader.is_indexed:
            base = _scan_for_base(path)
        empty = True
        batches = (b if labelled else replace(b, labels=None) for b in joined_batches(reader))
        for rows in aligned(reader, batches, info, base):
            empty = False
            yield rows
        if empty:
            dropped = " without a missing value" * bool(reader.lines["row"])
            raise InputError(f"{reader.name} is empty: it has no data rows{dropped}")
        notes = [] if reader.prepared else reader.warnings
        if tell or (+reader.lines).keys() - {"row", "header"}:
            notes = notes + reader.line_counts()
        for note in notes:
            (tell or partial(warnings.warn, category=ReadingWarning, stacklevel=2))(note)
