"""A factor model that follows the curvature from point to point, by a few of one rank's rows.

As the margins grow, the Hessian changes by nearly one multiple in every direction but that of x.
Both multiples can be read off the margins, so a step is nearly Newton's with no new sample and no
message.
"""

import numpy as np

from mpibcd.objectives.columns import Columns
from mpibcd.objectives.linear import LinearShard
from mpibcd.objectives.objective import Vector
from mpibcd.objectives.shard import Operator
from mpibcd.precondition.factors import FactorModel
from mpibcd.precondition.subspace import LEAST_CURVATURE

#: The rows that are read, which tell the multiples to a few percent, and the fewest that will do.
_ROWS, _FEWEST_ROWS = 2048, 256
#: The ridge is weighed anew against the loss once the mean curvature has changed by this factor.
_DRIFT = 1.1
#: The multiples of Newton's step from x = 0 among which the first step is chosen.
_FIRST_DISTANCES = 1.12 ** np.arange(-8, 17)


class FollowingInverse:
    """For a `shard` of whole rows and one class, whose `model` had these row `curvatures`."""

    def __init__(self, shard: LinearShard, model: FactorModel, curvatures: Vector) -> None:
        self._shard, self._model, self._rows = shard, model, slice(0, None, shard.rows // _ROWS + 1)
        self._columns = Columns(shard.columns.matrix[self._rows])
        self._first = curvatures[self._rows] * shard.total_rows
        self._mean, self._variables = 1.0, model.variables(shard.ridge)
        self._last: tuple[Vector, Operator] | None = None

    @staticmethod
    def suits(shard: LinearShard) -> bool:
        """Whether this rank has whole rows, and enough of them."""
        weighted = np.count_nonzero(shard.loss.weights[:: shard.rows // _ROWS + 1])
        return shard.classes == 1 and len(shard.grid.spans) == 1 and int(weighted) >= _FEWEST_ROWS

    def __call__(self, vector: Vector) -> Vector:
        """The inverse Hessian that was last asked for, times `vector`."""
        return self._last[1](vector) if self._last else self._variables.solve(vector)

    def move_to(self, x: Vector) -> None:
        """Stand for the Hessian at `x` from now on."""
        if self._last and self._last[0] is x:
            return
        shard, margins = self._shard, self._columns.times(x).astype(np.float64)
        curvatures, squares = shard.loss.derivatives(margins, self._rows)[1], margins**2
        mean = float(curvatures.sum() / self._first.sum())
        mean = max(mean, LEAST_CURVATURE**4) if mean < np.inf else 1.0
        if not 1 / _DRIFT < mean / self._mean < _DRIFT:
            self._mean, self._variables = mean, self._model.variables(shard.ridge / mean)
        variables, ridge = self._variables, shard.ridge @ x**2
        modelled = mean * self._first @ squares / len(squares) + ridge
        found = max(curvatures @ squares / len(squares) + ridge, LEAST_CURVATURE * modelled)
        extra = 1 / found - 1 / modelled if 0 < found < modelled else 0.0
        self._last = x, lambda vector: variables.solve(vector) / mean + extra * (x @ vector) * x

    def first_distance(self, move: Vector) -> float:
        """The best multiple of a `move` from x = 0, where the curvature says least of the loss."""
        shard, shift = self._shard, self._columns.times(move).astype(np.float64)
        margins, ridge = np.zeros(shard.rows), shard.ridge @ move**2 / 2 * len(shift)
        values = []
        for distance in _FIRST_DISTANCES:
            margins[self._rows] = distance * shift
            values.append(shard.loss.total(margins, self._rows) + ridge * distance**2)
        return float(_FIRST_DISTANCES[np.argmin(np.nan_to_num(values, nan=np.inf))])
