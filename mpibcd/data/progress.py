"""Progress of a long step: a live line on a terminal, and a line now and then in a log."""

import sys
import time
from typing import Self

from mpibcd.data.memory import in_units


class Progress:
    """Call it with the amount done, in `unit`, and the fraction done if that is known."""

    def __init__(self, action: str, unit: str, quiet: bool = False) -> None:
        self._action, self._unit, self._quiet = action, unit, quiet
        self._live = sys.stderr.isatty()
        self._interval = 0.25 if self._live else 15.0
        self._shown = time.monotonic()
        self._origin: tuple[float, float] | None = None
        self._drawn = False

    def __call__(self, done: int, fraction: float | None) -> None:
        now = time.monotonic()
        self._origin = self._origin or (now, fraction or 0.0)
        if self._quiet or now - self._shown < self._interval:
            return
        amount = in_units(done) if self._unit == "bytes" else f"{done:,} {self._unit}"
        line = f"{self._action}: {amount}"
        start, before = self._origin
        if fraction and fraction > before:
            left = round((now - start) * (1 - fraction) / (fraction - before))
            line += f", {fraction:.0%}, {left // 60}:{left % 60:02} left"
        sys.stderr.write(f"\r{line}\x1b[K" if self._live else f"{line}\n")
        sys.stderr.flush()
        self._shown, self._drawn = now, self._live

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        if self._drawn:
            sys.stderr.write("\r\x1b[K")
            sys.stderr.flush()
