"""Private network, mount, host name and process namespaces, which vanish with all they hold."""

import functools
import os
import shlex
import shutil
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

import pytest
from support import environment, finish

HOST = "head"
_UNSHARE = ["unshare", "--net", "--mount", "--uts", "--pid", "--fork", "--kill-child"]


def wait_until(condition, what, timeout=120, interval=0.05):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        if time.monotonic() > deadline:
            pytest.fail(f"timed out waiting for {what() if callable(what) else what}")
        time.sleep(interval)
    return value


def require(*programs):
    if missing := [name for name in programs if not shutil.which(name)]:
        pytest.skip(f"needs {', '.join(missing)}, which .ci/run installs on Debian")


@functools.cache
def _refusal():
    return subprocess.run([*_UNSHARE, "true"], capture_output=True, text=True).stderr.strip()


def require_namespaces():
    if os.geteuid() != 0:
        pytest.skip("needs root, to make private namespaces")
    require("unshare", "nsenter", "ip")
    if _refusal():
        pytest.skip(f"this system refuses private namespaces: {_refusal()}")


class Sandbox:
    """Runs commands in the namespaces of process `pid`."""

    def __init__(self, pid, folder):
        self.pid = pid
        self.folder = folder
        self.variables = {}

    def start(self, *words, cwd=None, env=None):
        enter = ["nsenter", f"--target={self.pid}", "--net", "--mount", "--uts", "--pid"]
        return subprocess.Popen(
            [*enter, "env", f"--chdir={cwd or self.folder}", *map(str, words)],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            env=environment({**self.variables, **(env or {})}),
        )

    def run(self, *words, code=0, timeout=180, **options):
        return finish(self.start(*words, **options), code, timeout)

    def outside(self, path):
        """The name by which the test reaches `path` on one of the sandbox's mounts."""
        return Path(f"/proc/{self.pid}/root{path}")


@contextmanager
def sandbox(folder, set_up="", hosts=None):
    """Namespaces with only a loopback interface, in which bash has run `set_up`."""
    require_namespaces()
    names = {"localhost": "127.0.0.1", HOST: "127.0.0.1", **(hosts or {})}
    (folder / "hosts").write_text("".join(f"{names[name]} {name}\n" for name in names))
    log = folder / "sandbox.log"
    # The shell is the namespace's first process. It ends when the test closes its input, or dies.
    script = f"""
        exec 3>&1 >{shlex.quote(str(log))} 2>&1
        hostname {HOST}
        mount --bind hosts /etc/hosts
        mount -t tmpfs tmpfs /dev/shm
        ip link set lo up
        {set_up}
        echo ready >&3
        read -r
    """
    with subprocess.Popen(
        [*_UNSHARE, "--mount-proc", "bash", "-ec", script],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        cwd=folder,
        env=environment(),
    ) as holder:
        assert holder.stdout.readline() == "ready\n", log.read_text()
        shell = Path(f"/proc/{holder.pid}/task/{holder.pid}/children").read_text()
        yield Sandbox(int(shell), folder)
