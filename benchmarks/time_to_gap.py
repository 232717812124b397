"""Time to a relative gap of 1e-6 at λ = 0.01, for mpibcd and every peer, on two cores.

Each solver runs at the loosest tolerance, on a ladder of half decades, that reaches the gap.
"""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from benchmarks.common import FIGURES, GAP, TITLES, Judge, data_file, parser, solve, table
from benchmarks.peers import PEERS, Peer

#: A peer is stopped once a fit takes this many times as long as the fastest peer so far.
CAP_FACTOR = 6
LONGEST_CAP = 120.0
#: How many packages, each with its fastest solver at 100,000 rows, go on to 400,000.
FINALISTS = 2
#: Where the search begins, as each package's tolerance means something else.
FIRST_RUNG = {"scikit-learn": 10, "scikit-learn-intelex": 10, "liblinear-multicore": 2, "snapml": 3}
OURS = ("accelerated", "lockstep")


@dataclass(frozen=True)
class Trial:
    """One fit. `capped` says that it, or the fit that followed it, was stopped."""

    seconds: float
    whole: float
    gap: float
    rung: int
    capped: bool = False

    @property
    def reached(self) -> bool:
        return self.gap <= GAP


def tolerance(rung: int) -> float:
    return 10 ** (-rung / 2)


def climb(attempt: Callable[[int], Trial], rung: int, to_beat: float = math.inf) -> Trial:
    """The trial on the loosest rung that reaches the gap, or else the longest that missed it.

    A solver is given up once it has run into the cap, and has missed in more than `to_beat`.
    """
    trials: dict[int, Trial] = {}
    missed, enough = -3, 25  # rungs known to be too loose, and tight enough or too slow
    while enough - missed > 1:
        trial = trials[rung] = attempt(rung)
        print(f"    tol {tolerance(rung):.0e}: {trial}", file=sys.stderr, flush=True)
        if trial.reached or trial.capped:
            enough, rung = rung, rung - (1 if trial.reached else 2)
        else:  # the gap goes as the square of the tolerance, where it moves at all
            stuck = missed in trials and trial.gap == trials[missed].gap
            jump = 2 * (rung - missed) if stuck else round(math.log10(trial.gap / GAP))
            missed, rung = rung, rung + max(jump, 1)
        beaten = missed in trials and trials[missed].seconds > to_beat
        if beaten and enough in trials and trials[enough].capped:
            break
        rung = min(max(rung, missed + 1), enough - 1)
    if enough not in trials or trials[enough].capped:
        return replace(trials.get(missed) or trials[enough], capped=enough in trials)
    if trials[enough].seconds > 8:
        return trials[enough]
    repeats = [trials[enough], attempt(enough), attempt(enough)]
    while not all(trial.reached or trial.capped for trial in repeats):  # it must reach it each time
        enough += 1
        repeats = [attempt(enough) for _ in repeats]
    return sorted(repeats, key=lambda trial: trial.seconds)[1]


def try_ours(judge: Judge, method: str, rung: int) -> Trial:
    run, whole = solve(judge.path, "--method", method, "--tol", tolerance(rung))
    return Trial(run.attributes["seconds"], whole, judge.gap(run.x), rung)


def try_peer(judge: Judge, peer: Peer, cap: float, rung: int) -> Trial:
    result = peer.fit(tolerance(rung), cap)
    if result is None:
        return Trial(cap, math.inf, math.inf, rung, capped=True)
    return Trial(result[1], result[1] + peer.start_seconds, judge.gap(result[0]), rung)


Results = dict[str, tuple[str, Trial | str]]


