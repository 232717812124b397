"""`mpibcd synth`: write a seeded synthetic data set."""

import argparse
from inspect import signature


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", required=True, metavar="FILE", help="the HDF5 file to write")
    add("--rows", type=int, required=True, metavar="N", help="training rows")
    add("--features", type=int, required=True, metavar="M", help="columns")
    add("--seed", type=int, default=0, metavar="S", help="the seed (default: 0)")
    add("--test-rows", type=int, default=0, metavar="N", help="rows of a test split (default: 0)")
    add("--nonzeros", type=int, metavar="K", help="make sparse, text-like rows of K nonzeros")
    add("--like", choices=("epsilon",), help="imitate the statistics of this real set's rows")
    add("--dtype", choices=("float32", "float64"), default="float32", help="default: float32")
    add("--force", action="store_true", help="replace the output if it exists")
    add("--quiet", action="store_true", help="print nothing but errors")


def run(args: argparse.Namespace) -> int:
    from mpibcd.data.prepare import Prepared
    from mpibcd.data.script import announce
    from mpibcd.data.synth import synthesize

    info = synthesize(**{name: getattr(args, name) for name in signature(synthesize).parameters})
    announce(args.output, Prepared(info, args.test_rows, args.dtype, ()), args.quiet)
    return 0
