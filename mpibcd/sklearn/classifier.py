"""Logistic regression, for two classes or more."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import log_softmax, softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import validate_data

from mpibcd.errors import InputError
from mpibcd.model.fitted import choices
from mpibcd.sklearn.base import MATRICES, Floats, LinearEstimator, is_number, row_weights


def strength_of(C: Any, name: str = "C") -> float:
    """1/C."""
    if not (is_number(C) and C > 0):
        raise InputError(f"{name} must be a positive number, not {C!r}")
    return 1 / float(C)


class LogisticModel(ClassifierMixin, LinearEstimator):
    """The classes and predictions of a logistic or multinomial model, however it is fitted."""

    class_weight: str | dict[Any, float] | None
    classes_: NDArray[Any]
    n_iter_: NDArray[np.int64]

    def _prepared(self, X: Any, y: Any, given: Any) -> tuple[Any, NDArray[Any], NDArray[Any], Any]:
        """X, the classes, each row's index among them, and the weights if there are any."""
        X, y = validate_data(self, X, y, **MATRICES)
        check_classification_targets(y)
        classes, codes = np.unique(y, return_inverse=True)
        if len(classes) < 2:
            raise InputError(f"y has only one class, {classes[0]}, and training needs two")
        if given is None and self.class_weight in (None, "balanced"):
            return X, classes, codes, None
        weights = row_weights(given, len(codes))
        if self.class_weight != "balanced":
            by_class = compute_class_weight(self.class_weight, classes=classes, y=classes)
            weights = weights * by_class[codes]
        if np.count_nonzero(totals := np.bincount(codes, np.abs(weights))) < 2:
            raise InputError(
                f"every weight of class {classes[totals.argmin()]} is zero, and training needs two"
            )
        return X, classes, codes, weights

    def _problem(self, classes: NDArray[Any]) -> dict[str, Any]:
        return {
            "problem": "logistic" if len(classes) == 2 else "multinomial",
            "class_weight": "balanced" if self.class_weight == "balanced" else None,
        }

    def _adopt(self, x: Floats, classes: NDArray[Any]) -> None:
        """Become the model with a solve's solution `x`."""
        table = x.reshape(-1, 1 if len(classes) == 2 else len(classes))
        self.classes_, self.coef_ = classes, table[: self.n_features_in_].T.copy()
        self.intercept_ = table[self.n_features_in_ :].sum(axis=0)
        if len(classes) > 2:  # only their differences matter
            self.intercept_ -= self.intercept_.mean()

    def decision_function(self, X: Any) -> Floats:
        """The margins: shape (rows, classes), or for two classes (rows,), of `classes_[1]`."""
        margins = self._margins(X)
        return margins if margins.shape[1] > 1 else margins[:, 0]

    def predict(self, X: Any) -> NDArray[Any]:
        """One of `classes_` for each row, shape (rows,)."""
        chosen = choices(self.decision_function(X))
        return self.classes_[chosen]

    def predict_proba(self, X: Any) -> Floats:
        """The probabilities of `classes_`, shape (rows, classes)."""
        return softmax(self._scores(X), axis=1)

    def predict_log_proba(self, X: Any) -> Floats:
        """The logarithm of `predict_proba`, finite even where that rounds to 0."""
        return log_softmax(self._scores(X), axis=1)

    def _scores(self, X: Any) -> Floats:
        margins = self._margins(X)
        return margins if margins.shape[1] > 1 else np.hstack([np.zeros_like(margins), margins])


class LogisticClassifier(LogisticModel):
    """Penalised logistic regression, with the objective of `LogisticRegression`.

    Under mpiexec `fit` is collective: every rank passes the same data and gets the same model.

    Parameters
    ----------
    C : the inverse of the penalty; `np.inf` for none.
    l1_ratio : the L1 penalty's share, from 0 for ridge to 1 for the lasso.
    fit_intercept : whether to fit an unpenalised intercept.
    class_weight : None, "balanced" or a dict from label to weight.
    method : "lockstep", which is deterministic, "quorum", "accelerated" or "gradient".
    staleness : the bound on delays of the asynchronous methods, or None for the method's own.
    tol : stop at this fraction of the first gradient norm; None for the solver's own rule.
    max_iter : the most ticks.
    warm_start : whether `fit` starts from the last fit.
    comm : an mpi4py communicator; None for all ranks under mpiexec, and otherwise no MPI.

    Attributes
    ----------
    classes_ : shape (classes,).
    coef_ : shape (classes, features), or (1, features) for two classes.
    intercept_ : shape (classes,), or (1,) for two.
    n_iter_ : shape (1,).
    """

    def __init__(
        self,
        C: float = 1.0,
        *,
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
        class_weight: str | dict[Any, float] | None = None,
        method: str = "lockstep",
        staleness: int | None = None,
        tol: float | None = None,
        max_iter: int = 10_000,
        warm_start: bool = False,
        comm: Any = None,
    ) -> None:
        self.C = C
        self.l1_ratio = l1_ratio
        self.fit_intercept = fit_intercept
        self.class_weight = class_weight
        self.method = method
        self.staleness = staleness
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.comm = comm

    def fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit to `X`, shape (rows, features), with `y` and `sample_weight` of shape (rows,)."""
        penalties = self._penalties(strength_of(self.C))
        X, classes, codes, weights = self._prepared(X, y, sample_weight)
        start = self._start(self.warm_start, X.shape[1], 1 if len(classes) == 2 else len(classes))
        result = self._solve(X, codes, weights, self._problem(classes) | penalties, start)
        self._adopt(result.x, classes)
        self.n_iter_ = np.array([result.ticks])
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A classifier pickled by release 1.0 lacks two parameters."""
        super().__setstate__({"l1_ratio": 0.0, "warm_start": False} | state)
