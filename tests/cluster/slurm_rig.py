"""A real munged, slurmctld and slurmd in a sandbox, with one node of eight CPUs."""

import os
import re
import shutil
from contextlib import contextmanager

from cluster.sandbox import HOST, require, sandbox, wait_until
from support import ROOT

_CONFIGURATION = """\
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmUser=root
AuthInfo=socket=/run/rig/munge.socket,cred_expire=5
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmdParameters=config_overrides
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
MpiDefault=none
ReturnToService=2
MailProg=/bin/true
SchedulerParameters=batch_sched_delay=0,sched_interval=1,sched_min_interval=0
StateSaveLocation=/run/rig/state
SlurmdSpoolDir=/run/rig/spool
SlurmctldPidFile=/run/rig/slurmctld.pid
SlurmdPidFile=/run/rig/slurmd.pid
NodeName={host} NodeAddr=127.0.0.1 CPUs=8 RealMemory=16000
PartitionName=test Nodes={host} Default=YES State=UP
"""

_SET_UP = """
    # SLURM resolves no address, not even 127.0.0.1, unless the host has a second one.
    ip address add 127.0.0.2/8 dev lo
    mount -t tmpfs -o mode=755 tmpfs /run
    mkdir -p /run/rig/state /run/rig/spool
    export SLURM_CONF=$PWD/slurm.conf
    munged --force --key-file="$PWD/munge.key" --socket=/run/rig/munge.socket \\
        --pid-file=/run/rig/munge.pid --seed-file=/run/rig/munge.seed --log-file="$PWD/munge.log"
    slurmctld -D &
    slurmd -D &
"""

_SITE = """\
set_up_environment() { :; }
PREPARE_OPTIONS=(--ntasks=1 --time=10)
SOLVE_OPTIONS=(--ntasks=2 --time=10)
REPORT_OPTIONS=(--ntasks=1 --time=10)
LOG_DIR='job logs'
"""

_ENDED = ("COMPLETED", "FAILED", "CANCELLED", "TIMEOUT", "NODE_FAIL")


@contextmanager
def slurm_cluster(folder):
    """The sandbox of a SLURM that is ready for jobs."""
    require("munged", "slurmctld", "slurmd", "sbatch")
    (folder / "slurm.conf").write_text(_CONFIGURATION.format(host=HOST))
    (folder / "munge.key").write_bytes(os.urandom(128))
    (folder / "munge.key").chmod(0o400)
    with sandbox(folder, _SET_UP) as box:
        box.variables["SLURM_CONF"] = str(folder / "slurm.conf")
        wait_until(
            lambda: box.run("sinfo", "--noheader", "--format=%t", code=None).stdout == "idle\n",
            (folder / "sandbox.log").read_text,
            interval=0.2,
        )
        yield box


class User:
    """Someone with a copy of the shipped scripts in `home`, and site settings of their own."""

    def __init__(self, box, home):
        self.box = box
        self.home = home
        shutil.copytree(ROOT / "slurm", home / "slurm")
        self.site = home / "my site.sh"
        self.site.write_text(_SITE)

    def configure(self, line):
        self.site.write_text(f"{self.site.read_text()}{line}\n")

    def run(self, *words, **options):
        return self.box.run(*words, cwd=self.home, env={"MPIBCD_SITE": self.site.name}, **options)

    def submit(self, *words):
        """The ids of the jobs that `slurm/submit WORDS...` starts."""
        return self.run("slurm/submit", *words).stdout.split()

    def records(self, job):
        """What scontrol says of `job`, or of each task of an array."""
        lines = self.run("scontrol", "--oneliner", "show", "job", job).stdout.splitlines()
        return [dict(re.findall(r"(\w+)=(\S*)", line)) for line in lines]

    def logs(self):
        return "".join(log.read_text() for log in sorted(self.home.glob("job logs/*")))

    def wait_for(self, condition):
        return wait_until(condition, lambda: f"a job, with these logs:\n{self.logs()}", 180, 0.2)

    def finish(self, job, state="COMPLETED"):
        """Wait until `job` has left the queue in `state`, and return its records."""

        def ended():
            records = self.records(job)
            return all(record["JobState"] in _ENDED for record in records) and records

        records = self.wait_for(ended)
        assert {record["JobState"] for record in records} == {state}, self.logs()
        return records
