"""What a solve is asked for, and what can be refused before any data is read."""

import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mpibcd.data.info import DataInfo
from mpibcd.data.options import ReadOptions
from mpibcd.engine.schedules import Simulation
from mpibcd.engine.session import require_source
from mpibcd.errors import InputError
from mpibcd.objectives.objective import Objective, Vector
from mpibcd.registry import LOSSES, METHODS
from mpibcd.runfile.claim import claim_output
from mpibcd.settings import Settings


@dataclass(frozen=True, kw_only=True)
class Request:
    """Everything a solve is asked for. Every rank passes the same."""

    settings: Settings
    #: A path or `Arrays`, for a data problem.
    data: Any = None
    read_options: ReadOptions = field(default_factory=ReadOptions)
    #: Stands for the objective that `settings.problem` would name.
    objective: Objective | None = None
    output: Path | None = None
    force: bool = False
    resume: bool = False
    #: A run file, or an array.
    warm_start: Any = None
    check_gradient: bool = False
    #: Simulate in this process instead of running on the team's ranks.
    simulation: Simulation | None = None
    verbose: bool = False
    interrupted: Callable[[], bool] = lambda: False
    #: Rank 0 calls it with each doubt about how the data was read.
    warn: Callable[[str], object] = lambda text: None
    launched: float = field(default_factory=time.perf_counter)
    #: Gives the metrics of a solution on the data's test split.
    assess: Callable[[Vector, DataInfo], Mapping[str, float]] | None = None


def check_request(request: Request, agents: int, ranks: int) -> None:
    """Refuse what can be refused before any data is read."""
    settings, output = request.settings, request.output
    require_source(settings, request.data, request.objective)
    if not request.simulation and ranks % agents:
        divisors = [count for count in range(1, ranks + 1) if ranks % count == 0]
        nearest = [d for d in divisors if d < agents][-1:] + [d for d in divisors if d > agents][:1]
        raise InputError(
            f"--agents {agents} does not divide the {ranks} ranks: "
            f"use --agents {' or '.join(map(str, nearest))}"
        )
    if agents < ranks and settings.problem not in LOSSES:
        raise InputError(f"--agents splits rows, and --problem {settings.problem} has none")
    count = ranks if METHODS[settings.method].line_searches and not request.simulation else agents
    if settings.slow_rank is not None and settings.slow_rank >= count:
        raise InputError(f"--slow-rank {settings.slow_rank} is not among ranks 0 to {count - 1}")
    injected = settings.delay_messages or settings.skip_ticks or settings.stall_chance
    injected = injected or settings.sweep_seconds
    if request.simulation and (injected or settings.slow_rank is not None):
        raise InputError("the simulator takes its delays from --schedule; injection is for solve")
    if request.check_gradient and settings.problem in LOSSES:
        raise InputError("--check-gradient is for a problem that takes no data file")
    if request.resume and not output:
        raise InputError("resuming needs an output path")
    if request.resume and request.force:
        raise InputError("--resume continues a run and --force replaces it: choose one")
    data = request.data
    is_file = isinstance(data, str | Path) and Path(data).exists()
    if is_file and output and output.exists() and output.samefile(data):
        raise InputError(f"the output {output} is the data file: choose another path")


def claim(request: Request, output: Path, stack: ExitStack) -> bool:
    """Hold `output` until the `stack` closes, and say whether what is there is to be continued."""
    stack.enter_context(claim_output(output))
    if request.force or not output.exists():
        return False
    if not request.resume:
        raise InputError(f"{output} exists: continue it with --resume or replace it with --force")
    return True
