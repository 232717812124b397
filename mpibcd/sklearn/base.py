"""What the estimators share: how their parameters become a solve's settings."""

import copy
import warnings
from collections.abc import Iterable
from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from mpibcd import errors
from mpibcd.api import Call, Result
from mpibcd.errors import InputError
from mpibcd.registry import METHODS

Floats = NDArray[np.float64]

MATRICES: dict[str, Any] = {"accept_sparse": "csr", "dtype": (np.float64, np.float32)}


def _in_parameters(text: str) -> str:
    """A message of `solve`, with its settings under the estimators' names."""
    text = text.replace(" and resume=True", "").replace("max_ticks", "max_iter")
    return f"fit_{text}" if text.startswith("intercept") else text


def is_number(value: Any) -> bool:
    """Whether `value` is a real number, and not a truth value."""
    return isinstance(value, Real) and not isinstance(value, bool)


def row_weights(given: Any, rows: int) -> Floats:
    """`sample_weight` as an array of shape (rows,)."""
    if given is None or isinstance(given, Real):
        given = np.full(rows, 1.0 if given is None else given)
    weights = check_array(given, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weights.shape != (rows,):
        raise InputError(f"sample_weight has shape {weights.shape}, not {(rows,)}")
    if not weights.any():
        raise InputError("every sample_weight is zero")
    return weights


class LinearEstimator(BaseEstimator):
    """A linear model that `mpibcd.solve` fits."""

    l1_ratio: float
    fit_intercept: bool
    method: str
    staleness: int | None
    tol: float | None
    max_iter: int
    comm: Any
    coef_: Floats
    intercept_: Any

    def _penalties(self, strength: Any) -> dict[str, Any]:
        """The settings `l1` and `l2` that share this `strength`."""
        if not (is_number(self.l1_ratio) and 0 <= self.l1_ratio <= 1):
            raise InputError(f"l1_ratio must be a number from 0 to 1, not {self.l1_ratio!r}")
        return {"l1": strength * self.l1_ratio, "l2": strength * (1 - self.l1_ratio)}

    def _solve(
        self, X: Any, y: Any, weights: Any, options: dict[str, Any], start: Any, **more: Any
    ) -> Result:
        intercept = self.fit_intercept
        options = options | {
            "intercept": bool(intercept) if isinstance(intercept, np.bool_) else intercept,
            "method": self.method,
            "staleness": self.staleness,
            "tol": self.tol,
            "max_ticks": self.max_iter,
        }
        try:
            result, notes = Call(X, y, weights, options, warm_start=start).run(self.comm, **more)
        except InputError as error:
            error.args = (_in_parameters(str(error)),)
            raise
        self._warn(notes)
        return result

    @staticmethod
    def _warn(notes: Iterable[Warning]) -> None:
        for note in notes:
            kind = ConvergenceWarning if isinstance(note, errors.ConvergenceWarning) else type(note)
            warnings.warn(_in_parameters(str(note)), kind, stacklevel=4)

    def _start(self, wanted: Any, features: int, outputs: int) -> Floats | None:
        """The last fit as a solve's x, if a warm start is `wanted` and there was one."""
        if not isinstance(wanted, bool | np.bool_):
            raise InputError(f"warm_start must be true or false, not {wanted!r}")
        if not (wanted and hasattr(self, "coef_")):
            return None
        table = np.atleast_2d(self.coef_).T
        if table.shape != (features, outputs):
            raise InputError(
                f"warm_start needs the features and classes of the last fit, but coef_ has shape "
                f"{self.coef_.shape} and this fit needs {outputs} × {features}"
            )
        return np.append(table, self.intercept_) if self.fit_intercept else table.ravel()

    def _margins(self, X: Any) -> Floats:
        check_is_fitted(self, "coef_")
        return validate_data(self, X, reset=False, **MATRICES) @ self.coef_.T + self.intercept_

    def __sklearn_clone__(self) -> Self:
        """Share the communicator with the clone, since it cannot be copied."""
        original = copy.copy(self)
        original.comm = None
        twin = BaseEstimator.__sklearn_clone__(original)
        twin.comm = self.comm
        return twin

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.non_deterministic = self.method in METHODS and METHODS[self.method].uses_staleness
        return tags
