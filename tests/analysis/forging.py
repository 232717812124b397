"""Run files whose solution has been moved, with the stored f and ‖∇f‖ made to fit it."""

import h5py
import numpy as np
from scipy.optimize import brentq

from mpibcd.runfile.run import load_run
from mpibcd.verification.centring import centred
from mpibcd.verification.rebuild import rebuild


def move_solution(path, change, data=None):
    """Add `change` to the last state. In a centred run it is in the solver's coordinates."""
    run = load_run(path)
    f, x = rebuild(run, data, centred=True)[0], centred(run).x + change
    norm = np.linalg.norm(f.residuals(x[None], uncentred=True))
    with h5py.File(path, "r+") as file:
        last = {"x": x, "objective": f.values(x), "gradient_norm": norm}
        if run.centring:
            table = x.reshape(len(run.centring.columns), -1)
            file["trajectory/centred_intercept"][-1] = table[-1]
            table[-1] += run.centring.target - run.centring.columns @ table
        for name, value in last.items():
            file["trajectory"][name][-1] = file["solution"][name][...] = value


def move_to_ten_times_the_gap(path, data=None, seed=0):
    """Move the solution in a random direction until f has risen by ten times its `gap_bound`.

    The log no longer leads there, so look for "gap bound" among the checks that fail.
    """
    run = load_run(path)
    f, x = rebuild(run, data, centred=True)[0], centred(run).x
    direction = np.random.default_rng(seed).standard_normal(len(x)) * np.where(x, np.abs(x), 1)
    terms, margins = f.loss.value, f.matrix.times(x)

    def excess(log_length):
        # Row by row, as the rise may be far below the rounding of f.
        change = (x + np.exp(log_length) * direction) - x
        rise = f.mean(
            terms(margins + f.matrix.times(change), f.targets) - terms(margins, f.targets)
        )
        rise += np.sum(f.penalties(x + change) - f.penalties(x))
        return np.fmin(rise / (10 * run.gap_bound) - 1, 1)

    with np.errstate(all="ignore"):
        move_solution(path, np.exp(brentq(excess, -90, 30)) * direction, data)
