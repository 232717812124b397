"""Data through `mpibcd solve` on real ranks."""

import h5py
import numpy as np
import pytest
from support import OPTIMA, mpibcd, shared

from mpibcd.data.prepare import prepare

ROWS = "1 1:1 2:2 3:3\n-1 1:2 3:1\n"


def spoiled_on_the_last_rank(path):
    with h5py.File(path, "w") as file:
        file["X"], file["y"] = [[1, 2, 3], [4, 5, np.nan]], [0, 1]


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda path: path.write_text(ROWS + "1 2:x\n"), "line 3: malformed token '2:x'"),
        (lambda path: path.write_text("1,2\n0,3\n"), "more ranks than features"),
        (spoiled_on_the_last_rank, "row 2, column 3: nan"),
    ],
    ids=["token", "ranks", "value"],
)
def test_a_refusal_is_printed_once(make, words, tmp_path):
    make(tmp_path / "data")
    done = mpibcd(
        "solve", tmp_path / "data", "-o", tmp_path / "run.h5", ranks=3, code=2, timeout=90
    )
    assert done.stderr.count("error:") == done.stderr.count(words) == 1
    assert "Traceback" not in done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["data"]


def test_a_prepared_sparse_file_reaches_the_known_minimum(tmp_path):
    info = prepare(shared("small_train.dat"), tmp_path / "data.h5").info
    words = ["-o", tmp_path / "run.h5", "--method", "lockstep", "--tol", 1e-7]
    mpibcd("solve", info.path, *words, ranks=3)
    with h5py.File(tmp_path / "run.h5") as run:
        assert run.attrs["data_fingerprint"] == info.fingerprint
        assert abs(run["solution/objective"][()] - OPTIMA["small_train.dat"][1.0]) < 1e-9
