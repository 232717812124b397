"""The minimum of a raw problem, by an active-set Newton's method in plain NumPy."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, log_softmax, softmax, xlogy

#: Each loss's value, slope and curvature at margins u and targets y, both rows × classes.
FORMULAS = {
    "logistic": lambda u, y: (np.logaddexp(0, -y * u), -y * expit(-y * u), expit(u) * expit(-u)),
    "least-squares": lambda u, y: ((u - y) ** 2 / 2, u - y, np.ones(u.shape)),
    "squared-hinge": lambda u, y: (
        np.maximum(1 - y * u, 0) ** 2,
        -2 * y * np.maximum(1 - y * u, 0),
        2.0 * (y * u < 1),
    ),
    "poisson": lambda u, y: (np.exp(u) - y * u, np.exp(u) - y, np.exp(u)),
    "multinomial": lambda u, y: (-y * log_softmax(u, 1), softmax(u, 1) - y, softmax(u, 1)),
}


class Oracle:
    """The case in float64, with columns and a least-squares target centred for an intercept."""

    def __init__(self, case):
        X, y, settings = case.X.astype(float), case.y, case.settings
        problem, self.free = settings["problem"], settings["intercept"]
        self.terms, self.centre = FORMULAS[problem], np.median(X, axis=0) * self.free
        self.level = np.median(y) * (self.free and problem == "least-squares")
        self.y = (y - self.level)[:, None]
        if problem == "multinomial":
            self.y = 1.0 * (self.y == np.unique(y))
        self.least = np.mean(y - xlogy(y, y)) if problem == "poisson" else 0.0
        self.Z, self.classes = (
            np.c_[X - self.centre, np.ones((len(X), int(self.free)))],
            self.y.shape[1],
        )
        penalised = np.repeat(np.arange(self.Z.shape[1]) < X.shape[1], self.classes)
        self.ridge, self.kinks = settings["l2"] * penalised, settings.get("l1", 0) * penalised

    def centred(self, x):
        table = x.reshape(-1, self.classes).copy()
        if self.free:
            table[-1] += self.centre @ table[:-1] - self.level
        return table.ravel()

    def margins(self, x):
        return self.Z @ x.reshape(-1, self.classes)

    def value(self, x):
        penalty = self.ridge @ x**2 / 2 + self.kinks @ np.abs(x)
        return (self.terms(self.margins(x), self.y)[0].sum() + penalty) / len(self.y)

    def minimiser(self, start=None, steps=150):
        x, still = np.zeros(len(self.ridge)) if start is None else start, 0
        for _ in range(steps):
            step, signs = self._newton(x)
            distance = self._distance(x, step, signs)
            crossing = (self.kinks > 0) & (x * step < 0)
            zero_at = np.where(crossing, -x / np.where(crossing, step, 1), np.inf)
            distance = min(distance, zero_at.min())
            x = np.where(zero_at <= distance, 0.0, x + distance * step)
            sizes = np.abs(self.margins(x)) + np.abs(self.y)
            small = (np.abs(self.margins(step)) <= 1e-11 * sizes).all()
            if (still := (still + 1) * (small or not distance)) > bool(self.kinks.any()):
                break
        return x

    def _newton(self, x):
        """On the nonzero entries, and on the zero that gains most if it would leave 0."""
        _, slopes, curvatures = self.terms(self.margins(x), self.y)
        gradient = (self.Z.T @ slopes).ravel() + self.ridge * x
        factors = np.sqrt(curvatures)[:, :, None]
        if self.classes > 1:
            factors = factors * (np.eye(self.classes) - curvatures[:, None, :])
        root = np.einsum("ikl,ij->ikjl", factors, self.Z).reshape(-1, len(x))
        root = np.r_[root, np.diag(np.sqrt(self.ridge))]
        scale = 1 / (np.linalg.norm(root, axis=0) + 1e-150)
        root = np.linalg.qr(root * scale, "r")
        free, signs = (x != 0) | (self.kinks == 0), np.where(x, np.sign(x), -np.sign(gradient))
        gains = np.where(free, 0, (np.abs(gradient) - self.kinks) * scale)
        entering = (np.arange(len(x)) == gains.argmax()) & (gains > 0)
        for moving in free | entering, free:
            _, values, vectors = np.linalg.svd(root[:, moving], full_matrices=False)
            pull, step = (scale * (gradient + self.kinks * signs))[moving], np.zeros(len(x))
            floor = 1e-7 if self.classes > 1 else 1e-15  # adding to every class changes no loss
            step[moving] = -vectors.T @ (vectors @ pull / np.maximum(values, floor) ** 2)
            if not (step * signs < 0)[entering].any():
                break
        return scale * step, signs

    def _distance(self, x, step, signs):
        margins, shift = self.margins(x), self.margins(step)

        def slope(t):
            along = np.sum(self.terms(margins + t * shift, self.y)[1] * shift)
            along += (self.ridge * (x + t * step) + self.kinks * signs) @ step
            return np.nan_to_num(along, nan=1, posinf=1e300)

        far = 1.0
        while slope(far) < 0 and far < 1e30:
            far *= 8
        if not slope(0) < 0 <= slope(far):
            return 0.0
        return brentq(slope, 0, far, xtol=1e-30, rtol=1e-6, maxiter=500, disp=False)
