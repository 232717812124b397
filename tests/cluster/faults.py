"""Kill or signal solves at seeded random moments, and check that each recovers.

    make faults
    PYTHONPATH=tests python -m cluster.faults [--first SEED] [--count N]

After each fault the job must end by itself, the checkpoint must open in plain h5py and verify,
and --resume must extend its log to the optimum and leave no working file behind.
"""

import argparse
import os
import random
import signal
import sys
import tempfile
import time
import traceback
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import pytest
from cluster.runs import (
    METHODS,
    Data,
    assert_continues,
    assert_verifies,
    contents,
    litter,
    rank_processes,
    saved_ticks,
    solving,
)
from cluster.sandbox import wait_until
from support import finish, mpibcd

MOMENTS = ("starting", "solving", "writing", "solving", "writing")
GENTLE = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)
#: Stalls stretch each method's solve to a second or two.
STALL_SECONDS = {"gradient": 0.001, "accelerated": 0.06, "lockstep": 0.15}
#: Ticks that each method has yet to converge by.
UNFINISHED = {"gradient": 450, "accelerated": 8, "lockstep": 2}


@dataclass(frozen=True)
class Fault:
    method: str
    ranks: int
    moment: str
    signal: signal.Signals
    #: The ranks that get the signal. With none, the launcher does.
    victims: tuple[int, ...]
    #: The fault comes `delay` seconds after a checkpoint of `tick`, or after the ranks' start.
    tick: int
    delay: float

    @classmethod
    def from_seed(cls, seed):
        draw = random.Random(seed)
        ranks = draw.randint(2, 4)
        everyone = tuple(range(ranks))
        method, moment = METHODS[seed % len(METHODS)], MOMENTS[seed % len(MOMENTS)]
        alone = [(0,), (draw.randrange(1, ranks),)]
        return cls(
            method=method,
            ranks=ranks,
            moment=moment,
            signal=draw.choice(GENTLE) if seed % 4 == 3 else signal.SIGKILL,
            victims=draw.choice([*alone, *alone, everyone, ()]),
            tick=draw.randint(1, UNFINISHED[method]),
            delay=draw.random() * (1.5 if moment == "starting" else 0.2),
        )

    def __str__(self):
        victims = ",".join(map(str, self.victims)) or "the launcher"
        return f"{self.method}, {self.signal.name} to {victims} of {self.ranks} while {self.moment}"


def _state(pid):
    """The process's state letter, with Z for one that is gone."""
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0]
    except (FileNotFoundError, ProcessLookupError):
        return "Z"


def _freeze_in_a_write(writer, path, earliest):
    """Stop the process `writer` while its next checkpoint is unfinished. False if it ends first."""
    draft = Path(f"{path}.next")

    def frozen():
        if draft.exists() and time.monotonic() >= earliest:
            os.kill(writer, signal.SIGSTOP)
            wait_until(lambda: _state(writer) in "TZ", "rank 0 to stop", interval=0.0005)
            if draft.exists():
                return True
            os.kill(writer, signal.SIGCONT)
        return _state(writer) == "Z"

    wait_until(frozen, "a checkpoint write", interval=0.0005)
    return _state(writer) == "T"


def _strike(fault, job, path):
    """Deliver the fault. Returns the ranks' process ids and the tick known to be saved."""
    wait_until(
        lambda: len(rank_processes(job.pid)) == fault.ranks or job.poll() is not None, "the ranks"
    )
    pids = rank_processes(job.pid)
    if fault.moment != "starting":
        wait_until(
            lambda: saved_ticks(path) >= fault.tick or job.poll() is not None, "a checkpoint"
        )
    assert pids and (fault.moment == "starting" or path.exists()), job.communicate()
    with suppress(ProcessLookupError):
        if fault.moment == "writing":
            _freeze_in_a_write(pids[0], path, time.monotonic() + fault.delay)
        else:
            time.sleep(fault.delay)
    safe = saved_ticks(path)
    if not fault.victims:
        job.send_signal(fault.signal)
    for rank, number in [*((rank, fault.signal) for rank in fault.victims), (0, signal.SIGCONT)]:
        with suppress(ProcessLookupError):
            os.kill(pids[rank], number)
    return pids.values(), safe


def survive(fault, data, path):
    """Run one solve through `fault` and on to its end. Returns the tick it resumed from."""
    words = [data.path, "-o", path, "--resume", "--method", fault.method, "--tol", 1e-8]
    words += ["--stall-chance", 0.9, "--stall-seconds", STALL_SECONDS[fault.method]]
    if fault.method == "accelerated":  # or it may converge at its first reading
        words += ["--sample-every", 2]
    with solving(*words, "--checkpoint-every", 0.05, ranks=fault.ranks) as job:
        pids, safe = _strike(fault, job, path)
        ended = finish(job, code=None, timeout=60)
        wait_until(lambda: all(_state(pid) == "Z" for pid in pids), "the ranks to end", 30)
    checkpoint = contents(path) if path.exists() else None
    if checkpoint and checkpoint["stop_reason"] == "converged":
        assert fault.tick or fault.delay > 0.001, "the solve always ends before the fault"
        path.unlink()
        return survive(replace(fault, tick=fault.tick // 2, delay=fault.delay / 2), data, path)

    assert ended.returncode != 0, ended
    assert saved_ticks(path) >= safe
    # On TERM or INT, a launcher may kill its ranks.
    reaches_a_rank = fault.victims or fault.signal == signal.SIGUSR1
    if fault.signal in GENTLE and reaches_a_rank and fault.moment != "starting":
        assert ended.returncode == 75, ended
        assert (checkpoint["stop_reason"], checkpoint["running"]) == ("interrupted", False)
    if checkpoint:
        assert_verifies(path)
    mpibcd("solve", *words, ranks=fault.ranks)
    data.assert_solved(path)
    if checkpoint:
        assert_continues(checkpoint, contents(path))
    assert not litter(path)
    return int(checkpoint["ticks"]) if checkpoint else None


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--first", type=int, default=0, metavar="SEED")
    parser.add_argument("--count", type=int, default=50, metavar="N")
    args = parser.parse_args()
    tally = Counter()
    with tempfile.TemporaryDirectory() as folder:
        data = Data(Path(folder, "data.h5"))
        for seed in range(args.first, args.first + args.count):
            fault, path = Fault.from_seed(seed), Path(folder, f"run-{seed}.h5")
            print(f"seed {seed}: {fault}: ", end="", flush=True)
            try:
                tick = survive(fault, data, path)
            except (Exception, pytest.fail.Exception):
                tally["failed"] += 1
                print(f"FAILED\n{traceback.format_exc()}")
            else:
                tally["passed"] += 1
                origin = "started afresh" if tick is None else f"resumed at tick {tick}"
                print(f"{origin}, converged at {saved_ticks(path)}")
    print(f"{tally['passed']} passed, {tally['failed']} failed")
    return 1 if tally["failed"] else 0


if __name__ == "__main__":
    sys.exit(main())
