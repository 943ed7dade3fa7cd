"""Splits the time of `solve` on a folder into stages, and counts the bytes that go each way.

Prints JSON. Bands and programs are taken in turn here; a real run overlaps them.
"""

import json
import sys
import time
from collections.abc import Callable
from typing import Any
from unittest.mock import patch

import jaxpolcal
from jaxpolcal.jobs.process import prepare_process


def timed(function: Callable[[], object]) -> float:
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def covered(intervals: list[tuple[float, float]]) -> float:
    """The seconds for which at least one of them was under way."""
    total = reached = 0.0
    for start, stop in sorted(intervals):
        total += max(stop - max(start, reached), 0)
        reached = max(reached, stop)
    return total


def stages(folder: str, device: str | None = None) -> dict[str, float]:
    importing = timed(lambda: jaxpolcal.solve)
    import jax

    from jaxpolcal.fitting import driver
    from jaxpolcal.fitting.intake import make_plans
    from jaxpolcal.fitting.options import Options
    from jaxpolcal.solver import programs, residence

    reading, loading, on_device, sent, returned = [], [], [], [], []
    measure, program = driver.measure, programs._compile

    def clocked(function: Callable, intervals: list) -> Callable:
        def call(*arguments: Any) -> Any:
            start = time.perf_counter()
            result = jax.block_until_ready(function(*arguments))
            intervals.append((start, time.perf_counter()))
            return result

        return call

    def counted(function: Callable, sizes: list) -> Callable:
        def call(*arguments: Any) -> Any:
            result = function(*arguments)
            sizes.append(sum(leaf.nbytes for leaf in jax.tree.leaves(result)))
            return result

        return call

    def compiled(*arguments: Any) -> Callable:
        return clocked(clocked(program, loading)(*arguments), on_device)

    plans = make_plans(folder, Options(device=device))
    with (
        patch.object(driver, "measure", clocked(measure, reading)),
        patch.object(programs, "_compile", compiled),
        patch.object(residence.Residence, "expect"),
        patch.object(jax, "device_put", counted(jax.device_put, sent)),
        patch.object(jax, "device_get", counted(jax.device_get, returned)),
    ):
        whole = timed(lambda: [driver.concluded(driver.settled_fit(plan)) for plan in plans])
    fit = whole - covered(reading) - covered(loading)
    return {
        "Import": importing,
        "Reading": covered(reading),
        "Loading programs": covered(loading),
        "Fit": fit,
        "Host's share of the fit, %": 100 * (1 - covered(on_device) / fit),
        "Calls": len(on_device),
        "MB to the device": sum(sent) / 1e6,
        "MB from it": sum(returned) / 1e6,
    }


if __name__ == "__main__":
    prepare_process()
    print(json.dumps(stages(*sys.argv[1:])))
