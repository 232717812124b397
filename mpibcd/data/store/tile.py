"""Give each rank its own part of a data set: one block's columns, of one layer's rows."""

import os
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from mpibcd.data.formats.binary import ArrayReader, Arrays
from mpibcd.data.formats.detect import Source, open_reader
from mpibcd.data.info import DataInfo
from mpibcd.data.labels import to_targets
from mpibcd.data.matrix import Matrix
from mpibcd.data.options import ReadOptions
from mpibcd.data.store.blocks import Stripes, numbers_in, split_blocks
from mpibcd.data.store.centre import far_columns
from mpibcd.data.store.part import ColumnCollector, TargetCollector, Vector
from mpibcd.data.store.plan import Agents, LoadPlan, label_ranges, make_plan, stored_size, together
from mpibcd.data.store.slabs import read_stored, read_surveyed
from mpibcd.data.survey import Labelling, Survey, index_base
from mpibcd.errors import InputError
from mpibcd.parallel.team import Team

__all__ = ["Arrays", "Description", "Tile", "describe", "load_tile", "split_blocks"]

#: The labels by which ranks tell that one path names the same file on all their hosts.
_LABELS_COMPARED = 1024
_REUSED_BYTES = 12 << 20


@dataclass(frozen=True, eq=False)
class Tile:
    """One rank's part of a data set. Its rows are those of its layer; `info.rows` counts all."""

    #: Shape (rows, block width): an ndarray with unit stride along a row, or a sorted csr_array.
    columns: Matrix
    #: Whether `columns` may be overwritten.
    owned: bool
    #: Shape (rows,): ±1, or the values of a regression.
    targets: Vector
    weights: Vector | None
    #: An offset for each agent and one for the end, counting the intercept's column.
    blocks: tuple[int, ...]
    info: DataInfo
    stripes: Stripes
    layer: int
    #: Shape (info.features,): what was taken from each column, unless that is zero for all.
    centre: Vector | None = None

    def row_numbers(self) -> NDArray[np.int64]:
        """Where each of the rows is in the file, from 0 and ascending."""
        return numbers_in(self.stripes.ranges(self.layer))


@dataclass(frozen=True)
class Description:
    """The size of a data set once loaded. Dense data counts every entry as a nonzero."""

    rows: int
    features: int
    nonzeros: int
    sparse: bool
    dtype: str


