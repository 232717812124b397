"""Logistic regression on any number of classes."""

import numpy as np
from scipy.special import softmax

from mpibcd.objectives.columns import Array
from mpibcd.objectives.loss import ALL, Loss
from mpibcd.objectives.multi_kernels import SPARE_ROWS, TILE, softmax_over_rows
from mpibcd.objectives.objective import Vector
from mpibcd.registry import LOSSES

#: As for the logistic loss: the least curvature, and the spread of margins past which it falls.
_CURVATURE_FLOOR, _SAFE_SPREAD = 2.5e-4, 30.0


@LOSSES.register
class Multinomial(Loss):
    """log Σₖ exp(marginₖ) - margin_target.

    Margins hold the K `classes` of each row in turn, and slices of them take whole rows. With
    probabilities p, a row's Hessian is diag(p) - p·pᵀ, for which its curvatures p stand.
    """

    name, target, greatest_curvature = "multinomial", "class", 0.5
    may_lack_minimum = True

    def __init__(self, targets: Vector, weights: Vector | None) -> None:
        self.targets = np.array(targets, np.float64)
        self.weights = np.ones(len(targets)) if weights is None else np.array(weights, np.float64)
        self.labels: Array = self.targets.astype(np.intp)
        self.for_kernel = (0, self.labels, self.weights)

    @staticmethod
    def link(margins: Vector) -> Vector:
        return softmax(margins, axis=-1)

    def total(self, margins: Vector, rows: slice = ALL) -> float:
        return self._softmax(margins[rows], self._whole(rows))[0]

    def derivatives(self, margins: Vector, rows: slice = ALL) -> tuple[Vector, Vector]:
        rows = self._whole(rows)
        slopes = self._softmax(margins, rows)[1]
        curvatures = slopes.copy()
        curvatures[np.arange(len(slopes)), self.labels[rows]] += self.weights[rows]
        return slopes.ravel(), np.abs(curvatures.ravel())  # rounding may leave a tiny one negative

    def coupling(self, margins: Vector) -> Array:
        chances = self._softmax(margins, ALL, np.ones(len(self.labels)))[1]
        chances[np.arange(len(chances)), self.labels] += 1
        return chances * np.sqrt(self.weights)[:, None]

    def row_curvatures(self, curvatures: Vector) -> Vector:
        table = curvatures.reshape(-1, self.classes)
        # The other classes are summed apart, as 1 - p would round to 0.
        others = np.zeros_like(table)
        others[:, 1:] = np.cumsum(table[:, :-1], axis=1)
        others[:, :-1] += np.cumsum(table[:, :0:-1], axis=1)[:, ::-1]
        return (table * others / (table[:, :1] + others[:, :1] + 1e-300)).ravel()

    def unseparated(self, margins: Vector) -> int:
        table = margins.reshape(-1, self.classes)
        rivals = (table >= table[np.arange(len(table)), self.labels, None]).sum(axis=1)
        return int(np.count_nonzero((rivals > 1) & (self.weights > 0)))

    def slope_change(self, curvatures: Vector, shift: Vector) -> Vector:
        table, ones = curvatures.reshape(-1, self.classes), np.ones(self.classes)
        moves = shift.reshape(table.shape)
        # Measured from the likeliest class, whose large share would otherwise cancel.
        moves = moves - moves[np.arange(len(table)), table.argmax(axis=1), None]
        product = table * moves
        return (product - table * (product @ ones / (table @ ones + 1e-300))[:, None]).ravel()

    def floored_curvatures(self, margins: Vector, mean_loss: float) -> Vector:
        """p·(1 - p), with a floor like that of `Logistic.curvature_floor`."""
        if not margins.any():
            return np.repeat(self.weights * ((self.classes - 1) / self.classes**2), self.classes)
        table, count = margins.reshape(-1, self.classes), len(self.labels)
        wrong = np.abs(self._softmax(margins, ALL, np.ones(count))[1])
        own = np.arange(count), self.labels
        lead = (table[own] - table @ np.full(self.classes, 1 / self.classes)) * (wrong[own] < 0.5)
        floor = _CURVATURE_FLOOR * min(mean_loss, 1.0) / np.maximum(lead / _SAFE_SPREAD, 1) ** 2
        wrong *= 1 - wrong
        np.maximum(wrong, floor[:, None], out=wrong)
        wrong *= self.weights[:, None]
        return wrong.ravel()

    def mean_curvature(self, mean_loss: float) -> float:
        return min(4 * mean_loss, 1.0)

    def _whole(self, margins: slice) -> slice:
        """The rows that have these `margins`."""
        start, stop, _ = margins.indices(len(self.labels) * self.classes)
        return slice(start // self.classes, stop // self.classes)

    def _softmax(
        self, margins: Vector, rows: slice, weights: Vector | None = None
    ) -> tuple[float, Array]:
        """The loss of `rows`, whose `margins` these are, and their slopes, shape (rows, K)."""
        labels, weights = self.labels[rows], self.weights[rows] if weights is None else weights
        assert len(margins) == len(labels) * self.classes
        table = np.empty((self.classes + SPARE_ROWS, TILE))
        slopes = np.array(margins, np.float64).reshape(-1, self.classes)
        return softmax_over_rows(table, slopes, labels, weights), slopes
