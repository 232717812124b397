"""When a method proposes to stop, judged on the true state alone."""

import math
from dataclasses import dataclass

from mpibcd.engine.verdict import Verdict

#: Progress has ended if so many readings in a row, over a third of the run, show none.
_STALLED_READINGS = 30
#: Near the largest useful L1 penalty the residual at x₀ is little but rounding, so the tolerance is
#: of at least this share of what the penalty cancels.
_LEAST_ORIGIN = 1e-2
#: The gap that the default stop allows, as a share of the problem's scale, by bytes a number.
#: Margins are then right to its square root.
_ALLOWED_GAP = {4: 1e-8, 8: 1e-9}
#: What it must prove on large data without outliers. A duality gap is loose by the condition number
#: or, under L1, of first order, so to prove the last digits would take longer than to find them.
_PROVEN_GAP = 5e-7
#: The rounding of a gradient stays below this many times its estimate.
NOISE_MARGIN = 8.0
#: To spare the verdict Newton's steps, a method shrinks the gradient by at most this much more.
_FURTHEST = 100.0
#: A method that sets its own pace has this many windows of B ticks before it can be said to crawl,
#: and so many times more where the user gave the tolerance, perhaps to study the method.
_PATIENT_WINDOWS, _GIVEN_TOLERANCE = 60, 10
#: Any other run ends early only if, after so many ticks, it will not converge in those that are
#: left, which are so many times more, and f has all but ceased to fall.
_HOPELESS_TICKS, _HOPELESS_LEFT, _HOPELESS_FALL = 5000, 10, 1e-2


@dataclass(frozen=True)
class Terms:
    """What a stop depends on, besides the readings."""

    tol: float | None
    itemsize: int
    staleness: int
    last_tick: float = math.inf
    #: Whether it is a data problem, and whether that has outliers.
    on_data: bool = False
    outliers: bool = False
    #: Whether the method is Algorithm 1 at a fixed step, and whether it sets its own pace.
    fixed_step: bool = False
    own_pace: bool = True
    #: The least ridge on a coefficient, and a lower bound on f.
    ridge: float = 0.0
    least: float = 0.0
    #: See `Sizes.exacting`.
    exacting: bool = True

    @property
    def allowed_gap(self) -> float:
        """The duality gap of the default stop, as a share of the problem's scale."""
        return _ALLOWED_GAP[self.itemsize] if self.exacting else _PROVEN_GAP


@dataclass(frozen=True)
class Reading:
    """The true state at a tick.

    `decrement` is the method's estimate of 2·(f - f*), or 0. `noise` estimates the rounding error
    of `gradient_norm`, which must not pass for convergence.
    """

    tick: int
    objective: float
    gradient_norm: float
    decrement: float = 0.0
    noise: float = 0.0
    #: The gradient's norm in the solver's coordinates, if they are centred.
    centred_norm: float | None = None
    #: The norm of the part of the smooth gradient that an L1 penalty cancels.
    cancelled: float = 0.0

    @property
    def finite(self) -> bool:
        """Whether nothing has overflowed."""
        return math.isfinite(self.objective) and math.isfinite(self.gradient_norm)


