"""Bounds on f(x) − f* from slopes θ for the rows, by weak duality.

With g = Zᵀ(w·θ) and r the penalty, f* ≥ −Σ w·loss*(θ) − Σ r*(−g) for every θ. The distance from
f(x) down to that is a sum of terms h(a) + h*(b) − a·b, none negative, which is how it is computed.
"""

from dataclasses import replace

import numpy as np

from mpibcd.runfile.run import Floats
from mpibcd.verification.data_reference import DataReference
from mpibcd.verification.newton import Candidate
from mpibcd.verification.reference import EPSILON, soft_threshold


def duality_gap(f: DataReference, at: Candidate, slopes: Floats) -> float:
    """f at the point, less the best dual value that `slopes` can be made to give."""
    if f.intercept:  # that of a class without rows falls for ever, and its slopes with it
        slopes = slopes * f.targets.any(axis=1, keepdims=True)
    slopes = f.loss.feasible(slopes, f.targets)
    # No θ meets an equation exactly. A miss within the rounding of its sum is taken as none, which
    # moves the bound by only that rounding times the distance to the minimiser.
    errors = (8 + len(f.weights) ** 0.5) * EPSILON * f.weights * (abs(slopes) + abs(at.slopes))
    for _ in range(3 * f.intercept):  # a free intercept needs slopes that sum to 0
        if (abs(slopes @ f.weights) > errors.sum(axis=1) / 2).any():
            slopes = f.loss.feasible(slopes - at.hessian(at.intercepts_for(slopes)), f.targets)
    wanted = f.ridge * at.x + f.thresholds * np.sign(at.x)
    miss = -f.matrix.transposed_times(f.weights * slopes) - wanted
    pull = wanted + soft_threshold(miss, replace(f.matrix, each=abs).transposed_times(errors))

    def gap(share: float) -> float:
        θ, excess = share * slopes, soft_threshold(share * pull, f.thresholds)
        rows = f.mean(f.loss.conjugate(θ, f.targets) - θ * at.margins) + f.mean(at.losses)
        conjugates = np.where(excess == 0, 0, excess**2 / (2 * f.ridge))
        return float(rows + np.sum(f.penalties(at.x) + conjugates - share * pull * at.x))

    # Shrunk until no pull exceeds its threshold, θ needs no L2 term to be feasible.
    share = np.fmin.reduce(f.thresholds / np.abs(pull), initial=1.0) * (1 - EPSILON)
    return float(np.fmin.reduce([gap(1.0), gap(share), np.inf]))
