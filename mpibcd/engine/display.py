"""What a solve says while it runs and when it ends."""

import math
import shutil
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from numba.core import event

from mpibcd.engine.stopping import Reading
from mpibcd.methods.theory import COVERED
from mpibcd.progress import is_live
from mpibcd.registry import METHODS
from mpibcd.runfile.log import Segment
from mpibcd.runfile.progress import write_progress
from mpibcd.runfile.writer import Ending


class _Compiling(event.Listener):
    def __init__(self, say: Callable[[str], None]) -> None:
        self._say: Callable[[str], None] | None = say

    def on_start(self, _: object) -> None:
        if self._say:
            self._say("compiling for this CPU; later runs use the cached code")
        self._say = None

    def on_end(self, _: object) -> None:
        pass


class Display:
    """A live line on a terminal, or plain lines at growing intervals in a log."""

    def __init__(self, output: Path | None, verbose: bool) -> None:
        self._output, self._verbose = output, verbose
        self._live = is_live(sys.stdout)
        self._began = self._next_file = time.perf_counter()
        self._next_line = self._began
        self._drawn = False
        self._updates: Counter[int] = Counter()
        self._oldest = self._ages = self._reads = 0

    def say(self, text: str) -> None:
        """Print a line of its own."""
        if self._verbose:
            print("\r\x1b[K" * self._drawn + text, flush=True)
            self._drawn = False

    @contextmanager
    def compiling(self) -> Iterator[None]:
        """Say so, once, if Numba compiles anything in the block."""
        with event.install_listener("numba:compile", _Compiling(self.say)):
            yield

    def count(self, rank: int, log: Segment) -> None:
        """Add updates to the tally of staleness."""
        ages = log["tick"][:, None] - log["tau"]
        self._updates[rank] += len(ages)
        self._oldest = max(self._oldest, int(ages.max(initial=0)))
        self._ages += int(ages.sum())
        self._reads += ages.size - len(ages)

    def progress(self, reading: Reading, origin: Reading, seconds: float) -> None:
        """Show `reading`, if it is time to."""
        now, relative = time.perf_counter(), reading.gradient_norm / (origin.gradient_norm or 1.0)
        if self._output and now >= self._next_file:
            self._next_file = now + 1
            fields = {name: vars(reading)[name] for name in ("tick", "objective", "gradient_norm")}
            fields.update(seconds=seconds, relative_gradient=relative)
            write_progress(self._output, fields)
        if not self._verbose or now < self._next_line:
            return
        line = (
            f"tick {reading.tick:>8}  {seconds:8.1f} s  objective {reading.objective:.12g}  "
            f"relative gradient {relative:.2e}"
        )
        if self._live:
            self._next_line, self._drawn = now + 0.1, True
            print(f"\r\x1b[K{line[: shutil.get_terminal_size().columns - 1]}", end="", flush=True)
        else:
            self._next_line = now + min(max((now - self._began) / 4, 1), 60)
            self.say(line)

    def summary(self, ending: Ending) -> None:
        """The stop reason, the result, the staleness seen and where the time went."""
        run, solution = ending.attributes, ending.solution
        relative = solution["gradient_norm"] / (run["start_gradient_norm"] or 1.0)
        updates = [self._updates[rank] for rank in range(run["ranks"])]
        estimate = run.get("gap_estimate")
        lines = {
            "stop reason": f"{run['stop_reason']} at tick {run['ticks']} after "
            f"{run['seconds']:.2f} s ({run['setup_seconds']:.2f} s of set-up)",
            "objective": f"{solution['objective']:.12g}",
            "gradient norm": f"{solution['gradient_norm']:.3g} ({relative:.3g} of the start's)",
            **({"gap bound": f"f - f* ≤ {run['gap_bound']:.2g}"} if "gap_bound" in run else {}),
            **({"gap estimate": f"f - f* ≈ {estimate:.2g}"} if estimate is not None else {}),
            **({"verdict": verdict} if (verdict := run["verdict"]) != run["stop_reason"] else {}),
            "step": f"{run['step']:.3g}, {COVERED[run['coverage']]}",
            "staleness": f"mean {self._ages / max(self._reads, 1):.2f}, most {self._oldest}, "
            f"B = {run['staleness']}",
            "updates a rank": f"{min(updates)} to {max(updates)}",
        }
        for name in ("staleness", "updates a rank") if run["resumes"] else ():
            lines[name] += ", since resuming"
        if run.get("l1"):
            lines = {name.replace("gradient norm", "residual"): lines[name] for name in lines}
            lines["step"] = f"{run['step']:.3g}; proximal steps are outside Theorem 1"
        if not METHODS[run["method"]].fixed_step:
            lines["step"] = f"chosen by {run['method']}, which is outside Theorem 1"
        if (steps := run["ticks"] - run.get("newton_from", math.inf)) > 0:
            lines["step"] += f"; Newton's method took the last {steps} of the ticks"
        if ending.test:
            lines["test split"] = ", ".join(
                f"{name.replace('_', '-')} {value:.6g}" for name, value in ending.test.items()
            )
        if self._output:
            lines["run file"] = str(self._output)
        for name, text in lines.items():
            self.say(f"{name:<16}{text}")
        self.say(f"{'seconds a rank':<16}{'least':>9}{'mean':>9}{'most':>9}  imbalance (most/mean)")
        for name in ("compute", "wait", "monitor", "io"):
            spent = np.array([rank.get(f"{name}_seconds", 0.0) for rank in ending.ranks])
            imbalance = spent.max() / spent.mean() if spent.any() else 1.0
            self.say(
                f"  {name.replace('io', 'I/O'):<14}"
                f"{spent.min():9.3f}{spent.mean():9.3f}{spent.max():9.3f}{imbalance:11.2f}"
            )
