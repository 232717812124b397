"""Read a job file and its overrides into checked keys. Importing this does not import NumPy."""

import json
import tomllib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from mpibcd.checks import checked, suggestion
from mpibcd.data.options import INTERNAL, ReadOptions
from mpibcd.errors import InputError
from mpibcd.settings import DEFINING, Settings

#: Keys that belong to the whole job, so they cannot be swept.
JOB_KEYS = ("title", "panels", "against", "stability", "minimum")
SETTING_KEYS = tuple(field.name for field in fields(Settings) if field.name != "problem_options")
#: Settings that say how long a run is and what it records, and so stay out of its name.
_UNNAMED = {f.name for f in fields(Settings) if "free" in f.metadata} - {"agents"}
#: What a figure's horizontal axis may show: t, t/B or the time spent.
AXES = ("ticks", "windows", "seconds")
_SYNTH = ("rows", "features", "seed", "test_rows", "nonzeros", "like", "dtype")
_KEYS = (
    *JOB_KEYS,
    *SETTING_KEYS,
    *("data", "engine", "ranks", "schedule"),
    *(f"synth.{name}" for name in _SYNTH),
    *(f"read.{field.name}" for field in fields(ReadOptions) if field.name not in INTERNAL),
)
_TABLES = ("sweep", "synth", "read", "problem_options")
#: Keys whose single value may be a list.
_LISTS = (
    "against",
    "read.positive",
    "read.ignore_columns",
    "read.keep_columns",
    "read.categorical",
    "problem_options.",
)
#: The command line's words for keys that a job names otherwise.
_ELSEWHERE = {"input_format": "read.format"}
#: Keys that change the function to minimise.
_DEFINING = (*DEFINING, "data", "synth.", "read.")


@dataclass(frozen=True)
class Job:
    """`fixed` holds what all runs share. Each of `runs` meets every combination in `sweep`.

    Keys are dotted.
    """

    path: Path
    fixed: Mapping[str, Any]
    sweep: Mapping[str, list[Any]]
    runs: Sequence[Mapping[str, Any]] = ({},)
    title: str | None = None
    #: The swept key whose values each get a panel of the figure.
    panels: str | None = None
    #: One of `AXES`, or several for a row of panels each.
    against: str | list[str] = "ticks"
    #: Whether a divergence is a result, and the figure a map of the outcomes.
    stability: bool = False
    #: f*, or `solve` to find it with one more run.
    minimum: float | str | None = None

    def __post_init__(self) -> None:
        checked("stability", self.stability, bool)
        if self.title is not None:
            checked("title", self.title, str)
        if self.panels is not None:
            checked("panels, which names a swept key,", self.panels, str, choices=self.varied)
        for axis in self.axes:
            checked("against", axis, str, choices=AXES)
        if self.minimum is None:
            return
        if self.minimum != "solve":
            checked('minimum, unless it is "solve",', self.minimum, float)
        for key in self.varied:
            values = self.sweep.get(key) or [run.get(key) for run in self.runs]
            if values.count(values[0]) < len(values) and key.startswith(_DEFINING):
                raise InputError(
                    f"one minimum cannot serve a sweep over {key}: remove it, or pass "
                    "--set minimum=null"
                )

    @property
    def varied(self) -> list[str]:
        """The keys that tell runs apart."""
        return list(dict.fromkeys([*(key for run in self.runs for key in named(run)), *self.sweep]))

    @property
    def axes(self) -> list[str]:
        """`against` as a list."""
        return (
            self.against if isinstance(self.against, list) and self.against else [str(self.against)]
        )


def named(run: Mapping[str, Any]) -> dict[str, Any]:
    """The keys of a [[runs]] table that go into its file's name."""
    return {key: value for key, value in run.items() if key not in _UNNAMED}


