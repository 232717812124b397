"""`--precondition factors`, and when `auto` keeps it."""

import h5py
import numpy as np
import oracle
import pytest
from grid.replay import phases, replay
from scipy.sparse import csr_array
from sklearn.linear_model import LogisticRegression, PoissonRegressor, Ridge
from sklearn.svm import LinearSVC
from support import mpibcd as command
from support import shared

import mpibcd
from mpibcd.data.synth import synthetic_arrays
from mpibcd.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::mpibcd.errors.ConvergenceWarning")

#: f* of the real slice at λ = 0.01, from scikit-learn.
LEAST = 0.622621920033
FACTORS = ("--l2", 0.01, "--precondition", "factors", "-o", "run.h5")


@pytest.fixture(scope="module")
def real(tmp_path_factory):
    """100 columns of Epsilon: the path of an HDF5 file, X and y."""
    table = np.genfromtxt(shared("epsilon_5000x100.csv.gz"), delimiter=",", names=True)
    X = np.column_stack([table[name] for name in table.dtype.names if name != "y"])
    y = np.where(table["y"] > 0, 1.0, -1.0)
    with h5py.File(path := tmp_path_factory.mktemp("real") / "data.h5", "w") as file:
        file.update(X=X, y=y)
    return path, X, y


def test_a_few_factors_whiten_real_rows(real, tmp_path):
    _, X, y = real
    settings = {"method": "gradient", "precondition": "factors", "l2": 0.01, "max_ticks": 1}
    mpibcd.simulate(X, y, agents=2, output=tmp_path / "run.h5", **settings)
    hessian, (_, T) = X.T @ X / 4 + 0.01 * np.eye(100), next(phases(tmp_path / "run.h5"))
    assert np.linalg.cond(hessian) > 2000 and np.linalg.cond(T.T @ hessian @ T) < 4


def test_accelerated_is_soon_at_the_optimum_of_real_rows(real, tmp_path):
    command("solve", real[0], *FACTORS, "--staleness", 2, ranks=3, cwd=tmp_path)
    run = oracle.Run(tmp_path / "run.h5")
    assert run.attrs["stop_reason"] == "converged"
    assert oracle.objective(*real[1:], 0.01, run.x) == pytest.approx(LEAST, abs=1e-9)
    assert mpibcd.verify(tmp_path / "run.h5")["replay"].outcome == "passed"
    late = {"agents": 3, "staleness": 2, "schedule": "worst"}
    assert mpibcd.simulate(real[0], l2=0.01, precondition="factors", **late).ticks <= 35


@pytest.mark.parametrize("flags", ["--method lockstep --agents 3", "--method quorum"])
def test_synchronous_methods_resume_and_reach_the_optimum_of_real_rows(real, tmp_path, flags):
    solve = ("solve", real[0], *FACTORS, *flags.split(), "--resume")
    command(*solve, "--max-ticks", 2, ranks=3, cwd=tmp_path)
    command(*solve, ranks=3, cwd=tmp_path)
    run = oracle.Run(tmp_path / "run.h5")
    assert (run.attrs["stop_reason"], run.attrs["precondition"]) == ("converged", "factors")
    assert oracle.objective(*real[1:], 0.01, run.x) == pytest.approx(LEAST, abs=1e-9)


def test_lockstep_follows_the_curvature_and_needs_few_sweeps():
    X, y = synthetic_arrays(10_000, 200, seed=7, like="epsilon", dtype="float64")
    run = mpibcd.solve(X, y, l2=0.01, method="lockstep", precondition="factors", max_ticks=7)
    peer = LogisticRegression(C=100, fit_intercept=False, solver="newton-cholesky", tol=1e-10)
    least = oracle.objective(X, y, 0.01, peer.fit(X, y).coef_[0])
    assert oracle.objective(X, y, 0.01, run.x) - least < 1e-6 * (np.log(2) - least)


def test_gradient_resumes_on_other_ranks_and_replays(real, tmp_path):
    solve = (
        "solve",
        real[0],
        *FACTORS,
        "--method",
        "gradient",
        "--staleness",
        2,
        "--step",
        0.5,
        "--resume",
    )
    command(*solve, "--max-ticks", 5, "--agents", 2, ranks=4, cwd=tmp_path)
    command(*solve, ranks=2, cwd=tmp_path)
    run = oracle.Run(tmp_path / "run.h5")
    assert oracle.objective(*real[1:], 0.01, run.x) == pytest.approx(LEAST, abs=1e-9)
    error = np.linalg.norm(replay(tmp_path / "run.h5", *real[1:]) - run.x)
    assert error < 1e-10 * np.linalg.norm(run.x) and mpibcd.verify(tmp_path / "run.h5")


