"""Real ranks run Algorithm 1 exactly, and say so in their logs."""

import numpy as np
import oracle
import pytest
from injection import assert_messages_were_delayed, assert_ticks_were_skipped
from support import OPTIMA, mpibcd, shared

GRADIENT = "--method gradient --tol 0"
DELAYS = "--delay-messages --skip-ticks --stall-chance 0.05 --stall-seconds 0.002 --slow-rank 0"

#: An objective of which rank 1 cannot finish its second update until rank 0 has begun its 26th.
GATED = """
import os, time

class Gated:
    size, lipschitz, calls = 2, 1.0, 0

    def value(self, x):
        return ((x - 1) ** 2).sum() / 2

    def block_gradient(self, x, block):
        if x[block].any():
            self.calls += 1
            if block.start == 0 and self.calls == 25:
                open("released", "w").close()
            while block.start == 1 and not os.path.exists("released"):
                time.sleep(0.01)
        return (x - 1)[block]
"""


@pytest.mark.parametrize("delays", ["", DELAYS], ids=["plain", "delayed"])
@pytest.mark.parametrize("ranks", [1, 2, 3, 5])
def test_the_log_keeps_assumption_2_and_replays_to_the_trajectory(solve, data, ranks, delays):
    run = solve(f"{GRADIENT} --staleness 6 --max-ticks 300 {delays}", ranks=ranks)
    run.assert_assumption_2()
    state = run.replay(*data)
    assert run.attrs["stop_reason"] == "max_ticks" and "warning" not in run.stderr
    assert run.trajectory["tick"][[0, -1]].tolist() == [0, 300]
    assert np.abs(run.x).max() > 0.01
    np.testing.assert_allclose(run.x, state(300), rtol=0, atol=1e-10)
    for k, tick in enumerate(run.trajectory["tick"]):
        x = state(tick)
        np.testing.assert_allclose(run.trajectory["x"][k], x, rtol=0, atol=1e-10)
        assert run.trajectory["objective"][k] == pytest.approx(oracle.objective(*data, 1, x), 1e-12)
        norm = np.linalg.norm(oracle.gradient(*data, 1, x))
        assert run.trajectory["gradient_norm"][k] == pytest.approx(norm, 1e-10)
    last = run.logs[-1]
    moves = [(state(t + 1) - state(t))[run.blocks[-2] :] for t in last["tick"]]
    np.testing.assert_allclose(last["step_norm"], np.linalg.norm(moves, axis=1), atol=1e-12)
    assert (np.diff(last["seconds"]) > 0).all()


@pytest.mark.parametrize("ranks", [None, 2, 3, 5])
def test_staleness_1_is_serial_gradient_descent(solve, data, ranks):
    run = solve(f"{GRADIENT} --staleness 1 --step 0.2 --max-ticks 50 --sample-every 1", ranks=ranks)
    x = np.zeros(17)
    for tick in range(51):
        np.testing.assert_allclose(run.trajectory["x"][tick], x, rtol=0, atol=1e-13)
        x = x - 0.2 * oracle.gradient(*data, 1, x)


def test_a_rank_stuck_in_an_update_holds_nobody_up(tmp_path):
    (tmp_path / "gated.py").write_text(GATED)
    flags = f"--problem gated:Gated -o run.h5 {GRADIENT} --staleness 30 --max-ticks 90"
    mpibcd("solve", *flags.split(), ranks=2, cwd=tmp_path)
    run = oracle.Run(tmp_path / "run.h5")
    run.assert_assumption_2()
    assert run.logs[0]["tau"][:26].tolist() == [[tick, 0] for tick in range(26)]


def test_a_slow_rank_takes_its_factor_longer(solve, data):
    run = solve(f"{GRADIENT} --staleness 30 --max-ticks 90 --slow-rank 1 --slow-factor 11", ranks=3)
    run.assert_assumption_2()
    quickest = [log["compute"].min() for log in run.logs]
    # Load only lengthens an update, and would have to lengthen every one of the others'.
    assert max(quickest[0], quickest[2]) < 10 * 0.25e-3 <= quickest[1]


def test_each_injected_delay_shows_in_the_log(solve, data):
    flags = f"{GRADIENT} --staleness 40 --max-ticks 2000 --sample-every 500"
    delayed = solve(f"{flags} --delay-messages", ranks=2)
    assert_messages_were_delayed(delayed)
    assert delayed.trajectory["tick"].tolist() == [0, 500, 1000, 1500, 2000]
    assert_ticks_were_skipped(solve(f"{flags} --skip-ticks", ranks=2))
    alone = solve(f"{GRADIENT} --staleness 4 --max-ticks 200 --skip-ticks", ranks=None)
    assert set(np.diff(alone.logs[0]["tick"])) == {1, 2, 3, 4}
    stalled = solve(
        f"{GRADIENT} --max-ticks 40 --stall-chance 0.9 --stall-seconds 0.02", ranks=None
    )
    assert stalled.attrs["seconds"] > 0.3


def test_memory_does_not_depend_on_staleness(solve, tmp_path):
    oracle.make_data(tmp_path / "data.h5", rows=4000, features=40)
    peaks = {}
    for staleness, flags in [
        (10, "--max-ticks 100"),
        (1000, "--max-ticks 1500 --slow-rank 3 --slow-factor 100"),
    ]:
        run = solve(f"{GRADIENT} --staleness {staleness} --delay-messages {flags}", ranks=20)
        run.assert_assumption_2()
        peaks[staleness] = np.median([rank["peak_memory"] for rank in run.ranks])
    assert run.ages.max() > 500
    # Keeping B messages of 32 kB from a single peer would take 32 MB.
    assert peaks[1000] - peaks[10] < 15e6


@pytest.mark.parametrize("name", ["epsilon_100.train", "heart_scale"])
def test_the_default_step_reaches_the_known_optimum(solve, name):
    flags = "--method gradient --l2 1 --staleness 5 --tol 1e-7 --dtype float64"
    run = solve(flags, source=shared(name), ranks=4)
    assert run.attrs["stop_reason"] == "converged" and run.attrs["coverage"] == "descent"
    assert abs(run.objective - OPTIMA[name][1.0]) < 1e-9


def test_the_estimate_of_l_is_just_above_the_truth(solve, data):
    X, y = data
    exact = np.linalg.norm(X, 2) ** 2 / (4 * len(y)) + 1 / len(y)
    assert exact <= solve(f"{GRADIENT} --max-ticks 0", ranks=2).attrs["lipschitz"] < 1.02 * exact
