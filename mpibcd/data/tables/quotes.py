"""Put each record of delimited text on one line, although a quoted field may span several."""

import re
from collections.abc import Iterable, Iterator

import numpy as np

#: A quote that is still open after this many bytes is taken for a stray one.
LONGEST_FIELD = 1 << 20
#: Stands for each further line of a record. The scanner stops at it as at a comment.
CONTINUED = "#\x1e"

_TO_CLOSING_QUOTE = re.compile(rb'(?:[^"]++|"")*+')


def whole_records(blocks: Iterable[bytes], delimiter: str | None) -> Iterator[bytes]:
    """The blocks, with spaces for the line ends within quotes.

    Lines of `CONTINUED` follow such a record, so that later ones keep their line numbers.
    """
    marks = re.escape(delimiter.encode()) if delimiter else rb",;\t|"
    opening = re.compile(rb'(?m)(?:^|(?<=[%s])) *"' % marks)
    closed = re.compile(rb'" *[%s\n]' % marks)
    rest = b""
    for block in blocks:
        done, rest = _joined(rest + block, opening, closed)
        if done:
            yield done
    if rest:
        yield rest


def _joined(
    block: bytes, opening: re.Pattern[bytes], closed: re.Pattern[bytes]
) -> tuple[bytes, bytes]:
    """The block's finished records, and the last one if it goes on beyond the block."""
    if b'"' not in block:
        return block, b""
    text = np.frombuffer(block, np.uint8)
    ends = np.flatnonzero(text == ord("\n"))
    quotes = np.diff(np.searchsorted(np.flatnonzero(text == ord('"')), ends), prepend=0)
    parts: list[bytes] = []
    done = 0
    for line in np.flatnonzero(quotes % 2).tolist():
        start = at = int(ends[line - 1]) + 1 if line else 0
        if start < done or block.startswith(b"# ", start):
            continue
        end = int(ends[line])
        while found := opening.search(block, at, end):
            at = _TO_CLOSING_QUOTE.match(block, found.end()).end()  # type: ignore[union-attr]
            if at == len(block) and at - start < LONGEST_FIELD:
                return b"".join([*parts, block[done:start]]), block[start:]
            if not closed.match(block, at):
                break
            at += 1
            end = block.index(b"\n", at)
        if breaks := block.count(b"\n", start, end):
            parts += [block[done:start], block[start:end].replace(b"\n", b" ")]
            parts.append(f"\n{CONTINUED}".encode() * breaks)
            done = end
    return b"".join([*parts, block[done:]]) if parts else block, b""
