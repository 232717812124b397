"""Gram products by every route, against float64 NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import csr_array
from threadpoolctl import threadpool_limits

from mpibcd.objectives.columns import Columns
from mpibcd.objectives.linear import LinearShard
from mpibcd.objectives.losses.logistic import Logistic
from mpibcd.objectives.penalty import Penalty
from mpibcd.parallel.grid import Grid
from mpibcd.parallel.team import Team
from mpibcd.precondition import gram as module
from mpibcd.precondition.gram import add_gram, sampled_diagonal
from mpibcd.precondition.hessian import factor_hessian
from mpibcd.threads import sharing_cores


@pytest.fixture(autouse=True, scope="module")
def small_batches_of_integers():
    with pytest.MonkeyPatch.context() as patch:
        for name in "_INTEGER_PRODUCTS", "_INTEGER_FEATURES", "_BATCH_BYTES", "_THREAD_COLUMNS":
            patch.setattr(module, name, 1)
        yield


def products(Z, layout, rows, weights):
    """The upper triangles of 1 + the scaled product, as computed and as it should be."""
    A = Z[rows].astype(np.float64) * weights[:, None]
    lengths = np.linalg.norm(A, axis=0)
    scale = 1 / np.where(lengths > 0, lengths, 1)
    gram = np.ones((Z.shape[1],) * 2, Z.dtype, order="F")
    add_gram(gram, layout(Z), rows, weights, scale)
    return np.triu(gram), np.triu(1 + (A * scale).T @ (A * scale))


@given(
    count=st.sampled_from([0, 1, 2, 383, 385, 1001]),
    width=st.sampled_from([1, 3, 16, 17, 32, 63, 290]),
    dtype=st.sampled_from([np.float32, np.float64]),
    layout=st.sampled_from([np.asarray, csr_array]),
    density=st.sampled_from([0.05, 1]),
    outliers=st.booleans(),
)
def test_the_product_is_right_at_any_scale(count, width, dtype, layout, density, outliers):
    random = np.random.default_rng(count + width)
    wider = np.full((1100, width + 2), np.nan, dtype)  # reading outside the block would show
    Z = wider[:, 1:-1]
    Z[:] = random.normal(1, 1, Z.shape) * (random.random(Z.shape) < density)
    Z *= 10.0 ** random.integers(-12, 12, width)
    Z[::97, ::2] *= 1e6 if outliers else 1
    Z[:, 2::11] = 0
    got, expected = products(Z, layout, random.permutation(1100)[:count], random.random(count))
    np.testing.assert_allclose(got, expected, rtol=0, atol=3e-4 if dtype == np.float32 else 1e-12)


def test_rounding_keeps_the_flattest_direction():
    random = np.random.default_rng(0)
    Z = (random.normal(size=(3000, 1)) + 0.01 * random.normal(size=(3000, 40))).astype(np.float32)
    got, expected = (
        np.linalg.eigvalsh(product.astype(np.float64) - 1, "U")
        for product in products(Z, np.asarray, np.arange(3000), np.ones(3000))
    )
    np.testing.assert_allclose(got, expected, rtol=0.05)


def test_threads_share_the_product():
    Z = np.random.default_rng(0).standard_normal((2000, 300), np.float32)
    with threadpool_limits(3, "blas"), sharing_cores(False, True):
        got, expected = products(Z, np.asarray, np.arange(2000), np.ones(2000))
    np.testing.assert_allclose(got, expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize("layout", [np.asarray, csr_array])
def test_the_diagonal_of_a_sample(layout):
    random = np.random.default_rng(0)
    Z, rows, weights = random.normal(size=(900, 500)), random.permutation(700), random.random(700)
    expected = ((Z[rows] * weights[:, None]) ** 2).sum(axis=0)
    np.testing.assert_allclose(sampled_diagonal(Columns(layout(Z)), rows, weights), expected)


def test_an_overflow_is_not_hidden():
    gram, Z = np.zeros((20, 20), np.float32, order="F"), np.full((9, 20), 1e30, np.float32)
    add_gram(gram, Z, np.arange(9), np.ones(9), np.ones(20))
    assert not np.isfinite(gram.diagonal()).any()


@pytest.mark.parametrize("rare", [False, True])
def test_a_hessian_rereads_the_data_only_for_a_feature_that_its_sample_missed(monkeypatch, rare):
    random = np.random.default_rng(0)
    Z, y = random.normal(size=(4000, 6)), random.choice([-1.0, 1.0], 4000)
    Z[:, 5] *= 0.01 * (np.arange(4000) == 7) if rare else 1
    grid = Grid(Team(), (0, 6))
    shard = LinearShard(
        Columns(Z), Logistic(y, None), Penalty(np.zeros(6)), grid, grid.span, 4000, False
    )
    shard, sweeps = shard.measured(), []
    squares = shard.columns.squares
    monkeypatch.setattr(shard.columns, "squares", lambda by: sweeps.append(1) or squares(by))
    curvatures = shard.curvatures(Z[:, 0], 0.5)
    factor = factor_hessian(shard, grid, curvatures, 300, 0)
    product = np.array([factor.solve(column) for column in Z.T * curvatures @ Z])
    assert len(sweeps) == rare and np.abs(np.linalg.eigvals(product) - 1).max() < 0.5
