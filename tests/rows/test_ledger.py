"""Carrying late members forward, on quadratics whose right answers are known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mpibcd.solver.crew.crew import Answer, Order
from mpibcd.solver.crew.ledger import Ledger

SHARES = np.array([0.3, 0.3, 0.2, 0.2])
HESSIAN = np.array([[2.0, 1.0], [1.0, 3.0]])
PULLS = np.random.default_rng(0).normal(size=(4, 2))
POINTS = np.random.default_rng(1).normal(size=(9, 2))


def answer(member, tick, curved=1.0):
    """Member k's loss is sₖ·xᵀHx/2 + pullₖ·x, unless it is more `curved`."""
    x, own = POINTS[tick], curved * SHARES[member] * HESSIAN
    return Answer(member, tick + 1, x @ own @ x / 2 + PULLS[member] @ x, own @ x + PULLS[member])


def ask(ledger, tick, members):
    ledger.open(Order(tick + 1, tick, tick, POINTS[tick]))
    for member in members:
        ledger.receive(answer(member, tick))
    return ledger.quorate()


def advance(ledger, tick, members):
    assert ask(ledger, tick, members)
    ledger.accept(ledger.secant().change if tick else None)


def test_a_member_with_the_common_hessian_is_carried_exactly():
    ledger = Ledger(SHARES, 8, 0)
    for tick, members in enumerate([range(4), (0, 1, 2), (0, 1, 3), (0, 1, 2)]):
        advance(ledger, tick, members)
        assert_allclose(ledger.gradient(), HESSIAN @ POINTS[tick] + PULLS.sum(axis=0))
    assert ledger.taus.tolist() == [3, 3, 3, 2]
    ask(ledger, 4, (0, 1, 3))
    move = POINTS[4] - POINTS[3]
    assert ledger.secant().bend == pytest.approx(move @ HESSIAN @ move / 2)


def test_a_trial_waits_for_a_quorum_and_for_anyone_too_late():
    ledger = Ledger(SHARES, 3, 0)
    advance(ledger, 0, range(4))
    assert not ask(ledger, 1, (0, 1))
    advance(ledger, 1, (0, 1, 2))
    advance(ledger, 2, (0, 1, 2))
    assert not ask(ledger, 3, (0, 1, 2))
    ledger.receive(answer(3, 1))
    assert ledger.quorate()


def test_a_late_answer_completes_its_point_with_the_true_sums():
    ledger = Ledger(SHARES, 8, 0)
    for tick in range(3):
        advance(ledger, tick, (0, 1, 2))
    assert not ledger.completed and ledger.taus[3] == -1
    ledger.receive(answer(3, 0))
    ledger.receive(answer(3, 2))
    assert [visit.order.tick for visit in ledger.completed] == [0, 2]
    x = POINTS[2]
    assert ledger.completed[1].value == pytest.approx(x @ HESSIAN @ x / 2 + PULLS.sum(axis=0) @ x)


@pytest.mark.parametrize(("curved", "bound"), [(1.5, 8), (5, 3), (100, 1)])
def test_a_member_with_a_curvature_of_its_own_is_carried_less_far(curved, bound):
    ledger = Ledger(SHARES, 8, 0)
    advance(ledger, 0, (0, 1, 2))
    advance(ledger, 1, (0, 1, 2))
    for tick in (0, 1):
        ledger.receive(answer(3, tick, curved))
    assert ledger.bounds.tolist() == [8, 8, 8, bound]
