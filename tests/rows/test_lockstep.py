"""`lockstep` by rows in one process: how many sweeps it takes, and on what it stays right."""

import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose
from rows import tall

import mpibcd
from mpibcd.methods.lockstep import rows_pay
from mpibcd.precondition.shape import Shape
from mpibcd.solver.data_problem import DataProblem


@pytest.fixture
def swept(monkeypatch):
    """The share of the rows in each piece of a sweep."""
    shares, sweep = [], DataProblem.sweep

    def counted(self, x, rows, *more):
        shares.append((rows.stop - rows.start) / self.shard.rows)
        return sweep(self, x, rows, *more)

    monkeypatch.setattr(DataProblem, "sweep", counted)
    return shares


@pytest.mark.parametrize(
    ("rows", "size", "entries", "ranks", "pays"),
    [
        (400_000, 2000, 800_000_000, 64, True),
        (10_000_000, 50_000, 500_000_000, 64, True),
        (200_000, 1_000_000, 10_000_000, 2, False),
        (4_000_000, 1_000_000, 40_000_000, 64, False),
    ],
)
def test_rows_are_split_where_they_outweigh_the_features(rows, size, entries, ranks, pays):
    assert rows_pay(Shape(rows, size, entries, 4, ranks)) == pays


def test_an_iteration_is_one_sweep(swept):
    X, y = tall.shuffled()
    result = mpibcd.solve(X, y, method="lockstep", tol=1e-9)
    assert_allclose(result.x, tall.optimum(X, y), atol=1e-6)
    assert sum(swept) == result.ticks < 20  # measuring gave the gradient at 0


@pytest.mark.parametrize("make", [tall.shuffled, tall.by_label])
def test_samples_of_the_rows_save_sweeps(make, swept, monkeypatch):
    X, y = make(rows=40_000)
    mpibcd.solve(X, y, method="lockstep", tol=1e-5)
    without = sum(swept)
    swept.clear()
    monkeypatch.setattr("mpibcd.solver.crew.warm_up._LEAST_ENTRIES", 0)
    result = mpibcd.solve(X, y, method="lockstep", tol=1e-5)
    assert sum(swept) < without
    assert_allclose(result.x, tall.optimum(X, y), atol=1e-2)


@pytest.mark.parametrize("scale", [1e-6, 1e9])
def test_the_search_finds_a_step_of_any_scale(scale, swept):
    X, y = tall.shuffled(features=3)
    result = mpibcd.solve(X * scale, y, l2=0, method="lockstep", precondition="none", tol=1e-7)
    assert_allclose(result.x * scale, oracle.minimiser(X, y, 0), atol=1e-4)
    assert sum(swept) < 40


def test_float32_data_meets_a_tolerance_below_its_rounding():
    X, y = tall.shuffled()
    X = X.astype(np.float32)
    result = mpibcd.solve(X, y, method="lockstep", tol=1e-11)
    first, last = (oracle.gradient(X.astype(float), y, 1, x) for x in (np.zeros(12), result.x))
    assert result.converged and np.linalg.norm(last) <= 1.01e-11 * np.linalg.norm(first)


@pytest.mark.filterwarnings("ignore:not converged")
def test_a_resumed_run_keeps_its_history(tmp_path):
    X, y = tall.shuffled()
    settings = {"method": "lockstep", "tol": 1e-9, "output": tmp_path / "run.h5"}
    whole = mpibcd.solve(X, y, method="lockstep", tol=1e-9)
    mpibcd.solve(X, y, max_ticks=6, **settings)
    resumed = mpibcd.solve(X, y, resume=True, **settings)
    assert resumed.converged and resumed.ticks <= whole.ticks
