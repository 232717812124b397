"""f(x) − f*, enclosed between the fall to a lower point and the distance to a dual value."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mpibcd.runfile.run import Floats
from mpibcd.verification.data_reference import DataReference
from mpibcd.verification.duality import duality_gap
from mpibcd.verification.newton import Candidate, NewtonSearch
from mpibcd.verification.reference import EPSILON, Minimum, Reference, tracked

#: The search ends after this many steps, or once its work exceeds both the sweeps and the products.
_STEPS, _SWEEPS, _WORK = 300, 400, 3e10


class Gap:
    """`least` ≤ f(x) − f* ≤ `most`, of which twice `rounding` is the allowance for rounding."""

    def __init__(self, f: DataReference, x: Floats) -> None:
        self.f, self.origin = f, Candidate(f, x)
        self.newton, self.rounding = NewtonSearch(self.origin), self._rounding(self.origin)
        self.least, self.most = 0.0, duality_gap(f, self.origin, self.origin.slopes) + self.rounding

    def narrow(self, enough: Callable[[], bool] = lambda: False) -> None:
        """Search on until that is `enough`, the two sides meet, or the work is spent."""
        f, newton, idle = self.f, self.newton, 0
        budget, rounding = max(_SWEEPS * newton.sweep, _WORK), self._rounding(newton.at)
        for _ in tracked(range(_STEPS), "bounding the gap", "steps"):
            met = self.most - self.least <= 3 * rounding
            stuck = idle == 2 or not np.isfinite(newton.at.fall)
            if enough() or met or stuck or newton.work > budget:
                return
            at, direction = newton.at, newton.direction()
            change = f.matrix.times(direction)
            # The slopes that the step is predicted to reach meet the dual's equations.
            gap = duality_gap(f, at, at.slopes + at.hessian(change))
            self.most = float(np.fmin(self.most, at.fall + gap + rounding))
            newton.advance(direction, change)
            rounding = self._rounding(newton.at)
            self.least = float(np.fmax(self.least, newton.at.fall - rounding))
            idle = idle + 1 if np.array_equal(at.x, newton.at.x) else 0

    def _rounding(self, at: Candidate) -> float:
        """Of a fall or a gap. An error in the margins counts only as far as the slopes change."""
        f, origin = self.f, self.origin
        terms = f.mean(np.abs(at.losses)) + f.mean(np.abs(at.slopes * at.margins))
        errors = EPSILON * replace(f.matrix, each=abs).times(abs(origin.x) + abs(at.x - origin.x))
        shifted = f.mean(errors * (np.abs(at.slopes - origin.slopes) + errors * at.own_curvatures))
        return float(2 * EPSILON * (terms + f.penalties(at.x).sum()) + shifted)

    def scale(self) -> float:
        """What the default stop measures a gap against: ½xᵀHx, or f above the least loss."""
        f, at = self.f, self.origin
        above = f.mean(at.losses) + f.mean(f.loss.conjugate(0 * at.slopes, f.targets))
        margins = at.margins - (at.intercepts_for(at.hessian(at.margins)) if f.intercept else 0)
        bent = f.mean(at.hessian(margins) * margins) + f.ridge @ at.x**2
        fitted = at.x[: len(at.x) - f.intercept * len(margins)].any()
        return float(min(above + f.penalties(at.x).sum(), bent / 2 if fitted else np.inf))


def search_minimum(f: Reference, near: Floats) -> Minimum | None:
    """f*, if it is known or a search from the point `near` encloses it closely."""
    if not isinstance(f, DataReference):
        return f.known_minimum
    values = f.values(points := np.stack([f.start, np.nan_to_num(near)]))
    (gap := Gap(f, points[np.nanargmin(values)])).narrow()
    value, error = float(np.nanmin(values)) - gap.least, gap.most - gap.least
    source = "found by Newton's method on the run's data, and confirmed by a dual point"
    return Minimum(value, error, source) if error <= 1e-10 * max(values[0], -value) else None