class StopRule:
    """Compares readings with `origin`, the reading at the problem's own start."""

    def __init__(self, origin: Reading, terms: Terms) -> None:
        tol, single, staleness = terms.tol, terms.itemsize == 4, terms.staleness
        self.origin, self._terms, self._default = origin, terms, tol is None
        self.tol = tol if tol is not None else 1e-5 if single else 1e-6
        #: The relative error of the objective.
        self.noise = 1e-6 if single else 1e-13
        # Without --tol, the decrement must also fall below this fraction of f(x₀) - f: the gradient
        # norm says little about features whose scale is far below that of the others.
        self._gap = None if tol is not None else 1e-8 if single else 1e-10
        self._patience = max(10 * staleness, 200)
        self._highest = origin.objective
        self._last_low: int | None = None
        # The first reading, not the origin: a warm start may lie higher.
        self._best: Reading | None = None
        self._since_best = 0
        self._further = 0.0
        self._milestones: list[Reading] = []
        #: f*, once a check has found it.
        self.minimum: float | None = None

    def verdict(self, reading: Reading) -> Verdict | None:
        """Why to stop at the next reading, if at all."""
        if self._diverged(reading):
            return Verdict.DIVERGED
        if self.converged(reading):
            return Verdict.TOLERANCE
        if self._crawling(reading):
            return Verdict.SLOW
        if self._terms.fixed_step or not self._stalled(reading):
            return None
        # Without data nothing tells of the gradient's rounding, but f's hides its square root.
        noise = reading.noise if self._terms.on_data else 1e-9 * self.origin.gradient_norm
        return Verdict.ROUNDING if self._norm(reading) <= NOISE_MARGIN**2 * noise else Verdict.STUCK

    def distance(self, reading: Reading) -> float:
        """By how many factors of e the gradient must still shrink; at most 0 once converged."""
        norm = math.hypot(self._norm(reading), reading.noise)
        first = max(self._norm(self.origin), _LEAST_ORIGIN * reading.cancelled)
        ratio = norm / ((self.tol or 1e-8) * first + 1e-300)
        if self._gap and reading.decrement > 0:
            fall = max(self.origin.objective - reading.objective, reading.decrement)
            ratio = max(ratio, math.sqrt(reading.decrement / fall / self._gap))
        if self._default and self._terms.ridge:
            # The gradient at which the ridge alone would prove a small gap, if that is in reach.
            terms, objective = self._terms, reading.objective
            scale = max(min(self.origin.objective - objective, objective - terms.least), 0.0) / 2.5
            needed = math.sqrt(2 * terms.ridge * terms.allowed_gap * scale)
            if needed > max(self.tol * first / _FURTHEST, NOISE_MARGIN * reading.noise):
                ratio = max(ratio, norm / needed)
        return math.log(max(ratio, 1e-300)) + self._further if reading.finite else math.inf

    def _norm(self, reading: Reading) -> float:
        """Only a tolerance that the user gave is about the user's coordinates."""
        centred = reading.centred_norm
        return centred if self._default and centred is not None else reading.gradient_norm

    def go_on(self, reading: Reading, minimum: float | None, share: float) -> None:
        """A check found this `minimum`: converge at no more than this `share` of the gradient."""
        self.minimum = minimum
        self._further += max(-self.distance(reading) - math.log(max(share, 1e-8)), 0.0)

    def converged(self, reading: Reading) -> bool:
        """‖∇f(x)‖ ≤ tol·‖∇f(x₀)‖, and by default a small estimated gap."""
        return self.tol > 0 and self.distance(reading) <= 0

    def ticks_left(self, earlier: Reading, later: Reading) -> float:
        """The ticks from `later` to convergence, at the rate between the two."""
        progress = self.distance(earlier) - self.distance(later)
        if not progress > 0:
            return math.inf
        return self.distance(later) / progress * (later.tick - earlier.tick)

    def _diverged(self, reading: Reading) -> bool:
        """Whether f has overflowed, grown a millionfold, or stayed above its start for long."""
        if self._last_low is None:
            self._highest = max(self._highest, reading.objective)  # a warm start may lie higher
        rise = reading.objective - self._highest
        scale = abs(self._highest) + self.origin.gradient_norm**2
        if self._last_low is None or rise <= 1e-3 * abs(self._highest):
            self._last_low = reading.tick
        too_long = reading.tick - self._last_low >= self._patience
        return not reading.finite or rise > 1e6 * scale or too_long

    def _stalled(self, reading: Reading) -> bool:
        """Whether progress has ended short of the tolerance."""
        best = self._best = self._best or reading
        fell = best.objective - reading.objective > self.noise * abs(best.objective)
        if fell or reading.noise < self._norm(reading) < 0.9 * self._norm(best):
            self._best, self._since_best = reading, 0
        self._since_best += 1
        for_long = self._since_best > _STALLED_READINGS and reading.tick > 1.5 * self._best.tick
        return self.tol > 0 and for_long

    def _crawling(self, reading: Reading) -> bool:
        """Whether the rate over the last half of the run, since any resuming, is too slow."""
        marks, terms = self._milestones, self._terms
        ticks = reading.tick - marks[0].tick if marks else 0
        if not marks or ticks > 1.1 * (marks[-1].tick - marks[0].tick):
            marks.append(reading)
        # It crawls if, after `patience` ticks, it still needs `factor` times as many as it has had.
        if relieved := terms.on_data and terms.own_pace:  # Newton's method will go on
            caution = 1 if self._default else _GIVEN_TOLERANCE
            patience: float = caution * _PATIENT_WINDOWS * max(terms.staleness, 4)
            # On an outlier's tail the rate keeps falling, so it says nothing of the ticks left.
            factor: float = 0 if self._default and terms.outliers else caution
        else:
            factor = (terms.last_tick - reading.tick) / max(reading.tick, 1)
            patience = _HOPELESS_TICKS * max(terms.staleness / 4, 1)
            patience = patience if factor > _HOPELESS_LEFT else math.inf
        if not (self.tol > 0 and ticks >= patience):
            return False
        half = next(mark for mark in reversed(marks) if reading.tick - mark.tick >= ticks / 2)
        lately, ever = (then.objective - reading.objective for then in (half, self.origin))
        slow = self.ticks_left(half, reading) > factor * ticks
        if self.minimum is None:  # only f* could tell, so it asks the verdict for that
            slow |= terms.fixed_step and terms.on_data and self._default
        else:  # f only slows down, and would not arrive even at this speed
            gap = reading.objective - self.minimum - self.noise * abs(self.minimum)
            slow |= gap > 2 * factor * max(lately, 0.0)
        return slow and lately <= (1.0 if relieved else _HOPELESS_FALL) * abs(ever)
