"""Load a problem once, and give each rank its shard of it for any number of solves. Collective."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from mpibcd.data.info import DataInfo
from mpibcd.data.options import ReadOptions
from mpibcd.data.store.blocks import block_offsets, split_blocks
from mpibcd.data.store.tile import Tile, load_tile
from mpibcd.errors import InputError
from mpibcd.memory import require_memory
from mpibcd.objectives.centring import Centring
from mpibcd.objectives.columns import Columns
from mpibcd.objectives.linear import LinearShard
from mpibcd.objectives.loss import class_weighted
from mpibcd.objectives.objective import Objective, Vector
from mpibcd.objectives.penalty import Penalty
from mpibcd.objectives.shard import ObjectiveShard, Point, Shard
from mpibcd.parallel.grid import Grid
from mpibcd.parallel.team import Team
from mpibcd.precondition.shape import Shape
from mpibcd.problems.catalog import checked_objective, make_objective, start_of
from mpibcd.registry import LOSSES, METHODS, PENALTIES
from mpibcd.runfile.checkpoint import Checkpoint
from mpibcd.settings import Settings

#: A target whose mean is this many spreads from 0 is centred.
_FAR = 10.0


@dataclass(frozen=True)
class LoadedProblem:
    """`grid` holds the blocks of the team's ranks, and `blocks` are those of the run's agents."""

    shard: Shard
    grid: Grid
    blocks: tuple[int, ...]
    start: Vector
    info: DataInfo | None = None
    objective: Objective | None = None
    centring: Centring | None = None
    #: What a method may leave for the next solve.
    carry_over: dict[str, Any] | None = None
    #: The state at x = 0, by whether that is the user's 0. It does not depend on the penalties.
    origins: dict[bool, Point] = field(default_factory=dict)


@dataclass(frozen=True)
class Loaded:
    """A rank's tile, and what it was loaded from and for."""

    data: Any
    form: tuple[Any, ...]
    #: What the method chose its blocks by.
    shape: Shape
    tile: Tile
    grid: Grid


