"""`converged` means right, whatever the offsets, scales and outliers."""

import warnings

import numpy as np
import pytest
from numerics.oracle import Oracle
from numerics.raw import Case, draw, judge
from scipy import sparse
from support import python

import mpibcd

FAST = ["accelerated", "lockstep", "quorum"]


def labelled(rows=600, seed=0):
    random = np.random.default_rng(seed)
    X = random.normal(size=(rows, 4))
    return X, np.where(2 * X[:, 0] + X[:, 1] + random.logistic(size=rows) > 0, 1.0, -1.0)


def with_outlier(cell=2147483647):
    """The outlier's row is on the right side, so the fit is that of the other rows."""
    X, y = labelled()
    X[0, 0], y[0] = cell, 1
    return X, y


def minimum(X, y, **settings):
    oracle = Oracle(
        Case(X, y, False, {"problem": "logistic", "l2": 1, "intercept": True} | settings)
    )
    with np.errstate(all="ignore"):
        x = oracle.minimiser()
    return x[: X.shape[1]], oracle.value(x)


def test_seeded_raw_problems():
    assert [judge(draw(seed)) for seed in range(40, 70)] == ["converged"] * 30


def test_a_slowing_descent_on_an_outliers_tail_is_handed_over():
    result, _ = draw(30).solve()
    assert result.converged and result.ticks <= 500


def test_an_outlier_at_the_corner_of_the_hinge_is_no_trap():
    assert judge(draw(360)) == "converged"


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("method", FAST)
def test_an_outlier_leaves_the_fit_alone_and_the_run_verifies(tmp_path, method, dtype):
    X, y = with_outlier()
    X = (X + [0, 0, 2000, 0]).astype(dtype)
    result = mpibcd.simulate(X, y, intercept=True, method=method, agents=2, output=tmp_path / "r")
    assert result.converged and result.ticks <= 500
    np.testing.assert_allclose(result.x[:4], minimum(X[1:], y[1:])[0], atol=1e-3)
    assert mpibcd.verify(result.path, (X, y))


def test_algorithm_1_never_takes_newtons_steps_and_ends_soon_with_the_cause(tmp_path):
    with pytest.warns(mpibcd.ConvergenceWarning, match="outlier.*method lockstep"):
        result = mpibcd.solve(*with_outlier(), method="gradient", output=tmp_path / "run.h5")
    assert result.stop_reason == "stalled" and result.ticks < 100_000
    assert "newton_from" not in mpibcd.load_run(result.path).attributes


def test_algorithm_1_goes_on_until_the_check_passes(tmp_path):
    settings = {"method": "gradient", "precondition": "diagonal", "staleness": 1, "l2": 0.01}
    X, y = labelled(200)
    y = X @ [1, 1, 1e3, 0] + y
    result = mpibcd.solve(X, y, problem="least-squares", **settings, output=tmp_path / "run.h5")
    _, least = minimum(X, y, problem="least-squares", l2=0.01, intercept=False)
    assert result.converged and result.objective - least <= 1e-9 * least
    assert result.gradient_norm < 1e-7 * mpibcd.load_run(result.path).trajectory.gradient_norm[0]
    assert mpibcd.verify(result.path, (X, y))


def test_a_given_tolerance_keeps_its_meaning_and_warns_of_a_large_gap():
    X, y = with_outlier()
    with pytest.warns(mpibcd.ConvergenceWarning, match="tol 0.001 is met, but f is still up to"):
        result = mpibcd.solve(X, y, tol=1e-3, method="lockstep")
    assert result.converged and result.gradient_norm <= 1e-3 * np.linalg.norm(y @ X) / 2 / len(y)
    assert 0.1 < result.objective - minimum(X, y, intercept=False)[1] <= result.gap_bound


def test_a_given_tolerance_is_about_the_users_coordinates():
    X, y = labelled()
    X += [0, 0, 1e4, 0]
    result = mpibcd.solve(X, y, intercept=True, tol=1e-8)
    Z = np.c_[X, np.ones(len(y))]
    gradient = (-y / (1 + np.exp(y * (Z @ result.x))) @ Z + np.r_[result.x[:4], 0]) / len(y)
    assert np.linalg.norm(gradient) <= 1e-8 * np.linalg.norm(y @ Z / 2 / len(y))
    assert result.gradient_norm == pytest.approx(np.linalg.norm(gradient), rel=0.05, abs=1e-8)


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
def test_a_columns_offset_costs_nothing(layout):
    X, y = labelled()
    X[:, 0] = np.round(100 * X[:, 0])
    near = mpibcd.simulate(layout(X), y, intercept=True, agents=2)
    far = mpibcd.simulate(layout(X + [1e15, 0, 0, 0]), y, intercept=True, agents=2)
    assert far.converged and far.ticks <= near.ticks + 20
    np.testing.assert_allclose(far.x[:4], near.x[:4], rtol=1e-3)


def test_float32_keeps_the_digits_that_the_file_has():
    X, y = labelled()
    result = mpibcd.solve(X + [1.7e9, 0, 0, 0], y, intercept=True, dtype="float32")
    np.testing.assert_allclose(result.x[:4], minimum(X, y)[0], atol=1e-3)


