"""How hard `accelerated` pushes, from what the true state shows."""

from dataclasses import dataclass

from mpibcd.methods.update import Pace

_GROWTH = 1.25
_CEILING_GROWTH = 1.03


@dataclass
class Safeguard:
    """Heavy-ball parameters on one scale, the reach γ/(1 - β), in multiples of `unit`.

    Staleness limits the reach, not γ or β alone. The reach halves whenever the objective rises,
    and grows back while it falls, but only slowly past the reach that last failed. Momentum goes
    first; once it is gone the step shrinks, and a small enough step converges at any staleness.
    """

    curvature: float
    unit: float
    longest_step: float
    reach: float
    greatest_reach: float
    ceiling: float

    @classmethod
    def starting(
        cls,
        whitened: bool,
        first: bool,
        curvature: float,
        step: float | None,
        momentum: float | None,
    ) -> "Safeguard":
        """The pace for a new phase. `step` and `momentum` are the user's limits, if any.

        Whitened at the start, curvature is at most about 1 and soon falls, which suits a long
        step. Whitened later, the steps are nearly Newton's.
        """
        longest, reach, greatest = (1.0, 4.0, 200.0)
        if whitened:
            longest, reach, greatest = (2.0, 5.0, 5.0) if first else (1.0, 1.5, 5.0)
        if step is not None:
            longest, reach, greatest = 1.0, reach / longest, greatest / longest
        if momentum is not None:
            longest = min(longest, 1.25 * (1 + momentum))  # stable up to curvature 1.6
            reach = greatest = longest / (1 - momentum)
        return cls(curvature, step or 1 / curvature, longest, reach, greatest, greatest)

    @property
    def pace(self) -> Pace:
        """The step and momentum to use now."""
        step = min(self.longest_step, max(0.4 * self.reach, min(self.reach, 1.0)))
        if self.greatest_reach < 2.5 * self.longest_step:  # the user asked for little momentum
            step = min(self.longest_step, self.reach)
        return Pace(step * self.unit, 1 - step / self.reach)

    def back_off(self) -> None:
        """The objective rose."""
        self.ceiling = 0.7 * self.reach
        self.reach /= 2

    def press_on(self) -> None:
        """The objective fell."""
        self.ceiling = min(self.ceiling * _CEILING_GROWTH, self.greatest_reach)
        self.reach = min(self.reach * _GROWTH, self.ceiling)
