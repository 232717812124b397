"""The lasso penalty, which with a ridge is the elastic net."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from mpibcd.objectives.objective import Vector
from mpibcd.objectives.penalty import Penalty
from mpibcd.registry import PENALTIES


@PENALTIES.register
@dataclass(frozen=True)
class L1(Penalty):
    """Adds Σⱼ thresholds[j]·|xⱼ|: it takes a gradient of that size to move a coordinate off 0."""

    thresholds: Vector

    name, smooth = "l1", False

    @classmethod
    def added(cls, before: Penalty, settings: Any, shares: Vector) -> Penalty:
        return cls(before.ridge, settings.l1 * shares) if settings.l1 else before

    def scaled(self, scale: Vector) -> Self:
        return replace(super().scaled(scale), thresholds=self.thresholds * scale)

    def value(self, x: Vector) -> float:
        return super().value(x) + float(self.thresholds @ np.abs(x))

    def prox(self, values: Vector, step: float) -> Vector:
        reach = step * self.thresholds
        return values - np.clip(values, -reach, reach)

    def rise(self, x: Vector, move: Vector) -> float:
        new = x + move
        growth = np.where(x * new > 0, np.sign(x) * move, np.abs(new) - np.abs(x))
        return float(self.thresholds @ growth)

    def residual(self, x: Vector, gradient: Vector) -> Vector:
        held = gradient - np.clip(gradient, -self.thresholds, self.thresholds)
        return np.where(x == 0, held, gradient + np.copysign(self.thresholds, x))

    def corners(self) -> tuple[Vector, Vector, Vector]:
        return self.thresholds, *super().corners()[1:]

    def conjugate_gap(self, x: Vector, pull: Vector) -> float:
        borne = np.clip(pull, -self.thresholds, self.thresholds)
        spare = float((self.thresholds - np.sign(x) * borne) @ np.abs(x))
        return spare + super().conjugate_gap(x, pull - borne)

    def feasible_share(self, pull: Vector) -> float:
        over = np.abs(pull) > self.thresholds
        # A little less, or rounding could leave the product above its threshold.
        return float(((1 - 1e-15) * self.thresholds[over] / np.abs(pull[over])).min(initial=1.0))

    def gap_within(self, norm: float, room: float) -> float:
        """Neither x nor a minimiser is longer than `room` over the least threshold."""
        least = float(self.thresholds.min(initial=np.inf))
        return min(super().gap_within(norm, room), 2 * norm * room / least if least else room)

    def confines(self) -> bool:
        return super().confines() or bool(self.thresholds.any())
