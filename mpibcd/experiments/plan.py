"""Expand a job into its runs, each checked and given a file name."""

import hashlib
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

from mpibcd.checks import checked
from mpibcd.data.options import ReadOptions
from mpibcd.engine.schedules import SCHEDULES, Simulation
from mpibcd.errors import InputError
from mpibcd.experiments.jobfile import SETTING_KEYS, Job, named
from mpibcd.registry import LOSSES
from mpibcd.settings import Settings

_FLAG = r"(?<![\w'-])--([a-z0-9-]+)"
_MOST_RUNS = 10_000
#: Leaves room for the endings of claims and partial files within a name of 255 bytes.
_LONGEST_NAME = 150
#: The injected delays that stand for a schedule on real ranks.
_INJECTED = {
    "messages": {"delay_messages": True},
    "updates": {"delay_messages": True, "skip_ticks": True},
}


@dataclass(frozen=True)
class Trial:
    """One run of a job."""

    index: int
    #: The values of the swept keys.
    point: Mapping[str, Any]
    settings: Settings
    data: str | None
    #: The arguments of `synthesize`, if the job makes its data.
    synth: Mapping[str, Any]
    read_options: ReadOptions
    #: None for a run on real ranks.
    simulation: Simulation | None
    #: The real ranks that the job names.
    ranks: int | None

    @property
    def name(self) -> str:
        """The run file's stem, which stays the same when the sweep gains or loses values."""
        return file_name("_".join(f"{key}-{value}" for key, value in self.point.items()) or "run")

    def output(self, folder: Path) -> Path:
        """The run file."""
        return folder / f"{self.name}.h5"

    def data_path(self, folder: Path) -> Path | None:
        """The data file. Synthetic data has a subfolder, so every `folder`/*.h5 is a run."""
        if not self.synth:
            return Path(self.data).expanduser() if self.data else None
        recipe = "_".join(f"{key}-{value}" for key, value in sorted(self.synth.items()))
        return folder / "data" / f"{file_name(f'synthetic_{recipe}')}.h5"


def file_name(text: str) -> str:
    """`text` as one harmless path component. Different texts give different names."""
    name = re.sub(r"[^A-Za-z0-9_.+-]+|\.{2,}|^[.-]", "_", text)[:_LONGEST_NAME]
    if name == text:
        return name
    return f"{name}-{hashlib.sha256(text.encode(errors='backslashreplace')).hexdigest()[:8]}"


def plan(job: Job) -> list[Trial]:
    """Each listed run with every combination of the swept values, the last key varying fastest."""
    count = len(job.runs) * math.prod(map(len, job.sweep.values()))
    if count > _MOST_RUNS:
        raise InputError(f"{job.path} sweeps {count} runs, and a job may have {_MOST_RUNS}")
    trials = []
    for index, (run, *values) in enumerate(product(job.runs, *job.sweep.values())):
        point = {**named(run), **dict(zip(job.sweep, values, strict=True))}
        try:
            trials.append(_trial(index, point, {**job.fixed, **run, **point}))
        except InputError as error:
            # Settings are checked under their command-line names.
            text = re.sub(_FLAG, lambda match: match[1].replace("-", "_"), str(error))
            raise InputError(f"{job.path}: {text}") from None
    if len({trial.name.casefold() for trial in trials}) < count:
        raise InputError(f"{job.path}: two runs read the same, so they would share a name")
    if job.minimum == "solve" and trials[0].settings.problem not in LOSSES:
        raise InputError(f'{job.path}: minimum = "solve" is for problems on data')
    return trials


def _trial(index: int, point: Mapping[str, Any], keys: Mapping[str, Any]) -> Trial:
    engine = _optional(keys, "engine", str, choices=("mpi", "simulator")) or "mpi"
    schedule = _optional(keys, "schedule", str, choices=SCHEDULES)
    ranks = _optional(keys, "ranks", int, least=1)
    given = {key: keys[key] for key in SETTING_KEYS if keys.get(key) is not None}
    simulation = None
    if engine == "simulator":
        agents = given.pop("agents", None)
        simulation = Simulation(
            agents or ranks or Simulation.agents, schedule or Simulation.schedule
        )
    elif schedule:
        if schedule not in _INJECTED:
            raise InputError(f'the schedule {schedule} needs engine = "simulator"')
        given = {**_INJECTED[schedule], **given}
    settings = Settings(**given, problem_options=_table(keys, "problem_options") or None)
    if simulation:
        for key in ("delay_messages", "skip_ticks", "stall_chance", "slow_rank", "sweep_seconds"):
            if getattr(settings, key) != getattr(Settings, key):
                raise InputError(f"{key} is for real ranks; the simulator follows its schedule")
    data, synth = keys.get("data"), _synth(keys)
    for key in ("data", "read.labels_file", "read.weights_file"):
        path = keys.get(key)
        if path is not None and not (isinstance(path, str) and path and "\0" not in path):
            raise InputError(f"{key} must be a path, not {path!r}")
    if data and synth:
        raise InputError("give data or [synth], not both")
    if settings.problem in LOSSES and not (data or synth):
        raise InputError(f"the problem {settings.problem} needs data or a [synth] table")
    if settings.problem not in LOSSES:
        from mpibcd.problems.catalog import make_objective

        make_objective(settings.problem, settings.problem_options)
        if data or synth:
            raise InputError(f"the problem {settings.problem} takes neither data nor [synth]")
    options = ReadOptions(**_table(keys, "read"), regression=settings.regression)
    return Trial(
        index, point, settings, data, synth, options, simulation, None if simulation else ranks
    )


def _table(keys: Mapping[str, Any], name: str) -> dict[str, Any]:
    inside = {key: value for key, value in keys.items() if key.startswith(f"{name}.")}
    return {key[len(name) + 1 :]: value for key, value in inside.items() if value is not None}


def _optional(keys: Mapping[str, Any], key: str, kind: type, **rules: Any) -> Any:
    return None if keys.get(key) is None else checked(key, keys[key], kind, **rules)


def _synth(keys: Mapping[str, Any]) -> dict[str, Any]:
    synth = _table(keys, "synth")
    if synth and not {"rows", "features"} <= set(synth):
        raise InputError("[synth] needs rows and features")
    for name, least in {"rows": 2, "features": 1, "seed": 0, "test_rows": 0, "nonzeros": 1}.items():
        _optional(keys, f"synth.{name}", int, least=least)
    _optional(keys, "synth.like", str, choices=("epsilon",))
    _optional(keys, "synth.dtype", str, choices=("float32", "float64"))
    return synth
