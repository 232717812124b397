"""The linear change between the user's coordinates x and the variables w a method steps in."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import get_blas_funcs

from mpibcd.objectives.columns import Array
from mpibcd.objectives.objective import Vector


@dataclass(frozen=True)
class Variables:
    """x = transform·w for an upper triangular m × m `transform`, or x = scale·w, or x = w.

    With K classes, a transform applies to each column of w as a matrix of m × K.
    A `deflation` d, shorter than 1, goes with a scale: x = scale·(w - d·(d·w)).
    """

    transform: Array | None = None
    scale: Vector | None = None
    deflation: Vector | None = None

    def to_user(self, w: Vector) -> Vector:
        """x(w)."""
        if self.transform is not None and self.transform.dtype == np.float64:
            return triangular("trmv", self.transform, w)
        if self.transform is not None:
            columns = w.reshape(len(self.transform), -1).T.copy()  # float64, without a float64 copy
            return np.stack([np.einsum("ij,j->i", self.transform, c) for c in columns], 1).ravel()
        if self.deflation is not None:
            w = w - self.deflation * (self.deflation @ w)
        return w if self.scale is None else self.scale * w

    def from_user(self, x: Vector) -> Vector:
        """w(x)."""
        if self.transform is None:
            return x if self.scale is None else self._inflated(x / self.scale)
        w = np.zeros_like(x)
        for _ in range(3 if x.any() else 0):  # refinement, as the solve may be in float32
            w += triangular("trsv", self.transform, x - self.to_user(w))
        return w

    def user_gradient(self, gradient: Vector) -> Vector:
        """The gradient in x, given that in w."""
        if self.transform is not None:
            return triangular("trsv", self.transform, gradient, transposed=True)
        gradient = self._inflated(gradient)
        return gradient if self.scale is None else gradient / self.scale

    def _inflated(self, vector: Vector) -> Vector:
        """(I - d·dᵀ)⁻¹·vector."""
        d = self.deflation
        return vector if d is None else vector + d * (d @ vector / (1 - d @ d))


def triangular(routine: str, upper: Array, vector: Vector, transposed: bool = False) -> Vector:
    """BLAS's `trmv` or `trsv` with a Fortran-ordered upper triangle, in its precision."""
    if len(vector) > len(upper):  # a column for each class
        table = vector.reshape(len(upper), -1).astype(upper.dtype).T
        function = get_blas_funcs(routine[:3] + "m", (upper,))
        table = function(1, upper, table, side=1, trans_a=int(not transposed), overwrite_b=True)
        return table.T.ravel().astype(np.float64)
    function = get_blas_funcs(routine, (upper,))
    return function(upper, vector.astype(upper.dtype), trans=int(transposed)).astype(np.float64)
