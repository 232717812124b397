"""Look through a data set on one rank, and decide which rank holds what."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from mpibcd.data import matrix
from mpibcd.data.formats.binary import ArrayReader
from mpibcd.data.formats.reader import Reader
from mpibcd.data.info import DataInfo
from mpibcd.data.labels import Where
from mpibcd.data.store.blocks import Stripes, block_offsets
from mpibcd.data.survey import Labelling, Survey, index_base, training_info
from mpibcd.errors import InputError, MpibcdError
from mpibcd.memory import BYTES_A_FEATURE, require_memory
from mpibcd.parallel.team import Team

#: Gives the number of agents for data of so many rows, features and stored entries.
Agents = Callable[[int, int, int], int]

MORE_MEMORY = "use more hosts or --dtype float32, or --layout sparse if most values are zero"
#: Labels are read in pieces, as if each were a row of this many entries.
_ENTRIES_A_LABEL = 16
#: Taller stripes would leave most ranks with nothing to receive while a few are sent everything.
_PIECES_A_STRIPE = 4


@dataclass(frozen=True, eq=False)
class LoadPlan:
    """What every rank must know before it allocates its part."""

    name: str
    info: DataInfo
    dtype: np.dtype[Any]
    #: The precision in which the data is read.
    own_dtype: np.dtype[Any]
    entries: int
    blocks: tuple[int, ...]
    #: Of each block, if the data is sparse.
    nonzeros: tuple[int, ...] | None
    stripes: Stripes
    #: Whether any rank can read any part. Otherwise rank 0 reads for all.
    direct: bool

    def place(self, rank: int) -> tuple[int, int]:
        """The block and the layer that `rank` holds."""
        return divmod(rank, self.stripes.depth)

    def features(self, block: int) -> tuple[int, int]:
        """The first of the file's columns in `block`, and one past the last."""
        return self.blocks[block], min(self.blocks[block + 1], self.info.features)


@contextmanager
def together(team: Team) -> Iterator[None]:
    """`team.together`, which also shares the failures of the system."""
    with team.together():
        try:
            yield
        except MemoryError as error:
            raise InputError(f"the data does not fit in memory ({error}); {MORE_MEMORY}") from None
        except OSError as error:
            raise MpibcdError(f"cannot load the data: {error}") from None


def stored_size(reader: ArrayReader, ranks: int = 1) -> tuple[int, int, NDArray[np.int64] | None]:
    """Rows, features and, if the data is to be held sparse, the nonzeros of each feature."""
    stored, layout = reader.matrix, reader.options.layout
    require_memory(
        stored.features * BYTES_A_FEATURE + stored.rows * 16 // ranks,
        f"{reader.name}: the vectors for {stored.rows:,} rows × {stored.features:,} features",
        "renumber the features without gaps, or use fewer rows",
    )
    sparse = layout == "sparse" if layout else stored.sparse
    return stored.rows, stored.features, stored.column_counts() if sparse else None


def label_ranges(reader: ArrayReader) -> Iterator[tuple[slice, Where]]:
    """The rows in ranges of bounded size, each with the names of its places."""

    def where(top: int) -> Where:
        return lambda at: reader.place(top + at + 1)

    for rows in matrix.row_ranges(reader.matrix.rows, _ENTRIES_A_LABEL):
        yield rows, where(rows.start)


def _is_direct(reader: Reader) -> bool:
    if not isinstance(reader, ArrayReader):
        return False
    if reader.options.labels_file or reader.options.weights_file:
        return False
    return reader.format == "arrays" or reader.matrix.by_column


def _look_through(
    reader: Reader, team: Team, scratch: str | None
) -> tuple[DataInfo, np.dtype[Any], NDArray[np.int64] | None, Survey | None]:
    """The data's description and precision, its columns' nonzeros if sparse, and any survey."""
    labelling, survey, base = Labelling(reader), None, None
    if isinstance(reader, ArrayReader) and _is_direct(reader):
        rows, features, counts = stored_size(reader, team.size)
        own = reader.matrix.dtype
        for some, where in label_ranges(reader):
            labelling.add(reader.labels(some), where)
            team.show_life()
    else:
        survey = Survey(
            reader, labelling=labelling, scratch=scratch, progress=lambda *_: team.show_life()
        )
        base = index_base(reader.options.index_base, survey)
        counts = survey.column_counts(base or 0)
        rows, features, own = survey.rows, len(counts), survey.dtype
        counts = counts if survey.is_sparse(base or 0) else None
    info = training_info(reader, rows, features, counts is not None, labelling.mapping(), base)
    return info, own, counts, survey


def make_plan(
    reader: Reader | None,
    team: Team,
    dtype: DTypeLike | None,
    intercept: bool,
    agents: Agents | None,
    scratch: str | None,
) -> tuple[LoadPlan, Survey | None]:
    """Collective. Only rank 0 has the `reader`, and gets the survey if the data needs one."""
    size: Any = None
    plan: Any = None
    survey = None
    with together(team):
        if reader:
            info, own, counts, survey = _look_through(reader, team, scratch)
            entries = info.rows * info.features if counts is None else int(counts.sum())
            size = info.rows, info.features, entries
    rows, features, entries = team.broadcast(size)
    with together(team):
        count = agents(rows, features, entries) if agents else team.size
        if count < 1 or team.size % count:
            raise InputError(f"{count} agents cannot share {team.size} ranks evenly")
        if reader:
            if intercept and counts is not None:
                counts = np.append(counts, rows)
            blocks = block_offsets(features + intercept, count, counts)
            sums = None if counts is None else tuple(np.add.reduceat(counts, blocks[:-1]).tolist())
            tallest = _PIECES_A_STRIPE * matrix.PIECE_ENTRIES * rows // (entries + rows) + 1
            stripes = Stripes(rows, team.size // count, tallest)
            held = matrix.chosen_dtype(dtype, own)
            plan = LoadPlan(
                reader.name, info, held, own, entries, blocks, sums, stripes, not survey
            )
    return team.broadcast(plan), survey
