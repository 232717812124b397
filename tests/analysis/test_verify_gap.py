"""A claim about f − f* passes on a dual point, fails on a lower point, or stays unconfirmed."""

import h5py
import numpy as np
import pytest
from analysis.forging import move_solution, move_to_ten_times_the_gap
from analysis.runs import classes, simulate
from scipy import sparse
from scipy.optimize import minimize
from scipy.special import expit, logsumexp, softmax

import mpibcd
from mpibcd.data.store.tile import Arrays

X, SIGNS = classes()
RANDOM = np.random.default_rng(4)
WEIGHTS = RANDOM.choice([0, 0.5, 3], len(X))
TARGETS = {
    "least-squares": X[:, 0] + SIGNS,
    "logistic": SIGNS,
    "squared-hinge": SIGNS,
    "poisson": RANDOM.poisson(np.exp(np.tanh(X[:, 0]))).astype(float),
    "multinomial": np.argmax(X[:, :3] + RANDOM.gumbel(size=(len(X), 3)), axis=1),
}
#: Each row's loss and slopes, for margins and targets with a row each.
LOSSES = {
    "least-squares": lambda u, y: ((u - y) ** 2 / 2, u - y),
    "logistic": lambda u, y: (np.log1p(np.exp(-y * u)), -y * expit(-y * u)),
    "squared-hinge": lambda u, y: (np.fmax(1 - y * u, 0) ** 2, -2 * y * np.fmax(1 - y * u, 0)),
    "poisson": lambda u, y: (np.exp(u) - y * u, np.exp(u) - y),
    "multinomial": lambda u, y: (y * (logsumexp(u, 1, keepdims=True) - u), softmax(u, 1) - y),
}
PENALTIES = {"ridge": (0.0, 0.5), "lasso": (3.0, 0.0), "elastic": (3.0, 0.5)}


def least_value(problem, l1, l2):
    """f* with weights and an intercept, by L-BFGS-B on the positive and negative parts of x."""
    y = np.eye(3)[TARGETS[problem]] if problem == "multinomial" else TARGETS[problem][:, None]
    Z, penalised = np.c_[X, np.ones(len(X))], np.c_[[1] * X.shape[1] + [0]]

    def f(parts):
        plus, minus = parts.reshape(2, -1, y.shape[1])
        losses, slopes = LOSSES[problem](Z @ (x := plus - minus), y)
        value = np.sum(WEIGHTS @ losses) + np.sum(penalised * (l2 * x**2 / 2 + l1 * (plus + minus)))
        gradient = Z.T * WEIGHTS @ slopes + l2 * penalised * x
        return value, np.ravel([l1 * penalised + gradient, l1 * penalised - gradient])

    start, options = np.zeros(2 * Z.shape[1] * y.shape[1]), {"ftol": 0, "gtol": 1e-9}
    return minimize(f, start, jac=True, bounds=[(0, None)] * len(start), options=options).fun / 120


def claiming(path, data, **attributes):
    """The findings once the run has these `attributes`, and lacks those that are None."""
    with h5py.File(path, "r+") as file:
        for name, value in attributes.items():
            file.attrs.pop(name, None)
            file.attrs.update({} if value is None else {name: value})
    return mpibcd.verify(path, data, replay_ticks=0)


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("problem", LOSSES)
def test_the_true_gap_divides_the_claims_that_pass_from_those_that_fail(tmp_path, problem, penalty):
    (l1, l2), data = PENALTIES[penalty], (X, TARGETS[problem], WEIGHTS)
    settings = {"problem": problem, "l1": l1, "l2": l2, "intercept": True, "step": 0.01}
    path = simulate(tmp_path / "run.h5", Arrays(*data), max_ticks=5, **settings)
    gap = mpibcd.load_run(path).objective - least_value(problem, l1, l2)
    assert claiming(path, data, gap_bound=gap + 1e-9)["gap bound"].outcome == "passed"
    assert claiming(path, data, gap_bound=gap - 1e-9)["gap bound"].outcome == "failed"


def raw_rows(kind):
    rows = X * 10.0 ** np.arange(-3, 4)
    if kind == "outlier":
        rows[np.argmax(WEIGHTS), 2] = 2147483647
    rows[:, 1] += 1e7 * (kind == "offset")
    rows[np.argmin(WEIGHTS), 0] = 1e9 * (kind == "ignored outlier")
    if kind == "sparse":
        return sparse.csr_array(rows * (X > 0))
    return rows.astype(np.float32 if kind == "float32" else np.float64)


