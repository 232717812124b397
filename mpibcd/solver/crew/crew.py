"""The ranks as the leader of L-BFGS by rows sees them: it sends points, and answers come back."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mpibcd.objectives.objective import Vector


@dataclass(frozen=True)
class Order:
    """Sweep at `x`. `serial` numbers the orders of a solve from 1."""

    serial: int
    #: The serial of the newest accepted point. Any other order since then was a failed trial.
    accepted: int
    tick: int
    x: Vector
    #: The share of its rows that a rank sweeps, scaling the result up to all of them.
    sample: float = 1.0
    exact: bool = False
    #: Whether it must be answered even if a newer order has come.
    owed: bool = False


@dataclass(frozen=True)
class Answer:
    """What the rows of `member` add to the mean loss and its gradient."""

    member: int
    serial: int
    value: float
    gradient: Vector


class Crew(ABC):
    """Members answer in the order of the serials, and may pass over any order but the newest."""

    #: Each member's share of the rows' weight.
    shares: Vector

    def __init__(self) -> None:
        self.listeners: list[Callable[[Answer], None]] = []

    def deliver(self, answer: Answer) -> None:
        """Hand `answer` to every listener."""
        for listener in self.listeners:
            listener(answer)

    @abstractmethod
    def send(self, order: Order) -> None:
        """Give every member the `order`."""

    @abstractmethod
    def wait(self, ready: Callable[[], bool], until: float = math.inf) -> None:
        """Deliver answers until `ready`, or until the time `until`."""

    @abstractmethod
    def everyone(self, name: str, *arguments: Any) -> Any:
        """Have every rank call its worker's method `name`, and return the leader's result."""

    @abstractmethod
    def now(self) -> float:
        """The time, in any unit."""

    @abstractmethod
    def hurry(self) -> None:
        """Tell members who are busy with an older order to drop it, unless it is owed."""
