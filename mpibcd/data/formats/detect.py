"""Recognise a file by its content and open the reader for it."""

import itertools
import os
import re
import zipfile
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from typing import IO, Any

import h5py

from mpibcd.data.formats import binary, foreign, npy
from mpibcd.data.formats.parts import Parts, is_hidden, part_files, partition_of
from mpibcd.data.formats.reader import Reader
from mpibcd.data.formats.stored import Dense, damage_named
from mpibcd.data.formats.streams import HDF5_MAGIC, STANDARD_INPUT, Stream
from mpibcd.data.names import listed
from mpibcd.data.options import ReadOptions
from mpibcd.data.tables.columns import Expected
from mpibcd.data.tables.frames import read_in_memory
from mpibcd.data.tables.parquet import ParquetReader
from mpibcd.data.tables.table import NumberTable
from mpibcd.data.threads import ahead
from mpibcd.errors import InputError
from mpibcd.parallel.launch import launched

Source = str | os.PathLike[str] | binary.Arrays

#: A pipe's capacity. With more, MPICH's mpiexec aborts, and Open MPI 5.0.8's repeats bytes.
_FORWARDED_BYTES = 1 << 16
_TEXT_FORMATS = ("libsvm", "csv", "spark")
_SIGNATURES = {
    "mat": rb"MATLAB \d\.\d MAT-file",
    "npy": npy.NPY_MAGIC,
    "zip": rb"PK\x03\x04|PK\x05\x06",
    "parquet": rb"PAR1[\0-\x08\x15]",
    "mtx": rb"(?i)%%?MatrixMarket\s",
}
_PAIR = re.compile(rb"(^|\s)[^\s:,;\"]+:[^\s:;,]*(,\d+)?(\s|$)")
#: Spark's dense text: a label, a comma, and features with blanks between them.
_SPARK_ROW = re.compile(rb"[-+.\d]+,[-+.\deE]+( +[-+.\deE]+)+")
_CONTENT = re.compile(rb"(?m)^[ \t]*[^#\s]")
#: A line that may be a table's row, although it starts with `#`.
_HASHED_ROW = re.compile(rb"(?m)^#( ?[^\s,;|]++){1,3}[\t,;|]\S")


def _is_hdf5(head: bytes) -> bool:
    return any(head.startswith(HDF5_MAGIC, offset) for offset in (0, 512, 1024, 2048, 4096))


def _binary_format(head: bytes) -> str | None:
    signed = (kind for kind, pattern in _SIGNATURES.items() if re.match(pattern, head))
    return next(signed, "hdf5" if _is_hdf5(head) else None)


def _text_format(name: str, block: bytes, options: ReadOptions, expected: Expected | None) -> str:
    """LIBSVM, unless more lines look like a table's than like its own."""
    lines = [line[:2000].partition(b"#")[0].strip() for line in block.split(b"\n", 200)[:200]]
    rows = [line for line in lines if line]
    if not options.decimal and all(map(_SPARK_ROW.fullmatch, rows)):
        if any(b"." in row or b",-" in row for row in rows):
            return "spark"
        raise InputError(
            f"{name} may be Spark's text, with a comma after each label, or have decimal commas "
            "in its first column; say which with --input-format spark or --decimal ,"
        )
    # Lone values are LIBSVM's rows without features, or else a table of one column.
    worded = expected and expected.encoding and expected.encoding.has_text
    if expected and not expected.indexed and (b":" not in block or worded):
        return "csv"
    votes = 0
    for line in rows:
        if b":" not in line:
            votes -= bool(re.search(rb"[\s,;|]", line))
            continue
        fields = re.split(rb"[\s,;|]+", line)
        # A time of day looks like a pair too, but has more other fields beside it.
        pairs = _PAIR.search(line) and len(fields) <= 2 * line.count(b":") + 1
        votes += 1 if pairs else -(len(fields) > 1)
    return "libsvm" if votes >= 0 else "csv"


