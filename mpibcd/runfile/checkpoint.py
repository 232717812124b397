"""Read back what a solve needs in order to continue a run, or to start from its solution."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mpibcd.errors import InputError
from mpibcd.objectives.centring import Centring
from mpibcd.objectives.objective import Vector
from mpibcd.objectives.variables import Variables
from mpibcd.parallel.team import Team
from mpibcd.registry import METHODS
from mpibcd.runfile.format import (
    RESUMABLE,
    attributes_of,
    check_layout,
    given_settings,
    open_run,
    read_centring,
    read_header,
    require_dataset,
)
from mpibcd.settings import Settings, flag


@dataclass(frozen=True)
class StoredRows:
    """A table in a checkpoint's `/state`, which no rank holds whole. Iterating is collective."""

    path: Path
    name: str
    count: int
    team: Team | None = None

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[Vector]:
        team = self.team or Team()
        for index in range(self.count):
            row: Any = None
            if team.rank == 0:
                with open_run(self.path) as file:
                    row = file[self.name][index]
            yield team.broadcast(row)


@dataclass(frozen=True)
class Checkpoint:
    """A run at its last tick."""

    path: Path
    attributes: dict[str, Any]
    solution: dict[str, Any]
    state: dict[str, Any]
    variables: Variables
    ranks: list[dict[str, float]]
    test: dict[str, float]
    centring: Centring | None
    #: The solution in the solver's coordinates, which differ from the user's by the `centring`.
    x: Vector

    def shared(self, team: Team) -> "Checkpoint":
        """The checkpoint whose tables of state come to `team` from the file, a row at a time."""
        state = {
            name: replace(value, team=team) if isinstance(value, StoredRows) else value
            for name, value in self.state.items()
        }
        return replace(self, state=state)

    @property
    def tick(self) -> int:
        """The tick it reached."""
        return int(self.attributes["ticks"])

    def finished(self, settings: Settings) -> bool:
        """Whether resuming with `settings` has nothing to do."""
        reason = self.attributes["stop_reason"]
        if reason == "max_ticks":
            return settings.max_ticks <= self.tick
        return reason not in RESUMABLE

    def require_same_settings(self, settings: Settings, schedule: str | None, ranks: int) -> None:
        """Refuse, naming every difference, a solve that would not continue the same run."""
        given = given_settings(self.attributes)
        pairs = [("the simulator's schedule", self.attributes.get("schedule"), schedule)]
        name = "the number of ranks" + " (or --agents)" * (
            not METHODS[settings.method].line_searches
        )
        pairs.append((name, str(self.attributes["ranks"]), str(ranks)))
        for setting in fields(settings):
            now = json.loads(json.dumps(getattr(settings, setting.name), default=str))
            # To name what the solver chose changes nothing, but a given `tol` is another stop.
            used = None if setting.name == "tol" else self.attributes.get(setting.name)
            if not setting.metadata.get("free") and (now is None or now != used):
                pairs.append((flag(setting.name), given.get(setting.name, setting.default), now))
        if changed := differences(pairs):
            raise self._refusal(changed)

    def require_same_data(self, fingerprint: str, size: int) -> None:
        """Refuse other data."""
        if self.attributes["data_fingerprint"] != fingerprint:
            raise self._refusal(
                f"the data differs from that of the run ({self.attributes['data_path']}, "
                f"fingerprint {self.attributes['data_fingerprint']}; now {fingerprint})"
            )
        if len(self.solution["x"]) != size:
            raise self._refusal(f"x had {len(self.solution['x'])} entries and now has {size}")

    def _refusal(self, difference: str) -> InputError:
        return InputError(
            f"cannot resume {self.path}: {difference}. Repeat the first command, or start a new "
            "run from this one's solution with --warm-start"
        )


def differences(pairs: Iterable[tuple[str, Any, Any]]) -> str:
    """In words, which of the (name, then, now) have changed."""

    def shown(value: Any) -> str:
        if isinstance(value, list):
            return ",".join(map(str, value)) or "a label for each row"
        return "unset" if value is None else str(value)

    return "; ".join(
        f"{name} was {shown(a)} and is now {shown(b)}" for name, a, b in pairs if a != b
    )


