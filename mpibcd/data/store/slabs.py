"""Bring each rank its part of the matrix, so that all together read it once.

A range of columns is scattered all over a dense file. So the ranks take turns to read slabs of
whole rows, and pass each part on to the rank that holds it. The functions here are collective,
and return this rank's term of the matrix's checksum.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.sparse import issparse, vstack

from mpibcd.data import matrix
from mpibcd.data.fingerprint import checksum
from mpibcd.data.formats.binary import ArrayReader
from mpibcd.data.formats.stored import Stored
from mpibcd.data.labels import to_targets
from mpibcd.data.matrix import Matrix, refuse_non_finite
from mpibcd.data.store.blocks import numbers_in
from mpibcd.data.store.part import ColumnCollector, TargetCollector
from mpibcd.data.store.plan import LoadPlan, together
from mpibcd.data.survey import Survey
from mpibcd.parallel.team import Team

#: A stripe that is read alone may waste one seam's rows, so it must span this many.
_SEAMS_A_STRIPE = 16
#: The entries that a slab may have even if a rank's whole part has fewer.
_LARGEST_SLAB = 1 << 24


def read_stored(reader: ArrayReader, plan: LoadPlan, team: Team, columns: ColumnCollector) -> int:
    """Fill `columns` from a matrix that every rank has open."""
    with together(team):
        seams = reader.matrix.seams()
    if reader.format == "arrays" or _reads_alone(reader.matrix, len(seams), plan, team):
        with together(team):
            return _read_own(reader.matrix, plan, team, columns)
    slabs, total = _slabs(seams, plan, team.size), 0
    for first in range(0, len(slabs), team.size):
        turn, slab = dict(enumerate(slabs[first : first + team.size])), None
        with together(team):
            if rows := turn.get(team.rank):
                slab = _stacked(list(reader.matrix.pieces(0, plan.info.features, rows)))
                total += _checked(slab, plan, rows.start, 0)
        _pass_on(slab, turn, plan, team, columns)
    return total


def read_surveyed(
    survey: Survey | None,
    plan: LoadPlan,
    team: Team,
    columns: ColumnCollector,
    vectors: TargetCollector,
) -> int:
    """Fill `columns` and `vectors` from rank 0, which alone has the `survey`."""
    info = plan.info
    base = info.options.index_base if info.options.format == "libsvm" else 0
    batches = survey.batches() if survey else iter(())
    top = total = 0
    while top < info.rows:
        slab = None
        found: Any = None
        with together(team):
            if survey:
                batch = next(batches)
                assert batch.labels is not None
                targets = to_targets(batch.labels, info.labels, survey.reader.where(batch))
                slab, found = batch.columns(base or 0, info.features), (targets, batch.weights)
                total += _checked(slab, plan, top, 0)
        targets, weights = team.broadcast(found)
        vectors.add(targets, weights)
        _pass_on(slab, {0: slice(top, top + len(targets))}, plan, team, columns)
        top += len(targets)
    return total


def _reads_alone(stored: Stored, seams: int, plan: LoadPlan, team: Team) -> bool:
    """Whether each rank had better take its own part straight from the file."""
    if plan.stripes.depth == 1 and (team.size == 1 or stored.sparse):
        return True
    if (
        plan.stripes.depth == team.size
        and plan.stripes.height * seams >= _SEAMS_A_STRIPE * stored.rows
    ):
        return True
    # Chunks that run down whole columns leave no slab small enough to hold.
    return not stored.sparse and plan.entries / seams > max(_LARGEST_SLAB, plan.entries / team.size)


def _slabs(seams: Sequence[int], plan: LoadPlan, ranks: int) -> list[slice]:
    """Ranges of rows from seam to seam: even, small, and if possible as many for each rank."""
    pieces = min(len(plan.blocks) // 5 + 1, 4)  # many blocks would make the messages tiny
    turns = plan.entries // (ranks * pieces * matrix.PIECE_ENTRIES) + 1
    count = min(turns * ranks, len(seams))
    cuts = [seams[slab * len(seams) // count] for slab in range(count)]
    return [slice(*pair) for pair in pairwise([*cuts, plan.info.rows])]


def _stacked(pieces: list[Matrix]) -> Matrix:
    if len(pieces) == 1:
        return pieces[0]
    return vstack(pieces, format="csr") if issparse(pieces[0]) else np.vstack(pieces)


def _checked(piece: Matrix, plan: LoadPlan, row: int, column: int) -> int:
    """The checksum of the piece whose corner is at (`row`, `column`), which must be finite."""
    term, finite = checksum(piece, row, column)
    if not finite:
        refuse_non_finite(piece, plan.name, row, column)
    return term


def _read_own(stored: Stored, plan: LoadPlan, team: Team, columns: ColumnCollector) -> int:
    total = 0
    for rows in plan.stripes.ranges(plan.place(team.rank)[1]):
        top = rows.start
        for piece in stored.pieces(columns.first, columns.last, rows):
            total += _checked(piece, plan, top, columns.first)
            columns.add(piece)
            top += piece.shape[0]
            team.show_life()
    return total


def _pass_on(
    slab: Matrix | None,
    turn: dict[int, slice],
    plan: LoadPlan,
    team: Team,
    columns: ColumnCollector,
) -> None:
    """Deal out the slabs of one `turn`, which gives each reading rank's rows in file order."""
    stripes, agents, outgoing = plan.stripes, len(plan.blocks) - 1, {}
    if slab is not None:
        rows = turn[team.rank]
        for layer, ranges in stripes.within(rows).items():
            part = slab if ranges == [rows] else slab[numbers_in(ranges) - rows.start]
            # Cutting a CSR matrix takes a pass over all its entries for each block.
            part = part.tocsc() if issparse(part) and agents > 2 else part
            for block in range(agents):
                cut = matrix.window(part, *plan.features(block))
                cut = cut if issparse(cut) else np.ascontiguousarray(cut)
                outgoing[block * stripes.depth + layer] = cut
    layer = plan.place(team.rank)[1]
    pieces = team.trade(outgoing, [rank for rank in turn if stripes.ranges(layer, turn[rank])])
    with together(team):
        for piece in pieces:
            columns.add(piece)
