"""The real leader and queues, with every delivery and every sweep in a random order."""

import math
from collections import deque
from itertools import count

import numpy as np
import oracle
import pytest

from mpibcd.engine.loops import rows
from mpibcd.engine.loops.rows.simulated import SimulatedCrew
from mpibcd.engine.schedules import Simulation
from mpibcd.engine.solve import Request, solve
from mpibcd.parallel.quorum import HURRY, OrderQueue
from mpibcd.parallel.team import Team
from mpibcd.settings import Settings
from mpibcd.verification.verify import verify


class Deadlock(Exception):
    pass


class Shuffled(SimulatedCrew):
    """Links keep their order, as MPI's do. Agents' speeds differ a hundredfold, and change."""

    def __init__(self, task):
        super().__init__(task)
        self.down, self.up = ([deque() for _ in self._queues] for _ in range(2))
        self.speeds = np.ones(len(self._queues))

    def send(self, note):
        for link in self.down:
            link.append(note)

    def hurry(self):
        self.send(HURRY)

    def wait(self, ready, until=math.inf):
        random = self._random
        while not (ready() or self._time >= until):
            if random.random() < 0.05:
                self.speeds = 100 ** random.random(len(self._queues))
            events = [
                (event, agent)
                for agent, queue in enumerate(self._queues)
                for event, possible in (
                    (self.hear, self.down[agent]),
                    (self.begin, queue.waiting and not queue.in_hand),
                    (self.finish, queue.in_hand),
                    (self.arrive, self.up[agent]),
                )
                if possible
            ]
            if not events:
                if until == math.inf:
                    raise Deadlock
                return
            chances = self.speeds[[agent for _, agent in events]]
            event, agent = events[random.choice(len(events), p=chances / chances.sum())]
            event(agent)
            self._time += 1

    def hear(self, agent):
        note, queue = self.down[agent].popleft(), self._queues[agent]
        queue.hurry() if note == HURRY else queue.receive(note)

    def begin(self, agent):
        self._queues[agent].take()

    def finish(self, agent):
        job = self.worker.sweep(self._queues[agent].in_hand, agent, self._rows[agent])
        self.up[agent].append(self.worker.finish(job))
        self._queues[agent].done()

    def arrive(self, agent):
        self.interrupted |= self.task.interrupted()
        self.deliver(self.up[agent].popleft())


@pytest.fixture
def trial(tmp_path, monkeypatch):
    monkeypatch.setattr(rows, "SimulatedCrew", Shuffled)
    monkeypatch.setattr("mpibcd.solver.crew.warm_up._LEAST_ENTRIES", 0)
    X, y = oracle.make_data(tmp_path / "data.h5", rows=300, features=4, scales=[1, 1, 5, 0.2])

    def run(seed, output=None):
        random, answers = np.random.default_rng(seed), count()
        settings = Settings(
            method="quorum",
            seed=seed,
            tol=1e-8,
            staleness=int(random.choice([2, 3, 12])),
            precondition=str(random.choice(["whiten", "diagonal", "none"])),
            sample_every=[None, None, 3][random.integers(3)],
            max_ticks=int(random.choice([random.integers(8), 1000, 1000])),
        )
        signal = random.choice([random.integers(40), math.inf, math.inf])
        request = Request(
            settings=settings,
            data=tmp_path / "data.h5",
            output=output,
            simulation=Simulation(int(random.integers(2, 8))),
            interrupted=lambda: next(answers) >= signal,
        )
        return solve(request, Team()).ending

    return run, oracle.minimiser(X, y, 1)


def test_no_order_of_events_deadlocks_or_ends_wrongly(trial, tmp_path):
    (run, optimum), reasons = trial, set()
    for seed in range(80):
        output = tmp_path / f"{seed}.h5" if seed % 10 == 0 else None
        ending = run(seed, output)
        reasons.add(reason := ending.attributes["stop_reason"])
        assert reason != "max_ticks" or ending.attributes["ticks"] < 8, seed
        if reason == "converged":
            np.testing.assert_allclose(ending.solution["x"], optimum, atol=1e-5, err_msg=str(seed))
        assert not output or verify(output), seed
    assert reasons == {"converged", "max_ticks", "interrupted"}


def test_a_queue_that_loses_the_newest_order_is_caught(trial, monkeypatch):
    monkeypatch.setattr(OrderQueue, "hurry", lambda queue: queue.waiting.clear())
    with pytest.raises(Deadlock):
        for seed in range(20):
            trial[0](seed)
