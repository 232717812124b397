"""The ridge penalty."""

from dataclasses import replace
from typing import Any

from mpibcd.objectives.objective import Vector
from mpibcd.objectives.penalty import Penalty
from mpibcd.registry import PENALTIES


@PENALTIES.register
class L2(Penalty):
    """λ/(2N)·‖x‖²."""

    name = "l2"

    @classmethod
    def added(cls, before: Penalty, settings: Any, shares: Vector) -> Penalty:
        return replace(before, ridge=before.ridge + settings.l2 * shares)
