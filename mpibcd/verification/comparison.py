"""Compare a replay with the stored run, allowing for rounding and no more.

The first comparison allows for the rounding of each step. An unstable or nonconvex stretch can grow
those errors past any such tolerance, so after a mismatch the phase is replayed again with its views
shaken at the level of rounding. The spread between the two replays then widens the tolerance, and
where it swamps the signal the stretch is reported as not checked.
"""

import numpy as np

from mpibcd.runfile.run import Floats, Integers
from mpibcd.verification.findings import Finding
from mpibcd.verification.reference import EPSILON
from mpibcd.verification.replay import Replay
from mpibcd.verification.states import StoredStates
from mpibcd.verification.variables import PhaseMap

#: How many times the spread between two roundings an honest run may differ by.
_SPREADS = 300
#: The relative tolerance beyond which a match means nothing.
_MEANINGLESS = 0.05


def compare(stored: StoredStates, watched: Integers, last: int) -> tuple[list[Finding], "Stretch"]:
    """The findings on ticks 0 to `last`, and the last phase replayed, with w where `watched`."""
    run, samples = stored.run, stored.run.trajectory
    variables, x, doubt = PhaseMap(), samples.x[0], 0.0
    starts = [phase.tick for phase in run.phases if phase.tick <= last]
    unchecked: list[Finding] = []
    worst, states, updates, trusted = 0.0, 0, 0, True
    for phase, first, stop in zip(run.phases, starts, [*starts[1:], last], strict=False):
        if phase.transform is not None or phase.scale is not None:
            variables = PhaseMap(phase)
        if first in samples.tick:
            x, doubt, trusted = samples.x[np.searchsorted(samples.tick, first)], 0.0, True
        if not trusted:
            unchecked.append(_unchecked(first, stop, "no stored state starts this phase"))
            continue
        replay = Replay(run, stored.reference, variables, first, stop)
        stretch = Stretch(stored, replay, x, doubt, watched)
        if stretch.fault():
            stretch.allow_for_sensitivity()
        if fault := stretch.fault():
            return [Finding("replay", "failed", fault)], stretch
        if stretch.reason:
            unchecked.append(_unchecked(stretch.checked_to, stop, stretch.reason))
        checked = (stretch.ticks <= stretch.checked_to) & (stretch.ticks > first) & stretch.stored
        worst = max(worst, float((stretch.errors / stretch.sizes)[checked].max(initial=0)))
        states += int(checked.sum())
        updates += int((replay.tick < stretch.checked_to).sum())
        x, trusted = variables.x(stretch.states[-1]), not stretch.reason
        doubt = stretch.allowed[-1] / stretch.sizes[-1] if x.any() else 0.0
    if last < (end := run.attributes.get("newton_from", run.ticks)):
        unchecked.append(_unchecked(last, end, "the replay was limited on request"))
    evidence = (
        f"{updates} updates give the logged moves and {states} stored states, "
        f"to a relative {worst:.1e}"
    )
    passed = [Finding("replay", "passed", evidence)] if updates or not unchecked else []
    return passed + unchecked, stretch


def _unchecked(first: int, stop: int, reason: str) -> Finding:
    return Finding(f"replay of ticks {first} to {stop}", "not checked", reason)