@pytest.mark.parametrize(
    "problem", ["logistic", "squared-hinge", "least-squares", "poisson", "multinomial", "sparse"]
)
def test_every_loss_with_weights_and_an_intercept(problem, tmp_path):
    X, y = synthetic_arrays(1500, 30, seed=1, like="epsilon", dtype="float64")
    random = np.random.default_rng(0)
    weights, exact = random.integers(0, 4, 1500).astype(float), {"tol": 1e-12, "max_iter": 10_000}
    peer = LogisticRegression(solver="newton-cholesky", **exact)
    if problem == "squared-hinge":
        peer = LinearSVC(dual=False, intercept_scaling=1000, **exact)
    elif problem == "least-squares":
        peer, y = Ridge(), y + X[:, 0]
    elif problem == "poisson":
        peer = PoissonRegressor(alpha=1 / weights.sum(), solver="newton-cholesky", **exact)
        y = random.poisson(np.exp(y + X[:, 0]))
    elif problem == "multinomial":
        y = (y > 0) + (X[:, 1] > random.normal(0, 0.1, 1500)).astype(int)
    elif problem == "sparse":
        problem, X = "logistic", csr_array(X * (np.abs(X) > 0.2))
    settings = {"problem": problem, "intercept": True, "precondition": "factors", "agents": 3}
    run = mpibcd.simulate(X, y, sample_weight=weights, output=tmp_path / "run.h5", **settings)
    peer.fit(X, y, weights)
    expected = np.append(peer.coef_.T, peer.intercept_)
    assert run.converged and run.ticks < 200
    assert not mpibcd.verify(tmp_path / "run.h5", data=(X, y, weights)).failures
    np.testing.assert_allclose(run.x, expected, atol=2e-3)
    run = mpibcd.simulate(X, y, sample_weight=weights, method="lockstep", **settings)
    assert run.converged and run.ticks < 40
    np.testing.assert_allclose(run.x, expected, atol=2e-3)


@pytest.mark.parametrize("shape", [(40, 1), (3, 2), (20, 60)])
def test_data_too_small_to_model(shape):
    X = np.random.default_rng(0).normal(size=shape) * (np.arange(shape[1]) != 1)
    y = np.resize([1.0, -1.0], shape[0])
    run = mpibcd.simulate(X, y, precondition="factors", agents=1)
    np.testing.assert_allclose(run.x, oracle.minimiser(X, y, 1.0), atol=1e-4)


def test_factors_are_refused_where_they_would_mix_up_zeros():
    with pytest.raises(InputError, match="cannot use factors under l1"):
        mpibcd.solve(np.eye(2), [0, 1], l1=1, precondition="factors")


@pytest.fixture(scope="module")
def wide():
    return synthetic_arrays(16_000, 1200, seed=5, like="epsilon")


def chosen(result):
    return mpibcd.load_run(result.path).attributes["precondition"]


def test_auto_keeps_factors_only_where_they_fit_and_pay(wide, tmp_path):
    def first_choice(X, y):
        return chosen(
            mpibcd.solve(X, y, l2=0.01, max_ticks=0, output=tmp_path / "run.h5", force=True)
        )

    X, y = wide
    assert first_choice(X, y) == "factors" and first_choice(X[:, :100], y) == "whiten"
    assert first_choice(*synthetic_arrays(12_000, 1200)) == "whiten"
    twins = X.copy()
    twins[:, 7] = 0.02 * X[:, 7] - X[:, 8]
    assert first_choice(twins, y) == "whiten"


def test_auto_whitens_once_progress_shows_a_flat_direction(wide, tmp_path):
    X, y = wide[0].astype(np.float64), wide[1]
    for column, size in enumerate((0.1, 0.03, 0.01)):  # no two columns are alike
        X[:, column] = size * X[:, column] + X[:, 100 * column + 10 :][:, :12].sum(axis=1)
    settings = {"l2": 1e-3, "agents": 2, "output": tmp_path / "run.h5", "resume": True}
    assert chosen(mpibcd.simulate(X, y, max_ticks=4, **settings)) == "factors"
    run = mpibcd.simulate(X, y, **settings)
    assert run.converged and chosen(run) == "whiten" and run.ticks < 250
    assert np.linalg.norm(oracle.gradient(X, y, 1e-3, run.x)) < 1e-7
    assert mpibcd.verify(run.path, data=(X, y))["replay"].outcome == "passed"


def test_the_default_stop_does_not_chase_the_rounding_that_factors_magnify(wide):
    run = mpibcd.simulate(*wide, l2=0.003, agents=2, staleness=2, schedule="worst")
    assert run.converged and run.ticks < 70
