"""Tests the verdict on simulated runs with random mixtures of effects, and prints Markdown.

python benchmarks/verdicts.py [--first SEED] [--runs COUNT] [--list]
"""

import argparse
import logging
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from harness import heading, row
from nights import Night

import jaxpolcal
from jaxpolcal.jobs.process import prepare_process
from jaxpolcal.solution.statements import Finding, statements

VERDICTS = ("Usable", "Usable with care", "Not usable")
PUBLISHED = 30_000  # the first seed of docs/accuracy.md. Tune on seeds below it
ENOUGH = 30  # S/N of the polarized pulse, over the square root of the share that is not null
WITHIN, WRONG = 4, 0.12

Draw = Callable[[np.random.Generator], dict[str, Any]]


def between(name: str, low: float, high: float, signed: bool = False) -> Draw:
    """A setting whose logarithm is uniform."""
    return lambda random: {
        name: float(low * (high / low) ** random.uniform() * random.choice([1, 1 - 2 * signed]))
    }


# What the fit has terms or errors for. A run with only these is sound.
FITTED: dict[str, Draw] = {
    "Drift": between("drift", 2, 30),
    "Winding": between("winding", 10, 60, signed=True),
    "A jump": between("jump", 3, 90, signed=True),
    "Resets": lambda _: {"resets": True},
    "Ionosphere": between("ionosphere", 0.2, 3),
    "Nulls": between("nulling", 0.2, 0.7),
    "Bursts": between("bursts", 0.01, 0.06),
    "Jitter": between("jitter", 0.005, 0.1),
    "Deep scintillation": between("scintillation", 1, 2),
    "Modes": lambda random: {
        **between("mode_depth", 0.03, 0.6)(random),
        "switches": int(random.choice([1, 1, 2, 5, 8])),
    },
    "Noise after the feed": between("amplifier_noise", 0.2, 0.9),
}
FAULTS: dict[str, Draw] = {
    "A wrong clock": between("clock", 3, 30, signed=True),
    "Weak polarization": between("polarization", 0.03, 0.3),
    "Compression": between("compression", 0.003, 0.1),
    "Loss of cross products": between("cross_loss", 0.005, 0.3),
    "The diode's phase drifts": between("diode_phase", 1, 30, signed=True),
    "Leakage with elevation": between("elevation_leakage", 0.2, 8),
    "A wrong template": between("template_error", 0.01, 0.6),
    "No turning": lambda _: {"unrotated": True},
}


class Trial(NamedTuple):
    night: Night
    effects: list[str]
    verdict: str
    errors: np.ndarray  # true, of each solved channel
    claimed: np.ndarray
    invented: list[str]
    concerns: tuple[str, ...]

    @property
    def error(self) -> float:
        return float(np.median(self.errors))

    @property
    def covered(self) -> bool:
        return self.error <= WITHIN * np.median(self.claimed)

    @property
    def sound(self) -> bool:
        night = self.night
        signal = night.signal_to_noise * np.sqrt(1 - night.nulling)
        return FAULTS.keys().isdisjoint(self.effects) and signal >= ENOUGH

    @property
    def missed(self) -> bool:
        """Whether it counts against any target."""
        return bool(
            (self.verdict == "Usable" and not self.covered)
            or (self.verdict != "Not usable" and self.error > WRONG)
            or (self.sound and (self.verdict != "Usable" or self.invented))
        )


def draw(seed: int) -> tuple[Night, list[str]]:
    """Up to three effects that are fitted, and in half of the runs one or two faults too."""
    random = np.random.default_rng(seed)
    settings = between("signal_to_noise", 10, 1000)(random)
    settings |= {"circular": bool(random.integers(2)), "centre": random.choice([800.0, 1341.0])}
    counts = random.integers(4), random.choice([0, 1, 2], p=[0.5, 0.35, 0.15])
    effects = [
        str(name)
        for table, count in zip((FITTED, FAULTS), counts)
        for name in random.choice(list(table), count, replace=False)
    ]
    for name in effects:
        settings |= (FITTED | FAULTS)[name](random)
    return Night(seed, **settings), effects