class Session:
    """A team's data, read by the first solve that needs it.

    Later solves may differ in anything but the data and how it is held. Without `keep`, the
    first solve takes the data over, and may overwrite it.
    """

    def __init__(self, team: Team, keep: bool = True) -> None:
        self.team, self._keep = team, keep
        self._held: Loaded | None = None

    def load(
        self,
        settings: Settings,
        data: Any,
        options: ReadOptions,
        scratch: Path | None,
        centre: bool | Vector = True,
    ) -> Loaded:
        """This rank's tile of `data`, a path or `Arrays`, as the settings' method would hold it."""
        team, held, method = self.team, self._held, METHODS[settings.method]
        options = replace(options, regression=settings.regression, multiclass=settings.multiclass)
        # Unscaled steps in centred coordinates would not be those of the paper's algorithm.
        scaled = (settings.precondition or method.precondition) != "none" or not method.fixed_step
        centre = centre if settings.intercept and scaled else False
        form, shapes = (options, settings.dtype, settings.intercept, centre is False), []

        def blocks(rows: int, features: int, entries: int) -> int:
            itemsize = np.dtype(settings.dtype or "float64").itemsize
            shapes.append(Shape(rows, features, entries, itemsize, team.size))
            return min(method.blocks(settings, shapes[-1]), team.size)

        if held and held.data is data and held.form == form:
            shape = held.shape
            if blocks(shape.rows, shape.size, shape.entries) == len(held.grid.spans):
                return held
        self._held = held = None
        how: dict[str, Any] = {"dtype": settings.dtype, "intercept": settings.intercept}
        tile = load_tile(data, options, team, scratch=scratch, agents=blocks, centre=centre, **how)
        loaded = Loaded(data, form, shapes[-1], tile, Grid(team, tile.blocks))
        self._held = loaded if self._keep else None
        return loaded

    def data_problem(
        self,
        settings: Settings,
        data: Any,
        options: ReadOptions,
        agents: int,
        scratch: Path | None,
        checkpoint: Checkpoint | None = None,
    ) -> LoadedProblem:
        """The settings' loss and penalties on `data`, centred as it was for any `checkpoint`."""
        centring = checkpoint.centring if checkpoint else None
        centre = centring.columns[:-1] if centring else not checkpoint
        loaded = self.load(settings, data, options, scratch, centre)
        tile, grid, kind = loaded.tile, loaded.grid, LOSSES[settings.problem]
        size, rows, weights = tile.blocks[-1], tile.info.rows, tile.weights
        if not (checkpoint or loaded.form[-1]):
            centring = _centring(tile, grid, kind.shifts)
        names = tile.info.labels.names if tile.info.labels else ()
        if settings.class_weight:
            weights = class_weighted(tile.targets, weights, settings.class_weights(), names, grid)
        shares = (np.arange(size) < size - settings.intercept) / rows
        penalty = Penalty(np.zeros(size))
        for name in PENALTIES:
            penalty = PENALTIES[name].added(penalty, settings, shares)
        with self.team.together():  # a loss may refuse targets that only one layer holds
            loss = kind(tile.targets - (centring.target if centring else 0), weights)
        owned = tile.owned and not self._keep
        shard = LinearShard(Columns(tile.columns), loss, penalty, grid, grid.span, rows, owned)
        blocks, method = tile.blocks, METHODS[settings.method]
        if agents != len(grid.spans) and self.team.size == 1 and not method.carries_late_ranks:
            blocks = split_blocks(tile.columns, agents)
        elif agents != len(grid.spans):  # the ranks split only the rows
            blocks = tuple(size * agent // agents for agent in range(agents + 1))
        loss.classes = len(names) if settings.multiclass else 1
        shard = shard.with_classes(loss.classes)
        blocks = tuple(offset * shard.classes for offset in blocks)
        return LoadedProblem(
            shard, shard.grid, blocks, np.zeros(shard.size), tile.info, centring=centring
        )

    def objective_problem(
        self, settings: Settings, given: Objective | None, agents: int
    ) -> LoadedProblem:
        """The objective `given`, or else the one that the settings name."""
        team = self.team
        with team.together():
            if given is None:
                objective = make_objective(settings.problem, settings.problem_options)
            else:
                objective = checked_objective(given)
            start = start_of(objective)
            offsets, blocks = (block_offsets(objective.size, n, None) for n in (team.size, agents))
        grid = Grid(team, offsets)
        shard = ObjectiveShard(objective, grid.span)
        return LoadedProblem(shard, grid, blocks, team.broadcast(start), objective=objective)


def _centring(tile: Tile, grid: Grid, shifts: bool) -> Centring | None:
    """The loader's offsets, with the target's if it is large and the loss `shifts` with it."""
    columns, target = np.zeros(tile.blocks[-1]), 0.0
    if tile.centre is not None:
        columns[: tile.info.features] = tile.centre[: tile.info.features]
    if shifts:
        share = (grid.agent == 0) / tile.info.rows
        (mean,) = grid.total(share * tile.targets.sum())
        (spread,) = grid.total(share * np.abs(tile.targets - mean).sum())
        target = mean if abs(mean) > _FAR * spread else 0.0
    return Centring(columns, target) if target or columns.any() else None


def choose_preconditioner(settings: Settings, shape: Shape, team: Team) -> str:
    """The user's choice, or what `auto` takes where factors do not fit. Not collective."""
    method = METHODS[settings.method]
    choice = (settings.precondition or method.precondition) if shape.rows else "none"
    if choice == "auto":
        separable = settings.l1 and method.rewrites  # a proximal step needs the user's axes
        return "whiten" if shape.suits_whitening() and not separable else "diagonal"
    if choice == "whiten":
        dense = shape.rows * shape.size * shape.itemsize // shape.ranks
        needed = shape.matrix_bytes() + dense * method.rewrites
        what, remedy = f"whitening {shape.size} features", "use --precondition diagonal"
        require_memory(needed, what, remedy, team.ranks_on_host)
    return choice


def first_preconditioner(settings: Settings, shape: Shape, team: Team) -> tuple[str, str | None]:
    """The preconditioner to start with, and under `auto` the one that may replace factors."""
    method, choice = METHODS[settings.method], choose_preconditioner(settings, shape, team)
    if (settings.precondition or method.precondition) != "auto" or not shape.rows or settings.l1:
        return choice, None
    return "factors" if shape.factor_ranks(method.whitening_sweeps(shape)) else choice, choice


def require_source(settings: Settings, data: Any, objective: Objective | None) -> None:
    """Refuse data for a problem that takes none, and the reverse."""
    if objective is None and settings.problem in LOSSES and data is None:
        raise InputError(f"--problem {settings.problem} needs a data file")
    if settings.problem not in LOSSES and data is not None:
        raise InputError(
            f"--problem {settings.problem} takes no data file; "
            f"the problems that do are {' and '.join(LOSSES)}"
        )
