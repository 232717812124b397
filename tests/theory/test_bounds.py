"""The step bounds, against the appendix's own inequalities and against delayed iterations."""

from decimal import Decimal, getcontext

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpibcd.errors import InputError
from mpibcd.methods import theory

constants = st.tuples(
    st.floats(-3, 3).map(lambda power: 10**power),
    st.floats(-6, 0).map(lambda power: 10**power),
    st.integers(1, 64),
    st.integers(1, 1000),
)


def test_the_case_study_is_far_outside_the_theorem():
    lipschitz, mu = 0.096, 0.01 / 400_000
    assert theory.theorem_bound(lipschitz, mu, 20, 10) == pytest.approx(2.4e-15, rel=0.02, abs=0)
    descent = [theory.descent_bound(lipschitz, 20, bound) for bound in (10, 100, 1000)]
    assert descent == pytest.approx([5e-2, 5e-3, 5e-4], rel=0.02)
    covered = [theory.coverage(1e-3, lipschitz, mu, 20, bound) for bound in (10, 100, 1000)]
    assert covered == ["descent", "descent", "neither"]


def test_bounds_worked_by_hand():
    # L = μ = n = B = 1 gives A₁ = 2.5 and A₂ = 33.25.
    bounds = sorted(theory.step_bounds(1, 1, 1, 1).values())
    assert bounds == pytest.approx([1 / (33.25 * 5 * 4), 1 / 6, 1 / 5, 1 / 2.5, 2 / 3, 1, 1])


@given(constants)
def test_gamma_zero_meets_what_the_proof_needs_of_it(drawn):
    L, ratio, n, B = drawn
    mu = L * ratio
    step = 0.999 * theory.theorem_bound(L, mu, n, B)
    c3, c4 = L / 2 * step**2 * n * B, step - step**2 * L * (B / 2 * (n + 1) + 1)
    assert 0 < step < min(1, 1 / mu) and c3 < c4
    assert step**4 * L**2 * n**2 * B / 2 + step**2 * (L * B + L) / 2 - step <= 0
    # The induction steps: α's bracket is at most 1 − γμ, and so is β's factor.
    a1 = L / 2 * n * B * (1 + 2 * L * (B / 2 * (n + 1) + 1))
    a2 = 2 * mu + a1 * (L / 2 * n * B + 4 * L * n * B + 8)
    delays = L / 2 * n * B + n**2 * B * L**3 / 2 + L * (L + 1) * n / 2
    second_order = mu * (L**2 * n**2 * B + L * B + L) + a2 * (1 + L * (B * (n + 1) + 2)) * delays
    assert step * second_order <= mu
    assert (1 + L / 2 * n * B) * step**2 / (c4 - c3) <= 1 - step * mu


@given(constants)
def test_coverage_changes_exactly_at_the_bounds(drawn):
    L, ratio, n, B = drawn
    gamma, descent = theory.theorem_bound(L, L * ratio, n, B), theory.descent_bound(L, n, B)
    assert theory.coverage(gamma * 0.999, L, L * ratio, n, B) == "theorem"
    assert theory.coverage(gamma * 0.999, L, None, n, B) == "descent"
    assert theory.coverage(gamma, L, L * ratio, n, B) != "theorem"
    assert theory.coverage(descent, L, L * ratio, n, B) == "neither"


@pytest.mark.parametrize(("agents", "staleness"), [(2, 1), (3, 5), (8, 20)])
def test_the_descent_bound_is_stable_under_the_longest_delays(agents, staleness):
    hessian = np.full((agents, agents), 1 / agents)

    def largest_value(step):
        past = [np.ones(agents)] * staleness
        for _ in range(400):
            own = np.diag(hessian) * (past[-1] - past[-staleness])
            past.append(past[-1] - step * (hessian @ past[-staleness] + own))
        return max(x @ hessian @ x for x in past[staleness:]) / agents

    assert largest_value(theory.descent_bound(1, agents, staleness)) < 1
    assert largest_value(2.1) > 1


def test_the_envelope_survives_a_factor_that_rounds_to_one():
    getcontext().prec = 60
    exact = 3 * (1 - Decimal("1e-20")) ** (10**18 - 1)
    assert theory.envelope(1e-12, 1e-8, 3.0, 1e18) == pytest.approx(float(exact))
    assert theory.envelope(0.5, 1, 8, [0, 1, 2, 3]) == pytest.approx([16, 8, 4, 2])
    assert np.exp(-theory.rate_per_tick(0.5, 1, 10) * 10) == pytest.approx(0.5)


def test_regularity_gives_a_valid_pl_constant():
    # A quadratic with curvatures in [m, L] is RC(L + m, (L + m)/(L·m)), and its best μ is m.
    assert theory.pl_from_regularity(5, 5 / 4, 4) == pytest.approx(0.16)
    with pytest.raises(InputError, match="α·β ≥ 4"):
        theory.pl_from_regularity(1, 1, 1)


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ((0, 1, 1, 1), "L"),
        ((1, np.nan, 1, 1), "μ"),
        ((1, 1, 0, 1), "agents"),
        ((1, 1, 1, 1.5), "stal"),
    ],
)
def test_bad_constants_are_named(arguments, named):
    with pytest.raises(InputError, match=f"^{named}"):
        theory.theorem_bound(*arguments)
