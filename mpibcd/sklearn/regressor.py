"""Least squares, and Poisson regression for counts."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.utils.validation import validate_data

from mpibcd.checks import checked
from mpibcd.registry import LOSSES
from mpibcd.sklearn.base import MATRICES, Floats, LinearEstimator, row_weights


class LinearRegressor(RegressorMixin, LinearEstimator):
    """A penalised linear model, with the objective of `ElasticNet` or `PoissonRegressor`:

        weighted mean loss + alpha·l1_ratio·‖coef_‖₁ + alpha·(1 - l1_ratio)/2·‖coef_‖²

    Parameters
    ----------
    alpha : the penalty's strength; 0 for none.
    loss : "least-squares", or "poisson", which predicts exp(margin).

    The others are those of `LogisticClassifier`.

    Attributes
    ----------
    coef_ : shape (features,).
    intercept_, n_iter_ : numbers.
    """

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        loss: str = "least-squares",
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
        method: str = "lockstep",
        staleness: int | None = None,
        tol: float | None = None,
        max_iter: int = 10_000,
        warm_start: bool = False,
        comm: Any = None,
    ) -> None:
        self.alpha = alpha
        self.loss = loss
        self.l1_ratio = l1_ratio
        self.fit_intercept = fit_intercept
        self.method = method
        self.staleness = staleness
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.comm = comm

    def fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit to `X`, shape (rows, features), with `y` and `sample_weight` of shape (rows,)."""
        losses = [name for name in LOSSES if LOSSES[name].target == "number"]
        checked("loss", self.loss, str, choices=losses)
        alpha = checked("alpha", self.alpha, float, least=0)
        X, y = validate_data(self, X, y, y_numeric=True, **MATRICES)
        weights = None if sample_weight is None else row_weights(sample_weight, X.shape[0])
        total = X.shape[0] if weights is None else float(np.abs(weights).sum())
        options = {"problem": self.loss} | self._penalties(alpha * total)
        start = self._start(self.warm_start, X.shape[1], 1)
        result = self._solve(X, np.asarray(y, np.float64), weights, options, start)
        self.coef_, self.intercept_ = result.model.coefficients, result.model.intercept
        self.n_iter_, self._fitted_loss = result.ticks, self.loss
        return self

    def predict(self, X: Any) -> Floats:
        """The expected target of each row, shape (rows,)."""
        margins = self._margins(X)
        return LOSSES[self._fitted_loss].link(margins)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.loss in LOSSES and LOSSES[self.loss].counts
        return tags
