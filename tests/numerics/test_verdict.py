"""What a verdict rests on, and the problems on which a small gradient or Newton step misleads."""

import warnings

import numpy as np
import pytest
from numerics.oracle import Oracle
from numerics.raw import Case, audited, judge, varied
from scipy import sparse
from sklearn.datasets import load_diabetes, load_iris, load_wine
from sklearn.preprocessing import PolynomialFeatures, scale
from support import python

import mpibcd
from mpibcd.sklearn import LinearRegressor, LogisticClassifier

quietly = pytest.mark.filterwarnings("ignore::mpibcd.ConvergenceWarning")
both = pytest.mark.parametrize("method", ["accelerated", "lockstep"])


def lasso(X, y, problem, l1, method, agents=1, **more):
    settings = {"problem": problem, "l1": l1, "l2": 0, "intercept": True} | more
    return Case(X, y, False, settings | {"method": method, "agents": agents})


def test_seeded_problems_of_every_kind_are_right_and_verify_knows_it(tmp_path):
    assert [audited(varied(seed), tmp_path / "run.h5") for seed in range(25)] == ["converged"] * 25


@pytest.mark.parametrize(
    ("load", "l1", "least"), [(load_iris, 1, 0.173388), (load_wine, 0.1, 0.019882)]
)
@pytest.mark.parametrize("method", ["accelerated", "lockstep"])
def test_l1_is_not_flat_along_a_shift_of_every_class(load, l1, least, method):
    X, y = load(return_X_y=True)
    result, said = lasso(X, y, "multinomial", l1, method).solve()
    assert (result.verdict, said) == ("proven", [])
    assert result.objective == pytest.approx(least, abs=1e-6) and result.gap_bound < 1e-8


@pytest.mark.parametrize("seed", [443, 669, 1018])
def test_a_huge_cell_that_ties_two_classes(seed):
    case = varied(seed)
    assert case.settings["problem"] == "multinomial" and case.X.max() > 1e12
    assert judge(case) == "converged"


def test_nearly_equal_columns_in_float32_above_four_million_entries():
    random = np.random.default_rng(1)
    level, own = random.normal(size=(210_000, 1)), random.normal(size=(210_000, 20))
    y = 100 * level[:, 0] + (own[:, 0] - own[:, 1] + random.normal(size=len(own)) / 2) / 10
    X = (level + 2e-4 * own).astype("f4")
    assert judge(lasso(X, y, "least-squares", 2e-3, "lockstep")) == "converged"


@both
def test_a_lasso_on_squares_and_products(method):
    X, y = load_diabetes(return_X_y=True, scaled=False)
    X = scale(PolynomialFeatures(2, include_bias=False).fit_transform(X))
    assert judge(lasso(X, y, "least-squares", 4.42, method)) == "converged"


@both
def test_a_wide_lasso_of_counts_over_many_orders_of_magnitude(method):
    random = np.random.default_rng(1)
    X = random.normal(size=(50, 80))
    y = random.poisson(np.exp(X[:, :3] @ [5, 3, -2])).astype(float)
    assert judge(lasso(X, y, "poisson", 50, method)) == "converged"


def test_a_weak_hinge_lasso_on_wide_counts_is_proven_in_few_ticks():
    random = np.random.default_rng(1)
    X = sparse.random(200, 2500, 0.02, "csr", random_state=1).sign() @ sparse.diags(
        5 / np.arange(1, 2501) ** 0.3
    )
    y = np.where(X[:, :100] @ random.normal(size=100) + random.logistic(size=200) > 0, 1, -1)
    result = mpibcd.solve(X, y, problem="squared-hinge", l1=0.1, l2=0, method="lockstep")
    pull = X.T @ (2 * y * np.maximum(1 - y * (X @ result.x), 0))
    assert result.verdict == "proven" and result.ticks < 40
    assert np.abs(pull).max() <= 0.1 * (1 + 1e-6)
    np.testing.assert_allclose(pull[result.x != 0], 0.1 * np.sign(result.x[result.x != 0]), 1e-6)


