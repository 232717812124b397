"""Compile with Numba, and cache the result wherever that is possible."""

import os
import stat
import tempfile
from collections.abc import Callable
from typing import Any

import numba


def _private_cache() -> str | None:
    """A folder only this user can write to: the cache holds code that will be run."""
    folder = os.path.join(tempfile.gettempdir(), f"mpibcd-kernels-{os.getuid()}")
    try:
        os.makedirs(folder, mode=0o700, exist_ok=True)
        status = os.lstat(folder)
    except OSError:
        return None
    mine = stat.S_ISDIR(status.st_mode) and status.st_uid == os.getuid()
    return folder if mine and not status.st_mode & 0o022 else None


def kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit` without the GIL, cached by CPU model.

    Numba tries `NUMBA_CACHE_DIR`, the package's folder and the user's cache folder. Where all are
    read-only the cache goes to a private temporary folder, and failing that there is none.
    """
    options = {"nogil": True, "error_model": "numpy", **options}

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:
            folder = _private_cache()
        if folder:
            numba.config.CACHE_DIR = folder  # type: ignore[attr-defined]
        return numba.njit(cache=bool(folder), **options)(function)

    return decorate
