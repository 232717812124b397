"""`gradient`: Algorithm 1 as the paper states it."""

import math
from typing import Any

from mpibcd.errors import InputError
from mpibcd.methods import theory
from mpibcd.methods.blocks.method import BlockMethod
from mpibcd.methods.blocks.update import Pace
from mpibcd.objectives.shard import Point
from mpibcd.precondition.curvature import greatest_curvature
from mpibcd.registry import LOSSES, METHODS
from mpibcd.settings import Settings

#: The default step, as a fraction of the descent bound.
_STEP_FRACTION = 0.95


def _unbounded(settings: Settings) -> bool:
    return settings.problem in LOSSES and LOSSES[settings.problem].greatest_curvature == math.inf


@METHODS.register
class Gradient(BlockMethod):
    """One step γ throughout."""

    name, fixed_step, precondition = "gradient", True, "none"

    @classmethod
    def check(cls, settings: Settings) -> None:
        super().check(settings)
        if _unbounded(settings) and settings.step is None:
            raise InputError(
                f"--method gradient takes its step from L, and --problem {settings.problem} has "
                "none: give --step, or use --method accelerated or lockstep"
            )

    def pace(self, at: Point) -> tuple[Pace, dict[str, Any]]:
        setup, shard, settings = self.setup, self.setup.shard, self.setup.settings
        if settings.step and _unbounded(settings):
            return Pace(settings.step), {"step": settings.step}
        lipschitz = shard.lipschitz or greatest_curvature(
            shard, setup.grid, at, True, settings.seed
        )
        mu = None if setup.grid.team.rank else shard.pl_constant()
        sizes = (setup.agents, settings.staleness)
        step = settings.step or _STEP_FRACTION * theory.descent_bound(lipschitz, *sizes)
        coverage = theory.coverage(step, lipschitz, mu if shard.finite_minimisers else None, *sizes)
        coverage = coverage if shard.penalty.smooth else "neither"  # both need a smooth f
        source = "known" if shard.lipschitz else "estimated"
        facts = {"step": step, "lipschitz": lipschitz, "lipschitz_source": source}
        return Pace(step), {**facts, "coverage": coverage, **({"pl_constant": mu} if mu else {})}
