"""Seeded problems as raw as people have them, judged against `numerics.oracle`.

`PYTHONPATH=tests python -m numerics.raw COUNT [FIRST]` judges many, and prints those that fail.
In one process each run is also verified and forged, unless UNVERIFIED is set, which takes a third
of the time. Under `mpiexec` they are solved on its ranks.
"""

import os
import sys
import warnings
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from analysis.forging import move_to_ten_times_the_gap
from numerics.oracle import Oracle
from scipy.sparse import csr_array

import mpibcd

BINARY = ["logistic", "least-squares", "squared-hinge", "poisson"]
CODES = (-9999, 999999, 99999999, 2147483647, 1.7e12)


@dataclass
class Case:
    X: np.ndarray
    y: np.ndarray
    sparse: bool
    settings: dict
    ranks: int = 1

    def solve(self):
        X = csr_array(self.X) if self.sparse else self.X
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            if self.ranks == 1:
                result = mpibcd.simulate(X, self.y, **self.settings)
            else:
                result = mpibcd.solve(X, self.y, **self.settings | {"agents": None})
            return result, [str(w.message) for w in seen]


def draw(seed, shape=None):
    """A problem with one margin a row and a ridge."""
    random = np.random.default_rng(seed)
    rows, size = int(random.integers(60, 900)), int(random.integers(3, 13))
    rows, size = shape or (rows, size)
    problem = random.choice(BINARY, p=[0.5, 0.3, 0.1, 0.1])
    sparse, single, intercept = random.random(3) < (0.35, 0.5, 0.75)
    X = random.normal(size=(rows, size)) + random.random() * random.normal(size=(rows, 1))
    X *= random.random(X.shape) < (0.3 if sparse else 1)
    signal = X @ random.normal(size=size) * random.choice([0.3, 1, 3]) / size**0.5
    y = np.where(signal + random.logistic(size=rows) > 0, 1.0, -1.0)
    if problem == "least-squares":
        shift = 10 ** random.uniform(0, 9 if intercept else 2) * (random.random() < 0.5)
        y = (signal + random.normal(size=rows) + shift) * 10 ** random.uniform(-3, 3)
    if problem == "poisson":
        y = random.poisson(np.exp(np.tanh(signal) + random.uniform(0, 3))).astype(float)

    def some(chance):
        return random.random(size) < chance * (random.random() < 0.6)

    X += some(0.3) * 10 ** random.uniform(0, 9 if intercept and not single else 4, size)
    X *= 10 ** (some(0.6) * random.uniform(-3, 6, size))
    for _ in range(random.choice([0, 0, 1, 3])):
        X[random.integers(rows), random.integers(size)] = random.choice(CODES)
    order = random.integers(rows, size=rows) if random.random() < 0.3 else np.arange(rows)
    if random.random() < 0.3:
        order = order[np.argsort(y[order], kind="stable")]
    settings = {
        "problem": str(problem),
        "intercept": bool(intercept),
        "l2": random.choice([1e-3, 1, 100], p=[0.3, 0.6, 0.1]),
        "method": str(random.choice(["accelerated", "lockstep", "quorum"], p=[0.5, 0.3, 0.2])),
        "agents": int(random.integers(1, 4)),
        "seed": seed,
        "max_ticks": 2000,
    }
    return Case(X[order].astype("f4" if single else "f8"), y[order], bool(sparse), settings)


