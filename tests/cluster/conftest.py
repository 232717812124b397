"""Fixtures of the cluster tests."""

import subprocess

import pytest
from cluster.runs import Data
from cluster.sandbox import require

#: Replaces flock(2), which HDF5 uses too, by what a mount without shared locks answers.
_FLOCK = """
#include <errno.h>
int flock(int descriptor, int operation) { errno = ANSWER; return ANSWER ? -1 : 0; }
"""


def _mount_like(folder, answer):
    require("cc")
    library = folder / "flock.so"
    compile_it = ["cc", "-shared", "-fPIC", f"-DANSWER={answer}", "-o", library, "-xc", "-"]
    subprocess.run(compile_it, input=_FLOCK, text=True, check=True, timeout=60)
    return {"LD_PRELOAD": str(library)}


@pytest.fixture(scope="session")
def refused_locks(tmp_path_factory):
    """An environment in which every lock fails, as on NFS without a lock daemon."""
    return _mount_like(tmp_path_factory.mktemp("locks"), "ENOLCK")


@pytest.fixture(scope="session")
def local_locks(tmp_path_factory):
    """An environment in which every lock succeeds, as between nodes on Lustre's localflock."""
    return _mount_like(tmp_path_factory.mktemp("locks"), "0")


@pytest.fixture(scope="session")
def data(tmp_path_factory):
    return Data(tmp_path_factory.mktemp("data") / "data set.h5")


@pytest.fixture
def path(tmp_path):
    """An output path, with a name that is awkward for shells and glob patterns."""
    return tmp_path / "run [1].h5"
