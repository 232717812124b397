"""Large runs: an update is replayed at the cost of its block, and the user sees the work go on."""

import h5py
import numpy as np
import pytest
from analysis.runs import classes, simulate, write_data
from scipy import sparse

import mpibcd
from mpibcd.cli.main import main
from mpibcd.data.store.tile import Arrays
from mpibcd.verification.matrix import Matrix

X, SIGNS = classes(rows=4400, features=60)
LABELS = np.digitize(X[:, 0] + SIGNS, [-1, 1])


@pytest.fixture
def entries_read(monkeypatch):
    """A list that gets, for each product with data, its entries times its points."""
    counts = []
    for name, axes in ("times", 1), ("transposed_times", 2):

        def counted(self, points, product=getattr(Matrix, name), axes=axes):  # noqa: B008
            counts.append(self.entries.size * np.prod(points.shape[:-axes]))
            return product(self, points)

        monkeypatch.setattr(Matrix, name, counted)
    return counts


@pytest.mark.parametrize(
    ("data", "settings"),
    [
        ((X, SIGNS), {"intercept": True, "l1": 5.0}),
        ((X, LABELS), {"problem": "multinomial", "precondition": "whiten"}),
        ((sparse.csr_array(X + 2), SIGNS), {"method": "accelerated", "precondition": "diagonal"}),
    ],
    ids=["proximal", "whitened", "deflated"],
)
def test_an_update_costs_two_products_with_its_block(tmp_path, entries_read, data, settings):
    path = simulate(tmp_path / "run.h5", Arrays(*data), agents=10, max_ticks=30, **settings)
    updates, work = sum(len(log.tick) for log in mpibcd.load_run(path).ranks), []
    for ticks in 0, 15, None:
        assert (result := mpibcd.verify(path, data, replay_ticks=ticks)), result
        work.append(sum(entries_read) - sum(work))
    assert result["replay"].detail.startswith(f"{updates} updates")
    assert work[0] < work[1] < work[2] < work[0] + 2.5 * updates * X.size / 10
    with h5py.File(path, "r+") as file:
        file["ranks/4/step_norm"][3] *= 1 + 1e-6
    assert mpibcd.verify(path, data)["replay"].outcome == "failed"


@pytest.mark.parametrize("memory", [2**34, 2**20], ids=["ample", "scarce"])
def test_large_float32_data_is_replayed_in_float32(tmp_path, monkeypatch, memory):
    """Sorted labels and an intercept make the longest sums of equal terms."""
    order = np.argsort(np.tile(SIGNS, 3))
    data = np.tile(X, (3, 1))[order].astype(np.float32), np.tile(SIGNS, 3)[order]
    path = simulate(tmp_path / "run.h5", Arrays(*data), intercept=True, max_ticks=20)
    monkeypatch.setattr("mpibcd.verification.data_reference._COPY_ENTRIES", 0)
    monkeypatch.setattr("mpibcd.verification.margins.memory_limit", lambda: memory)
    assert mpibcd.verify(path, data)["replay"].outcome == "passed"
    with h5py.File(path, "r+") as file:
        file["ranks/1/step_norm"][0] *= 1.002
    assert mpibcd.verify(path, data)["replay"].outcome == "failed"


def test_each_check_is_printed_as_it_ends_and_the_replay_shows_progress(
    tmp_path, monkeypatch, capsys
):
    path = simulate(tmp_path / "run.h5", write_data(tmp_path / "data.h5", *classes()))
    monkeypatch.setattr("mpibcd.progress.Progress.update", lambda bar, _: print(bar.desc))
    capsys.readouterr()
    assert main(["verify", str(path)]) == 0
    said = capsys.readouterr().out
    steps = "source:", "recomputing states", "objective:", "gap bound:", "replaying", "replay:"
    assert (np.diff([said.index(step) for step in steps]) > 0).all()
