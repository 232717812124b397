"""Time to a relative gap of 1e-6 at λ = 0.01, for mpibcd and every peer, on two cores.

Each solver runs at the loosest tolerance, on a ladder of half decades, that reaches the gap.
"""

import json
import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.common import FIGURES, GAP, TITLES, Judge, data_file, parser, solve, table
from benchmarks.peers import CONTENDERS, PEERS, Peer, epochs

#: A peer is stopped once a fit takes this many times as long as the fastest peer so far.
CAP_FACTOR = 6
LONGEST_CAP = 120.0
#: A contender that takes this many times as long as the fastest peer is fitted only once.
FAR_BEHIND = 1.5
#: Fits that take longer, in seconds, are not repeated.
LONGEST_REPEATED = 8.0
#: Where the search begins, as each package's tolerance means something else.
FIRST_RUNG = {"scikit-learn": 10, "scikit-learn-intelex": 10, "liblinear-multicore": 2, "snapml": 3}
FIRST_RUNG["cyanure"] = 15
OUR_FIRST_RUNG = 7
#: On two ranks `quorum` is `lockstep`.
OURS = ("accelerated", "lockstep")


@dataclass(frozen=True)
class Trial:
    """One fit. `capped` says that it, or the fit that followed it, was stopped."""

    seconds: float
    whole: float
    gap: float
    rung: int
    capped: bool = False
    #: The peak memory of all its ranks together, if it is ours.
    megabytes: float = 0.0

    @property
    def reached(self) -> bool:
        return self.gap <= GAP


def tolerance(rung: int) -> float:
    return 10 ** (-rung / 2)


def climb(
    attempt: Callable[[int], Trial], rung: int, to_beat: float = math.inf, behind: float = math.inf
) -> Trial:
    """The trial on the loosest rung that reaches the gap, or else the longest that missed it.

    A solver is given up once it has run into the cap, and has missed in more than `to_beat`.
    One that reaches the gap at `rung` in more than `behind` seconds is tried no further.
    """
    trials: dict[int, Trial] = {}
    missed, enough = -3, 60  # rungs known to be too loose, and tight enough or too slow
    while enough - missed > 1:
        trial = trials[rung] = attempt(rung)
        print(f"    tol {tolerance(rung):.0e}: {trial}", file=sys.stderr, flush=True)
        if trial.reached and trial.seconds > behind and len(trials) == 1:
            return trial
        if trial.reached or trial.capped:
            idle = enough in trials and trial.gap < 2 * trials[enough].gap  # it stopped no sooner
            jump = 2 if trial.capped else 2 * (enough - rung) if idle else 1
            enough, rung = rung, rung - jump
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
    if trials[enough].seconds > LONGEST_REPEATED:
        return trials[enough]
    repeats = [trials[enough], attempt(enough), attempt(enough)]
    while not all(trial.reached or trial.capped for trial in repeats):  # it must reach it each time
        enough += 1
        repeats = [attempt(enough) for _ in repeats]
    return sorted(repeats, key=lambda trial: trial.seconds)[1]


def try_ours(judge: Judge, method: str, checkout: Path | None, rung: int | None) -> Trial:
    """At the default tolerance if `rung` is None."""
    flags = () if rung is None else ("--tol", tolerance(rung))
    run, whole = solve(judge.path, "--method", method, *flags, checkout=checkout)
    peak = float(np.sum(run.processes.get("peak_memory", 0))) / 1e6
    return Trial(run.attributes["seconds"], whole, judge.gap(run.x), rung or 0, megabytes=peak)


def try_peer(judge: Judge, peer: Peer, cap: float, rung: int) -> Trial:
    result = peer.fit(tolerance(rung), cap)
    if result is None:
        return Trial(cap, math.inf, math.inf, rung, capped=True)
    return Trial(result[1], result[1] + peer.start_seconds, judge.gap(result[0]), rung)


Results = dict[str, tuple[str, Trial | str]]


def race_ours(judge: Judge, old: Path | None) -> tuple[Results, dict[str, Trial]]:
    """Each method at the gap, and at its default tolerance. A search resumes on its last rung."""
    note = judge.path.with_suffix(".rungs.json")
    rungs = json.loads(note.read_text()) if note.exists() else {}
    results: Results = {}
    defaults = {}
    for method in OURS:
        for checkout in (None, old) if old else (None,):
            name = f"mpibcd {method}" + ", old checkout" * bool(checkout)
            print(judge.path.stem, name, file=sys.stderr, flush=True)
            attempt = partial(try_ours, judge, method, checkout)
            trial = climb(attempt, rungs.get(name, OUR_FIRST_RUNG))
            results[name], rungs[name] = ("float32", trial), trial.rung
            if not checkout:
                defaults[name] = attempt(None)
    note.write_text(json.dumps(rungs))
    return results, defaults