def invented(night: Night, solution: jaxpolcal.Solution) -> Iterator[str]:
    """The terms of a solution that its run does not have."""
    steps = {x.parameter for x in solution.variations if not x.power}
    drifts = {x.parameter for x in solution.variations if x.power}
    phase, modes = {"differential_phase"}, statements(solution, Finding.MODES)
    if steps - (steps if night.jump else phase if night.resets else set()):
        yield "step"
    if drifts - (phase if night.drift or night.winding else set()):
        yield "drift"
    if solution.sky_rotation and not (night.ionosphere or night.clock):
        yield "rotation"
    if modes and modes[0].details["count"] > 1 + bool(night.mode_depth):
        yield "mode"
    if statements(solution, Finding.DIODE_DISAGREES) and not night.diode_phase:
        yield "diode"


def solve(night: Night, folder: Path) -> jaxpolcal.Solution:
    template = None if night.template_error is None else folder / "template.ar"
    return jaxpolcal.solve(night.write(folder), template=template)[0]


def trial(seed: int) -> Trial:
    night, effects = draw(seed)
    with tempfile.TemporaryDirectory() as folder:
        try:
            found = solve(night, Path(folder))
        except jaxpolcal.CalibrationError as error:  # which gives no solution to use
            unknown = np.full(1, np.inf)
            return Trial(night, effects, "Not usable", unknown, unknown, [], (str(error),))
    errors, claimed = night.errors(found)[found.valid], found.response_error[found.valid]
    terms = list(invented(night, found))
    return Trial(night, effects, found.verdict, errors, claimed, terms, found.concerns)


def share(cases: list[bool]) -> str:
    return f"{sum(cases)} of {len(cases)} ({np.mean(cases):.1%})" if cases else ""


def tabulate(trials: list[Trial]) -> None:
    usable = [x for x in trials if x.verdict == "Usable"]
    channels = [bool(ok) for x in usable for ok in x.errors <= WITHIN * x.claimed]
    wrong = [x.verdict == "Not usable" for x in trials if x.error > WRONG]
    sound = [x.verdict == "Usable" and not x.invented for x in trials if x.sound]
    heading("Test", "Target", "Measured")
    row("Usable runs within 4 × `response_error`", "99%", share([x.covered for x in usable]))
    row("Their channels, each against its own", "", share(channels))
    row("Runs over 12% wrong that are Not usable", "All", share(wrong))
    row("Sound runs that are Usable, with no invented term", "95%", share(sound))

    heading("Runs with", *VERDICTS, "Median error ÷ claimed", "Worst of the Usable")
    for name in ["No effect", *FITTED, *FAULTS]:
        own = [x for x in trials if name in (x.effects or ["No effect"])]
        ratios = [x.error / np.median(x.claimed) for x in own if np.isfinite(x.error)]
        worst = max((x.error for x in own if x.verdict == "Usable"), default=None)
        counts = (sum(x.verdict == verdict for x in own) for verdict in VERDICTS)
        row(
            name,
            *counts,
            f"{np.median(ratios):.1f}" * bool(ratios),
            f"{worst:.1%}" if worst else "",
        )


def prepare() -> None:
    prepare_process()
    logging.disable(logging.WARNING)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=PUBLISHED)
    parser.add_argument("--runs", type=int, default=300)
    parser.add_argument("--list", action="store_true", help="the runs that miss a target")
    given = parser.parse_args()
    prepare()
    with ProcessPoolExecutor(2, get_context("spawn"), prepare) as pool:
        results = list(pool.map(trial, range(given.first, given.first + given.runs)))
    tabulate(results)
    for result in results:
        if given.list and result.missed:
            figures = f"{result.error:.2%} wrong, {np.median(result.claimed):.2%} claimed"
            print(result.night.seed, result.effects, result.verdict, figures, *result.invented)
