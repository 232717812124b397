"""Losses on margins. Each is summed over rows; the shard divides by N."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from mpibcd.problems import kernels
from mpibcd.problems.columns import Array
from mpibcd.problems.objective import Vector

ALL = slice(None)


class Loss(ABC):
    """Σₖ weights[k] · loss(margins[k], targets[k]), with N entries in each."""

    code: int
    #: Whether the second derivative is the same everywhere. It is always greatest at margin 0.
    quadratic: bool

    def __init__(self, targets: Vector, weights: Vector | None, dtype: Any) -> None:
        self.targets = np.array(targets, np.float64)
        self.weights = np.ones(len(targets)) if weights is None else np.array(weights, np.float64)
        kernel_weights = np.empty(0) if weights is None else self.weights
        self.for_kernel = (self.code, self.targets.astype(dtype), kernel_weights.astype(dtype))

    @abstractmethod
    def total(self, margins: Vector, rows: slice = ALL) -> float:
        """The sum over `rows`."""

    @abstractmethod
    def along(
        self, margins: Vector, direction: Vector, distance: float, rows: slice = ALL
    ) -> tuple[Vector, Vector]:
        """First and second derivatives of `rows` at `margins + distance * direction`."""

    def derivatives(self, margins: Vector) -> tuple[Vector, Vector]:
        """Every row's first and second derivative."""
        return self.along(margins, margins, 0.0)


class Logistic(Loss):
    """log(1 + exp(-target · margin)), for targets ±1."""

    code = kernels.LOGISTIC
    quadratic = False

    def total(self, margins: Vector, rows: slice = ALL) -> float:
        against = -self.targets[rows] * margins[rows]
        losses = np.log1p(np.exp(-np.abs(against))) + np.maximum(against, 0)
        return float(self.weights[rows] @ losses)

    def along(
        self, margins: Vector, direction: Vector, distance: float, rows: slice = ALL
    ) -> tuple[Vector, Vector]:
        targets, weights = self.targets[rows], self.weights[rows]
        slopes, curvatures = np.empty(len(targets)), np.empty(len(targets))
        kernels.logistic_along(
            margins[rows], direction[rows], distance, targets, weights, slopes, curvatures
        )
        return slopes, curvatures


class Squared(Loss):
    """(margin - target)² / 2."""

    code = kernels.SQUARED
    quadratic = True

    def total(self, margins: Vector, rows: slice = ALL) -> float:
        return float(self.weights[rows] @ (margins[rows] - self.targets[rows]) ** 2) / 2

    def along(
        self, margins: Vector, direction: Vector, distance: float, rows: slice = ALL
    ) -> tuple[Vector, Vector]:
        errors = margins[rows] + distance * direction[rows] - self.targets[rows]
        return self.weights[rows] * errors, self.weights[rows]


def class_weighted(
    targets: Array, weights: Vector | None, by_class: tuple[float, float] | None
) -> Vector:
    """Row weights times those of the negative and positive class; `None` balances the classes."""
    weights = np.ones(len(targets)) if weights is None else weights
    positive = targets > 0
    if by_class is None:
        sums = weights[~positive].sum(), weights[positive].sum()
        negative_weight, positive_weight = (sum(sums) / (2 * part) if part else 0 for part in sums)
        by_class = negative_weight, positive_weight
    return weights * np.where(positive, by_class[1], by_class[0])
