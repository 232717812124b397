"""`accelerated` on sparse positive data, whose mean is far more curved than anything else."""

import h5py
import numpy as np
import oracle
import pytest
from scipy.sparse import save_npz
from support import mpibcd as command

import mpibcd
from mpibcd.data.synth import synthetic_arrays
from mpibcd.verification.verify import verify

pytestmark = pytest.mark.filterwarnings("ignore::mpibcd.errors.ConvergenceWarning")

SETTINGS = {"l2": 0.1, "precondition": "diagonal", "agents": 3}


@pytest.fixture(scope="module")
def words():
    return synthetic_arrays(400, 301, nonzeros=30, dtype="float64")


def first_change(path):
    """The matrix T of x = T·w in the first phase, and whether it has a factor."""
    with h5py.File(path) as file:
        phase = {name: values[()] for name, values in file["phases/0"].items()}
    V, s = phase.get("factors", 0 * phase["scale"][:, None]), phase.get("shrinks", 0)
    return phase["scale"][:, None] * (np.eye(len(V)) - V * s @ V.T), "factors" in phase


def test_the_dominant_direction_is_brought_down_to_the_next(tmp_path, words):
    mpibcd.simulate(*words, output=tmp_path / "run.h5", max_ticks=1, **SETTINGS)
    Z, (T, _) = words[0].toarray(), first_change(tmp_path / "run.h5")
    hessian = Z.T @ Z / 4 + 0.1 * np.eye(301)
    with h5py.File(tmp_path / "run.h5") as file:
        scale = file["phases/0/scale"][()]
    second, first = np.linalg.eigvalsh(scale[:, None] * hessian * scale)[-2:]
    assert first > 8 * second and np.linalg.eigvalsh(T.T @ hessian @ T)[-1] < 1.1 * second


def test_centred_data_is_only_scaled(tmp_path):
    X = np.random.default_rng(0).normal(size=(200, 30))
    mpibcd.simulate(X, X[:, 0] > 0, output=tmp_path / "run.h5", max_ticks=1, **SETTINGS)
    assert not first_change(tmp_path / "run.h5")[1]


def test_deflation_pays(words, monkeypatch):
    deflated = mpibcd.simulate(*words, **SETTINGS)
    monkeypatch.setattr("mpibcd.methods.blocks.method.deflated", lambda shard, *_: (shard, 0.0))
    assert deflated.converged and mpibcd.simulate(*words, **SETTINGS).ticks > 2 * deflated.ticks


@pytest.mark.parametrize("staleness", [1, 5])
def test_real_ranks_resume_reach_the_optimum_and_replay(tmp_path, words, staleness):
    X, y = words
    save_npz(tmp_path / "X.npz", X)
    np.savetxt(tmp_path / "y.txt", y)
    solve = ("solve", "X.npz", "--labels-file", "y.txt", "-o", "run.h5", "--resume", "--l2", 0.1)
    solve += ("--precondition", "diagonal", "--staleness", staleness, "--delay-messages")
    command(*solve, "--max-ticks", 7, ranks=3, cwd=tmp_path)
    command(*solve, ranks=3, cwd=tmp_path)
    run, Z = oracle.Run(tmp_path / "run.h5"), X.toarray()
    assert run.attrs["stop_reason"] == "converged" and first_change(tmp_path / "run.h5")[1]
    least = oracle.objective(Z, y, 0.1, oracle.minimiser(Z, y, 0.1))
    assert oracle.objective(Z, y, 0.1, run.x) - least < 1e-8
    assert verify(tmp_path / "run.h5")["replay"].outcome == "passed"
    with h5py.File(tmp_path / "run.h5", "r+") as file:
        file["phases/0/shrinks"][:] *= 0.999
    assert not verify(tmp_path / "run.h5")
