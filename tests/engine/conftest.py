import pytest
from oracle import Run, make_data
from support import mpibcd


@pytest.fixture
def data(tmp_path):
    """(X, y) of the set in data.h5."""
    return make_data(tmp_path / "data.h5")


@pytest.fixture
def solve(tmp_path):
    """Run `mpibcd solve` on data.h5, or on `source`, and read the run."""

    def run(flags, source="data.h5", **options):
        words = ["solve", source, "-o", "run.h5", "--force", *flags.split()]
        process = mpibcd(*words, cwd=tmp_path, **options)
        result = Run(tmp_path / "run.h5")
        result.stdout, result.stderr = process.stdout, process.stderr
        return result

    return run
