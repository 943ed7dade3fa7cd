"""Tests the verdict on simulated runs, and prints Markdown.

Even seeds are whole ordinary nights. Odd seeds have a few effects or faults on a plain night.
"""

import argparse
import logging
import re
import tempfile
import time
import traceback
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor
from itertools import count, islice
from multiprocessing import get_context
from pathlib import Path
from queue import SimpleQueue
from typing import Any, NamedTuple

import numpy as np
from harness import heading, row
from nights import DIODE_HOURS, Night

import jaxpolcal
from jaxpolcal.jobs.process import prepare_process
from jaxpolcal.solution import advice
from jaxpolcal.solution.kinds import Finding
from jaxpolcal.solution.statements import statements

USABLE, WITH_CARE, NOT_USABLE, CRASHED = "Usable", "Usable with care", "Not usable", "Crashed"
VERDICTS = USABLE, WITH_CARE, NOT_USABLE, CRASHED
PUBLISHED = 90_000  # the first seed of docs/accuracy.md. Tune on seeds below it
ENOUGH = 30  # S/N of the pulse, times the square root of the share that is not null
WITHIN, WRONG = 4, 0.12

Draw = Callable[[np.random.Generator], dict[str, Any]]


def size(random: np.random.Generator, low: float, high: float) -> float:
    """A value whose logarithm is uniform."""
    return float(low * (high / low) ** random.uniform())


def between(name: str, low: float, high: float, signed: bool = False) -> Draw:
    return lambda random: {name: size(random, low, high) * int(random.choice([1, 1 - 2 * signed]))}


def among(name: str, *values: Any) -> Draw:
    return lambda random: {name: values[random.integers(len(values))]}


def together(*draws: Draw) -> Draw:
    return lambda random: {name: x for each in draws for name, x in each(random).items()}


def either(*draws: Draw) -> Draw:
    return lambda random: draws[random.integers(len(draws))](random)


def delay(random: np.random.Generator) -> dict[str, Any]:
    """The oscillator is at the band's centre, at its edge, beside it, or far below it."""
    oscillators = among("oscillator", 0.0, 32.0, -150.0, 800.0)
    return together(between("delay", 5, 200, signed=True), oscillators)(random)


def scintles(random: np.random.Generator) -> dict[str, Any]:
    return {"scintles": (size(random, 10, 120), size(random, 2, 40))}


