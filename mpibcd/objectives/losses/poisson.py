"""Poisson regression, for counts."""

import math

import numpy as np
from scipy.special import xlogy

from mpibcd.errors import InputError
from mpibcd.objectives.elementary import exp
from mpibcd.objectives.loss import Loss
from mpibcd.objectives.objective import Vector
from mpibcd.registry import LOSSES


@LOSSES.register
class Poisson(Loss):
    """exp(margin) - target · margin."""

    name, target, greatest_curvature, counts = "poisson", "number", math.inf, True
    may_lack_minimum = True

    def __init__(self, targets: Vector, weights: Vector | None) -> None:
        super().__init__(targets, weights)
        if (least := self.targets.min(initial=0)) < 0:
            raise InputError(
                f"--problem poisson needs counts of at least 0, but a target is {least:g}; "
                "--problem least-squares takes any number"
            )

    @staticmethod
    def terms(margin: float, target: float) -> tuple[float, float, float]:
        expected = exp(margin)
        return expected - target * margin, expected - target, expected

    @staticmethod
    def link(margins: Vector) -> Vector:
        return np.exp(margins)

    def least_total(self) -> float:
        return float(self.weights @ (self.targets - xlogy(self.targets, self.targets)))

    def curvature_floor(self, margins: Vector, mean_loss: float) -> Vector:
        """A row curves by its count where its own loss is least, and heads there.

        Far below a large count the local curvature would invite a step that overflows. With this
        floor a margin climbs by about 1 a step.
        """
        return self.targets
