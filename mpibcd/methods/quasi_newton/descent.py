"""L-BFGS on whole vectors, with one sweep of a crew for each trial point. Rank 0 alone runs it."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from itertools import count

import numpy as np

from mpibcd.methods.quasi_newton.crew import Crew, Order
from mpibcd.methods.quasi_newton.history import History
from mpibcd.methods.quasi_newton.ledger import Ledger, Secant, Visit
from mpibcd.objectives.linear import LinearShard
from mpibcd.objectives.objective import Vector
from mpibcd.objectives.shard import Operator

#: Once there is a quorum, the punctual get this much more of the time that it took.
_GRACE = 0.15
_TRIALS = 20
#: Trials may differ by a factor of 10, then 100 and so on. From this one on they must shrink fast.
_PATIENCE = 100
#: The Wolfe conditions: the share of the first slope to gain, and the share that may remain.
_DECREASE, _FLATTENING = 1e-4, 0.9
#: The usual scale of L-BFGS leans to the most curved directions, so its unit step falls short.
_BOOST = 1.4
#: A secant is forgotten once f has changed by this share since, as the curvature goes with it.
_DATED = 0.3
#: A change of f below this many units of the data's precision is lost in rounding.
_RESOLUTION = 8


class Descent:
    """Steps from the `ledger`'s base. With a `bound` of 1, every step has every member's answer."""

    precondition: Operator
    #: f at the base, estimated unless the base is complete.
    objective: float

    def __init__(self, crew: Crew, shard: LinearShard, bound: int, tick: int) -> None:
        self.crew, self.shard, self.history = crew, shard, History(shard.size, boost=_BOOST)
        self.ledger = Ledger(crew.shares, bound, tick)
        crew.listeners.append(self.ledger.receive)
        #: Whether sweeps compute in float64, as they must once float32 hides the gradient.
        self.exact = False
        self._sample, self._serials, self._accepted = 1.0, count(1), 0
        #: ∇f at the base as the last secant foresaw it, untouched by late answers.
        self.foreseen = np.zeros(shard.size)
        self._heading: tuple[object, Vector, Vector] | None = None

    @property
    def base(self) -> Visit:
        """The present point."""
        return self.ledger.base

    def begin(self, x: Vector, tick: int, everyone: bool) -> None:
        """Make `x` the point of `tick`. Only the first point can do without `everyone`."""
        self._ask(x, tick, everyone, owed=self._sample == 1)
        self._accept(None)
        self.objective = self.ledger.mean_value() + self._penalty(x)

    def state_at(self, visit: Visit) -> tuple[float, Vector]:
        """f and ∇f at a point that everyone has evaluated."""
        x = visit.order.x
        return visit.value + self._penalty(x), visit.gradient + self.shard.ridge * x

    def heading(self) -> tuple[Vector, Vector]:
        """∇f at the base as far as it is known, and the direction from there."""
        key = (self.ledger, self.ledger.version, self.precondition, self.history.version)
        if not self._heading or self._heading[0] != key:
            gradient = self.ledger.gradient() + self.shard.ridge * self.base.order.x
            self._heading = key, gradient, self.history.direction(gradient, self.precondition)
        return self._heading[1:]

    def doubtful(self) -> bool:
        """Whether carrying may have put more into the gradient than is left of it.

        The Hessian of a share s of N rows differs from s times the whole by about √(s·m/N) of the
        whole. Steps on a gradient below that error would only chase the error.
        """
        gradient, direction = self.heading()
        error = self.shard.size / self.shard.total_rows * self.ledger.reach()
        return bool(-gradient @ direction < error)

    def await_answer(self) -> None:
        """Wait until a late member has answered."""
        version = self.ledger.version
        self.crew.wait(lambda: self.ledger.version != version)

    def step(self, target: Vector | None = None) -> float:
        """Go on by one tick, trying a `target` first. Returns the multiple of the direction.

        If no step lowers f, the point stays, and everyone evaluates it afresh and exactly.
        """
        gradient, x, distance = self.heading()[0], self.base.order.x, 0.0
        if target is not None:
            distance = self._search(gradient, target - x, learn=False)
        if not (distance := distance or self.try_step()):
            self.exact = True
            self.go_back(x)
        return distance

    def try_step(self) -> float:
        """Search along the direction. Returns its multiple, or 0 if the base has not moved."""
        return self._search(*self.heading(), learn=True)

    def go_back(self, x: Vector) -> None:
        """Make `x` the next tick's point, with everyone's answer and no memory."""
        self.history.clear()
        self.begin(x, self.base.order.tick + 1, everyone=True)

    @contextmanager
    def on_sample(self, share: float, x: Vector) -> Iterator["Descent"]:
        """A descent from `x` on a `share` of the rows, which adds to this one's history.

        It is only a guess at a good point, so it waits for nobody who is late.
        """
        inner, tick = copy(self), self.base.order.tick
        inner.ledger = Ledger(self.crew.shares, np.iinfo(np.int64).max, tick)
        inner._sample = share
        self.crew.listeners.append(inner.ledger.receive)
        inner.begin(x, tick, everyone=False)
        yield inner
        self.crew.listeners.pop()

    def _search(self, gradient: Vector, direction: Vector, learn: bool) -> float:
        """Accept a point that meets the Wolfe conditions, or return 0."""
        here, low, high, leap = self.base.order, 0.0, math.inf, 10.0
        # No parabola that stays above the least possible f has its minimum further out.
        room, steepness = self.objective - self.shard.least, -float(gradient @ direction)
        distance = 2 * room / steepness if 0 < 2 * room < steepness else 1.0
        for left in reversed(range(_TRIALS)):
            x = here.x + distance * direction
            if not self.exact:  # so that the secant is that of the points which the sweeps see
                x = x.astype(self.shard.dtype).astype(np.float64)
            move = x - here.x
            slope = float(gradient @ move)
            if not slope < 0:
                break
            self._ask(x, here.tick + 1, everyone=False)
            secant = self.ledger.secant()
            change = secant.change + self.shard.ridge * move
            curve = float(change @ move)
            bend = self._bend(secant, move, slope, curve)
            remains = 1 + curve / slope
            # f is convex, so it has fallen wherever it still falls.
            if not (math.isfinite(bend) and (remains >= 0 or bend <= (_DECREASE - 1) * slope)):
                high, ideal = distance, -slope / (2 * bend)
                distance *= min(ideal, 0.5, _PATIENCE / leap) if ideal > 1 / leap else 1 / leap
            elif remains > _FLATTENING and left:
                low = distance
                distance *= min(1 / (1 - remains), leap) if remains < 1 else leap
            else:
                self._accept(secant)
                self.foreseen = gradient + change
                self._learn(move, change, slope + bend, learn)
                return distance
            leap *= 10  # a scale can be wrong by any factor, and each trial costs a sweep
            if low and (left == 1 or high < math.inf):
                distance = low if left == 1 else math.sqrt(low * high)
        return 0.0

    def _bend(self, secant: Secant, move: Vector, slope: float, curve: float) -> float:
        """How far f lies above its tangent after `move`, from slopes where values are too rough."""
        bend = secant.bend + self._penalty(move)
        unit = np.finfo(np.float64 if self.exact else self.shard.dtype).eps
        visible = -slope > _RESOLUTION * unit * abs(self.objective) and 0 <= bend <= curve
        return bend if visible or not math.isfinite(bend) else curve / 2

    def _learn(self, move: Vector, change: Vector, rise: float, keep: bool) -> None:
        before = self.objective
        self.objective = before + rise if self.base.missing else self.state_at(self.base)[0]
        if not self.shard.quadratic:
            self.history.forget(self.objective, _DATED * (self.objective - self.shard.least))
        if keep:
            self.history.add(move, change, before)

    def _ask(self, x: Vector, tick: int, everyone: bool, owed: bool = False) -> None:
        crew, ledger = self.crew, self.ledger
        order = Order(next(self._serials), self._accepted, tick, x, self._sample, self.exact, owed)
        ledger.open(order)
        began = crew.now()
        crew.send(order)
        if everyone:
            crew.hurry()
            return crew.wait(ledger.unanimous)
        crew.wait(ledger.quorate)
        return crew.wait(ledger.punctual, until=crew.now() + _GRACE * (crew.now() - began))

    def _accept(self, secant: Secant | None) -> None:
        self.ledger.accept(secant.change if secant else None)
        self._accepted = self.base.order.serial

    def _penalty(self, x: Vector) -> float:
        return float(self.shard.ridge * x @ x) / 2
