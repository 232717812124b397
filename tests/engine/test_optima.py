"""`accelerated` and `lockstep` reach known optima with no tuning."""

import json
from pathlib import Path

import h5py
import numpy as np
import oracle
import pytest
from scipy.sparse import random_array
from sklearn.linear_model import LogisticRegression
from support import OPTIMA, python, shared

METHODS = [{"method": "accelerated"}, {"method": "lockstep"}]
DELAYED = [{"staleness": B, "delay_messages": True, "skip_ticks": B == 10} for B in (3, 10, 100)]


@pytest.fixture
def solve_all(tmp_path):
    """Solve many cases in one launch, and return their runs."""

    def run(ranks, cases):
        cases = [{**case, "output": tmp_path / f"{k}.h5"} for k, case in enumerate(cases)]
        script = Path(__file__).with_name("sweep.py")
        python(script, json.dumps(cases, default=str), ranks=ranks, timeout=280)
        return [oracle.Run(case["output"]) for case in cases]

    return run


def assert_optimal(run, minimum, gap=1e-6):
    assert run.attrs["stop_reason"] == "converged", run.attrs["settings"]
    assert abs(run.objective - minimum) < gap * (np.log(2) - minimum), run.attrs["settings"]
    run.assert_assumption_2()


@pytest.mark.parametrize("ranks", [1, 2, 5])
def test_every_public_set(solve_all, ranks):
    problems = [(name, l2) for name in OPTIMA for l2 in (1.0, 0.01)]
    cases = [{"data": shared(name), "l2": l2, **m} for name, l2 in problems for m in METHODS]
    if ranks > 1:
        cases += [{"data": shared(name), "l2": 0.01, **d} for name in OPTIMA for d in DELAYED]
    for case, run in zip(cases, solve_all(ranks, cases), strict=True):
        assert_optimal(run, OPTIMA[case["data"].name][case["l2"]])


@pytest.mark.parametrize("ranks", [1, 3])
def test_scales_that_differ_by_a_million(solve_all, tmp_path, ranks):
    path = tmp_path / "data.h5"
    X, y = oracle.make_data(path, rows=400, features=23, scales=np.geomspace(1e-2, 1e4, 23))
    minimum = oracle.objective(X, y, 0.01, oracle.minimiser(X, y, 0.01))
    variants = [*METHODS, *DELAYED, *({**m, "precondition": "diagonal"} for m in METHODS)]
    variants += [{**m, "dtype": "float32"} for m in METHODS]
    for run in solve_all(ranks, [{"data": path, "l2": 0.01, **case} for case in variants]):
        assert_optimal(run, minimum)
        assert oracle.objective(X, y, 0.01, run.x) - minimum < 1e-6 * (np.log(2) - minimum)


def test_the_safeguard_backs_off_from_an_unstable_step(solve_all, tmp_path):
    path = tmp_path / "data.h5"
    X, y = oracle.make_data(path)
    case = {"data": path, "precondition": "none", "step": 100.0, **DELAYED[1]}
    (run,) = solve_all(3, [case])
    assert_optimal(run, oracle.objective(X, y, 1, oracle.minimiser(X, y, 1)))
    assert run.attrs["backoffs"] > 0 and run.logs[0]["step"].max() < case["step"]
    assert (np.diff(run.trajectory["objective"]) < 1e-12).all()


def test_preconditioning_without_momentum_is_algorithm_1_in_new_variables(solve_all, tmp_path):
    path = tmp_path / "data.h5"
    X, y = oracle.make_data(path)
    common = {"data": path, "method": "gradient", "staleness": 1}  # so timing changes no tick
    plain, whitened = solve_all(2, [{**common, "precondition": p} for p in ("none", "whiten")])
    assert whitened.attrs["ticks"] < plain.attrs["ticks"] / 3
    assert whitened.attrs["coverage"] == "descent" and not whitened.logs[0]["momentum"].any()
    with h5py.File(tmp_path / "1.h5") as file:
        T = file["phases/0/transform"][()]
    hessian = T.T @ (X.T @ X / 4 + np.eye(17)) @ T / len(y)
    np.testing.assert_allclose(hessian, np.eye(17), atol=1e-7)


def test_intercept_and_weights_match_scikit_learn(solve_all, tmp_path):
    generator = np.random.default_rng(1)
    X = random_array((150, 11), density=0.2, rng=generator, format="csr")
    y = np.where(X @ generator.normal(size=11) + generator.normal(size=150) > 0.6, 1, -1)
    weights = generator.integers(0, 4, 150).astype(float)
    np.savez(tmp_path / "data.npz", X=X.toarray(), y=y, weights=weights)
    peer = LogisticRegression(C=2, class_weight="balanced", solver="newton-cholesky", tol=1e-12)
    peer.fit(X, y, sample_weight=weights)
    common = {"data": tmp_path / "data.npz", "l2": 0.5, "intercept": True, "tol": 1e-9}
    common |= {"class_weight": "balanced"}
    variants = [*METHODS, {"method": "gradient", "staleness": 2}]
    for run in solve_all(3, [common | case for case in variants]):
        np.testing.assert_allclose(run.x, [*peer.coef_[0], *peer.intercept_], atol=1e-6)
