"""Times many small runs under `vmap`, beside a loop over `solve`. Prints Markdown."""

import argparse
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from harness import heading, row

import jaxpolcal
from jaxpolcal import Coordinates, Observations, Phenomenological, predict

CHANNELS, HOURS = 4, np.linspace(-4, 4, 24)
TRUE = Phenomenological(1.2, 0.05, 0.9, 0.1, 0.0, 0.08, 0.01)
STATES = [[1, 0.5, 0.1, 0.2], [0.7, -0.1, 0.4, 0], [0.4, 0.1, -0.2, -0.2], [0.3, 0, 0, 0.2]]
OPTIONS: dict[str, Any] = {"drift": "none", "reject": False, "sky_rotation": False}


def observations(count: int) -> list[list[Observations]]:
    rng, angles, times = np.random.default_rng(0), 0.3 * HOURS, 60000 + HOURS / 24
    pulsar = predict("van04e18", TRUE, STATES, Coordinates(parallactic_angle=angles[:, None]))
    diode = predict("van04e18", TRUE, [1, 0, 0.9, 0], path="diode")
    return [
        [
            Observations(rng.normal(pulsar, 0.01, (CHANNELS, *pulsar.shape)), 0.01, angles, times),
            Observations(
                rng.normal(diode, 0.002, (CHANNELS, 4, 4)), 0.002, time=times[::6], kind="diode"
            ),
        ]
        for _ in range(count)
    ]


def timed(label: str, function: Callable[[], Any]) -> Any:
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    row(label, f"{time.perf_counter() - start:.1f}")
    return result


def main(count: int) -> None:
    runs = observations(count)
    heading(f"{count} runs", "Seconds")
    each = timed("`prepare`, in a loop", lambda: [jaxpolcal.prepare(x, **OPTIONS) for x in runs])
    stacked = jax.tree.map(lambda *x: np.stack(x), *(x.measurements for x in each))
    together = jax.jit(jax.vmap(jaxpolcal.fit))
    timed("`fit` under `vmap`, with compilation", lambda: together(stacked))
    fitted = timed("The same again", lambda: together(stacked))
    timed("One `solve`, with compilation", lambda: jaxpolcal.solve(runs[0], **OPTIONS))
    solved = timed("`solve`, in a loop", lambda: [jaxpolcal.solve(x, **OPTIONS)[0] for x in runs])
    name = "ellipticity_0"
    values, errors = np.transpose([(x.parameters[name], x.errors[name]) for x in solved], (1, 0, 2))
    apart = np.abs(fitted.parameters[name] - values) / errors
    print(f"\n{fitted.converged.mean():.1%} converged; the two differ by up to {apart.max():.1g}σ")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    with jax.enable_x64(True):
        main(parser.parse_args().runs)
