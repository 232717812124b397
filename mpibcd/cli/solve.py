"""`mpibcd solve`."""

import argparse

from mpibcd.cli.running import Process, add_run_arguments, given_settings
from mpibcd.settings import Settings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_run_arguments(parser, injection=True)


def run(args: argparse.Namespace) -> int:
    process = Process()
    team = process.world()
    with team.together():
        request = process.request(args, Settings(**given_settings(args)))
    return process.run(request, team)
