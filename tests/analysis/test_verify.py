"""Honest runs pass, however unstable, and every kind of tampering fails."""

import json
import shutil

import h5py
import numpy as np
import pytest
from analysis.runs import Bowl, classes, simulate, write_data
from scipy import sparse
from support import mpibcd

from mpibcd.cli.main import main
from mpibcd.data.store.tile import Arrays
from mpibcd.problems.sine import Sine
from mpibcd.runfile.run import load_run
from mpibcd.verification import data_reference
from mpibcd.verification import matrix as products
from mpibcd.verification.verify import verify


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return write_data(tmp_path_factory.mktemp("data") / "data.h5", *classes())


@pytest.fixture(scope="module", params=["gradient-float64", "accelerated-float32"])
def honest(request, data):
    method, dtype = request.param.split("-")
    path = simulate(data.with_name(f"{method}.h5"), data, method=method, dtype=dtype, tol=0)
    assert main(["verify", str(path)]) == 0
    return path


def failed(result):
    return {finding.check for finding in result.failures}


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    "settings",
    [
        {"staleness": 1},
        {"schedule": "worst", "staleness": 7, "precondition": "whiten", "intercept": True},
        {"method": "accelerated", "class_weight": "balanced", "intercept": True},
        {"method": "accelerated", "precondition": "diagonal", "class_weight": "1,5"},
        {"method": "accelerated", "problem": "least-squares", "l2": 0},
    ],
)
def test_honest_runs_replay_in_full(tmp_path, dtype, settings):
    arrays = (*classes(), np.linspace(0.2, 3, 120))
    path = simulate(tmp_path / "run.h5", Arrays(*arrays), dtype=dtype, max_ticks=150, **settings)
    result = verify(path, data=arrays)
    updates = sum(len(log.tick) for log in load_run(path).ranks)
    assert result.passed and result["replay"].detail.startswith(f"{updates} updates"), result
    assert not verify(path) and "data=(X, y)" in verify(path).missing
    assert failed(verify(path, data=arrays[:2])) == {"source"}


def test_float32_rounding_of_a_large_penalty_is_no_false_alarm(tmp_path, data):
    far = simulate(tmp_path / "far.h5", data)
    settings = {"method": "accelerated", "dtype": "float32", "l2": 1e8, "max_ticks": 20}
    assert verify(simulate(tmp_path / "run.h5", data, request={"warm_start": far}, **settings))


def test_a_gradient_that_nearly_cancels_is_no_false_alarm(tmp_path):
    matrix = classes(rows=1000)[0]
    arrays = matrix, np.repeat([-1.0, 1.0], 500), np.full(1000, 1e-8)
    settings = {"dtype": "float32", "intercept": True, "precondition": "diagonal", "max_ticks": 20}
    path = simulate(tmp_path / "run.h5", Arrays(*arrays), method="accelerated", **settings)
    assert verify(path, data=arrays)


def test_a_phase_inherits_the_rounding_of_the_phase_before_it(tmp_path, data):
    """Its moves are too small to excuse that, and no stored state starts it afresh."""
    settings = {"method": "accelerated", "tol": 0, "staleness": 1, "step": 0.3, "momentum": 0}
    path = simulate(tmp_path / "run.h5", data, problem="least-squares", **settings)
    with h5py.File(path, "r+") as file:
        tick = np.setdiff1d(np.arange(60), file["trajectory/tick"])[-1]
        file["phases"].create_group(str(len(file["phases"]))).attrs["tick"] = tick
        moves = file["ranks/0/step_norm"]  # this error stands for the rounding of a long phase
        file["ranks/0/step"][tick - 1] *= 1 + 5e-11 * moves[0] / moves[tick - 1]
    assert verify(path)["replay"].outcome == "passed"


