"""The root attributes that say how, where and on what a run was made."""

import json
import platform
import sys
from dataclasses import asdict
from datetime import UTC, datetime
from typing import Any

from mpibcd.data.info import DataInfo
from mpibcd.engine.task import Task
from mpibcd.parallel.launch import slurm_ids

_PACKAGES = ("mpibcd", "numpy", "scipy", "numba", "h5py", "mpi4py")


def describe_run(
    task: Task, info: DataInfo | None, minimum: float | None, warm_start: str
) -> dict[str, Any]:
    """The attributes known before the first tick. A resumed run keeps those it had."""
    given, team, simulation = asdict(task.settings), task.grid.team, task.simulation
    versions = {name: sys.modules[name].__version__ for name in _PACKAGES if name in sys.modules}
    used = {name: value for name, value in given.items() if value is not None}
    if "problem_options" in used:
        used["problem_options"] = json.dumps(used["problem_options"], default=str)
    first = {
        "step": 1.0,
        "coverage": "neither",
        "backoffs": 0,
        "resumes": -1,
        "warm_start": warm_start,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        **({} if minimum is None else {"minimum": minimum}),
        **({"schedule": simulation.schedule} if simulation else {}),
    }
    attributes = {
        **first,
        **(task.checkpoint.attributes if task.checkpoint else {}),
        **used,
        "settings": json.dumps(given, default=str),
        "engine": "simulator" if simulation else "mpi",
        "ranks": task.agents,
        "staleness": task.staleness,
        "setup_seconds": task.setup_seconds,
        "dtype": task.shard.dtype.name,
        "precondition": task.precondition,
        "data_path": info.path if info else "",
        "data_fingerprint": info.fingerprint if info else "",
        "versions": json.dumps({"python": platform.python_version(), **versions}),
        "mpi_library": team.library,
        "hosts": list(team.hosts) * max(task.agents // team.size, 1),
        "slurm": json.dumps(slurm_ids()),
    }
    for name in "gap_bound", "gap_estimate", "verdict":
        attributes.pop(name, None)
    attributes["resumes"] += 1
    return attributes
