"""Read a run file into memory. This needs h5py and NumPy, and no MPI."""

import json
import math
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from mpibcd.errors import InputError

FORMAT = "mpibcd-run"
NEWEST_VERSION = 1

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]


class InconsistentRun(InputError):
    """A readable run file whose parts are missing or contradict each other."""


@dataclass(frozen=True)
class Trajectory:
    """The true state at S sampled ticks. `x` has shape (S, m), and the others (S,)."""

    tick: Integers
    seconds: Floats
    objective: Floats
    gradient_norm: Floats
    x: Floats


@dataclass(frozen=True)
class RankLog:
    """One rank's U updates. `tau` has shape (U, n), and the other arrays (U,)."""

    tick: Integers
    tau: Integers
    seconds: Floats
    compute: Floats
    wait: Floats
    step: Floats
    momentum: Floats
    step_norm: Floats
    #: Seconds by activity, and peak memory in bytes.
    totals: Mapping[str, Any]

    @property
    def delays(self) -> Integers:
        """t − τ, shape (U, n)."""
        return self.tick[:, None] - self.tau


@dataclass(frozen=True)
class Phase:
    """From `tick` on, x = transform @ w, x = scale * w, or as before. Shapes: (m, m) and (m,)."""

    tick: int
    transform: Floats | None
    scale: Floats | None


@dataclass(frozen=True, repr=False)
class Run:
    """A run file's content. docs/run-file.md describes every field."""

    path: Path
    #: Every root attribute, as a plain Python value.
    attributes: Mapping[str, Any]
    #: The settings as given, with None where the solver chose.
    settings: Mapping[str, Any]
    method: str
    staleness: int
    step: float
    stop_reason: str
    #: T, the last tick.
    ticks: int
    #: n + 1 offsets into x.
    blocks: Integers
    #: x(T), shape (m,), with f and ‖∇f‖ there.
    x: Floats
    objective: float
    gradient_norm: float
    trajectory: Trajectory
    ranks: tuple[RankLog, ...]
    phases: tuple[Phase, ...]
    #: The attributes of /data, such as `rows` and `synthetic`. Empty without data.
    data: Mapping[str, Any]
    #: Metrics on the data's test split, if it has one.
    test: Mapping[str, Any]

    @property
    def problem(self) -> str:
        """The problem's name."""
        return str(self.setting("problem"))

    @property
    def slices(self) -> list[slice]:
        """Each rank's part of x."""
        return [slice(first, stop) for first, stop in pairwise(self.blocks.tolist())]

    def setting(self, name: str) -> Any:
        """A setting as used, or None if it has no value."""
        if name == "problem_options":
            return self.settings.get(name) or {}
        return self.attributes.get(name, self.settings.get(name))

    def __repr__(self) -> str:
        return (
            f"<Run {self.path}: {self.problem}, {self.method}, {len(self.ranks)} ranks, "
            f"{self.stop_reason} at tick {self.ticks}, f = {self.objective:.10g}>"
        )


@contextmanager
def open_run(path: str | os.PathLike[str]) -> Iterator[h5py.File]:
    """Open through Python: no lock is needed, and the caller's own handles do not clash with it."""
    with open(path, "rb") as raw, h5py.File(raw, "r") as file:
        yield file


def load_run(path: str | os.PathLike[str]) -> Run:
    """Read a finished run or a checkpoint, or raise `InputError` saying what is wrong with it."""
    path = Path(path)
    if not path.is_file():
        raise InputError(f"the run {path} {'is not a file' if path.exists() else 'does not exist'}")
    if not os.access(path, os.R_OK):
        raise InputError(f"no permission to read the run {path}")
    if not h5py.is_hdf5(path):
        raise InputError(f"{path} is not a run file: it is not HDF5")
    try:
        with open_run(path) as file:
            return _read(path, file)
    except InconsistentRun as error:
        raise InconsistentRun(f"the run {path} is damaged: {error}") from None
    except InputError:
        raise
    except (OSError, RuntimeError, KeyError, ValueError, TypeError) as error:
        raise InputError(f"the run {path} is damaged or cut short: {error}") from error


def is_run(path: str | os.PathLike[str]) -> bool:
    """Whether `path` is an HDF5 file that calls itself a run."""
    if not os.path.isfile(path):
        return False
    try:
        with open_run(path) as file:
            return bool(_plain(file.attrs.get("format")) == FORMAT)
    except OSError:
        return False


