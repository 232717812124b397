"""Read a run file into memory. This needs h5py and NumPy, and no MPI."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from itertools import pairwise
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from mpibcd.objectives.centring import Centring
from mpibcd.registry import METHODS
from mpibcd.runfile.format import (
    MEASURES,
    attributes_of,
    check_layout,
    given_settings,
    open_run,
    read_centring,
    read_header,
)
from mpibcd.settings import DEFINING, Settings

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]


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
    """From `tick` on, x = transform @ w, x = scale * w, or as before. Shapes: (m, m) and (m,).

    With `factors` V, shape (m, k), and `shrinks` s, shape (k,), w - V @ (s * (w @ V)) is what
    is scaled. A `deflation` d, shape (m,), is also given in that form: V = d/‖d‖ and s = ‖d‖².
    With K classes, a transform or V of m/K rows applies to each class alike.
    """

    tick: int
    transform: Floats | None
    scale: Floats | None
    deflation: Floats | None = None
    factors: Floats | None = None
    shrinks: Floats | None = None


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
    #: `bytes_sent` and `peak_memory` of each MPI rank, if the run has ended.
    processes: Mapping[str, Integers] = field(default_factory=dict)
    #: The offsets taken off the data, and the solver's intercepts at the sampled ticks.
    centring: Centring | None = None
    centred_intercept: Floats | None = None

    @property
    def gap_bound(self) -> float | None:
        """A bound on f - f* at the solution, where there is one."""
        return self.attributes.get("gap_bound")

    @property
    def problem(self) -> str:
        """The problem's name."""
        return str(self.setting("problem"))

    @property
    def plain(self) -> bool:
        """Whether the run claims to be Algorithm 1 exactly, which Theorem 1 is about."""
        return self.method in METHODS and METHODS[self.method].fixed_step

    @property
    def defining(self) -> dict[str, Any]:
        """The settings that, with the data, define its objective. Older runs lack newer ones."""
        used = {name: self.setting(name) for name in DEFINING}
        return {name: getattr(Settings, name) if v is None else v for name, v in used.items()}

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


def load_run(path: str | os.PathLike[str]) -> Run:
    """Read a finished run or a checkpoint, or raise `InputError` saying what is wrong with it."""
    with open_run(path) as file:
        attributes = read_header(file)
        check_layout(file)
        solution, samples = file["solution"], file["trajectory"]
        return Run(
            path=Path(path),
            attributes=attributes,
            settings=given_settings(attributes),
            method=attributes["method"],
            staleness=attributes["staleness"],
            step=float(attributes["step"]),
            stop_reason=attributes["stop_reason"],
            ticks=attributes["ticks"],
            blocks=_array(file, "blocks"),
            x=_array(solution, "x"),
            objective=float(_array(solution, "objective")),
            gradient_norm=float(_array(solution, "gradient_norm")),
            trajectory=Trajectory(*(_array(samples, each.name) for each in fields(Trajectory))),
            ranks=tuple(_rank_log(file[f"ranks/{i}"]) for i in range(attributes["ranks"])),
            phases=tuple(_phase(file[f"phases/{k}"]) for k in range(len(file["phases"]))),
            data=attributes_of(file["data"]) if "data" in file else {},
            test=attributes_of(file["test"]) if "test" in file else {},
            processes={name: values[()] for name, values in file.get("processes", {}).items()},
            centring=(centring := read_centring(file)),
            centred_intercept=_array(samples, "centred_intercept") if centring else None,
        )


def _rank_log(group: h5py.Group) -> RankLog:
    series = {name: _array(group, name) for name in ("tick", "tau", *MEASURES)}
    return RankLog(totals=attributes_of(group), **series)


def _phase(group: h5py.Group) -> Phase:
    transform, scale, deflation, factors, shrinks = (
        _array(group, each.name) if each.name in group else None for each in fields(Phase)[1:]
    )
    if scale is not None:  # one for each feature serves all classes
        scale = np.repeat(scale, group.file["blocks"][-1] // len(scale))
    if deflation is not None and deflation.any():
        length = np.linalg.norm(deflation)
        factors, shrinks = deflation[:, None] / length, np.array([length**2])
    return Phase(int(group.attrs["tick"]), transform, scale, deflation, factors, shrinks)


def _array(group: h5py.Group, name: str) -> NDArray[Any]:
    whole = name in ("blocks", "tick", "tau")
    return np.asarray(group[name][()], np.int64 if whole else np.float64)
