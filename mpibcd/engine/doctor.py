"""The checks behind `mpibcd doctor`. All are collective, and rank 0 gets the full findings."""

import os
import secrets
import shutil
import socket
import sys
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import h5py
import numpy as np
from threadpoolctl import threadpool_info

from mpibcd.data.options import ReadOptions
from mpibcd.data.store.tile import Description, describe
from mpibcd.engine.memory import memory_per_rank, planned_shape, whitens
from mpibcd.errors import MpibcdError
from mpibcd.memory import in_units, memory_limit
from mpibcd.outputs import replacing
from mpibcd.parallel import launch
from mpibcd.parallel.cost import CostModel
from mpibcd.parallel.mpi import MpiTeam
from mpibcd.parallel.team import Team
from mpibcd.registry import METHODS
from mpibcd.runfile.claim import claim_output
from mpibcd.settings import Settings

#: Far above the size at which MPI libraries change to their protocol for large messages.
_MESSAGE_BYTES = 4 << 20


@dataclass(frozen=True)
class Diagnosis:
    """`FAIL` would stop a solve, and `warn` would slow it or needs thought."""

    level: Literal["ok", "warn", "FAIL"]
    subject: str
    text: str

    def __str__(self) -> str:
        return f"{self.level:<4}  {self.subject:<8}  {self.text}"


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def check_mpi() -> tuple[Team, list[Diagnosis]]:
    """The launched ranks, or a team of one where MPI fails, and what was found on the way."""
    try:
        mpi = launch.load_mpi()
    except MpibcdError as error:
        return Team(), [Diagnosis("FAIL", "MPI", str(error))]
    team = MpiTeam(mpi.COMM_WORLD)
    name, version = mpi.get_vendor()
    library = f"{name} {'.'.join(map(str, version))}{_library_file()}"
    findings = [Diagnosis("ok", "MPI", library)]
    if len(others := set(team.allgather(library))) > 1:
        findings = [Diagnosis("warn", "MPI", f"ranks differ: {'; '.join(sorted(others))}")]
    launcher = launch.find_launcher()
    mpiexec = f"mpiexec on PATH: {shutil.which('mpiexec') or 'none'}"
    try:
        launch.check_launch(team.size)
    except MpibcdError as error:
        return team, [*findings, Diagnosis("FAIL", "launcher", f"{error} ({mpiexec})")]
    started = f"{_count(team.size, 'rank')} from {launcher.name}" if launcher else "none, 1 rank"
    findings.append(Diagnosis("ok", "launcher", f"{started}; {mpiexec}"))
    return team, findings + (_check_ring(team) if team.size > 1 else [])


def _library_file() -> str:
    with suppress(OSError):
        for line in Path("/proc/self/maps").read_text().splitlines():
            file = line.split(maxsplit=5)[-1]
            if os.path.basename(file).startswith("libmpi"):
                return f" from {file}"
    return ""


