"""Tables and dialects drawn at random: a second file gives the drawn matrix, or is refused.

For many more draws than the test makes: python tests/data/test_drawn_tables.py FIRST LAST
"""

import csv
import io
import re
import sys
import tempfile
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from random import Random

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from scipy import sparse

from mpibcd.data.formats.batches import read_batches
from mpibcd.data.options import ReadOptions
from mpibcd.data.store.tile import load_tile
from mpibcd.errors import InputError
from mpibcd.parallel.team import Team

NAMES = ["age", "dose", "Room #", "größe", "net, total", "km", "w", "shop name", "rate", "b"]
LEVELS = [
    ["red", "green", "blue"],
    ["#ff0000", "#00aa00", "teal"],
    ["Hall 1 #2", "Hall 1 #3", "Hall 2 #2"],
    ["Köln, Nord", 'the "Bay"', "São Paulo"],
    ["p", "q", "r"],
    ["# one", "na", "semi;colon"],
]
CLASSES = [("0", "1"), ("-1", "1"), ("ham", "spam"), ("#music", "news")]


@dataclass(frozen=True)
class Column:
    name: str
    #: `fraction`, `whole`, `large`, `amount`, `level`, `answer`, or `text` for no feature.
    kind: str
    #: Numbers or words, with None in a gap.
    cells: list
    #: How an amount is written.
    unit: str = "{}"


@dataclass(frozen=True)
class Style:
    delimiter: str
    mark: str
    grouped: bool
    gap: str
    encoding: str
    header: bool


def draw_cells(draw, kind, levels, rows, gaps):
    makers = {
        "fraction": lambda: round(draw.gauss(0, 30), draw.choice([1, 2, 3])),
        "whole": lambda: draw.randint(-9, 90),
        "large": lambda: draw.randint(1, 900) * 500,
        "amount": lambda: draw.randint(1, 400_000) / 100,
        "answer": lambda: draw.choice(["yes", "no"]),
        "level": lambda: draw.choice(levels),
    }
    return [None if draw.random() < gaps else makers[kind]() for _ in range(rows)]


def draw_style(draw):
    delimiter, mark = draw.choice([",.", ",.", ";,", ";.", "\t.", "\t,", "|.", ",,"])
    gap = draw.choice(["", "", "NA", "?", "n.d.", "-"])
    encoding = draw.choice(["utf-8", "utf-8", "utf-8-sig", "utf-16", "cp1252"])
    return Style(delimiter, mark, draw.random() < 0.4, gap, encoding, draw.random() < 0.75)


def written(column, cell, style):
    if cell is None:
        return style.gap
    if isinstance(cell, str):
        return cell
    number = f"{cell:,}" if style.grouped else str(cell)
    swapped = number.translate(str.maketrans(",.", ".,")) if style.mark == "," else number
    return column.unit.format(swapped)


def write_text(path, columns, style, draw):
    """Returns how many of the lines are no rows."""
    text = io.StringIO()
    quoting = draw.choice([csv.QUOTE_MINIMAL] * 3 + [csv.QUOTE_ALL])
    end = draw.choice(["\n", "\r\n"])
    writer = csv.writer(text, delimiter=style.delimiter, quoting=quoting, lineterminator=end)
    others = 0
    if style.header:
        above = draw.choice([[], [], [], ["Exported on Monday", ""], ["# written by a program"]])
        text.writelines(line + end for line in above)
        spell = draw.choice([str, str, str.title])
        writer.writerow([spell(column.name) for column in columns])
        others += len(above) + 1
    for row in range(len(columns[0].cells)):
        if len(columns) > 1 and draw.random() < 0.03:
            text.write(draw.choice(["", "# checked so far"]) + end)
            others += 1
        cells = [written(column, column.cells[row], style) for column in columns]
        if cells == [""] and row < len(columns[0].cells) - 1 and draw.random() < 0.5:
            text.write(end)
        else:
            writer.writerow(cells)
    path.write_bytes(text.getvalue().encode(style.encoding))
    return others


def write_parquet(path, columns, style):
    def typed(column):
        if column.kind != "amount":
            return column.cells
        return [cell and written(column, cell, style) for cell in column.cells]

    pq.write_table(pa.table({column.name: typed(column) for column in columns}), path)


def features(columns, training):
    """The matrix of `columns`, with the levels and means of the `training` columns."""
    parts = []
    for column, known in zip(columns, training, strict=True):
        seen = [cell for cell in known.cells if cell is not None]
        if column.kind == "level":
            parts += [[cell == level for cell in column.cells] for level in sorted(set(seen))]
            continue
        value = (lambda cell: cell == "yes") if column.kind == "answer" else float
        mean = np.mean([value(cell) for cell in seen])
        parts.append([mean if cell is None else value(cell) for cell in column.cells])
    return np.array(parts, float).T