def test_moves_at_the_level_of_the_gradient_s_rounding_need_no_second_replay(tmp_path, monkeypatch):
    matrix = classes()[0] + 1e3
    arrays = matrix, matrix @ np.arange(-3, 4)
    settings = {"problem": "least-squares", "method": "accelerated", "l2": 0, "tol": 0}
    start = np.arange(-3.0, 4)
    path = simulate(tmp_path / "run.h5", Arrays(*arrays), request={"warm_start": start}, **settings)
    monkeypatch.setattr("mpibcd.verification.comparison._SPREADS", 0)
    assert verify(path, data=arrays)["replay"].outcome == "passed"


def test_sparse_and_chunked_data_give_the_same_verdict(tmp_path, monkeypatch):
    matrix, labels = classes(rows=700, features=60)
    matrix = np.where(matrix > 1, matrix, 0).astype(np.float32)
    path = simulate(tmp_path / "run.h5", Arrays(sparse.csr_array(matrix), labels))
    assert verify(path, data=(sparse.csr_array(matrix), labels))
    monkeypatch.setattr(data_reference, "_COPY_ENTRIES", 0)
    monkeypatch.setattr(products, "_CHUNK_ENTRIES", 2**14 + 99)
    assert verify(path, data=(matrix, labels))


def test_lockstep_is_recomputed_but_not_replayed(tmp_path, data):
    path = simulate(tmp_path / "run.h5", data, method="lockstep")
    result = verify(path)
    assert result.passed and result["replay"].outcome == "not checked"
    with h5py.File(path, "r+") as file:
        file["trajectory/x"][2, 0] += 1e-4
    assert "objective" in failed(verify(path))


@pytest.mark.parametrize("name", ["step", "momentum", "step_norm"])
def test_a_tampered_lockstep_log_fails(tmp_path, data, name):
    path = simulate(tmp_path / "run.h5", data, method="lockstep")
    with h5py.File(path, "r+") as file:
        file["ranks/1"][name][1] += 1e-4
    assert failed(verify(path)) == {"file"}


def test_lockstep_moves_span_states_that_are_far_apart(tmp_path, data):
    assert verify(simulate(tmp_path / "run.h5", data, method="lockstep", sample_every=3, tol=0))


def test_a_false_minimum_fails(tmp_path):
    path = simulate(tmp_path / "run.h5", problem="sine")
    assert verify(path)["minimum"].outcome == "passed"
    with h5py.File(path, "r+") as file:
        file.attrs["minimum"] = 1e-3
    assert failed(verify(path)) == {"minimum"}


def test_coverage_from_an_estimated_lipschitz_constant_is_no_false_alarm(tmp_path):
    bowl = Bowl()
    bowl.lipschitz = None
    path = simulate(tmp_path / "r.h5", problem="runs:Bowl", step=1e-5, request={"objective": bowl})
    result = verify(path, objective=bowl)
    assert result.passed and result["coverage"].outcome == "not checked", result


def test_momentum_cannot_claim_the_descent_bound(tmp_path, data):
    path = simulate(tmp_path / "run.h5", data, method="accelerated", max_ticks=5)
    with h5py.File(path, "r+") as file:
        file.attrs["coverage"] = "descent"
    assert failed(verify(path)) == {"coverage"}


def test_resumed_and_warm_started_runs_pass(tmp_path, data):
    settings = {"method": "accelerated", "tol": 0}
    first = simulate(tmp_path / "first.h5", data, max_ticks=11, **settings)
    simulate(first, data, max_ticks=40, request={"resume": True}, **settings)
    second = simulate(tmp_path / "second.h5", data, tol=0.05, request={"warm_start": first})
    assert load_run(first).ticks == 40 and verify(first)
    assert verify(second) and verify(second)["start"].outcome == "not checked"


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_chaotic_run_is_no_false_alarm_and_its_start_is_still_checked(tmp_path, data, dtype):
    path = simulate(
        tmp_path / "run.h5",
        data,
        step=60,
        dtype=dtype,
        max_ticks=900,
        staleness=90,
        schedule="messages",
    )
    assert verify(path), verify(path)
    with h5py.File(path, "r+") as file:
        file["ranks/1/step_norm"][2] *= 1.01
    assert failed(verify(path)) == {"replay"}


