"""Check a `gradient` run's log against the seeded draws of its injected delays.

How often a draw takes effect depends on real timing. A skip is cut short where it would outrun a
peer, so a rank that is always in the lead never leaves a gap of B. What each draw demands of its
own update holds in every interleaving, and a run without the injection soon breaks it.
"""

import json
from types import SimpleNamespace

import numpy as np

from mpibcd.engine.delays import Delays
from mpibcd.settings import Settings


def _draws(run, rank):
    seed = json.loads(run.attrs["settings"])["seed"]
    injected = {"skip_ticks": True, "delay_messages": True}
    return Delays(Settings(staleness=int(run.attrs["staleness"]), seed=seed, **injected), rank, 0)


def assert_ticks_were_skipped(run):
    """Each gap is as long as its draw, unless a peer's age, a sample or the end forbade that."""
    bound, every = run.attrs["staleness"], json.loads(run.attrs["settings"])["sample_every"]
    for rank, log in enumerate(run.logs):
        draws, ticks = _draws(run, rank), log["tick"][1:]
        asked = np.array([1 + draws.skip() for _ in ticks])
        assert asked.max() > bound / 2
        capped = (ticks - log["tau"][1:].min(axis=1) == bound - 1) | (
            ticks + 1 == run.attrs["ticks"]
        )
        if every:
            capped |= (ticks + 1) % every == 0
        short = ticks[(np.diff(log["tick"]) < asked) & ~capped]
        assert not short.size, f"rank {rank} skipped too little before ticks {short}"


def assert_messages_were_delayed(run):
    """No link delivers before its draw allows, unless another link's value has expired."""
    bound = run.attrs["staleness"]
    end = min(log["tick"][-1] for log in run.logs)
    for rank, log in enumerate(run.logs):
        draws, held, withholdings = _draws(run, rank), {}, 0
        for earliest, taus in zip(log["tick"][:-1] + 1, log["tau"][1:], strict=True):
            if taus.max() > end:
                break
            # A message is known by the last tick at which its value held: its sender's update.
            used = {
                peer: SimpleNamespace(last=theirs["tick"][theirs["tick"].searchsorted(taus[peer])])
                for peer, theirs in enumerate(run.logs)
                if peer != rank
            }
            withheld = draws.withheld(held, earliest)
            if all(earliest - message.last < bound for message in held.values()):
                early = [peer for peer in withheld if used[peer] != held[peer]]
                assert not early, f"rank {rank} heard too soon from {early} at tick {taus[rank]}"
                withholdings += len(withheld)
            held = used
        assert withholdings