# What a real night can have and still be sound.
EFFECTS: dict[str, Draw] = {
    "Walks": together(between("gain_walk", 0.01, 0.04), between("phase_walk", 0.2, 1)),
    "Cycles": together(
        between("gain_cycle", 0.01, 0.04),
        between("phase_cycle", 0.2, 1),
        between("cycle_minutes", 20, 120),
    ),
    "A drifting delay": delay,
    "Each channel's own changes": between("channel_changes", 0.01, 0.03),
    "Single pulses": lambda random: {
        "pulses": round(size(random, 2000, 10_000)),
        "signal_to_noise": size(random, 100, 5000),
    },
    "Scintles, evolution and scattering": together(
        scintles, between("evolution", 0.02, 0.2), between("scattering", 0.001, 0.02)
    ),
    "Near the zenith": together(
        between("zenith", 1, 5, signed=True), among("subintegrations", 48), among("smearing", True)
    ),
    "80-minute sub-integrations": together(among("subintegrations", 6), among("smearing", True)),
    "Uneven sub-integrations": between("uneven", 0.1, 0.6),
    "A drifting ephemeris": between("lag", 0.0003, 0.3, signed=True),
    "An orbit": between("orbit", 0.0003, 0.3),
    "Impulses": between("impulses", 0.05, 0.3),
    "Interference in any scan": between("interference", 0.05, 0.3),
    "97% polarized": among("degree", 0.97),
    "Drift": between("drift", 2, 30),
    "Winding": between("winding", 10, 60, signed=True),
    "A jump": between("jump", 3, 90, signed=True),
    "Resets": among("resets", True),
    "Ionosphere": between("ionosphere", 0.2, 3),
    "Nulls": between("nulling", 0.2, 0.7),
    "Bursts": between("bursts", 0.01, 0.06),
    "Jitter": between("jitter", 0.005, 0.1),
    "Deep scintillation": between("scintillation", 1, 2),
    "Modes": together(between("mode_depth", 0.03, 0.6), among("switches", 1, 1, 2, 5, 8)),
    "Noise after the feed": between("amplifier_noise", 0.2, 0.9),
}
FAULTS: dict[str, Draw] = {
    "A wrong clock": between("clock", 3, 30, signed=True),
    "Weak polarization": between("polarization", 0.03, 0.3),
    "Compression": between("compression", 0.003, 0.1),
    "Loss of cross products": between("cross_loss", 0.005, 0.3),
    "The diode's phase drifts": between("diode_phase", 1, 30, signed=True),
    "Leakage with elevation": between("elevation_leakage", 0.2, 8),
    "A satellite beside the candle": between("satellite", 0.003, 0.3),
    "A wrong template": between("template_error", 0.01, 0.6),
    "No turning": among("unrotated", True),
}
# What every ordinary night has. Each further size of run would have to be compiled.
EVERYDAY = together(
    among("subintegrations", 24, 24, 48),
    among("smearing", True),
    either(EFFECTS["Walks"], EFFECTS["Cycles"]),
    EFFECTS["A drifting delay"],
    EFFECTS["Each channel's own changes"],
    EFFECTS["Single pulses"],
    EFFECTS["Scintles, evolution and scattering"],
    EFFECTS["Uneven sub-integrations"],
    either(between("lag", 0.0003, 0.01, signed=True), between("orbit", 0.0003, 0.01)),
    between("impulses", 0.01, 0.1),
    between("interference", 0.01, 0.1),
    between("drift", 1, 5),
    between("ionosphere", 0.2, 2, signed=True),
)
# Half of the ordinary nights have one of these too, over its whole range.
OCCASIONAL = (
    "Near the zenith",
    "A drifting ephemeris",
    "An orbit",
    "Impulses",
    "Interference in any scan",
    "97% polarized",
)
ORDINARY, PLAIN = "ordinary", "No effect"


def draw(seed: int) -> tuple[Night, list[str]]:
    """A night and its kinds. One that is not ordinary has up to three effects, and in half of the
    runs one or two faults too."""
    random = np.random.default_rng(seed)
    usual = among("circular", False, True), among("centre", 800.0, 1341.0)
    if seed % 2 == 0:
        kinds = [str(random.choice(OCCASIONAL))] if random.integers(2) else []
        settings = together(*usual, EVERYDAY, *(EFFECTS[name] for name in kinds))(random)
        return Night(seed, **settings), [ORDINARY, *kinds]
    counts = random.integers(4), random.choice([0, 1, 2], p=[0.5, 0.35, 0.15])
    kinds = [
        str(name)
        for table, number in zip((EFFECTS, FAULTS), counts)
        for name in random.choice(list(table), number, replace=False)
    ]
    effects = ((EFFECTS | FAULTS)[name] for name in kinds)
    settings = together(*usual, between("signal_to_noise", 10, 1000), *effects)(random)
    return Night(seed, **settings), kinds or [PLAIN]


