"""The one rule for when a method preconditions anew."""

import math

#: By what factor f must have fallen for a preconditioner to be dated. A whitening holds far more
#: of the curvature than a scale does, and so notices a far smaller change.
_DATED_AFTER = {"whiten": 1.001, "factors": 1.1, "diagonal": 1.5, "none": math.inf}
#: The ticks left must outweigh the cost by this much, as they are only an estimate.
_CAUTION = 1.5
#: The fewest ticks from which a rate can be told.
_LEAST_WAIT = 3


def refresh_pays(
    kind: str, fall: float, waited: float, ticks_left: float, cost: float, settle: float
) -> bool:
    """Whether a new preconditioner of this `kind` beats carrying on for `ticks_left`.

    In the `waited` ticks since the last one, f fell by the factor `fall`. The new one takes `cost`
    ticks, and the method then needs `settle` more.
    """
    least = settle if kind == "factors" else _LEAST_WAIT  # they allow for the first steps' fall
    dated = fall > _DATED_AFTER[kind] and waited >= max(cost / 2, least)
    return dated and ticks_left > _CAUTION * cost + settle


def full_hessian_pays(waited: int, ticks_left: float, cost: float, settle: float) -> bool:
    """Whether factors should give way to the full Hessian, which takes `cost` ticks.

    Their test cannot see a few nearly flat directions, and only slow progress shows them.
    """
    return waited >= max(cost / 4, settle) and ticks_left > _CAUTION * cost + settle
