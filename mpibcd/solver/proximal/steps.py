"""Steps that minimise a quadratic model on one working set, together with the penalty."""

import math
from dataclasses import dataclass, replace

import numpy as np

from mpibcd.objectives.objective import Vector
from mpibcd.precondition.refresh import refresh_pays
from mpibcd.solver.problem import Iterate
from mpibcd.solver.proximal.hessian import Hessian, sample_hessian
from mpibcd.solver.proximal.model import QuadraticModel
from mpibcd.solver.proximal.working import WorkingSet
from mpibcd.solver.solver import Direction, Heading, Step

#: Rows a coordinate in a Hessian's sample: for one solve, and for one that many solves will share.
_ROWS, _SHARED_ROWS = 8, 32
#: The steps lost to a Hessian, for each step taken while its curvatures are wholly out of date.
_DRIFT_COST = 12.0
#: On large data, so many steps in float64 show that the Hessian needs that precision too.
_ROUGH_STEPS = 12
#: A factorisation serves a ridge that is within this share of its own.
_SAME_RIDGE = 0.01
#: A step below this share of the heading shows that the Hessian has missed some rows.
_SHORT = 0.5
#: After one, at least this share of the diagonal is added to the model.
_LEAST_DAMPING = 1e-3


@dataclass
class Curvature:
    """A sampled Hessian and its model. The solves of a path share one."""

    hessian: Hessian | None = None
    #: The steps lost so far to that Hessian's age.
    lost: float = 0.0
    #: On rank 0, the model with its factorisation, and the ridge that it includes.
    model: tuple[QuadraticModel, Vector] | None = None
    #: How many Hessians have been sampled.
    samples: int = 0


class ModelSteps(Direction):
    """The Hessian is sampled, corrected by the steps since, and sampled anew once that pays."""

    def __init__(self, working: WorkingSet, known: Curvature, shared: bool) -> None:
        self.problem, self._working, self._known = working.problem, working, known
        self._rows = _SHARED_ROWS if shared else _ROWS
        self._penalty, self._damping = self.problem.shard.penalty[working.moving], 0.0
        self._exact_steps = 0
        if known.model:
            known.model[0].forget()

    def heading(self, at: Iterate) -> Heading:
        vectors, moving, team = self.problem.vectors, self._working.moving, self.problem.grid.team
        hessian, own = self._hessian(at), np.zeros(len(moving))
        x, gradient = vectors.whole(at.x)[moving], vectors.whole(at.gradient)[moving]
        if team.rank == 0:
            own = self._model(hessian).best_move(x, gradient, self._penalty)
        move = np.zeros(vectors.size)
        move[moving] = team.sum(own)
        return Heading(vectors.block(move))

    def learn(self, before: Iterate, step: Step) -> None:
        known, found, whole = self._known, step.found, self.problem.vectors.whole
        # Where few rows curve, as under a hinge, the model is flat along ways that f is not.
        if step.distance == 1:
            self._damping *= (self._damping > _LEAST_DAMPING) / 4
        elif step.distance < _SHORT:
            self._damping = max(4 * self._damping, _LEAST_DAMPING)
            known.hessian = None
            return
        pair = whole(found.x - before.x), whole(found.gradient - before.gradient)
        if known.model and not found.tracked:
            known.model[0].learn(*(each[self._working.moving] for each in pair))

    def _model(self, hessian: Hessian) -> QuadraticModel:
        known, diagonal = self._known, hessian.base.copy()
        diagonal[: len(hessian.head)] += hessian.head.diagonal()
        ridge = self._penalty.ridge + self._damping * diagonal
        if not (known.model and np.allclose(known.model[1], ridge, rtol=_SAME_RIDGE, atol=0)):
            known.model = QuadraticModel(hessian.head, hessian.base + ridge), ridge
        return known.model[0]

    def _hessian(self, at: Iterate) -> Hessian:
        problem, known, working = self.problem, self._known, self._working
        shard = problem.shard
        entries = int(shard.grid.total(shard.work)[0])
        shape = replace(problem.shape, size=max(working.head, 1), entries=entries)
        count = shape.sample_rows(self._rows)
        # Sparse rows have this share of the products of dense ones.
        fill = min(entries / (shape.rows * shape.size), 1.0) if shard.columns.sparse else 1.0
        self._exact_steps += problem.exact
        precise = problem.exact and (shard.sizes.exacting or self._exact_steps > _ROUGH_STEPS)
        if precise:  # near the minimum a floor would only slow the last digits
            curvatures = shard.loss.row_curvatures(shard.loss.derivatives(at.margins)[1])
            curvatures /= shard.total_rows
        else:
            curvatures = shard.curvatures(at.margins, at.objective)
        curvatures = curvatures.reshape(-1, shard.classes)
        if known.hessian:
            known.lost += _DRIFT_COST * known.hessian.drift(shard, curvatures) + precise
        cost = 0.0 if problem.exact and shard.sizes.outliers else shape.sweeps(int(count * fill))
        if not known.hessian or refresh_pays("whiten", math.inf, math.inf, known.lost, cost, 0):
            known.hessian = known.model = None
            known.lost, known.samples = 0.0, known.samples + 1
            chosen = working.moving, working.head, at.margins, curvatures, precise
            known.hessian = sample_hessian(problem, *chosen, count, problem.seed + known.samples)
        return known.hessian
