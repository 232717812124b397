"""The objective of a linear model on a data set, written straight from its definition."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from mpibcd.data.store.tile import Tile
from mpibcd.errors import InputError
from mpibcd.objectives.centring import Centring
from mpibcd.runfile.run import Floats, Phase
from mpibcd.settings import Settings
from mpibcd.verification.formulas import FORMULAS
from mpibcd.verification.matrix import Matrix
from mpibcd.verification.reference import Constants, Reference, Rounding
from mpibcd.verification.variables import PhaseMap

#: Dense data with at most this many entries is held in float64.
_COPY_ENTRIES = 2**25
#: The most columns, and the most N·m², for which μ comes from the m × m Hessian.
_GRAM_COLUMNS, _GRAM_WORK = 4096, 2e11


class DataReference(Reference):
    """f(x) = Σ wₖ·loss(zₖ·x, yₖ) + Σ (ridgeⱼ·xⱼ²/2 + thresholdsⱼ·|xⱼ|), on all of `tile`.

    An intercept is last and unpenalised. With a `centring`, the tile's columns are centred already,
    and the intercept is that of the centred data.
    """

    def __init__(self, tile: Tile, settings: Settings, centring: Centring | None = None) -> None:
        if settings.problem not in FORMULAS:
            raise InputError(f"verify has no formulas of its own for the loss {settings.problem!r}")
        self.loss, columns = FORMULAS[settings.problem], tile.columns
        self.epsilon, (rows, size) = float(np.finfo(columns.dtype).eps), columns.shape
        self.quadratic, self.intercept = settings.problem == "least-squares", settings.intercept
        if sparse.issparse(columns):
            columns = sparse.csr_array(columns, dtype=np.float64)
        elif columns.size <= _COPY_ENTRIES:
            columns = np.asarray(columns, np.float64)
        targets = np.asarray(tile.targets, np.float64) - (centring.target if centring else 0)
        names = tile.info.labels.names if tile.info.labels else ()
        weights = (np.ones(rows) if tile.weights is None else np.float64(tile.weights)) / rows
        if settings.class_weight:
            classes = np.maximum(targets, 0).astype(np.intp)
            sums = np.bincount(classes, weights, len(names))
            balanced = sums.mean() / np.where(sums > 0, sums, np.inf)
            weights *= np.asarray(settings.class_weights() or balanced)[classes]
        if not weights.all():  # such a row's loss may overflow
            columns, targets, weights = (part[weights > 0] for part in (columns, targets, weights))
        self.targets = targets == np.c_[: len(names)] if settings.multiclass else targets[None]
        self.matrix, self.weights = Matrix(columns, len(self.targets)), weights
        shares = np.repeat(np.arange(size) < size - settings.intercept, len(self.targets)) / rows
        self.ridge, self.thresholds = settings.l2 * shares, settings.l1 * shares
        self.penalised = bool(settings.l2 or settings.l1)
        self.start, self.batch = np.zeros(len(shares)), min(32, 2**24 // self.targets.size + 1)
        if centring:
            self.offsets = centring.columns
            # A given tolerance is about the user's x = 0, and otherwise the centred one is better.
            self.start[-1] -= 0 if settings.tol is None else centring.target

    def mean(self, terms: Floats) -> Floats:
        """The weighted mean over rows of `terms`, shape (…, K, N), summed over classes."""
        return (terms.sum(axis=-2) * self.weights).sum(axis=-1)

    def penalties(self, points: Floats) -> Floats:
        """Each coordinate's penalty."""
        return self.ridge * points**2 / 2 + self.thresholds * np.abs(points)

    def values(self, points: Floats) -> Floats:
        losses = self.loss.value(self.matrix.times(points), self.targets)
        return self.mean(losses) + self.penalties(points).sum(axis=-1)

    def gradients(self, points: Floats, blocks: list[slice] | None = None) -> Floats:
        slopes = self.loss.slope(self.matrix.times(points), self.targets)
        return self.matrix.transposed_times(slopes * self.weights) + self.ridge * points

    @cached_property
    def _column_norms(self) -> Floats:
        """The weighted root mean square of each coordinate's column."""
        weights = np.broadcast_to(self.weights, self.targets.shape)
        return np.sqrt(replace(self.matrix, each=lambda z: z * z).transposed_times(weights))

    def rounding(self, points: Floats, values: Floats) -> Rounding:
        # At least the root mean squares of the loss's slope and curvature.
        bend = np.full(len(points), max(self.loss.greatest, 1.0))
        slope = np.sqrt(2 * bend * np.abs(values))
        if self.loss.greatest == np.inf:
            margins = self.matrix.times(points)
            bend = np.sqrt(self.mean(self.loss.hessian(margins, self.targets)(1) ** 2))
            slope = np.sqrt(self.mean(self.loss.slope(margins, self.targets) ** 2) + bend**2)
        unit, norms = max(32 * self.epsilon, 1e-11), self._column_norms
        margin = np.linalg.norm(points * norms, axis=1)  # the size of the terms that it sums
        penalty = np.linalg.norm(points * self.ridge, axis=1)
        return Rounding(
            value=unit * (np.abs(values) + margin * (slope + bend * unit * margin)),
            norm=unit * (np.linalg.norm(norms) * (slope + bend * margin) + penalty),
            sums=self.epsilon * np.outer(slope, norms),
            margins=self.epsilon * np.sqrt(bend) * margin,
        )

    def constants(self, phase: Phase | None = None) -> Constants:
        variables, size, lipschitz = PhaseMap(phase), len(self.start), None
        source = "the loss's curvature has no bound, so there is no global L"
        if self.loss.greatest < np.inf:
            lipschitz = self._lipschitz(variables)
            source = "computed: the largest eigenvalue of the Hessian at the greatest curvature"
        if self.thresholds.any():
            return Constants(lipschitz, source, None, "an L1 penalty makes f not differentiable")
        if self.quadratic and size <= _GRAM_COLUMNS and len(self.weights) * size**2 <= _GRAM_WORK:
            gram = self.matrix.gram(self.weights, range(size), range(size)) + np.diag(self.ridge)
            eigenvalues = np.linalg.eigvalsh(variables.gradient(variables.gradient(gram).T))
            nonzero = eigenvalues[eigenvalues > size * np.finfo(float).eps * eigenvalues[-1]]
            if len(nonzero):
                how = "computed: the least nonzero eigenvalue of the Hessian"
                finite = len(nonzero) == size or bool(self.ridge.all())
                return Constants(lipschitz, source, float(nonzero[0]), how, finite)
        if not self.ridge.all():
            reason = "λ = 0" if not self.ridge.any() else "the intercept is unpenalised"
            return Constants(lipschitz, source, None, f"no global μ is known, as {reason}")
        least = float(self.ridge[0] * variables.least_stretch**2) or None
        return Constants(lipschitz, source, least, "known: the strong convexity of the penalty λ/N")

    def _lipschitz(self, variables: PhaseMap) -> float:
        def product(w: Floats) -> Floats:
            x = variables.x(w.ravel())
            slopes = self.loss.greatest * self.weights * self.matrix.times(x)
            return variables.gradient(self.matrix.transposed_times(slopes) + self.ridge * x)

        guess = np.random.default_rng(0).standard_normal(size := len(self.start))
        if size == 1 or not product(guess).any():
            return float(product(guess)[0] / guess[0])
        operator = LinearOperator((size, size), product, dtype=np.float64)
        return float(eigsh(operator, 1, which="LA", v0=guess, ncv=min(size, 10), tol=1e-6)[0][0])
