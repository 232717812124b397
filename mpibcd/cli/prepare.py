"""`mpibcd prepare`: convert a data file to HDF5 that ranks read in parts."""

import argparse
import os
import sys
from typing import TYPE_CHECKING

from mpibcd.cli.reading import add_read_arguments, read_options
from mpibcd.data.memory import in_units

if TYPE_CHECKING:
    from mpibcd.data.info import DataInfo


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("source", metavar="SOURCE", help="LIBSVM, CSV, NPY, NPZ or HDF5, compressed or not")
    add("-o", "--output", required=True, metavar="FILE", help="the HDF5 file to write")
    add("--test", metavar="FILE", help="a test file, stored with the training data")
    add(
        "--normalize",
        action="store_true",
        help="give columns mean 0 and variance 1, then rows length 1",
    )
    add(
        "--dtype",
        choices=("float32", "float64"),
        help="the precision to store (default: the source's, float64 for text)",
    )
    add("--regression", action="store_true", help="keep numeric targets, for least squares")
    add("--force", action="store_true", help="replace the output if it exists")
    add("--quiet", action="store_true", help="print nothing but notes and errors")
    add_read_arguments(parser)


def summary(path: str, info: "DataInfo", test_rows: int, dtype: str) -> str:
    """What a prepared file holds."""
    facts = [f"{info.rows:,} rows × {info.features:,} features"]
    facts += [f"{test_rows:,} test rows"] if test_rows else []
    facts += [f"{'sparse' if info.sparse else 'dense'} {dtype}"]
    facts += ["normalised"] if info.normalization else []
    facts += ["synthetic"] if info.synthetic else []
    lines = [f"wrote {path}: {', '.join(facts)}, {in_units(os.path.getsize(path))}"]
    if info.labels:
        lines.append("labels: {} is negative, {} is positive".format(*info.labels.names))
    if info.options.index_base == 0:
        lines.append("features are numbered from 0")
    return "\n".join([*lines, f"fingerprint: {info.fingerprint}"])


def run(args: argparse.Namespace) -> int:
    from mpibcd.data.prepare import prepare

    made = prepare(
        args.source,
        args.output,
        read_options(args, args.regression),
        test=args.test,
        normalize=args.normalize,
        dtype=args.dtype,
        force=args.force,
        quiet=args.quiet,
    )
    notes = list(made.notes)
    if args.dtype is None and made.dtype == "float64" and os.path.getsize(args.output) > 10**9:
        notes.append("--dtype float32 would make the file smaller and every update faster")
    for note in notes:
        print(f"mpibcd: note: {note}", file=sys.stderr)
    if not args.quiet:
        print(summary(args.output, made.info, made.test_rows, made.dtype))
    return 0
