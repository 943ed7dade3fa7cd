"""Work spread over the cores, with a progress bar."""

import os
import threading
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

from tqdm import tqdm

Item = TypeVar("Item")
Result = TypeVar("Result")

_MAX_THREADS = 8  # each holds a chunk of data in memory, and more would wait on Python's lock
_filtering = threading.RLock()


def in_parallel(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    label: str = "",
    progress: bool = False,
    most: int = _MAX_THREADS,
) -> Generator[Result, None, None]:
    """`map`, in order, on threads. Few items are started ahead, so an error stops it promptly."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    threads = min(cores or 1, most)
    if len(items) == 1 and not progress:
        yield function(items[0])
        return
    bar = tqdm(total=len(items), desc=label, leave=False, disable=None if progress else True)
    with bar, ThreadPoolExecutor(threads) as pool:
        waiting = iter(items)
        running: deque[Future[Result]] = deque()
        try:
            for _ in items:
                running.extend(
                    pool.submit(function, item)
                    for _, item in zip(range(2 * threads - len(running)), waiting)
                )
                yield running.popleft().result()
                bar.update()
        finally:
            for future in running:
                future.cancel()


@contextmanager
def without_warnings() -> Iterator[None]:
    """Threads take turns, or one could restore another's filters and silence warnings for good."""
    with _filtering, warnings.catch_warnings(action="ignore"):
        yield
