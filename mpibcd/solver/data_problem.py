"""f, its gradient and its curvature on data, by rows or by columns, for one class or many."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpibcd.objectives.columns import Array
from mpibcd.objectives.linear import LinearShard
from mpibcd.objectives.objective import Vector
from mpibcd.objectives.shard import Operator
from mpibcd.objectives.variables import triangular
from mpibcd.precondition.inverse import inverse_by_factors, inverse_hessian
from mpibcd.precondition.shape import Shape
from mpibcd.solver.problem import Iterate, Pacing, Problem

#: A move below this share of x, or of a margin, is partly lost to their rounding.
_SLIGHT_MOVE, _SLIGHT_SHIFT = 1e-9, 1e-8


@dataclass
class _Sweep:
    """What the `rows` that have been swept at `x` add up to."""

    x: Vector
    margins: Array
    gradient: Vector | float = 0.0
    value: float = 0.0
    rows: int = 0


class DataProblem(Problem):
    """In the user's variables, whatever an asynchronous method has made of the columns."""

    #: Whether rank 0 alone chooses the steps.
    led = False

    def __init__(
        self,
        shard: LinearShard,
        shape: Shape,
        precondition: str,
        seed: int,
        pacing: Pacing = nullcontext,
        fallback: Callable[[], str] | None = None,
    ) -> None:
        """`fallback` is called if factors do not fit, and names the preconditioner to take."""
        super().__init__(shard, shard.grid)
        self.shard, self.grid, self.shape = shard.untransformed(), shard.grid, shape
        self.precondition, self.seed, self.pacing = precondition, seed, pacing
        self.loss, self._poll = shard.loss, shard.grid.team.show_life
        applied = self.shard.applied
        self._applied = None if applied is None else np.asfortranarray(applied, np.float64)
        self._last: _Sweep | None = None
        self._fallback = fallback
        #: Whether margins and slopes may follow a move that is too slight for x to hold. Such a
        #: point serves as a witness, but is not the true state of any x.
        self.finer_than_x = False

    @property
    def rewritten(self) -> bool:
        """Whether only whitened columns are left, which were rounded once more."""
        return self._applied is not None

    def means(self, *totals: Any) -> list[float]:
        """The means over all rows of what has these `totals` over a rank's rows."""
        share = (self.grid.agent == 0) / self.shard.total_rows
        return self.grid.total(*(total * share if share else 0.0 for total in totals))

    def margins(self, x: Vector) -> Vector:
        """Z·x."""
        if not self.grid.across.sum(np.array([float(x.any())]))[0]:
            return np.zeros(self.shard.rows)
        with self.pacing(1.0):
            own = self.shard.columns.times(self._through("trsv", x), None, self._poll, self.exact)
        return self.grid.across.sum(own).astype(np.float64, copy=False)

    def pull_back(self, slopes: Vector) -> Vector:
        """Zᵀ·slopes / N."""
        with self.pacing(1.0):
            sums = self.shard.columns.transpose_times(slopes, self._poll, self.exact)
        sums *= 1 / self.shard.total_rows
        return self._through("trsv", self.grid.over_rows(sums), transposed=True)

    def value(self, x: Vector, margins: Vector) -> float:
        """f, which reads no data."""
        loss = self.loss.total(margins, self.shard.own_rows) / self.shard.total_rows
        return self.grid.total(loss + (0.0 if self.grid.layer else self.penalty.value(x)))[0]

    def sweep(self, x: Vector, rows: slice) -> tuple[float, Vector]:
        """Not collective: the summed loss of whole `rows` at `x`, and its gradient."""
        last = self._last
        if not (last and last.x is x and last.margins.dtype == self.dtype):
            last = self._last = _Sweep(x, np.empty(self.shard.rows, self.dtype))
        columns, loss = self.shard.columns, self.loss.for_kernel
        value, gradient = columns.evaluate(x, loss, last.margins, self._poll, rows, self.exact)
        last.value, last.gradient = last.value + value, last.gradient + gradient
        last.rows += rows.stop - rows.start
        return value, gradient

    def knows(self, x: Vector) -> bool:
        """Whether `x` is 0, and measuring the data gave the gradient there."""
        return self.shard.sizes.gradient is not None and not x.any()

    def share_at_zero(self, rows: slice) -> tuple[float, Vector]:
        """What stands for the `sweep` of a point that it `knows`, in a sum over all rows."""
        assert self.shard.sizes.gradient is not None
        value = self.loss.total(np.zeros(self.shard.rows), rows)
        return value, self.shard.sizes.gradient * (rows.stop - rows.start)

    def swept(self, x: Vector) -> _Sweep | None:
        """Not collective: the last sweep, if it was of all the rank's rows at `x`."""
        last = self._last
        whole = last and last.rows == len(self.loss.weights)
        return last if last and whole and np.array_equal(last.x, x) else None

    def evaluate(self, x: Vector) -> Iterate:
        if self.grid.across.size > 1 or self.rewritten:
            return self.with_margins(x, self.margins(x))
        if self.knows(x) and not self.exact:
            zeros, gradient = np.zeros(self.shard.rows), self.shard.sizes.gradient
            return Iterate(x, self.value(x, zeros), np.array(gradient), zeros)
        last = self.swept(x)
        if not last or last.margins.dtype != self.dtype:
            self._last = None
            with self.pacing(1.0):
                self.sweep(x, slice(0, len(self.loss.weights)))
            last = self.swept(x)
        assert last
        sums = np.append(last.gradient, last.value) / self.shard.total_rows
        sums[-1] += 0.0 if self.grid.layer else self.penalty.value(x)
        sums = self.grid.team.sum(sums)
        gradient, margins = sums[:-1] + self.penalty.ridge * x, last.margins.astype(np.float64)
        return Iterate(x, float(sums[-1]), gradient, margins, self.dtype == np.float64)

    def with_margins(
        self, x: Vector, margins: Vector, tracked: bool = False, slopes: Vector | None = None
    ) -> Iterate:
        """`evaluate`, where the `margins` are known."""
        gradient = self.pull_back(self.loss.derivatives(margins)[0] if slopes is None else slopes)
        gradient += self.penalty.ridge * x
        exact = self.finer_than_x or (self.dtype == np.float64 and not tracked)
        return Iterate(x, self.value(x, margins), gradient, margins, exact, tracked, slopes)

    def moved(self, at: Iterate, move: Vector, shift: Vector | None = None) -> Iterate:
        """The point after `move`, which may be known to `shift` the margins.

        An exact point is computed afresh, unless the rounding of x would swallow much of the move.
        """
        x = at.x + move
        if not self.exact:
            return (
                self.evaluate(x)
                if shift is None
                else self.with_margins(x, at.margins + shift, True)
            )
        if not self.finer_than_x:
            return self.evaluate(x)
        weights = self.vectors.block(self.shard.sizes.diagonal)
        length, size = self.vectors.sums([weights @ move**2, weights @ x**2])
        if length <= _SLIGHT_MOVE**2 * size:
            shift = self.margins(move) if shift is None else shift
        elif shift is None or not self.slight(at, shift):
            return self.evaluate(x)
        return self.with_margins(x, at.margins + shift, True, self.slopes_after(at, shift))

    def slight(self, at: Iterate, shift: Vector) -> bool:
        """Whether the loss is linear in its slopes over this `shift` of an exact point."""
        return self.finer_than_x and not self.means(np.count_nonzero(~self._short(at, shift)))[0]

    def slopes_after(self, at: Iterate, shift: Vector) -> Vector:
        """The loss's slopes after a `shift`, even of less than the margins' last digit."""
        loss = self.loss
        (before, curvatures), (after, later) = map(
            loss.derivatives, (at.margins, at.margins + shift)
        )
        linear = (before if at.slopes is None else at.slopes) + loss.slope_change(curvatures, shift)
        holds = self._short(at, shift) & ((curvatures > 0) == (later > 0))
        if loss.target == "sign":  # no margin has a slope of the other sign
            holds &= linear * loss.targets <= 0
        return np.where(
            np.repeat(holds.reshape(-1, loss.classes).all(1), loss.classes), linear, after
        )

    def hessian_times(self, curvatures: Vector, vector: Vector) -> Vector:
        """The smooth part's Hessian times `vector`, where the loss has these `curvatures`."""
        slopes = self.loss.slope_change(curvatures, self.margins(vector))
        return self.pull_back(slopes) + self.penalty.ridge * vector

    def inverse_hessian(self, at: Iterate, seed: int) -> Operator:
        if self.precondition == "none":
            return super().inverse_hessian(at, seed)
        margins, last = at.margins, self.swept(at.x)
        if len(margins) < self.shard.rows:
            margins = last.margins.astype(np.float64) if last else self.margins(at.x)
        curvatures = self.shard.curvatures(margins, at.objective)
        if self.precondition == "factors":
            given = self.shard, self.shape, curvatures, self.seed + seed
            if inverse := inverse_by_factors(*given, not self._fallback, self.led):
                return inverse
            self.fall_back()
        return self.inverse_at(curvatures, self.precondition, seed)

    def fall_back(self) -> None:
        assert self._fallback
        self.precondition = self._fallback()

    def inverse_at(self, curvatures: Vector, kind: str, seed: int) -> Operator:
        """A preconditioner of this `kind` for the margins' `curvatures`."""
        inverse = inverse_hessian(self.shard, self.shape, kind, curvatures, self.seed + seed)
        return lambda v: self._through("trmv", inverse(self._through("trmv", v, transposed=True)))

    def _short(self, at: Iterate, shift: Vector) -> Array:
        limits = _SLIGHT_SHIFT * (1 + np.abs(at.margins))
        if self.loss.classes > 1:  # only differences matter, which may be small between large ones
            curved = self.loss.row_curvatures(self.loss.derivatives(at.margins)[1]) > 0
            limits[curved] = np.minimum(limits[curved], _SLIGHT_SHIFT**0.5)
        return np.abs(shift) <= limits

    def _through(self, routine: str, vector: Vector, transposed: bool = False) -> Vector:
        if self._applied is None:
            return vector
        whole = triangular(routine, self._applied, self.vectors.whole(vector), transposed)
        return self.vectors.block(whole)
