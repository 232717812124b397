"""How a team's ranks hold the data: by blocks of columns, and within a block by layers of rows."""

from collections.abc import Callable, Sequence
from copy import copy
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpibcd.parallel.team import SubTeam, Team


class Grid:
    """A team and the n + 1 `offsets` of its blocks. Making one is collective.

    Each block has `depth` ranks, and this rank is number `layer` of those that hold block `agent`.
    """

    def __init__(self, team: Team, offsets: tuple[int, ...]) -> None:
        self.team, self.offsets = team, offsets
        #: Each block's coordinates.
        self.spans = [slice(*pair) for pair in pairwise(offsets)]
        self.depth = team.size // len(self.spans)
        self.agent, self.layer = divmod(team.rank, self.depth)
        self.span = self.spans[self.agent]
        #: The ranks that hold the same rows, in the order of their blocks.
        self.across = self._part(len(self.spans), self.layer, self.agent)
        #: The ranks that hold the same block.
        self.down = self._part(self.depth, self.agent, self.layer)

    def with_offsets(self, offsets: Sequence[int]) -> "Grid":
        """The same ranks, holding blocks of other lengths. Not collective."""
        grid = copy(self)
        grid.offsets, grid.spans = tuple(offsets), [slice(*pair) for pair in pairwise(offsets)]
        grid.span = grid.spans[grid.agent]
        return grid

    def _part(self, size: int, colour: int, key: int) -> Team:
        if size == self.team.size:
            return self.team
        return SubTeam(self.team) if size == 1 else self.team.split(colour, key)

    def join(self, block: NDArray[np.float64]) -> NDArray[np.float64]:
        """Collective: the whole vector, from every agent's block."""
        return self.across.join(block, self.offsets)

    def add(self, *numbers: Any) -> list[float]:
        """Collective: each number, which an agent's ranks share, summed over agents."""
        return self.total(*(0.0 if self.layer else number for number in numbers))

    def total(self, *numbers: Any) -> list[float]:
        """Collective: each number summed over all ranks."""
        return self.team.sum(np.array(numbers, np.float64)).tolist()

    def over_rows(self, sums: NDArray[Any], poll: Callable[[], object] | None = None) -> Any:
        """Collective on `down`: complete this layer's `sums` in place, calling `poll` meanwhile."""
        if self.depth > 1:
            finished = self.down.start_sum(sums)

            def ready() -> bool:
                if poll:
                    poll()
                return finished()

            self.down.wait(ready)
        return sums
