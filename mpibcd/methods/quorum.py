"""`quorum`: `lockstep` by rows, going on without the ranks that are late."""

from mpibcd.errors import InputError
from mpibcd.methods.lockstep import Lockstep
from mpibcd.precondition.shape import Shape
from mpibcd.registry import LOSSES, METHODS
from mpibcd.settings import Settings

#: With fewer ranks a quorum is all of them.
_LEAST_RANKS = 3


@METHODS.register
class Quorum(Lockstep):
    """See `solver.crew.ledger` for how a late rank is carried forward."""

    name, uses_staleness, carries_late_ranks = "quorum", True, True
    #: A rank that is k times slower contributes points that are up to 2k ticks old.
    staleness = 12

    @classmethod
    def check(cls, settings: Settings) -> None:
        super().check(settings)
        if settings.problem not in LOSSES:
            raise InputError(
                f"--method quorum splits the rows of data, and --problem {settings.problem} has "
                "none: use --method lockstep or accelerated"
            )
        if settings.l1:
            raise InputError("--method quorum cannot take --l1: use --method lockstep")
        if settings.agents:
            raise InputError(
                "--method quorum gives each rank its own rows and takes no --agents: leave that "
                "out, or use --method accelerated"
            )

    @classmethod
    def by_rows(cls, settings: Settings, shape: Shape) -> bool:
        return True

    @classmethod
    def memory(cls, shape: Shape, whitens: bool) -> int:
        """Rank 0 also holds two answers a rank, and three vectors for each older point."""
        return super().memory(shape, whitens) + 8 * shape.size * (
            2 * shape.ranks + 3 * (cls.staleness - 1)
        )

    def warning(self) -> str | None:
        shape = self.setup.shape
        if not Lockstep.by_rows(self.setup.settings, shape):
            return (
                f"splitting rows cannot pay on {shape.rows} rows of {shape.size} features: "
                "--method lockstep splits the columns, and is faster"
            )
        return super().warning()

    def advice(self) -> str | None:
        if self.setup.agents < _LEAST_RANKS:
            return f"a quorum of fewer than {_LEAST_RANKS} ranks is all of them, as in lockstep"
        return None