def dense(matrix):
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def draw_tables(draw):
    """The features of a training table and of a second one, and the first's labels."""
    rows, later, gaps = draw.randint(15, 40), draw.randint(1, 8), draw.choice([0, 0.1, 0.4])
    first, second = [], []
    for name in draw.sample(NAMES, draw.randint(1, 5)):
        kind = draw.choice(
            ["fraction"] * 2 + ["level"] * 2 + ["whole", "large", "amount", "answer"]
        )
        unit = draw.choice(["${}", "{} €", "{}%", "{} kg"]) if kind == "amount" else "{}"
        levels = draw.choice(LEVELS)
        cells = draw_cells(draw, kind, levels, 4, 0) + draw_cells(
            draw, kind, levels, rows - 4, gaps
        )
        draw.shuffle(cells)
        first.append(Column(name, kind, cells, unit))
        second.append(Column(name, kind, draw_cells(draw, kind, levels, later, gaps), unit))
    classes = draw.choice(CLASSES)
    labels = [*classes, *classes, *draw.choices(classes, k=rows - 4)]
    return first, second, Column("label", "text", labels)


def train(path, first, label, style, draw):
    """The info of the training file, and the style in which it was written."""
    last, typed = draw.random() < 0.5, draw.random() < 0.15
    columns = [*first, label] if last else [label, *first]
    flags = {
        "missing": "mean",
        "missing_words": [style.gap] if style.gap in ("n.d.", "-") else None,
    }
    if typed:
        style = replace(style, mark=".", grouped=False, header=True)
        write_parquet(path, columns, style)
    else:
        others = write_text(path, columns, style, draw)
        # No reader can tell 12.500 from twelve and a half, so a user must say which it is.
        if (style.mark == "," and style.grouped) or draw.random() < 0.3:
            flags["decimal"] = style.mark
        if not style.header:
            flags |= {
                "label_column": "last" if last else None,
                "header": draw.choice([None, False]),
            }
    tile = load_tile(path, ReadOptions(**flags), Team())
    np.testing.assert_allclose(dense(tile.columns), features(first, first), rtol=1e-12, atol=1e-12)
    assert tile.targets.tolist() == [1 if c == max(label.cells) else -1 for c in label.cells]
    if not typed:
        rows = len(label.cells)
        assert tile.info.notes[-1].startswith(f"{rows + others} lines: {rows} rows")
    return tile.info, style, last


def check(seed, folder):
    """Raises an `InputError` if a file is refused, and an `AssertionError` if one is misread."""
    draw = Random(seed)
    first, second, label = draw_tables(draw)
    info, style, last = train(folder / "first", first, label, draw_style(draw), draw)
    rows, columns = len(second[0].cells), list(second)
    if draw.random() < 0.5:
        labels = replace(label, cells=draw.choices(label.cells, k=rows))
        columns.insert(len(columns) * last, labels)
    other = draw_style(draw)
    later = replace(style, header=style.header and other.header, encoding=other.encoding)
    if draw.random() < 0.3:
        # Another decimal mark can only be noticed in a number that has just one reading.
        fractions = (cell for c in second if c.kind == "fraction" for cell in c.cells if cell)
        evident = any(round(cell, 2) == cell for cell in fractions)
        marks = other if evident and draw.random() < 0.2 else style
        later = replace(later, delimiter=other.delimiter, mark=marks.mark)
        # A lone 13,1 is a number under the training file's decimal comma, not 13 and a label.
        if len(second) == 1 and not later.header and style.mark == other.delimiter:
            later = replace(later, delimiter=style.delimiter)
    ids = [f"{draw.choice(['Q', '#', '00'])}{row * 7}" for row in range(rows)]
    carried = ("ref",) * (later.header and draw.random() < 0.5)
    if later.header:
        columns += [Column("ref", "text", ids)] * len(carried)
        draw.shuffle(columns)
    notes, others = [], None
    if later.header and draw.random() < 0.15:
        write_parquet(folder / "second", columns, style)
    else:
        others = write_text(folder / "second", columns, later, draw)
    # Without a header, a label that training found by its name must be pointed out.
    unnamed = style.header and not later.header and last and len(columns) > len(second)
    options = ReadOptions(label_column="last" if unnamed else None)
    found = list(read_batches(folder / "second", info, options, ids=carried, tell=notes.append))
    matrix = np.vstack([dense(batch.X) for batch in found])
    np.testing.assert_allclose(matrix, features(second, first), rtol=1e-12, atol=1e-12)
    assert not carried or [row[0] for batch in found for row in batch.ids] == ids
    assert others is None or re.match(f"{rows + others} lines?: {rows} row", notes[-1])


def outcomes(seeds, folder):
    """The seeds that were misread, and the refusals, each of which names a flag or a place."""
    misread, refusals = [], {}
    for seed in seeds:
        try:
            check(seed, folder)
        except InputError as error:
            refusals[seed] = str(error)
            if not re.search(r"--[a-z]|(column|line) \d|is empty", str(error)):
                misread.append(seed)
        except AssertionError:
            misread.append(seed)
    return misread, refusals


def test_a_second_file_gives_the_drawn_matrix_or_a_refusal(tmp_path):
    misread, refusals = outcomes(range(300), tmp_path)
    assert not misread
    assert len(refusals) < 15


if __name__ == "__main__":
    seeds = range(*map(int, sys.argv[1:]))
    with tempfile.TemporaryDirectory() as folder:
        misread, refusals = outcomes(seeds, Path(folder))
    print(f"{len(seeds)} draws: {len(refusals)} refused, {len(misread)} misread {misread[:40]}")
    causes = Counter(" ".join(re.findall(r"--[a-z-]+", text)) for text in refusals.values())
    for flags, count in causes.most_common():
        print(f"{count:6} name {flags or 'only a place'}")
    sys.exit(bool(misread))
