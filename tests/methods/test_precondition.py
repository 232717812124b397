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


def test_saturated_rows_add_no_rounding_to_the_gradient():
    random = np.random.default_rng(0)
    X = random.normal(size=(200, 12)).astype(np.float32)
    y = np.sign(X @ random.normal(size=12))
    result = mpibcd.solve(X, y, l2=0, method="lockstep", tol=1e-7)
    norms = [np.linalg.norm(oracle.gradient(X, y, 0, x)) for x in (result.x, 0 * result.x)]
    assert result.converged and norms[0] <= 1e-7 * norms[1]
