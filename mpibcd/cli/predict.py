"""`mpibcd predict`: apply a run's model to a data file."""

import argparse
import os
import re
import sys
from contextlib import ExitStack
from pathlib import Path

from mpibcd.cli.reading import add_read_arguments, read_options, words
from mpibcd.errors import InputError
from mpibcd.parallel.launch import launched

_ABOUT_A_LABEL = re.compile(r": (unknown label|the label|the target) ")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add = parser.add_argument
    add("run", metavar="RUN", type=Path, help="a run on data")
    add("data", metavar="DATA", help="any supported data file or -, with or without labels")
    add("-o", "--output", type=Path, help="the file to write (default: standard output)")
    add("--force", action="store_true", help="replace an existing output")
    add("--probabilities", action="store_true", help="write the positive class's, or every class's")
    add("--split", choices=("train", "test"), help="the part of a prepared file (default: train)")
    add("--ignore-labels", action="store_true", help="DATA's labels are placeholders: no metrics")
    add(
        "--id-columns",
        type=words,
        action="extend",
        metavar="COLUMN,...",
        help="columns of a table to write before each prediction",
    )
    add_read_arguments(parser)


def run(args: argparse.Namespace) -> int:
    """Write the predictions, and then the metrics where they do not mix with them."""
    _refuse_misuse(args)
    from mpibcd.data.formats.batches import read_batches
    from mpibcd.model.fitted import read_model
    from mpibcd.model.predict import write_predictions
    from mpibcd.outputs import check_output, replacing

    model, caveat = read_model(args.run)
    info = model.info
    if args.probabilities:
        model.require_probabilities()
    if args.output:
        sides = (args.labels_file, info.options.labels_file, info.options.weights_file)
        inputs = [Path(path) for path in (args.run, args.data, info.path, *sides) if path]
        check_output(args.output, args.force, inputs)
    if caveat:
        print(f"mpibcd: warning: {caveat}", file=sys.stderr)

    notes: list[str] = []
    batches = read_batches(
        args.data,
        info,
        read_options(args),
        split=args.split or "train",
        labelled=not args.ignore_labels,
        ids=tuple(args.id_columns or ()),
        tell=notes.append,
    )
    with ExitStack() as stack:
        partial = stack.enter_context(replacing(args.output)) if args.output else None
        file = stack.enter_context(partial.open("wb")) if partial else sys.stdout.buffer
        try:
            rows, metrics = write_predictions(model, batches, file, args.probabilities)
        except InputError as error:
            if _ABOUT_A_LABEL.search(str(error)):
                raise InputError(f"{error}. To predict without labels: --ignore-labels") from None
            raise

    for note in notes:
        print(f"mpibcd: note: {note}", file=sys.stderr)
    lines = {"rows": str(rows)}
    if info.has_test and not args.split and os.path.abspath(args.data) == info.path:
        lines["rows"] += " of the training split; --split test takes the other"
    if args.probabilities and info.labels:
        if model.coefficients.ndim > 1:
            lines["columns"] = ", ".join(info.labels.names)
        else:
            lines["positive class"] = info.labels.names[1]
    lines |= {name.replace("_", "-"): f"{value:.6g}" for name, value in metrics.items()}
    if args.output:
        lines["predictions"] = str(args.output)
    for name, text in lines.items():
        print(f"{name:<16}{text}", file=sys.stdout if args.output else sys.stderr)
    return 0


def _refuse_misuse(args: argparse.Namespace) -> None:
    if launched():
        error = InputError("predict runs in one process: start it without mpiexec or srun")
        error.on_every_rank = True
        raise error
    if args.positive:
        raise InputError("--positive belongs to training: predict takes the classes from the run")
    if args.weights_file:
        raise InputError("--weights-file belongs to training: the metrics count every row once")
