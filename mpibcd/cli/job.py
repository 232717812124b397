"""`mpibcd job`: run the experiments of a TOML file, and report on them."""

import argparse
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpibcd.cli.running import Process, key_and_value
from mpibcd.errors import EXIT_FAILED, EXIT_RESUMABLE, InputError, MpibcdError
from mpibcd.experiments.jobfile import Job, read_job
from mpibcd.parallel.launch import find_launcher, launcher_rank

if TYPE_CHECKING:
    from mpibcd.experiments.plan import Trial


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, metavar="FILE.toml", help="the job file")
    add("-o", "--output-dir", type=Path, metavar="DIR", help="default: out/ and the job's name")
    add(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="override a key; a list such as [1,2] sweeps it, and null removes it",
    )
    part = parser.add_mutually_exclusive_group().add_argument
    part("--count", action="store_true", help="check the job and print its number of runs")
    part("--list", action="store_true", help="check the job and print each run's index and name")
    part("--index", type=int, metavar="K", help="do only run K, from 0, and write no report")
    part("--report-only", action="store_true", help="report on the runs that the folder holds")
    earlier = parser.add_mutually_exclusive_group().add_argument
    earlier("--resume", action="store_true", help="continue the runs, and renew the report")
    earlier("--force", action="store_true", help="replace existing runs, report and figures")
    add(
        "--launcher", metavar="COMMAND", help="what starts real ranks, before -n (default: mpiexec)"
    )
    add("--quiet", action="store_true", help="print only warnings and errors")
    # Marks the ranks that a job started, which must never start more.
    add("--launched", action="store_true", help=argparse.SUPPRESS)


def planned(args: argparse.Namespace) -> tuple[Job, list["Trial"], Path]:
    """The job that the flags name, all its runs, and their folder."""
    from mpibcd.experiments.plan import file_name, plan

    job = read_job(args.file, map(_override, args.set))
    trials = plan(job)
    if args.index is not None and not 0 <= args.index < len(trials):
        raise InputError(f"--index must be from 0 to {len(trials) - 1}, not {args.index}")
    return job, trials, args.output_dir or Path("out", file_name(args.file.stem))


def run(args: argparse.Namespace) -> int:
    process = Process()
    try:
        job, trials, folder = planned(args)
    except MpibcdError as error:
        error.on_every_rank = True
        raise
    if args.count or args.list:
        lines = [len(trials)] if args.count else [f"{t.index} {t.name}" for t in trials]
        if launcher_rank() == 0:
            print(*lines, sep="\n")
        return 0
    if args.report_only:
        return 0 if launcher_rank() else _report(args, job, trials, folder, process)
    chosen = trials if args.index is None else [trials[args.index]]
    return _run_job(args, job, chosen, folder, process)


def _run_job(
    args: argparse.Namespace, job: Job, trials: Sequence["Trial"], folder: Path, process: Process
) -> int:
    from mpibcd.engine.request import Request
    from mpibcd.experiments.mpiexec import find_mpiexec, run_on_ranks
    from mpibcd.experiments.runner import run_all
    from mpibcd.parallel.mpi import MpiTeam
    from mpibcd.parallel.team import Team

    def solve(trial: "Trial", team: Team) -> int:
        output, data = trial.output(folder), trial.data_path(folder)
        if mpiexec and not trial.simulation:
            words = ["job", str(args.file.absolute()), "--launched", f"--output-dir={folder}"]
            words += [f"--index={trial.index}", *(f"--set={text}" for text in args.set)]
            words += [f"--{name}" for name in ("force", "resume", "quiet") if getattr(args, name)]
            code = run_on_ranks(mpiexec, words, trial, output, lambda: process.signalled)
            return 0 if code == EXIT_FAILED and job.stability else code
        request = Request(
            settings=trial.settings,
            data=data and str(data),
            read_options=trial.read_options,
            output=output,
            force=args.force,
            resume=args.resume,
            simulation=trial.simulation,
            verbose=not args.quiet,
        )
        process.launched = time.perf_counter()  # each run has the whole of its time limit
        results = ("diverged", "max_ticks") if job.stability else ()
        return process.run(request, team, f"{trial.name}: ", results)

    real = [trial for trial in trials if not trial.simulation]
    if not real and launcher_rank():
        return 0  # the simulator needs one process
    launched = args.launched or find_launcher()
    starts_ranks = not launched and any(trial.ranks for trial in real)
    team = process.world() if real and not starts_ranks else Team()
    try:
        with team.together():
            mpiexec = find_mpiexec(args.launcher) if starts_ranks else None
            if team.rank == 0:
                _compare_ranks(job, [] if starts_ranks else real, team.size)
                _prepare_folder(args, trials, folder)
        code, complete = run_all(trials, folder, team, solve, lambda: process.signalled, args.quiet)
        with team.together():
            if team.rank == 0 and args.index is None and complete:
                code = _report(args, job, trials, folder, process) or code
            elif team.rank == 0 and args.index is None:
                _warn("the job is unfinished. Repeat the command with --resume")
        return team.broadcast(code)
    except Exception as error:
        if isinstance(team, MpiTeam) and team.size > 1 and not getattr(error, "on_every_rank", 0):
            team.abort(error)  # the other ranks would wait for ever
        raise


