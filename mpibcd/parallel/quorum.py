"""Which of the leader's orders a rank works on. No MPI here.

A rank finishes the order in hand and then takes the newest, passing over those between. So it
always comes to answer the newest order, which is all that the leader ever waits for.
tests/rows searches the interleavings.
"""

from typing import Generic, Protocol, TypeVar

#: The note that asks a rank to drop older work, as the leader is waiting for everyone.
HURRY = "hurry"


class Numbered(Protocol):
    """See `solver.crew.crew.Order`."""

    @property
    def serial(self) -> int: ...
    @property
    def accepted(self) -> int: ...
    @property
    def owed(self) -> bool: ...


T = TypeVar("T", bound=Numbered)


class OrderQueue(Generic[T]):
    """The order in hand, and those waiting: the newest, behind any that are owed."""

    def __init__(self) -> None:
        self.in_hand: T | None = None
        self.waiting: list[T] = []

    def receive(self, order: T) -> None:
        """Queue `order`, and drop the one in hand if it turns out to be a failed trial."""
        self.waiting = [*(earlier for earlier in self.waiting if earlier.owed), order]
        if self.in_hand and self.in_hand.serial > order.accepted:
            self.hurry()

    def hurry(self) -> None:
        """Drop the order in hand if there is a newer one, unless it is owed."""
        if self.in_hand and self.waiting and not self.in_hand.owed:
            self.in_hand = None

    def take(self) -> T | None:
        """The order to work on now, if any."""
        if not self.in_hand and self.waiting:
            self.in_hand = self.waiting.pop(0)
        return self.in_hand

    def done(self) -> None:
        """The order in hand has been answered."""
        self.in_hand = None
