"""Times `solve` on a simulated run of the paper's size, beside reading and transforming it."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

PROGRAM = [sys.executable, "-m", "jaxpolcal"]


def measure(command: list, cache: Path) -> tuple[float, float]:
    """Seconds and peak GB of a whole process."""
    environment = {**os.environ, "JAX_COMPILATION_CACHE_DIR": str(cache)}
    start = time.perf_counter()
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, env=environment, **quiet) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"failed: {command}")
    return time.perf_counter() - start, usage.ru_maxrss / 1e6


with tempfile.TemporaryDirectory() as name:
    raw, cache = Path(name) / "raw", Path(name) / "cache"
    measure([*PROGRAM, "simulate", raw], cache)
    yardstick = [sys.executable, Path(__file__).with_name("read_and_transform.py"), raw]
    reading = min(measure(yardstick, cache)[0] for _ in range(3))
    seconds, memory = measure([*PROGRAM, "solve", raw, "-o", Path(name) / "s.fits"], cache)
print(f"read and transform: {reading:.1f} s")
print(f"first solve: {seconds:.1f} s ({seconds / reading:.1f} times that), {memory:.2f} GB")
