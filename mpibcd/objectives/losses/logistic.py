"""Logistic regression."""

import numpy as np
from scipy.special import expit

from mpibcd.objectives.elementary import exp, log1p
from mpibcd.objectives.loss import Loss
from mpibcd.objectives.objective import Vector
from mpibcd.registry import LOSSES

#: A thousandth of the greatest curvature, which is that of a margin of about 8.
_CURVATURE_FLOOR = 2.5e-4
#: A margin beyond which a correctly classified row has no curvature of its own to speak of.
_SAFE_MARGIN = 30.0


@LOSSES.register
class Logistic(Loss):
    """log(1 + exp(-target · margin))."""

    name, target, greatest_curvature, softens = "logistic", "sign", 0.25, True
    may_lack_minimum = True
    link = staticmethod(expit)

    @staticmethod
    def terms(margin: float, target: float) -> tuple[float, float, float]:
        against = -target * margin
        odds = exp(-abs(against))
        likelier = 1.0 / (1.0 + odds)
        wrong = likelier if against > 0 else odds * likelier
        value = log1p(odds) + (against if against > 0 else 0.0)
        return value, -target * wrong, odds * likelier * likelier

    def curvature_floor(self, margins: Vector, mean_loss: float) -> Vector:
        """Saturated margins have no curvature, which would invite endless steps.

        The floor falls with the loss, so as not to hide the curvature of nearly separable data. It
        also falls far on the right side, or a few very long rows would outweigh the curved ones.
        """
        beyond = np.maximum(self.targets * margins / _SAFE_MARGIN, 1.0)
        return _CURVATURE_FLOOR * min(mean_loss, 1.0) / beyond**2

    def mean_curvature(self, mean_loss: float) -> float:
        return min(4 * mean_loss, 1.0)  # a row's curvature is at most its loss
