"""The run format of docs/run-file.md: its name, its version, and what a file of it must hold."""

import json
import math
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields
from numbers import Real
from typing import Any

import h5py
import numpy as np

from mpibcd.errors import InputError
from mpibcd.objectives.centring import Centring
from mpibcd.settings import Settings

FORMAT = "mpibcd-run"
FORMAT_VERSION = 3

#: The stop reasons of a run that `--resume` continues as it is.
RESUMABLE = ("time_limit", "interrupted")
STOP_REASONS = ("converged", "max_ticks", "stalled", "diverged", *RESUMABLE)

#: The datasets of `/ranks/<i>` with a number for each update, besides `tick` and `tau`.
MEASURES = ("seconds", "compute", "wait", "step", "momentum", "step_norm")

_REQUIRED: dict[str, type] = {
    **dict.fromkeys(("settings", "problem", "method", "engine", "stop_reason", "dtype"), str),
    **dict.fromkeys(("coverage", "data_path", "data_fingerprint"), str),
    **dict.fromkeys(("ranks", "ticks", "staleness", "resumes", "backoffs"), int),
    **dict.fromkeys(("step", "l2", "tol", "seconds", "setup_seconds"), Real),
    **dict.fromkeys(("start_objective", "start_gradient_norm"), Real),
    "intercept": int,
}
_OPTIONAL: dict[str, type] = {
    **dict.fromkeys(("lipschitz", "pl_constant", "minimum", "gap_bound", "gap_estimate"), Real),
    **dict.fromkeys(("schedule", "warm_start", "class_weight", "verdict"), str),
    "newton_from": int,
}
_TOTALS = ("compute_seconds", "wait_seconds", "monitor_seconds", "io_seconds", "peak_memory")
_KINDS = {str: "text", int: "a whole number", Real: "a number"}


class InconsistentRun(InputError):
    """A readable run file whose parts are missing or contradict each other."""


def is_run(path: str | os.PathLike[str]) -> bool:
    """Whether `path` is an HDF5 file that calls itself a run."""
    if not os.path.isfile(path):
        return False
    try:
        with _opened(path) as file:
            return _calls_itself_a_run(file)
    except OSError:
        return False


@contextmanager
def open_run(path: str | os.PathLike[str]) -> Iterator[h5py.File]:
    """A run of a version that this mpibcd reads. Any failure to read it is an `InputError`."""
    if not os.path.isfile(path):
        fault = "is not a file" if os.path.exists(path) else "does not exist"
        raise InputError(f"the run {path} {fault}")
    if not os.access(path, os.R_OK):
        raise InputError(f"no permission to read the run {path}")
    if not h5py.is_hdf5(path):
        raise InputError(f"{path} is not a run file: it is not HDF5")
    try:
        with _opened(path) as file:
            _require_format(path, file)
            yield file
    except InconsistentRun as error:
        raise InconsistentRun(f"the run {path} is damaged: {error}") from None
    except InputError:
        raise
    except (OSError, RuntimeError, KeyError, ValueError, TypeError) as error:
        raise InputError(f"the run {path} is damaged or cut short: {error}") from error


def attributes_of(node: h5py.HLObject) -> dict[str, Any]:
    """The attributes of a group, as plain Python values."""
    return {name: _plain(value) for name, value in node.attrs.items()}


def read_header(file: h5py.File) -> dict[str, Any]:
    """The root attributes, each of its proper type."""
    attributes = attributes_of(file)
    for name, kind in (_REQUIRED | _OPTIONAL).items():
        if name in _REQUIRED or name in attributes:
            _require_attribute(attributes, name, kind)
    if attributes["coverage"] not in ("theorem", "descent", "neither"):
        raise InconsistentRun(f"its attribute 'coverage' is {attributes['coverage']!r}")
    for name, least in {"format_version": 1, "staleness": 1, "ranks": 1, "ticks": 0}.items():
        if not least <= attributes[name] < 2**53:
            raise InconsistentRun(f"its attribute {name!r} is {attributes[name]}")
    given_settings(attributes)
    return attributes