def race(path: Path, entrants: list[tuple[str, str, int]]) -> Results:
    """Ours, then each entrant: a peer, its precision and the rung to try first. Fastest first."""
    judge, fastest = Judge(path), math.inf
    results: Results = {}
    for method in OURS:
        print(path.stem, method, file=sys.stderr, flush=True)
        results[f"mpibcd {method}"] = "float32", climb(partial(try_ours, judge, method), 7)
    for name, dtype, rung in entrants:
        if name in results and order(results[name])[0] == 0:
            continue  # float32 was enough, and float64 has twice the bytes to read
        print(path.stem, name, dtype, file=sys.stderr, flush=True)
        peer, cap = Peer(name, dtype, path), min(CAP_FACTOR * fastest, LONGEST_CAP)
        result: Trial | str
        try:
            result = climb(partial(try_peer, judge, peer, cap), rung, fastest)
            fastest = min(fastest, result.seconds) if result.reached else fastest
        except RuntimeError as error:
            result = str(error).splitlines()[0][:80]
        finally:
            peer.close()
        results[name] = min(results.get(name, (dtype, result)), (dtype, result), key=order)
    return dict(sorted(results.items(), key=lambda item: order(item[1])))


def order(entry: tuple[str, Trial | str]) -> tuple[int, float]:
    result = entry[1]
    if isinstance(result, str):
        return 2, 0.0
    return (0, result.seconds) if result.reached else (1, result.gap)


def describe(best: Results) -> str:
    fastest = min(
        trial.seconds
        for name, (_, trial) in best.items()
        if name in PEERS and isinstance(trial, Trial) and trial.reached
    )
    rows = []
    for name, (dtype, trial) in best.items():
        if isinstance(trial, str):
            cells = [f"failed: {trial}", "", "", ""]
        elif trial.reached:
            ratio = f"{fastest / trial.seconds:.2f}"
            cells = [
                f"{trial.seconds:.2f}",
                ratio,
                f"{trial.whole:.1f}",
                f"{tolerance(trial.rung):.0e}",
            ]
        elif trial.capped:
            gap = f"gap {trial.gap:.0e}" if trial.gap < math.inf else "no answer"
            cells = [f"stopped; {gap} after {trial.seconds:.1f}", "", "", ""]
        else:
            cells = [f"gets no closer than {trial.gap:.0e}", "", "", ""]
        rows.append([name, dtype, *cells])
    header = [
        "solver",
        "precision",
        "seconds",
        "speed ÷ fastest peer",
        "whole process",
        "tolerance",
    ]
    return table(header, rows)


def plot(sets: dict[str, Results]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3 * math.ceil(len(sets) / 2)), layout="constrained")
    for index, (name, best) in enumerate(sets.items(), 1):
        axes = figure.add_subplot(math.ceil(len(sets) / 2), 2, index)
        for solver, (_, trial) in reversed(best.items()):
            if isinstance(trial, Trial) and trial.reached:
                bar = axes.barh(
                    solver, trial.seconds, color="#777" if solver in PEERS else "#0072b2"
                )
                axes.bar_label(bar, [f"{trial.seconds:.2f}"], padding=3)
        axes.set(title=TITLES[name], xlabel="seconds to a relative gap of 1e-6")
        axes.margins(x=0.2)
    figure.savefig(FIGURES / "time-to-gap.png", dpi=80)


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--sets", nargs="+", choices=TITLES, default=list(TITLES))
    args = options.parse_args()
    sets: dict[str, Results] = {}
    for name in args.sets:
        entrants = [
            (peer, dtype, FIRST_RUNG[peer.split()[0]])
            for peer, dtypes in PEERS.items()
            for dtype in dtypes
        ]
        if name == "sparse":  # a Hessian of 1e12 entries fits nowhere
            entrants = [entrant for entrant in entrants if "cholesky" not in entrant[0]]
        if name == "dense400k" and "dense100k" in sets:
            best: dict[str, tuple[str, str, int]] = {}
            for peer, (dtype, trial) in sets["dense100k"].items():
                if peer in PEERS and isinstance(trial, Trial):
                    best.setdefault(peer.split()[0], (peer, dtype, trial.rung))
            entrants = list(best.values())[:FINALISTS]
        sets[name] = race(data_file(args.folder, name), entrants)
        print(f"**{TITLES[name]}**\n\n{describe(sets[name])}\n", flush=True)
    if len(sets) == len(TITLES):
        plot(sets)


if __name__ == "__main__":
    main()
