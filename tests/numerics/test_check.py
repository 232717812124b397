"""Cases at the edges of the verdict, and of resuming."""

import warnings

import numpy as np
import pytest
from numerics.oracle import Oracle
from numerics.raw import Case
from numerics.test_raw_data import labelled, minimum, with_outlier

import mpibcd

quietly = pytest.mark.filterwarnings("ignore::mpibcd.ConvergenceWarning")


@pytest.mark.parametrize("cell", [1e15, 9.2e18])
def test_columns_that_share_a_huge_cell_are_not_equal(cell):
    X, y = labelled()
    X[0], y[0] = [cell, cell, 0, 0], 1
    result = mpibcd.simulate(X, y, agents=2)
    assert result.converged
    np.testing.assert_allclose(result.x, minimum(X[1:], y[1:], intercept=False)[0], atol=1e-3)


@quietly
@pytest.mark.parametrize("cell", [1e9, 1e17])
def test_a_huge_row_that_binds_gives_the_right_model(cell):
    X, y = labelled()
    X[0], y[0] = [cell, cell, 0, 0], -1  # so x₀ + x₁ ≤ 0, and the best has x₁ = -x₀
    result = mpibcd.solve(X, y, method="lockstep")
    merged = np.c_[(X[1:, 0] - X[1:, 1]) / 2**0.5, X[1:, 2:]]
    both, *rest = minimum(merged, y[1:], intercept=False)[0]
    np.testing.assert_allclose(result.x, [both / 2**0.5, -both / 2**0.5, *rest], atol=1e-4)


@pytest.mark.parametrize("problem", ["least-squares", "squared-hinge"])
def test_a_loss_that_attains_its_least_is_never_called_separable(problem):
    X, y = labelled()
    y = np.sign(X[:, 0]) if problem == "squared-hinge" else 1e9 * (y + X[:, 0])
    settings = {"method": "lockstep", "precondition": "diagonal", "l2": 0, "tol": 1e-3}
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        mpibcd.solve(X, y, problem=problem, **settings)
    assert not [note for note in seen if "separable" in str(note.message)]


@quietly
def test_the_bound_is_true_where_every_margin_is_saturated():
    X, y = labelled()
    settings = {"problem": "logistic", "intercept": True, "l2": 1e6}
    result = mpibcd.solve(X, y, warm_start=[0, 0, 0, 0, 1000], max_ticks=0, **settings)
    oracle = Oracle(Case(X, y, False, settings))
    assert 100 < result.objective - oracle.value(oracle.minimiser()) <= result.gap_bound


def test_algorithm_1_stops_where_the_intercept_is_the_whole_model():
    X, y = labelled()
    result = mpibcd.solve(X, y, method="gradient", l1=1e4, intercept=True, max_ticks=5000)
    assert result.converged and not result.x[:4].any()
    assert result.x[4] == pytest.approx(np.log((y > 0).sum() / (y < 0).sum()), abs=1e-4)


@quietly
def test_a_resumed_run_keeps_its_preconditioner_and_its_stop(tmp_path, monkeypatch):
    X, y = labelled()
    path = tmp_path / "run.h5"
    mpibcd.solve(X, y, output=path, max_ticks=3)
    with pytest.raises(mpibcd.InputError, match="tol was unset"):
        mpibcd.solve(X, y, output=path, resume=True, tol=1e-6)
    # As on fewer ranks, where a dense copy of sparse data may no longer fit.
    monkeypatch.setattr("mpibcd.precondition.shape.Shape.suits_whitening", lambda _: False)
    assert mpibcd.solve(X, y, output=path, resume=True).converged
    assert mpibcd.load_run(path).attributes["precondition"] == "whiten"


def test_a_run_that_dies_among_newtons_steps_resumes_there(tmp_path, monkeypatch):
    X, y = with_outlier()
    settings = {"agents": 2, "output": tmp_path / "run.h5", "checkpoint_every": 1e-9}
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("mpibcd.engine.recorder.RunRecorder.checkpoint_due", lambda _: True)
        patch.setattr("mpibcd.solver.proof.witness.Witness.step", lambda *_: 1 / 0)
        mpibcd.simulate(X, y, **settings)
    assert "newton_from" in mpibcd.load_run(settings["output"]).attributes
    result = mpibcd.simulate(X, y, **settings, resume=True)
    np.testing.assert_allclose(result.x, minimum(X[1:], y[1:], intercept=False)[0], atol=1e-3)
