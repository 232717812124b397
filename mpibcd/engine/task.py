"""What every rank knows about the solve it is part of."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import cast

import numpy as np

from mpibcd.engine.schedules import Simulation
from mpibcd.engine.stopping import Reading, Terms
from mpibcd.methods.base import Method, Setup
from mpibcd.methods.blocks.method import BlockMethod
from mpibcd.methods.lockstep import Lockstep
from mpibcd.objectives.centring import Centring
from mpibcd.objectives.objective import Vector
from mpibcd.registry import METHODS
from mpibcd.runfile.checkpoint import Checkpoint
from mpibcd.runfile.log import Times
from mpibcd.solver.data_problem import DataProblem
from mpibcd.solver.problem import Pacing


@dataclass
class Task(Setup):
    """A method's setup, with what its loop needs."""

    #: The first point, or the checkpoint's. Loops and methods see only centred coordinates.
    start: Vector
    centring: Centring | None
    checkpoint: Checkpoint | None
    simulation: Simulation | None
    last_tick: int
    #: Whether this rank has been asked to stop.
    interrupted: Callable[[], bool]
    #: When the process began, by `time.perf_counter`. The time limit counts from here.
    launched: float
    #: The reading at the problem's own start, where the solve begins elsewhere.
    origin: Reading | None = None
    times: Times = field(default_factory=Times)
    setup_seconds: float = 0.0
    setup_bytes: int = 0
    began: float = field(default_factory=time.perf_counter)

    def __post_init__(self) -> None:
        self.method: Method = METHODS[self.settings.method](self)
        #: B as used.
        self.staleness = self.settings.staleness if self.method.uses_staleness else 1

    @property
    def block_method(self) -> BlockMethod:
        """The method, in the loop of phases."""
        return cast(BlockMethod, self.method)

    @property
    def lockstep(self) -> Lockstep:
        """The method, in a synchronous loop."""
        return cast(Lockstep, self.method)

    @property
    def first_tick(self) -> int:
        """Where this solve begins."""
        return self.checkpoint.tick if self.checkpoint else 0

    def data_problem(self, pacing: Pacing = nullcontext) -> DataProblem:
        """f, for the synchronous solver."""
        given = self.linear, self.shape, self.precondition, self.settings.seed
        return DataProblem(*given, pacing, self.fall_back if self.fallback else None)

    def terms(self) -> Terms:
        """What the method's stop depends on."""
        settings, shard, fixed = self.settings, self.shard, self.method.fixed_step
        chosen = not self.method.line_searches and (settings.step or settings.momentum is not None)
        ridges = shard.penalty.ridge[: shard.size - settings.intercept * shard.classes]
        return Terms(
            settings.tol,
            self.shape.itemsize,
            self.staleness,
            self.last_tick,
            on_data=self.shape.rows > 0,
            outliers=self.shape.rows > 0 and self.linear.sizes.outliers,
            fixed_step=fixed,
            own_pace=not (fixed or chosen),
            ridge=0.0 if fixed or not len(ridges) else float(ridges.min()),
            least=shard.least,
            exacting=not self.shape.rows or self.linear.sizes.exacting,
        )

    def read(
        self,
        tick: int,
        objective: float,
        x: Vector,
        gradient: Vector,
        decrement: float = 0.0,
        blocks: bool = False,
    ) -> Reading:
        """The reading where the smooth part of f has this `gradient`.

        If `x` and `gradient` are this rank's `blocks` and not whole, it is collective.
        """
        shard, centred = self.shard, None
        if blocks and self.centring:
            x, gradient, blocks = self.grid.join(x), self.grid.join(gradient), False
        span = shard.span if blocks else slice(None)
        penalty = shard.penalty[span]
        shortest = penalty.residual(x, gradient)
        squares = [float(shortest @ shortest), shard.squared_noise(x, span, objective)]
        squares.append(0.0 if penalty.smooth else np.square(gradient - shortest).sum())
        norm, noise, cancelled = np.sqrt(self.grid.add(*squares) if blocks else squares).tolist()
        if self.centring:
            shortest = penalty.residual(x, self.centring.user_gradient(gradient))
            norm, centred = float(np.linalg.norm(shortest)), norm
        return Reading(tick, objective, norm, decrement, noise, centred, cancelled)

    @contextmanager
    def setting_up(self) -> Iterator[None]:
        """Count the block's time and bytes as set-up."""
        began, sent = time.perf_counter(), self.grid.team.bytes_sent
        yield
        self.setup_seconds += time.perf_counter() - began
        self.setup_bytes += self.grid.team.bytes_sent - sent

    def seconds(self) -> float:
        """Solver time so far, over all resumes."""
        return time.perf_counter() - self.began

    def fall(self, then: float, now: Reading) -> float:
        """By what factor f has fallen since it was `then`, as a sign that its curvature moved."""
        least = self.shard.least
        return 1.0 if self.shard.quadratic else (then - least) / max(now.objective - least, 1e-300)

    def agent_times(self) -> list[dict[str, float]]:
        """Collective: where each agent's time went. Only rank 0 is told."""
        team = self.grid.team
        times = team.gather(self.times.attributes())[:: max(team.size // self.agents, 1)]
        return times * max(self.agents // team.size, 1)