def test_chaos_that_no_replay_can_follow_is_reported_as_not_checked(tmp_path):
    class Reordered(Sine):
        def block_gradient(self, x, block):
            return 2 * x[block] + 6 * np.sin(x[block]) * np.cos(x[block])

    path = simulate(tmp_path / "run.h5", problem="sine", step=0.9, max_ticks=600)
    result = verify(path, objective=Reordered())
    assert result.passed and "the run is unstable" in str(result), result


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_an_overflowing_run_passes(tmp_path, data, dtype):
    path = simulate(tmp_path / "run.h5", data, problem="least-squares", step=1e40, dtype=dtype)
    assert load_run(path).stop_reason == "diverged" and verify(path), verify(path)


def first_choice(file):
    """The first row of rank 0's log whose view of rank 1 could legally have been another."""
    ticks, tau, peer = file["ranks/0/tick"][:], file["ranks/0/tau"][:, 1], file["ranks/1/tick"][:]
    return np.flatnonzero(np.searchsorted(peer, tau) != np.searchsorted(peer, ticks))[0]


def legal_but_false_delay(file):
    row = first_choice(file)
    file["ranks/0/tau"][row, 1] = file["ranks/0/tick"][row]


def shifted_delay(peer, shift):
    def tamper(file):
        file["ranks/0/tau"][9, peer] = file["ranks/0/tick"][9] + shift

    return tamper


def dropped_updates(rows, names=None):
    def tamper(file):
        group = file["ranks/2"]
        for name in names or list(group):
            group[name] = np.delete(group.pop(name)[:], rows, axis=0)

    return tamper


def scaled(*places):
    def tamper(file):
        for name, index in places:
            file[name][index] *= 1.002

    return tamper


def setting(name, value):
    def tamper(file):
        file.attrs[name] = value
        file.attrs["settings"] = json.dumps({**json.loads(file.attrs["settings"]), name: value})

    return tamper


TAMPERINGS = {
    "a legal but false delay": (legal_but_false_delay, "replay"),
    "a value from the future": (shifted_delay(1, 1), "Assumption 2.2"),
    "a value too old": (shifted_delay(1, -4), "Assumption 2.2"),
    "a stale own block": (shifted_delay(0, -1), "Assumption 2.2"),
    "updates dropped": (dropped_updates(range(3, 8)), "Assumption 2.1"),
    "the last updates dropped": (dropped_updates(range(-4, 0)), "Assumption 2.1"),
    "a row of tau dropped": (dropped_updates([3], ["tau"]), "file"),
    "the solution": (scaled(("solution/x", 0)), "file"),
    "its objective": (scaled(("solution/objective", ())), "file"),
    "the solution and last state": (scaled(("solution/x", ...), ("trajectory/x", -1)), "replay"),
    "a stored state": (scaled(("trajectory/x", 1)), "replay"),
    "a stored objective": (scaled(("trajectory/objective", 1)), "objective"),
    "a stored gradient norm": (scaled(("trajectory/gradient_norm", 0)), "gradient norm"),
    "a state of NaN": (lambda file: file["trajectory/x"].__setitem__(1, np.nan), "file"),
    "the start": (lambda file: file["trajectory/x"].__setitem__(0, 0.01), "start"),
    "a logged move": (scaled(("ranks/1/step_norm", 0)), "replay"),
    "the blocks": (lambda file: file["blocks"].__setitem__(1, 1), "replay"),
    "the penalty": (setting("l2", 2.0), "objective"),
    "the bound B": (setting("staleness", 2), "Assumption 2.2"),
    "the tick limit": (setting("max_ticks", 61), "file"),
    "the first gradient": (lambda file: file.attrs.update(start_gradient_norm=9.0), "file"),
    "the stop reason": (lambda file: file.attrs.update(stop_reason="converged"), "convergence"),
    "a claim of Theorem 1": (
        lambda file: file.attrs.update(coverage="theorem", lipschitz=1e-3, pl_constant=1e-3),
        "coverage",
    ),
}


