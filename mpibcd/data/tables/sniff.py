"""Guess the `Dialect` of a table from its first lines, and from its training data if it has any."""

import re
from collections import Counter
from collections.abc import Set
from dataclasses import replace

from mpibcd.data.labels import gap_words
from mpibcd.data.names import folded
from mpibcd.data.options import ReadOptions
from mpibcd.data.tables.cells import is_amount, is_meant_as_number, read_number, split_unit
from mpibcd.data.tables.columns import LABEL_NAMES, Expected
from mpibcd.data.tables.dialect import (
    HASHED,
    Dialect,
    is_header,
    lines_of,
    skipped_as,
    split_fields,
    trimmed,
    without_remark,
)
from mpibcd.data.tables.headers import JUDGED, Top
from mpibcd.data.tables.quotes import CONTINUED
from mpibcd.errors import InputError

_DELIMITERS = "\t;|, "
_DECLARED = re.compile(r'"?sep=(.)"?[\s,;]*')
#: A comment after a row's last number, which must not count towards its fields.
_REMARK = re.compile(r'(?<![^\s,;|])([-+.\d][-+.\deE]*) +# [^"]*$')


def _first_lines(head: bytes) -> tuple[list[str], list[int]]:
    """Enough lines to judge by, and the offset of each and of their end."""
    lines, starts, rows, size = [], [0], 0, 0
    for line, end in lines_of(head):
        lines.append(line)
        starts.append(end)
        if line.strip() and not HASHED.match(line):
            rows, size = rows + 1, size + len(line)
        if rows >= 100 or (rows >= 12 and size > 100_000) or len(lines) >= 5000:
            break
    return lines, starts


def _choose_delimiter(lines: list[str]) -> str:
    """The delimiter under which the most fields are numbers, unless another fits more lines."""

    def agreeing(mark: str) -> int:
        """The most lines that it parts into equally many fields."""
        widths = Counter(len(split_fields(line, mark)) for line in lines if mark in line)
        return max((count for width, count in widths.items() if width > 1), default=0)

    alike = {mark: agreeing(mark) for mark in _DELIMITERS}
    regular = {mark for mark in "\t;|" if alike[mark] >= 0.75 * len(lines)}

    def score(delimiter: str) -> tuple[float, int]:
        rows = [split_fields(line[:400], delimiter) for line in lines]
        rows = [row for row in rows if len(row) > 1 and any(row[1:])]
        # Text and numbers have blanks and commas in them, but seldom another delimiter.
        others = {" ": set(",;|"), "|": set(",;"), ",": regular}.get(delimiter, set())

        def worth(field: str) -> int:
            return 1 if is_amount(field) else -(not others.isdisjoint(field))

        # Splitting at blanks also splits at tabs, but would hide an empty cell.
        share = sum(sum(map(worth, row)) / len(row) for row in rows)
        return share * (0.8 if delimiter == " " else 1), alike[delimiter]

    scores = {mark: score(mark) if alike[mark] else (0, 0) for mark in _DELIMITERS}
    best, steadiest = max(scores, key=scores.__getitem__), max(alike, key=alike.__getitem__)
    # Blanks that part words as well as numbers yield to any delimiter that fits as many lines.
    wordy = best == " " and scores[best][0] < 0.7 * len(lines)
    steady = steadiest != " " and alike[steadiest] >= max(0.75 * len(lines), 1)
    return steadiest if steady and alike[steadiest] + wordy > alike[best] else best


