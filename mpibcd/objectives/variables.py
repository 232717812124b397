"""The linear change between the user's coordinates x and the variables w a method steps in."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import get_blas_funcs

from mpibcd.objectives.columns import Array
from mpibcd.objectives.objective import Vector


@dataclass(frozen=True)
class Variables:
    """x = transform·w for an upper triangular m × m `transform`, or x = scale·w, or x = w.

    `factors` V, m × k with orthonormal columns, and k `shrinks` s below 1 go with a scale:
    x = scale·(w - V·(s·Vᵀw)). With K classes, a transform or V applies to each column of w as a
    matrix of m × K.
    """

    transform: Array | None = None
    scale: Vector | None = None
    factors: Array | None = None
    shrinks: Vector | None = None

    @classmethod
    def stored(cls, phase: Mapping[str, Any]) -> "Variables":
        """Those of a run file's `phase`, where one factor may have the form of a `deflation`."""
        arrays = {name: np.asfortranarray(phase[name]) for name in phase}
        if (d := arrays.pop("deflation", None)) is not None:
            arrays.update(factors=d[:, None] / np.linalg.norm(d), shrinks=np.array([d @ d]))
        return cls(**arrays)

    def to_user(self, w: Vector) -> Vector:
        """x(w)."""
        if self.transform is not None and self.transform.dtype == np.float64:
            return triangular("trmv", self.transform, w)
        if self.transform is not None:
            columns = w.reshape(len(self.transform), -1).T.copy()  # float64, without a float64 copy
            return np.stack([np.einsum("ij,j->i", self.transform, c) for c in columns], 1).ravel()
        return w if self.scale is None else self.scale * self._shrunk(w, 1)

    def from_user(self, x: Vector) -> Vector:
        """w(x)."""
        if self.transform is None:
            return x if self.scale is None else self._shrunk(x / self.scale, -1)
        w = np.zeros_like(x)
        for _ in range(3 if x.any() else 0):  # refinement, as the solve may be in float32
            w += triangular("trsv", self.transform, x - self.to_user(w))
        return w

    def user_gradient(self, gradient: Vector) -> Vector:
        """The gradient in x, given that in w."""
        if self.transform is not None:
            return triangular("trsv", self.transform, gradient, transposed=True)
        return gradient if self.scale is None else self._shrunk(gradient, -1) / self.scale

    def own_gradient(self, gradient: Vector) -> Vector:
        """The reverse of `user_gradient`, without a transform."""
        return gradient if self.scale is None else self._shrunk(self.scale * gradient, 1)

    def solve(self, gradient: Vector) -> Vector:
        """H⁻¹·gradient, for the Hessian H that this scale and its factors make the identity."""
        assert self.scale is not None
        return self.scale * self._shrunk(self.scale * gradient, 2)

    def _shrunk(self, vector: Vector, power: int) -> Vector:
        """(I - V·s·Vᵀ) to this `power`, times `vector`."""
        if self.factors is None or self.shrinks is None:
            return vector
        along = self.factors.T @ vector.reshape(len(self.factors), -1)
        along *= (1 - (1 - self.shrinks) ** power)[:, None]
        return vector - np.dot(self.factors, along).ravel()


def triangular(routine: str, upper: Array, vector: Vector, transposed: bool = False) -> Vector:
    """BLAS's `trmv` or `trsv` with a Fortran-ordered upper triangle, in its precision."""
    if len(vector) > len(upper):  # a column for each class
        table = vector.reshape(len(upper), -1).astype(upper.dtype).T
        function = get_blas_funcs(routine[:3] + "m", (upper,))
        table = function(1, upper, table, side=1, trans_a=int(not transposed), overwrite_b=True)
        return table.T.ravel().astype(np.float64)
    function = get_blas_funcs(routine, (upper,))
    return function(upper, vector.astype(upper.dtype), trans=int(transposed)).astype(np.float64)
