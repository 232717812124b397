"""`quorum` against `lockstep` on emulated ranks: even, with a straggler, and with stalls.

Every sweep is padded by sleep, so that 8 or 32 real ranks on two cores keep a cluster's timing.
Set-up is not padded, and counts in full.
"""

import os
import pickle
import subprocess
import sys
from collections import defaultdict
from itertools import product
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

from benchmarks.common import FIGURES, GAP, L2, Judge, data_file, launcher, parser, table

#: Each set's title, and a tolerance at which every run reaches the gap.
SETS = {"fashion": ("Fashion-MNIST", 3e-5), "tall80k": ("synthetic, 80,000 × 400", 1e-4)}
METHODS = ("lockstep", "quorum")
#: Stalls strike this share of every rank's sweeps, for this many sweeps on average.
STALL_CHANCE, STALL_SWEEPS = 0.05, 10
#: A sweep's length, for each rank. A round takes about 1 ms a rank of two real cores, which a
#: cluster would not add up, so a shorter sweep would mostly time that.
SECONDS_A_RANK = 0.003
CONDITIONS = ("even", "one 4 times slower", "stalls")


class Trial(NamedTuple):
    """One solve: every point with the time at which it was reached, and the time to its end."""

    name: str
    condition: str
    method: str
    reached: list[float]
    points: Any
    whole: float


def delays(condition: str, sweep: float, slow_rank: int) -> dict[str, Any]:
    """The settings that inject a `condition`."""
    stalls = {"stall_chance": STALL_CHANCE, "stall_seconds": STALL_SWEEPS * sweep}
    injected: tuple[dict[str, Any], ...] = (
        {},
        {"slow_rank": slow_rank, "slow_factor": 4.0},
        stalls,
    )
    return {"sweep_seconds": sweep, **injected[CONDITIONS.index(condition)]}


def solve_all(args: Any) -> None:
    """On every rank: each seed, condition and method, on data that is loaded once."""
    from mpi4py import MPI

    from mpibcd.engine.loops.rows.leader import Leader
    from mpibcd.engine.session import Session
    from mpibcd.engine.solve import Request, solve
    from mpibcd.parallel.mpi import MpiTeam
    from mpibcd.settings import Settings

    team, trials, step = MpiTeam(MPI.COMM_WORLD), [], Leader.step
    seen: list[tuple[float, Any]] = []

    def watched(leader: Leader) -> None:
        # A run file has only the points that every rank evaluated.
        step(leader)
        seen.append((leader.task.seconds(), leader.at.x))

    for name in args.sets:
        path, session = data_file(args.folder, name), Session(team)
        common: dict[str, Any] = {"l2": L2, "tol": SETS[name][1]}
        loading = Settings(method="lockstep", max_ticks=1, **common)
        solve(Request(settings=loading, data=path), team, session)
        for seed, condition, method in product(range(args.seeds), CONDITIONS, METHODS):
            injected = delays(condition, args.sweep_seconds, seed % team.size)
            settings = Settings(method=method, seed=seed, **common, **injected)
            seen.clear()
            with patch.object(Leader, "step", watched):
                ending = solve(Request(settings=settings, data=path), team, session).ending
            if team.rank == 0:
                reached, points = [when for when, _ in seen], np.array([x for _, x in seen])
                whole = ending.attributes["seconds"]
                trials.append(Trial(name, condition, method, reached, points, whole))
                print(f"{name}, {condition}, {method}: {whole:.2f} s", file=sys.stderr, flush=True)
    if team.rank == 0:
        args.into.write_bytes(pickle.dumps([tuple(trial) for trial in trials]))
    team.close()


def seconds_to_gap(trials: list[Trial], judge: Judge) -> list[float]:
    """For each trial, when it reached the point after which it stayed within the gap."""
    points = np.vstack([trial.points for trial in trials])
    losses = np.zeros(len(points))
    for first in range(0, len(judge.y), 5000):
        X, y = judge.X[first : first + 5000].astype(np.float64), judge.y[first : first + 5000]
        losses += np.logaddexp(0, -y[:, None] * (X @ points.T)).sum(axis=0)
    gaps = judge.relative(losses / len(judge.y) + judge.ridge / 2 * (points**2).sum(axis=1))
    seconds = []
    ends = np.cumsum([len(trial.points) for trial in trials])
    for trial, own in zip(trials, np.split(gaps, ends[:-1]), strict=True):
        if own[-1] > GAP:
            raise RuntimeError(f"{trial.method} ended at a gap of {own[-1]:.1e} on {trial.name}")
        seconds.append(trial.reached[np.flatnonzero(own > GAP).max(initial=-1) + 1])
    return seconds


