"""Solve and simulate from Python. docs/python.md is the manual."""

import difflib
import os
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field, fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mpibcd.data.formats.binary import Arrays
from mpibcd.data.labels import spelling
from mpibcd.data.options import INTERNAL, ReadOptions
from mpibcd.engine import solve as engine
from mpibcd.engine.schedules import SCHEDULES, Simulation
from mpibcd.engine.verdict import shortfall
from mpibcd.errors import ConvergenceWarning, DivergenceError, InputError, MpibcdError
from mpibcd.model.fitted import Model
from mpibcd.model.metrics import assess_test_split
from mpibcd.objectives.objective import Vector
from mpibcd.parallel.launch import check_launch, launched, load_mpi
from mpibcd.parallel.mpi import MpiTeam
from mpibcd.parallel.team import Team
from mpibcd.settings import Settings, flag

FilePath = str | os.PathLike[str]

_SETTINGS = [setting.name for setting in fields(Settings)]
#: The keywords about reading data, which are the command line's flags, and their fields.
_READING = {
    {"format": "input_format"}.get(option.name, option.name): option.name
    for option in fields(ReadOptions)
    if option.name not in INTERNAL
}
_FOR_MATRICES: tuple[str, ...] = (
    "positive",
    "layout",
    "missing",
    "categorical",
    "keep_columns",
    "ignore_columns",
)
_FOR_MATRICES += ("missing_words",)
_ARGUMENTS = ["sample_weight", "output", "warm_start", "settings", "schedule"]
_SWITCHES = ["resume", "force", "verbose"]
_SYNONYMS = {
    "C": "l2, which is 1/C",
    "fit_intercept": "intercept",
    "max_iter": "max_ticks",
    "random_state": "seed",
    "tolerance": "tol",
    "weights": "sample_weight",
}


@dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """The end of a run, the same on every rank."""

    #: Shape (m,), in the data's coordinates. An intercept is the last entry.
    x: Vector = field(repr=False)
    objective: float
    gradient_norm: float
    #: `converged`, `max_ticks`, `stalled` or `time_limit`.
    stop_reason: str
    ticks: int
    seconds: float
    #: Metrics on the data's test split, if it has one.
    test: Mapping[str, float]
    #: The run file, if one was written.
    path: Path | None
    _model: Model | None = field(repr=False)
    #: A bound on f - f*, for a data problem with `l2` above 0.
    gap_bound: float | None = None
    #: What `stop_reason` rests on, such as `proven`. The manual lists the names.
    verdict: str = ""

    @property
    def converged(self) -> bool:
        """Whether the run met its tolerance."""
        return self.stop_reason == "converged"

    @property
    def model(self) -> Model:
        """The fitted model of a logistic or least-squares run."""
        if self._model is None:
            raise InputError("this run fitted no data, so it has no model; its solution is .x")
        return self._model

    def predict(self, data: Any) -> NDArray[Any]:
        """Labels, or values for least squares, for a matrix or a data file. Shape (rows,)."""
        return self.model.predict(data)

    def predict_proba(self, data: Any) -> NDArray[np.float64]:
        """The probabilities of `model.classes`, shape (rows, 2)."""
        return self.model.predict_proba(data)


def solve(
    data: Any = None,
    y: ArrayLike | None = None,
    *,
    sample_weight: ArrayLike | None = None,
    comm: Any = None,
    output: FilePath | None = None,
    resume: bool = False,
    force: bool = False,
    warm_start: FilePath | ArrayLike | None = None,
    verbose: bool = False,
    settings: Settings | None = None,
    **options: Any,
) -> Result:
    """Minimise on the ranks of `comm`. Collective: every rank passes the same arguments.

    `data` is a dense or sparse matrix of shape (rows, features), with `y` and `sample_weight` of
    shape (rows,); or the path of a data file; or an `Objective`; or nothing, for a `problem` that
    is built in. No array is modified. `comm` is an mpi4py communicator. It defaults to all ranks
    under mpiexec or srun, and otherwise to this process alone, with no MPI.

    `options` are the flags of `mpibcd solve` as keywords, as in `l2=0.01, max_ticks=500`, and
    override `settings`. A missed tolerance gives a `ConvergenceWarning`, a rising objective a
    `DivergenceError`, and bad input an `InputError`.
    """
    call = Call(data, y, sample_weight, options, settings, output, warm_start)
    result, notes = call.run(comm, resume=resume, force=force, verbose=verbose)
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return result


