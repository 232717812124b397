"""Name runs by the settings in which they differ."""

from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from mpibcd.registry import METHODS
from mpibcd.runfile.run import Run
from mpibcd.settings import Settings

_SYMBOLS = {"staleness": "B", "step": "γ", "l2": "λ", "l1": "λ₁"}
#: Settings whose values speak for themselves.
_BARE = ("problem", "data", "method", "engine", "schedule", "dtype")
#: Values that have words of their own.
_WORDS = {
    ("schedule", "messages"): "messages delayed",
    ("schedule", "updates"): "messages and updates delayed",
    ("schedule", "worst"): "every message B − 1 ticks old",
    ("precondition", "whiten"): "whitened",
    ("precondition", "factors"): "factors removed",
}
#: Settings that leave the path of a run alone. They label runs that differ in nothing else.
_MINOR = ("tol", "max_ticks", "time_limit", "sample_every", "checkpoint_every", "hang_timeout")


def differences(runs: Sequence[Run]) -> list[dict[str, str]]:
    """For each run, a phrase for each setting that is not the same in all of them."""
    described = [_described(run) for run in runs]
    names = list(dict.fromkeys(name for settings in described for name in settings))
    varied = [name for name in names if len({repr(each.get(name)) for each in described}) > 1]
    varied = [name for name in varied if name not in _MINOR] or varied
    return [{name: phrase(name, each.get(name)) for name in varied} for each in described]


def labels(runs: Sequence[Run]) -> list[str]:
    """A distinct short name for each run, such as `B = 10`, or its file's name if need be."""
    names = [", ".join(filter(None, each.values())) for each in differences(runs)]
    files = [run.path.name for run in runs]
    if len(set(files)) < len(files):
        files = [str(run.path) for run in runs]
    return [
        file if not name else f"{name} ({file})" if names.count(name) > 1 else name
        for name, file in zip(names, files, strict=True)
    ]


def data_name(run: Run) -> str:
    """The name of the run's data file, marked if the data is synthetic. Empty without a file."""
    name = Path(run.attributes.get("data_path", "")).name
    return f"{name} (synthetic)" if run.data.get("synthetic") else name


def processes(run: Run) -> int | None:
    """The number of MPI ranks, or None in the simulator."""
    simulated = run.attributes.get("engine") == "simulator"
    return None if simulated else len(run.attributes.get("hosts", run.ranks))


def workers(run: Run) -> str:
    """Who did the work, such as `4 MPI ranks` or `20 simulated agents`."""
    ranks, agents = processes(run), len(run.ranks)
    text = f"{ranks} MPI rank" if ranks else f"{agents} simulated agent"
    text += "s" * ((ranks or agents) > 1)
    return f"{text} as {agents} agents" if ranks and 1 < agents < ranks else text


def _described(run: Run) -> dict[str, Any]:
    # Settings as given: a step that the solver chose follows from the others.
    # A run from an earlier release had the default of any setting that it does not record.
    settings: dict[str, Any] = {setting.name: setting.default for setting in fields(Settings)}
    settings.update(run.settings)
    settings.pop("staleness", None)
    options = settings.pop("problem_options", None) or {}
    return {
        "problem": run.problem,
        "data": data_name(run) or None,
        "method": run.method,
        "n" if processes(run) is None else "ranks": processes(run) or len(run.ranks),
        "staleness": run.staleness if METHODS[run.method].uses_staleness else None,
        **settings,
        **{f"problem {name}": value for name, value in options.items()},
        "engine": run.attributes.get("engine"),
        "schedule": run.attributes.get("schedule") or None,
    }


def phrase(name: str, value: Any) -> str:
    """A setting and its value in words, such as `B = 10`. Empty if it is unset."""
    if value is None or value is False:
        return ""
    if name in _BARE or (name, str(value)) in _WORDS:
        return _WORDS.get((name, str(value)), str(value))
    words = _SYMBOLS.get(name, name.replace("_", " "))
    if value is True:
        return words
    return f"{words} = {value:g}" if isinstance(value, float) else f"{words} = {value}"