def _check_ring(team: MpiTeam) -> list[Diagnosis]:
    """Pass one large message from each rank to the next."""
    before, after = (team.rank - 1) % team.size, (team.rank + 1) % team.size
    mine = np.full(_MESSAGE_BYTES // 8, team.rank, np.int64)
    theirs = np.full_like(mine, -1)
    requests = [team.comm.Irecv(theirs, before), team.comm.Isend(mine, after)]
    team.wait(lambda: team.mpi.Request.Testall(requests))
    intact = team.allgather(bool(np.all(theirs == before)))
    if not all(intact):
        return [Diagnosis("FAIL", "messages", f"rank {intact.index(False)} received wrong bytes")]
    return [Diagnosis("ok", "messages", f"each rank passed {in_units(mine.nbytes)} to the next")]


def check_hosts(team: Team) -> list[Diagnosis]:
    """Each host's ranks, threads, cores and memory."""
    cores = os.sched_getaffinity(0) if sys.platform == "linux" else range(os.cpu_count() or 1)
    threads = max((pool["num_threads"] for pool in threadpool_info()), default=1)
    everyone = team.allgather((socket.gethostname(), cores, threads, _memory_a_rank(team)))
    origin = "as set in the environment" if launch.user_set_threads() else "the default"
    findings = [Diagnosis("ok", "threads", f"{_count(threads, 'BLAS thread')} a rank, {origin}")]
    for host in dict.fromkeys(name for name, *_ in everyone):
        _, masks, counts, limits = zip(*(rank for rank in everyone if rank[0] == host), strict=True)
        available = len(set().union(*masks))
        text = (
            f"{host}: {_count(len(masks), 'rank')}, {_count(sum(counts), 'thread')}, "
            f"{_count(available, 'core')}, {in_units(min(limits))} of memory a rank"
        )
        advice = "; more threads than cores is slow" * (sum(counts) > available)
        findings.append(Diagnosis("warn" if advice else "ok", "host", text + advice))
    return findings


def _memory_a_rank(team: Team) -> int:
    """A rank's share of the host, its control group or its SLURM allocation, whichever is least."""
    names = ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE")
    per_node, per_cpu, cpus = (launch.environment_number(f"SLURM_{name}") or 0 for name in names)
    allocated = ((per_node or per_cpu * cpus) << 20) // team.ranks_on_host
    limit = memory_limit(team.ranks_on_host)
    return min(limit, allocated or limit)


def check_output(team: Team, output: Path) -> list[Diagnosis]:
    """Do on rank 0, which alone writes, what a checkpoint does, under a name of its own."""
    if team.rank:
        return []
    output = output.absolute()
    folder = output if output.is_dir() or not (output.suffix or output.exists()) else output.parent
    probe = folder / f"mpibcd-doctor-{secrets.token_hex(4)}.h5"
    try:
        with claim_output(probe if output == folder else output):
            _write_and_rename(probe)
    except MpibcdError as error:
        return [Diagnosis("FAIL", "output", str(error).replace(probe.name, "a run"))]
    except (OSError, RuntimeError) as error:
        cause = os.strerror(error.errno) if isinstance(error, OSError) and error.errno else error
        return [Diagnosis("FAIL", "output", f"cannot write a run in {folder}: {cause}")]
    free = in_units(shutil.disk_usage(folder).free)
    return [
        Diagnosis("ok", "output", f"{folder}: wrote, synced, renamed and read back; {free} free")
    ]


def _write_and_rename(probe: Path) -> None:
    values = np.arange(1 << 14)
    try:
        # Built in memory, since HDF5 cannot close a file cleanly once the disk is full.
        with h5py.File(probe.name, "w", driver="core", backing_store=False) as file:
            file["values"] = values
            file.flush()
            image = file.id.get_file_image()
        with replacing(probe, sync=True) as draft:
            draft.write_bytes(image)
        with h5py.File(probe, "r", locking=False) as file:
            if not np.array_equal(file["values"], values):
                raise OSError("a file came back changed")
    finally:
        probe.unlink(missing_ok=True)


def check_data(
    team: Team, path: str, options: ReadOptions, settings: Settings, ranks: int | None
) -> list[Diagnosis]:
    """The data's size, and the memory that `ranks` ranks (default: the team's) each need."""
    readable = team.allgather((socket.gethostname(), os.access(path, os.R_OK)))
    limit = min(team.allgather(_memory_a_rank(team)))
    if team.rank:
        return []
    try:
        data = describe(path, options)
    except (MpibcdError, OSError) as error:
        return [Diagnosis("FAIL", "data", str(error))]
    dtype = np.dtype(settings.dtype or data.dtype)
    layout = f"sparse ({_count(data.nonzeros, 'nonzero')})" if data.sparse else "dense"
    shape = f"{_count(data.rows, 'row')} × {_count(data.features, 'feature')}"
    findings = [Diagnosis("ok", "data", f"{path}: {shape}, {layout}, {dtype}")]
    if blind := sorted({host for host, can_read in readable if not can_read}):
        text = f"{', '.join(blind)} cannot read it, and every rank reads a prepared file itself"
        findings.append(Diagnosis("FAIL", "data", text))

    return findings + _check_layout(data, settings, ranks or team.size, team.size, limit)


def _check_layout(
    data: Description, settings: Settings, ranks: int, launched: int, limit: int
) -> list[Diagnosis]:
    """The memory of the layout that `settings` ask for, and the `--agents` to prefer."""
    if ranks % (settings.agents or 1):
        text = f"--agents {settings.agents} does not divide the {_count(ranks, 'rank')}"
        return [Diagnosis("FAIL", "agents", text)]
    shape, findings = planned_shape(data, settings, ranks), []
    if not METHODS[settings.method].line_searches:
        whitened = whitens(settings, shape)
        model = CostModel(shape.rows, shape.size, shape.entries, shape.itemsize, whitened)
        agents = model.recommended_agents(ranks)
        needed = memory_per_rank(data, replace(settings, agents=agents), ranks)
        text = f"the cost model recommends --agents {agents}, at about {in_units(needed)} a rank"
        slow = not settings.agents and shape.blocks <= shape.size and model.advice(ranks)
        findings = [Diagnosis("warn" if slow else "ok", "agents", text)]
    for parts, count, noun in (
        (shape.blocks, shape.size, "feature"),
        (shape.depth, shape.rows, "row"),
    ):
        if parts > count:
            text = f"{_count(parts, 'rank')} cannot share {_count(count, noun)}"
            return [Diagnosis("FAIL", "memory", text), *findings]
    needed = memory_per_rank(data, settings, ranks)
    text = f"about {in_units(needed)} a rank for {settings.method} on {_count(ranks, 'rank')}"
    if ranks != launched:
        return [Diagnosis("ok", "memory", f"{text}; not compared with these hosts"), *findings]
    remedy = "; ask for more memory or more hosts, or use --dtype float32" * (needed > limit)
    text += f", of {in_units(limit)}{remedy}"
    return [Diagnosis("FAIL" if remedy else "ok", "memory", text), *findings]