@pytest.mark.parametrize("name", TAMPERINGS)
def test_tampering_fails(tmp_path, honest, name, capsys):
    tamper, check = TAMPERINGS[name]
    if name == "the stop reason" and "accelerated" in honest.name:
        honest = simulate(tmp_path / "short.h5", honest.with_name("data.h5"), max_ticks=5)
        assert verify(honest)
    path = shutil.copy(honest, tmp_path / "run.h5")
    with h5py.File(path, "r+") as file:
        tamper(file)
    assert main(["verify", str(path)]) == 1
    assert f"FAILED       {check}:" in capsys.readouterr().out


def test_a_forgery_with_consistent_values_fails_only_the_replay(tmp_path, data):
    path = simulate(tmp_path / "run.h5", data, sample_every=10)
    better = simulate(tmp_path / "better.h5", data, sample_every=10, schedule="messages")
    with h5py.File(path, "r+") as file, h5py.File(better) as source:
        for group in ("trajectory", "solution"):
            del file[group]
            source.copy(group, file)
    assert failed(verify(path)) == {"replay"}
    assert "limited on request" in str(verify(path, replay_ticks=5))


def test_moved_changed_and_ruined_data(tmp_path, capsys):
    data = write_data(tmp_path / "data.h5", *classes())
    path = simulate(tmp_path / "run.h5", data)
    moved = data.rename(tmp_path / "moved.h5")
    missing = mpibcd("verify", path, code=2)
    assert "--data" in missing.stderr and "passed       Assumption 2.2" in missing.stdout
    words = ["verify", str(path), "--data", str(moved)]
    assert main(words) == 0 and "verified" in capsys.readouterr().out
    with h5py.File(moved, "r+") as file:
        file["X"][5, 2] = np.nextafter(file["X"][5, 2], 9)
    assert main(words) == 1 and "is not the data of this run" in capsys.readouterr().out
    moved.write_bytes(moved.read_bytes()[:3000])
    assert failed(verify(path, data=moved)) == {"source"}


@pytest.mark.parametrize("part", ["labels", "normalization"])
def test_a_changed_record_of_labels_or_preprocessing_fails(tmp_path, data, part):
    path = simulate(tmp_path / "run.h5", data)
    assert "does not confirm" not in verify(path, data=data)["source"].detail
    with h5py.File(path, "r+") as file:
        if part == "labels":
            file["data"].attrs["labels"] = json.dumps({"negative": ["1"], "positive": ["-1"]})
        else:
            file["data/scale"] = np.full(file["solution/x"].shape, 2.0)
    assert failed(verify(path)) == {"source"}
    assert f"does not confirm the run's {part}" in verify(path, data=data)["source"].detail


def test_a_python_objective_must_be_passed_and_be_the_same(tmp_path):
    path = simulate(tmp_path / "run.h5", problem="__main__:Bowl", request={"objective": Bowl()})
    assert "objective=" in verify(path).missing
    assert verify(path, objective=Bowl())
    assert {"objective", "replay"} <= failed(verify(path, objective=Bowl(least=0.07)))


def test_a_run_file_cannot_choose_installed_code_to_call(tmp_path):
    path = simulate(tmp_path / "run.h5", problem="sine")
    with h5py.File(path, "r+") as file:
        options = {"problem_options": {"name": str(tmp_path / "made")}, "problem": "os:makedirs"}
        file.attrs.update(problem="os:makedirs", settings=json.dumps(options))
    assert "--problem" in verify(path).missing and not (tmp_path / "made").exists()
