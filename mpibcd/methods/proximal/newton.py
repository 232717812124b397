"""Proximal quasi-Newton steps on a working set, with the rows split between the ranks.

A step minimises a quadratic model of the smooth part together with the L1 term, and then takes one
sweep to evaluate the point that it found. The model's Hessian is sampled, corrected by the steps
since, and sampled anew once the rows' curvatures have drifted. Rank 0 minimises the model for all.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpibcd.errors import InputError
from mpibcd.methods.base import Setup
from mpibcd.methods.proximal.hessian import Hessian, row_curvatures, sample_hessian
from mpibcd.methods.proximal.model import Model
from mpibcd.methods.proximal.working import SMALL, WorkingSet, choose, longest_head
from mpibcd.methods.quasi_newton.iteration import Iteration, Measure, Sweeping
from mpibcd.objectives.linear import LinearShard
from mpibcd.objectives.objective import Vector
from mpibcd.objectives.penalties.l1 import residual, thresholds_of
from mpibcd.settings import Settings

#: Rows a coordinate in a Hessian's sample: for one solve, and for one that many solves will share.
_ROWS, _SHARED_ROWS = 8, 32
#: The steps lost to a Hessian, for each step taken while its curvatures are wholly out of date.
_DRIFT_COST = 8.0
#: A factorisation serves a ridge that is within this share of its own.
_SAME_RIDGE = 0.01
#: A working set is replaced once the residual outside it is this share of that inside.
_OUTSIDE = 0.1
#: On a copy of some columns, a tick takes at most this many steps, to shrink the residual so much.
_INNER_STEPS, _INNER_SHRINKAGE = 25, 0.01
#: The share of the predicted fall that a step must gain, and the halvings that it may take.
_DECREASE, _HALVINGS = 1e-4, 60
#: The relative rounding error of f, in units of the data's precision.
_ROUNDING = 8
#: A predicted fall below this share of f is none, even in float64.
_UNSEEN = 1e-17


@dataclass(frozen=True)
class _Point:
    """f and the gradient of its smooth part at `x`, with this rank's margins."""

    x: Vector
    margins: Vector
    objective: float
    gradient: Vector


@dataclass
class _Legacy:
    """What a solve leaves for the next in its session."""

    at: _Point | None = None
    hessian: Hessian | None = None
    #: The steps lost so far to that Hessian's age.
    lost: float = 0.0
    #: The model of that Hessian, with its factorisation, and the ridge that it includes.
    model: tuple[Model, Vector] | None = None


def last_margins(kept: Mapping[str, Any], x: Vector) -> Vector | None:
    """This rank's margins at `x`, if the last solve of a session ended there."""
    at = kept.get(__name__, _Legacy()).at
    return at.margins if at and np.array_equal(at.x, x) else None