class Trial(NamedTuple):
    seed: int
    verdict: str
    error: float = np.nan  # the median over solved channels, each at its worst unflagged time
    claimed: float = np.nan  # their median `response_error`
    worst: float = np.nan  # the error of the worst of them
    flagged: float = np.nan  # the share of all times and channels that have no response
    invented: tuple[str, ...] = ()
    remarks: tuple[str, ...] = ()  # the concerns, or why there is no solution
    seconds: float = np.nan

    @property
    def kinds(self) -> list[str]:
        return draw(self.seed)[1]

    @property
    def covered(self) -> bool:
        return self.error <= WITHIN * self.claimed

    @property
    def misleading(self) -> bool:
        return self.verdict in (USABLE, WITH_CARE) and self.error > WRONG

    @property
    def clean(self) -> bool:
        return self.verdict == USABLE and not self.invented

    @property
    def sound(self) -> bool:
        night, kinds = draw(self.seed)
        signal = night.signal_to_noise * np.sqrt(1 - night.nulling)
        return FAULTS.keys().isdisjoint(kinds) and signal >= ENOUGH

    @property
    def missed(self) -> bool:
        """Whether it counts against any target."""
        uncovered = self.verdict == USABLE and not self.covered
        return uncovered or self.misleading or (self.sound and not self.clean)

    def __str__(self) -> str:
        parts = [f"{self.seed} ({', '.join(self.kinds)}): {self.verdict}"]
        if np.isnan(self.error):
            return "; ".join([*parts, *self.remarks])
        parts.append(f"{self.error:.2%} wrong, {self.claimed:.2%} claimed")
        parts.append(f"worst channel {self.worst:.1%}, {self.flagged:.0%} flagged")
        parts += [f"invented a {name}" for name in self.invented]
        return "; ".join([*parts, f"{self.seconds:.1f} s"])


def invented(night: Night, solution: jaxpolcal.Solution) -> Iterator[str]:
    """Whether a solution has more steps in any parameter, or more modes, than its night has, or a
    rotation or a fault where there is none."""
    names = solution.parameters
    steps = Counter(name.split(".")[-1] for name in names if re.match(r"segment\d+\.", name))
    steps["differential_phase"] -= night.resets * len(DIODE_HOURS)
    if max(steps.values()) > bool(night.jump):
        yield "step"
    modes = statements(solution, Finding.MODES)
    if modes and modes[0].details["count"] > 1 + bool(night.mode_depth):
        yield "mode"
    if solution.sky_rotation and not (night.ionosphere or night.clock):
        yield "rotation"
    if statements(solution, Finding.DIODE_DISAGREES) and not night.diode_phase:
        yield "diode's change"
    fitted = statements(solution, *advice.FAULTS)
    if fitted and not (night.compression or night.cross_loss or night.elevation_leakage):
        yield "fault"


def solve(night: Night, folder: Path) -> jaxpolcal.Solution:
    template = None if night.template_error is None else folder / "template.ar"
    return jaxpolcal.solve(night.write(folder), template=template)[0]


def score(night: Night, found: jaxpolcal.Solution) -> Trial:
    known = night.known(found) & found.valid
    scored = known.any(0)
    if not scored.any():
        return Trial(night.seed, found.verdict, np.inf, flagged=1.0, remarks=found.concerns)
    errors = night.errors(found)[scored]
    errors[np.isnan(errors)] = np.inf  # it gave no response, and did not flag that
    return Trial(
        night.seed,
        found.verdict,
        error=float(np.median(errors)),
        claimed=float(np.median(found.response_error[scored])),
        worst=float(errors.max()),
        flagged=float(1 - known.mean()),
        invented=tuple(invented(night, found)),
        remarks=found.concerns,
    )


def trial(seed: int) -> Trial:
    night, start = draw(seed)[0], time.perf_counter()
    try:
        with tempfile.TemporaryDirectory() as folder:
            result = score(night, solve(night, Path(folder)))
    except jaxpolcal.CalibrationError as error:  # which gives no solution to use
        result = Trial(seed, NOT_USABLE, remarks=(f"refused: {error}",))
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        where = f"{Path(place.filename).name}:{place.lineno}"
        result = Trial(seed, CRASHED, remarks=(f"{error!r} at {where}",))
    return result._replace(seconds=time.perf_counter() - start)


def prepare() -> None:
    prepare_process()
    logging.disable(logging.WARNING)