def _known_delimiter(lines: list[str], expected: Expected, gaps: Set[str]) -> str | None:
    """The delimiter that shows the training data's names, or else best shows its columns."""
    form, wanted = expected.form, set(map(folded, expected.names or ()))
    marks = (form.delimiter.strip(" ") if form else "") + _DELIMITERS
    rows = {mark: [split_fields(line, mark) for line in lines[:12]] for mark in marks}
    for mark in marks if wanted else "":
        if any(wanted <= set(map(folded, row)) for row in rows[mark]):
            return mark

    decimal = (form and form.decimal) or "."

    def readable(mark: str) -> float:
        cells = [cell for row in rows[mark] for cell in row[:JUDGED]]
        numbers = (read_number(split_unit(cell)[0], decimal) is not None for cell in cells)
        return (sum(numbers) + sum(c in gaps or c in expected.words for c in cells)) / len(cells)

    widths = {expected.columns}, {form.fields if form else expected.columns + 1}
    fitting = [mark for mark in marks if set(map(len, rows[mark])) in widths]
    best = max(fitting, key=readable, default=None)
    return best if best and readable(best) >= 0.5 else None


def _shape(lines: list[str], hashed: list[str], delimiter: str) -> Dialect:
    """The columns that most of `lines` have. The `hashed` ones help where those show too little."""
    whole = [split_fields(line, delimiter) for line in lines]
    numeric = [row for row in whole if any(row[1:]) and any(map(is_amount, row[:JUDGED]))]
    chosen = numeric if 4 * len(numeric) >= len(whole) else whole
    widths = Counter(map(len, chosen))
    usual = max(widths, key=lambda width: (widths[width], width), default=0)
    count = max((len(trimmed(row)) for row in chosen if len(row) == usual), default=0)
    rows = [row for row in whole if len(row) >= count and any(map(is_amount, row[:JUDGED]))]
    spare = [row for line in hashed[-100:] if len(row := split_fields(line, delimiter)) >= count]

    def mostly_numbers(at: int) -> bool:
        cells = [row[at] for row in rows or (spare if at else []) if row[at]]
        return 2 * sum(is_meant_as_number(c) and without_remark(c) == c for c in cells) > len(cells)

    judged = {*range(min(count, JUDGED)), count - 1} - {-1}
    numbers = frozenset(filter(mostly_numbers, judged))
    return Dialect(delimiter=delimiter, count=count, blank=usual - count, numeric=numbers)


def _marks(delimiter: str, expected: Expected | None) -> tuple[str | None, str | None]:
    """The decimal mark that the training data dictates, and the one to presume without it."""
    form = expected and expected.form
    if not form or not form.decimal:
        return None, None if delimiter == ";" else "."
    # Commas between fields go with decimal points, and semicolons with decimal commas. A file
    # that has changed to the other convention must show its own mark.
    changed = form.delimiter != delimiter == {",": ",", ".": ";"}[form.decimal]
    return None if changed else form.decimal, None


def _is_like_another(row: list[str], rows: list[list[str]]) -> bool:
    """Whether another of `rows` starts with numbers and words in the same places."""
    kinds = list(map(is_amount, row[:JUDGED]))
    alike = (o for o in rows if o is not row and list(map(is_amount, o[: len(kinds)])) == kinds)
    return any(any(kinds) or set(row) & set(other) for other in alike)


def _is_commented_header(
    fields: list[str], delimiter: str, options: ReadOptions, known: tuple[str, ...]
) -> bool:
    """Whether a comment with a field for each column is the header that NumPy's savetxt writes."""
    if any(field.lower() in LABEL_NAMES for field in fields):
        return True
    if options.keeps_all or any(map(is_amount, fields)):
        return False
    # Between blanks, any sentence may have as many words as there are columns.
    meant = (options.label_column, options.weight_column, *(options.ignore_columns or ()), *known)
    return (delimiter != " " and len(fields) > 1) or not set(fields).isdisjoint(meant)


