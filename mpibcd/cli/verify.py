"""`mpibcd verify`: audit and replay a run."""

import argparse
from functools import partial

from mpibcd.errors import EXIT_FAILED, InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("run", metavar="RUN", help="a run file")
    parser.add_argument("--data", metavar="FILE", help="the run's data file, if it has moved")
    parser.add_argument(
        "--problem", metavar="MODULE:OBJECT", help="the run's objective, if it is your own"
    )
    parser.add_argument(
        "--replay-ticks", type=int, metavar="TICKS", help="replay only this far (default: all)"
    )


def run(args: argparse.Namespace) -> int:
    """Print each check as it ends. Exit 1 if one failed, and 2 if the objective is not at hand."""
    from mpibcd.verification.verify import verify

    say = partial(print, flush=True)
    result = verify(
        args.run, args.data, args.problem, replay_ticks=args.replay_ticks, on_finding=say
    )
    say(result.summary)
    if result.failures:
        return EXIT_FAILED
    if result.missing:
        raise InputError(result.missing)
    return 0
