"""Deal rows out, so that ranks which hold blocks of columns see some of them whole. Collective."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.sparse import hstack

from mpibcd.objectives.columns import Array
from mpibcd.objectives.linear import LinearShard
from mpibcd.parallel.grid import Grid

_BATCH_BYTES = 6 << 20


class WholeRows:
    """Deals rows out in batches, so that each rank sees some of them with all their columns."""

    def __init__(self, grid: Grid, count: int, dtype: np.dtype) -> None:
        self.team, self.count = grid.across, count
        self.spans = grid.spans
        size = grid.offsets[-1]
        longest = max(_BATCH_BYTES // (size * dtype.itemsize), 1)
        self.rounds = -(-count // (longest * self.team.size))
        longest = count // max(self.rounds * self.team.size, 1) + 1
        self._whole = np.empty((longest, size), dtype)
        self._pieces = self.buffers()

    def buffers(self) -> list[Array]:
        """For each block, room for its columns of one rank's rows."""
        return [np.empty_like(self._whole[:, span], order="C") for span in self.spans]

    def __iter__(self) -> Iterator[list[slice]]:
        """For each round, the positions dealt to each rank."""
        ranks, hands = self.team.size, self.rounds * self.team.size
        for first in range(0, hands, ranks):
            cuts = [(first + k) * self.count // hands for k in range(ranks + 1)]
            yield [slice(*pair) for pair in pairwise(cuts)]

    def gather(self, outgoing: list[Array]) -> Array:
        """This rank's whole rows, given its columns of every rank's rows."""
        own = outgoing[self.team.rank]
        whole, pieces = self._whole[: len(own)], [piece[: len(own)] for piece in self._pieces]
        self.team.swap(outgoing, pieces)
        pieces[self.team.rank] = own
        return np.concatenate(pieces, axis=1, out=whole)

    def scatter(self, whole: Array, incoming: list[Array]) -> None:
        """The reverse of `gather`."""
        pieces = [piece[: len(whole)] for piece in self._pieces]
        pieces[self.team.rank] = incoming[self.team.rank]
        for piece, span in zip(pieces, self.spans, strict=True):
            piece[:] = whole[:, span]
        self.team.swap(pieces, incoming)


def whole_rows(shard: LinearShard, rows: Array) -> Iterator[tuple[Any, Array, slice]]:
    """This rank's share of `rows`: a matrix of all columns, its rows to use, and their places."""
    columns, grid = shard.columns.single, shard.grid
    across = grid.across
    if across.size == 1:
        yield columns.matrix, rows, slice(None)
    elif columns.sparse:
        hands = [slice(agent, None, across.size) for agent in range(across.size)]
        pieces = {agent: columns.matrix[rows[hand]] for agent, hand in enumerate(hands)}
        whole = hstack(across.trade(pieces, range(across.size)), "csr")
        yield whole, np.arange(whole.shape[0]), hands[grid.agent]
    else:
        features = grid.with_offsets([at // shard.classes for at in grid.offsets])
        dealer = WholeRows(features, len(rows), shard.dtype)
        rooms = [np.empty_like(dealer.buffers()[grid.agent]) for _ in grid.spans]
        for hands in dealer:
            whole = dealer.gather(list(map(columns.copy_rows, (rows[h] for h in hands), rooms)))
            yield whole, np.arange(len(whole)), hands[grid.agent]
