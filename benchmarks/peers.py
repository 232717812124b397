"""Other solvers of the same problem, each in a process of its own that keeps the data loaded."""

import math
import multiprocessing
import os
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix

from benchmarks.common import L2, load

THREADS = 2

#: Takes a tolerance and returns the coefficients.
Fit = Callable[[float], Any]
#: Makes the fit of another problem from a peer's name, X and y.
Maker = Callable[[str, Any, Any], Fit]


def _scikit_learn(solver: str, X: Any, y: Any, accelerated: bool = False) -> Fit:
    if accelerated:
        from sklearnex.linear_model import LogisticRegression
    else:
        from sklearn.linear_model import LogisticRegression

    options = {"C": 1 / L2, "fit_intercept": False, "solver": solver, "max_iter": 100_000}
    return lambda tol: LogisticRegression(tol=tol, **options).fit(X, y).coef_


def _liblinear(solver: str, X: Any, y: Any) -> Fit:
    from liblinear.liblinearutil import problem, train

    converted = problem(y, X if isinstance(X, csr_matrix) else csr_matrix(X))
    threads = f"-m {THREADS}" if solver == "primal" else ""  # its dual solver has one thread

    def fit(tol: float) -> Any:
        flags = f"-s {0 if solver == 'primal' else 7} -c {1 / L2} -e {tol} {threads} -q"
        model = train(converted, flags)
        weights = np.ctypeslib.as_array(model.w, (model.get_nr_feature(),))
        return np.pad(weights, (0, X.shape[1] - len(weights))) * model.get_labels()[0]

    return fit


def _snap_ml(solver: str, X: Any, y: Any) -> Fit:
    from snapml import LogisticRegression

    options = {"regularizer": L2, "dual": solver == "dual", "max_iter": 100_000, "n_jobs": THREADS}
    options |= {"fit_intercept": False, "random_state": 0}
    return lambda tol: LogisticRegression(tol=tol, **options).fit(X, y).coef_


def epochs(tol: float) -> int:
    """Cyanure's stop: a ladder of epochs spares it the passes of its own, looser test."""
    return max(round(-4 * math.log10(tol)), 1)


def _cyanure(solver: str, X: Any, y: Any) -> Fit:
    from cyanure.estimators import Classifier

    options = {"loss": "logistic", "penalty": "l2", "lambda_1": L2 / len(y), "solver": solver}
    options |= {"fit_intercept": False, "n_threads": THREADS, "verbose": False, "tol": 1e-12}
    options |= {"duality_gap_interval": 100_000}
    return lambda tol: Classifier(max_iter=epochs(tol), **options).fit(X, y).coef_


_PACKAGES: dict[str, Callable[[str, Any, Any], Fit]] = {
    "scikit-learn": _scikit_learn,
    "scikit-learn-intelex": lambda solver, X, y: _scikit_learn(solver, X, y, accelerated=True),
    "liblinear-multicore": _liblinear,
    "snapml": _snap_ml,
    "cyanure": _cyanure,
}

_BOTH = ("float32", "float64")
#: Each peer with the precisions it can work in, the usual winners first.
PEERS = {
    "cyanure catalyst-miso": _BOTH,
    "cyanure qning-miso": _BOTH,
    "scikit-learn-intelex lbfgs": _BOTH,
    "scikit-learn newton-cholesky": _BOTH,
    "scikit-learn newton-cg": _BOTH,
    "scikit-learn lbfgs": _BOTH,
    "scikit-learn-intelex newton-cg": _BOTH,
    "liblinear-multicore primal": ("float64",),
    "liblinear-multicore dual": ("float64",),
    "snapml dual": ("float32",),
    "snapml primal": ("float32",),
}
#: For each set, the peers that a search of all of them found within three times the fastest,
#: in order: the solver, its precision, and the half decades of tolerance that reached the gap.
CONTENDERS = {
    "like100k": [("cyanure catalyst-miso", "float32", 16)],
    "like400k": [("cyanure catalyst-miso", "float32", 13)],
    "fashion": [
        ("cyanure catalyst-miso", "float32", 13),
        ("scikit-learn newton-cholesky", "float32", 8),
        ("scikit-learn newton-cg", "float32", 13),
        ("scikit-learn-intelex lbfgs", "float64", 4),
        ("scikit-learn-intelex newton-cg", "float32", 13),
    ],
    "dense100k": [
        ("scikit-learn-intelex lbfgs", "float32", 3),
        ("cyanure catalyst-miso", "float32", 13),
    ],
    "sparse": [
        ("liblinear-multicore dual", "float64", 2),
        ("liblinear-multicore primal", "float64", 7),
        ("snapml dual", "float32", 8),
        ("scikit-learn newton-cg", "float32", 12),
        ("scikit-learn-intelex newton-cg", "float32", 12),
    ],
}


def _serve(pipe: Any, name: str, dtype: str, path: Path, make: Maker | None) -> None:
    warnings.simplefilter("ignore")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    try:
        X, y = load(path)
        X = (X if isinstance(X, np.ndarray) else csr_matrix(X)).astype(dtype, copy=False)
        package, _, solver = name.partition(" ")
        y = y.astype(dtype)
        fit = make(name, X, y) if make else _PACKAGES[package](solver, X, y)
        pipe.send("ready")
        while True:
            tol, began = pipe.recv(), time.perf_counter()
            coefficients = fit(tol)
            pipe.send((coefficients, time.perf_counter() - began))
    except Exception as error:
        pipe.send(RuntimeError(f"{type(error).__name__}: {error}"))


class Peer:
    """`start_seconds` is what its process needs for imports, loading and conversion."""

    def __init__(self, name: str, dtype: str, path: Path, make: Maker | None = None) -> None:
        self._arguments = (name, dtype, path, make)
        self._process: Any = None
        self.start_seconds = 0.0

    def fit(self, tol: float, cap: float) -> tuple[Any, float] | None:
        """The coefficients and the seconds taken, or None if that is more than `cap`."""
        if self._process is None:
            context, began = multiprocessing.get_context("spawn"), time.perf_counter()
            self._pipe, theirs = context.Pipe()
            self._process = context.Process(target=_serve, args=(theirs, *self._arguments))
            self._process.start()
            theirs.close()
            self._receive()
            self.start_seconds = time.perf_counter() - began
        self._pipe.send(tol)
        if self._pipe.poll(cap):
            return self._receive()
        self.close()
        return None

    def close(self) -> None:
        """End the process."""
        if self._process is not None:
            self._process.kill()
            self._process.join()
            self._process = None

    def _receive(self) -> Any:
        try:
            answer = self._pipe.recv()
        except EOFError:
            answer = RuntimeError("its process died")
        if isinstance(answer, Exception):
            raise answer
        return answer
