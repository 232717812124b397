"""The cost model's arithmetic and advice, and that its command measures both transports."""

import sys

import oracle
import pytest
from cluster.sandbox import sandbox
from support import ROOT, mpibcd, python

from mpibcd.parallel.cost import CostModel, Machine

EPSILON = CostModel(400_000, 2000, 400_000 * 2000, 4)


def test_an_update_is_the_sum_of_its_parts():
    machine = Machine(update=7, row=1, swept_byte=0.5, added_byte=2, latency=100, sent_byte=3)
    update = CostModel(1000, 30, 30_000, 4, machine=machine).update(ranks=12, agents=3)
    # A rank has 250 rows of 10 columns, two peers, and three others in its agent.
    assert update.sweep == 250 + 2500 * 4 * 0.5
    assert update.exchange == 2 * (100 + (16 + 250 * 4) * (3 + 2))
    assert update.agreement == (1 + 3) * 4 * 100 + 2 * 80 * 3 / 4 * (3 + 1)
    assert update.seconds == update.sweep + update.exchange + update.agreement + 7 + 640 * 0.5


def test_a_grid_scales_where_an_agent_a_rank_does_not():
    alone = EPSILON.update(1, 1).seconds
    assert EPSILON.update(512, 512).seconds > alone / 10
    assert EPSILON.update(512, EPSILON.recommended_agents(512)).seconds < alone / 200


@pytest.mark.parametrize("ranks", [1, 2, 7, 48, 512])
@pytest.mark.parametrize(("rows", "features"), [(400_000, 2000), (10**6, 3), (20, 10**6)])
def test_the_recommended_grid_fits_the_ranks_and_the_data(rows, features, ranks):
    agents = CostModel(rows, features, rows * features, 8).recommended_agents(ranks)
    assert ranks % agents == 0 and agents <= features and ranks // agents <= rows


def test_advice_is_only_for_runs_that_the_exchange_binds():
    assert f"--agents {EPSILON.recommended_agents(64)} " in EPSILON.advice(64)
    assert EPSILON.advice(1) is EPSILON.advice(4) is CostModel(270, 13, 3510, 8).advice(4) is None


def test_a_run_bound_by_the_exchange_says_what_would_help(tmp_path):
    oracle.make_data(tmp_path / "data.h5", rows=100_000, features=4)
    done = mpibcd("solve", "data.h5", "-o", "run.h5", "--max-ticks", 1, ranks=4, cwd=tmp_path)
    assert "--agents 1 would update" in done.stdout + done.stderr


@pytest.mark.each_mpi
def test_the_command_prints_a_labelled_table(tmp_path):
    with sandbox(tmp_path) as box:
        words = [sys.executable, "-m", "benchmarks.cost_model", "--rows", 20_000]
        text = box.run(*words, cwd=ROOT).stdout
    grids = [line.split()[1:4:2] for line in text.splitlines() if line.startswith("|")]
    assert (grids[2], grids[-2:]) == (["4", "4"], [["1024", "4"], ["1024", "1024"]])
    assert "A model, not a measurement" in text and text.count("A swap over") == 2


def test_the_profile_behind_the_model_of_a_solve_sees_every_part():
    script = (
        "import numpy as np; from benchmarks.splitting_rows import *;"
        "data = Arrays(np.random.default_rng(0).random((400, 5)), np.arange(400) % 2);"
        "team = MpiTeam(load_mpi().COMM_WORLD);"
        "calls = profile(data, 1e-4, Session(team), 'factors')['calls'];"
        "team.rank or print(*sorted(calls))"
    )
    parts = python("-c", script, ranks=2, cwd=ROOT).stdout.split()
    assert parts == ["collectives", "factors", "iterations", "sample", "sweeps"]