@pytest.mark.parametrize("problem", ["logistic", "least-squares"])
def test_a_difference_that_rounding_hides_is_not_called_converged(problem):
    start, length, other, noise = np.random.default_rng(0).normal(size=(4, 1000))
    start = 1.7e12 + 1000 * start
    X, y = np.c_[start, start + length / 100, other], length + other + noise
    y = np.sign(y) if problem == "logistic" else y
    settings = {"problem": problem, "l2": 1e-3, "method": "lockstep"}
    with pytest.warns(mpibcd.ConvergenceWarning, match="not converged"):
        result = mpibcd.solve(X, y, **settings)
    # The same margins, under a penalty that is no weaker.
    better = mpibcd.solve(np.c_[(X[:, 1] - X[:, 0]) / 2, other], y, **settings)
    assert 0.01 < result.objective - better.objective <= result.gap_bound


def test_an_ill_conditioned_polynomial_keeps_its_digits():
    powers = np.arange(21.0)[:, None] ** np.arange(6)
    basis = np.linalg.qr(powers / np.linalg.norm(powers, axis=0))[0]
    noise = 2000 * np.random.default_rng(1).normal(size=21)
    y = powers.sum(1) + noise - basis @ (basis.T @ noise)  # which no column explains
    fit = LinearRegressor(alpha=0).fit(powers[:, 1:], y)
    np.testing.assert_allclose([*fit.coef_, fit.intercept_], 1, atol=1e-4)


def test_a_warm_start_that_overflows_is_given_up():
    random = np.random.default_rng(0)
    X = random.normal(size=(300, 3))
    y = random.poisson(np.exp(X @ [0.6, -0.4, 0.2]))
    warm = LinearRegressor(1e-3, loss="poisson", warm_start=True).fit(X, y)
    X[:, 0] *= 1000
    right = LinearRegressor(1e-3, loss="poisson").fit(X, y).coef_
    np.testing.assert_allclose(warm.fit(X, y).coef_, right, rtol=1e-4)


@both
@pytest.mark.parametrize("tol", [None, 1e-6])
@pytest.mark.parametrize("kind", ["a level", "the reference level", "one count", "no count"])
def test_counts_that_are_mostly_zero_may_have_no_minimum(kind, tol, method):
    random = np.random.default_rng(0)
    level = random.integers(3, size=300)
    X = np.c_[random.normal(size=300), level == 1, level == 2]
    y = {
        "a level": random.poisson(0.3, 300) * (level != 2),
        "the reference level": random.poisson(0.3, 300) * (level != 0),
        "one count": 3 * (X[:, 0] == X[:, 0].max()),
        "no count": np.zeros(300),
    }[kind]
    settings = {"problem": "poisson", "intercept": True, "method": method, "tol": tol}
    with pytest.warns(mpibcd.ConvergenceWarning, match="count is 0.*no minimum"):
        result = mpibcd.solve(X, y, l2=0, **settings)
    assert "minimum" in result.verdict and result.gap_bound is None
    if y.any():
        with warnings.catch_warnings(action="error"):
            assert mpibcd.solve(X, y, l2=1, **settings).converged


@quietly
@pytest.mark.parametrize("ticks", [0, 2, 5])
@pytest.mark.parametrize(("l1", "l2"), [(2, 0), (2, 1e-9), (2, 30)])
def test_the_bound_is_true_under_l1_at_any_stop(l1, l2, ticks):
    X, y = load_iris(return_X_y=True)
    case = lasso(X, np.where(y == 1, 1.0, -1.0), "logistic", l1, "accelerated", 2, l2=l2)
    case.settings["max_ticks"] = ticks
    result, oracle = case.solve()[0], Oracle(case)
    assert 1e-4 < result.objective - oracle.value(oracle.minimiser()) <= result.gap_bound


