"""The penalty on the user's coordinates: a ridge, and in a subclass a part with corners.

It is a sum over coordinates, so a slice of it is the penalty of a block. A problem's objective
counts all of it, but a gradient only the ridge.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self

import numpy as np

from mpibcd.objectives.objective import Vector


@dataclass(frozen=True)
class Penalty:
    """Σⱼ ridge[j]·xⱼ²/2. Every field, of a subclass too, has an entry for each coordinate."""

    ridge: Vector

    name: ClassVar[str]
    #: Whether the ridge is all there is.
    smooth: ClassVar[bool] = True

    @classmethod
    def added(cls, before: "Penalty", settings: Any, shares: Vector) -> "Penalty":
        """`before` and what the `settings` ask of this class. `shares` are 1/N, or 0 if free."""
        raise NotImplementedError

    def mapped(self, change: Callable[[Vector], Vector]) -> Self:
        """The penalty on other coordinates, to which `change` takes each field."""
        return replace(self, **{f.name: change(getattr(self, f.name)) for f in fields(self)})

    def __getitem__(self, where: Any) -> Self:
        return self.mapped(lambda entries: entries[where])

    def scaled(self, scale: Vector) -> Self:
        """The same function of w, where x = scale·w."""
        return replace(self, ridge=self.ridge * scale**2)

    def value(self, x: Vector) -> float:
        """The whole penalty."""
        return float(x @ (self.ridge * x)) / 2

    def prox(self, values: Vector, step: float) -> Vector:
        """The proximal map of `step` times the part with corners."""
        return values

    def rise(self, x: Vector, move: Vector) -> float:
        """By how much that part grows over `move`, however short it is."""
        return 0.0

    def residual(self, x: Vector, gradient: Vector) -> Vector:
        """The shortest subgradient of f, which is 0 only at a minimiser."""
        return gradient

    def corners(self) -> tuple[Vector, Vector, Vector]:
        """The slope on either side of 0, and the least and greatest x, for compiled code."""
        far = np.full(len(self.ridge), np.inf)
        return np.zeros(len(far)), -far, far

    def conjugate_gap(self, x: Vector, pull: Vector) -> float:
        """penalty(x) + penalty*(pull) - x·pull, where * is the conjugate. It is at least 0."""
        squares = np.square(self.ridge * x - pull)
        with np.errstate(divide="ignore"):
            return float(np.divide(squares, self.ridge, out=squares, where=squares > 0).sum()) / 2

    def feasible_share(self, pull: Vector) -> float:
        """The greatest share of `pull`, up to 1, that the part with corners alone can bear."""
        return 0.0 if pull.any() else 1.0

    def gap_within(self, norm: float, room: float) -> float:
        """A bound on f - f* from the residual's `norm`, where f is `room` above the least loss."""
        least = float(self.ridge.min(initial=np.inf))
        return min(norm**2 / (2 * least), room) if least else room

    def confines(self) -> bool:
        """Whether it grows along any coordinate."""
        return bool(self.ridge.any())
