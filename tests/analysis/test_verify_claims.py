"""What a run claims of its centring, its penalty and its distance from the minimum is checked."""

import json

import h5py
import numpy as np
import pytest
from analysis.runs import classes, simulate, write_data

from mpibcd.errors import InputError
from mpibcd.runfile.run import load_run
from mpibcd.verification.formulas import FORMULAS
from mpibcd.verification.verify import verify

X, Y = classes()


def failures_after(tamper, path):
    assert (honest := verify(path)), honest
    with h5py.File(path, "r+") as file:
        tamper(file)
    return {finding.check for finding in verify(path).failures}


def change_setting(file, name, value):
    file.attrs["settings"] = json.dumps({**json.loads(file.attrs["settings"]), name: value})


def test_a_loss_without_formulas_is_refused(tmp_path, monkeypatch):
    path = simulate(tmp_path / "run.h5", write_data(tmp_path / "data.h5", X, Y))
    monkeypatch.delitem(FORMULAS, "logistic")
    with pytest.raises(InputError, match="no formulas of its own for the loss 'logistic'"):
        verify(path)


@pytest.mark.parametrize("tol", [None, 1e-8])
@pytest.mark.parametrize(
    ("name", "check"),
    [
        ("trajectory/centred_intercept", "file"),
        ("centring/columns", "file"),
        ("phases/0/transform", "replay"),
    ],
)
def test_a_centred_run_verifies_until_it_is_changed(tmp_path, tol, name, check):
    data = write_data(tmp_path / "data.h5", X + 1e6, X[:, 0] + Y + 1e9)
    settings = {"problem": "least-squares", "method": "accelerated", "intercept": True, "tol": tol}
    path = simulate(tmp_path / "run.h5", data, max_ticks=500, **settings)
    assert load_run(path).centring.target

    def tamper(file):
        file[name][1] += 1

    assert check in failures_after(tamper, path)


@pytest.mark.parametrize("method", ["gradient", "accelerated"])
def test_proximal_steps_replay_under_their_own_penalty_only(tmp_path, method):
    data = write_data(tmp_path / "data.h5", X, Y)
    path = simulate(tmp_path / "run.h5", data, method=method, l1=6.0, intercept=True)
    assert (load_run(path).x == 0).any() and "L1" in verify(path)["Theorem 1"].detail

    def tamper(file):
        change_setting(file, "l1", 6.1)
        file.attrs["l1"] = 6.1

    assert {"objective", "gradient norm", "replay"} <= failures_after(tamper, path)


@pytest.mark.parametrize("cell", [1e9, 1e15])
def test_a_small_gradient_behind_one_huge_cell_is_not_the_minimum(tmp_path, cell):
    rows = np.column_stack([X[:, 0], Y + X[:, 1]])
    rows[0, 1] = cell * Y[0]
    data = write_data(tmp_path / "data.h5", rows, Y)
    path = simulate(tmp_path / "run.h5", data, agents=1, method="lockstep", tol=1e-6)
    assert failures_after(lambda file: change_setting(file, "tol", None), path) == {"convergence"}


def test_newton_steps_are_audited_and_must_lower_f(tmp_path):
    rows = X.copy()
    rows[0, 1] = 1e12 * Y[0]
    data = write_data(tmp_path / "data.h5", rows, Y)
    path = simulate(tmp_path / "run.h5", data, method="accelerated", max_ticks=5000)
    assert verify(path)["Newton steps"].outcome == "passed"

    def tamper(file):
        file["ranks/1/step_norm"][-1] *= 2

    assert failures_after(tamper, path) == {"file"}