def test_without_a_penalty_the_figure_is_called_an_estimate(tmp_path, capsys):
    X, y = load_iris(return_X_y=True)
    result = mpibcd.solve(X, y == 1, l2=0, output=tmp_path / "run.h5", verbose=True)
    run, shown = mpibcd.load_run(result.path).attributes, capsys.readouterr().out
    assert result.verdict == run["verdict"] == "estimated" and result.gap_bound is None
    assert run["gap_estimate"] < 1e-9 and "gap estimate" in shown and "gap bound" not in shown


def test_a_stall_far_from_rounding_does_not_blame_it():
    class Lying:
        size = 2

        def value(self, x):
            return float(x @ x)

        def block_gradient(self, x, block):
            return (2 * x + 1)[block]

    with pytest.warns(mpibcd.ConvergenceWarning, match="no step lowers f.*check.gradient") as seen:
        result = mpibcd.solve(Lying(), method="lockstep")
    assert result.verdict == "stuck" and "rounding" not in str(seen[0].message)


@pytest.mark.parametrize(
    ("method", "given", "ignored"),
    [
        ("lockstep", {"step": 0.1, "staleness": 4}, "step and staleness"),
        ("quorum", {"step": 1}, "step"),
    ],
)
def test_settings_that_a_method_ignores_get_a_warning(method, given, ignored):
    X, y = load_iris(return_X_y=True)
    with pytest.warns(UserWarning, match=f"ignores {ignored}$"):
        assert mpibcd.solve(X, y == 1, method=method, **given).converged


def test_an_estimator_leaves_staleness_to_its_method(monkeypatch):
    X, y = load_iris(return_X_y=True)
    seen, check = [], mpibcd.Settings.class_weights
    monkeypatch.setattr(
        mpibcd.Settings, "class_weights", lambda s: seen.append(s.staleness) or check(s)
    )
    with warnings.catch_warnings(action="error"):
        for method in "accelerated", "quorum", "lockstep":
            LogisticClassifier(method=method).fit(X, y == 1)
    assert list(dict.fromkeys(seen)) == [4, 12, 1]


ON_RANKS = """
import warnings, numpy as np, mpibcd
from mpibcd.engine.loops.rows import MessageCrew
from numerics.raw import Case, judge, varied
from scipy import sparse
for seed in 2, 4, 5, 9:
    assert judge(varied(seed, 3)) == "converged", seed
# Blocks of columns, of which the last ticks copy a working set.
random = np.random.default_rng(0)
X = sparse.random(100, 3000, 0.05, "csr", random_state=0)
y = X[:, ::300] @ random.normal(size=10) + random.normal(size=100) / 10
settings = {"problem": "least-squares", "l1": 0.3, "l2": 0, "intercept": True}
for layout in X, X.toarray():
    result = mpibcd.solve(layout, y, **settings)
    pull = X.T @ (y - result.predict(X))
    assert result.verdict == "proven" and np.abs(pull).max() < 0.3 * (1 + 1e-3)
# A path by quorum goes on without late ranks too.
crews, make = [], MessageCrew.__init__
MessageCrew.__init__ = lambda crew, task: crews.append(1) or make(crew, task)
X = random.normal(size=(600, 4))
with warnings.catch_warnings(action="ignore"):
    paths = [
        mpibcd.path(X, X[:, 0] + np.sin(9 * X[:, 1]) > 0, l2=[1, 9], folds=2, method=method)
        for method in ("quorum", "lockstep")
    ]
np.testing.assert_allclose(paths[0].loss, paths[1].loss, rtol=1e-4)
assert len(crews) > 6
print("right")
"""


@pytest.mark.each_mpi
def test_the_verdict_on_real_ranks(request):
    code = f"import sys; sys.path.append({str(request.config.rootpath / 'tests')!r}){ON_RANKS}"
    assert python("-m", "mpi4py", "-c", code, ranks=3).stdout.count("right") == 3
