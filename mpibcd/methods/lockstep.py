"""`lockstep`: the synchronous solver, by rows on tall data and by columns otherwise."""

import math
from collections.abc import Mapping
from typing import Any, cast

from mpibcd.errors import InputError
from mpibcd.methods.base import Method, Setup, Shapes
from mpibcd.precondition.inverse import inverse_sweeps
from mpibcd.precondition.shape import Shape
from mpibcd.registry import METHODS
from mpibcd.settings import Settings
from mpibcd.solver.data_problem import DataProblem
from mpibcd.solver.directions.history import history_bytes
from mpibcd.solver.directions.lbfgs import Lbfgs
from mpibcd.solver.directions.proximal_newton import ProximalNewton
from mpibcd.solver.problem import Iterate, Problem
from mpibcd.solver.proximal.steps import Curvature
from mpibcd.solver.proximal.working import longest_head
from mpibcd.solver.searches import search_margins, search_proximal, search_wolfe
from mpibcd.solver.solver import Solver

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
    """Chooses the split, and with it the loop and the solver. The maths is in `solver`."""

    name, uses_staleness, line_searches = "lockstep", False, True
    staleness = 1

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        whole = setup.shape.rows and len(setup.grid.spans) == 1 and not self._proximal()
        led = whole and (setup.grid.depth > 1 or self.by_rows(setup.settings, setup.shape))
        self.loop = "rows" if led else "rounds"

    @classmethod
    def check(cls, settings: Settings) -> None:
        super().check(settings)
        if settings.l1 and (settings.agents or 1) > 1:
            raise InputError(
                "with --l1, --method lockstep splits only the rows: leave out --agents, or use "
                "--method accelerated"
            )
        if settings.l1 and settings.precondition == "none":
            raise InputError(
                "with --l1, --method lockstep needs at least --precondition diagonal; "
                "--method gradient takes unscaled steps"
            )

    @classmethod
    def by_rows(cls, settings: Settings, shape: Shape) -> bool:
        """Whether to split the rows of this data, unless `--agents` says otherwise."""
        return settings.l1 > 0 or rows_pay(shape)

    @classmethod
    def blocks(cls, settings: Settings, shape: Shape) -> int:
        return settings.agents or (1 if cls.by_rows(settings, shape) else shape.ranks)

    @classmethod
    def whitening_sweeps(cls, shape: Shape) -> float:
        return inverse_sweeps(shape, "whiten", 1)

    def solver(self, problem: Problem, at: Iterate) -> Solver:
        """The direction and the search that suit the problem."""
        setup = self.setup
        if self._proximal():
            shared = setup.carry_over
            known = None if shared is None else shared.setdefault("curvature", Curvature())
            matrix = setup.settings.precondition != "diagonal"
            direction = ProximalNewton(cast(DataProblem, problem), matrix, known)
            return Solver(problem, direction, search_proximal, at)

        def cost(kind: str | None) -> float:
            kind = kind or setup.precondition
            if kind == "none":
                return math.inf
            # Where the search reads no data, a step takes two sweeps.
            sweeps = 2 if isinstance(problem, DataProblem) else 1
            return inverse_sweeps(setup.shape, kind, setup.shard.classes) / sweeps

        if isinstance(problem, DataProblem):
            return Solver(problem, Lbfgs(problem, cost, False), search_margins, at)
        return Solver(problem, Lbfgs(problem, cost, problem.convex), search_wolfe, at)

    def warning(self) -> str | None:
        settings = self.setup.settings
        stale = settings.staleness > 1 and not self.uses_staleness
        given = {"--step": settings.step, "--staleness": stale}
        ignored = " and ".join(name for name, value in given.items() if value)
        cause = "searches for its steps" + " and is synchronous" * (not self.uses_staleness)
        return f"--method {self.name} {cause}, so it ignores {ignored}" if ignored else None

    def _proximal(self) -> bool:
        """Whether the penalty has corners, or many solves can share one Hessian matrix."""
        setup = self.setup
        shares = setup.carry_over is not None and setup.precondition == "whiten"
        shares = shares and len(setup.grid.spans) == 1 and not self.carries_late_ranks
        return not setup.shard.penalty.smooth or (
            shares and setup.shard.size <= longest_head(setup.linear)
        )

    @classmethod
    def memory(cls, shape: Shape, whitens: bool) -> int:
        """Rank 0 holds the whole history, at least while it writes a checkpoint."""
        return history_bytes(shape.size, shape.itemsize)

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
