"""Products with a data matrix Z, for points that have a coefficient for each of K classes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from mpibcd.runfile.run import Floats

#: Dense data is converted to float64 in chunks of this many entries, so that it is held only once.
_CHUNK_ENTRIES = 2**19


@dataclass(frozen=True)
class Matrix:
    """Points have shape (…, m·K), as features × classes row by row, and margins (…, K, N).

    `each` is applied to the entries of Z first. Sums over a chunk of rows are in `dtype`.
    """

    entries: Any
    classes: int
    each: Callable[[Any], Any] = lambda chunk: chunk
    dtype: Any = np.float64

    def _chunks(self) -> Iterator[tuple[slice, Any]]:
        rows, size = self.entries.shape
        if sparse.issparse(self.entries):
            yield slice(None), self.each(self.entries)
            return
        height = _CHUNK_ENTRIES // max(size, 64) + 1
        for first in range(0, rows, height):
            part = slice(first, first + height)
            yield part, self.each(np.asarray(self.entries[part], self.dtype))

    def times(self, points: Floats) -> Floats:
        """The margins of `points`."""
        rows, size = self.entries.shape
        table = points.reshape(-1, size, self.classes).swapaxes(1, 2).reshape(-1, size)
        table, margins = np.asarray(table, self.dtype), np.empty((len(table), rows))
        for part, chunk in self._chunks():
            margins[:, part] = table @ chunk.T
        return margins.reshape(*points.shape[:-1], self.classes, rows)

    def transposed_times(self, slopes: Floats) -> Floats:
        """The transpose of `times`."""
        rows, size = self.entries.shape
        table = np.asarray(slopes, self.dtype).reshape(-1, rows)
        sums = np.zeros((len(table), size))
        for part, chunk in self._chunks():
            sums += table[:, part] @ chunk
        return sums.reshape(-1, self.classes, size).swapaxes(1, 2).reshape(*slopes.shape[:-2], -1)

    def gram(self, weights: Floats, left: Any, right: Any, every: int = 1) -> Floats:
        """Z[:, left]ᵀ·diag(weights)·Z[:, right], from one row in `every`."""
        total = np.zeros((len(left), len(right)))
        for first in range(0, len(weights), 4096 * every):
            part = slice(first, first + 4096 * every, every)
            chunk = self.entries[part]
            total += chunk[:, left].T @ (chunk[:, right] * weights[part, None])
        return every * total