def launch(args: Any, ranks: int) -> list[Trial]:
    """`solve_all` on this many ranks."""
    with TemporaryDirectory() as folder:
        into = Path(folder, "trials.pickle")
        words = ["--folder", args.folder, "--into", into, "--seeds", args.seeds]
        words += [
            "--sweep-seconds",
            args.sweep_seconds or SECONDS_A_RANK * ranks,
            "--sets",
            *args.sets,
        ]
        command = [*launcher(ranks), "-m", "benchmarks.stragglers", *map(str, words)]
        threads = {**os.environ, "OPENBLAS_NUM_THREADS": "1"}
        subprocess.run(command, check=True, timeout=3600, env=threads)
        return [Trial(*fields) for fields in pickle.loads(into.read_bytes())]


#: By set, ranks and condition, and then by method: each seed's seconds to the gap and to the end.
Results = dict[tuple[str, int, str], dict[str, list[tuple[float, float]]]]


def describe(results: Results) -> str:
    rows = []
    for (name, ranks, condition), by_method in results.items():
        (slow, slow_end), (fast, fast_end) = (np.transpose(by_method[each]) for each in METHODS)
        seconds = (f"{median(times):.2f}, {max(times):.2f}" for times in (slow, fast))
        ratios = median(slow) / median(fast), min(slow / fast), median(slow_end) / median(fast_end)
        rows.append([SETS[name][0], ranks, condition, *seconds, *(f"{r:.2f}" for r in ratios)])
    header = [
        *("data", "emulated ranks", "condition"),
        *(f"`{method}`, s: median, worst" for method in METHODS),
        *("ratio of medians", "worst seed's ratio", "ratio to the confirmed stop"),
    ]
    return table(header, rows)


def plot(results: Results) -> None:
    from matplotlib.figure import Figure

    panels = list(dict.fromkeys(key[:2] for key in results))
    figure = Figure(figsize=(3 * len(panels), 3.4), layout="constrained")
    for (name, ranks), axes in zip(panels, figure.subplots(1, len(panels)), strict=True):
        for method, shift, colour in zip(METHODS, (-0.2, 0.2), ("#777", "#0072b2"), strict=True):
            times = [[gap for gap, _ in results[name, ranks, each][method]] for each in CONDITIONS]
            places = np.arange(len(CONDITIONS)) + shift
            axes.bar(places, list(map(median, times)), 0.4, color=colour, label=method)
            axes.plot(places, times, ".", color="black", alpha=0.5)
        axes.set_xticks(range(len(CONDITIONS)), ("even", "one slow", "stalls"))
        axes.set_title(f"{SETS[name][0]}\n{ranks} emulated ranks", fontsize="medium")
    figure.axes[0].set_ylabel("seconds to a relative gap of 1e-6")
    figure.axes[0].legend()
    figure.savefig(FIGURES / "stragglers.png", dpi=80)


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--sets", nargs="+", choices=SETS, default=list(SETS))
    options.add_argument("--ranks", nargs="+", type=int, default=[8, 32])
    options.add_argument("--seeds", type=int, default=5)
    options.add_argument("--sweep-seconds", type=float, help="default: 3 ms times the ranks")
    options.add_argument("--into", type=Path, help="solve on this launch's ranks, into this file")
    args = options.parse_args()
    if args.into:
        return solve_all(args)
    paths = {name: data_file(args.folder, name) for name in args.sets}
    launches = {ranks: launch(args, ranks) for ranks in args.ranks}
    results: Results = defaultdict(lambda: defaultdict(list))
    for name, path in paths.items():
        judge = Judge(path)
        for ranks, trials in launches.items():
            own = [trial for trial in trials if trial.name == name]
            for trial, seconds in zip(own, seconds_to_gap(own, judge), strict=True):
                results[name, ranks, trial.condition][trial.method].append((seconds, trial.whole))
    print(describe(results))
    if len(args.sets) == len(SETS):
        plot(results)
    return None


if __name__ == "__main__":
    main()
