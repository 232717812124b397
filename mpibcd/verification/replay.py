"""Run the recurrence of docs/run-file.md on a run's log.

This shares no code with the solver's updates. Each update builds its whole stale view of x and
takes the gradient there, as Algorithm 1 is written, so only past values of x are kept.
"""

from collections.abc import Iterator

import numpy as np

from mpibcd.runfile.run import Floats, Integers, Run
from mpibcd.verification.reference import Reference, soft_threshold
from mpibcd.verification.variables import Variables

#: The most updates whose gradients are taken in one pass over the data.
_BATCH = 32


class Replay:
    """The updates of one phase, at ticks `first` ≤ t < `stop`, in order of tick.

    The log must have passed the audit. The arrays have one entry for each of the U updates.
    """

    def __init__(
        self, run: Run, reference: Reference, variables: Variables, first: int, stop: int
    ) -> None:
        self.reference, self.variables, self.slices = reference, variables, run.slices
        self.first, self.stop = first, stop
        self.owners = np.repeat(np.arange(len(run.ranks)), np.diff(run.blocks))
        log = {
            name: np.concatenate([getattr(each, name) for each in run.ranks])
            for name in ("tick", "tau", "step", "momentum", "step_norm")
        }
        order = np.argsort(log["tick"], kind="stable")
        order = order[slice(*np.searchsorted(log["tick"][order], [first, stop]))]
        self.tick, self.step = log["tick"][order], log["step"][order]
        self.momentum, self.logged_moves = log["momentum"][order], log["step_norm"][order]
        self.rank = np.repeat(np.arange(len(run.ranks)), [len(r.tick) for r in run.ranks])[order]
        #: Shape (U, n): how many updates of each block the view holds. xⱼ(τ) has those before τ.
        self.versions = log["tau"][order]
        #: The latest update that each update's view depends on, or −1.
        self.needs = np.full(len(order), -1)
        self.depth = 1
        for peer in range(len(run.ranks)):
            own = np.flatnonzero(self.rank == peer)
            versions = np.searchsorted(self.tick[own], self.versions[:, peer])
            self.versions[:, peer] = versions
            self.needs = np.maximum(self.needs, np.append(-1, own)[versions])
            lag = np.cumsum(self.rank == peer) - versions
            self.depth = max(self.depth, int(lag.max(initial=0)) + 1)
        #: The length of each replayed update's move in w.
        self.moves = np.full(len(order), np.nan)

    def states(self, start: Floats, ticks: Integers, noise: float = 0.0) -> Iterator[Floats]:
        """Yield w(t) for each of the rising `ticks`, from w = `start`, and fill `moves`.

        `noise` shakes every view by that relative amount, as another rounding would.
        """
        w, velocity = start.copy(), np.zeros_like(start)
        # Row v % depth holds each block as it was after its v-th update.
        past = np.tile(w, (self.depth, 1))
        made = [0] * len(self.slices)
        coordinates = np.arange(len(w))
        kinks = self.reference.thresholds
        kinks = None if kinks is None else kinks * self.variables.scale
        random = np.random.default_rng(0)
        ranks, needs = self.rank.tolist(), self.needs.tolist()
        gradients, batch = np.empty((0, len(w))), range(0)
        done = 0
        for count in np.searchsorted(self.tick, ticks).tolist():
            for update in range(done, count):
                if update not in batch:
                    batch = _independent(needs, update)
                    rows = self.versions[batch.start : batch.stop] % self.depth
                    views = past[rows[:, self.owners], coordinates]
                    if noise:
                        views += noise * np.abs(views) * random.standard_normal(views.shape)
                    gradients = self._gradients(views, ranks[batch.start : batch.stop])
                rank = ranks[update]
                block = self.slices[rank]
                gradient = gradients[update - batch.start, block]
                move = self.momentum[update] * velocity[block] - self.step[update] * gradient
                if kinks is not None:
                    by = self.step[update] * kinks[block]
                    move = soft_threshold(w[block] + move, by) - w[block]
                velocity[block] = move
                w[block] += move
                made[rank] += 1
                past[made[rank] % self.depth, block] = w[block]
                self.moves[update] = move.dot(move) ** 0.5
            done = count
            yield w.copy()

    def _gradients(self, views: Floats, ranks: list[int]) -> Floats:
        blocks = None if self.variables.mixes else [self.slices[rank] for rank in ranks]
        return self.variables.gradient(self.reference.gradients(self.variables.x(views), blocks))


def _independent(needs: list[int], first: int) -> range:
    """The updates from `first` on that depend only on updates before `first`."""
    stop = first + 1
    while stop < min(len(needs), first + _BATCH) and needs[stop] < first:
        stop += 1
    return range(first, stop)
