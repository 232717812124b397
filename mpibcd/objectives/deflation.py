"""The terms of low rank that x = scale·(w - V·(s·Vᵀw)) adds to one block's margins and gradient."""

import numpy as np

from mpibcd.objectives.columns import Array, Columns
from mpibcd.objectives.objective import Vector
from mpibcd.objectives.variables import Variables


class Deflation:
    """For the coordinates `span`. `image` is Z·scale·V, and `ridge` the penalty's curvature in
    x/scale. The block's columns are those of Zᵢ·scale - image·s·Vᵢᵀ, which is never formed.

    Coordinates are taken as tables with a column for each class.
    """

    def __init__(self, variables: Variables, image: Columns, ridge: Vector, span: slice) -> None:
        factors, shrinks = variables.factors, variables.shrinks
        assert factors is not None and shrinks is not None
        self._classes = classes = len(ridge) // len(factors)
        own = slice(span.start // classes, span.stop // classes)
        pull = ridge[::classes, None] * factors
        self._image, self._own, self._shrinks = image, own, shrinks[:, None]
        self._curvatures = pull.T @ factors
        #: A row for each factor, and then for the ridge's gradient along each.
        self._both = np.ascontiguousarray(np.vstack([factors.T, pull.T]))
        self._margins = np.zeros(image.rows, image.dtype)
        #: Room for what a sweep adds to the block's margins, and then for the slopes that it finds.
        self.room = np.zeros_like(self._margins)

    def margins(self, block: Vector) -> Array:
        """What to add to the margins of the scaled `block`. The next call overwrites it."""
        along = self._both[: len(self._shrinks), self._own] @ block.reshape(-1, self._classes)
        return self._image.times(-(self._shrinks * along).ravel(), self._margins)

    def along(self, slopes: Array) -> Vector:
        """The slopes of these rows' loss along the factors."""
        return self._image.transpose_times(slopes)

    def gradient(self, loss: Vector, view: Vector) -> Vector:
        """What to add to the scaled block gradient at `view`, where the mean `along` is `loss`."""
        along, pull = np.split(self._both @ view.reshape(-1, self._classes), 2)
        taken = self._shrinks * along
        across = self._shrinks * (loss.reshape(along.shape) + pull - self._curvatures @ taken)
        return (self._both[:, self._own].T @ -np.vstack([across, taken])).ravel()