def read_checkpoint(path: Path) -> Checkpoint:
    """The end of the run at `path`, which must be whole: its logs are about to be continued."""
    try:
        with open_run(path) as file:
            return _checkpoint(path, file)
    except InputError as error:
        raise InputError(f"cannot resume: {error}") from error


def _checkpoint(path: Path, file: h5py.File) -> Checkpoint:
    attributes = read_header(file)
    check_layout(file)
    if attributes["stop_reason"] in (*RESUMABLE, "max_ticks") and "newton_from" not in attributes:
        method, size = METHODS[attributes["method"]], len(file["solution/x"])
        for name, shape in method.state_shapes(size, file.get("state", {})).items():
            require_dataset(file, f"state/{name}", shape)
    variables = Variables()
    for index in reversed(range(len(file["phases"]))):
        phase = file[f"phases/{index}"]
        if len(phase):
            variables = Variables.stored(phase)
            break
    solution = {name: dataset[()] for name, dataset in file["solution"].items()}
    x = solution["x"]
    if centring := read_centring(file):
        intercepts = file["trajectory/centred_intercept"][-1]
        x = np.append(x[: -len(intercepts)], intercepts)
    state = {
        name: StoredRows(path, stored.name, len(stored)) if stored.ndim > 1 else stored[()]
        for name, stored in file.get("state", {}).items()
    }
    return Checkpoint(
        path,
        attributes,
        solution,
        state,
        variables,
        [attributes_of(file[f"ranks/{rank}"]) for rank in range(attributes["ranks"])],
        attributes_of(file["test"]) if "test" in file else {},
        centring,
        x,
    )


def read_start(source: Any, size: int, intercept: bool, classes: int) -> Vector:
    """A run's solution or an array as the start of a problem with `size` coordinates.

    An `intercept` starts at 0 where the source has none.
    """
    intercepts = intercept * classes
    if isinstance(source, Path):
        with open_run(source) as file:
            require_dataset(file, "solution/x", (None,))
            x, name = file["solution/x"][()], str(source)
            had = classes * bool(read_header(file)["intercept"])
    else:
        try:
            x, name = np.array(source, np.float64).ravel(), "the array"
        except (TypeError, ValueError):
            raise InputError("--warm-start must be a run file or an array of numbers") from None
        had = intercepts * (len(x) == size)
    if len(x) - had != size - intercepts:
        raise InputError(
            f"cannot warm-start from {name}: it has {(len(x) - had) // classes} features, "
            f"and this problem has {(size - intercepts) // classes}"
        )
    if not np.isfinite(x).all():
        raise InputError(f"cannot warm-start from {name}: its solution is not finite")
    return np.append(x, np.zeros(intercepts))[:size]


@dataclass(frozen=True)
class Recording:
    """The schedule of a run: for each rank, its ticks and its τ.

    `settings` are those of its problem and method, with which a simulation retraces it.
    """

    logs: list[tuple[Any, Any]]
    blocks: tuple[int, ...]
    staleness: int
    ticks: int
    settings: dict[str, Any]


def read_schedule(path: Path) -> Recording:
    """The schedule of the run at `path`, which must keep within its own staleness bound."""
    with open_run(path) as file:
        attributes = read_header(file)
        check_layout(file, measures=())
        groups = [file[f"ranks/{rank}"] for rank in range(attributes["ranks"])]
        logs = [(group["tick"][()], group["tau"][()]) for group in groups]
        blocks = tuple(file["blocks"][()].tolist())
    staleness, ticks = attributes["staleness"], attributes["ticks"]
    given = given_settings(attributes)
    kept = [s.name for s in fields(Settings) if not {"free", "injected"} & set(s.metadata)]
    settings = {name: given[name] for name in kept if name in given} | {"tol": 0.0}
    recording = Recording(logs, blocks, staleness, ticks, settings)
    for updates, taus in logs:
        gaps, ages = np.diff(updates, prepend=-1, append=ticks), updates[:, None] - taus
        if gaps.min() < 1 or gaps.max() > staleness or not ((ages >= 0) & (ages < staleness)).all():
            raise InputError(f"the log of {path} breaks Assumption 2: see `mpibcd verify`")
    return recording