@dataclass(frozen=True)
class _Opener:
    """What every way of opening a source needs. `files` closes what it opens."""

    options: ReadOptions
    split: str
    expected: Expected | None
    scratch: str | None
    files: ExitStack

    def path(self, path: str) -> Reader:
        if path == STANDARD_INPUT or not os.path.isdir(path):
            opened = self.stream(stream := self.files.enter_context(Stream(path)))
            if path == STANDARD_INPUT and len(stream.head) > _FORWARDED_BYTES and launched():
                opened.warnings.append(
                    "some MPI launchers lose or repeat standard input beyond 64 KiB: check the "
                    "number of rows, or pipe the data to mpibcd prepare first"
                )
            return opened
        paths = part_files(path)
        first = self.files.enter_context(Stream(paths[0]))
        kind = _binary_format(first.head)
        if len(paths) == 1 and not partition_of(path, paths[0]):
            return self.stream(first)
        if kind not in (None, "parquet"):
            raise InputError(f"{path} is a directory of {kind} files; parts are text or Parquet")
        self._check(path, kind)
        if kind:
            reader: Reader = ParquetReader(
                path, [(p, p) for p in paths], self.options, self.expected
            )
        else:
            parts = Parts(path, paths, first.head)
            reader = self.text(self.files.enter_context(parts))
            reader.place = parts.place  # type: ignore[method-assign, assignment]
        names = [os.path.relpath(part, path) for part in paths]
        reader.notes.insert(0, f"{len(paths):,} parts were read as one: {listed(names, 3)}")
        return reader

    def _check(self, name: str, kind: str | None) -> None:
        if self.options.format not in (None, *((kind,) if kind else _TEXT_FORMATS)):
            raise InputError(
                f"{name} is {kind or 'text'}, not {self.options.format} (--input-format)"
            )
        if self.split == "test" and kind not in ("hdf5", "npz", "mat"):
            raise InputError(f"{name} has no test split; prepare adds one with --test")

    def stream(self, stream: Stream) -> Reader:
        name, options, expected = stream.name, self.options, self.expected
        kind = _binary_format(stream.head)
        if kind == "zip":
            return self.archive(name, stream.seekable(self.scratch))
        self._check(name, kind)
        if kind is None:
            return self.text(stream)
        is_hdf5 = kind in ("hdf5", "mat") and _is_hdf5(stream.head)
        in_place = is_hdf5 and stream.is_plain_file
        content: Any = name if in_place else stream.seekable(self.scratch)
        if is_hdf5:
            with damage_named(name):
                content = self.files.enter_context(_open_hdf5(content))
        if kind == "hdf5":
            reader = binary.read_hdf5(name, content, options, self.split)
            reader.matrix.by_column &= in_place
            return reader
        if kind == "npy":
            matrix = Dense(name, npy.NpyArray(name, content))
            return npy.MatrixReader(name, "npy", options, matrix, expected)
        if kind == "parquet":
            return ParquetReader(name, [(name, content)], options, expected)
        from mpibcd.data.formats import matlab  # it loads scipy.io

        if kind == "mtx":
            return matlab.read_matrix_market(name, content, options, expected)
        return matlab.read_matlab(name, content, options, self.split, expected)

    def archive(self, name: str, file: IO[bytes]) -> Reader:
        """An NPZ file, a workbook, or a ZIP archive of one data file."""
        with damage_named(name):
            archive = self.files.enter_context(zipfile.ZipFile(file))
        members = archive.namelist()
        if "xl/workbook.xml" in members:
            from mpibcd.data.tables.sheet import read_sheet  # it loads Numba

            self._check(name, "xlsx")
            return read_sheet(name, file, self.options, self.expected)
        if any(member.endswith(".npy") for member in members):
            self._check(name, "npz")
            return npy.read_npz(name, archive, self.options, self.split, self.scratch, self.files)
        foreign.refuse_foreign_archive(name, members)
        held = [m for m in members if not m.endswith("/") and not is_hidden(m.removeprefix("./"))]
        data = [m for m in held if not re.search(r"(?i)(^|/)(readme|licen[cs]e)[^/]*$", m)]
        if len(data) != 1:
            raise InputError(
                f"{name} is a ZIP archive of {len(data)} files ({listed(data) or 'none'}), and not "
                "of one table; unpack it"
            )
        if archive.getinfo(data[0]).flag_bits & 1:
            raise InputError(f"{name} is an encrypted ZIP archive; unpack it")
        with damage_named(name):
            member = Stream(f"{name} ({data[0]})", archive.open(data[0]))
        return self.stream(self.files.enter_context(member))

    def text(self, stream: Stream | Parts) -> Reader:
        # Imported here, as they load Numba.
        from mpibcd.data.formats.libsvm import LibsvmReader
        from mpibcd.data.tables.delimited import DelimitedReader

        name, options, expected = stream.name, self.options, self.expected
        foreign.refuse_foreign_bytes(name, stream.head)
        strict = not expected or expected.same or bool(expected.asked.encoding)
        warnings: list[str] = []
        guess = (
            f"{name} is not UTF-8, and was read as Windows-1252 (cp1252); if its words come out "
            "wrong, name its own with --encoding, as in --encoding cp1251"
        )
        blocks = stream.blocks(
            options.encoding, strict, lambda: warnings.extend({guess} - {*warnings})
        )
        if stream.compression and stream.fraction is not None:
            blocks = stream.enter_context(closing(ahead(blocks)))
        head = b""
        for block in blocks:
            head += block
            if head.count(b"\n") > 20 and (_CONTENT.search(block) or _HASHED_ROW.search(block)):
                break
        if b"\0" in head[:512]:
            raise InputError(f"{name} is neither text nor of any binary format that mpibcd knows")
        kind = options.format or (options.delimiter and "csv")
        foreign.refuse_foreign_text(name, head, not kind)
        content = _CONTENT.search(head)
        if not (content or _HASHED_ROW.search(head) or (head and expected and expected.words)):
            raise InputError(f"{name} is empty: it has no data rows")
        if content and not kind:
            kind = _text_format(name, head[content.start() :], options, expected)
        blocks = itertools.chain([head], blocks)
        parts = stream if isinstance(stream, Parts) else None
        reader: Reader
        if kind == "libsvm":
            if parts and parts.keys():
                raise InputError(f"{name} is LIBSVM text, which has no column for its partitions")
            reader = LibsvmReader(name, options, blocks, expected)
        else:
            if kind == "spark":
                blocks = (block.replace(b",", b" ") for block in blocks)
                options = replace(options, header=False)
            reader = DelimitedReader(name, options, blocks, expected, kind or "csv", parts)
        warnings += reader.warnings  # the blocks that are still to come may add theirs
        reader.warnings, reader.fraction = warnings, lambda: stream.fraction
        return reader


