"""`lockstep`: synchronous preconditioned L-BFGS, by rows on tall data and by columns otherwise."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from mpibcd.methods.base import Method, Setup, Shapes
from mpibcd.methods.proximal.newton import ProximalNewton
from mpibcd.methods.quasi_newton.columns import ColumnIteration
from mpibcd.methods.quasi_newton.history import history_length
from mpibcd.methods.quasi_newton.iteration import Iteration
from mpibcd.precondition.shape import Shape
from mpibcd.registry import LOSSES, METHODS

if TYPE_CHECKING:
    from mpibcd.settings import Settings

#: The fewest rows a feature for which one sweep an iteration beats two and an exact line search.
_TALL = 4
#: The fewest entries a feature on each rank. With fewer, choosing a step outlasts the sweep.
_LEAST_ENTRIES = 8


def rows_pay(shape: Shape) -> bool:
    """Whether splitting the rows is faster than splitting the columns."""
    busy = shape.entries >= _LEAST_ENTRIES * shape.size * shape.ranks
    return shape.rows >= _TALL * shape.size and busy


@METHODS.register
class Lockstep(Method):
    """Chooses the split, and with it the loop. The maths is in `methods.quasi_newton`."""

    name, uses_staleness, line_searches = "lockstep", False, True

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.loop = "rounds" if self.iteration() else "quorum"

    @classmethod
    def check(cls, settings: "Settings") -> None:
        super().check(settings)
        ProximalNewton.check(settings)

    @classmethod
    def by_rows(cls, settings: "Settings", shape: Shape) -> bool:
        """Whether to split the rows of this data, unless `--agents` says otherwise."""
        return settings.l1 > 0 or rows_pay(shape)

    @classmethod
    def blocks(cls, settings: "Settings", shape: Shape) -> int:
        return settings.agents or (1 if cls.by_rows(settings, shape) else shape.ranks)

    def iteration(self) -> type[Iteration] | None:
        """What the loop of rounds runs, or None for L-BFGS by rows, which has its own loop."""
        setup = self.setup
        if ProximalNewton.suits(setup):
            return ProximalNewton
        if setup.settings.problem not in LOSSES or len(setup.grid.spans) > 1:
            return ColumnIteration
        split = setup.grid.depth > 1
        return None if split or self.by_rows(setup.settings, setup.shape) else ColumnIteration

    @classmethod
    def memory(cls, shape: Shape, whitens: bool) -> int:
        """Rank 0 holds the whole history, at least while it writes a checkpoint."""
        return 16 * history_length(shape.size) * shape.size

    @classmethod
    def state_shapes(cls, size: int, state: Mapping[str, Any]) -> Shapes:
        if "proximal" in state:
            return {"proximal": ()}
        pairs = (count, size) if (count := len(state.get("moves", ()))) else (0,)
        anchor: Shapes = {"anchor": (size,), "anchor_tick": (), "anchor_objective": ()}
        of_rows: Shapes = {"levels": (count,), "exact": ()}
        return {
            "moves": pairs,
            "changes": pairs,
            **anchor,
            **(of_rows if "levels" in state else {}),
        }
