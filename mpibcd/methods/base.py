"""What a method must say of itself, and what it is given to work on."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, cast

from mpibcd.errors import InputError
from mpibcd.objectives.linear import LinearShard
from mpibcd.objectives.shard import Shard
from mpibcd.parallel.grid import Grid
from mpibcd.precondition.shape import Shape
from mpibcd.settings import Settings

#: The datasets of a checkpoint's `/state` and their shapes, where None is any length.
Shapes = dict[str, tuple[int | None, ...]]


@dataclass
class Setup:
    """`grid` is how processes hold the variables, and `blocks` how agents own them.

    The two differ in the simulator, where one process holds everything, and where a method splits
    only the rows.
    """

    settings: Settings
    grid: Grid
    blocks: tuple[int, ...]
    #: Replaced whenever the variables change.
    shard: Shard
    shape: Shape
    #: `factors`, `whiten`, `diagonal` or `none`.
    precondition: str
    #: What takes the place of factors that do not fit, if the user left the choice open.
    fallback: str | None
    #: What a method may leave for the next solve of the same session, if there is to be one.
    carry_over: dict[str, Any] | None

    def fall_back(self) -> str:
        """Give up factors for the `fallback`, and return that."""
        assert self.fallback
        self.precondition = self.fallback
        return self.fallback

    @property
    def agents(self) -> int:
        """n."""
        return len(self.blocks) - 1

    @property
    def linear(self) -> LinearShard:
        """The shard, where there is a preconditioner: only data problems have one."""
        return cast(LinearShard, self.shard)


class Method:
    """The maths of one method. A loop in `engine.loops` times, logs and checkpoints it."""

    name: ClassVar[str]
    #: The module of `engine.loops` that runs it.
    loop: str
    #: Whether it uses stale values, and so `--staleness`.
    uses_staleness = True
    #: Its `--staleness`, if none is given.
    staleness = 4
    #: Whether it carries late ranks forward.
    carries_late_ranks = False
    #: Whether it searches for its steps, and so has no phases.
    line_searches = False
    #: Whether it is Algorithm 1 at a fixed step, to which the paper's results apply.
    fixed_step = False
    #: Whether it takes `--momentum`.
    momentum = False
    #: Whether whitening rewrites its columns.
    rewrites = False
    #: Its `--precondition`, if none is given.
    precondition = "auto"

    def __init__(self, setup: Setup) -> None:
        self.setup = setup

    @classmethod
    def check(cls, settings: Settings) -> None:
        """Refuse, by name, what the method does not support. No data has been read yet."""
        if settings.l1 and settings.precondition == "factors":
            raise InputError(
                f"--method {cls.name} cannot use factors under --l1, whose zeros they would mix "
                "up: leave out --precondition"
            )
        if settings.momentum is not None and not cls.momentum:
            raise InputError(f"--momentum belongs to --method accelerated, not {cls.name}")

    @classmethod
    def blocks(cls, settings: Settings, shape: Shape) -> int:
        """How many column blocks the ranks are to hold, of data that is about to be loaded."""
        return settings.agents or shape.ranks

    @classmethod
    def whitening_sweeps(cls, shape: Shape) -> float:
        """What the full Hessian costs it, in sweeps. Factors are tried only where that is much."""
        return 0.0

    @classmethod
    def memory(cls, shape: Shape, whitens: bool) -> int:
        """A rank's bytes beyond its data and the preconditioner."""
        raise NotImplementedError

    @classmethod
    def state_shapes(cls, size: int, state: Mapping[str, Any]) -> Shapes:
        """What a checkpoint of `size` coordinates must hold, given what it does hold."""
        raise NotImplementedError

    def warning(self) -> str | None:
        """What to warn of, even in a quiet run, if the method cannot pay on this problem."""
        return None

    def advice(self) -> str | None:
        """What to tell a user whose problem suits another method."""
        return None
