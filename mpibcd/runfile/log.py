"""A rank's log of updates, and the time it spends, on their way to the run file."""

import resource
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpibcd.runfile.format import MEASURES

#: The datasets of `/ranks/<i>`, each with a row an update.
Segment = dict[str, NDArray[Any]]


class UpdateLog:
    """The updates since the last `take`."""

    def __init__(self, ranks: int) -> None:
        self._ranks = ranks
        self._ticks: list[int] = []
        self._taus: list[Sequence[int]] = []
        self._measures: list[Sequence[float]] = []

    def __len__(self) -> int:
        return len(self._ticks)

    def add(
        self,
        tick: int,
        taus: Sequence[int],
        timing: tuple[float, float, float],
        move: tuple[float, float, float],
    ) -> None:
        """`timing` is (seconds, compute, wait) and `move` is (step, momentum, step_norm)."""
        self._ticks.append(tick)
        self._taus.append(taus)
        self._measures.append(timing + move)

    def take(self, before: int) -> Segment:
        """Remove and return the updates at ticks below `before`."""
        count = int(np.searchsorted(self._ticks, before))
        measures = np.array(self._measures[:count], np.float64).reshape(count, len(MEASURES))
        segment = {
            "tick": np.array(self._ticks[:count], np.int64),
            "tau": np.array(self._taus[:count], np.int64).reshape(count, self._ranks),
            **dict(zip(MEASURES, measures.T, strict=True)),
        }
        del self._ticks[:count], self._taus[:count], self._measures[:count]
        return segment


@dataclass
class Times:
    """Where one rank's time went, in seconds. `monitor` is the evaluation of the true state."""

    compute: float = 0.0
    wait: float = 0.0
    monitor: float = 0.0
    io: float = 0.0

    @classmethod
    def restored(cls, attributes: Mapping[str, float]) -> "Times":
        """The inverse of `attributes`."""
        return cls(**{name: attributes.get(f"{name}_seconds", 0.0) for name in vars(cls())})

    def attributes(self) -> dict[str, float]:
        """The attributes of `/ranks/<i>`, with this process's peak memory."""
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        seconds = {f"{name}_seconds": value for name, value in vars(self).items()}
        return {**seconds, "peak_memory": peak * (1 if sys.platform == "darwin" else 1024)}
