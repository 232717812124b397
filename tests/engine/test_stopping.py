"""How runs end, and what they say."""

import os
import pty
import subprocess
import sys
import warnings
from contextlib import suppress

import numpy as np
import oracle
import pytest
from support import environment, mpibcd

import mpibcd as api
from mpibcd.engine.stopping import Reading, StopRule, Terms


@pytest.mark.parametrize("method", ["gradient", "accelerated", "lockstep"])
def test_the_tolerance_holds_on_the_true_state(solve, data, method):
    run = solve(f"--method {method} --tol 1e-4 --delay-messages", ranks=3)
    start, end = (np.linalg.norm(oracle.gradient(*data, 1, x)) for x in (0 * run.x, run.x))
    assert run.attrs["stop_reason"] == "converged" and end <= 1e-4 * start
    run.assert_assumption_2()
    for word in ("converged", "objective", "staleness", "compute", "wait", "I/O", "imbalance"):
        assert run.stdout.count(f"{word} ") >= 1
    assert run.stdout.count("stop reason") == 1 and "\r" not in run.stdout


def test_running_out_of_ticks_warns(solve, data):
    run = solve("--method gradient --max-ticks 7", ranks=2)
    assert run.attrs["stop_reason"] == "max_ticks"
    assert run.stderr.count("warning: not converged after 7 ticks") == 1


@pytest.mark.parametrize("step", [50, 1e9])
def test_divergence_is_named(solve, data, step):
    run = solve(f"--method gradient --step {step}", ranks=2, code=1)
    assert run.attrs["stop_reason"] == "diverged"
    assert run.stderr.count("diverged at tick") == 1 and "Warning" not in run.stderr


@pytest.mark.parametrize("method", ["accelerated --tol 1e-14", "lockstep --agents 2 --tol 1e-20"])
def test_a_tolerance_below_rounding_stalls_with_a_warning(solve, data, method):
    run = solve(f"--method {method} --dtype float32", ranks=2)
    assert (run.attrs["stop_reason"], run.attrs["verdict"]) == ("stalled", "rounding")
    assert "limit of rounding" in run.stderr and "--dtype float64" in run.stderr
    np.testing.assert_allclose(run.x, oracle.minimiser(*data, 1), atol=1e-4)


@pytest.mark.parametrize("failing", ["block.start > 0", "True"], ids=["one", "all"])
def test_an_exception_ends_the_job_with_one_message(tmp_path, failing):
    (tmp_path / "faulty.py").write_text(
        # Five times the pauses by which an aborting rank lets a lower one speak first.
        "import time; sleep = time.sleep\n"
        "class Faulty:\n"
        "    size, calls = 4, 0\n"
        "    def value(self, x):\n"
        "        return ((x - 1) ** 2).sum()\n"
        "    def block_gradient(self, x, block):\n"
        "        self.calls += 1\n"
        f"        if self.calls > 200 and {failing}:\n"
        "            time.sleep = lambda seconds: sleep(5 * seconds)\n"
        "            raise KeyError('planted')\n"
        "        return 2 * (x - 1)[block]\n"
    )
    words = ["solve", "--problem", "faulty:Faulty", "-o", "run.h5", "--tol", "0"]
    error = mpibcd(*words, ranks=2, cwd=tmp_path, code=1).stderr
    assert error.count("KeyError: 'planted'") == 1 and "faulty.py, line 10" in error
    assert "Traceback" not in error and not (tmp_path / "run.h5").exists()


def test_results_and_data_are_never_overwritten_unasked(tmp_path, data):
    (tmp_path / "run.h5").write_text("precious")
    before = (tmp_path / "data.h5").read_bytes()
    for flags, cause in [
        ("-o run.h5", "exists"),
        ("-o run.h5 --resume", "cannot resume: run.h5 is not a run file"),
        ("-o data.h5 --force", "is the data file"),
        ("-o other.h5 --staleness 0", "--staleness must be at least 1"),
    ]:
        error = mpibcd("solve", "data.h5", *flags.split(), ranks=2, cwd=tmp_path, code=2).stderr
        assert error.count(cause) == 1
    assert (tmp_path / "run.h5").read_text() == "precious"
    assert (tmp_path / "data.h5").read_bytes() == before
    assert sorted(os.listdir(tmp_path)) == ["data.h5", "run.h5"]


def test_a_terminal_gets_a_live_line(tmp_path, data):
    screen, terminal = pty.openpty()
    command = [sys.executable, "-m", "mpibcd", "solve", "data.h5", "-o", "run.h5"]
    with subprocess.Popen(command, stdout=terminal, cwd=tmp_path, env=environment()) as process:
        os.close(terminal)
        chunks = []
        with suppress(OSError):  # how Linux says that the other end has closed
            while chunk := os.read(screen, 1 << 16):
                chunks.append(chunk)
    os.close(screen)
    shown = b"".join(chunks).decode()
    assert process.returncode == 0
    assert "\r\x1b[Ktick" in shown and "\r\x1b[Kstop reason" in shown


def solve_quietly(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", api.ConvergenceWarning)
        return api.solve(*arguments, max_ticks=20_000, **options)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_rounding_in_dependent_columns_is_never_fitted(dtype):
    X = np.random.default_rng(1).normal(size=(10, 40)).astype(dtype)
    y = np.tile([1.0, -1.0], 5)
    result = solve_quietly(X, y, l2=0)
    assert result.converged and oracle.objective(X, y, 0, result.x) < 1e-4


@pytest.mark.parametrize("method", ["accelerated", "lockstep"])
def test_rounding_does_not_pass_for_convergence(data, method):
    X, y = data
    offset = (X + 1e3).astype(np.float32)
    result = solve_quietly(offset, y, intercept=True, tol=1e-6, method=method)
    whole, free = np.c_[offset, np.ones(len(y))], np.arange(len(result.x)) == len(result.x) - 1
    first, last = (
        np.linalg.norm(oracle.gradient(whole, y, 1, x) - free * x / len(y))
        for x in (0 * result.x, result.x)
    )
    assert result.stop_reason == "stalled" or (result.converged and last <= 1.01e-6 * first)
    at_the_optimum = solve_quietly(np.r_[X, X], np.r_[y, -y], method=method)
    assert at_the_optimum.ticks < 2000 and np.abs(at_the_optimum.x).max() < 1e-9


@pytest.mark.parametrize("method", ["accelerated", "lockstep"])
def test_a_warm_start_with_saturated_margins_recovers(tmp_path, data, method):
    X, y = data
    solve_quietly(X, y, intercept=True, output=tmp_path / "first.h5")
    options = {"intercept": True, "method": method}
    cold = solve_quietly(X * 1e3 + 1e4, y, **options)
    warm = solve_quietly(X * 1e3 + 1e4, y, warm_start=tmp_path / "first.h5", **options)
    assert warm.converged and warm.objective == pytest.approx(cold.objective, abs=1e-8)


def test_data_that_would_overflow_is_refused(data):
    with pytest.raises(api.InputError, match="overflow float32"):
        api.solve((data[0] * 1e25).astype(np.float32), data[1])


def test_a_warm_start_above_the_origin_stalls_only_once_it_stops_falling():
    rule = StopRule(Reading(0, 0.7, 0.4), Terms(None, itemsize=4, staleness=4))
    assert not any(rule.verdict(Reading(tick, 1e3 - tick, 5.0)) for tick in range(100))
    assert any(rule.verdict(Reading(tick, 900.0, 5.0)) for tick in range(100, 200))