def trials(seeds: Iterable[int], workers: int) -> Iterator[Trial]:
    """Each worker is a pool of its own, so that one that dies loses only the run that killed it."""

    def start() -> ProcessPoolExecutor:
        return ProcessPoolExecutor(1, get_context("spawn"), prepare)

    def run(seed: int) -> Trial:
        worker = idle.get()
        try:
            return worker.submit(trial, seed).result()
        except BrokenExecutor:
            worker = start()
            return Trial(seed, CRASHED, remarks=("its process died",))
        finally:
            idle.put(worker)

    idle: SimpleQueue[ProcessPoolExecutor] = SimpleQueue()
    for _ in range(workers):
        idle.put(start())
    with ThreadPoolExecutor(workers) as threads:
        yield from threads.map(run, seeds)
    for _ in range(workers):
        idle.get().shutdown()


def share(cases: list[bool]) -> str:
    return f"{sum(cases)} of {len(cases)} ({np.mean(cases):.1%})" if cases else ""


def print_targets(results: list[Trial]) -> None:
    covered = [x.covered for x in results if x.verdict == USABLE]
    misleading = [x.misleading for x in results if x.error > WRONG]
    clean = [x.clean for x in results if x.sound]
    heading("Test", "Target", "Measured")
    row("Usable runs within 4 × `response_error`", "99%", share(covered))
    wrong = f"{sum(misleading)} of {len(misleading)}"
    row("Runs over 12% wrong that are Usable, or Usable with care", "None", wrong)
    row("Sound runs that are Usable, with nothing invented", "95%", share(clean))


def print_kinds(results: list[Trial]) -> None:
    ordinary = [x for x in results if ORDINARY in x.kinds]
    others = [x for x in results if ORDINARY not in x.kinds]
    groups = {"Ordinary nights": ordinary}
    groups |= {f"Ordinary: {name}": [x for x in ordinary if name in x.kinds] for name in OCCASIONAL}
    groups |= {name: [x for x in others if name in x.kinds] for name in [PLAIN, *EFFECTS, *FAULTS]}
    figures = "Median error", "Median error ÷ claimed", "Worst of the Usable", "Flagged"
    heading("Runs", *VERDICTS, "Invented", *figures)
    for name, own in groups.items():
        if not own:
            continue
        solved = [x for x in own if np.isfinite(x.error)]
        usable = [x.error for x in own if x.verdict == USABLE]
        row(
            name,
            *(sum(x.verdict == verdict for x in own) for verdict in VERDICTS),
            sum(bool(x.invented) for x in own),
            f"{np.median([x.error for x in solved]):.2%}" if solved else "",
            f"{np.median([x.error / x.claimed for x in solved]):.1f}" if solved else "",
            f"{max(usable):.1%}" if usable else "",
            f"{np.mean([x.flagged for x in solved]):.1%}" if solved else "",
        )


def print_list(title: str, results: list[Trial]) -> None:
    print(f"\n{title}: {len(results)}", *(f"- {result}" for result in results), sep="\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=PUBLISHED, metavar="SEED")
    parser.add_argument("--runs", type=int, default=300, metavar="N")
    parser.add_argument("--workers", type=int, default=2, metavar="N")
    parser.add_argument(
        "--kind",
        choices=[ORDINARY, PLAIN, *EFFECTS, *FAULTS],
        metavar="NAME",
        help=f"only the seeds of this kind: {ORDINARY}, or an effect as the table names it",
    )
    parser.add_argument("--each", action="store_true", help="print a line as each run ends")
    given = parser.parse_args()
    seeds = (x for x in count(given.first) if given.kind in (None, *draw(x)[1]))
    prepare()
    results = []
    for result in trials(islice(seeds, given.runs), given.workers):
        results.append(result)
        if given.each:
            print(result, flush=True)
    print_targets(results)
    print_kinds(results)
    print_list("Misses", [x for x in results if x.missed])
    print_list("Crashes", [x for x in results if x.verdict == CRASHED])


if __name__ == "__main__":
    main()
