"""Each loss and its conjugate, written from the definition and not from the solver's code.

Margins u and slopes θ have shape (…, K, rows), and targets y (K, rows). K is 1, or else the number
of classes, and y then marks each row's class.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, softmax, xlog1py, xlogy

Terms = Callable[[Any, Any], Any]


class Formula(NamedTuple):
    """A loss as a sum over K of `value(u, y)`. No row's Hessian has a norm above `greatest`."""

    value: Terms
    slope: Terms
    #: (u, y) ↦ the product of each row's Hessian with a change of its margins.
    hessian: Callable[[Any, Any], Callable[[Any], Any]]
    greatest: float
    #: The greatest θ·u − value(u, y) over u, which is finite at any θ that `feasible` returns.
    conjugate: Terms
    feasible: Terms


def _class_slopes(others: Any, y: Any) -> Any:
    """A row's slopes sum to 0. That gives its own class's, free of the cancellation in p − 1."""
    others = np.maximum(others, 0) * ~y
    others /= np.maximum(others.sum(axis=-2, keepdims=True), 1)
    return others - y * np.minimum(others.sum(axis=-2, keepdims=True), 1)


def _class_hessian(u: Any, y: Any) -> Callable[[Any], Any]:
    chances, likeliest = softmax(u, axis=0), u.argmax(axis=0)[None]

    def product(change: Any) -> Any:
        change = change - np.take_along_axis(change, likeliest, 0)  # again against cancellation
        return chances * (change - (chances * change).sum(axis=0))

    return product


FORMULAS = {
    "least-squares": Formula(
        value=lambda u, y: (u - y) ** 2 / 2,
        slope=np.subtract,
        hessian=lambda u, y: np.positive,
        greatest=1.0,
        conjugate=lambda θ, y: θ * (θ / 2 + y),
        feasible=lambda θ, y: θ,
    ),
    "logistic": Formula(
        value=lambda u, y: np.logaddexp(0, -y * u),
        slope=lambda u, y: -y * expit(-y * u),
        hessian=lambda u, y: partial(np.multiply, expit(u) * expit(-u)),
        greatest=0.25,
        conjugate=lambda θ, y: xlogy(-y * θ, -y * θ) + xlog1py(1 + y * θ, y * θ),
        feasible=lambda θ, y: -y * np.clip(-y * θ, 0, 1),
    ),
    "multinomial": Formula(
        value=lambda u, y: np.logaddexp.reduce(
            u - (u * y).sum(-2, keepdims=True), -2, keepdims=True
        ),
        slope=lambda u, y: _class_slopes(softmax(u, axis=-2), y),
        hessian=_class_hessian,
        greatest=0.5,
        conjugate=lambda θ, y: np.where(y, xlog1py(1 + θ, θ), xlogy(θ, θ)),
        feasible=_class_slopes,
    ),
    "poisson": Formula(
        value=lambda u, y: np.exp(u) - y * u,
        slope=lambda u, y: np.exp(u) - y,
        hessian=lambda u, y: partial(np.multiply, np.exp(u)),
        greatest=np.inf,
        conjugate=lambda θ, y: xlogy(θ + y, θ + y) - (θ + y),
        feasible=lambda θ, y: np.maximum(θ, -y),
    ),
    "squared-hinge": Formula(
        value=lambda u, y: np.maximum(1 - y * u, 0) ** 2,
        slope=lambda u, y: -2 * y * np.maximum(1 - y * u, 0),
        hessian=lambda u, y: partial(np.multiply, 2.0 * (y * u < 1)),
        greatest=2.0,
        conjugate=lambda θ, y: y * θ + θ**2 / 4,
        feasible=lambda θ, y: -y * np.maximum(-y * θ, 0),
    ),
}
