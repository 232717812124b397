"""A file's bytes, whatever its compression, and its lines, whatever their encoding."""

import bz2
import codecs
import gzip
import lzma
import os
import re
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any

from mpibcd.errors import InputError

Signal = Callable[[], None] | None

STANDARD_INPUT = "-"
BLOCK_BYTES = 1 << 21
HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
#: Enough to hold that signature after a user block of 4 kB.
_SIGNATURE_BYTES = 1 << 13
#: A line is held whole, so this bounds the memory that a file without line ends can take.
LONGEST_LINE = 1 << 28
ARCHIVE_ERRORS = EOFError, lzma.LZMAError, zlib.error, zipfile.BadZipFile

_COMPRESSIONS: dict[str, tuple[bytes, Any]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9]", bz2.open),
    "xz": (rb"\xfd7zXZ", lzma.open),
}
#: What word processors and spreadsheets put in place of plain characters.
_LOOKALIKES = {"\ufeff": "", "\u200b": "", "\u00a0": " ", "\u202f": " ", "\u2212": "-"}


def _in_code_page(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("mpibcd-cp1252", _in_code_page)


def decode(text: bytes) -> str:
    """Text in UTF-8. Bytes that are not are taken in the Western Windows code page."""
    return text.decode(errors="mpibcd-cp1252")


def quoted(token: bytes | str) -> str:
    """A token as it is shown in a message."""
    text = decode(token) if isinstance(token, bytes) else token
    return repr(text if len(text) <= 60 else text[:60] + "…")


def local_copy(folder: str | os.PathLike[str], stem: str, advice: str = "") -> str:
    """The path of the file `stem` in `folder`, compressed or not."""
    for ending in ("", ".gz", ".xz", ".bz2"):
        if os.path.isfile(path := os.path.join(folder, stem + ending)):
            return path
    raise InputError(f"{folder} has no {stem}, plain or ending in .bz2, .xz or .gz{advice}")


def _is_utf8(start: bytes) -> bool:
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeError:
        return False
    return True


def _wide_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32, known by a byte-order mark or by the zero bytes of plain characters."""
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    for pattern, encoding in ((rb"([\t-~]\0){4}", "utf-16-le"), (rb"(\0[\t-~]){4}", "utf-16-be")):
        if re.match(pattern, head):
            return encoding
    return None


class Stream(ExitStack):
    """One pass over a file or a pipe. `head` is the start of its decompressed content."""

    def __init__(self, path: str, member: Any = None) -> None:
        """Open `path`, or take over the open `member` of an archive, which `path` then names."""
        super().__init__()
        self.name = "standard input" if path == STANDARD_INPUT else path
        self.compression: str | None = None
        with ExitStack() as files, self._reading():
            source = os.dup(0) if path == STANDARD_INPUT else path
            raw: Any = member or open(source, "rb", _SIGNATURE_BYTES)  # noqa: SIM115
            self._raw = self._file = files.enter_context(raw)
            #: Whether the bytes can be read again, and by other processes, at `name`.
            self._lies_there = not member and source is path and raw.seekable()
            self._size = os.fstat(raw.fileno()).st_size if self._lies_there else 0
            magic = self._raw.peek(8)
            for name, (pattern, opener) in _COMPRESSIONS.items():
                if re.match(pattern, magic):
                    self.compression = name
                    self._file = files.enter_context(opener(self._raw))
            self.head = self._file.read(min(_SIGNATURE_BYTES, BLOCK_BYTES))
            if HDF5_MAGIC not in self.head:  # every rank opens such a file, to read only its part
                self.head += self._file.read(BLOCK_BYTES - len(self.head))
            self.push(files.pop_all())

    @property
    def is_plain_file(self) -> bool:
        """Whether the content can be read in any order at `name`."""
        return self.compression is None and self._lies_there

    @property
    def fraction(self) -> float | None:
        """How much of the file has been read; None for a pipe."""
        return self._raw.tell() / self._size if self._size else None

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except FileNotFoundError:
            raise InputError(f"{self.name}: no such file") from None
        except (OSError, *ARCHIVE_ERRORS) as error:
            if getattr(error, "errno", None):
                raise InputError(f"cannot read {self.name}: {error.args[1]}") from None
            state = "truncated" if isinstance(error, EOFError) else f"damaged ({error})"
            raise InputError(
                f"{self.name}: the {self.compression or 'zip'} archive is {state}; copy or "
                "download it again"
            ) from None

    def chunks(self) -> Iterator[bytes]:
        """The decompressed content, from its start."""
        chunk = self.head
        with self._reading():
            while chunk:
                yield chunk
                chunk = self._file.read(BLOCK_BYTES + self._rest_of_line())
            # The bzip2 and xz modules stop in silence at a later stream with a damaged start.
            if self.compression and self._raw.read(BLOCK_BYTES).strip(b"\0"):
                raise OSError("unreadable data follows a complete stream")

    def _rest_of_line(self) -> int:
        """The bytes from a block ahead to a line's end. A chunk that stops there needs no copy."""
        if not self.is_plain_file:
            return 0
        beyond = os.pread(self._raw.fileno(), BLOCK_BYTES >> 5, self._raw.tell() + BLOCK_BYTES)
        return beyond.find(b"\n") + 1

    def seekable(self, scratch: str | None) -> IO[bytes]:
        """The content as a file, unpacked into the folder `scratch` if need be."""
        if self.is_plain_file:
            return self.enter_context(open(self.name, "rb"))
        copy = self.enter_context(tempfile.TemporaryFile(dir=scratch))  # noqa: SIM115
        copy.writelines(self.chunks())
        copy.seek(0)
        return copy

    def _utf8(self, encoding: str | None, strict: bool) -> Iterator[bytes]:
        if not (strict and encoding) or self.head.startswith(codecs.BOM_UTF8):
            wide = (encoding or "").startswith(("utf-16", "utf-32"))
            evident = not self.head.isascii() and _is_utf8(self.head)
            encoding = _wide_encoding(self.head) or (None if wide or evident else encoding)
        if encoding is None:
            yield from self.chunks()
            return
        try:
            for text in codecs.iterdecode(self.chunks(), encoding):
                yield text.encode()
        except UnicodeError as error:
            raise InputError(
                f"{self.name} is not valid {encoding.upper()} text (see --encoding): {error}"
            ) from None

    def blocks(self, encoding: str | None, strict: bool, guessed: Signal = None) -> Iterator[bytes]:
        """The text in blocks of whole lines, each line ending in a line feed alone.

        Unless `strict`, the `encoding` is another file's, and gives way to evident Unicode.
        `guessed` is as for `plain`.
        """
        pending: list[Any] = []
        for chunk in self._utf8(encoding, strict):
            # A final carriage return may be the first half of a line end.
            end = (chunk.rfind(b"\n") + 1) or (chunk.rfind(b"\r", 0, -1) + 1)
            if end:
                whole = end == len(chunk) and not any(pending)
                lines = chunk if whole else b"".join([*pending, memoryview(chunk)[:end]])
                yield plain(lines, guessed)
                pending = []
            pending.append(chunk[end:])
            if sum(map(len, pending)) > LONGEST_LINE:
                raise InputError(f"{self.name} has a line of over {LONGEST_LINE >> 20} MiB")
        if last := b"".join(pending).rstrip(b"\x1a"):
            yield plain(last + b"\n", guessed)


def plain(block: bytes, guessed: Signal = None) -> bytes:
    """The text with line feeds for its line ends, and without typographic look-alikes.

    `guessed` is called if it is not UTF-8, so that `decode` will guess its code page.
    """
    if b"\r" in block:
        block = block.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if not block.isascii():
        if guessed and not _is_utf8(block):
            guessed()
        for fancy, plain in _LOOKALIKES.items():
            block = block.replace(fancy.encode(), plain.encode())
    return block