def read_job(path: Path, overrides: Iterable[tuple[str, Any]] = ()) -> Job:
    """The job at `path`. An override replaces a key, sweeps it if a list, and drops it if None."""
    content = _parsed(path)
    fixed: dict[str, Any] = {}
    sweep: dict[str, list[Any]] = {}
    try:
        runs = _runs(content.pop("runs", [{}]))
        for key, value in _flattened(content):
            swept, name = key.startswith("sweep."), key.removeprefix("sweep.")
            _require_known(name)
            if name in fixed or name in sweep:
                raise InputError(f"{name} is given twice: keep it either in [sweep] or outside")
            if swept and any(name in run for run in runs):
                raise InputError(f"{name} is given twice: keep it either in [sweep] or in [[runs]]")
            if not swept and _means_sweep(name, value):
                raise InputError(f"{name} takes one value: put a list of values under [sweep]")
            (sweep if swept else fixed)[name] = _values(name, value) if swept else value
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    for key, value in overrides:
        try:
            name = key.removeprefix("sweep.")
            listed = any(name in named(run) for run in runs)
            _override(fixed, sweep, f"sweep.{name}" if listed else key, value)
            rests = [{k: v for k, v in run.items() if k != name} for run in runs]
            runs = list({repr(named(run)): run for run in rests}.values())
        except InputError as error:
            raise InputError(f"--set: {error}") from None
    whole = {key: fixed.pop(key) for key in JOB_KEYS if key in fixed}
    return Job(path, fixed, sweep, runs, **whole)


def _parsed(path: Path) -> dict[str, Any]:
    try:
        content = path.read_bytes()
        return tomllib.loads(content.decode(json.detect_encoding(content)))
    except OSError as error:
        raise InputError(f"cannot read the job file {path}: {error.strerror}") from None
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"the job file {path} is not TOML: {error}") from None


def _flattened(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in table.items():
        key = prefix + name.replace("-", "_")
        if isinstance(value, dict) and key.removeprefix("sweep.") in _TABLES:
            yield from _flattened(value, f"{key}.")
        else:
            yield key, value


def _runs(tables: Any) -> list[dict[str, Any]]:
    if not (isinstance(tables, list) and tables and all(isinstance(t, dict) for t in tables)):
        raise InputError(f"runs must be a list of tables, each under [[runs]], not {tables!r}")
    runs = [dict(_flattened(table)) for table in tables]
    for key, value in (pair for run in runs for pair in run.items()):
        _require_known(key)
        if key in JOB_KEYS:
            raise InputError(f"{key} belongs to the whole job, above the first [[runs]]")
        if _means_sweep(key, value):
            raise InputError(f"{key} takes one value: put a list of values under [sweep]")
    return runs


def _require_known(key: str) -> None:
    if key in _KEYS or key.startswith("problem_options."):
        return
    if key in _TABLES:
        raise InputError(f"{key} is a table: name a key in it, as {key}.KEY")
    table, dot, last = key.rpartition(".")
    if dot and table in _TABLES and last in _KEYS:
        raise InputError(f"unknown key {key!r}; {last} belongs above the first [table]")
    if dot and table not in _TABLES and (hint := suggestion(table, _TABLES)):
        raise InputError(f"unknown table {table!r}{hint}")
    moved = _ELSEWHERE.get(key) or next((k for k in _KEYS if k.endswith(f".{key}")), None)
    hint = f"; did you mean {moved!r}?" if moved else suggestion(key, _KEYS + _TABLES)
    raise InputError(f"unknown key {key!r}{hint or '. The keys are ' + ', '.join(_KEYS)}")


def _means_sweep(key: str, value: Any) -> bool:
    return isinstance(value, list) and not key.startswith(_LISTS)


def _values(key: str, values: Any) -> list[Any]:
    if key in JOB_KEYS:
        raise InputError(f"{key} belongs to the whole job, outside [sweep], and cannot be swept")
    if not isinstance(values, list) or not values:
        raise InputError(f"the sweep over {key} needs a list of values, not {values!r}")
    for position, value in enumerate(values):
        if value in values[:position]:
            raise InputError(f"the sweep over {key} has {value!r} twice")
    return values


def _override(fixed: dict[str, Any], sweep: dict[str, list[Any]], key: str, value: Any) -> None:
    name = key.removeprefix("sweep.")
    _require_known(name)
    if name == "data" and value is not None:
        for table in (fixed, sweep):
            for replaced in [other for other in table if other.startswith("synth.")]:
                del table[replaced]
    fixed.pop(name, None)
    if value is None:
        sweep.pop(name, None)
    elif name != key or name in sweep or _means_sweep(name, value):
        # One value stays a sweep, so that the run keeps the file name it has in the whole job.
        sweep[name] = _values(name, value if isinstance(value, list) else [value])
    else:
        fixed[name] = value