@pytest.mark.parametrize(
    ("problem", "penalty", "kind"),
    [
        ("least-squares", "lasso", "offset"),
        ("least-squares", "ridge", "outlier"),
        ("logistic", "ridge", "outlier"),
        ("logistic", "lasso", "float32"),
        ("squared-hinge", "elastic", "sparse"),
        ("poisson", "ridge", "ignored outlier"),
        ("multinomial", "ridge", "offset"),
        ("multinomial", "lasso", "float32"),
    ],
)
def test_a_solution_moved_to_ten_times_its_gap_fails(tmp_path, problem, penalty, kind):
    (l1, l2), data = PENALTIES[penalty], (raw_rows(kind), TARGETS[problem], WEIGHTS)
    settings = {"problem": problem, "l1": l1, "l2": l2, "intercept": True, "method": "lockstep"}
    path = simulate(tmp_path / "run.h5", Arrays(*data), agents=1, max_ticks=500, **settings)
    honest = claiming(path, data, gap_bound=mpibcd.load_run(path).gap_bound or 1e-8)
    assert honest["gap bound"].outcome == honest["convergence"].outcome == "passed", honest
    move_to_ten_times_the_gap(path, data)
    assert {each.check for each in mpibcd.verify(path, data).failures} - {
        "file",
        "convergence",
        "Newton steps",
    } == {"gap bound"}


def test_a_shift_of_all_classes_costs_no_loss_but_is_not_the_lasso_s_minimum(tmp_path):
    data, settings = (X, TARGETS["multinomial"]), {"l1": 1.0, "l2": 0, "method": "lockstep"}
    path = simulate(tmp_path / "run.h5", Arrays(*data), agents=1, problem="multinomial", **settings)
    assert claiming(path, data, gap_bound=None)["convergence"].outcome == "passed"
    move_solution(path, np.repeat(np.arange(7) == 1, 3) * 1e-5, data)
    assert "a point lies 8.33e-08 lower" in mpibcd.verify(path, data)["convergence"].detail


def test_a_claim_that_is_neither_proved_nor_refuted_is_not_called_verified(tmp_path, monkeypatch):
    path = simulate(tmp_path / "run.h5", Arrays(X, SIGNS), max_ticks=5)
    monkeypatch.setattr("mpibcd.verification.gap._STEPS", 0)
    result = claiming(path, (X, SIGNS), gap_bound=1e-3)
    assert "could not confirm" in result["gap bound"].detail
    assert result.summary.startswith("not refuted") and "1 unconfirmed" in result.summary


@pytest.mark.parametrize("claim", [np.nan, -1.0])
def test_a_bound_that_no_gap_meets_fails(tmp_path, claim):
    path = simulate(tmp_path / "run.h5", Arrays(X, SIGNS), max_ticks=5)
    assert claiming(path, (X, SIGNS), gap_bound=claim)["gap bound"].outcome == "failed"


def test_without_a_penalty_the_figure_is_called_an_estimate(tmp_path):
    path = simulate(tmp_path / "run.h5", Arrays(X, SIGNS), method="lockstep", l2=0)
    result = claiming(path, (X, SIGNS), gap_estimate=1e-12)
    assert result.passed and "estimate" in result["convergence"].detail
    assert result["gap bound"].outcome == "not checked"
    move_solution(path, np.full(7, 1e-3), (X, SIGNS))
    assert mpibcd.verify(path, (X, SIGNS))["convergence"].outcome == "failed"


def test_more_coordinates_than_a_matrix_holds_are_still_bounded(tmp_path):
    rows = sparse.random_array((120, 5000), density=0.02, rng=np.random.default_rng(0)).tocsr()
    path = simulate(tmp_path / "run.h5", Arrays(rows, SIGNS), method="lockstep", intercept=True)
    assert mpibcd.verify(path, (rows, SIGNS))["convergence"].outcome == "passed"
    move_to_ten_times_the_gap(path, (rows, SIGNS))
    assert mpibcd.verify(path, (rows, SIGNS))["gap bound"].outcome == "failed"
