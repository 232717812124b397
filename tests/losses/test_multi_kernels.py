"""The products with K margins a row, against NumPy, at sizes that leave every kind of remainder."""

import numpy as np
import pytest
from scipy import sparse
from scipy.special import log_softmax, softmax

from mpibcd.objectives.multi_columns import MultiColumns
from mpibcd.registry import LOSSES

SIZES = [(1, 1, 2), (7, 3, 19), (101, 37, 10), (850, 16, 3), (50, 1024, 6), (13, 1700, 5)]


def multinomial(labels, weights, classes):
    loss = LOSSES["multinomial"](labels, weights)
    loss.classes = classes
    return loss


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("layout", ["dense", "strided", "sparse"])
def test_products_match_numpy(layout, dtype):
    random = np.random.default_rng(0)
    for rows, width, classes in SIZES:
        # Whatever lies beside the columns must not be read.
        room = np.full((rows, width + 3), np.nan, dtype)
        room[:, :width] = random.normal(size=(rows, width)) * (random.random((rows, width)) < 0.7)
        given = room[:, :width]
        given = {"dense": given.copy(), "strided": given, "sparse": sparse.csr_array(given)}[layout]
        Z, x = room[:, :width].astype(float), random.normal(size=(width, classes)) / width**0.5
        y, w = random.integers(classes, size=rows), random.random(rows)
        others = random.normal(size=(rows, classes)).astype(dtype)
        columns, loss = MultiColumns(given, classes), multinomial(y, w, classes).for_kernel

        def slopes(margins, y=y, w=w):
            return w[:, None] * (softmax(margins, axis=1) - np.eye(margins.shape[1])[y])

        def close(found, right, precision=dtype):
            np.testing.assert_allclose(found, np.ravel(right), atol=2e3 * np.finfo(precision).eps)

        out, flat = np.empty(rows * classes, dtype), x.ravel()
        close(columns.sweep(flat, others.ravel(), loss, out), Z.T @ slopes(Z @ x + others))
        close(out, Z @ x)
        close(columns.times(flat, exact=True), Z @ x, float)
        close(columns.transpose_times(others.ravel()), Z.T @ others)
        close(columns.class_squares(np.abs(others)) / rows, (Z**2).T @ np.abs(others) / rows)
        part = slice(rows // 3, rows)
        for exact, precision in (False, dtype), (True, float):
            value, gradient = columns.evaluate(flat, loss, rows=part, exact=exact)
            close(value, -(w * log_softmax(Z @ x, axis=1)[range(rows), y])[part].sum(), precision)
            close(gradient, Z[part].T @ slopes(Z @ x)[part], precision)


def test_extreme_margins_keep_their_precision():
    loss = multinomial([0, 0, 1], None, 3)
    margins = np.array([50.0, 0, 0, 1e6, -1e6, 0, 1e6, -1e6, 0])
    slopes, curvatures = loss.derivatives(margins)
    tiny = 2 * np.exp(-50)
    assert loss.total(margins, slice(0, 3)) == pytest.approx(tiny, rel=1e-12, abs=0)
    assert slopes[0] == pytest.approx(-tiny, rel=1e-12, abs=0)
    assert loss.row_curvatures(curvatures)[0] == pytest.approx(tiny, rel=1e-12, abs=0)
    assert loss.total(margins) == 2e6 and loss.unseparated(margins) == 1
    assert np.isnan(loss.total(np.append(margins[:-1], np.nan)))


def test_the_hessian_is_the_derivative_of_the_slopes():
    random = np.random.default_rng(0)
    loss = multinomial(random.integers(4, size=9), np.append(0, random.random(8)), 4)
    margins, shift = random.normal(size=(2, 36))
    ahead, behind = (loss.derivatives(margins + step * shift)[0] for step in (1e-6, -1e-6))
    curvatures, q = loss.derivatives(margins)[1], loss.coupling(margins)
    bent = loss.slope_change(curvatures, shift)
    np.testing.assert_allclose(bent, (ahead - behind) / 2e-6, atol=1e-8)
    coupled = q * (q * shift.reshape(9, 4)).sum(axis=1, keepdims=True)
    np.testing.assert_allclose(bent, curvatures * shift - coupled.ravel(), atol=1e-14)
    np.testing.assert_allclose(loss.row_curvatures(curvatures), curvatures - q.ravel() ** 2)
