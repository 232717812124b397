"""Run the recurrence of docs/run-file.md on a run's log.

This shares no code with the solver's updates. Each update builds its whole stale view of x and
takes the gradient there, as Algorithm 1 is written.
"""

from collections.abc import Iterator
from itertools import islice, pairwise

import numpy as np

from mpibcd.runfile.run import Floats, Integers, Run
from mpibcd.verification.margins import block_margins
from mpibcd.verification.reference import Reference, soft_threshold, tracked
from mpibcd.verification.variables import PhaseMap


class Replay:
    """The updates of one phase, at ticks `first` ≤ t < `stop`, in order of tick.

    The log must have passed the audit. The arrays have one entry for each of the U updates.
    """

    def __init__(
        self, run: Run, reference: Reference, variables: PhaseMap, first: int, stop: int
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
        #: Shape (U, n): whether a later view holds the same value of that block.
        self.again = np.ones(self.versions.shape, bool)
        self.depth = 1
        for peer in range(len(run.ranks)):
            own = np.flatnonzero(self.rank == peer)
            versions = np.searchsorted(self.tick[own], self.versions[:, peer])
            self.versions[:, peer] = versions
            self.needs = np.maximum(self.needs, np.append(-1, own)[versions])
            self.again[-1 - np.unique(versions[::-1], return_index=True)[1], peer] = False
            lag = np.cumsum(self.rank == peer) - versions
            self.depth = max(self.depth, int(lag.max(initial=0)) + 1)
        #: The length of each replayed update's move in w.
        self.moves = np.full(len(order), np.nan)
        self.margins = block_margins(reference, variables, run.slices, len(order))

    def states(self, start: Floats, ticks: Integers, noise: float = 0.0) -> Iterator[Floats]:
        """Yield w(t) for each of the rising `ticks`, from w = `start`, and fill `moves`.

        `noise` shakes every view by that relative amount, as another rounding would.
        """
        w, velocity = start.copy(), np.zeros_like(start)
        # Row v % depth holds each block as it was after its v-th update.
        past = np.tile(w, (self.depth, 1))
        made, ranks = [0] * len(self.slices), self.rank.tolist()
        kinks = self.reference.thresholds * self.variables.scale
        proximal = kinks.any()
        updates = enumerate(self._gradients(past, noise))
        for count in np.diff(np.searchsorted(self.tick, ticks), prepend=0).tolist():
            for update, gradient in islice(updates, count):
                rank = ranks[update]
                block = self.slices[rank]
                move = self.momentum[update] * velocity[block] - self.step[update] * gradient
                if proximal:
                    by = self.step[update] * kinks[block]
                    move = soft_threshold(w[block] + move, by) - w[block]
                velocity[block] = move
                w[block] += move
                made[rank] += 1
                past[made[rank] % self.depth, block] = w[block]
                self.moves[update] = move.dot(move) ** 0.5
            yield w.copy()

    def _gradients(self, past: Floats, noise: float) -> Iterator[Floats]:
        """Each update's, taken in batches whose views depend only on earlier batches."""
        firsts, most = [0], 1 if self.margins else self.reference.batch
        for update, latest in enumerate(self.needs.tolist()):
            if latest >= firsts[-1] or update == firsts[-1] + most:
                firsts.append(update)
        random, coordinates = np.random.default_rng(0), np.arange(past.shape[1])
        for first, stop in tracked(list(pairwise([*firsts, len(self.tick)])), "replaying", "steps"):
            versions, ranks = self.versions[first:stop], self.rank[first:stop].tolist()
            views = past[(versions % self.depth)[:, self.owners], coordinates]
            if noise:
                views += noise * np.abs(views) * random.standard_normal(views.shape)
            if self.margins:
                yield self.margins.gradient(views[0], ranks[0], versions[0], self.again[first])
                continue
            blocks, variables = [self.slices[rank] for rank in ranks], self.variables
            needed = None if variables.mixes else blocks
            whole = self.reference.gradients(variables.x(views), needed)
            yield from (row[at] for row, at in zip(variables.gradient(whole), blocks, strict=True))
