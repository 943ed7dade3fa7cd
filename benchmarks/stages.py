"""Splits the time of `solve` on a folder into stages, and times the fit beside plain jacfwd.

Prints JSON. A real run overlaps reading with the rest, so its time is less than the sum.
"""

import json
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jaxpolcal
from jaxpolcal.jobs.process import prepare_process

CHUNK = 16


def timed(function: Callable[[], object]) -> float:
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def stages(folder: str) -> dict[str, float]:
    importing = timed(lambda: jaxpolcal.solve)
    from jaxpolcal.fitting.driver.prefetch import Prefetcher
    from jaxpolcal.fitting.intake import make_plans
    from jaxpolcal.fitting.options import Options

    def read(plan: Any) -> None:
        prefetcher = Prefetcher()
        for first in range(0, len(plan.run.frequency), CHUNK):
            prefetcher.tracks(plan.run, slice(first, first + CHUNK))

    first, second = (timed(lambda: jaxpolcal.solve(folder)) for _ in range(2))
    with ThreadPoolExecutor(2) as pool:
        reading = timed(lambda: list(pool.map(read, make_plans(folder, Options()))))
    fit = second - reading
    return {"import": importing, "reading": reading, "compilation": first - second, "fit": fit}


def solvers(folder: str) -> dict[str, float]:
    """Seconds for each channel of 65 states. Plain jacfwd is given as many steps as we took."""
    import jax
    import jax.numpy as jnp
    import numpy as np

    from jaxpolcal.fitting.intake import make_plans
    from jaxpolcal.fitting.options import Options
    from jaxpolcal.fitting.posing import pose
    from jaxpolcal.fitting.starts import starting_values
    from jaxpolcal.solver.chunks import fit_channels
    from jaxpolcal.solver.reference import residual

    plan = make_plans(folder, Options(drift="phi:3", bins=65))[0]
    middle = len(plan.run.frequency) // 2
    channels = slice(middle, middle + CHUNK)
    problems = pose(plan, channels)
    problems = problems._replace(start=starting_values(plan, problems, channels))
    fit = fit_channels(plan.response, problems)
    blocks = timed(lambda: fit_channels(plan.response, problems)) / len(problems.start)

    problem = jax.tree.map(lambda x: x[0], problems)
    parts = [fit.values[0], fit.tracks[0].flux[0], fit.tracks[0].states[0].ravel()]
    ends = np.cumsum([len(part) for part in parts[:-1]])

    @jax.jit
    def step(x: jax.Array, problem: Any) -> jax.Array:
        def whole(x: jax.Array) -> jax.Array:
            values, flux, states = jnp.split(x, ends)
            return residual(plan.response, problem, values, (flux,), (states.reshape(4, -1),))

        jacobian = jax.jacfwd(whole)(x)
        return jnp.linalg.solve(jacobian.T @ jacobian + jnp.eye(len(x)), -jacobian.T @ whole(x))

    with jax.enable_x64(True):
        x = np.concatenate(parts).astype(float)
        plain = min(timed(lambda: step(x, problem).block_until_ready()) for _ in range(3))
    return {"blocks": blocks, "jacfwd": plain * float(np.mean(fit.iterations))}


if __name__ == "__main__":
    prepare_process()
    print(json.dumps({"stages": stages(sys.argv[1]), "solvers": solvers(sys.argv[1])}))