def _warn(text: str) -> None:
    print(f"mpibcd: warning: {text}", file=sys.stderr)


def _override(text: str) -> tuple[str, Any]:
    key, value = key_and_value(text)
    if isinstance(value, str) and value[:1] + value[-1:] == "[]" and key != "title":
        value = [key_and_value(f"{key}={word.strip()}")[1] for word in value[1:-1].split(",")]
    if key in ("data", "title") and isinstance(value, int | float):
        value = text.partition("=")[2]
    return key, value


def _prepare_folder(args: argparse.Namespace, trials: Sequence["Trial"], folder: Path) -> None:
    from mpibcd.experiments.folder import make_folder, require_absent, require_data, result_files
    from mpibcd.report.page import require_report_extra

    require_data(trials, folder)
    outputs = [trial.output(folder) for trial in trials]
    if args.index is None:
        require_report_extra()
        outputs += result_files(folder)
    if not args.force and not args.resume:
        require_absent(outputs, "continue the job with --resume, replace it with --force")
    make_folder(folder)


def _compare_ranks(job: Job, trials: Sequence["Trial"], size: int) -> None:
    named = next((trial.ranks for trial in trials if trial.ranks not in (None, size)), None)
    if named and "ranks" in job.sweep:
        raise InputError(
            f"the sweep over ranks needs {named}, but the launcher started {size}: run the job "
            f"without mpiexec or srun, or pass --set ranks={size}"
        )
    if named:
        print(f"mpibcd: note: using the launcher's {size} ranks, not {named}", file=sys.stderr)


def _report(
    args: argparse.Namespace, job: Job, trials: Sequence["Trial"], folder: Path, process: Process
) -> int:
    from mpibcd.experiments.folder import FIGURE_FILES, REPORT, require_absent, result_files
    from mpibcd.experiments.results import find_minimum, write_results

    replace = args.force or args.resume
    if not replace:
        require_absent(result_files(folder), "replace it with --force")
    done = [trial for trial in trials if trial.output(folder).exists()]
    if not done:
        raise InputError(f"{folder} holds none of the runs of {job.path}")
    if missing := [trial.name for trial in trials if not trial.output(folder).exists()]:
        _warn(f"the report lacks {', '.join(missing)}")
    minimum: float | Path | None = None
    if job.minimum == "solve":
        minimum = find_minimum(done[0], folder, not args.quiet, lambda: process.signalled)
        if minimum is None:
            _warn("stopped before f* was found. Repeat the command with --resume")
            return EXIT_RESUMABLE
    elif job.minimum is not None:
        minimum = float(job.minimum)
    table = write_results(job, done, folder, minimum, replace)
    if not args.quiet:
        print(f"\n{table}\nwrote {folder / REPORT} and {folder / FIGURE_FILES[0]}")
    return 0