def simulate(
    data: Any = None,
    y: ArrayLike | None = None,
    *,
    sample_weight: ArrayLike | None = None,
    agents: int = 20,
    schedule: str = "messages",
    output: FilePath | None = None,
    resume: bool = False,
    force: bool = False,
    warm_start: FilePath | ArrayLike | None = None,
    verbose: bool = False,
    settings: Settings | None = None,
    **options: Any,
) -> Result:
    """Run `agents` agents in this process, with no MPI and reproducibly for a given `seed`.

    `schedule` delays `messages` at random, `updates` too, or every message to the `worst` that
    the staleness allows. The other arguments are those of `solve`.
    """
    if schedule not in SCHEDULES:
        raise InputError(f"schedule must be one of {', '.join(SCHEDULES)}, not {schedule!r}")
    with in_keywords():
        is_numpy = isinstance(agents, np.integer)
        simulation = Simulation(int(agents) if is_numpy else agents, schedule)
    call = Call(data, y, sample_weight, options, settings, output, warm_start)
    result, notes = call.run(resume=resume, force=force, verbose=verbose, simulation=simulation)
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return result


@dataclass(frozen=True, eq=False)
class Call:
    """The arguments of one solve, as `solve`, `simulate` and the classifier were given them."""

    data: Any
    y: Any
    sample_weight: Any
    options: Mapping[str, Any]
    settings: Settings | None = None
    output: FilePath | None = None
    warm_start: Any = None

    def run(
        self, comm: Any = None, solver: engine.Driver = engine.solve, **more: Any
    ) -> tuple[Result, list[Warning]]:
        """Collective: the result, and what to warn of. `more` are fields of the request."""
        failures: list[str] = []
        with closing(Team() if "simulation" in more else _team(comm)) as team, in_keywords():
            with team.together():
                request = self._request(**more)
            problem = request.settings.problem
            assess = partial(assess_test_split, warn=failures.append, problem=problem)
            _require_agreement(request, team)
            outcome = solver(replace(request, assess=assess, warn=failures.append), team)
            notes: list[Warning] = [
                UserWarning(reworded(text)) for text in team.broadcast(failures)
            ]
        ending, run = outcome.ending, outcome.ending.attributes
        if text := reworded(shortfall(run, ending.solution) or ""):
            if run["stop_reason"] == "diverged":
                raise DivergenceError(text)
            notes.append(ConvergenceWarning(text))
        result = Result(
            x=ending.solution["x"],
            objective=float(ending.solution["objective"]),
            gradient_norm=float(ending.solution["gradient_norm"]),
            stop_reason=run["stop_reason"],
            ticks=int(run["ticks"]),
            seconds=float(run["seconds"]),
            test=dict(ending.test or {}),
            path=request.output,
            gap_bound=run.get("gap_bound"),
            verdict=run.get("verdict", run["stop_reason"]),
            _model=self._model(outcome, problem),
        )
        return result, notes

    def _request(self, **more: Any) -> engine.Request:
        given, reading = _sorted_options(self.options)
        data, objective, start = self.data, None, self.warm_start
        if not isinstance(self.settings, Settings | None):
            raise InputError(f"settings must be a mpibcd.Settings, not {self.settings!r}")
        if _is_matrix(data):
            if self.y is None:
                raise InputError("a matrix needs its labels or targets: pass y")
            data = Arrays(data, self.y, self.sample_weight)
        elif self.y is not None or self.sample_weight is not None:
            raise InputError(
                "y and sample_weight go with a matrix. A data file holds its own, or takes "
                "labels_file and weights_file"
            )
        elif isinstance(data, str | os.PathLike):
            data = os.fspath(data)
        elif data is not None:
            if {"problem", "problem_options"} & set(given):
                raise InputError("give an objective object or a problem's name, not both")
            data, objective = None, data
            given["problem"] = f"{type(objective).__name__} object"
        usable = _READING if isinstance(data, str) else _FOR_MATRICES if data else ()
        if idle := [name for name in reading if name not in usable]:
            raise InputError(f"{idle[0]} is for reading a data file, and none was given")
        return engine.Request(
            settings=replace(self.settings, **given) if self.settings else Settings(**given),
            data=data,
            read_options=ReadOptions(**{_READING[name]: reading[name] for name in reading}),
            objective=objective,
            output=None if self.output is None else Path(self.output),
            warm_start=Path(start) if isinstance(start, str | os.PathLike) else start,
            **more,
        )

    def _model(self, outcome: engine.Outcome, problem: str) -> Model | None:
        """The model, with labels of the type of `y`."""
        info = outcome.info
        if info is None:
            return None
        model = Model.from_solution(outcome.ending.solution["x"], info, problem)
        if self.y is not None and info.labels:
            distinct = np.array(list(dict.fromkeys(np.ravel(self.y))))
            places = {spelling(label): at for at, label in enumerate(distinct)}
            if places.keys() >= set(info.labels.names):
                model = replace(model, classes=distinct[[places[n] for n in info.labels.names]])
        return model


