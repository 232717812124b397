"""f as a leader sees it: each trial is one sweep of the crew, of which some may answer late."""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from itertools import count

import numpy as np

from mpibcd.objectives.linear import LinearShard
from mpibcd.objectives.objective import Vector
from mpibcd.objectives.shard import Operator
from mpibcd.parallel.grid import Grid
from mpibcd.parallel.team import Team
from mpibcd.solver.crew.crew import Crew, Order
from mpibcd.solver.crew.ledger import Ledger, Visit
from mpibcd.solver.problem import Iterate, Problem

#: Once there is a quorum, the punctual get this much more of the time that it took.
_GRACE = 0.15


class CrewProblem(Problem):
    """Its vectors are whole. With a `bound` of 1, every point has every member's answer."""

    def __init__(self, crew: Crew, shard: LinearShard, bound: int, tick: int) -> None:
        super().__init__(shard, Grid(Team(), (0, shard.size)))
        self.crew, self.ledger = crew, Ledger(crew.shares, bound, tick)
        crew.listeners.append(self.ledger.receive)
        self._sample, self._serials, self._accepted = 1.0, count(1), 0
        self._change: Vector | None = None
        self._next_tick = tick

    def evaluate(self, x: Vector, everyone: bool = True) -> Iterate:
        """Make `x` the next tick's point. Only the first point can do without `everyone`."""
        self._ask(x, everyone, owed=self._sample == 1)
        self._change = None
        self._enter()
        return self.present(self.ledger.mean_value() + self.penalty.value(x))

    def trial(self, at: Iterate, x: Vector) -> Iterate:
        """Carried on from `at` by the members who have evaluated both points."""
        self._ask(x, everyone=False)
        secant, move = self.ledger.secant(), x - at.x
        rise = float(at.gradient @ move) + secant.bend + self.penalty.value(move)
        self._change = secant.change
        return Iterate(
            x, at.objective + rise, at.gradient + secant.change + self.penalty.ridge * move
        )

    def accept(self, trial: Iterate) -> Iterate:
        self._enter()
        return self.present(trial.objective)

    def present(self, estimate: float) -> Iterate:
        """The newest point as far as it is known, given an `estimate` of f there."""
        base = self.ledger.base
        if not base.missing:
            return self.true_state(base)
        x = base.order.x
        return Iterate(x, estimate, self.ledger.gradient() + self.penalty.ridge * x)

    def true_state(self, visit: Visit) -> Iterate:
        """A point that everyone has evaluated."""
        x, exact = visit.order.x, visit.order.exact
        gradient = visit.gradient + self.penalty.ridge * x
        return Iterate(x, visit.value + self.penalty.value(x), gradient, exact=exact)

    def inverse_hessian(self, at: Iterate, seed: int) -> Operator:
        return self.crew.everyone("precondition", at.x, at.objective, seed)

    def fall_back(self) -> None:
        self.crew.everyone("fall_back")

    @contextmanager
    def sampled(self, share: float) -> Iterator["CrewProblem"]:
        """f on a `share` of the rows. That is only for a guess, so it waits for nobody late."""
        inner = copy(self)
        inner.ledger = Ledger(self.crew.shares, np.iinfo(np.int64).max, self._next_tick)
        inner._sample = share
        self.crew.listeners.append(inner.ledger.receive)
        yield inner
        self.crew.listeners.pop()

    def _ask(self, x: Vector, everyone: bool, owed: bool = False) -> None:
        crew, ledger, tick = self.crew, self.ledger, self._next_tick
        order = Order(next(self._serials), self._accepted, tick, x, self._sample, self.exact, owed)
        ledger.open(order)
        began = crew.now()
        crew.send(order)
        if everyone:
            crew.hurry()
            return crew.wait(ledger.unanimous)
        crew.wait(ledger.quorate)
        return crew.wait(ledger.punctual, until=crew.now() + _GRACE * (crew.now() - began))

    def _enter(self) -> None:
        self.ledger.accept(self._change)
        self._accepted, self._next_tick = self.ledger.base.order.serial, self._next_tick + 1
