"""A loss in one file: a robust fit of a positive target's logarithm."""

import numpy as np

from mpibcd.objectives.loss import Loss


class LogHuber(Loss):
    name, target, greatest_curvature = "log-huber", "number", 1.0
    link = staticmethod(np.exp)

    @staticmethod
    def terms(margin, target):
        error = margin - np.log(target)
        root = (1 + error**2) ** 0.5
        return root - 1, error / root, root**-3
