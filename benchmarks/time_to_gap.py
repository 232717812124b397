"""Time to a relative gap of 1e-6 at λ = 0.01, for mpibcd and every peer, on two cores.

Each solver runs at the loosest tolerance, on a ladder of half decades, that reaches the gap.
"""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import median

from benchmarks.common import FIGURES, GAP, TITLES, Judge, data_file, parser, solve, table
from benchmarks.peers import PEERS, Peer

#: A peer is stopped once a fit takes this many times as long as the fastest peer so far.
CAP_FACTOR = 1.5
FIRST_CAP = 600.0
#: How many peers, in order of their time at 100,000 rows, go on to 400,000.
FINALISTS = 3
OURS = ("accelerated", "lockstep")


@dataclass(frozen=True)
class Trial:
    """One fit. A capped one has an infinite gap."""

    seconds: float
    whole: float
    gap: float
    rung: int = 0

    @property
    def reached(self) -> bool:
        return self.gap <= GAP


def tolerance(rung: int) -> float:
    return 10 ** (-rung / 2)


def climb(attempt: Callable[[int], Trial], rung: int) -> Trial:
    """The trial on the loosest rung that reaches the gap, or else the one that proves none does."""
    trials: dict[int, Trial] = {}
    missed, enough = -3, 29  # rungs known to be too loose, and tight enough or too slow
    while enough - missed > 1:
        trial = trials[rung] = attempt(rung)
        print(f"    tol {tolerance(rung):.0e}: {trial}", file=sys.stderr, flush=True)
        if trial.reached or trial.gap == math.inf:
            enough, rung = rung, rung - (1 if trial.reached else 2)
        else:  # the gap goes as the square of the tolerance
            missed, rung = rung, rung + max(round(math.log10(trial.gap / GAP)), 1)
        rung = min(max(rung, missed + 1), enough - 1)
    best = trials.get(enough) or trials[missed]
    if not best.reached or best.seconds > 20:
        return best
    repeats = [best, attempt(best.rung), attempt(best.rung)]
    finished = [trial for trial in repeats if trial.gap < math.inf]
    if not all(trial.reached for trial in finished):  # it must reach the gap every time
        return climb(lambda k: attempt(k) if k > best.rung else Trial(0, 0, 2 * GAP), best.rung + 1)
    seconds, whole = median(t.seconds for t in finished), median(t.whole for t in finished)
    return Trial(seconds, whole, max(trial.gap for trial in finished), best.rung)


def try_ours(judge: Judge, method: str, rung: int) -> Trial:
    run, whole = solve(judge.path, "--method", method, "--tol", tolerance(rung))
    return Trial(run.attributes["seconds"], whole, judge.gap(run.x), rung)


def try_peer(judge: Judge, peer: Peer, cap: float, rung: int) -> Trial:
    result = peer.fit(tolerance(rung), cap)
    if result is None:
        return Trial(cap, math.inf, math.inf, rung)
    return Trial(result[1], result[1] + peer.start_seconds, judge.gap(result[0]), rung)


def race(path: Path, entrants: list[tuple[str, str, int]]) -> dict[tuple[str, str], Trial | str]:
    """Ours, then each entrant: a peer, its precision and the rung to try first."""
    judge = Judge(path)
    results: dict[tuple[str, str], Trial | str] = {}
    for method in OURS:
        print(path.stem, method, file=sys.stderr, flush=True)
        results[f"mpibcd {method}", "float32"] = climb(partial(try_ours, judge, method), 7)
    cap = FIRST_CAP
    for name, dtype, rung in entrants:
        print(path.stem, name, dtype, file=sys.stderr, flush=True)
        peer = Peer(name, dtype, path)
        try:
            results[name, dtype] = trial = climb(partial(try_peer, judge, peer, cap), rung)
            cap = min(cap, max(CAP_FACTOR * trial.seconds, 5)) if trial.reached else cap
        except RuntimeError as error:
            results[name, dtype] = str(error).splitlines()[0][:80]
        finally:
            peer.close()
    return results


def order(result: Trial | str) -> tuple[int, float]:
    if isinstance(result, str):
        return 3, 0.0
    return 0 if result.reached else 1 if result.gap == math.inf else 2, result.seconds


def best_precision(
    results: dict[tuple[str, str], Trial | str],
) -> dict[str, tuple[str, Trial | str]]:
    best: dict[str, tuple[str, Trial | str]] = {}
    for (name, dtype), result in sorted(results.items(), key=lambda item: order(item[1])):
        best.setdefault(name, (dtype, result))
    return best


def describe(best: dict[str, tuple[str, Trial | str]]) -> str:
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
        elif trial.gap == math.inf:
            cells = [f"stopped at {trial.seconds:.0f}", "", "", ""]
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


def plot(sets: dict[str, dict[str, tuple[str, Trial | str]]]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3 * math.ceil(len(sets) / 2)), layout="constrained")
    for index, (name, best) in enumerate(sets.items(), 1):
        axes = figure.add_subplot(math.ceil(len(sets) / 2), 2, index)
        for solver, (_, trial) in reversed(best.items()):
            if isinstance(trial, Trial) and order(trial)[0] < 2:
                colour = "#0072b2" if solver not in PEERS else "#777" if trial.reached else "#ccc"
                label = f"{trial.seconds:.2f}" if trial.reached else "stopped"
                axes.bar_label(axes.barh(solver, trial.seconds, color=colour), [label], padding=3)
        axes.set(title=TITLES[name], xlabel="seconds to a relative gap of 1e-6")
        axes.margins(x=0.2)
    figure.savefig(FIGURES / "time-to-gap.png", dpi=80)


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--sets", nargs="+", choices=TITLES, default=list(TITLES))
    args = options.parse_args()
    sets: dict[str, dict[str, tuple[str, Trial | str]]] = {}
    for name in args.sets:
        entrants = [(peer, dtype, 12) for peer, dtypes in PEERS.items() for dtype in dtypes]
        if name == "sparse":  # a Hessian of 1e12 entries fits nowhere
            entrants = [entrant for entrant in entrants if "cholesky" not in entrant[0]]
        if name == "dense400k" and "dense100k" in sets:
            entrants = [
                (peer, dtype, trial.rung)
                for peer, (dtype, trial) in sets["dense100k"].items()
                if peer in PEERS and isinstance(trial, Trial)
            ][:FINALISTS]
        sets[name] = best_precision(race(data_file(args.folder, name), entrants))
        print(f"**{TITLES[name]}**\n\n{describe(sets[name])}\n", flush=True)
    if len(sets) == len(TITLES):
        plot(sets)


if __name__ == "__main__":
    main()