def _as_table(reader: Reader, expected: Expected | None) -> Reader:
    """A dense matrix is taken as a table if it is to have its gaps filled or its levels encoded."""
    if not isinstance(reader, binary.ArrayReader | npy.MatrixReader) or reader.prepared:
        return reader
    options, width = reader.options, reader.features
    if expected:
        coded = options.needs_table or (expected.encoding and expected.encoding.levels)
        wanted = bool(coded) and width == expected.columns
    else:
        wanted = options.needs_table
    return NumberTable(reader, width, expected) if wanted and not reader.matrix.sparse else reader


def _refuse_idle_options(reader: Reader) -> None:
    """Refuse an option that would be ignored, unless it is inherited from the training data."""
    idle = [] if reader.format == "xlsx" else ["sheet"]
    if not reader.is_table:
        idle += ["categorical", "missing_words"]
    if isinstance(reader, NumberTable) or not reader.is_table:
        columns = ["label_column", "weight_column", "ignore_columns"]
        idle += [name for name in columns if name not in reader.profile.column_options]
    inherited = reader.prepared.options if reader.prepared else ReadOptions()
    for name in idle:
        if getattr(reader.options, name) not in (None, "none", getattr(inherited, name)):
            remedy = "; if it is a table, give --input-format csv" if reader.is_indexed else ""
            raise InputError(
                f"--{name.replace('_', '-')} is for "
                f"{'workbooks' if name == 'sheet' else 'CSV and NPY files and other tables'}, and "
                f"{reader.name} is {'prepared ' * bool(reader.prepared)}{reader.format}{remedy}"
            )


def open_reader(
    source: Source,
    options: ReadOptions,
    *,
    split: str = "train",
    expected: Expected | None = None,
    scratch: str | None = None,
) -> Reader:
    """Open the `train` or `test` split of `source`. Temporary files go to `scratch`."""
    with ExitStack() as files:
        if isinstance(source, binary.Arrays):
            reader, path = read_in_memory(source, options, expected), ""
        else:
            path = os.fspath(source)
            reader = _Opener(options, split, expected, scratch, files).path(path)
        reader = _as_table(reader, expected)
        reader.learn(path=path if path in ("", STANDARD_INPUT) else os.path.abspath(path))
        if expected is None:
            _refuse_idle_options(reader)
        elif expected.ids and (isinstance(reader, NumberTable) or not reader.is_table):
            raise InputError(f"--id-columns is for tables, and {reader.name} is {reader.format}")
        reader.push(files.pop_all())
    return reader


def _open_hdf5(content: str | IO[bytes]) -> h5py.File:
    """Open for reading, without a lock where the file system has none."""
    try:
        return h5py.File(content, "r")
    except OSError as error:
        if "lock" not in str(error) or isinstance(error, BlockingIOError):
            raise
    return h5py.File(content, "r", locking=False)
