"""The change between the data's variables x and the variables w of a phase."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from mpibcd.runfile.run import Floats, Phase


class PhaseMap:
    """x = matrix @ w, or x = scale * (w - V @ (s * (V.T @ w))). Methods take points as rows.

    A matrix or V with K times fewer rows than x has entries applies to each of K classes alike.
    """

    def __init__(self, phase: Phase | None = None) -> None:
        phase = phase or Phase(0, None, None)
        self.matrix, self.factors = phase.transform, phase.factors
        self.scale = 1.0 if phase.scale is None else phase.scale
        self.shrinks = np.zeros(0) if phase.shrinks is None else phase.shrinks
        #: Whether an entry of x depends on other entries of w than its own.
        self.mixes = self.matrix is not None or self.factors is not None

    def x(self, w: Floats) -> Floats:
        """From the method's variables to the data's."""
        if (matrix := self.matrix) is not None:
            return _by_class(w, len(matrix), lambda rows: rows @ matrix.T)
        return self._shrunk(w, np.diag(self.shrinks)) * self.scale

    def w(self, x: Floats) -> Floats:
        """From the data's variables to the method's."""
        if (matrix := self.matrix) is not None:
            return _by_class(x, len(matrix), lambda rows: np.linalg.solve(matrix, rows.T).T)
        # By Woodbury's identity, which holds however V was rounded.
        core = np.diag(self.shrinks)
        inverse = np.linalg.solve(core @ self._overlaps - np.eye(len(core)), core)
        return self._shrunk(x / self.scale, inverse)

    def gradient(self, gradient: Floats) -> Floats:
        """From ∇f(x) to the gradient in w."""
        if (matrix := self.matrix) is not None:
            return _by_class(gradient, len(matrix), lambda rows: rows @ matrix)
        return self._shrunk(gradient * self.scale, np.diag(self.shrinks))

    def gradient_error(self, errors: Floats) -> Floats:
        """The length of the error in each gradient in w, given independent `errors` in ∇f(x)."""
        gains = self.scale * (1 - self.shrinks.min(initial=0))
        if self.matrix is not None:
            gains = np.linalg.norm(self.matrix, axis=1).repeat(errors.shape[1] // len(self.matrix))
        return np.linalg.norm(errors * gains, axis=1)

    @property
    def least_stretch(self) -> float:
        """At most the least ‖x‖/‖w‖."""
        if self.matrix is not None:
            return float(np.linalg.norm(self.matrix, -2))
        return float(np.abs(self.scale).min() * (1 - self.shrinks.max(initial=0)))

    @cached_property
    def amplification(self) -> float:
        """How much the change magnifies the rounding of the data, by terms that cancel."""
        if self.matrix is None:
            return float((1 - self.shrinks.min(initial=0)) / (1 - self.shrinks.max(initial=0)))
        sizes = np.linalg.norm(np.linalg.inv(self.matrix), axis=0)
        return float(np.sqrt(np.mean(np.sum((sizes[:, None] * self.matrix) ** 2, axis=0))))

    def faults(self) -> Iterator[str]:
        """Why this is no change of variables, if it is none."""
        change = self.scale if self.matrix is None else self.matrix
        if not (np.isfinite(change).all() and np.atleast_2d(change).any(axis=0).all()):
            yield "change of variables is not invertible"
        if not np.allclose(self._overlaps, np.eye(len(self.shrinks)), 0, 1e-4):
            yield "factors are not orthonormal"
        if not (np.isfinite(self.shrinks) & (self.shrinks < 1)).all():
            yield f"shrinks {self.shrinks.tolist()} are not all below 1"

    @cached_property
    def _overlaps(self) -> Floats:
        return np.zeros((0, 0)) if self.factors is None else self.factors.T @ self.factors

    def _shrunk(self, points: Floats, core: Any) -> Floats:
        if (factors := self.factors) is None:
            return points
        return points - _by_class(points, len(factors), lambda v: v @ factors @ core @ factors.T)


def _by_class(points: Floats, side: int, change: Callable[[Floats], Any]) -> Floats:
    """`change` maps rows of length `side`, and each class of each point is one."""
    table = points.reshape(-1, side, points.shape[-1] // side).swapaxes(1, 2)
    return change(table.reshape(-1, side)).reshape(table.shape).swapaxes(1, 2).reshape(points.shape)