def given_settings(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """The settings as given, with None where the solver chose."""
    try:
        given = dict(json.loads(attributes["settings"]))
    except (TypeError, ValueError):
        raise InconsistentRun("its attribute 'settings' is not a JSON object") from None
    for setting in fields(Settings):
        kind = setting.metadata["kind"]
        if not isinstance(given.get(setting.name), (Real if kind is float else kind, type(None))):
            raise InconsistentRun(f"its setting {setting.name!r} is {given[setting.name]!r}")
    return given


def check_layout(file: h5py.File, measures: tuple[str, ...] = MEASURES) -> None:
    """Require every dataset, in shapes that agree. Of their values, only `/blocks` is read.

    A reader that needs only the schedule of the logs passes no `measures`.
    """
    require_dataset(file, "blocks", (None,), whole=True)
    blocks = file["blocks"][()].astype(np.int64)
    if len(blocks) < 2 or blocks[0] != 0 or (np.diff(blocks) < 0).any():
        raise InconsistentRun("/blocks does not rise from 0")
    agents, size = len(blocks) - 1, int(blocks[-1])
    if len(_group(file, "ranks")) != agents or file.attrs["ranks"] != agents:
        raise InconsistentRun(f"/blocks has {agents} blocks, which is not the number of ranks")
    samples = require_dataset(file, "trajectory/tick", (None,), whole=True)
    if samples == (0,):
        raise InconsistentRun("/trajectory is empty")
    require_dataset(file, "trajectory/seconds", samples)
    for name, shape in {"x": (size,), "objective": (), "gradient_norm": ()}.items():
        require_dataset(file, f"solution/{name}", shape)
        require_dataset(file, f"trajectory/{name}", samples + shape)
    if "centring" in file:
        (columns,) = require_dataset(file, "centring/columns", (None,))
        require_dataset(file, "centring/target", ())
        require_dataset(file, "trajectory/centred_intercept", (*samples, size // max(columns, 1)))
    for rank in range(agents):
        updates = require_dataset(file, f"ranks/{rank}/tick", (None,), whole=True)
        require_dataset(file, f"ranks/{rank}/tau", (*updates, agents), whole=True)
        for name in measures:
            require_dataset(file, f"ranks/{rank}/{name}", updates)
        for name, total in attributes_of(file[f"ranks/{rank}"]).items():
            if name in _TOTALS and not (isinstance(total, Real) and math.isfinite(total)):
                raise InconsistentRun(f"the attribute {name!r} of /ranks/{rank} is {total!r}")
    features = attributes_of(file["data"]).get("features") if "data" in file else None
    side = features + bool(file.attrs["intercept"]) if isinstance(features, int) else size
    for number in range(len(_group(file, "phases"))):
        _check_phase(file, f"phases/{number}", size, side)


def _check_phase(file: h5py.File, name: str, size: int, side: int) -> None:
    """x has `size` entries, and each class `side` of them."""
    phase = _group(file, name)
    _require_attribute(attributes_of(phase), "tick", int)

    def require(part: str, *rest: int | None) -> tuple[int, ...]:
        """A row for each entry of x, or for each feature if all classes share it."""
        shared = getattr(phase.get(part), "shape", ())[:1] == (side,)
        return require_dataset(file, f"{name}/{part}", (side if shared else size, *rest))

    if "transform" in phase:
        require_dataset(file, f"{name}/transform", (side, side))
    if phase.keys() & {"scale", "deflation", "factors"}:
        require("scale")
    if "deflation" in phase:
        require_dataset(file, f"{name}/deflation", (size,))
    if phase.keys() & {"factors", "shrinks"}:
        require_dataset(file, f"{name}/shrinks", require("factors", None)[1:])
        if phase.keys() & {"transform", "deflation"}:
            raise InconsistentRun(f"/{name} has factors beside a transform or a deflation")


def read_centring(file: h5py.File) -> Centring | None:
    """The offsets that were taken off the data, if any."""
    if "centring" not in file:
        return None
    return Centring(file["centring/columns"][()], float(file["centring/target"][()]))


def require_dataset(
    file: h5py.File, name: str, shape: tuple[int | None, ...], whole: bool = False
) -> tuple[int, ...]:
    """The shape of the numbers at `name`. It must be `shape`, where None stands for any length."""
    dataset = file.get(name)
    if not isinstance(dataset, h5py.Dataset):
        raise InconsistentRun(f"/{name} is missing")
    if dataset.dtype.kind not in ("iu" if whole else "fiu"):
        raise InconsistentRun(f"/{name} holds {dataset.dtype}")
    if len(dataset.shape) != len(shape) or any(
        wanted not in (None, found) for wanted, found in zip(shape, dataset.shape, strict=True)
    ):
        expected = str(shape).replace("None", "any")
        raise InconsistentRun(f"/{name} has shape {dataset.shape}, not {expected}")
    return tuple(dataset.shape)


@contextmanager
def _opened(path: str | os.PathLike[str]) -> Iterator[h5py.File]:
    """Open through Python: no lock is needed, and the caller's own handles do not clash with it."""
    with open(path, "rb") as raw, h5py.File(raw, "r") as file:
        yield file


def _calls_itself_a_run(file: h5py.File) -> bool:
    return bool(_plain(file.attrs.get("format")) == FORMAT)


def _require_format(path: str | os.PathLike[str], file: h5py.File) -> None:
    if not _calls_itself_a_run(file):
        kind = "was not written by solve or simulate"
        if "X" in file or _plain(file.attrs.get("format")) == "mpibcd-data":
            kind = "looks like a data file"
        elif _plain(file.attrs.get("format")) == "mpibcd-path":
            kind = "is an unfinished path, which `mpibcd path --resume` continues"
        elif "phases" in file and "solution" not in file:
            kind = "is the working file of a solve, whose checkpoints go to the output path"
        raise InputError(f"{path} is HDF5, but not a readable run file: it {kind}")
    version = _plain(file.attrs.get("format_version"))
    _require_attribute({"format_version": version}, "format_version", int)
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has run format {version}, and this mpibcd reads up to {FORMAT_VERSION}. "
            "Upgrade mpibcd"
        )


def _group(file: h5py.File, name: str) -> h5py.Group:
    if not isinstance(group := file.get(name), h5py.Group):
        raise InconsistentRun(f"/{name} is missing")
    return group


def _require_attribute(attributes: Mapping[str, Any], name: str, kind: type) -> None:
    if not isinstance(attributes.get(name), kind):
        raise InconsistentRun(f"its attribute {name!r} is missing or not {_KINDS[kind]}")


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return value.decode(errors="replace") if isinstance(value, bytes) else value
