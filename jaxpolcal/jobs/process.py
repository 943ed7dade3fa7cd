"""Settings for a process that is jaxpolcal's own: the command, or a worker in a batch.

The library never calls this for a user's own program.
"""

import atexit
import contextlib
import ctypes
import gc
import glob
import itertools
import os
import re
import sys
import tempfile
import threading
import warnings
from collections.abc import Callable
from contextvars import ContextVar
from functools import cache, partial
from pathlib import Path
from typing import Any

from jaxpolcal.formats.output import cache_folder

# The command line, for a solution to record.
COMMAND = ContextVar("COMMAND", default="")
_DAMAGED = "Error reading persistent compilation cache entry for '(.+?)'"
_COLLECT_AFTER = 50_000  # allocations: importing and tracing make many objects and little garbage
_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8  # from glibc's malloc.h
_KEPT_BYTES = 2**29  # of freed memory, which is what two threads' arrays take
_preparing = threading.Lock()


def prepare_process() -> None:
    _use_compilation_cache()
    _reuse_memory()
    gc.set_threshold(_COLLECT_AFTER)
    atexit.register(gc.freeze)  # collecting them at exit would take half a second
    # Work is spread over threads above the level of NumPy, whose matrices here are all small.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def prepare_worker() -> None:
    """It takes one device, and no more of that one's memory than it needs."""
    with _preparing:
        prepare_process()
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
        from jaxpolcal.solver import devices  # which imports JAX, now that those are set

        devices.worker_number = _worker_number()


@cache
def _worker_number() -> int:
    """The lowest that no other worker on this machine has. Its lock ends with the process."""
    with contextlib.suppress(ImportError, OSError):
        import fcntl

        for number in itertools.count():
            path = Path(tempfile.gettempdir(), f"jaxpolcal-{os.getuid()}-worker-{number}")
            lock = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                return number
            except BlockingIOError:
                os.close(lock)
    return os.getpid()


def _use_compilation_cache() -> None:
    if (default := cache_folder()) is None:
        return
    folder = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(default))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    if "jax" in sys.modules:  # it has already read the environment
        sys.modules["jax"].config.update("jax_compilation_cache_dir", folder)
    # A cache that cannot be used only costs time.
    warnings.filterwarnings("ignore", "Error writing persistent compilation cache")
    warnings.filterwarnings("always", _DAMAGED)
    if not isinstance(warnings.showwarning, partial):  # a worker is prepared for each run
        warnings.showwarning = partial(_drop_damaged, Path(folder), warnings.showwarning)


def _drop_damaged(folder: Path, show: Callable, message: Any, *details: Any) -> None:
    """JAX warns of a damaged entry and compiles again, but will not write over that entry."""
    if not (damaged := re.match(_DAMAGED, str(message))):
        return show(message, *details)
    with contextlib.suppress(OSError):
        for path in folder.glob(f"{glob.escape(damaged[1])}-*"):
            path.unlink()


def _reuse_memory() -> None:
    """glibc returns each large array to the kernel, and faulting the next one in then costs more
    than the arithmetic on it. docs/performance.md has the gain from preventing that."""
    if sys.platform == "linux":
        with contextlib.suppress(AttributeError, OSError):
            mallopt = ctypes.CDLL(None).mallopt
            # Any setting stops glibc from tuning itself, so the rest do harm without this one.
            if mallopt(_M_MMAP_MAX, 0):
                mallopt(_M_TRIM_THRESHOLD, _KEPT_BYTES)
                mallopt(_M_ARENA_MAX, 1)  # only the main arena can grow without limit
