"""Load a problem and give each rank its shard of it. Collective."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mpibcd.data.blocks import block_offsets, split_blocks
from mpibcd.data.info import DataInfo
from mpibcd.data.memory import require_memory
from mpibcd.data.options import ReadOptions
from mpibcd.data.share import load_share
from mpibcd.engine.memory import matrix_bytes
from mpibcd.errors import InputError
from mpibcd.methods.precondition import Shape
from mpibcd.problems.catalog import checked_objective, make_objective, start_of
from mpibcd.problems.columns import Columns
from mpibcd.problems.linear import LinearShard
from mpibcd.problems.losses import Logistic, Squared, class_weighted
from mpibcd.problems.objective import Objective, Vector
from mpibcd.problems.shard import ObjectiveShard, Shard
from mpibcd.problems.variables import Variables
from mpibcd.settings import DATA_PROBLEMS, Settings
from mpibcd.team import Team


@dataclass(frozen=True)
class Problem:
    """`offsets` are the blocks of the team's ranks, and `blocks` those of the run's agents."""

    shard: Shard
    offsets: tuple[int, ...]
    blocks: tuple[int, ...]
    start: Vector
    info: DataInfo | None = None
    objective: Objective | None = None


def load_data_problem(
    settings: Settings,
    data: Any,
    options: ReadOptions,
    team: Team,
    agents: int,
    scratch: Path | None,
) -> Problem:
    """Logistic regression or least squares on `data`, a path or `Arrays`."""
    share = load_share(
        data, options, team, dtype=settings.dtype, intercept=settings.intercept, scratch=scratch
    )
    columns, weights = Columns(share.columns), share.weights
    if settings.class_weight:
        weights = class_weighted(share.targets, weights, settings.class_weights())
    kind = Logistic if settings.problem == "logistic" else Squared
    size = share.blocks[-1]
    penalty = np.full(size, settings.l2 / columns.rows)
    penalty[size - settings.intercept :] = 0
    span = slice(*share.blocks[team.rank : team.rank + 2])
    loss = kind(share.targets, weights, columns.dtype)
    shard = LinearShard(columns, loss, penalty, span, share.owned, Variables())
    blocks = share.blocks if agents == team.size else split_blocks(share.columns, agents)
    return Problem(shard, share.blocks, blocks, np.zeros(size), share.info)


def load_objective(settings: Settings, given: Objective | None, team: Team, agents: int) -> Problem:
    """The objective `given`, or else the one that the settings name."""
    with team.together():
        if given is None:
            objective = make_objective(settings.problem, settings.problem_options)
        else:
            objective = checked_objective(given)
        start = start_of(objective)
        offsets, blocks = (block_offsets(objective.size, n, None) for n in (team.size, agents))
    shard = ObjectiveShard(objective, slice(*offsets[team.rank : team.rank + 2]))
    return Problem(shard, offsets, blocks, team.broadcast(start), objective=objective)


def choose_preconditioner(settings: Settings, shape: Shape, team: Team) -> str:
    """`whiten`, `diagonal` or `none`. Not collective."""
    choice = settings.precondition or ("none" if settings.method == "gradient" else "auto")
    if settings.problem not in DATA_PROBLEMS:
        return "none"
    if choice == "auto":
        return "whiten" if shape.suits_whitening() else "diagonal"
    if choice == "whiten":
        dense = shape.rows * shape.size * shape.itemsize // shape.ranks
        needed = matrix_bytes(shape.size, shape.itemsize) + dense * (settings.method != "lockstep")
        what, remedy = f"whitening {shape.size} features", "use --precondition diagonal"
        require_memory(needed, what, remedy, team.ranks_on_host)
    return choice


def require_source(settings: Settings, data: Any, objective: Objective | None) -> None:
    """Refuse data for a problem that takes none, and the reverse."""
    if objective is None and settings.problem in DATA_PROBLEMS and data is None:
        raise InputError(f"--problem {settings.problem} needs a data file")
    if settings.problem not in DATA_PROBLEMS and data is not None:
        raise InputError(
            f"--problem {settings.problem} takes no data file; "
            f"the problems that do are {' and '.join(DATA_PROBLEMS)}"
        )
