"""Collect one rank's part of a data set as its rows go by."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, hstack, issparse

from mpibcd.data.fingerprint import Fingerprint
from mpibcd.data.matrix import Matrix, cast, in_layout
from mpibcd.data.store.blocks import numbers_in
from mpibcd.data.store.centre import centred, sample_rows
from mpibcd.data.store.plan import MORE_MEMORY, LoadPlan
from mpibcd.data.survey import refuse_weightless
from mpibcd.errors import InputError
from mpibcd.memory import BYTES_A_FEATURE, require_memory
from mpibcd.parallel.team import Team

Vector = NDArray[np.float64]

#: A layer's nonzeros are known only on average, so their arrays start, and grow, by this factor.
_ROOM = 1.125


class ColumnCollector:
    """A rank's columns, from pieces of its layer's rows in the file's order."""

    def __init__(
        self, plan: LoadPlan, team: Team, centre: Vector | bool, whole: NDArray[Any] | None = None
    ) -> None:
        """`centre` is the features' offsets, or says whether to keep a sample to find them from.

        `whole` is the matrix if it is in memory, in which case a view of it may do.
        """
        block, layer = plan.place(team.rank)
        self._plan = plan
        self.first, self.last = plan.features(block)
        rows, dtype, depth = plan.stripes.count(layer), plan.dtype, plan.stripes.depth
        self._shape = rows, plan.blocks[block + 1] - self.first
        self._ones = plan.blocks[block + 1] > self.last
        self._row = 0
        self._centre = np.zeros(0) if isinstance(centre, bool) else centre[self.first : self.last]
        self._shifted = int(np.count_nonzero(self._centre))
        #: This layer's rows among the sampled ones, as they were read.
        self.sample: list[Matrix] = []
        sampled = sample_rows(plan.info.rows) if centre is True else np.zeros(0, np.int64)
        self._sampled = plan.stripes.positions(layer, sampled)
        self.owned = not (
            whole is not None
            and not (self._ones or plan.info.sparse or self._shifted or depth > 1)
            and (whole.dtype, whole.strides[1]) == (dtype, dtype.itemsize)
            and whole.strides[0] >= whole.shape[1] * dtype.itemsize
            and whole.flags.aligned
        )
        if whole is not None and not self.owned:
            self._values = whole[:, self.first : self.last]
            return
        self._most = count = rows * self._shape[1]
        if plan.nonzeros:
            self._most = min(plan.nonzeros[block] + rows * self._shifted, count)
            count = min(
                int(plan.nonzeros[block] / depth * _ROOM) + rows * self._shifted, self._most
            )
        index = np.dtype(np.int32 if max(self._most, *self._shape) < 2**31 else np.int64)
        needed = count * (dtype.itemsize + (index.itemsize if plan.nonzeros else 0))
        require_memory(
            needed + plan.info.features * BYTES_A_FEATURE,
            f"{plan.name}: a rank's part of {plan.info.rows:,} rows × "
            f"{plan.info.features:,} features",
            MORE_MEMORY,
            team.ranks_on_host,
        )
        self._values = np.empty(count if plan.nonzeros else self._shape, dtype)
        if plan.nonzeros:
            self._indices, self._indptr = np.empty(count, index), np.zeros(rows + 1, index)

    def add(self, piece: Matrix) -> None:
        """Take the next rows, shape (rows, last - first), finite and in their own precision."""
        piece = piece.tocsr() if issparse(piece) else piece
        plan, top = self._plan, self._row
        self._row += piece.shape[0]
        first, last = np.searchsorted(self._sampled, (top, self._row))
        if last > first:
            self.sample.append(piece[self._sampled[first:last] - top])
        if self.owned:
            piece = centred(piece, self._centre) if self._shifted else piece
            for rows, part in in_layout(cast(piece, plan.dtype, plan.name), plan.info.sparse):
                self._store(top + rows.start, top + rows.stop, part)

    def _store(self, top: int, bottom: int, part: Matrix) -> None:
        if not self._plan.info.sparse:
            self._values[top:bottom, : part.shape[1]] = part
            self._values[top:bottom, part.shape[1] :] = 1
            return
        if self._ones:
            part = hstack([part, csr_array(np.ones((bottom - top, 1), part.dtype))], format="csr")
        start = int(self._indptr[top])
        stop = start + part.nnz
        if stop > self._most:
            raise InputError(f"{self._plan.name} is damaged: its column counts are too low")
        if stop > len(self._values):
            self._resize(min(int(stop * _ROOM), self._most))
        self._values[start:stop], self._indices[start:stop] = part.data, part.indices
        self._indptr[top + 1 : bottom + 1] = start + part.indptr[1:].astype(np.int64)

    def _resize(self, count: int) -> None:
        self._values.resize(count, refcheck=False)
        self._indices.resize(count, refcheck=False)

    def subtract(self, centre: Vector) -> None:
        """Centre dense columns that were collected without rounding, given every offset."""
        own = centre[self.first : self.last]
        if own.any():
            self._values, self.owned = self._values if self.owned else self._values.copy(), True
            self._values[:, : len(own)] -= own.astype(self._values.dtype)

    def columns(self) -> Matrix:
        """The finished columns. Call it once."""
        if not self._plan.info.sparse:
            return self._values
        self._resize(int(self._indptr[-1]))
        return csr_array((self._values, self._indices, self._indptr), self._shape)


class TargetCollector:
    """A rank's targets and weights, from those of all the rows in order, which it fingerprints."""

    def __init__(self, plan: LoadPlan, team: Team) -> None:
        self._plan, self._layer = plan, plan.place(team.rank)[1]
        self.targets = np.empty(plan.stripes.count(self._layer))
        self.weights: Vector | None = None
        self.fingerprint = Fingerprint()
        self._seen = self._kept = 0
        self._total_weight = 0.0
        #: The targets of rows that have weight, until there are two.
        self._classes: set[float] = set()

    def add(self, targets: Vector, weights: Vector | None) -> None:
        """Take the next rows of the file."""
        rows = slice(self._seen, self._seen + len(targets))
        own = numbers_in(self._plan.stripes.ranges(self._layer, rows)) - rows.start
        kept = slice(self._kept, self._kept + len(own))
        self._seen, self._kept = rows.stop, kept.stop
        self.fingerprint.add_rows(targets, weights)
        self.targets[kept] = targets[own]
        if weights is not None:
            self.weights = np.empty(len(self.targets)) if self.weights is None else self.weights
            self.weights[kept] = weights[own]
            self._total_weight += weights.sum()
            if len(self._classes) < 2:
                self._classes.update(np.unique(targets[weights > 0])[:2].tolist())

    def check_weights(self) -> None:
        """Refuse weights that leave nothing to fit."""
        name = self._plan.name
        if self.weights is not None:
            refuse_weightless(name, self._total_weight)
            if self._plan.info.labels and len(self._classes) < 2:
                raise InputError(f"only one class of {name} has any weight above zero")