def _read(path: Path, file: h5py.File) -> Run:
    attributes = _attributes(file)
    if attributes.get("format") != FORMAT:
        kind = "looks like a data file" if "X" in file else "was not written by solve or simulate"
        raise InputError(f"{path} is not a run file: it {kind}")
    version = _attribute(attributes, "format_version", int)
    if version > NEWEST_VERSION:
        raise InputError(
            f"{path} has run format {version}, and this mpibcd reads up to {NEWEST_VERSION}. "
            "Upgrade mpibcd"
        )
    blocks = _array(file, "blocks", (None,), np.int64)
    if len(blocks) < 2 or blocks[0] != 0 or (np.diff(blocks) < 0).any():
        raise InconsistentRun("/blocks does not rise from 0")
    agents, size = len(blocks) - 1, int(blocks[-1])
    if len(file.get("ranks", ())) != agents or attributes.get("ranks", agents) != agents:
        raise InconsistentRun(f"/blocks has {agents} blocks, which is not the number of ranks")
    staleness = _attribute(attributes, "staleness", int)
    if staleness < 1:
        raise InconsistentRun(f"its staleness is {staleness}")
    return Run(
        path=path,
        attributes=attributes,
        settings=_settings(_attribute(attributes, "settings", str)),
        method=_attribute(attributes, "method", str),
        staleness=staleness,
        step=float(attributes.get("step", math.nan)),
        stop_reason=_attribute(attributes, "stop_reason", str),
        ticks=_attribute(attributes, "ticks", int),
        blocks=blocks,
        x=_array(file, "solution/x", (size,)),
        objective=float(_array(file, "solution/objective", ())),
        gradient_norm=float(_array(file, "solution/gradient_norm", ())),
        trajectory=_trajectory(file, size),
        ranks=tuple(_rank_log(file, f"ranks/{rank}", agents) for rank in range(agents)),
        phases=tuple(_phase(file, f"phases/{k}", size) for k in range(len(file.get("phases", ())))),
        data=_attributes(file["data"]) if "data" in file else {},
        test=_attributes(file["test"]) if "test" in file else {},
    )


def _settings(text: str) -> dict[str, Any]:
    try:
        return dict(json.loads(text))
    except (TypeError, ValueError):
        raise InconsistentRun("its attribute 'settings' is not a JSON object") from None


def _trajectory(file: h5py.File, size: int) -> Trajectory:
    tick = _array(file, "trajectory/tick", (None,), np.int64)
    if not len(tick):
        raise InconsistentRun("/trajectory is empty")
    names = ("seconds", "objective", "gradient_norm")
    series = {name: _array(file, f"trajectory/{name}", tick.shape) for name in names}
    return Trajectory(tick=tick, x=_array(file, "trajectory/x", (len(tick), size)), **series)


def _rank_log(file: h5py.File, group: str, agents: int) -> RankLog:
    tick = _array(file, f"{group}/tick", (None,), np.int64)
    tau = _array(file, f"{group}/tau", (len(tick), agents), np.int64)
    names = ("seconds", "compute", "wait", "step", "momentum", "step_norm")
    series = {name: _array(file, f"{group}/{name}", tick.shape) for name in names}
    return RankLog(tick=tick, tau=tau, totals=_attributes(file[group]), **series)


def _phase(file: h5py.File, group: str, size: int) -> Phase:
    if group not in file:
        raise InconsistentRun(f"/{group} is missing")
    transform, scale = (
        _array(file, f"{group}/{name}", shape) if name in file[group] else None
        for name, shape in (("transform", (size, size)), ("scale", (size,)))
    )
    return Phase(_attribute(_attributes(file[group]), "tick", int), transform, scale)


def _array(
    file: h5py.File, name: str, shape: tuple[int | None, ...], dtype: type = np.float64
) -> NDArray[Any]:
    """The dataset `name`, which must have `shape`, where None stands for any length."""
    dataset = file.get(name)
    if not isinstance(dataset, h5py.Dataset):
        raise InconsistentRun(f"/{name} is missing")
    if dataset.dtype.kind not in ("iu" if dtype is np.int64 else "fiu"):
        raise InconsistentRun(f"/{name} holds {dataset.dtype}")
    if len(dataset.shape) != len(shape) or any(
        wanted not in (None, found) for wanted, found in zip(shape, dataset.shape, strict=True)
    ):
        expected = str(shape).replace("None", "any")
        raise InconsistentRun(f"/{name} has shape {dataset.shape}, not {expected}")
    return np.asarray(dataset[()], dtype=dtype)


def _attribute(attributes: Mapping[str, Any], name: str, kind: type) -> Any:
    if not isinstance(attributes.get(name), kind):
        raise InconsistentRun(f"its attribute {name!r} is missing or not of type {kind.__name__}")
    return attributes[name]


def _attributes(node: h5py.Group) -> dict[str, Any]:
    return {name: _plain(value) for name, value in node.attrs.items()}


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return value.decode(errors="replace") if isinstance(value, bytes) else value
