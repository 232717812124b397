"""The update of one block, shared by MPI ranks and simulated agents."""

import math
from dataclasses import dataclass

import numpy as np

from mpibcd.objectives.objective import Vector
from mpibcd.objectives.penalty import Penalty


@dataclass(frozen=True)
class Pace:
    """The step γ and momentum β. With β = 0 the update is that of Algorithm 1."""

    step: float
    momentum: float = 0.0


@dataclass(frozen=True)
class Block:
    """A block's value and its last move. Updates make new ones, so references stay valid."""

    value: Vector
    velocity: Vector

    def updated(self, gradient: Vector, pace: Pace, penalty: Penalty) -> "Block":
        """The block after one update with `gradient`, proximal if `penalty` has corners."""
        velocity = -pace.step * gradient
        if pace.momentum:
            velocity += pace.momentum * self.velocity
        if penalty.smooth:
            return Block(self.value + velocity, velocity)
        value = penalty.prox(self.value + velocity, pace.step)
        return Block(value, value - self.value)

    def part(self, span: slice) -> "Block":
        """A copy of the entries `span`."""
        return Block(self.value[span].copy(), self.velocity[span].copy())

    @property
    def step_norm(self) -> float:
        """The length of the last move."""
        return math.sqrt(self.velocity @ self.velocity)


def at_rest(value: Vector) -> Block:
    """A block with no velocity."""
    return Block(value, np.zeros_like(value))
