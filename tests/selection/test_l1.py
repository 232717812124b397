"""The L1 penalty in one process. test_on_three_ranks.py has the real ranks."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse import csr_array
from selection import lasso
from selection.lasso import Case, assert_minimum, sample, solved
from sklearn.linear_model import Lasso

import mpibcd
from mpibcd.objectives.penalties.l1 import L1
from mpibcd.objectives.penalty import Penalty
from mpibcd.solver.proximal import working
from mpibcd.solver.proximal.model import QuadraticModel

LOCKSTEP = {"method": "lockstep", "tol": 1e-10}


@pytest.mark.parametrize("layout", [np.asarray, csr_array])
@pytest.mark.parametrize("elastic", [False, True])
@pytest.mark.parametrize("problem", lasso.LOSSES)
def test_lockstep_finds_the_minimum_and_its_zeros(problem, elastic, layout):
    case, best = solved(problem, elastic)
    result = mpibcd.solve(layout(case.X), case.y, **case.options, **LOCKSTEP)
    assert_minimum(case, best, result)
    assert result.ticks < 60


@pytest.mark.parametrize("elastic", [False, True])
@pytest.mark.parametrize("problem", lasso.LOSSES)
def test_proximal_block_steps_find_them_and_replay(problem, elastic, tmp_path):
    case, best = solved(problem, elastic)
    options = case.options | {"agents": 3, "tol": 1e-9, "output": tmp_path / "run.h5"}
    assert_minimum(case, best, mpibcd.simulate(case.X, case.y, **options))
    if not elastic:
        assert mpibcd.verify(tmp_path / "run.h5", (case.X, case.y))


def test_algorithm_1_is_proximal_and_says_that_the_theorem_does_not_cover_it(tmp_path, capsys):
    case, best = solved("logistic", False)
    case, output = replace(case, l2=1.0), tmp_path / "run.h5"
    options = {"method": "gradient", "agents": 2, "staleness": 2, "tol": 1e-8, "verbose": True}
    result = mpibcd.simulate(case.X, case.y, **case.options, **options, output=output)
    assert_minimum(case, case.minimiser(), result)
    assert "outside Theorem 1" in capsys.readouterr().out
    assert mpibcd.load_run(output).attributes["coverage"] == "neither"
    assert mpibcd.verify(output, (case.X, case.y))


@pytest.mark.parametrize("method", ["lockstep", "accelerated"])
def test_the_stop_is_on_the_proximal_residual(method):
    case, _ = solved("logistic", True)
    result = mpibcd.solve(case.X, case.y, **case.options, method=method, tol=1e-3)
    assert result.gradient_norm == pytest.approx(case.residual(result.x), rel=1e-6)
    assert result.gradient_norm <= 1e-3 * case.residual(0 * result.x)


@pytest.mark.parametrize("tol", [None, 1e-6])
@pytest.mark.parametrize("method", ["lockstep", "accelerated"])
@pytest.mark.parametrize("share, nonzeros", [(1 - 1e-3, 1), (1 + 1e-3, 0), (1e6, 0)])
def test_around_the_largest_useful_penalty(share, nonzeros, method, tol):
    """With even classes, the intercept's gradient at 0 is only rounding."""
    X, y = sample("logistic")[0].astype(np.float32), np.resize([1.0, -1.0], 240)
    l1 = share * np.abs(y @ X).max() / 2
    result = mpibcd.solve(X, y, l1=l1, l2=0, intercept=True, method=method, tol=tol)
    assert result.converged
    assert np.count_nonzero(result.x[:-1]) == nonzeros
    assert method != "lockstep" or result.ticks < 10


