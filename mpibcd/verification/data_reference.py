"""The objective of a linear model on a data set, written straight from its definition."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg, eigsh

from mpibcd.data.store.tile import Tile
from mpibcd.errors import InputError
from mpibcd.objectives.centring import Centring
from mpibcd.runfile.run import Floats, Phase
from mpibcd.settings import Settings
from mpibcd.verification.formulas import FORMULAS
from mpibcd.verification.newton import descend
from mpibcd.verification.reference import Constants, Minimum, Reference
from mpibcd.verification.variables import Variables

Operator = Callable[[Floats], Floats]

#: Dense data with more entries than this is never copied whole, and is converted in chunks.
_COPY_ENTRIES = 2**25
_CHUNK_ENTRIES = 2**20
#: The most columns, and the most N·m², for which the m × m Hessian is formed.
_GRAM_COLUMNS, _GRAM_WORK = 4096, 2e11


class DataReference(Reference):
    """f(x) = (1/N)·Σ wₖ·loss(zₖ·x, yₖ) + (λ/2N)·‖x‖² + (λ₁/N)·‖x‖₁, on the whole data set `tile`.

    An intercept is last and unpenalised. With a margin for each of K classes, x is a matrix of
    features × classes, row by row. With a `centring`, the tile's columns are centred already, and
    the intercept is that of the centred data.
    """

    def __init__(self, tile: Tile, settings: Settings, centring: Centring | None = None) -> None:
        if settings.problem not in FORMULAS:
            raise InputError(f"verify has no formulas of its own for the loss {settings.problem!r}")
        self.loss, columns = FORMULAS[settings.problem], tile.columns
        self.epsilon = float(np.finfo(columns.dtype).eps)
        if sparse.issparse(columns):
            columns = sparse.csr_array(columns, dtype=np.float64)
        elif columns.size <= _COPY_ENTRIES:
            columns = np.asarray(columns, np.float64)
        self.columns = columns
        rows, size = columns.shape
        targets = np.asarray(tile.targets, np.float64) - (centring.target if centring else 0)
        names = tile.info.labels.names if tile.info.labels else ()
        self.weights = (np.ones(rows) if tile.weights is None else np.float64(tile.weights)) / rows
        if settings.class_weight:
            classes = np.maximum(targets, 0).astype(np.intp)
            sums = np.bincount(classes, self.weights, len(names))
            balanced = sums.mean() / np.where(sums > 0, sums, np.inf)
            self.weights *= np.asarray(settings.class_weights() or balanced)[classes]
        self.targets = targets == np.c_[: len(names)] if self.loss.coupling else targets[None]
        self.outputs = len(self.targets)
        shares = np.repeat(np.arange(size) < size - settings.intercept, self.outputs) / rows
        self.penalty, self.start = settings.l2 * shares, np.zeros(len(shares))
        self.thresholds = settings.l1 * shares if settings.l1 else None
        if centring:
            self.offsets = centring.columns
            # A given tolerance is about the user's x = 0, and otherwise the centred one is better.
            self.start[-1] -= 0 if settings.tol is None else centring.target

    def _chunks(self) -> Iterator[tuple[slice, Any]]:
        """The rows of Z in float64, part by part."""
        rows, size = self.columns.shape
        if sparse.issparse(self.columns) or rows * size <= _CHUNK_ENTRIES:
            yield slice(None), self.columns
            return
        height = max(1, _CHUNK_ENTRIES // size)
        for first in range(0, rows, height):
            part = slice(first, first + height)
            yield part, np.asarray(self.columns[part], np.float64)

    def _margins(self, points: Floats, chunk: Any) -> Floats:
        """Shape (…, K, rows), for `points` of shape (…, m·K)."""
        by_class = points.reshape(-1, chunk.shape[1], self.outputs).swapaxes(1, 2)
        margins = by_class.reshape(-1, chunk.shape[1]) @ chunk.T
        return margins.reshape(*points.shape[:-1], self.outputs, -1)

    def _pulled(self, slopes: Floats, chunk: Any) -> Floats:
        """The transpose of `_margins`."""
        sums = slopes.reshape(-1, chunk.shape[0]) @ chunk
        lead = slopes.shape[:-2]
        return sums.reshape(*lead, self.outputs, -1).swapaxes(-1, -2).reshape(*lead, -1)

    def _mean(self, term: Callable[[Floats, Floats], Floats], points: Floats) -> Floats:
        """The weighted mean over rows of `term(margins, targets)`, at each of the `points`."""
        return np.sum(
            [
                term(self._margins(points, z), self.targets[:, part]).sum(1) @ self.weights[part]
                for part, z in self._chunks()
            ],
            axis=0,
        )

    def values(self, points: Floats) -> Floats:
        lasso = 0 if self.thresholds is None else np.abs(points) @ self.thresholds
        return self._mean(self.loss.value, points) + points**2 @ self.penalty / 2 + lasso

    def gradients(self, points: Floats, blocks: Sequence[slice] | None = None) -> Floats:
        gradients = points * self.penalty
        for part, chunk in self._chunks():
            slopes = self.loss.slope(self._margins(points, chunk), self.targets[:, part])
            slopes *= self.weights[part]
            if blocks is None or self.outputs > 1 or sparse.issparse(chunk) or chunk.size < 2**14:
                gradients += self._pulled(slopes, chunk)
            else:
                for row, block in enumerate(blocks):
                    gradients[row, block] += slopes[row, 0] @ chunk[:, block]
        return gradients

    @cached_property
    def _column_norms(self) -> Floats:
        """The weighted root mean square of each coordinate's column."""
        squares = sum(self.weights[part] @ (chunk * chunk) for part, chunk in self._chunks())
        return np.repeat(np.sqrt(squares), self.outputs)

    def _steepness(self, points: Floats, values: Floats) -> tuple[Floats, Floats | float]:
        """At each point, at least the root mean squares of the loss's slope and curvature."""
        if (bend := max(self.loss.greatest, 1.0)) < np.inf:
            return np.sqrt(2 * bend * np.abs(values)), bend
        slope = self._mean(lambda u, y: self.loss.slope(u, y) ** 2, points)
        squared = self._mean(lambda u, y: self.loss.curvature(u, y) ** 2, points)
        return np.sqrt(slope + squared), np.sqrt(squared)

    def rounding(self, points: Floats, values: Floats) -> tuple[Floats, Floats]:
        unit = max(32 * self.epsilon, 1e-11)
        # The root mean square of a margin's rounding error.
        margin = unit * np.linalg.norm(points * self._column_norms, axis=1)
        slope, bend = self._steepness(points, values)
        return (
            unit * np.abs(values) + margin * (slope + bend * margin),
            np.linalg.norm(self._column_norms) * (unit * slope + bend * margin)
            + unit * np.linalg.norm(points * self.penalty, axis=1),
        )

    def cancellation(self, x: Floats) -> Floats:
        return self.epsilon * self._column_norms * self._steepness(x[None], self.values(x[None]))[0]

    def _hessian(self, curvatures: Floats, coupling: Floats | None = None) -> Operator:
        """The product with the Hessian of rows with these, both of shape (K, N) and unweighted."""

        def product(vector: Floats) -> Floats:
            result = self.penalty * vector
            for part, chunk in self._chunks():
                shift = self._margins(vector, chunk)
                bent = curvatures[:, part] * shift
                if coupling is not None:
                    bent -= coupling[:, part] * (coupling[:, part] * shift).sum(axis=0)
                result += self._pulled(bent * self.weights[part], chunk)
            return result

        return product

    def constants(self, phase: Phase | None = None) -> Constants:
        rows, size = len(self.weights), len(self.start)
        variables, lipschitz = Variables(phase), None
        source = "the loss's curvature has no bound, so there is no global L"
        if self.loss.greatest < np.inf:
            bound = self._hessian(np.broadcast_to(self.loss.greatest, self.targets.shape))
            lipschitz = _largest_eigenvalue(
                lambda w: variables.gradient(bound(variables.x(w))), size
            )
            source = (
                "computed: the largest eigenvalue of the Hessian at the loss's greatest curvature"
            )
        if self.thresholds is not None:
            return Constants(lipschitz, source, None, "an L1 penalty makes f not differentiable")
        if self.loss.quadratic and size <= _GRAM_COLUMNS and rows * size * size <= _GRAM_WORK:
            eigenvalues = np.linalg.eigvalsh(variables.gradient(variables.gradient(self._gram()).T))
            nonzero = eigenvalues[eigenvalues > size * np.finfo(float).eps * eigenvalues[-1]]
            if len(nonzero):
                how = "computed: the least nonzero eigenvalue of the Hessian"
                finite = len(nonzero) == size or bool(self.penalty.all())
                return Constants(lipschitz, source, float(nonzero[0]), how, finite)
        if not self.penalty.all():
            reason = "λ = 0" if not self.penalty.any() else "the intercept is unpenalised"
            return Constants(lipschitz, source, None, f"no global μ is known, as {reason}")
        least = variables.least_stretch
        how = "known: the strong convexity of the penalty λ/N"
        return Constants(lipschitz, source, float(self.penalty[0] * least**2) or None, how)

    def _gram(self) -> Floats:
        gram = np.diag(self.penalty)
        for part, chunk in self._chunks():
            product = chunk.T @ (sparse.diags_array(self.weights[part]) @ chunk)
            gram += product.toarray() if sparse.issparse(product) else product
        return gram

    def minimum(self, near: Floats) -> Minimum | None:
        """By Newton's method. None if that does not settle."""
        lowest = descend(self, near)
        if not lowest.decrement <= 1e-10 * max(self.values(self.start[None])[0], -lowest.value):
            return None
        return Minimum(lowest.value, lowest.decrement, "found by Newton's method on the run's data")

    def newton_direction(self, x: Floats, gradient: Floats, free: Any) -> Floats:
        """By conjugate gradients, in the `free` coordinates. `gradient` is 0 in the others."""
        margins = np.concatenate([self._margins(x, chunk) for _, chunk in self._chunks()], axis=1)
        curvatures = np.broadcast_to(self.loss.curvature(margins, self.targets), margins.shape)
        coupling = self.loss.coupling(margins) if self.loss.coupling else None
        own = (curvatures if coupling is None else curvatures - coupling**2) * self.weights
        diagonal = sum((self._pulled(own[:, at], z * z) for at, z in self._chunks()), self.penalty)
        diagonal = np.where(diagonal > 0, diagonal, 1)
        hessian = self._hessian(curvatures, coupling)
        # The slight damping keeps conjugate gradients out of a singular Hessian's null space.
        damped = _operator(lambda v: free * hessian(free * v) + 1e-13 * diagonal * v, len(x))
        scaling = sparse.diags_array(1 / diagonal)
        return np.asarray(cg(damped, -gradient, rtol=1e-3, maxiter=500, M=scaling)[0])


def _operator(product: Operator, size: int) -> LinearOperator:
    return LinearOperator((size, size), matvec=lambda v: product(v.ravel()), dtype=np.float64)


def _largest_eigenvalue(product: Operator, size: int) -> float:
    guess = np.random.default_rng(0).standard_normal(size)
    if size == 1 or not product(guess).any():
        return float(product(guess)[0] / guess[0])
    return float(eigsh(_operator(product, size), 1, which="LA", v0=guess, tol=1e-6)[0][0])
