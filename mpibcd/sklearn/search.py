"""Logistic regression that chooses C by cross-validation, on one load of the data."""

from functools import partial
from numbers import Integral
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.metrics import check_scoring
from sklearn.model_selection import check_cv

from mpibcd.engine.request import Request
from mpibcd.engine.solve import Outcome, collectively
from mpibcd.errors import ConvergenceWarning, InputError
from mpibcd.parallel.team import Team
from mpibcd.selection.curve import Curve
from mpibcd.selection.fitter import Fitter
from mpibcd.selection.runner import require_classes
from mpibcd.sklearn.base import Floats, row_weights
from mpibcd.sklearn.classifier import LogisticModel, strength_of


class LogisticClassifierCV(LogisticModel):
    """`LogisticClassifier` at the best of `Cs`, fitted to all rows.

    Parameters
    ----------
    Cs : the values to try, or how many to take between 1e-4 and 1e4.
    cv : the number of stratified folds, a splitter, or pairs of training and test indices.
    scoring : a scorer or its name. It is given the test rows' `sample_weight`, if there is any.

    The others are those of `LogisticClassifier`.

    Attributes
    ----------
    C_ : the value with the best mean score. A tie goes to the smaller.
    Cs_ : shape (Cs,), rising.
    scores_ : shape (folds, Cs).
    coefs_, intercepts_ : the fit to all rows at each of `Cs_`, stacked along a first axis.
    classes_, coef_, intercept_ : those of the fit at `C_`.
    n_iter_ : shape (folds, Cs).
    """

    def __init__(
        self,
        Cs: Any = 10,
        *,
        cv: Any = 5,
        scoring: Any = "neg_log_loss",
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
        class_weight: str | dict[Any, float] | None = None,
        method: str = "lockstep",
        staleness: int | None = None,
        tol: float | None = None,
        max_iter: int = 10_000,
        comm: Any = None,
    ) -> None:
        self.Cs = Cs
        self.cv = cv
        self.scoring = scoring
        self.l1_ratio = l1_ratio
        self.fit_intercept = fit_intercept
        self.class_weight = class_weight
        self.method = method
        self.staleness = staleness
        self.tol = tol
        self.max_iter = max_iter
        self.comm = comm

    def fit(
        self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None, groups: Any = None
    ) -> Self:
        """Fit as `LogisticClassifier` does. `groups`, shape (rows,), go to the splitter."""
        Cs = self._grid()
        penalties = self._penalties(1 / Cs)
        X, classes, codes, weights = self._prepared(X, y, sample_weight)
        labels, scorer = classes[codes], check_scoring(self, self.scoring)
        splits = list(check_cv(self.cv, labels, classifier=True).split(X, labels, groups))
        if not splits:
            raise InputError("cv gives no split")
        given = None if sample_weight is None else row_weights(sample_weight, len(codes))

        def score(fitter: Fitter, x: Floats, test: NDArray[Any]) -> float:
            if self.scoring == "neg_log_loss" and self.class_weight is None:
                return -fitter.score(x, _mask(test, len(codes)))[0]  # with no copy of the rows
            self._adopt(x, classes)
            more = {} if given is None else {"sample_weight": given[test]}
            return float(scorer(self, X[test], labels[test], **more))

        search = partial(self._search, penalties, splits, score)
        options = self._problem(classes) | {name: each[0] for name, each in penalties.items()}
        try:
            result = self._solve(X, codes, weights, options, None, solver=search)
        except BaseException:
            self.__dict__.pop("coef_", None)  # a fold's model must not pass for the result
            raise
        self.Cs_, self.C_ = Cs, float(Cs[self._best()])
        tables = []
        for x in self.__dict__.pop("_path"):
            self._adopt(x, classes)
            tables.append((self.coef_, self.intercept_))
        self.coefs_, self.intercepts_ = map(np.array, zip(*tables, strict=True))
        self._adopt(result.x, classes)
        return self

    def _grid(self) -> Floats:
        if isinstance(self.Cs, Integral) and not isinstance(self.Cs, bool) and int(self.Cs) > 0:
            return np.logspace(-4, 4, int(self.Cs))
        if np.ndim(self.Cs) != 1 or not len(self.Cs):
            raise InputError(f"Cs must be a count or a list of numbers, not {self.Cs!r}")
        for C in self.Cs:
            strength_of(C, "each of Cs")
        return np.sort(np.array(self.Cs, np.float64))

    def _best(self) -> int:
        return int(np.nanargmax(self.scores_.mean(axis=0)))

    def _search(
        self, penalties: dict[str, Floats], splits: Any, score: Any, request: Request, team: Team
    ) -> Outcome:
        """Collective: fit and score every split, and return the best fit to all rows."""
        l1, l2 = penalties["l1"], penalties["l2"]
        with collectively(request, team):
            fitter = Fitter(request, team)
            with team.together():
                training, _ = (
                    [_mask(rows, fitter.info.rows) for rows in side]
                    for side in zip(*splits, strict=True)
                )
                require_classes(fitter, training)
            _require_agreement(training, team)
            rule: dict[str, Any] = {"score": "loss", "one_standard_error": False}
            rule["intercept"] = request.settings.intercept
            curve = Curve.empty(l1, l2, fitter.size, np.arange(len(splits)), **rule)
            shifts = np.zeros((len(splits), fitter.size))
            if cut := fitter.walk(
                curve,
                shifts,
                training,
                lambda x, fold: (-score(fitter, x, splits[fold][1]), np.nan),
            ):
                return cut
            self._path, self.n_iter_ = curve.x, curve.ticks[:, 1:].T.copy()
            self.scores_, short = team.broadcast(-curve.loss.T), np.count_nonzero(~curve.converged)
            with team.together():
                if np.isnan(self.scores_).any(axis=0).all():
                    raise InputError(f"scoring={self.scoring!r} gives NaN on a fold, for every C")
            if short and request.settings.tol != 0:
                text = f"{short} fits did not converge, so C_ may be wrong. Raise max_iter or tol"
                self._warn([ConvergenceWarning(text)])
            best = self._best()
            return fitter.confirm(l1[best], l2[best], curve.x[best])


def _mask(indices: Any, rows: int) -> NDArray[np.bool_]:
    counts = np.bincount(np.arange(rows)[indices], minlength=rows)
    if counts.max() != 1:
        raise InputError(
            "each training and test set of cv must hold some rows, and none of them twice"
        )
    return counts > 0


def _require_agreement(training: list[NDArray[np.bool_]], team: Team) -> None:
    first = team.broadcast(training)
    with team.together():
        if not np.array_equal(first, training):
            raise InputError("cv splits the rows differently on different ranks: seed its shuffle")
