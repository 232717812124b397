"""The pace of `accelerated` on a loss that flattens, in the simulator, whose runs repeat."""

import numpy as np
import oracle
import pytest

import mpibcd
from mpibcd.data.synth import synthetic_arrays
from mpibcd.methods.blocks.softening import stretch

pytestmark = pytest.mark.filterwarnings("ignore::mpibcd.errors.ConvergenceWarning")

SETTINGS = {"l2": 0.01, "agents": 4, "staleness": 2, "schedule": "worst", "tol": 1e-6}


@pytest.fixture(scope="module")
def gaussian():
    return synthetic_arrays(3000, 40, dtype="float64")


def run(path, X, y, **changes):
    mpibcd.simulate(X, y, output=path, **SETTINGS | changes)
    return oracle.Run(path)


def test_stretch_is_a_product_with_an_inverse_cholesky_factor():
    random = np.random.default_rng(0)
    upper, p = np.triu(random.normal(size=(9, 9))), random.normal(size=9)
    p *= 0.95 / np.linalg.norm(p)
    expected = upper @ np.linalg.inv(np.linalg.cholesky(np.eye(9) - np.outer(p, p)).T)
    stretch(stretched := np.asfortranarray(upper), p)
    np.testing.assert_allclose(stretched, expected, atol=1e-13)


def test_softening_pays_on_gaussian_rows(tmp_path, gaussian, monkeypatch):
    minimum = oracle.objective(*gaussian, 0.01, oracle.minimiser(*gaussian, 0.01))
    softened = run(tmp_path / "softened.h5", *gaussian, max_ticks=19)
    monkeypatch.setattr("mpibcd.methods.blocks.method.soften", lambda *_: None)
    plain = run(tmp_path / "plain.h5", *gaussian, max_ticks=19)
    assert softened.objective - minimum < (plain.objective - minimum) / 30


def test_a_block_that_stays_curved_goes_back_to_momentum(tmp_path, gaussian):
    X, y = gaussian[0].copy(), gaussian[1].copy()
    # The last feature belongs to rows that contradict each other, so their margins stay at 0.
    X[:, -1], X[:100] = 0, 0
    X[:100, -1], y[:100] = 1, [1] * 52 + [-1] * 48
    curved = run(tmp_path / "curved.h5", X, y, max_ticks=12)
    even = run(tmp_path / "even.h5", *gaussian, max_ticks=12)
    assert curved.logs[-1]["momentum"][-1] > 0.5 > 0.25 > even.logs[-1]["momentum"][-1]


@pytest.mark.parametrize(("name", "most"), [("step", 0.7), ("momentum", 0.1)])
def test_given_limits_hold(tmp_path, gaussian, name, most):
    result = run(tmp_path / "run.h5", *gaussian, **{name: most})
    assert result.attrs["stop_reason"] == "converged"
    assert max(log[name].max() for log in result.logs) <= most * (1 + 1e-12)


def test_a_block_that_rings_under_late_messages_shortens_its_step(gaussian, monkeypatch):
    damped = mpibcd.simulate(*gaussian, **SETTINGS | {"staleness": 4})
    monkeypatch.setattr("mpibcd.methods.blocks.softening._LEAST_GAIN", 1.0)
    assert damped.ticks < 0.9 * mpibcd.simulate(*gaussian, **SETTINGS | {"staleness": 4}).ticks


def test_a_resumed_run_keeps_its_pace(tmp_path, gaussian):
    run(tmp_path / "run.h5", *gaussian, max_ticks=10)
    steps = run(tmp_path / "run.h5", *gaussian, max_ticks=12, resume=True).logs[0]["step"]
    assert steps[10] == pytest.approx(steps[:10].max(), rel=0.1) and steps[10] > 2.5


def test_a_start_that_is_already_optimal_has_no_newton_step():
    result = mpibcd.simulate(np.ones((4, 2)), [1, -1, 1, -1], agents=2)
    assert result.stop_reason == "converged" and not result.x.any()