@pytest.mark.parametrize("layout", [np.asarray, csr_array])
@pytest.mark.parametrize("problem", ["logistic", "least-squares", "multinomial"])
@pytest.mark.parametrize("head", [4096, 8])
def test_working_sets_on_wide_data(problem, layout, head, monkeypatch):
    """A first set that is too small must grow, and a short head leaves the rest to secants."""
    monkeypatch.setattr(working, "SMALL", 8)
    monkeypatch.setattr(working, "_DENSE_HEAD", head)
    monkeypatch.setattr(working, "_SPARSE_HEAD", head)
    case = Case(problem, *sample(problem, 60, 500), l1=1.5, l2=0, intercept=True)
    result = mpibcd.solve(layout(case.X), case.y, **case.options, **LOCKSTEP)
    assert result.converged
    assert case.residual(result.x) < 1e-9
    assert 8 < np.count_nonzero(result.x) < 130


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_copied_empty_offset_and_unevenly_scaled_columns(dtype):
    X, y = sample("logistic")
    X = np.column_stack([X * np.logspace(-3, 3, 30), X[:, :2], X[:, :2], 0 * y, 2000 + X[:, 2]])
    case = Case("logistic", X.astype(dtype), y, l1=0.5, l2=0, intercept=True)
    result = mpibcd.solve(case.X, y, **case.options, method="lockstep")
    scale = np.append(np.maximum(case.X.std(axis=0), 1e-3), 1)
    assert result.converged
    assert result.x[-3] == 0
    nudges = np.vstack([np.diag(1e-3 / scale), np.diag(-1e-3 / scale)])
    assert min(case.objective(result.x + nudge) for nudge in nudges) > result.objective - 1e-7


def test_a_run_resumes_and_a_warm_start_leaves_wrong_nonzeros(tmp_path):
    case, best = solved("logistic", True)
    options = case.options | LOCKSTEP | {"output": tmp_path / "run.h5"}
    with pytest.warns(mpibcd.ConvergenceWarning):
        mpibcd.solve(case.X, case.y, **options, max_ticks=2)
    assert_minimum(case, best, mpibcd.solve(case.X, case.y, **options, resume=True))
    far = np.full(len(best), 30.0)
    assert_minimum(case, best, mpibcd.solve(case.X, case.y, **options, warm_start=far, force=True))


@pytest.mark.parametrize(
    "options, named",
    [
        ({"method": "quorum"}, "lockstep"),
        ({"precondition": "whiten"}, "precondition diagonal"),
        ({"method": "lockstep", "agents": 2}, "accelerated"),
        ({"method": "lockstep", "precondition": "none"}, "diagonal"),
        ({"l1": -1}, "l1 must be at least 0"),
    ],
)
def test_what_is_unsupported_is_refused_before_reading(options, named):
    with pytest.raises(mpibcd.InputError, match=named):
        mpibcd.solve("no-such-file", **{"l1": 1} | options)


@pytest.mark.parametrize("seed", range(5))
def test_the_model_is_bfgs_and_its_minimiser_the_lasso(seed, monkeypatch):
    monkeypatch.setattr("mpibcd.solver.proximal.model._ACCURACY", 1e-9)
    random = np.random.default_rng(seed)
    root, truth = random.normal(size=(2, 40, 20)) * np.logspace(-2, 1, 20)
    head, base = (root.T @ root)[:12, :12].copy(), random.uniform(0.1, 1, 20)
    model, dense = QuadraticModel(head, base), np.pad(head, (0, 8)) + np.diag(base)
    for move in random.normal(size=(4, 20)):
        change, image = truth.T @ (truth @ move), dense @ move
        dense += np.outer(change, change) / (move @ change) - np.outer(image, image) / (
            move @ image
        )
        model.learn(move, change)
    np.testing.assert_allclose(model.times(np.eye(20)), dense, atol=1e-9)
    gradient, zeros = random.normal(size=20), np.zeros(20)
    newton = model.best_move(zeros, gradient, Penalty(zeros))
    np.testing.assert_allclose(newton, -np.linalg.solve(dense, gradient), atol=1e-8)
    upper = np.linalg.cholesky(dense).T
    exact = Lasso(0.5 / 20, fit_intercept=False, tol=1e-12, max_iter=100_000)
    exact.fit(upper, -np.linalg.solve(upper.T, gradient))
    points = model.best_move(zeros, gradient, L1(zeros, zeros + 0.5)), exact.coef_
    found, least = (x @ gradient + x @ dense @ x / 2 + np.abs(x).sum() / 2 for x in points)
    assert found == pytest.approx(least, rel=1e-9)
