"""Who has evaluated which point, and the gradient that follows from it. No MPI here.

Member k holds the share sₖ of the rows. With a base point b and a trial t, let O be the members
that have evaluated both, and s their share. Their secant y = Σ_O (gₖ(t) - gₖ(b))/s stands for
everyone's, as in multi-batch L-BFGS, and Y adds up the secants of the accepted moves. A member
whose newest point is τ is carried forward to t: it counts with gₖ(τ) + sₖ·(Y(t) - Y(τ)). That
error vanishes with the moves, so the limit is the exact optimum.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from mpibcd.objectives.objective import Vector
from mpibcd.solver.crew.crew import Answer, Order

#: The share of the rows that must have answered: two ranks of three, but not one of two.
QUORUM = 0.65
#: The share that a secant must exceed. It is below `QUORUM`, as that many evaluated the base.
_OVERLAP = 0.5
#: A late member was not safe to carry if its own secant missed by this share of everyone's.
_SURPRISE = 0.5


@dataclass(eq=False)
class Visit:
    """An accepted point, its Y, and the sums of the answers to it so far."""

    order: Order
    drift: Vector
    gradient: Vector
    missing: int
    value: float = 0.0


@dataclass(frozen=True)
class Secant:
    """From the base to the trial: the loss's change of gradient, and its rise over the tangent."""

    change: Vector
    bend: float


@dataclass(frozen=True)
class _Entry:
    visit: Visit
    answer: Answer


@dataclass
class _Trial:
    order: Order
    answers: dict[int, Answer] = field(default_factory=dict)


class Ledger:
    """No member's contribution at tick t is from a tick τ ≤ t - `bound`.

    A member that has not answered at all has τ one below the first tick, and the others stand
    in for it.
    """

    base: Visit
    _first: Visit

    def __init__(self, shares: Vector, bound: int, tick: int) -> None:
        self.shares = shares
        #: For each member. It falls where carrying the member forward has gone wrong.
        self.bounds = np.full(len(shares), bound)
        self.taus = np.full(len(shares), tick - 1)
        #: The points that everyone has evaluated, oldest first, until someone takes them.
        self.completed: list[Visit] = []
        #: Counts the changes of the estimate.
        self.version = 0
        self._newest: dict[int, _Entry] = {}
        self._visits: dict[int, Visit] = {}
        self._trial: _Trial | None = None

    def open(self, order: Order) -> None:
        """Collect the answers to `order`, and drop those to an earlier trial."""
        self._trial = _Trial(order)

    def receive(self, answer: Answer) -> None:
        """Take note of `answer`, if it is to the trial or to an accepted point."""
        if self._trial and answer.serial == self._trial.order.serial:
            self._trial.answers[answer.member] = answer
        elif visit := self._visits.get(answer.serial):
            self._judge_carry(_Entry(visit, answer))
            self._enter(visit, answer)

    def quorate(self) -> bool:
        """Whether enough members have answered the trial, and none is too late."""
        assert self._trial
        answered = np.zeros(len(self.shares), bool)
        answered[list(self._trial.answers)] = True
        in_time = answered | (self._trial.order.tick - self.taus < self.bounds)
        if not (in_time.all() and self.shares[answered].sum() >= QUORUM):
            return False
        return not self._newest or self.shares[self._overlap()].sum() > _OVERLAP

    def punctual(self) -> bool:
        """Whether all who are up to date, and so may be about to, have answered the trial."""
        assert self._trial
        expected = self._current() if self._newest else range(len(self.shares))
        return all(member in self._trial.answers for member in expected)

    def unanimous(self) -> bool:
        """Whether everyone has answered the trial."""
        assert self._trial
        return len(self._trial.answers) == len(self.shares)

    def secant(self) -> Secant:
        """As the members who have evaluated both the base and the trial see it."""
        assert self._trial
        members, move = self._overlap(), self._trial.order.x - self.base.order.x
        change, bend, share = np.zeros(len(move)), 0.0, self.shares[members].sum()
        for member in members:
            then, now = self._newest[member].answer, self._trial.answers[member]
            change += now.gradient - then.gradient
            bend += now.value - then.value - float(then.gradient @ move)
        return Secant(change / share, bend / share)

    def accept(self, change: Vector | None = None) -> None:
        """Make the trial the base. Without its secant, it must be the first or be unanimous."""
        assert self._trial
        order, answers, self._trial = self._trial.order, self._trial.answers, None
        zeros = np.zeros(len(order.x))
        drift = zeros.copy() if change is None else self.base.drift + change
        self.base = self._visits[order.serial] = Visit(order, drift, zeros, len(self.shares))
        if not self._newest:
            self._first = self.base
        for member in sorted(answers):
            self._enter(self.base, answers[member])
        oldest = self.taus.min()
        self._visits = {k: visit for k, visit in self._visits.items() if visit.order.tick > oldest}

    def gradient(self) -> Vector:
        """The loss's gradient at the base: exact once the base is complete."""
        if not self.base.missing:
            return self.base.gradient
        total = self.base.gradient.copy()
        for member, entry in self._newest.items():
            if entry.visit is not self.base:
                carried = self.shares[member] * (self.base.drift - entry.visit.drift)
                total += entry.answer.gradient + carried
        return total / self.shares[list(self._newest)].sum()

    def reach(self) -> float:
        """Σₖ sₖ·‖x - x(τₖ)‖², in the Hessian's norm: how far the late members are carried."""
        x, drift, total = self.base.order.x, self.base.drift, 0.0
        for member in np.flatnonzero(self.taus < self.base.order.tick).tolist():
            then = self._newest[member].visit if member in self._newest else self._first
            total += self.shares[member] * float((x - then.order.x) @ (drift - then.drift))
        return total

    def mean_value(self) -> float:
        """The loss at the base, as the members who have evaluated it see it."""
        return self.base.value / (self.shares[self._current()].sum() if self.base.missing else 1)

    def distrust(self) -> None:
        """Halve every bound. At 1 nobody is carried, which is `lockstep`."""
        self.bounds = np.maximum(self.bounds // 2, 1)

    def _current(self) -> list[int]:
        return [member for member, entry in self._newest.items() if entry.visit is self.base]

    def _overlap(self) -> list[int]:
        assert self._trial
        return sorted(self._trial.answers.keys() & self._current())

    def _enter(self, visit: Visit, answer: Answer) -> None:
        self._newest[answer.member] = _Entry(visit, answer)
        self.taus[answer.member] = visit.order.tick
        self.version += 1
        visit.value += answer.value
        visit.gradient += answer.gradient
        visit.missing -= 1
        if not visit.missing:
            self.completed.append(visit)

    def _judge_carry(self, late: _Entry) -> None:
        """Cut the bound of a member whose rows curve the loss in a way of their own.

        One that holds the only rows of a feature, say, cannot be told from the others.
        """
        member = late.answer.member
        if then := self._newest.get(member):
            move = late.visit.order.x - then.visit.order.x
            everyone = (late.visit.drift - then.visit.drift) @ move
            own = (late.answer.gradient - then.answer.gradient) @ move
            miss, allowed = abs(own - self.shares[member] * everyone), _SURPRISE * everyone
            if not miss <= allowed:
                kept = allowed / (allowed + miss) if allowed > 0 and miss < math.inf else 0.0
                self.bounds[member] = max(int(kept * self.bounds[member]), 1)
