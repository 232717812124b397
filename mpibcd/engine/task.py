"""What every rank knows about the solve it is part of."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

from mpibcd.engine.stopping import Reading
from mpibcd.methods.curvature import Split
from mpibcd.methods.precondition import Shape
from mpibcd.problems.linear import LinearShard
from mpibcd.problems.objective import Objective, Vector
from mpibcd.problems.shard import Shard
from mpibcd.runfile.checkpoint import Checkpoint
from mpibcd.runfile.log import Times
from mpibcd.settings import Settings


@dataclass
class Task:
    """`split` is how processes hold the variables, and `blocks` how agents own them.

    The two differ only in the simulator, where one process holds everything.
    """

    settings: Settings
    split: Split
    blocks: tuple[int, ...]
    #: Replaced whenever the variables change.
    shard: Shard
    shape: Shape
    #: `whiten`, `diagonal` or `none`.
    precondition: str
    #: The first point, in the user's coordinates.
    start: Vector
    objective: Objective | None
    checkpoint: Checkpoint | None
    last_tick: int
    #: Whether this rank has been asked to stop.
    interrupted: Callable[[], bool]
    #: When the process began, by `time.perf_counter`. The time limit counts from here.
    launched: float
    #: The reading at the problem's own start, where the solve begins elsewhere.
    origin: Reading | None = None
    #: Set while the variables are those that `methods.softening.soften` made.
    softness: float | None = None
    times: Times = field(default_factory=Times)
    began: float = field(default_factory=time.perf_counter)

    @property
    def agents(self) -> int:
        """n."""
        return len(self.blocks) - 1

    @property
    def staleness(self) -> int:
        """B as used."""
        return 1 if self.settings.method == "lockstep" else self.settings.staleness

    @property
    def single(self) -> bool:
        """Whether the data is in float32."""
        return self.shard.dtype.itemsize == 4

    def curvature_moved(self, then: float, now: float) -> bool:
        """Whether f has fallen from `then` to `now` by enough to date the preconditioner."""
        shard = self.shard
        if not isinstance(shard, LinearShard) or shard.loss.quadratic:
            return False
        factors = {"whiten": 1.001, "diagonal": 1.5}
        return self.precondition in factors and then > factors[self.precondition] * now

    def seconds(self) -> float:
        """Solver time so far, over all resumes."""
        return time.perf_counter() - self.began
