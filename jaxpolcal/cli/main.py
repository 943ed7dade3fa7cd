"""The `jaxpolcal` program: messages, exit codes and the compilation cache."""

import logging
import os
import signal
import sys
from pathlib import Path

from jaxpolcal.cli.commands import commands
from jaxpolcal.errors import CalibrationError, SkippedFiles


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # χ² and ° on a terminal that lacks them
            stream.reconfigure(errors="replace")
    logger = logging.getLogger("jaxpolcal")
    logger.setLevel(logging.INFO)
    logger.addHandler(logging.StreamHandler())
    _use_compilation_cache()
    # As for Ctrl-C, so that partial outputs are removed when a scheduler ends the job.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        commands(prog_name="jaxpolcal")
    except SkippedFiles as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(3)
    except (CalibrationError, OSError) as error:
        sys.exit(f"error: {error}")
    except MemoryError:
        sys.exit("error: out of memory")


def _use_compilation_cache() -> None:
    """JAX reads these when it is imported. The library itself leaves its settings alone."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxpolcal"
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return
    if os.access(folder, os.W_OK):
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(folder))
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
