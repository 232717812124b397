"""Preconditioning again where margins have saturated, in the simulator, whose runs repeat."""

import numpy as np
import oracle

import mpibcd


def test_long_rows_far_on_the_right_side_do_not_hide_the_curvature():
    random = np.random.default_rng(0)
    X = random.normal(size=(300, 12)) * np.exp(2.5 * random.normal(size=(300, 1)))
    y = np.sign(X @ random.normal(size=12))
    result = mpibcd.simulate(X, y, l2=0.01, agents=2, max_ticks=500)
    assert result.converged
    assert result.objective - oracle.objective(X, y, 0.01, oracle.minimiser(X, y, 0.01)) < 1e-8
