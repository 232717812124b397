"""Convert any supported file to a prepared HDF5 file, in memory that does not grow with it."""

import os
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from mpibcd.data.formats.batches import aligned, expecting
from mpibcd.data.formats.detect import Source, open_reader
from mpibcd.data.formats.reader import Reader
from mpibcd.data.formats.streams import STANDARD_INPUT
from mpibcd.data.info import DataInfo
from mpibcd.data.matrix import chosen_dtype
from mpibcd.data.normalization import fit_normalization
from mpibcd.data.options import ReadOptions
from mpibcd.data.store.draft import Draft
from mpibcd.data.store.output import Partial, SplitWriter, partial_file, require_space, seal
from mpibcd.data.survey import Labelling, Survey, index_base, refuse_weightless, training_info
from mpibcd.errors import InputError
from mpibcd.outputs import check_output
from mpibcd.progress import Progress

#: Centring fills in every zero, so data with a smaller share of nonzeros is only scaled.
UNCENTRED_BELOW = 0.05


@dataclass(frozen=True)
class Prepared:
    """What `prepare` wrote."""

    info: DataInfo
    test_rows: int
    dtype: str
    #: Things the user should know.
    notes: tuple[str, ...]


def prepare(
    source: Source,
    output: str | os.PathLike[str],
    options: ReadOptions | None = None,
    *,
    test: Source | None = None,
    test_labels_file: str | None = None,
    normalize: bool = False,
    dtype: DTypeLike | None = None,
    force: bool = False,
    quiet: bool = True,
    check: Callable[[Any], None] | None = None,
) -> Prepared:
    """Write `source`, and `test` or else the source's own test split, to `output`.

    `dtype` defaults to the source's, which is float64 for text. `check` is called with the open
    HDF5 file before it gets its name, and may raise to reject it.
    """
    options, path = options or ReadOptions(), os.fspath(output)
    inputs = (source, test, test_labels_file, options.labels_file, options.weights_file)
    folder = check_output(path, force, inputs, hdf5=True)
    if isinstance(test, str | os.PathLike) and test != STANDARD_INPUT and not os.path.exists(test):
        raise InputError(f"{test}: no such file")
    if test_labels_file and test is None:
        raise InputError("--test-labels-file goes with --test")
    if isinstance(test, str) and test == source == STANDARD_INPUT:
        raise InputError("standard input can give the training data or the test data, not both")
    keep = np.float64 if normalize else chosen_dtype(dtype, np.float64)
    with ExitStack() as files:

        def survey_of(reader: Any, **more: Any) -> Survey:
            with Progress(f"reading {reader.name}", "rows", quiet) as shown:
                return Survey(reader, scratch=folder, keep=keep, progress=shown, **more)

        reader = files.enter_context(open_reader(source, options, scratch=folder))
        if normalize and reader.prepared and reader.prepared.normalization:
            raise InputError(f"{reader.name} is already normalised; leave out --normalize")
        labelling = Labelling(reader)
        draft = None
        if reader.is_text and not normalize and options.layout != "sparse":
            draft = Draft(files.enter_context(partial_file(path)), keep)
        surveys = [survey_of(reader, labelling=labelling, draft=draft)]
        labels = labelling.mapping()
        if surveys[0].weighted:
            refuse_weightless(reader.name, surveys[0].total_weight)
        if test is not None or reader.profile.has_test:
            other = _open_test(surveys[0], source, test, test_labels_file, folder)
            surveys.append(survey_of(files.enter_context(other)))
            if test is not None and not surveys[1].labelled:
                named = reader.profile.label_name
                raise InputError(
                    f"{other.name} has no labels{f' named {named!r}' if named else ''}, or a "
                    "column too few; --test-labels-file gives them separately, and predict reads "
                    "files without labels directly"
                )
        base = index_base(options.index_base, *surveys)
        info = _settle(surveys[0], labels, base, normalize)
        precision = chosen_dtype(dtype, surveys[0].dtype)
        if precision == np.float32 and not normalize and (blurred := surveys[0].blurred):
            warning = (
                f"{blurred} varies so little beside its size that float32 loses much of what it "
                "says; prepare with --dtype float64, or with --normalize"
            )
            info = replace(info, warnings=(*info.warnings, warning))
        needed, shape = _size(surveys, info, precision), (info.rows, info.features)
        in_place = surveys[0].plain and not info.sparse
        if draft and in_place and draft.adopt(shape, surveys[0].start(base), precision):
            require_space(folder, needed - draft.size)
            partial = draft.partial
        else:
            require_space(folder, needed)
            partial = files.enter_context(partial_file(path))
        file = partial.file
        fingerprint = _write(partial, "/", surveys[0], info, precision, quiet)
        for survey in surveys[1:]:
            _write(partial, "test", survey, info, precision, quiet)
        file.attrs["source"] = info.path.encode(errors="replace").decode()
        if check:
            check(file)
        info = seal(file, path, replace(info, fingerprint=fingerprint))
        partial.publish(force)
    test_rows = sum(survey.rows for survey in surveys[1:])
    notes = _notes(surveys, info, normalize)
    if dtype is None and precision == np.float64 and os.path.getsize(path) > 10**9:
        notes += ("--dtype float32 would make the file smaller and every update faster",)
    return Prepared(info, test_rows, precision.name, notes)


