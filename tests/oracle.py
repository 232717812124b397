"""The paper's objective and algorithm in plain NumPy, sharing no code with the product."""

from bisect import bisect_right
from itertools import pairwise

import h5py
import numpy as np
from scipy.special import expit


def make_data(path, rows=83, features=17, seed=0, scales=1.0):
    """Write a small set with strongly coupled columns, and return (X, y)."""
    generator = np.random.default_rng(seed)
    X = generator.normal(size=(rows, features)) + generator.normal(size=(rows, 1))
    y = np.sign(X @ generator.normal(size=features) + 2 * generator.normal(size=rows))
    X = X * scales
    with h5py.File(path, "w") as file:
        file["X"], file["y"] = X, y
    return X, y


def objective(X, y, l2, x):
    return np.logaddexp(0, -y * (X @ x)).mean() + l2 / (2 * len(y)) * x @ x


def gradient(X, y, l2, x):
    return (X.T @ (-y * expit(-y * (X @ x))) + l2 * x) / len(y)


def minimiser(X, y, l2):
    """Damped Newton steps, to the limit of float64."""
    x = np.zeros(X.shape[1])
    for _ in range(60):
        chances = expit(X @ x)
        hessian = ((X.T * (chances * (1 - chances))) @ X + l2 * np.eye(len(x))) / len(y)
        step = np.linalg.solve(hessian, gradient(X, y, l2, x))
        while objective(X, y, l2, x - step) > objective(X, y, l2, x) + 1e-14:
            step /= 2
        x -= step
    return x


class Run:
    """A run file as plain h5py reads it."""

    def __init__(self, path):
        with h5py.File(path, "r") as file:
            self.attrs = dict(file.attrs)
            self.blocks = file["blocks"][()]
            self.x, self.objective = file["solution/x"][()], file["solution/objective"][()]
            self.trajectory = {name: data[()] for name, data in file["trajectory"].items()}
            groups = [file[f"ranks/{i}"] for i in range(len(self.blocks) - 1)]
            self.logs = [{name: data[()] for name, data in group.items()} for group in groups]
            self.ranks = [dict(group.attrs) for group in groups]
        self.ages = np.concatenate([log["tick"][:, None] - log["tau"] for log in self.logs])
        self.updates = [len(log["tick"]) for log in self.logs]

    def assert_assumption_2(self):
        bound, last = self.attrs["staleness"], self.trajectory["tick"][-1]
        for i, log in enumerate(self.logs):
            gaps = np.diff(log["tick"], prepend=-1, append=last)
            assert gaps.min() >= 1 and gaps.max() <= bound
            assert (log["tau"][:, i] == log["tick"]).all() and log["tau"].min() >= 0
        assert self.ages.min() >= 0 and self.ages.max() < bound

    def replay(self, X, y):
        """x(t) as a function of t, from Algorithm 1 run on the logged ticks and delays."""
        spans = [slice(*pair) for pair in pairwise(self.blocks)]
        since = [[0] for _ in spans]
        values = [[np.zeros(X.shape[1])[span]] for span in spans]

        def state(taus):
            pieces = zip(since, values, taus, strict=True)
            return np.concatenate([v[bisect_right(s, tau) - 1] for s, v, tau in pieces])

        updates = [
            (tick, i, taus)
            for i, log in enumerate(self.logs)
            for tick, taus in zip(log["tick"].tolist(), log["tau"].tolist(), strict=True)
        ]
        for tick, i, taus in sorted(updates):
            step = self.attrs["step"] * gradient(X, y, self.attrs["l2"], state(taus))[spans[i]]
            values[i].append(values[i][-1] - step)
            since[i].append(tick + 1)
        return lambda tick: state([tick] * len(spans))
