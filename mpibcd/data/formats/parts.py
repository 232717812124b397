"""A folder of part files, as Spark, Dask and `split` write them, read as one file."""

import os
import re
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from urllib.parse import unquote

import numpy as np
from numpy.typing import NDArray

from mpibcd.data.formats.reader import Words
from mpibcd.data.formats.streams import Signal, Stream, decode
from mpibcd.data.names import listed
from mpibcd.errors import InputError

#: Tables whose log says which of their files count, by the name of the log's folder.
_LOGGED = {"_delta_log": "a Delta Lake", ".hoodie": "an Apache Hudi"}


def is_hidden(path: str) -> bool:
    """Whether a file is a marker or a checksum, such as `_SUCCESS` or `.part-0.crc`."""
    return any(part.startswith(("_", ".")) and "=" not in part for part in path.split("/"))


def _in_numeric_order(name: str) -> list[str | int]:
    return [int(run) if run.isdigit() else run for run in re.split(r"([0-9]+)", name)]


def partition_of(folder: str, path: str) -> dict[str, str]:
    """The cells that the folders `name=value` between `folder` and `path` give to its rows."""
    inner = os.path.relpath(path, folder).split(os.sep)[:-1]
    pairs = (map(unquote, name.split("=", 1)) for name in inner)
    return {key: value.replace("__HIVE_DEFAULT_PARTITION__", "") for key, value in pairs}


def _refuse_logged(folder: str) -> None:
    for log, kind in _LOGGED.items():
        if os.path.isdir(os.path.join(folder, log)):
            raise InputError(
                f"{folder} is {kind} table, whose files include rows that its log has removed; "
                "read it with that format's own library, and save it as Parquet"
            )


def _files(folder: str) -> Iterator[str]:
    _refuse_logged(folder)
    try:
        names = sorted((n for n in os.listdir(folder) if not is_hidden(n)), key=_in_numeric_order)
    except OSError as error:
        raise InputError(f"cannot read {folder}: {error.strerror}") from None
    for name in names:
        if not os.path.isdir(path := os.path.join(folder, name)):
            yield path
        elif "=" in name:
            yield from _files(path)
        else:
            raise InputError(
                f"{folder} is a directory with a folder in it ({name}) that is no partition, "
                "named as in region=north; name one file or one folder of parts"
            )


def part_files(folder: str) -> list[str]:
    """The paths of a folder's parts, in the order of the numbers in their names."""
    above = os.path.abspath(folder)
    while "=" in os.path.basename(above):
        _refuse_logged(above := os.path.dirname(above))
    paths = list(_files(folder))
    names = list(map(os.path.basename, paths))
    # Parts differ only in a number or a random identifier, or in the letters that `split` adds.
    shapes = {re.sub(r"[0-9a-f-]{8,}|\d+", "0", name) for name in names}
    lettered = len({(name[:-2], len(name)) for name in names}) == 1
    if len(shapes) > 1 and not lettered:
        raise InputError(
            f"{folder} is a directory whose files are not numbered parts of one table "
            f"({listed(names, 6)}); name one file"
        )
    filled = [path for path in paths if not os.path.isfile(path) or os.path.getsize(path)]
    if not filled:
        raise InputError(f"{folder} is a directory with no data files")
    if len({tuple(partition_of(folder, path)) for path in filled}) > 1:
        raise InputError(f"the files of {folder} are not all partitioned by the same columns")
    return filled


class Parts(ExitStack):
    """The text of the files at `paths`, one after another. It stands in for a `Stream`."""

    compression = None

    def __init__(self, folder: str, paths: list[str], head: bytes) -> None:
        super().__init__()
        self.name, self.head, self._paths = folder, head, paths
        self._partitions = [partition_of(folder, path) for path in paths]
        #: The lines before each part that has been begun, and its path and first line.
        self._before: list[int] = []
        self.tops: list[tuple[str, str]] = []

    @property
    def fraction(self) -> float:
        """How many of the parts have been read."""
        return max(len(self._before) - 1, 0) / len(self._paths)

    def place(self, line: int) -> str:
        """A line of the whole, as a line of its part."""
        part = bisect_right(self._before, line - 1) - 1
        return f"{self._paths[part]}, line {line - self._before[part]}"

    def keys(self, names: Sequence[str] = ()) -> list[str]:
        """The columns by which the table is partitioned, but for those among its own `names`."""
        return [key for key in self._partitions[0] if key not in names]

    def cells(self, key: str, lines: NDArray[np.int64]) -> Words:
        """The column `key` at these lines of the whole."""
        parts, codes = np.unique(np.searchsorted(self._before[:], lines) - 1, return_inverse=True)
        return Words([self._partitions[part][key] for part in parts], codes)

    def blocks(self, encoding: str | None, strict: bool, guessed: Signal) -> Iterator[bytes]:
        """As `Stream.blocks`."""
        lines = 0
        for path in self._paths:
            self._before.append(lines)
            with Stream(path) as stream:
                for at, block in enumerate(stream.blocks(encoding, strict, guessed)):
                    if not at:
                        self.tops.append((path, decode(block[: block.index(b"\n")])))
                    lines += block.count(b"\n")
                    yield block