def _is_matrix(data: Any) -> bool:
    like_one = isinstance(data, list | tuple) or hasattr(data, "shape")
    return like_one and not callable(getattr(data, "block_gradient", None))


def _sorted_options(options: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The settings among `options`, and the options about reading."""
    for name in options:
        if name not in _SETTINGS and name not in _READING:
            known = [*_SETTINGS, *_READING, *_ARGUMENTS, *_SWITCHES]
            close = difflib.get_close_matches(name, [word for word in known if word != name], 1)
            meant = _SYNONYMS.get(name, close[0] if close else None)
            advice = f"did you mean {meant}?" if meant else f"there are {', '.join(_SETTINGS)}"
            raise InputError(f"unknown setting {name!r}; {advice}")
    given = {name: value for name, value in options.items() if name in _SETTINGS}
    if isinstance(given.get("class_weight"), Mapping):
        raise InputError("class_weight must be 'balanced' or a pair (negative, positive)")
    if isinstance(given.get("class_weight"), tuple | list):
        given["class_weight"] = ",".join(map(str, given["class_weight"]))
    if given.get("dtype") is not None:
        with suppress(TypeError):  # the settings name what is wrong with it
            given["dtype"] = np.dtype(given["dtype"]).name
    reading = {name: options[name] for name in _READING if options.get(name) is not None}
    return given, reading


def _team(comm: Any) -> Team:
    if comm is None and not launched():
        return Team()
    mpi = load_mpi()
    if comm is None:
        comm = mpi.COMM_WORLD
        check_launch(comm.Get_size())
    if isinstance(comm, mpi.Comm) and comm == mpi.COMM_NULL:
        raise InputError("comm is COMM_NULL: only the ranks of a communicator may call solve")
    if not isinstance(comm, mpi.Intracomm):
        raise InputError(f"comm must be an mpi4py intracommunicator, not {comm!r}")
    return MpiTeam(comm)


def _require_agreement(request: engine.Request, team: Team) -> None:
    """Ranks that were asked for different solves would wait for each other, or mix two models."""
    mine = {name: getattr(request.settings, name) for name in _SETTINGS}
    mine |= {name: getattr(request, name) for name in ("output", "warm_start", "resume", "force")}
    if not isinstance(request.warm_start, Path | None):
        mine["warm_start"] = "an array"  # rank 0's is used
    mine["problem_options"] = sorted(mine["problem_options"] or ())
    everyone = team.allgather(mine)
    for rank, theirs in enumerate(everyone):
        for name, first in everyone[0].items():
            if theirs[name] != first:
                raise InputError(
                    f"every rank must pass the same arguments, but {name} is {first} on rank 0 "
                    f"and {theirs[name]} on rank {rank}. For separate solves, pass separate "
                    "communicators, such as MPI.COMM_SELF"
                )


def reworded(text: str) -> str:
    """A message of the command line, with its flags spelled as keywords."""
    keywords = {flag(name): name for name in (*_SETTINGS, *_READING, *_ARGUMENTS)}
    keywords |= {flag(name): name for name in ("count", "min_ratio", "folds", "score")}
    keywords |= {flag(name): f"{name}=True" for name in _SWITCHES}
    return re.sub(r"(?<![^\s(])--[a-z0-9-]+", lambda found: keywords.get(found[0], found[0]), text)


@contextmanager
def in_keywords() -> Iterator[None]:
    """Reword the block's errors."""
    try:
        yield
    except MpibcdError as error:
        error.args = (reworded(str(error)),)
        raise
