"""Compare a replay with the stored run, allowing for rounding and no more.

The first comparison uses a fixed tolerance. An unstable or nonconvex stretch can grow rounding
errors past any such tolerance, so after a mismatch the phase is replayed again with its views
shaken at the level of rounding. The spread between the two replays then widens the tolerance, and
where it swamps the signal the stretch is reported as not checked.
"""

import numpy as np

from mpibcd.runfile.run import Floats, Integers, Run
from mpibcd.verification.findings import Finding
from mpibcd.verification.reference import Reference
from mpibcd.verification.replay import Replay
from mpibcd.verification.variables import Variables

_EPSILON = float(np.finfo(np.float64).eps)
#: How many times the spread between two roundings an honest run may differ by.
_SPREADS = 300
#: The relative tolerance beyond which a match means nothing.
_MEANINGLESS = 0.05


def compare(
    run: Run, reference: Reference, watched: Integers, last: int
) -> tuple[list[Finding], "Stretch"]:
    """The findings on ticks 0 to `last`, and the last phase replayed, with f where `watched`."""
    samples = run.trajectory
    variables, x = Variables(), samples.x[0]
    starts = [phase.tick for phase in run.phases if phase.tick <= last]
    unchecked: list[Finding] = []
    worst, states, updates, trusted = 0.0, 0, 0, True
    for phase, first, stop in zip(run.phases, starts, [*starts[1:], last], strict=False):
        if phase.transform is not None or phase.scale is not None:
            variables = Variables(phase)
        if first in samples.tick:
            x, trusted = samples.x[np.searchsorted(samples.tick, first)], True
        if not trusted:
            unchecked.append(_unchecked(first, stop, "no stored state starts this phase"))
            continue
        stretch = Stretch(run, Replay(run, reference, variables, first, stop), x, watched)
        if stretch.fault():
            stretch.allow_for_sensitivity()
        if fault := stretch.fault():
            return [Finding("replay", "failed", fault)], stretch
        if stretch.reason:
            unchecked.append(_unchecked(stretch.checked_to, stop, stretch.reason))
        checked = (stretch.ticks <= stretch.checked_to) & (stretch.ticks > first) & stretch.stored
        worst = max(worst, float((stretch.errors / stretch.sizes)[checked].max(initial=0)))
        states += int(checked.sum())
        updates += int((stretch.replay.tick < stretch.checked_to).sum())
        x, trusted = variables.x(stretch.states[-1]), not stretch.reason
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
    """One phase, replayed, with the error and the allowance of every state and move."""

    def __init__(self, run: Run, replay: Replay, x: Floats, watched: Integers) -> None:
        self.replay, reference, variables = replay, replay.reference, replay.variables
        samples, first, stop = run.trajectory, replay.first, replay.stop
        inside = (samples.tick >= first) & (samples.tick <= stop)
        self.ticks = np.union1d(samples.tick[inside], [first, stop])
        self.stored = np.isin(self.ticks, samples.tick)
        self.start = variables.w(x)
        self.states, self.values = self._play(watched)

        self.errors = np.zeros(len(self.ticks))
        self.errors[self.stored] = _norms(self.states[self.stored] - variables.w(samples.x[inside]))
        self.move_errors = np.abs(replay.moves - replay.logged_moves)
        self.sizes = np.fmax.accumulate(np.fmax(_norms(self.states), np.finfo(float).tiny))
        path = np.linalg.norm(self.start) + np.cumsum(replay.moves)

        self.noise = reference.epsilon * variables.amplification
        tolerance = min(max(100 * self.noise, 1e-10), _MEANINGLESS / 5)
        self.allowed = tolerance * self.sizes
        self.move_allowed = tolerance * np.fmax.accumulate(replay.moves) + 8 * _EPSILON * path
        # A gradient whose terms nearly cancel keeps their rounding, which no move's size shows.
        gains = variables.scale
        if variables.matrix is not None:
            gains = np.repeat(_norms(variables.matrix), len(x) // len(variables.matrix))
        cancelled = 32 * np.linalg.norm(reference.cancellation(x) * gains)
        cancelled *= replay.step.max(initial=0)
        self.allowed += cancelled
        self.move_allowed += cancelled

        #: States up to this tick, and the updates before it, are compared.
        self.checked_to, self.reason = stop, ""
        if run.stop_reason == "diverged":
            limit = 1e140 if reference.epsilon == _EPSILON else 1e14
            self._stop_before(replay.tick[~(path < limit)] + 1, "the diverging run overflows")

    def _play(self, watched: Integers) -> tuple[Floats, Floats]:
        replay, ticks = self.replay, np.union1d(self.ticks, watched)
        kinds = zip(np.isin(ticks, self.ticks), np.isin(ticks, watched), strict=True)
        states, waiting, values = [], [], [np.empty(0)]
        for w, (compared, valued) in zip(replay.states(self.start, ticks), kinds, strict=True):
            if compared:
                states.append(w)
            if valued:
                waiting.append(w)
            if len(waiting) == 32 or (waiting and len(states) == len(self.ticks)):
                values.append(replay.reference.values(replay.variables.x(np.array(waiting))))
                waiting = []
        return np.array(states), np.concatenate(values)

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
