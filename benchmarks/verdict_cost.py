"""What the default stop's proof adds to a `lockstep` solve that `--tol` stops at the same gap."""

import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks.common import L2, TITLES, data_file, launcher, parser, table

ROUNDS = 5
CASES: list[tuple[str, str, dict[str, Any]]] = [
    ("fashion", "L2", {"l2": L2}),
    ("fashion", "L2, intercept", {"l2": L2, "intercept": True}),
    ("fashion", "L1", {"l1": 3.0, "l2": 0.0}),
    ("dense100k", "L2", {"l2": L2}),
    ("sparse", "L2", {"l2": L2}),
]


def time_all(folder: Path) -> None:
    """On every rank: both stops in turn, on data that is loaded once."""
    from mpi4py import MPI

    from mpibcd.engine.request import Request
    from mpibcd.engine.session import Session
    from mpibcd.engine.solve import solve
    from mpibcd.parallel.mpi import MpiTeam
    from mpibcd.settings import Settings

    team = MpiTeam(MPI.COMM_WORLD)
    session, rows = Session(team), []
    for name, penalty, options in CASES:
        default = Request(
            settings=Settings(method="lockstep", **options), data=folder / f"{name}.h5"
        )
        ending = solve(default, team, session).ending
        reached = ending.solution["gradient_norm"] / ending.attributes["start_gradient_norm"]
        given = replace(default, settings=replace(default.settings, tol=1.05 * reached))
        runs = [solve(each, team, session).ending.attributes for each in [given, default] * ROUNDS]
        by_tol, by_proof = (median(run["seconds"] for run in runs[k::2]) for k in (0, 1))
        ticks = f"{runs[0]['ticks']}, {runs[1]['ticks']}"
        figures = f"{by_tol:.2f}", f"{by_proof:.2f}", f"{by_proof / by_tol:.2f}"
        rows.append((TITLES[name], penalty, f"{runs[1]['gap_bound']:.0e}", ticks, *figures))
    if team.rank == 0:
        print(json.dumps(rows))
    team.close()


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--on-ranks", action="store_true", help="for its own use")
    args = options.parse_args()
    if args.on_ranks:
        return time_all(args.folder)
    for name, _, _ in CASES:
        data_file(args.folder, name)
    command = [*launcher(2), "-m", "benchmarks.verdict_cost", "--on-ranks", *sys.argv[1:]]
    rows = subprocess.run(command, check=True, stdout=subprocess.PIPE, timeout=3600).stdout
    header = "data", "penalty", "proven gap", "ticks of each", "`--tol`, s", "default, s", "ratio"
    return print(table(header, json.loads(rows)))


if __name__ == "__main__":
    main()
