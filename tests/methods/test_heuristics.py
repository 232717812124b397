"""Each heuristic has a case that meets a ceiling on ticks with it, and misses it without.

The simulator and `lockstep` repeat exactly. A given `tol` keeps Newton's method out of it.
"""

import numpy as np
import pytest
from scipy import sparse

import mpibcd
from mpibcd.methods.blocks.safeguard import Safeguard

pytestmark = pytest.mark.filterwarnings("ignore::mpibcd.errors.ConvergenceWarning")


def labelled(X, signal=2.0, seed=1):
    random = np.random.default_rng(seed)
    margins = X @ random.normal(size=X.shape[1])
    return X, signal * margins / margins.std() + random.logistic(size=X.shape[0]) > 0


def coupled(rows, size, signal=2.0):
    """Columns whose spectrum spans three decades."""
    random = np.random.default_rng(0)
    mixing = np.linalg.qr(random.normal(size=(size, size)))[0] * np.logspace(0, -1.5, size)
    return labelled(random.normal(size=(rows, size)) @ mixing.T, signal)


def words(rows=500, size=1500):
    """Wide and sparse, with frequencies that fall as 1/rank."""
    present = np.random.default_rng(0).random((rows, size)) < 0.5 / np.arange(1, size + 1) ** 0.7
    return labelled(sparse.csr_array(present, dtype=float), 4.0)


def long_rows():
    X, y = coupled(600, 10, 3.0)
    X[:6] *= 1e3
    y[:6] = X[:6] @ np.random.default_rng(1).normal(size=10) > 0
    return X, y


def gaussian(rows, size, signal):
    return labelled(np.random.default_rng(0).normal(size=(rows, size)), signal)


def never_easing(safeguard, overshooting, press_on=Safeguard.press_on):
    press_on(safeguard, False)


def by_values_alone(steering, sample):
    return not sample.objective <= steering.good.objective


LOCKSTEP = {"method": "lockstep", "l2": 0.01}
SCALED = {"precondition": "diagonal", "l2": 0.01}
FRESH = SCALED | {"staleness": 1}
SHORT_MEMORY = ("solver.directions.history.history_length", lambda size: 1)

#: What to replace and with what, the data, the settings, and the ceiling.
CASES = {
    "memory by columns": (*SHORT_MEMORY, lambda: coupled(100, 60), LOCKSTEP | SCALED, 150),
    "memory by rows": (*SHORT_MEMORY, lambda: coupled(1000, 20), LOCKSTEP | SCALED, 120),
    "the plane of the direction and x": (
        "solver.searches._newton_in_plane",
        lambda *_: (1.0, 0.0),
        lambda: gaussian(300, 100, 4.0),
        LOCKSTEP,
        26,
    ),
    "a new Hessian by columns": (
        "engine.loops.synchronous.refresh_pays",
        lambda *_: False,
        lambda: words(300, 200),
        LOCKSTEP | {"l2": 1e-4},
        45,
    ),
    "a damped diagonal": (
        "precondition.diagonal._DIAGONAL_WEIGHT",
        1.0,
        words,
        LOCKSTEP | SCALED | {"l2": 0.1},
        43,
    ),
    "pressing on": (
        "methods.blocks.safeguard.Safeguard.press_on",
        lambda *_: None,
        lambda: coupled(300, 10),
        FRESH | {"tol": 1e-4},
        260,
    ),
    "easing off": (
        "methods.blocks.safeguard.Safeguard.press_on",
        never_easing,
        words,
        FRESH | {"l2": 1},
        120,
    ),
    "slopes where rounding hides a fall": (
        "engine.loops.steering.Steering._rose",
        by_values_alone,
        lambda: coupled(300, 10),
        SCALED | {"l2": 1, "tol": 1e-13, "staleness": 2},
        500,
    ),
    "whitening anew": (
        "engine.loops.steering.refresh_pays",
        lambda *_: False,
        lambda: coupled(600, 20, 30.0),
        {"l2": 1e-3},
        100,
    ),
    "a floor on a row's curvature": (
        "objectives.losses.logistic._CURVATURE_FLOOR",
        0.0,
        long_rows,
        {"l2": 1e-6},
        270,
    ),
    "a lower floor far on the right side": (
        "objectives.losses.logistic._SAFE_MARGIN",
        np.inf,
        long_rows,
        {},
        510,
    ),
}


def work(data, settings, path, most):
    """The ticks to converge, with a window of 20 for each time the safeguard went back."""
    settings = {"agents": 3, "tol": 1e-7, "max_ticks": most, "force": True} | settings
    result = mpibcd.simulate(*data, output=path, **settings)
    backoffs = mpibcd.load_run(path).attributes["backoffs"]
    return result.ticks + 20 * backoffs if result.converged else np.inf


@pytest.mark.parametrize("name", CASES)
def test_a_heuristic_is_needed(name, monkeypatch, tmp_path):
    target, replacement, data, settings, ceiling = CASES[name]
    arguments = data(), settings, tmp_path / "run.h5", ceiling
    assert work(*arguments) <= ceiling
    monkeypatch.setattr(f"mpibcd.{target}", replacement)
    assert work(*arguments) > ceiling