@pytest.mark.parametrize("method", ["accelerated", "lockstep"])
def test_a_targets_offset_leaves_the_coefficients_alone(method):
    random = np.random.default_rng(3)
    X = sparse.random(120, 180, 0.05, "csr", np.float32, random_state=3)
    y = X @ random.normal(size=180)
    settings = {"problem": "least-squares", "intercept": True}
    result = mpibcd.solve(X, y + 1e7, method=method, precondition="diagonal", **settings)
    right = minimum(X.toarray(), y, **settings)[0]
    assert np.linalg.norm(result.x[:-1] - right) <= 1e-3 * np.linalg.norm(right)


def test_tall_sparse_data_with_rare_correlated_features_is_whitened(tmp_path):
    random = np.random.default_rng(0)
    topics = sparse.csr_array(random.random((41000, 60)) < 0.2 / np.arange(1, 61), dtype="f4")
    X = (topics @ sparse.random(60, 200, 0.03, "csr", "f4", random_state=0)).sign()
    y = X @ random.normal(-0.5, 2, size=200) + random.logistic(size=41000) > 2
    result = mpibcd.simulate(X, y, l2=0.01, agents=2, tol=1e-4, output=tmp_path / "run.h5")
    assert result.converged and result.ticks <= 200
    assert mpibcd.load_run(result.path).attributes["precondition"] == "whiten"


@pytest.mark.parametrize("whole", [True, False])
@pytest.mark.parametrize("method", FAST)
def test_separable_classes_without_a_penalty_get_a_warning(method, whole):
    X, y = labelled()
    if whole:
        y = np.sign(X[:, 0] + X[:, 1])
    else:
        X[:, 3] = (y > 0) & (np.arange(len(y)) < 40)
    with pytest.warns(mpibcd.ConvergenceWarning, match="separable"):
        mpibcd.solve(X, y, l2=0, intercept=True, method=method)


def test_overlapping_classes_without_a_penalty_do_not():
    X, y = with_outlier()
    with warnings.catch_warnings(action="error"):
        result = mpibcd.solve(X, y, l2=0, intercept=True, method="lockstep")
    assert result.converged and result.gap_bound is None
    np.testing.assert_allclose(result.x[:4], minimum(X[1:], y[1:], l2=0)[0], atol=1e-3)


def test_equal_columns_get_equal_coefficients():
    X, y = labelled()
    result = mpibcd.simulate(np.c_[X, X[:, :2]] * 1e6, y, intercept=True, agents=3)
    np.testing.assert_allclose(result.x[:2], result.x[4:6], rtol=2e-4)


@pytest.mark.filterwarnings("ignore::mpibcd.ConvergenceWarning")
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("ticks", [0, 3, 1000])
def test_the_bound_is_true_at_any_stop_and_small_at_the_end(tmp_path, capsys, ticks, intercept):
    X, y = labelled()
    X, path = (X + 1).astype("f4"), tmp_path / "run.h5"
    result = mpibcd.solve(X, y, intercept=intercept, max_ticks=ticks, output=path, verbose=True)
    oracle = Oracle(Case(X, y, False, {"problem": "logistic", "l2": 1, "intercept": intercept}))
    gap = oracle.value(oracle.centred(result.x)) - oracle.value(oracle.minimiser())
    assert gap <= result.gap_bound == mpibcd.load_run(path).gap_bound
    assert result.gap_bound < (1e-7 if result.converged else 0.7)
    assert f"f - f* ≤ {result.gap_bound:.2g}" in capsys.readouterr().out


def test_a_run_resumes_among_its_newton_steps(tmp_path):
    X, y = with_outlier()
    settings = {"intercept": True, "agents": 2, "output": tmp_path / "run.h5"}
    X += [0, 0, 1e5, 0]
    whole = mpibcd.simulate(X, y, **settings)
    first = mpibcd.load_run(whole.path).attributes["newton_from"]
    with pytest.warns(mpibcd.ConvergenceWarning):
        mpibcd.simulate(X, y, **settings, force=True, max_ticks=first + 1)
    resumed = mpibcd.simulate(X, y, **settings, resume=True)
    assert resumed.converged and first + 1 < resumed.ticks < first + 30
    np.testing.assert_allclose(resumed.x[:4], whole.x[:4], atol=1e-4)
    assert mpibcd.verify(resumed.path, (X, y))


def test_a_warm_start_may_be_an_array():
    X, y = labelled()
    X += [0, 0, 1e4, 0]
    cold = mpibcd.solve(X, y, intercept=True, tol=1e-9)
    assert mpibcd.solve(X, y, intercept=True, tol=1e-6, warm_start=cold.x).ticks == 0
    assert mpibcd.solve(X, y, intercept=True, warm_start=list(cold.x[:4])).converged
    for start, cause in (np.ones(9), "9 features"), ([np.nan] * 4, "not finite"), ({}, "numbers"):
        with pytest.raises(mpibcd.InputError, match=cause):
            mpibcd.solve(X, y, warm_start=start)


ON_RANKS = """
import numpy as np, mpibcd
from numerics.test_raw_data import minimum, with_outlier
X, y = with_outlier()
X = np.c_[X + [0, 0, 1e6, 0], X[:, 1]]
right = minimum(X[1:], y[1:])[0]
for settings in {}, {"agents": 2}, {"method": "lockstep"}, {"method": "quorum"}:
    result = mpibcd.solve(X, y, intercept=True, **settings)
    assert result.converged, settings
    np.testing.assert_allclose(result.x[:5], right, atol=1e-3)
print("right")
"""


@pytest.mark.each_mpi
def test_the_check_on_real_ranks(request):
    code = f"import sys; sys.path.append({str(request.config.rootpath / 'tests')!r}){ON_RANKS}"
    assert python("-c", code, ranks=4).stdout.count("right") == 4