class Stretch:
    """One phase, replayed, with the error and the allowance of every state and move.

    It starts from `x`, which is known to a relative `doubt`.
    """

    def __init__(
        self, stored: StoredStates, replay: Replay, x: Floats, doubt: float, watched: Integers
    ) -> None:
        self.replay, run = replay, stored.run
        reference, variables = replay.reference, replay.variables
        samples, first, stop = run.trajectory, replay.first, replay.stop
        inside = (samples.tick >= first) & (samples.tick <= stop)
        self.ticks = np.union1d(samples.tick[inside], [first, stop])
        self.stored = np.isin(self.ticks, samples.tick)
        self.start = variables.w(x)
        inherited = doubt * np.linalg.norm(self.start)
        played = np.array(list(replay.states(self.start, ticks := np.union1d(self.ticks, watched))))
        self.states = played[np.isin(ticks, self.ticks)]
        #: w at the `watched` ticks.
        self.watched = played[np.isin(ticks, watched)]

        self.errors = np.zeros(len(self.ticks))
        self.errors[self.stored] = _norms(self.states[self.stored] - variables.w(samples.x[inside]))
        self.move_errors = np.abs(replay.moves - replay.logged_moves)
        self.sizes = np.fmax.accumulate(np.fmax(_norms(self.states), np.finfo(float).tiny))
        path = np.linalg.norm(self.start) + np.cumsum(replay.moves)

        self.noise = reference.epsilon * variables.amplification
        tolerance = min(max(100 * self.noise, 1e-10), _MEANINGLESS / 5)
        self.allowed = tolerance * self.sizes
        self.move_allowed = tolerance * np.fmax.accumulate(replay.moves) + 8 * EPSILON * path
        # Near a minimum the moves vanish, but the gradient's rounding does not. Errors in the
        # margins reach it through a curvature of at most 2/step, and momentum piles both kinds up.
        latest = np.searchsorted(samples.tick, replay.tick, side="right") - 1
        sums, margins = variables.gradient_error(stored.rounding.sums), stored.rounding.margins
        errors = replay.step * sums[latest] + np.sqrt(2 * replay.step) * margins[latest]
        errors = np.fmax.accumulate(32 * errors / (1 - np.clip(replay.momentum, 0, 0.99)))
        self.allowed += inherited + np.append(0, errors)[np.searchsorted(replay.tick, self.ticks)]
        self.move_allowed += inherited + errors

        #: States up to this tick, and the updates before it, are compared.
        self.checked_to, self.reason = stop, ""
        if run.stop_reason == "diverged":
            limit = 1e140 if reference.epsilon == EPSILON else 1e14
            self._stop_before(replay.tick[~(path < limit)] + 1, "the diverging run overflows")

    def _stop_before(self, ticks: Integers, reason: str) -> None:
        if len(ticks) and ticks[0] <= self.checked_to:
            self.checked_to, self.reason = int(ticks[0]) - 1, reason

    def allow_for_sensitivity(self) -> None:
        """Widen the allowances by how far a differently rounded replay drifts from the first."""
        replay, moves = self.replay, self.replay.moves.copy()
        noise = min(4 * self.noise, 1e-4)
        shaken = np.array(list(replay.states(self.start, self.ticks, noise)))
        move_spread = np.fmax.accumulate(np.abs(replay.moves - moves))
        replay.moves = moves
        # Two replays can part and meet again between stored states, which the moves still show.
        between = np.append(0, move_spread)[np.searchsorted(replay.tick, self.ticks)]
        spread = np.fmax.accumulate(np.fmax(_norms(shaken - self.states), between))
        self.allowed += _SPREADS * spread
        self.move_allowed += _SPREADS * move_spread
        sizes = self.sizes[np.searchsorted(self.ticks, replay.tick, side="right") - 1]
        swamped = _SPREADS * move_spread > _MEANINGLESS * np.fmax(sizes, np.fmax.accumulate(moves))
        reason = "the run is unstable there: rounding errors grow until no replay can follow it"
        self._stop_before(replay.tick[swamped] + 1, reason)
        self._stop_before(self.ticks[_SPREADS * spread > _MEANINGLESS * self.sizes], reason)

    def fault(self) -> str | None:
        """The earliest mismatch, if any."""
        replay = self.replay
        compared = self.stored & (self.ticks <= self.checked_to)
        states = _beyond(self.errors, self.allowed, compared)
        moves = _beyond(self.move_errors, self.move_allowed, replay.tick < self.checked_to)
        if len(moves) and not (len(states) and self.ticks[states[0]] <= replay.tick[moves[0]]):
            update = moves[0]
            return (
                f"rank {replay.rank[update]}'s update at tick {replay.tick[update]} moves by "
                f"{replay.moves[update]:.12g}, but the log says {replay.logged_moves[update]:.12g}"
            )
        if len(states):
            state = states[0]
            return (
                f"the stored state at tick {self.ticks[state]} is {self.errors[state]:.2e} from "
                f"the replayed one, and rounding explains at most {self.allowed[state]:.2e}"
            )
        return None


def _beyond(errors: Floats, allowed: Floats, compared: np.ndarray) -> np.ndarray:
    return np.flatnonzero(compared & ~(np.isfinite(errors) & (errors <= allowed)))


def _norms(rows: Floats) -> Floats:
    return np.linalg.norm(rows, axis=1)
