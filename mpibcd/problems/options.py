"""Checks on the options of the built-in problems."""

import math
from numbers import Integral, Real
from typing import Any

from mpibcd.errors import InputError


def whole_number(name: str, value: Any, least: int) -> int:
    """`value`, which must be an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(
            f"the problem option {name} must be a whole number of at least {least}, not {value!r}"
        )
    return int(value)


def number(name: str, value: Any, least: float, below: float = math.inf) -> float:
    """`value`, which must lie in [least, below)."""
    if isinstance(value, bool) or not isinstance(value, Real) or not least <= float(value) < below:
        raise InputError(
            f"the problem option {name} must be a number in [{least:g}, {below:g}), not {value!r}"
        )
    return float(value)
