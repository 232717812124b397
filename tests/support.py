"""Launch the product as a user does, always under a timeout."""

import os
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
SHARED = ROOT.parent / "shared" / "data"

#: f* at λ = 1 and λ = 0.01, from scikit-learn's newton-cg with the gradient norm below 1e-12.
OPTIMA = {
    "epsilon_100.train": {1.0: 0.616844637884, 0.01: 0.140029124479},
    "heart_scale": {1.0: 0.363802961141, 0.01: 0.352291742926},
    "agaricus.txt.train": {1.0: 0.015125693959, 0.01: 0.000555883735},
    "small_train.dat": {1.0: 0.312922006394, 0.01: 0.027110692178},
}

#: Open MPI refuses root and more ranks than cores without these. MPICH ignores them.
ENVIRONMENT = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_btl": "self,sm",
    "UCX_TLS": "self,sm",
}


def shared(name):
    """A public data file, or a skip where the folder is absent."""
    if not SHARED.is_dir():
        pytest.skip("the public data folder ../shared/data is absent")
    return SHARED / name


def environment(extra=None):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    return {**os.environ, **ENVIRONMENT, "PATH": path, **(extra or {})}


def launcher(ranks):
    """The words that start a program on `ranks` ranks; none for `ranks=None`."""
    if ranks is None:
        return []
    mpiexec = shutil.which("mpiexec", path=environment()["PATH"])
    if mpiexec is None:
        pytest.skip("no mpiexec: install the mpich extra or load an MPI module")
    return [mpiexec, "-n", str(ranks)]


def start(*words, ranks=None, cwd=None, env=None):
    """Start `python WORDS...` and return the process."""
    return subprocess.Popen(
        [*launcher(ranks), sys.executable, *map(str, words)],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        cwd=cwd,
        env=environment(env),
    )


def descendants(pid):
    """The ids of the processes below `pid`. Any thread or process may end meanwhile."""
    children = []
    with suppress(FileNotFoundError, ProcessLookupError):
        for thread in os.listdir(f"/proc/{pid}/task"):
            with suppress(FileNotFoundError, ProcessLookupError):
                children += Path(f"/proc/{pid}/task/{thread}/children").read_text().split()
    return [found for child in map(int, children) for found in (child, *descendants(child))]


def kill_tree(process):
    """Kill `process` and every process below it."""
    for pid in [*descendants(process.pid), process.pid]:
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)


def finish(process, code=0, timeout=180):
    """Wait for `process` and assert its exit code, unless `code` is None."""
    try:
        out, err = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        kill_tree(process)
        pytest.fail(f"timed out: {process.args}\n{process.communicate()}")
    assert code is None or process.returncode == code, f"exit {process.returncode}\n{out}\n{err}"
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def python(*words, code=0, timeout=180, **options):
    """Run `python WORDS...` to its end. Options: `ranks`, `cwd`, `env`."""
    return finish(start(*words, **options), code, timeout)


def mpibcd(*words, **options):
    """Run `mpibcd WORDS...` to its end. Options are those of `python`."""
    return python("-m", "mpibcd", *words, **options)