class ProximalNewton(Iteration):
    """A tick is one step, or on a copy of the working set's columns as many as pay."""

    anchor_tick, anchor_objective = 0, math.inf
    _at: _Point
    _working: WorkingSet

    def __init__(self, setup: Setup, sweeping: Sweeping) -> None:
        super().__init__(setup, sweeping)
        self._shard, self._team = setup.linear, setup.grid.team
        scaled_only = setup.settings.precondition == "diagonal"
        self._longest = 0 if scaled_only else longest_head(self._shard)
        self._hessian: Hessian | None = None
        self._model: Model | None = None
        self._lost, self._samples = 0.0, 0
        self._proposal: Vector | None = None
        kept = {} if setup.carry_over is None else setup.carry_over
        self._legacy: _Legacy = kept.setdefault(__name__, _Legacy())

    @staticmethod
    def check(settings: Settings) -> None:
        """Refuse what it cannot do with an L1 penalty."""
        if settings.l1 and (settings.agents or 1) > 1:
            raise InputError(
                "with --l1, --method lockstep splits only the rows: leave out --agents, or use "
                "--method accelerated"
            )
        if settings.l1 and settings.precondition == "none":
            raise InputError(
                "with --l1, --method lockstep needs at least --precondition diagonal; "
                "--method gradient takes unscaled steps"
            )

    @staticmethod
    def suits(setup: Setup) -> bool:
        """Whether the objective has a kink, or many solves can share one Hessian matrix."""
        if thresholds_of(setup.shard) is not None:
            return True
        shared = setup.carry_over is not None and setup.precondition == "whiten"
        return (
            shared and len(setup.grid.spans) == 1 and setup.shard.size <= longest_head(setup.linear)
        )

    def start(self, x: Vector, state: Mapping[str, Any]) -> None:
        self._at, self._samples = (
            self._evaluate(self._shard, x.copy()),
            int(state.get("proximal", 0)),
        )

    def x(self) -> Vector:
        return self._at.x

    def state(self) -> dict[str, Any]:
        """Only how many Hessians were sampled: a resumed solve samples the next."""
        return {"proximal": self._samples}

    def refresh(self, tick: int) -> None:
        self._hessian = None

    def refresh_cost(self) -> float:
        """The steps themselves tell when a Hessian is dated."""
        return math.inf

    def measure(self) -> Measure:
        at, decrement, self._legacy.at = self._at, 0.0, self._at
        if self.setup.settings.tol is None and self._can_move():
            self._proposal = self._first_proposal()
            decrement = -self._predicted(self._inner(), self._proposal)
            # Where x = 0 is the minimum f never falls, and rounding would pass for a gap.
            decrement *= decrement > _UNSEEN * abs(at.objective)
        return Measure(at.objective, at.x, at.gradient, decrement)

    def step(self, tick: int) -> tuple[float, Vector]:
        before = self._at
        if not self._can_move():
            return 0.0, np.zeros_like(before.x)
        proposal = self._first_proposal() if self._proposal is None else self._proposal
        self._proposal, working = None, self._working
        distance, at = self._search(self._inner(), proposal)
        if working.restricted:
            inside, outside = self._residuals()
            goal = max(_INNER_SHRINKAGE * inside, _OUTSIDE * outside)
            for _ in range(_INNER_STEPS - 1):
                if self._agreed(
                    not distance or self._length(working.shard, at, working.moving) <= goal
                ):
                    break
                distance, at = self._search(at, self._propose(at))
            x = np.zeros_like(before.x)
            x[working.kept] = at.x
            at = self._evaluate(self._shard, x, at.margins)
        self._at = at
        return distance, at.x - before.x

    def _can_move(self) -> bool:
        shortest = residual(self._at.x, self._at.gradient, thresholds_of(self._shard))
        return self._agreed(0 < float(shortest @ shortest) < math.inf)

    def _agreed(self, decision: bool) -> bool:
        """Rank 0's, since ranks on different CPUs may round differently."""
        return self._team.broadcast(bool(decision))

    def _evaluate(self, shard: LinearShard, x: Vector, margins: Vector | None = None) -> _Point:
        """One sweep, which has less to do if the `margins` are known."""
        if margins is None and not x.any():
            margins = np.zeros(shard.rows)
        with self.sweeping(shard.work / max(self._shard.work, 1)):
            if margins is not None:
                return _Point(x, margins, *shard.evaluate(x, margins, self._team.show_life))
            own, others = np.zeros((2, shard.rows), shard.dtype)
            gradient = shard.gradient(x, others, own, self._team.show_life)
        margins = own.astype(np.float64)
        return _Point(x, margins, self._objective(shard, x, margins), gradient)

    def _objective(self, shard: LinearShard, x: Vector, margins: Vector) -> float:
        penalty = shard.penalty.value(x)
        total = shard.loss.total(margins) / shard.total_rows
        return shard.grid.total(total + (0.0 if self._team.rank else penalty))[0]

    def _inner(self) -> _Point:
        """The present point, as the working set's shard sees it."""
        at, kept = self._at, self._working.kept
        return replace(at, x=at.x[kept], gradient=at.gradient[kept])

    @staticmethod
    def _length(shard: LinearShard, at: _Point, where: Any) -> float:
        """The norm of the residual's entries `where`, whatever the columns' scales."""
        thresholds = None if thresholds_of(shard) is None else thresholds_of(shard)[where]
        shortest = residual(at.x[where], at.gradient[where], thresholds)
        scale = shard.sizes.diagonal[where] + shard.ridge[where]
        return math.sqrt(shortest**2 @ (1 / (scale + 1e-300)))

    def _residuals(self) -> tuple[float, float]:
        """The present point's, inside the working set and outside it."""
        shard, at, moving = self._shard, self._at, self._working.coordinates
        outside = np.abs(at.gradient) > (
            0 if thresholds_of(shard) is None else thresholds_of(shard)
        )
        outside[moving] = False
        return self._length(shard, at, moving), self._length(shard, at, np.flatnonzero(outside))

    def _first_proposal(self) -> Vector:
        """`_propose` at the present point, on a new working set if the last has been outgrown."""
        outgrown = not hasattr(self, "_working")
        if not outgrown and len(self._working.moving) < self._shard.size:
            inside, outside = self._residuals()
            outgrown = self._agreed(outside > _OUTSIDE * inside)
        if outgrown:
            vars(self).pop("_working", None)  # its columns, before the next are copied
            self._working = choose(self._shard, self._at.x, self._at.gradient, self._longest)
            self._hessian = self._model = None
            if self._shared():
                self._hessian, self._lost = self._legacy.hessian, self._legacy.lost
        return self._propose(self._inner())

    def _shared(self) -> bool:
        """Whether the next solve will have the same working set, and can use this one's Hessian."""
        fixed = thresholds_of(self._shard) is None or self._shard.size <= SMALL
        return self.setup.carry_over is not None and fixed and self._shard.size <= self._longest

    def _propose(self, at: _Point) -> Vector:
        """The model's minimiser, in the coordinates of the working set's shard."""
        working, shard, moving = self._working, self._working.shard, self._working.moving
        self._update_hessian(at)
        assert self._hessian
        if self._team.rank == 0 and self._model is None:
            self._model = self._new_model(self._hessian, shard.ridge[moving])
        point = np.zeros(len(moving))
        if self._model:
            thresholds = point if thresholds_of(shard) is None else thresholds_of(shard)[moving]
            point = self._model.minimiser(at.x[moving], at.gradient[moving], thresholds)
        proposal = at.x.copy()
        proposal[working.moving] = self._team.sum(point)
        return proposal

    def _new_model(self, hessian: Hessian, ridge: Vector) -> Model:
        """The last solve's, if it has this Hessian and nearly this `ridge`, as folds do."""
        legacy = self._legacy
        if legacy.model and np.allclose(legacy.model[1], ridge, rtol=_SAME_RIDGE, atol=0):
            legacy.model[0].forget()
            return legacy.model[0]
        model = Model(hessian.head, hessian.base + ridge)
        legacy.model = (model, ridge) if self._shared() else None
        return model

    def _update_hessian(self, at: _Point) -> None:
        """Sample anew once the steps lost to the old Hessian would have paid for it."""
        setup, working, shard = self.setup, self._working, self._working.shard
        entries = int(shard.grid.total(shard.work)[0])
        shape = replace(setup.shape, size=max(working.head, 1), entries=entries)
        count = shape.sample_rows(_SHARED_ROWS if self._shared() else _ROWS)
        # Sparse rows have this share of the products of dense ones.
        fill = min(entries / (shape.rows * shape.size), 1.0) if shard.columns.sparse else 1.0
        curvatures = row_curvatures(shard, at.margins, at.objective)
        if self._hessian:
            self._lost += _DRIFT_COST * self._hessian.drift(shard, curvatures)
        if not self._hessian or self._lost > shape.sweeps(int(count * fill)):
            self._hessian = self._model = self._legacy.hessian = self._legacy.model = None
            self._samples += 1
            seed = setup.settings.seed + self._samples
            self._hessian = sample_hessian(working, at.margins, curvatures, count, seed)
            self._lost = 0.0
        if self._shared():
            self._legacy.hessian, self._legacy.lost = self._hessian, self._lost

    def _predicted(self, at: _Point, x: Vector, gradient: Vector | None = None) -> float:
        """The change of f from `at` to `x`, if the smooth part kept this gradient on the way."""
        thresholds = thresholds_of(self._working.shard)
        kinks = 0.0 if thresholds is None else thresholds @ (np.abs(x) - np.abs(at.x))
        return float((at.gradient if gradient is None else gradient) @ (x - at.x) + kinks)

    def _search(self, at: _Point, proposal: Vector) -> tuple[float, _Point]:
        """The share of the way to `proposal` that lowers f enough, and the point there.

        Margins are linear along the way, so a shorter trial reads no data.
        """
        shard, moving = self._working.shard, self._working.moving
        trial, predicted = self._evaluate(shard, proposal), self._predicted(at, proposal)
        noise = _ROUNDING * np.finfo(shard.dtype).eps * abs(at.objective)
        change = trial.objective - at.objective
        hidden = max(abs(change), -predicted) <= noise
        if hidden:  # the difference is lost in rounding, but the trapezoid rule is not
            change = self._predicted(at, proposal, (at.gradient + trial.gradient) / 2)
        distance, found = 1.0, trial
        if not self._agreed(change <= _DECREASE * predicted):
            distance, found = 0.0, at
            for share in 0.5 ** np.arange(1, _HALVINGS):
                x = at.x + share * (proposal - at.x)
                margins = at.margins + share * (trial.margins - at.margins)
                fall = at.objective - self._objective(shard, x, margins)
                if hidden:
                    fall = -share * (predicted + share * (change - predicted))
                if self._agreed(fall >= -_DECREASE * share * predicted):
                    distance, found = float(share), self._evaluate(shard, x, margins)
                    break
        if self._model and distance:
            self._model.learn((found.x - at.x)[moving], (found.gradient - at.gradient)[moving])
        elif not distance:
            self._hessian = None
        return distance, found
