"""What splitting rows costs on two ranks, and a model of a whole `lockstep` solve on many."""

import json
import subprocess
import sys
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path
from pkgutil import resolve_name
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

import h5py
import numpy as np

from benchmarks.common import L2, data_file, launcher, parser, table
from benchmarks.machine import measure
from mpibcd.data.store.tile import Arrays
from mpibcd.engine.session import Session
from mpibcd.engine.solve import Request, solve
from mpibcd.parallel.cost import Machine
from mpibcd.parallel.launch import load_mpi
from mpibcd.parallel.mpi import MpiTeam
from mpibcd.precondition.shape import PILOT_ROWS, Shape
from mpibcd.runfile.run import load_run
from mpibcd.settings import Settings

ROUNDS, TICKS = 3, 30
#: The data that is modelled, with as many features as the data that is measured.
ROWS, FEATURES, RANKS = 4_000_000, 2000, (16, 64, 256)
TOLERANCES = {"`--tol 1e-3`": 1e-3, "default": None}
#: The parts of a solve. Time belongs to the innermost, and what is left to the iterations.
_PARTS = {
    "mpibcd.objectives.linear:LinearShard.measured": "sweeps",
    "mpibcd.solver.data_problem:DataProblem.sweep": "sweeps",
    "mpibcd.solver.data_problem:DataProblem.pull_back": "sweeps",
    "mpibcd.solver.data_problem:DataProblem.margins": "sweeps",
    "mpibcd.precondition.factors:_products": "sample",
    "mpibcd.engine.loops.rows.worker:Worker.precondition": "factors",
    "mpibcd.engine.loops.rows.worker:Worker.sweep": "iterations",
    "mpibcd.parallel.mpi:MpiTeam._count": "collectives",
}


def update_seconds(path: Path, method: str, team: MpiTeam, output: Path) -> list[float]:
    """From one update's end to the next, with one agent and with two, taking turns."""
    sessions, found = {1: Session(team), 2: Session(team)}, []
    for agents in [*sessions] * ROUNDS:
        settings = Settings(method=method, l2=L2, tol=0, max_ticks=TICKS, agents=agents)
        request = Request(settings=settings, data=path, output=output, force=True)
        solve(request, team, sessions[agents])
        found.append(np.mean([np.median(np.diff(log.seconds)) for log in load_run(output).ranks]))
        team.allgather(None)
    return np.median(np.reshape(found, (ROUNDS, 2)), axis=0).tolist()


def profile(
    data: Any, tol: float | None, session: Session, precondition: str = "auto"
) -> dict[str, Any]:
    """This rank's seconds and calls in each part of a `lockstep` solve, without its waiting."""
    settings = Settings(method="lockstep", l2=L2, tol=tol, precondition=precondition)
    request = Request(settings=settings, data=data)
    team, stack = session.team, ["iterations"]
    solve(request, team, session)  # which loads, and compiles
    seconds: dict[str, float] = dict.fromkeys(_PARTS.values(), 0.0)
    calls: Counter[str] = Counter()

    def timed(function: Callable[..., Any], part: str) -> Callable[..., Any]:
        def call(*arguments: Any, **keywords: Any) -> Any:
            stack.append(part)
            began = team.busy()
            result = function(*arguments, **keywords)
            taken = team.busy() - began
            seconds[stack.pop()] += taken
            seconds[stack[-1]] -= taken
            calls[part] += 1
            return result

        return call

    with ExitStack() as patches:
        for name, part in _PARTS.items():
            patches.enter_context(patch(name.replace(":", "."), timed(resolve_name(name), part)))
        began, sent = team.busy(), team.bytes_sent
        info = solve(request, team, session).info
        seconds["iterations"] += team.busy() - began
    assert info
    return {"seconds": seconds, "calls": calls, "sent": team.bytes_sent - sent, "rows": info.rows}


