"""Every setting of a solve, with its default, its help text and its check.

The command line, job files, the Python API and the run file all take their names from here.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from mpibcd.checks import checked
from mpibcd.errors import InputError
from mpibcd.registry import LOSSES, METHODS


def _setting(default: Any, kind: type, text: str, **rules: Any) -> Any:
    """Rules: `choices`, `least`, `above`, `below`, `metavar`; `free` may change on resuming,
    and `ranked` means nothing without real ranks."""
    return field(default=default, metadata={"kind": kind, "help": text, **rules})


def _defining(default: Any, kind: type, text: str, **rules: Any) -> Any:
    """A setting that, with the data, defines the function to minimise."""
    return _setting(default, kind, text, defining=True, **rules)


def _injected(default: Any, kind: type, text: str, **rules: Any) -> Any:
    """A delay that only real ranks can have."""
    return _setting(default, kind, text, injected=True, ranked=True, **rules)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """What to minimise and how. `None` leaves the choice to the solver."""

    problem: str = _defining(
        "logistic", str, f"{', '.join(LOSSES)}, a built-in problem's name or module:object"
    )
    problem_options: Mapping[str, Any] | None = _defining(
        None, Mapping, "options of a built-in or user's problem", metavar="KEY=VALUE"
    )
    l2: float = _defining(1.0, float, "the penalty λ in λ/(2N)·‖x‖², which is 1/C", least=0)
    l1: float = _defining(0.0, float, "the penalty λ₁ in λ₁/N·‖x‖₁, which gives zeros", least=0)
    intercept: bool = _defining(False, bool, "fit an unpenalised intercept")
    class_weight: str | None = _defining(
        None, str, "'balanced', or each class's weight, the negative's first", metavar="W,W,…"
    )
    method: str = _setting(
        "accelerated",
        str,
        "accelerated is asynchronous and replayable; lockstep gives a model soonest on even ranks, "
        "and quorum on tall data where ranks may be slow; gradient is the paper's Algorithm 1",
        choices=METHODS,
    )
    staleness: int = _setting(
        None,
        int,
        "the bound B on delays, in ticks (default: 4; quorum 12; lockstep has none)",
        least=1,
        metavar="B",
    )
    agents: int | None = _setting(
        None,
        int,
        "the coordinate blocks, whose ranks split the rows (default: one a rank)",
        least=1,
        free=True,
        ranked=True,
        metavar="A",
    )
    step: float | None = _setting(
        None, float, "the step γ (default: from L and B); lockstep searches for its own", above=0
    )
    momentum: float | None = _setting(
        None, float, "the most momentum that accelerated may use", least=0, below=1
    )
    precondition: str | None = _setting(
        None,
        str,
        "the change of variables (default: none for gradient, otherwise auto)",
        choices=("auto", "factors", "whiten", "diagonal", "none"),
    )
    dtype: str | None = _setting(
        None, str, "precision of the data (default: the file's)", choices=("float32", "float64")
    )
    seed: int = _setting(0, int, "seed of row samples and injected delays", least=0)
    tol: float | None = _setting(
        None,
        float,
        "stop at ‖∇f(x)‖ ≤ TOL·‖∇f(x₀)‖; 0 never stops early (default: 1e-6, or 1e-5 in float32, "
        "and then on data a check that f is at its minimum, whatever the offsets and scales)",
        least=0,
    )
    max_ticks: int = _setting(1_000_000, int, "stop at this tick", least=0, free=True)
    time_limit: float | None = _setting(
        None, float, "stop resumably after this long", above=0, free=True, metavar="SECONDS"
    )
    sample_every: int | None = _setting(
        None, int, "record the true state at this interval", least=1, free=True, metavar="TICKS"
    )
    checkpoint_every: float = _setting(
        300.0, float, "time between checkpoints", above=0, free=True, metavar="SECONDS"
    )
    hang_timeout: float = _setting(
        600.0, float, "end the job after this long a wait", above=0, free=True, metavar="SECONDS"
    )
    delay_messages: bool = _injected(False, bool, "inject message delays of up to B - 1 ticks")
    skip_ticks: bool = _injected(False, bool, "inject gaps of 1 to B ticks between updates")
    slow_rank: int | None = _injected(None, int, "slow this rank down", least=0, metavar="RANK")
    slow_factor: float = _injected(4.0, float, "how many times slower that rank is", least=1)
    sweep_seconds: float = _injected(
        0.0, float, "pad each sweep by sleep to at least this long", least=0, metavar="SECONDS"
    )
    stall_chance: float = _injected(
        0.0, float, "the chance that a rank stalls after an update", least=0, below=1
    )
    stall_seconds: float = _injected(0.01, float, "the mean length of a stall", above=0)

    def __post_init__(self) -> None:
        for setting in fields(self):
            value = getattr(self, setting.name)
            if value is not None or setting.default is not None:
                rules = setting.metadata
                value = checked(flag(setting.name), value, rules["kind"], **rules)
                object.__setattr__(self, setting.name, value)
        if self.problem in LOSSES and self.problem_options:
            raise InputError(f"--problem {self.problem} takes no problem options")
        if self.class_weight and (self.problem not in LOSSES or self.regression):
            raise InputError("--class-weight belongs to --problem logistic and other classifiers")
        if self.problem not in LOSSES and (
            self.intercept or self.l1 or self.precondition in ("factors", "whiten", "diagonal")
        ):
            raise InputError(
                f"--l1, --intercept and --precondition need a data problem ({', '.join(LOSSES)}), "
                f"not {self.problem!r}"
            )
        if self.staleness is None:
            object.__setattr__(self, "staleness", METHODS[self.method].staleness)
        self.class_weights()
        METHODS[self.method].check(self)

    @property
    def regression(self) -> bool:
        """Whether the data's targets are numbers, not classes."""
        return self.problem in LOSSES and LOSSES[self.problem].target == "number"

    @property
    def multiclass(self) -> bool:
        """Whether the data's targets are any number of classes."""
        return self.problem in LOSSES and LOSSES[self.problem].target == "class"

    def class_weights(self) -> tuple[float, ...] | None:
        """The weights of the classes in order, where `class_weight` gives numbers."""
        if self.class_weight in (None, "balanced"):
            return None
        try:
            weights = tuple(map(float, str(self.class_weight).split(",")))
        except ValueError:
            weights = ()
        enough = len(weights) == 2 or (self.multiclass and len(weights) > 2)
        if not (enough and all(0 < weight < math.inf for weight in weights)):
            wanted = "two positive numbers, the negative class's first, as in 1,5"
            if self.multiclass:
                wanted = "a positive number for each class in order, as in 1,5,2"
            raise InputError(
                f"--class-weight must be 'balanced' or {wanted}; got {self.class_weight!r}"
            )
        return weights


#: The settings that, with the data, define the function to minimise.
DEFINING = tuple(setting.name for setting in fields(Settings) if "defining" in setting.metadata)


def flag(name: str) -> str:
    """The command-line spelling of a setting."""
    return "--" + name.replace("_", "-")
