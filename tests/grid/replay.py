"""The manual's recurrence for any block method, in plain NumPy."""

from bisect import bisect_right
from itertools import pairwise

import h5py
import numpy as np
import oracle


def phases(path):
    """Each phase's first tick, and the matrix that takes its variables to x."""
    with h5py.File(path) as file:
        change = np.eye(len(file["solution/x"]))
        for phase in (file[f"phases/{k}"] for k in range(len(file["phases"]))):
            if "transform" in phase:
                change = phase["transform"][()]
            elif "scale" in phase:
                change = np.diag(phase["scale"][()])
                if "factors" in phase:
                    factors = phase["factors"][()]
                    change = change - change @ factors * phase["shrinks"] @ factors.T
            yield int(phase.attrs["tick"]), change


def replay(path, X, y):
    """x(T), from the logged ticks, delays, steps and momenta."""
    run, known = oracle.Run(path), list(phases(path))
    spans = [slice(*pair) for pair in pairwise(run.blocks)]
    x, ends = run.trajectory["x"][0], [tick for tick, _ in known[1:]] + [run.attrs["ticks"]]
    for (start, change), end in zip(known, ends, strict=True):
        w = np.linalg.solve(change, x)
        since, values = [[start] for _ in spans], [[w[span]] for span in spans]
        velocities = [0.0] * len(spans)
        updates = [
            (tick, i, k)
            for i, log in enumerate(run.logs)
            for k, tick in enumerate(log["tick"])
            if start <= tick < end
        ]
        for tick, i, k in sorted(updates):
            log = run.logs[i]
            seen = zip(since, values, log["tau"][k], strict=True)
            view = np.concatenate([held[bisect_right(ticks, tau) - 1] for ticks, held, tau in seen])
            gradient = change.T @ oracle.gradient(X, y, run.attrs["l2"], change @ view)
            velocities[i] = log["momentum"][k] * velocities[i] - log["step"][k] * gradient[spans[i]]
            values[i].append(values[i][-1] + velocities[i])
            since[i].append(tick + 1)
        x = change @ np.concatenate([held[-1] for held in values])
    return x