def on_ranks(folder: Path) -> None:
    """Print every measurement as JSON."""
    found: dict[str, Any] = {"updates": [], "solves": {}}
    with closing(MpiTeam(load_mpi().COMM_WORLD)) as team, TemporaryDirectory() as scratch:
        output = Path(team.broadcast(scratch), "run.h5")
        for name, method in (("dense40k", "gradient"), ("narrow400k", "accelerated")):
            seconds = update_seconds(folder / f"{name}.h5", method, team, output)
            found["updates"].append([name, method, *seconds])
        with h5py.File(path := folder / "like400k.h5") as file:
            rows = slice(team.size * ROWS // RANKS[-1])
            share = Arrays(file["X"][rows], file["y"][rows])
        sessions = [(path, Session(team)), (share, Session(team))]
        for name, tol in TOLERANCES.items():
            found["solves"][name] = [profile(data, tol, session) for data, session in sessions]
        if team.rank == 0:
            print(json.dumps(found))


def modelled(whole: Any, share: Any, machine: Machine, ranks: int) -> dict[str, float]:
    """The seconds of a solve by part, from two-rank profiles of a `whole` set and a small `share`.

    The first gives the work and the number of steps, and the second what a step costs besides.
    """
    seconds, calls = whole["seconds"], whole["calls"]
    shapes = (Shape(n, FEATURES, n * FEATURES, 4, 1) for n in (ROWS, whole["rows"]))
    sampled = [shape.factor_rows() + sum(PILOT_ROWS) for shape in shapes]
    work = seconds["sweeps"] * ROWS / whole["rows"] + seconds["sample"] * sampled[0] / sampled[1]
    parts = {"shared": 2 * work / ranks}
    for part in ("factors", "iterations"):
        parts[part] = calls[part] * share["seconds"][part] / share["calls"][part]
    # Two ranks count half of what many do.
    carried = machine.sum(whole["sent"], ranks) - machine.sum(0, ranks)
    parts["messages"] = carried + calls["collectives"] * machine.sum(0, ranks)
    return parts


def main() -> None:
    folder = parser(__doc__).parse_args().folder
    for name in ("dense40k", "narrow400k", "like400k"):
        data_file(folder, name)
    words = [*launcher(2), "-m", "benchmarks.splitting_rows", "on-ranks", str(folder)]
    found = json.loads(
        subprocess.run(words, check=True, stdout=subprocess.PIPE, timeout=900).stdout
    )
    sizes = {"dense40k": "40,000 × 2000", "narrow400k": "400,000 × 200"}
    updates = [
        [sizes[name], f"`{method}`", f"{1e3 * one:.1f}", f"{1e3 * two:.1f}", f"{one / two:.2f}"]
        for name, method, one, two in found["updates"]
    ]
    print(table(["data", "method", "one agent, ms", "two agents, ms", "ratio"], updates))

    machines, rows = measure(ROWS, "float32"), []
    for name, profiles in found["solves"].items():
        for ranks in RANKS:
            models = [modelled(profiles[0], profiles[1], m, ranks) for m in machines.values()]
            alone = sum(modelled(profiles[0], profiles[1], Machine(), 1).values())
            row = [name, ranks, *(f"{1e3 * models[0][part]:,.0f}" for part in list(models[0])[:3])]
            for parts in models:
                row += [
                    f"{1e3 * parts['messages']:,.0f}",
                    f"{alone / ranks / sum(parts.values()):.0%}",
                ]
            rows.append(row)
    columns = [f"{name}: {what}" for name in machines for what in ("messages, ms", "efficiency")]
    parts_named = ["sweeps and samples, ms", "factors, ms", "steps, ms"]
    print(
        f"\n**A model, not a measurement:** a whole `lockstep` solve on {ROWS:,} × {FEATURES} "
        f"rows like Epsilon's, set-up included.\n"
    )
    print(table(["tolerance", "ranks", *parts_named, *columns], rows))


if __name__ == "__main__":
    if sys.argv[1:2] == ["on-ranks"]:
        on_ranks(Path(sys.argv[2]))
    else:
        main()
