"""`quorum` on simulated agents, where lateness depends only on a seed."""

import h5py
import numpy as np
import pytest
import support
from numpy.testing import assert_allclose, assert_array_equal
from rows import tall

import mpibcd
from mpibcd.engine.loops.rows.simulated import SimulatedCrew
from mpibcd.errors import InputError
from mpibcd.runfile.run import load_run
from mpibcd.verification.verify import verify

WORST = {"method": "quorum", "agents": 8, "schedule": "worst", "tol": 1e-9}


@pytest.fixture
def clock(monkeypatch):
    """The simulated time at which each run ended."""
    ends = []
    monkeypatch.setattr(SimulatedCrew, "dismiss", lambda crew: ends.append(crew.now()))
    return ends


@pytest.mark.parametrize("name", tall.SETS)
def test_the_optimum_is_exact_and_comes_not_much_later_than_in_lockstep(name, clock):
    X, y = tall.SETS[name]()
    result = mpibcd.simulate(X, y, staleness=8, **WORST)
    assert result.converged
    assert_allclose(result.x, tall.optimum(X, y), atol=1e-5)
    # In lockstep every tick, and the first point, would take the slow agents' 8 units at least.
    in_lockstep = 8 * (1 + mpibcd.solve(X, y, method="lockstep", tol=1e-9).ticks)
    assert clock[0] < (2 if name == "with_outliers" else 1.5) * in_lockstep


@pytest.mark.parametrize("make", [tall.shuffled, tall.by_label])
def test_slow_agents_do_not_set_the_pace(make, clock):
    X, y = make(rows=40_000)
    mpibcd.simulate(X, y, staleness=8, **WORST | {"tol": 1e-4})
    assert clock[0] < 0.6 * 8 * (1 + mpibcd.solve(X, y, method="lockstep", tol=1e-4).ticks)


@pytest.mark.parametrize("schedule", ["messages", "updates"])
def test_weights_and_an_intercept_on_agents_of_which_some_weigh_nothing(schedule):
    X, y = tall.shuffled(rows=400, features=5)
    weights = np.random.default_rng(0).exponential(size=400) * (np.arange(400) >= 100)
    settings = WORST | {"schedule": schedule}
    result = mpibcd.simulate(X, y, sample_weight=weights, intercept=True, **settings)
    assert_allclose(result.x, tall.optimum(X, y, weights, intercept=True), atol=1e-6)


@pytest.mark.parametrize("agents", [4, 8])
def test_nearly_separable_data_does_not_make_it_crawl(agents):
    """f falls a thousandfold, so estimates of it are far out, and the Hessian soon dates."""
    data, settings = support.shared("agaricus.txt.train"), {"l2": 0.01, "tol": 1e-7}
    result = mpibcd.simulate(data, **WORST | settings | {"agents": agents})
    assert result.objective == pytest.approx(support.OPTIMA[data.name][0.01], rel=1e-5)
    assert result.ticks < 2 * mpibcd.solve(data, method="lockstep", **settings).ticks


def test_with_a_bound_of_one_it_is_lockstep():
    X, y = tall.shuffled()
    together = mpibcd.simulate(X, y, **WORST | {"method": "lockstep"})
    assert_array_equal(mpibcd.simulate(X, y, staleness=1, **WORST).x, together.x)


def test_a_late_overflow_sends_the_run_back():
    """Only a slow agent holds the row on which the others' step overflows."""
    random = np.random.default_rng(0)
    X = random.normal(size=(2000, 3))
    y = random.poisson(np.exp(X @ [1.0, 0.5, 0.0])).astype(float)
    X[-1], y[-1] = (5000, 0, 0), 0
    settings = {"problem": "poisson", "precondition": "none", "tol": 1e-7}
    result = mpibcd.simulate(X, y, **WORST | settings)
    gradient, first = (X.T @ (np.exp(X @ x) - y) + x for x in (result.x, np.zeros(3)))
    assert result.converged and np.linalg.norm(gradient) <= 1.01e-7 * np.linalg.norm(first)


@pytest.fixture
def path(tmp_path):
    with h5py.File(tmp_path / "data.h5", "w") as file:
        file["X"], file["y"] = tall.shuffled()
    mpibcd.simulate(tmp_path / "data.h5", output=tmp_path / "run.h5", staleness=5, **WORST)
    return tmp_path / "run.h5"


def test_the_log_shows_who_was_late(path):
    run = load_run(path)
    ages = run.ranks[0].delays
    assert verify(path)
    assert not ages[:, :6].any() and 1 < ages[:, 6:].max() < 5
    assert run.ranks[0].tau[0].tolist() == [0] * 6 + [-1] * 2


@pytest.mark.parametrize(
    ("ranks", "place", "value", "fault"),
    [
        (range(8), (5, 7), 0, "too old for B = 5"),
        (range(8), (1, 7), 2, "in the future"),
        (range(8), (2, 0), 0, "before its last one"),
        (range(8), (0, slice(None)), -1, "no rank had evaluated"),
        ([3], (2, 0), 1, "ranks 0 and 3 disagree"),
    ],
)
def test_a_tampered_log_fails(path, ranks, place, value, fault):
    with h5py.File(path, "r+") as file:
        for rank in ranks:
            file[f"ranks/{rank}/tau"][place] = value
    assert any(f.outcome == "failed" and fault in f.detail for f in verify(path).findings)


@pytest.mark.filterwarnings("ignore:not converged")
def test_a_run_stopped_at_any_tick_verifies_and_resumes(path):
    data, optimum = path.with_name("data.h5"), load_run(path).x
    path.unlink()
    for last in (0, 1, 4, 1000):
        result = mpibcd.simulate(data, output=path, resume=True, max_ticks=last, **WORST)
        assert (result.ticks == last or result.converged) and verify(path)
    assert_allclose(result.x, optimum, atol=1e-6)


def test_on_wide_data_it_names_lockstep():
    X, y = tall.shuffled(rows=60, features=100)
    with pytest.warns(UserWarning, match="cannot pay.*lockstep"):
        result = mpibcd.simulate(X, y, **WORST)
    assert_allclose(result.x, tall.optimum(X, y), atol=1e-5)


@pytest.mark.parametrize("settings", [{"problem": "sine"}, {"l1": 1.0}, {"agents": 1}], ids=str)
def test_what_it_cannot_do_is_refused_with_the_method_to_use(settings):
    data = () if "problem" in settings else tall.shuffled(rows=100)
    with pytest.raises(InputError, match="quorum.*(lockstep|accelerated)"):
        mpibcd.solve(*data, method="quorum", **settings)
