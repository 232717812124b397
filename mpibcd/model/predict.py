"""Write a model's predictions as text, one line a row, batch by batch."""

import csv
import io
from collections.abc import Iterable
from typing import BinaryIO

from mpibcd.data.formats.batches import Rows
from mpibcd.model.fitted import Model, choices
from mpibcd.model.metrics import tally_for
from mpibcd.report.csv_export import safe_label


def _cell(label: str) -> str:
    """A label or an identifier as a CSV cell."""
    text = io.StringIO()
    csv.writer(text).writerow([safe_label(label)])
    return text.getvalue().removesuffix("\r\n")


def write_predictions(
    model: Model, batches: Iterable[Rows], file: BinaryIO, as_probabilities: bool
) -> tuple[int, dict[str, float]]:
    """Write a line for each row, in UTF-8. Returns the number of rows and the metrics."""
    labels, tally, rows = model.info.labels, tally_for(model), 0
    cells = [_cell(name) for name in labels.names] if labels else []
    lines: Iterable[str]
    for margins, (_, targets, _, ids) in model.apply(batches):
        if cells and not as_probabilities:
            lines = map(cells.__getitem__, choices(margins).tolist())
        elif margins.ndim > 1:
            lines = (",".join(map(repr, row)) for row in model.expected(margins).tolist())
        else:
            lines = map(repr, model.expected(margins).tolist())
        if ids is not None:
            lines = (
                ",".join([*map(_cell, row), line]) for row, line in zip(ids, lines, strict=True)
            )
        file.write(("\n".join(lines) + "\n").encode())
        rows += len(margins)
        if targets is not None:
            tally.add(margins, targets)
    file.flush()
    return rows, tally.metrics()
