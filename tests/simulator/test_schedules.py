"""Each schedule keeps Assumption 2 and has the distribution that its description gives."""

from itertools import islice

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chisquare

from mpibcd.engine.schedules import SCHEDULES, Simulation
from mpibcd.errors import InputError


def drawn(schedule, agents, staleness, ticks, seed=0, start=0):
    """For each agent, the ticks of its updates and its rows of τ."""
    logs = [([], []) for _ in range(agents)]
    turns = Simulation(agents, schedule).turns(staleness, seed, start)
    for tick, turn in enumerate(islice(turns, ticks), start):
        for agent, taus in turn:
            logs[agent][0].append(tick)
            logs[agent][1].append(taus)
    return [(np.array(updates), np.array(taus)) for updates, taus in logs]


def assert_uniform(gaps, staleness):
    assert set(gaps) == set(range(1, staleness + 1))
    assert chisquare(np.bincount(gaps)[1:]).pvalue > 1e-3


@given(
    schedule=st.sampled_from(SCHEDULES),
    agents=st.integers(1, 5),
    staleness=st.integers(1, 12),
    seed=st.integers(0, 2**40),
    start=st.integers(0, 50),
)
def test_assumption_2_holds(schedule, agents, staleness, seed, start):
    logs = drawn(schedule, agents, staleness, 80, seed, start)
    for agent, (ticks, taus) in enumerate(logs):
        for first in range(start, start + 80 - staleness):
            assert set(ticks) & set(range(first, first + staleness))
        assert ((ticks[:, None] - staleness < taus) & (taus <= ticks[:, None])).all()
        assert (taus[:, agent] == ticks).all()
        assert (taus >= start).all() and (np.diff(taus, axis=0) >= 0).all()


def test_messages_updates_always_and_delivers_at_uniform_independent_gaps():
    logs = drawn("messages", 3, 7, 3000)
    links = []
    for agent, (ticks, taus) in enumerate(logs):
        assert ticks.tolist() == list(range(3000))
        links += [np.diff(np.unique(taus[:, peer])) for peer in range(3) if peer != agent]
    assert_uniform(np.concatenate(links), 7)
    assert len({tuple(gaps[:30]) for gaps in links}) == 6


def test_updates_leaves_uniform_gaps_and_delays_messages_too():
    logs = drawn("updates", 3, 7, 3000)
    assert_uniform(np.concatenate([np.diff(ticks) for ticks, _ in logs]), 7)
    assert len({tuple(ticks[:30]) for ticks, _ in logs}) == 3
    ticks, taus = logs[0]
    # The mean age of a renewal process with gaps uniform on 1..B is (B - 1)/3.
    assert (ticks[:, None] - taus[:, 1:]).mean() == pytest.approx(2, rel=0.1)


def test_worst_uses_the_oldest_value_allowed():
    for agent, (ticks, taus) in enumerate(drawn("worst", 3, 5, 20)):
        assert ticks.tolist() == list(range(20))
        for peer in {0, 1, 2} - {agent}:
            assert taus[:, peer].tolist() == [0, 0, 0, 0, *range(16)]


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ({"agents": 0}, "--agents"),
        ({"schedule": "best"}, "best"),
        ({"schedule": "recorded"}, "RUN"),
    ],
)
def test_a_bad_simulation_is_refused(arguments, named):
    with pytest.raises(InputError, match=named):
        Simulation(**arguments)
