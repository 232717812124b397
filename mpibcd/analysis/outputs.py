"""Write result files whole or not at all, and never over something the user wants."""

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py

from mpibcd.errors import InputError


def check_output(path: Path, force: bool, inputs: Iterable[Path] = ()) -> None:
    """Raise `InputError` unless `path` may be written."""
    if path.is_dir():
        raise InputError(f"the output {path} is a folder; name a file")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path.name}: the folder {path.parent} does not exist")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"cannot write {path.name}: the folder {path.parent} is not writable")
    if not path.exists():
        return
    if not path.is_file():
        raise InputError(f"the output {path} is not a regular file")
    if any(source.is_file() and path.samefile(source) for source in inputs):
        raise InputError(f"the output {path} is also an input; choose another name")
    if h5py.is_hdf5(path):
        raise InputError(f"the output {path} is an HDF5 file, perhaps a run; choose another name")
    if not force:
        raise InputError(f"{path} exists; pass --force to replace it")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path that becomes `path` if the block succeeds."""
    partial = path.with_name(f".{secrets.token_hex(6)}.partial{path.suffix}")
    try:
        yield partial
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