def _open_test(
    training: Survey, source: Source, test: Source | None, labels_file: str | None, folder: str
) -> Reader:
    """A reader of `test`, or else of the test split of `source`, that matches `training`."""
    reader = training.reader
    expected = expecting(
        reader.profile, training.end - (reader.is_indexed and not training.zero_index)
    )
    options = reader.prepared.options if reader.prepared else reader.options
    options = replace(options, format=None, sheet=None, weights_file=None, labels_file=None)
    if labels_file:
        options = replace(options, label_column=None, labels_file=labels_file)
    return open_reader(
        source if test is None else test,
        options,
        split="test" if test is None else "train",
        expected=replace(expected, indexed=reader.is_indexed, predicting=False),
        scratch=folder,
    )


def _settle(survey: Survey, labels: Any, base: int | None, normalize: bool) -> DataInfo:
    """Decide the layout, and take the training statistics if they are wanted."""
    start, reader = survey.start(base), survey.reader
    counts = survey.column_counts(start)
    sparse = survey.is_sparse(start)
    if normalize and not reader.options.layout:
        sparse = sparse and bool(counts.sum() < UNCENTRED_BELOW * survey.rows * len(counts))
    info = training_info(reader, survey.rows, len(counts), sparse, labels, base)
    if normalize:
        pieces = (batch.columns(start, info.features) for batch in survey.batches())
        info = replace(info, normalization=fit_normalization(pieces, info.features, not sparse))
    return info


def _size(surveys: list[Survey], info: DataInfo, dtype: np.dtype[Any]) -> int:
    """About how many bytes the output takes."""
    a_row = info.features * dtype.itemsize
    if info.sparse:
        a_row = int(surveys[0].column_counts(0).sum()) * (dtype.itemsize + 8) // info.rows
    return sum(survey.rows for survey in surveys) * (a_row + 8)


def _write(
    partial: Partial, split: str, survey: Survey, info: DataInfo, dtype: np.dtype[Any], quiet: bool
) -> str:
    group = partial.file.require_group(split)
    writer = SplitWriter(group, (survey.rows, info.features), dtype, info.sparse)
    with Progress("writing", "rows", quiet) as progress:
        for rows in aligned(survey.reader, survey.batches(), info, info.options.index_base):
            writer.add(rows.X, rows.targets, rows.weights)
            partial.write_back()
            progress(writer.rows, writer.rows / survey.rows)
    return writer.finish()


def _notes(surveys: list[Survey], info: DataInfo, normalize: bool) -> tuple[str, ...]:
    notes = []
    if normalize and info.sparse:
        notes.append(
            "columns were scaled but not centred, which keeps the data sparse; --layout dense "
            "centres them too"
        )
    for survey in surveys[1:]:
        notes += [] if survey.reader.prepared else survey.reader.warnings
        extra = survey.end - survey.start(info.options.index_base) - info.features
        if extra > 0:
            notes.append(
                f"{survey.reader.name} is {extra:,} features wider than the training data; they "
                "were left out, as a model has no weight for them"
            )
        notes += [f"{survey.reader.name} has {counts}" for counts in survey.reader.line_counts()]
    return tuple(notes)
