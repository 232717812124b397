"""Overlap the stages of reading. The scanners and the decompressors release the GIL."""

import os
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")
U = TypeVar("U")

#: More than this would wait for the one thread that reads.
MOST_WORKERS = 4


def ahead(items: Iterator[T]) -> Generator[T, None, None]:
    """The same items, each made in another thread while the caller works on the one before.

    Closing waits for that thread, so `items` must not wait on a pipe.
    """
    with ThreadPoolExecutor(1) as worker:
        coming = worker.submit(next, items, None)
        while (item := coming.result()) is not None:
            coming = worker.submit(next, items, None)
            yield item


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def mapped(function: Callable[[T], U], items: Iterable[T]) -> Generator[U, None, None]:
    """`map` on a few threads. Results and errors, also those of `items`, come in their order."""
    workers = min(_cores(), MOST_WORKERS)
    coming: deque[Future[U]] = deque()

    def submitted() -> Iterator[Future[U]]:
        try:
            for item in items:
                yield pool.submit(function, item)
        except Exception as error:
            failure: Future[U] = Future()
            failure.set_exception(error)
            yield failure

    with ThreadPoolExecutor(workers) as pool:
        for future in submitted():
            coming.append(future)
            if len(coming) > workers + 1:
                yield coming.popleft().result()
        while coming:
            yield coming.popleft().result()
