"""The bytes that a rank sends, and its memory beyond its data, on 4, 16 and 64 ranks.

These are counts, so ranks may outnumber cores. One launch makes every run.
"""

import json
import subprocess
import sys
import time
import tracemalloc
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest.mock import patch

import h5py
import numpy as np

from benchmarks.common import L2, launcher, parser, table
from mpibcd.data.synth import synthesize
from mpibcd.engine.loops.rows.worker import Worker
from mpibcd.engine.session import Session
from mpibcd.engine.solve import Request, solve
from mpibcd.parallel.launch import load_mpi
from mpibcd.parallel.mpi import MpiTeam
from mpibcd.parallel.team import Team
from mpibcd.settings import Settings

RANKS, AGENTS, FEATURES = (4, 16, 64), 4, 32
TALL, SHORT = 512_000, 128_000
#: At B = 1 no message is overtaken and dropped, so the count is the most that an update can send.
_GRID = Settings(method="gradient", agents=AGENTS, staleness=1, max_ticks=20, sample_every=20)
CASES = [
    (_GRID, SHORT),
    *((Settings(method=m, max_ticks=8), n) for m in ("lockstep", "quorum") for n in (SHORT, TALL)),
]


def _measure(settings: Settings, data: Path, team: MpiTeam) -> dict[str, float]:
    """Collective: the figures of one run, on rank 0."""
    output = data.with_name("traffic-run.h5")
    request = Request(
        settings=replace(settings, l2=L2, tol=0), data=data, output=output, force=True
    )
    session = Session(team)
    session.load(request.settings, data, request.read_options, None)
    # A tick by rows may take several sweeps, each with its messages.
    with patch.object(Worker, "sweep", autospec=True, side_effect=Worker.sweep) as sweep:
        tracemalloc.start()
        solve(request, team, session)
        peaks = team.gather(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    sweeps = team.gather(sweep.call_count or settings.max_ticks)
    if team.rank:
        return {}
    with h5py.File(output) as run:
        sent = run["processes/bytes_sent"][()] / sweeps
    output.unlink()
    return {
        "sent": np.median(sent[1:]),
        "first_sent": sent[0],
        "memory": np.median(peaks[1:]),
        "first_memory": peaks[0],
    }


def _warm_up(folder: Path, team: Team) -> None:
    """Import and compile what the runs need, which would otherwise count as their memory."""
    for settings in dict.fromkeys(settings for settings, _ in CASES):
        brief = replace(settings, max_ticks=1, agents=settings.agents and 1)
        solve(Request(settings=brief, data=_path(folder, SHORT)), team)


def on_ranks(folder: Path) -> None:
    """Make every run, each on the first so many ranks, and keep the figures in traffic.json."""
    mpi, found = load_mpi(), []
    with closing(MpiTeam(mpi.COMM_WORLD)) as world:
        _warm_up(folder, world)
        for ranks in RANKS:
            team: Any = world.split(world.rank < ranks)
            for settings, rows in CASES if world.rank < ranks else ():
                case = {"method": settings.method, "rows": rows, "ranks": ranks}
                found.append(case | _measure(settings, _path(folder, rows), team))
            everyone = world.start_sum(np.zeros(1))
            while not everyone():
                time.sleep(0.2)
        if world.rank == 0:
            (folder / "traffic.json").write_text(json.dumps(found))


def _path(folder: Path, rows: int) -> Path:
    return folder / f"traffic{rows}.h5"


def measured(folder: Path, again: bool = False) -> list[dict[str, Any]]:
    """The figures of every run, from `folder` if they are there."""
    if again or not (folder / "traffic.json").exists():
        folder.mkdir(parents=True, exist_ok=True)
        for rows in (TALL, SHORT):
            if not _path(folder, rows).exists():
                synthesize(_path(folder, rows), rows=rows, features=FEATURES)
        _warm_up(folder, Team())  # or every rank would compile
        words = [*launcher(RANKS[-1]), "-m", "benchmarks.traffic", "on-ranks", str(folder)]
        subprocess.run(words, check=True, timeout=3600)
    return json.loads((folder / "traffic.json").read_text())


def main() -> None:
    runs = measured(parser(__doc__).parse_args().folder, again=True)
    header = [
        "method",
        "rows",
        "ranks",
        "bytes sent a sweep",
        "by rank 0",
        "memory, MB",
        "of rank 0",
    ]
    rows = [
        [
            f"`{run['method']}`",
            f"{run['rows']:,}",
            run["ranks"],
            *(f"{run[name]:,.0f}" for name in ("sent", "first_sent")),
            *(f"{run[name] / 1e6:.2f}" for name in ("memory", "first_memory")),
        ]
        for run in sorted(runs, key=lambda run: (run["method"], run["rows"], run["ranks"]))
    ]
    print(table(header, rows))


if __name__ == "__main__":
    if sys.argv[1:2] == ["on-ranks"]:
        on_ranks(Path(sys.argv[2]))
    else:
        main()
