"""The cost model's arithmetic, and that its command measures both transports."""

import runpy
import sys

import pytest
from cluster.sandbox import sandbox
from support import ROOT

SCRIPT = ROOT / "benchmarks" / "cost_model.py"


def test_the_best_rank_count_is_the_square_root_of_compute_over_exchange():
    names = runpy.run_path(str(SCRIPT))
    model = names["Model"](1000, 3600, 4, names["Compute"](row=0, entry=1e-9, add=1e-9))
    transport = names["Transport"](latency=1e-6, byte=0.5e-9)
    # One rank computes for 3600 µs, and each peer costs 1 + 2 + 1 µs.
    assert model.fastest_ranks(transport) == 30
    assert model.speedup(30, transport) == pytest.approx(3600 / (120 + 29 * 4))
    # 16 ranks take 285 µs and 32 take 237 µs; 17 take 276 µs and 34 take 238 µs.
    assert model.worthwhile_ranks(transport) == 17


@pytest.mark.each_mpi
def test_the_command_prints_a_labelled_table(tmp_path):
    with sandbox(tmp_path) as box:
        text = box.run(sys.executable, SCRIPT, "--rows", 20_000).stdout
    ranks = [line.split("|")[1].strip() for line in text.splitlines() if line.startswith("|")]
    assert (ranks[2], ranks[-1]) == ("2", "1000")
    assert "A model, not a measurement" in text
    assert text.count("stop paying at") == 2