def varied(seed, ranks=1):
    """`draw` with any loss, penalty and method, some wide, collinear or above 4 million entries."""
    random = np.random.default_rng([seed, 1])
    shape = (40, 70) if random.random() < 0.08 else (210_000, 20) if seed % 100 == 99 else None
    case = draw(seed, shape)
    X, settings, case.ranks = case.X, case.settings, ranks
    if random.random() < 0.15:
        X[:, 1] = X[:, 0] + 10 ** random.uniform(-4, -1) * X[:, 0].std() * random.normal(
            size=len(X)
        )
    if settings["problem"] == "logistic" and random.random() < 0.35 and len(X) < 1000:
        settings["problem"] = "multinomial"
        case.y = (case.y > 0) + 2.0 * (X[:, 2] > np.median(X[:, 2])) * (random.random(len(X)) < 0.7)
        case.y = np.minimum(case.y, random.integers(2, 4))
    penalty = random.choice(["ridge", "lasso", "net"], p=[0.3, 0.45, 0.25])
    if penalty != "ridge":
        size = np.std(case.y) if settings["problem"] == "least-squares" else 1.0
        settings["l1"] = size * 10 ** random.uniform(-2, 1.5)
        settings["l2"] *= penalty == "net"
        if settings["method"] != "accelerated":
            settings.update(method="lockstep", agents=1)
    elif random.random() < 0.1 and settings["problem"] == "least-squares" and not shape:
        settings.update(method="gradient", precondition="whiten", staleness=1)
    return case


def judge(case, path=None):
    """`converged` or the stop reason, once the result has been held to the oracle."""
    case.settings |= {"output": path}
    result, said = case.solve()
    if not result.converged:
        assert said or case.ranks > 1, "a run that did not converge must say why"
        return result.stop_reason
    with np.errstate(all="ignore"):
        oracle = Oracle(case)
        x, small = oracle.centred(result.x), len(case.y) < 1000
        found = [oracle.minimiser(x, 30 if small else 6)] + [
            oracle.minimiser() for _ in range(small)
        ]
        right = min(found, key=lambda point: np.nan_to_num(oracle.value(point), nan=np.inf))
        gap, least = oracle.value(x) - oracle.value(right), oracle.value(right)
    rounding = 1e-14 * abs(least)
    assert gap <= result.gap_bound + rounding, f"{gap=:.3g} {result.gap_bound=:.3g}"
    assert gap <= (1e-7 if small else 1e-6) * (least - oracle.least) + rounding, (
        f"{gap=:.3g} {least=:.3g}"
    )
    if oracle.classes == 1 and not oracle.kinks.any():  # otherwise x need not be unique
        size = case.X.shape[1]
        coefficients = np.linalg.norm((x - right)[:size]) / np.linalg.norm(right[:size])
        # Row by row, so that a huge margin excuses nothing in the other rows.
        margins, errors = oracle.margins(right), oracle.margins(x - right)
        margins = np.sqrt(np.mean((errors / np.hypot(margins, np.median(np.abs(margins)))) ** 2))
        assert min(coefficients, margins) <= 1e-3, f"{coefficients=:.2g} {margins=:.2g} {gap=:.2g}"
    return "converged"


def audited(case, path):
    """`judge`, where `verify` must also pass the run, and fail it at ten times its claimed gap."""
    if (outcome := judge(case, path)) == "converged":
        report = mpibcd.verify(path, (case.X, case.y), replay_ticks=10)
        assert report.passed, report.failures
        move_to_ten_times_the_gap(path, (case.X, case.y))
        report = mpibcd.verify(path, (case.X, case.y), replay_ticks=0)
        assert report["gap bound"].outcome == "failed", report["gap bound"]
    path.unlink()
    return outcome


if __name__ == "__main__":
    from mpi4py.MPI import COMM_WORLD

    count, first = int(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 0
    tally = Counter()
    for seed in range(first, first + count):
        case = varied(seed, COMM_WORLD.size)
        try:
            with TemporaryDirectory() as folder:
                alone = COMM_WORLD.size == 1 and not os.environ.get("UNVERIFIED")
                outcome = detail = audited(case, Path(folder, "run.h5")) if alone else judge(case)
        except Exception as error:
            outcome, detail = "WRONG", repr(error)
        tally[outcome] += 1
        if outcome != "converged" and not COMM_WORLD.rank:
            print(seed, detail, case.X.shape, case.X.dtype, case.sparse, case.settings, flush=True)
    if not COMM_WORLD.rank:
        print(dict(tally))
    sys.exit(tally["WRONG"] > 0 or tally["converged"] < 0.99 * count)
