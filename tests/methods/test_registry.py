"""A loss, a penalty and a direction that the package does not know; many solves on one load."""

import numpy as np
import oracle
import pytest
from methods.added.conjugate import Conjugate, ConjugateGradients
from methods.added.log_huber import LogHuber
from methods.added.nonnegative import NonNegative
from scipy.optimize import minimize, nnls

import mpibcd
from mpibcd.engine.session import Session
from mpibcd.engine.solve import Request, solve
from mpibcd.model.metrics import tally_for
from mpibcd.parallel.team import Team
from mpibcd.registry import LOSSES, METHODS, PENALTIES

random = np.random.default_rng(0)
X = random.normal(size=(200, 6)) + random.normal(size=(200, 1))
Y = X @ random.normal(size=6) / 3 + random.standard_t(5, 200) / 3


def register(registry, entry, monkeypatch):
    monkeypatch.setattr(registry, "classes", dict(registry.classes))
    registry.register(entry)


@pytest.mark.parametrize("method", list(METHODS))
def test_a_new_loss_is_solved_by_every_method_and_scored_through_its_link(method, monkeypatch):
    with pytest.raises(mpibcd.InputError, match="log-huber"):
        mpibcd.solve(X, np.exp(Y), problem="log-huber")
    register(LOSSES, LogHuber, monkeypatch)
    right = minimize(lambda x: np.hypot(1, X @ x - Y).sum() + x @ x / 2, np.zeros(6), tol=1e-10).x
    result = mpibcd.solve(X, np.exp(Y), problem="log-huber", method=method)
    assert result.verdict == "proven"
    np.testing.assert_allclose(result.predict(X), np.exp(X @ right), rtol=2e-4)
    tally = tally_for(result.model)
    tally.add(X @ result.x, np.exp(Y))
    assert tally.metrics()["mae"] == pytest.approx(np.abs(result.predict(X) - np.exp(Y)).mean())


@pytest.mark.parametrize("method", ["gradient", "accelerated", "lockstep"])
def test_a_new_penalty_is_solved_and_proven(method, monkeypatch):
    register(PENALTIES, NonNegative, monkeypatch)
    result = mpibcd.solve(X, Y, problem="least-squares", method=method, precondition="diagonal")
    right = nnls(np.r_[X, np.eye(6)], np.r_[Y, np.zeros(6)])[0]
    assert result.verdict == "proven" and 0 < np.count_nonzero(right) < 6
    np.testing.assert_array_equal(result.x == 0, right == 0)
    np.testing.assert_allclose(result.x, right, atol=1e-4)


def test_a_new_direction_is_solved_with(monkeypatch):
    register(METHODS, Conjugate, monkeypatch)
    y, before = np.sign(Y), ConjugateGradients.headings
    result = mpibcd.solve(X, y, method="conjugate", tol=1e-8)
    assert result.converged and 5 < result.ticks == ConjugateGradients.headings - before < 60
    np.testing.assert_allclose(result.x, oracle.minimiser(X, y, 1), atol=1e-6)


def test_an_unsupported_pairing_is_refused_before_the_data_is_read():
    with pytest.raises(mpibcd.InputError, match="momentum belongs to method accelerated, not lock"):
        mpibcd.solve("no such file", method="lockstep", momentum=0.5)


def test_a_session_reads_once_and_solves_many_times(tmp_path):
    path, session = tmp_path / "data.h5", Session(Team())
    X, y = oracle.make_data(path)
    for l2 in 1.0, 0.01, 1.0:
        request = Request(settings=mpibcd.Settings(l2=l2, tol=1e-9), data=path)
        x = solve(request, session.team, session).ending.solution["x"]
        np.testing.assert_allclose(x, oracle.minimiser(X, y, l2), atol=1e-5)
        path.unlink(missing_ok=True)