def _sample(
    lines: list[str], options: ReadOptions, expected: Expected | None
) -> tuple[Dialect, list[int]]:
    """The shape of the table, and which of `lines` are headings or rows with something in them."""
    declared = [found[1] for line in lines[:3] if (found := _DECLARED.fullmatch(line))]
    filled = {
        at: _REMARK.sub(r"\1", line) if "#" in line else line
        for at, line in enumerate(lines)
        if line.strip('\t;|, "') and line != CONTINUED and not _DECLARED.fullmatch(line)
    }
    hashed = [line for line in filled.values() if HASHED.match(line)]
    plain = [line for line in filled.values() if not HASHED.match(line)]
    if len(plain) < 3:
        plain += [line for line in hashed[-100:] if not line.startswith("# ")]
    plain, gaps = plain or hashed[-100:], frozenset(gap_words(options))
    delimiter = options.delimiter_character or next(iter(declared), None)
    if expected and not delimiter:
        delimiter = _known_delimiter(plain, expected, gaps)
    shape = replace(_shape(plain, hashed, delimiter or _choose_delimiter(plain)), gaps=gaps)
    used = [at for at in filled if not shape.is_comment(lines[at])]
    # Without numbers any sentence may fit, so a header is first sought below those at the top.
    first = next((k for k, at in enumerate(used) if not lines[at].startswith("# ")), 0)
    used = used if shape.numeric else used[first:]
    return shape, [at for at in used if any(shape.split(lines[at]))]


def sniff(name: str, head: bytes, options: ReadOptions, expected: Expected | None) -> Dialect:
    """The dialect of the table whose first lines are `head`."""
    lines, starts = _first_lines(head)
    shape, used = _sample(lines, options, expected)
    whole, count = [shape.split(lines[at]) for at in used], shape.count
    rows = list(map(trimmed, whole))
    for row, fields in zip(rows, whole, strict=True):
        # Empty cells at its end do not make a row of data a title.
        if 1 < len(row) < count <= len(fields) and _is_like_another(row, rows):
            row += fields[len(row) : count]
    if not rows or not count:
        raise InputError(f"{name} is empty: it has no data rows")
    first = Top(name, rows, list(map(len, whole)), count, shape.gaps)
    names, at, top = (
        first.follow(options.header, expected) if expected else first.guess(options.header)
    )
    # The parser is left every line below the last heading.
    kinds = {line: "title" if k < at else "units" for k, line in enumerate(used[:top])}
    kinds |= {k: "title" for k in range(used[0]) if _DECLARED.fullmatch(lines[k])}
    comments = [k for k in range(used[0]) if HASHED.match(lines[k]) and lines[k] != CONTINUED]
    if names:
        kinds[used[at]] = "header"
        names = [names[0].lstrip("# ") if HASHED.match(lines[used[at]]) else names[0], *names[1:]]
    elif options.header is None and top < len(rows):
        commented = trimmed(shape.split(lines[comments[-1]].lstrip("# "))) if comments else []
        known = (expected and expected.names) or ()
        seen = (*(row[1:] for row in rows), expected.words if expected else ())
        recurs = any(not set(commented[1:]).isdisjoint(cells) for cells in seen)
        if (
            len(commented) == count
            and not recurs
            and _is_commented_header(commented, shape.delimiter, options, known)
        ):
            names, kinds[comments[-1]] = commented, "header"
        elif not (options.keeps_all or (expected and expected.same)):
            first.refuse_numbers(top, not (expected and expected.form))
    end = max(kinds, default=-1) + 1
    blank = 0 if names or options.keeps_all else shape.blank
    count = len(names) or count + blank
    data = [(row + [""] * count)[:count] for row in rows[top:] if not is_header(row, names)]
    cells = tuple(zip(*data, strict=True)) or ((),) * count
    levels = expected.words if expected else frozenset()
    decimal, presumed = _marks(shape.delimiter, expected)
    return replace(
        shape,
        count=count,
        blank=blank,
        names=tuple(names),
        units=tuple(rows[at + 1]) if top > at + 1 else (),
        repeats=any(n not in levels and n not in own for n, own in zip(names, cells, strict=False)),
        decimal=options.decimal or decimal,
        presumed=presumed,
        above=tuple(kinds.get(k) or skipped_as(lines[k]) for k in range(end)),
        start=starts[end],
        cells=cells,
    )
