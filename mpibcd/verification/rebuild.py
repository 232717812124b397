"""Rebuild the objective of a run from its data file, its arrays or its name."""

import importlib.util
import os
import site
import sysconfig
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpibcd.data.info import DataInfo
from mpibcd.data.store.tile import Arrays, load_tile
from mpibcd.errors import InputError
from mpibcd.objectives.centring import Centring
from mpibcd.parallel.team import Team
from mpibcd.problems.catalog import BUILT_IN, checked_objective, make_objective
from mpibcd.registry import LOSSES
from mpibcd.runfile.format import open_run
from mpibcd.runfile.run import Run
from mpibcd.settings import Settings
from mpibcd.verification.data_reference import DataReference
from mpibcd.verification.reference import ObjectiveReference, Reference

#: What predictions take from a run's record of its data, and the fingerprint does not cover.
_FOR_PREDICTION = ("features", "labels", "normalization", "feature_names")
#: The reading options that also apply to arrays and data frames.
_FOR_ARRAYS = (
    "positive",
    "regression",
    "multiclass",
    "missing",
    "missing_words",
    "categorical",
    "keep_columns",
    "ignore_columns",
)


class MissingSource(InputError):
    """The run's data or objective is not at hand."""


class ChangedSource(InputError):
    """The data or objective at hand is not the one that the run used."""


def rebuild(
    run: Run, data: Any = None, objective: Any = None, centred: bool = False
) -> tuple[Reference, str]:
    """The run's objective, and a sentence on where it came from. The arguments are `verify`'s.

    It takes the user's coordinates, or if `centred` those of `centring.centred(run)`.
    """
    centring = run.centring if centred else None
    fitted = run.problem in LOSSES
    if (objective if fitted else data) is not None:
        unwanted = "objective" if fitted else "data"
        raise InputError(f"the run's problem is {run.problem}, which takes no {unwanted}")
    reference, source = (
        _from_data(run, data, centring) if fitted else _from_objective(run, objective)
    )
    if len(reference.start) != len(run.x):
        raise ChangedSource(
            f"the problem has {len(reference.start)} coordinates, and the run has {len(run.x)}"
        )
    return reference, source


def _from_data(run: Run, data: Any, centring: Centring | None) -> tuple[Reference, str]:
    try:
        with open_run(run.path) as file:
            info = DataInfo.read(file["data"])
        settings = Settings(**run.defining, dtype=run.setting("dtype"), tol=run.settings.get("tol"))
    except (KeyError, TypeError, ValueError) as error:
        raise ChangedSource(f"the run's record of its data is damaged: {error}") from error
    options = info.options
    if data is None and not info.path:
        raise MissingSource(
            "the run was made from arrays: call verify(path, data=(X, y)) from Python, or name a "
            "file that holds them with --data"
        )
    if data is None and not (os.path.isfile(info.path) or os.path.isdir(info.path)):
        raise MissingSource(f"the data file {info.path} is not there; say where it is with --data")
    source = info.path if data is None else data
    if isinstance(source, str | os.PathLike):
        name = os.fspath(source)
        if not (os.path.exists(name) and os.access(name, os.R_OK)):
            raise MissingSource(f"the data file {name} does not exist or cannot be read")
        for side in ("labels_file", "weights_file"):
            moved: dict[str, Any] = {side: _beside(getattr(options, side), name)}
            options = replace(options, **moved)
    else:
        if isinstance(source, tuple | list) and len(source) in (2, 3):
            source = Arrays(*source)
        if not isinstance(source, Arrays):
            raise InputError("data must be a path, (X, y) or (X, y, weights)")
        name = "the data given"
        options = type(options)(**{name: getattr(options, name) for name in _FOR_ARRAYS})
    try:
        tile = load_tile(
            source,
            options,
            Team(),
            dtype=settings.dtype,
            intercept=settings.intercept,
            centre=centring.columns[:-1] if centring else False,
        )
    except InputError as error:
        # The run's ranks may have had more memory between them than this one process has.
        if "memory" in str(error).replace(name, ""):
            raise MissingSource(str(error)) from error
        raise ChangedSource(f"{name} no longer reads as it did for the run: {error}") from error
    for recorded in (info.fingerprint, run.attributes.get("data_fingerprint")):
        if tile.info.fingerprint != recorded:
            raise ChangedSource(
                f"{name} is not the data of this run: its fingerprint is "
                f"{tile.info.fingerprint}, and the run's is {recorded}"
            )
    found = f"{name} has the run's fingerprint"
    differing = [part for part in _FOR_PREDICTION if vars(info)[part] != vars(tile.info)[part]]
    if info.encoding and info.encoding != tile.info.encoding:
        differing.append("levels or means")
    if parts := " and ".join(differing).replace("_", " "):
        if data is None:
            raise ChangedSource(f"the run's record of its data differs from {name} in: {parts}")
        # The same values in another format may well have other labels and names.
        found += f"; it does not confirm the run's {parts}"
    return DataReference(tile, settings, centring), found


def _beside(path: str | None, data: str) -> str | None:
    """A file of labels or weights: where it was, or else moved along with the `data`."""
    if path is None or os.path.exists(path):
        return path
    moved = Path(data).with_name(Path(path).name)
    if not moved.exists():
        raise MissingSource(f"{path} is not there; put it beside the data file, as {moved}")
    return str(moved)


def _from_objective(run: Run, objective: Any) -> tuple[Reference, str]:
    options = run.setting("problem_options")
    if objective is not None and not isinstance(objective, str):
        return ObjectiveReference(checked_objective(objective)), "the objective given"
    if objective is None and run.problem not in BUILT_IN and not _is_own_code(run.problem):
        raise MissingSource(
            f"the run's objective, {run.problem}, is neither built in nor in your own folders. "
            "Run from its folder, name it with --problem module:object, or call "
            "verify(path, objective=...) from Python"
        )
    name = objective or run.problem
    try:
        return ObjectiveReference(make_objective(name, options)), f"{name}, built afresh"
    except InputError as error:
        raise MissingSource(f"cannot rebuild the objective: {error}") from error


def _is_own_code(name: str) -> bool:
    """Whether `module:object` names a module of the user's, not an installed one.

    A run file may come from anyone, and must not get to call `os:system` with its own options.
    """
    module, _, attribute = name.partition(":")
    if not attribute.isidentifier() or not all(map(str.isidentifier, module.split("."))):
        return False
    top = module.partition(".")[0]
    if top == "mpibcd" or "__main__" in module.split("."):
        return False
    spec = importlib.util.find_spec(top)
    if spec is None:
        places = [place for place in (top, f"{top}.py") if os.path.exists(place)]
    else:
        places = list(spec.submodule_search_locations or [spec.origin or ""])
    installed = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    return bool(places) and all(
        os.path.exists(place)
        and not any(Path(place).resolve().is_relative_to(Path(p).resolve()) for p in installed)
        for place in places
    )
