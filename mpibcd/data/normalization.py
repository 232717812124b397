"""The paper's preprocessing: columns of mean 0 and variance 1, then rows of length 1."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, issparse

from mpibcd.data.matrix import Matrix
from mpibcd.errors import InputError


@dataclass(frozen=True, eq=False)
class Normalization:
    """A row z becomes (z - mean) / scale, divided by its length unless that is 0."""

    #: Shape (features,). None for sparse data, which centring would fill in.
    mean: NDArray[np.float64] | None
    #: Shape (features,): the standard deviations, with 1 for a constant column.
    scale: NDArray[np.float64]

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Normalization)
            and np.array_equal(self.scale, other.scale)
            and np.array_equal(np.asarray(self.mean), np.asarray(other.mean))
        )

    def apply(self, rows: Matrix) -> Matrix:
        """The normalised rows in float64, shape (rows, features). Centring needs dense rows."""
        if issparse(rows) and self.mean is None:
            values = rows.data / self.scale[rows.indices]
            owners = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
            lengths = np.sqrt(np.bincount(owners, values * values, rows.shape[0]))
            values /= np.where(lengths > 0, lengths, 1)[owners]
            return csr_array((values, rows.indices, rows.indptr), rows.shape)
        scaled = (rows if self.mean is None else rows - self.mean) / self.scale
        lengths = np.sqrt(np.einsum("ij,ij->i", scaled, scaled))
        scaled /= np.where(lengths > 0, lengths, 1)[:, None]
        return scaled


@np.errstate(over="ignore", invalid="ignore")
def fit_normalization(pieces: Iterable[Matrix], features: int, centre: bool) -> Normalization:
    """The statistics of all rows of `pieces`, each of shape (rows, features), in one pass.

    Sums are taken about the first row. That keeps a column's spread when its mean is far larger,
    and makes the variance of a constant column exactly 0.
    """
    rows = 0
    origin, sums, squares, stored = np.zeros((4, features))
    for piece in pieces:
        if rows == 0:
            origin[:] = (piece[:1].toarray() if issparse(piece) else piece)[0]
        rows += piece.shape[0]
        if issparse(piece):
            offsets = piece.data - origin[piece.indices]
            np.add.at(sums, piece.indices, offsets)
            np.add.at(squares, piece.indices, offsets * offsets)
            np.add.at(stored, piece.indices, 1.0)
        else:
            offsets = piece - origin
            sums += offsets.sum(axis=0)
            squares += np.einsum("ij,ij->j", offsets, offsets)
            stored += piece.shape[0]
    shift = (sums - (rows - stored) * origin) / rows
    variance = (squares + (rows - stored) * origin * origin) / rows - shift * shift
    if not np.isfinite(variance).all():
        column = np.isfinite(variance).argmin() + 1
        raise InputError(f"the values of feature {column} are too large to normalise; rescale them")
    scale = np.sqrt(np.where(variance > 0, variance, 1))
    return Normalization(origin + shift if centre else None, scale)
