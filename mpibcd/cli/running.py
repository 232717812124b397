"""What `solve`, `simulate` and `job` share: the settings as flags, signals and exit codes."""

import argparse
import json
import signal
import sys
import time
from collections.abc import Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpibcd.cli.reading import add_read_arguments, read_options
from mpibcd.errors import EXIT_FAILED, EXIT_RESUMABLE, InputError
from mpibcd.parallel.launch import check_launch, limit_threads, load_mpi, watch_stop_file
from mpibcd.settings import Settings, flag

if TYPE_CHECKING:
    from mpibcd.engine.request import Request
    from mpibcd.engine.solve import Driver
    from mpibcd.parallel.team import Team

_EXIT_CODES = {"diverged": EXIT_FAILED, "interrupted": EXIT_RESUMABLE, "time_limit": EXIT_RESUMABLE}


def add_run_arguments(parser: argparse.ArgumentParser, injection: bool) -> None:
    """The data, the output and every setting."""
    parser.add_argument("data", nargs="?", metavar="DATA", help="any supported data file")
    parser.add_argument("-o", "--output", type=Path, required=True, help="the run file to write")
    parser.add_argument("--force", action="store_true", help="replace an existing run file")
    parser.add_argument("--resume", action="store_true", help="continue the run file, if any")
    parser.add_argument("--warm-start", type=Path, metavar="RUN", help="start at RUN's solution")
    parser.add_argument(
        "--check-gradient", action="store_true", help="test an objective by finite differences"
    )
    parser.add_argument("--quiet", action="store_true", help="print only warnings and errors")
    groups = [parser.add_argument_group(title) for title in ("settings", "injected delays")]
    for setting in fields(Settings):
        if "ranked" in setting.metadata and not injection:
            continue
        rules = setting.metadata
        options: dict[str, Any] = {"help": rules["help"], "default": None}
        if rules["kind"] is bool:
            options["action"] = "store_true"
        elif rules["kind"] is Mapping:
            options.update(nargs="+", action="extend", metavar=rules["metavar"])
        else:
            options.update(type=rules["kind"], choices=rules.get("choices"))
            options["metavar"] = rules.get("metavar")
            if setting.default is not None:
                options["help"] += f" (default: {setting.default})"
        groups["injected" in setting.metadata].add_argument(flag(setting.name), **options)
    add_read_arguments(parser)


def given_settings(args: argparse.Namespace) -> dict[str, Any]:
    """The settings named on the command line."""
    given = {setting.name: getattr(args, setting.name, None) for setting in fields(Settings)}
    if given["problem_options"]:
        given["problem_options"] = dict(map(key_and_value, given["problem_options"]))
    return {name: value for name, value in given.items() if value is not None}


def key_and_value(text: str) -> tuple[str, Any]:
    """KEY=VALUE, where a value that is not JSON is text."""
    key, equals, value = text.partition("=")
    if not key or not equals:
        raise InputError(f"expected KEY=VALUE, not {text!r}")
    try:
        return key.replace("-", "_"), json.loads(value)
    except ValueError:
        return key.replace("-", "_"), value


class Process:
    """This process as it runs solves. Make it first, so that no signal is lost.

    USR1, TERM and INT ask for a checkpoint and exit code 75. A second INT ends the process.
    """

    def __init__(self) -> None:
        self.launched = time.perf_counter()
        self.signalled = False
        for number in (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT):
            signal.signal(number, self._note)
        watch_stop_file()
        limit_threads()

    def _note(self, number: int, frame: object) -> None:
        self.signalled = True
        if number == signal.SIGINT:
            signal.signal(number, signal.SIG_DFL)

    def world(self) -> "Team":
        """All the ranks that the launcher started."""
        comm = load_mpi().COMM_WORLD
        check_launch(comm.Get_size())
        from mpibcd.parallel.mpi import MpiTeam

        return MpiTeam(comm)

    def request(self, args: argparse.Namespace, settings: Settings, **more: Any) -> "Request":
        """The solve that the flags of `add_run_arguments` ask for."""
        from mpibcd.engine.request import Request

        return Request(
            settings=settings,
            data=args.data,
            read_options=read_options(
                args, regression=settings.regression, multiclass=settings.multiclass
            ),
            output=args.output,
            force=args.force,
            resume=args.resume,
            warm_start=args.warm_start,
            check_gradient=args.check_gradient,
            verbose=not args.quiet,
            **more,
        )

    def run(
        self,
        request: "Request",
        team: "Team",
        label: str = "",
        expected: tuple[str, ...] = (),
        solver: "Driver | None" = None,
    ) -> int:
        """Collective: solve, warn of any ending that is not `expected`, and give the exit code."""
        from mpibcd.engine.solve import solve
        from mpibcd.engine.verdict import shortfall
        from mpibcd.model.metrics import assess_test_split

        def assess(x: Any, info: Any) -> dict[str, float]:
            # After a signal, the time that is left belongs to the checkpoint.
            problem = request.settings.problem
            return {} if self.signalled else assess_test_split(x, info, warn, problem)

        def warn(text: str) -> None:
            if team.rank == 0:
                print(f"mpibcd: warning: {label}{text}", file=sys.stderr, flush=True)

        request = replace(request, interrupted=lambda: self.signalled, launched=self.launched)
        outcome = (solver or solve)(replace(request, assess=assess, warn=warn), team)
        reason = outcome.ending.attributes["stop_reason"]
        if team.rank == 0:
            if outcome.untouched and request.verbose:
                print(f"{request.output} has already finished ({reason}) and is left as it is")
            if reason not in expected and (
                text := shortfall(outcome.ending.attributes, outcome.ending.solution)
            ):
                kind = "error" if reason == "diverged" else "warning"
                print(f"mpibcd: {kind}: {label}{text}", file=sys.stderr)
            sys.stdout.flush()
        team.allgather(None)  # a launcher may kill the rest once one rank exits with an error
        return 0 if reason in expected else _EXIT_CODES.get(reason, 0)