def race_peers(judge: Judge, name: str, every: bool) -> Results:
    """The contenders on the set `name`, or `every` peer from the start of its ladder."""
    entrants = CONTENDERS[name]
    if every:
        rungs = {(peer, dtype): rung for peer, dtype, rung in entrants}
        entrants = [
            (peer, dtype, rungs.get((peer, dtype), FIRST_RUNG[peer.split()[0]]))
            for peer, dtypes in PEERS.items()
            for dtype in dtypes
            if not (name == "sparse" and "cholesky" in peer)  # its Hessian has 1e12 entries
        ]
    results: Results = {}
    fastest = math.inf
    for solver, dtype, rung in entrants:
        if solver in results and order(results[solver])[0] == 0:
            continue  # float32 was enough, and float64 has twice the bytes to read
        print(name, solver, dtype, file=sys.stderr, flush=True)
        peer, cap = Peer(solver, dtype, judge.path), min(CAP_FACTOR * fastest, LONGEST_CAP)
        behind = math.inf if every else FAR_BEHIND * fastest
        result: Trial | str
        try:
            result = climb(partial(try_peer, judge, peer, cap), rung, fastest, behind)
            fastest = min(fastest, result.seconds) if result.reached else fastest
        except RuntimeError as error:
            result = str(error).splitlines()[0][:80]
        finally:
            peer.close()
        results[solver] = min(results.get(solver, (dtype, result)), (dtype, result), key=order)
    return results


def order(entry: tuple[str, Trial | str]) -> tuple[int, float]:
    result = entry[1]
    if isinstance(result, str):
        return 2, 0.0
    return (0, result.seconds) if result.reached else (1, result.gap)


def describe(best: Results, defaults: dict[str, Trial]) -> str:
    peers = [order(entry) for name, entry in best.items() if name in PEERS]
    fastest = min((seconds for missed, seconds in peers if not missed), default=None)
    rows = []
    for name, (dtype, trial) in best.items():
        if isinstance(trial, str):
            cells = [f"failed: {trial}", "", "", ""]
        elif trial.reached:
            ratio = f"{fastest / trial.seconds:.2f}" if fastest else ""
            tol = tolerance(trial.rung)
            cells = [
                f"{trial.seconds:.2f}",
                ratio,
                f"{trial.whole:.1f}",
                f"{epochs(tol)} epochs" if name.startswith("cyanure") else f"{tol:.0e}",
            ]
        elif trial.capped:
            gap = f"gap {trial.gap:.0e}" if trial.gap < math.inf else "no answer"
            cells = [f"stopped; {gap} after {trial.seconds:.1f}", "", "", ""]
        else:
            cells = [f"gets no closer than {trial.gap:.0e}", "", "", ""]
        usual = defaults.get(name)
        cells.append(f"{usual.seconds:.2f} (gap {max(usual.gap, 0):.0e})" if usual else "")
        cells.append(f"{usual.megabytes:,.0f}" if usual else "")
        rows.append([name, dtype, *cells])
    header = [
        "solver",
        "precision",
        "seconds",
        "speed ÷ fastest peer",
        "whole process",
        "tolerance",
        "seconds at the default tolerance",
        "peak MB",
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
    options.add_argument(
        "--peers",
        choices=("contenders", "all", "none"),
        default="contenders",
        help="all of them take hours",
    )
    options.add_argument("--old", type=Path, help="a checkout to time beside this one")
    options.add_argument("--old-sets", nargs="+", choices=TITLES, default=list(TITLES))
    args = options.parse_args()
    sets: dict[str, Results] = {}
    for name in args.sets:
        judge = Judge(data_file(args.folder, name))
        results, defaults = race_ours(judge, args.old if name in args.old_sets else None)
        if args.peers != "none":
            results |= race_peers(judge, name, args.peers == "all")
        sets[name] = dict(sorted(results.items(), key=lambda item: order(item[1])))
        print(f"**{TITLES[name]}**\n\n{describe(sets[name], defaults)}\n", flush=True)
    if len(sets) > 1 and args.peers != "none":
        plot(sets)


if __name__ == "__main__":
    main()
