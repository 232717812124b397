"""Small data sets, and the command line run in this process where no ranks are needed."""

from types import SimpleNamespace

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from mpibcd.cli.main import main


@pytest.fixture(autouse=True, scope="module")
def one_thread():
    """On a busy machine, threads make these small fits many times slower."""
    with threadpool_limits(1):
        yield


@pytest.fixture
def sample():
    """X of shape (120, 5) on uneven scales, and labels 0 and 1 that overlap."""
    generator = np.random.default_rng(7)
    X = generator.normal(0.3, 1, (120, 5)) * [1, 3, 0.5, 2, 1]
    return X, (X @ [1, -0.4, 2, 0, 0.5] + generator.logistic(size=120) > 1).astype(int)


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs `mpibcd WORDS...` in the test's folder, and asserts its exit code."""
    monkeypatch.chdir(tmp_path)

    def run(*words, code=0):
        capsys.readouterr()
        found = main(list(map(str, words)))
        out, err = capsys.readouterr()
        assert found == code, err
        return SimpleNamespace(out=out, err=err)

    return run
