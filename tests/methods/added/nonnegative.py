"""A penalty in one file: every penalised coefficient must be at least 0."""

from dataclasses import dataclass

import numpy as np

from mpibcd.objectives.penalty import Penalty


@dataclass(frozen=True)
class NonNegative(Penalty):
    lower: np.ndarray

    name, smooth = "nonnegative", False

    @classmethod
    def added(cls, before, settings, shares):
        return cls(before.ridge, np.where(shares > 0, 0.0, -np.inf))

    def prox(self, values, step):
        return np.maximum(values, self.lower)

    def residual(self, x, gradient):
        return np.where(x == self.lower, np.minimum(gradient, 0), gradient)

    def corners(self):
        thresholds, _, upper = super().corners()
        return thresholds, self.lower, upper

    def conjugate_gap(self, x, pull):
        borne = np.where(self.lower == 0, np.minimum(pull, 0), 0)
        return super().conjugate_gap(x, pull - borne) - float(x @ borne)