def load_tile(
    data: Source,
    options: ReadOptions | None,
    team: Team,
    *,
    dtype: DTypeLike | None = None,
    intercept: bool = False,
    scratch: str | os.PathLike[str] | None = None,
    agents: Agents | None = None,
    centre: ArrayLike | bool | None = False,
) -> Tile:
    """Load this rank's part. Collective: a refusal is raised on every rank.

    `agents` chooses the number of blocks, by default one a rank. With depth = ranks / agents, rank
    r holds block r // depth and layer r % depth. With `intercept`, a column of ones follows the
    last block's features. `centre` is an offset to take from each feature before it is rounded to
    `dtype`, or True to find those that need one; the fingerprint is that of the data as it was.

    Large text is parsed once by rank 0 and waits in a nameless file in the folder `scratch`
    (default: the system's).
    """
    options = options or ReadOptions()
    folder = None if scratch is None else os.fspath(scratch) or "."
    with ExitStack() as files:
        reader: Any = None
        with together(team):
            if team.rank == 0:
                reader = files.enter_context(open_reader(data, options, scratch=folder))
        plan, survey = make_plan(reader, team, dtype, intercept, agents, folder)
        # Once glibc has freed a block this large, it reuses smaller ones instead of mapping each
        # anew, which would cost a page fault for every 4 kB that is read.
        np.empty(min(_REUSED_BYTES, plan.entries // team.size), np.uint8)
        with together(team):
            offsets: Any = _given_centre(centre, plan)
            if plan.direct:
                reader = reader or files.enter_context(open_reader(data, options))
        if plan.direct:
            _refuse_other_copies(reader, plan, team)
        source = reader if plan.direct else survey
        columns, vectors = _read(source, plan, team, offsets)
        if offsets is True and (offsets := _find_centre(columns, plan, team)).any():
            if plan.info.sparse or plan.dtype.itemsize < plan.own_dtype.itemsize:
                del columns, vectors  # zeros must be filled in, or rounding has lost digits
                columns, vectors = _read(source, plan, team, offsets)
            else:
                columns.subtract(np.asarray(offsets))
    info = replace(plan.info, fingerprint=vectors.fingerprint.text(plan.info.features))
    agreed = team.broadcast(info.fingerprint)
    with together(team):
        if info.fingerprint != agreed:
            raise InputError(f"the labels or weights of {plan.name} are not the same on every rank")
        vectors.check_weights()
    return Tile(
        columns.columns(),
        columns.owned,
        vectors.targets,
        vectors.weights,
        plan.blocks,
        info,
        plan.stripes,
        plan.place(team.rank)[1],
        offsets if isinstance(offsets, np.ndarray) and offsets.any() else None,
    )


def _given_centre(centre: ArrayLike | bool | None, plan: LoadPlan) -> Vector | bool:
    if centre is None or isinstance(centre, bool | np.bool_):
        return bool(centre)
    offsets = np.array(centre, np.float64)
    if offsets.shape != (plan.info.features,) or not np.isfinite(offsets).all():
        raise InputError(
            f"{plan.name} has {plan.info.features} features, so their centre must be as many "
            f"finite numbers; it has shape {offsets.shape}. Is this the data that the run used?"
        )
    return offsets


def _find_centre(columns: ColumnCollector, plan: LoadPlan, team: Team) -> Vector:
    """Collective: every feature's offset. The first rank of an agent judges its block."""
    depth, layer = plan.stripes.depth, plan.place(team.rank)[1]
    senders = () if layer else range(team.rank, team.rank + depth)
    layers = team.trade({team.rank - layer: columns.sample}, senders)
    found = far_columns([piece for sample in layers for piece in sample]) if layers else None
    centre = np.zeros(plan.info.features)
    for first, far in zip(plan.blocks, team.allgather(found)[::depth], strict=False):
        assert far
        centre[first + far[0]] = far[1]
    return centre


def _refuse_other_copies(reader: ArrayReader, plan: LoadPlan, team: Team) -> None:
    """Collective: refuse a path that names different data on different hosts."""
    if team.size == 1:
        return
    with together(team):
        labels = reader.labels(slice(0, _LABELS_COMPARED))
        shape, prepared = (reader.matrix.rows, reader.matrix.features), reader.prepared
        mine = shape, np.asarray(labels).tolist(), prepared and prepared.fingerprint
    first = team.broadcast(mine)
    with together(team):
        if mine != first:
            raise InputError(f"{plan.name} is not the same on every rank")


def _read(
    source: Any, plan: LoadPlan, team: Team, centre: Vector | bool
) -> tuple[ColumnCollector, TargetCollector]:
    """Collective: one pass over the `source`, which is a reader or else rank 0's survey."""
    in_memory = plan.direct and source.format == "arrays"
    with together(team):
        whole = source.matrix.array if in_memory and not source.matrix.sparse else None
        columns, vectors = ColumnCollector(plan, team, centre, whole), TargetCollector(plan, team)
    if plan.direct:
        term = read_stored(source, plan, team, columns)
        for rows, where in label_ranges(source):
            found: Any = None
            with together(team):
                if in_memory or team.rank == 0:
                    targets = to_targets(source.labels(rows), plan.info.labels, where)
                    found = targets, source.weights(rows)
            vectors.add(*(found if in_memory else team.broadcast(found)))
    else:
        term = read_surveyed(source, plan, team, columns, vectors)
    vectors.fingerprint.total = sum(team.allgather(term))
    return columns, vectors


class _AnyLabels(Labelling):
    def add(self, *labels: Any) -> None:
        """Accept them: the size of a file does not depend on its labels."""


def describe(path: Source, options: ReadOptions | None = None) -> Description:
    """The size of a data set, without holding it. Text is read through once."""
    with open_reader(path, options or ReadOptions()) as reader:
        if isinstance(reader, ArrayReader):
            rows, features, counts = stored_size(reader)
            dtype = reader.matrix.dtype
        else:
            survey = Survey(reader, labelling=_AnyLabels(reader), keep=None)
            base = index_base(reader.options.index_base, survey) or 0
            counts = survey.column_counts(base) if survey.is_sparse(base) else None
            rows, features, dtype = survey.rows, survey.end - base, survey.dtype
    nonzeros = rows * features if counts is None else int(counts.sum())
    return Description(rows, features, nonzeros, counts is not None, dtype.name)
