"""Fit and score any penalty on any of the rows, with the data loaded once. Collective."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from mpibcd.engine.request import Request
from mpibcd.engine.session import Loaded, LoadedProblem, Session
from mpibcd.engine.solve import Outcome, solve
from mpibcd.model.fitted import choices
from mpibcd.objectives.columns import Array
from mpibcd.objectives.objective import Vector
from mpibcd.parallel.team import Team
from mpibcd.precondition.curvature import evaluate, margins_at
from mpibcd.runfile.format import RESUMABLE
from mpibcd.selection.curve import Curve

#: An L1 penalty under which only an intercept can move.
_PROHIBITIVE = 1e100
#: The most sets of rows whose measurements are kept: each holds a few numbers a row.
_REMEMBERED = 12


class _RowSession(Session):
    """A session on the `rows` alone. The others get weight 0, and these share the whole weight."""

    def __init__(self, team: Team) -> None:
        super().__init__(team)
        self.rows: Array | None = None
        #: False while the rows are only scored.
        self.fitting = True
        #: Whether a fit is one of many, which share what they learn of the Hessian.
        self.sharing = True
        self.carry_over: dict[str, Any] = {}
        self._known: dict[bytes, LoadedProblem] = {}

    @property
    def scale(self) -> float:
        """N over the number of `rows`. Times this, weights and penalties are those of the rows."""
        return 1.0 if self.rows is None else len(self.rows) / np.count_nonzero(self.rows)

    def load(self, *arguments: Any, **more: Any) -> Loaded:
        loaded = super().load(*arguments, **more)
        if self.rows is None:
            return loaded
        tile = loaded.tile
        weights = self.scale * self.rows[tile.row_numbers()]
        weights *= 1.0 if tile.weights is None else tile.weights
        return replace(loaded, tile=replace(tile, weights=weights))

    def data_problem(self, *arguments: Any, **more: Any) -> LoadedProblem:
        problem = super().data_problem(*arguments, **more)
        if any(known.grid is not problem.grid for known in self._known.values()):
            self._known.clear()  # the data was loaded anew, to be split otherwise
            self.carry_over.clear()
        if not self.fitting:
            return problem
        key = b"" if self.rows is None else np.packbits(self.rows).tobytes()
        known: Any = self._known.get(key) or replace(problem, shard=problem.shard.measured())
        if len(self._known) < _REMEMBERED:
            self._known[key] = known
        shard = replace(known.shard, penalty=problem.shard.penalty)
        return replace(known, shard=shard, carry_over=self.carry_over if self.sharing else None)


class Fitter:
    """The problem of `request`, at other penalties and on other rows. Rows are given as masks."""

    def __init__(self, request: Request, team: Team) -> None:
        # Every fit would warn of the same things.
        self.request, self.team = replace(request, warn=cache(request.warn)), team
        self._session = session = _RowSession(team)
        scratch = request.output.parent if request.output else None
        loaded = session.load(request.settings, request.data, request.read_options, scratch)
        tile, self.info = loaded.tile, loaded.tile.info
        whole = np.zeros((2, self.info.rows))
        if loaded.grid.agent == 0:
            whole[0, tile.row_numbers()] = tile.targets
            whole[1, tile.row_numbers()] = 1.0 if tile.weights is None else tile.weights
        targets, self.weights = team.sum(whole)
        #: Each row's index among the labels, or None if the targets are numbers.
        self.classes = np.maximum(targets, 0).astype(np.intp) if self.info.labels else None
        self.size = self._problem(None).shard.size
        #: The entries of x before any intercepts.
        self.penalised = self.info.features * self.size // tile.blocks[-1]

    def fit(
        self, l1: float, l2: float, start: Vector | None, rows: Array | None = None, **more: Any
    ) -> Outcome:
        """The fit to `rows` alone, by default to all. `more` are fields of the request."""
        session = self._session
        session.rows, session.fitting = rows, True
        settings = more.pop("settings", self.request.settings)
        settings = replace(settings, l1=l1 * session.scale, l2=l2 * session.scale)
        quiet: dict[str, Any] = {"output": None, "assess": None}
        quiet |= dict.fromkeys(("force", "resume", "verbose"), False)
        request = replace(self.request, settings=settings, warm_start=start, **(quiet | more))
        return solve(request, self.team, session)

    def confirm(self, l1: float, l2: float, x: Vector, **more: Any) -> Outcome:
        """The last fit: an ordinary solve on all rows, from `x`."""
        self._session.sharing = False
        return self.fit(l1, l2, x, **more)

    def walk(
        self,
        curve: Curve,
        shifts: Array,
        training: Sequence[Array],
        score: Callable[[Vector, int], tuple[float, float]],
        between: Callable[[], object] = lambda: None,
    ) -> Outcome | None:
        """Make the `curve`'s remaining fits: each pair of penalties on all rows, and on each
        `training` set, whose `score` it keeps. Returns the fit that was cut short, if any.

        A fold starts as far from the fit to all rows as it ended the last time, which its row of
        `shifts` keeps. A fit that is cut short leaves both ready for its second try.
        """
        l1, l2, x = curve.l1, curve.l2, curve.x
        for number in range(curve.done, curve.ticks.size):
            index, turn = divmod(number, 1 + len(training))
            if turn:
                start = x[index] + shifts[turn - 1]
                outcome = self.fit(l1[index], l2[index], start, training[turn - 1])
                shifts[turn - 1] = _reached(outcome, start) - x[index]
            else:
                known = [each for each in x[max(index - 1, 0) : index + 1] if not np.isnan(each[0])]
                outcome = self.fit(l1[index], l2[index], known[-1] if known else None)
                x[index] = _reached(outcome, x[index])
            if cut_short(outcome):
                return outcome
            run, solution = outcome.ending.attributes, outcome.ending.solution
            curve.ticks[index, turn] = run["ticks"]
            curve.converged[index, turn] = run["stop_reason"] == "converged"
            if turn:
                curve.loss[index, turn - 1], curve.error[index, turn - 1] = score(
                    solution["x"], turn - 1
                )
            else:
                curve.objective[index] = solution["objective"]
            curve.done += 1
            between()
        return None

    def score(self, x: Vector, rows: Array) -> tuple[float, float]:
        """The weighted mean loss of `rows` at `x`, and their error rate: NaN for numbers."""
        problem = self._problem(rows)
        shard: Any = problem.shard
        grid, loss = problem.grid, shard.loss
        x = problem.centring.inward(x) if problem.centring else x
        end = self._session.carry_over.get("end")  # where the last fit ended, with its margins
        margins = end.margins if end and np.array_equal(end.x, x[grid.span]) else None
        if grid.total(margins is None)[0] or margins is None:
            margins = margins_at(shard, grid, x)[1]
        errors = math.nan
        if self.classes is not None:
            chosen = choices(margins.reshape(-1, shard.classes) if shard.classes > 1 else margins)
            errors = loss.weights @ (chosen != np.maximum(loss.targets, 0))
        sums = np.array([loss.total(margins), errors, loss.weights.sum()])
        total, errors, weight = grid.total(*sums * (grid.agent == 0))
        return total / weight, errors / weight

    def largest_l1(self) -> float:
        """The least L1 penalty at which every coefficient is 0."""
        x, settings = np.zeros(self.size), replace(self.request.settings, tol=None)
        if settings.intercept:
            # It is short, and must end for the grid to be right.
            lasting = replace(settings, time_limit=None, max_ticks=type(settings).max_ticks)
            ended = self.fit(_PROHIBITIVE, 0.0, None, settings=lasting, interrupted=lambda: False)
            x = ended.ending.solution["x"]
        problem = self._problem(None)
        at = evaluate(
            problem.shard, problem.grid, problem.centring.inward(x) if problem.centring else x
        )
        steepest = np.abs(problem.grid.join(at.gradient)[: self.penalised]).max()
        return self.team.broadcast(self.info.rows * float(steepest))

    def largest_l2(self) -> float:
        """An L2 penalty that curves more than the loss does in any direction at x = 0."""
        shard: Any = self._problem(None).shard
        trace = float(shard.sizes.diagonal[: self.penalised].sum()) / shard.classes
        return self.team.broadcast(self.info.rows * trace)

    def _problem(self, rows: Array | None) -> LoadedProblem:
        request, self._session.rows, self._session.fitting = self.request, rows, rows is None
        agents = request.settings.agents or self.team.size
        return self._session.data_problem(
            request.settings, request.data, request.read_options, agents, None
        )


def _reached(outcome: Outcome, otherwise: Vector) -> Vector:
    diverged = outcome.ending.attributes["stop_reason"] == "diverged"
    return otherwise if diverged else outcome.ending.solution["x"]


def cut_short(outcome: Outcome) -> bool:
    """Whether a path cannot go on after this fit."""
    return outcome.ending.attributes["stop_reason"] in (*RESUMABLE, "diverged")
