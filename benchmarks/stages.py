"""Splits the time of `solve` on a folder into stages, and times the fit beside plain jacfwd.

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


def stages(folder: str) -> dict[str, dict[str, float]]:
    importing = timed(lambda: jaxpolcal.solve)
    import jax

    from jaxpolcal.fitting import driver
    from jaxpolcal.fitting.intake import make_plans
    from jaxpolcal.fitting.options import Options
    from jaxpolcal.solver import programs, residence
    from jaxpolcal.solver.problem import Problem

    reading, compiling, on_device, uploads, data = [], [], [], [], []
    measure, program, put = driver.measure, programs._compile, jax.device_put

    def clocked(function: Callable, intervals: list) -> Callable:
        def call(*arguments: Any) -> Any:
            start = time.perf_counter()
            result = jax.block_until_ready(function(*arguments))
            intervals.append((start, time.perf_counter()))
            return result

        return call

    def counted(tree: Any, *others: Any) -> Any:
        uploads.append(sum(leaf.nbytes for leaf in jax.tree.leaves(tree)))
        data.append(uploads[-1] * isinstance(tree, Problem))
        return put(tree, *others)

    plans = make_plans(folder, Options())
    with (
        patch.object(driver, "measure", clocked(measure, reading)),
        patch.object(
            programs, "_compile", lambda *x: clocked(clocked(program, compiling)(*x), on_device)
        ),
        patch.object(residence.Residence, "expect"),
        patch.object(jax, "device_put", counted),
    ):
        whole = sum(
            timed(lambda plan=plan: driver.concluded(driver.settled_fit(plan))) for plan in plans
        )
    fit = whole - covered(reading) - covered(compiling)
    return {
        "stages": {
            "Import": importing,
            "Reading": covered(reading),
            "Compilation": covered(compiling),
            "Fit": fit,
        },
        "traffic": {
            "Calls of the program": len(on_device),
            "MB uploaded": sum(uploads) / 1e6,
            "Of which the data": sum(data) / 1e6,
            "Host's share of the fit, %": 100 * (1 - covered(on_device) / fit),
        },
    }


def solvers(folder: str) -> dict[str, float]:
    """Seconds for one evaluation of one channel's normal equations, with 65 states."""
    import jax
    import jax.numpy as jnp
    import numpy as np

    from jaxpolcal.fitting.driver import settled_fit
    from jaxpolcal.fitting.intake import make_plans
    from jaxpolcal.fitting.options import Options
    from jaxpolcal.solver.reference import residual

    plan = make_plans(folder, Options(drift="phi:3", bins=65, sky_rotation=False))[0]
    attempt, channels = settled_fit(plan).attempt, len(plan.run.frequency)
    once = attempt.with_guess(
        max_iterations=np.ones(channels, int), reweigh=np.zeros(channels, bool)
    )
    blocks = min(timed(once.alone) for _ in range(3)) / channels

    problem, guess, (states,) = jax.tree.map(
        lambda x: x[len(x) // 2], (attempt.data.problem, attempt.guess, attempt.fit.states)
    )
    parts = [guess.values, guess.flux, states.ravel()]
    ends = np.cumsum([len(part) for part in parts[:-1]])

    @jax.jit
    def normal_equations(x: jax.Array, problem: Any) -> tuple[jax.Array, jax.Array]:
        def whole(x: jax.Array) -> jax.Array:
            values, flux, states = jnp.split(x, ends)
            at = guess._replace(values=values, flux=flux)
            return residual(plan.response, problem, attempt.common, at, (states.reshape(4, -1),))

        jacobian = jax.jacfwd(whole)(x)
        return jacobian.T @ jacobian, jacobian.T @ whole(x)

    with jax.enable_x64(True):
        x = np.concatenate(parts).astype(float)
        plain = min(
            timed(lambda: jax.block_until_ready(normal_equations(x, problem))) for _ in range(3)
        )
    return {"In blocks": blocks, "By plain jacfwd": plain}


if __name__ == "__main__":
    prepare_process()
    print(json.dumps(stages(sys.argv[1]) | {"solvers": solvers(sys.argv[1])}))
