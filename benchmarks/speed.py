"""Measures time and memory on simulated runs, beside pcm and pac when they are on PATH.

Prints Markdown. Scratch files go to TMPDIR, which needs 15 GB for the wide band.
"""

import argparse
import json
import shutil
import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import jax
import numpy as np
from harness import (
    HAVE_PEER,
    PROGRAM,
    Cost,
    heading,
    measure,
    peer,
    row,
    run_pcm,
    simulate_for_pcm,
    typical_error,
)
from matplotlib.figure import Figure
from nights import Night

import jaxpolcal

HERE = Path(__file__).resolve().parent
CHANNELS, REPEATS = 256, 3
PCM_CHANNELS = {65: 4, 16: 32}  # for the paper's number of states, and for its own default
PAPER: dict[str, Any] = {"aliasing": False}  # so that every channel is fitted in full
NIGHTS: dict[str, dict[str, Any]] = {
    "clean": {},
    "bursts": {"interference": 0.05},
    "ordinary": {"ionosphere": [0, 1.5, 0.5], "step": 40, "jitter": 0.01},
}
READING = "Read and transform"
ALIKE = "names", "valid", "verdict"
SAME = 0.1  # σ, within which another device must give the CPU's answer


class Case(NamedTuple):
    night: str
    target: float  # the most times that may be taken of READING
    flags: tuple[str, ...] = ()
    first: bool = False  # whether it has to compile


CASES = {
    "First solve, other Python": Case("clean", 7, first=True),
    "First solve": Case("clean", 5, first=True),
    "Repeated, with bursts": Case("bursts", 2.5),
    "Repeated, with --smooth": Case("clean", 2.5, ("--smooth",)),
    "Repeated, an ordinary night": Case("ordinary", 3.5),
    "Repeated solve": Case("clean", 2),
}
SMALL = {
    "Sound": (Night(), ()),
    "Sound, an ordinary night": (Night(ionosphere=1.5, jump=40, jitter=0.01), ()),
    "The source does not turn": (Night(unrotated=True), ()),
    "The wrong FD_HAND": (Night(), ("--set", "FD_HAND=-1")),
    "The same, with circular feeds": (Night(circular=True), ("--set", "FD_HAND=-1")),
    "A pulsar with no polarization": (Night(polarization=0), ()),
    "No pulse": (Night(signal_to_noise=0.01), ()),
}
LARGER = {
    "10 times the channels": {"channels": 1280},
    "10 times the sub-integrations": {"subintegrations": 970},
}
WIDE = {"Wide band": {"bands": [1341], "channels": 3328, "subintegrations": 500, "bins": 1024}}


@dataclass(frozen=True)
class Version:
    checkout: Path
    work: Path
    device: str | None

    def solve(self, raw: Path, *flags: str, first: bool = False, **how: Any) -> Cost:
        shutil.rmtree(self.work / "solved", ignore_errors=True)
        (self.work / "solved").mkdir(parents=True)
        command = [how.pop("python", sys.executable), "-m", "jaxpolcal", "solve", raw, *flags]
        command += [
            "-o",
            self.work / "solved/s.fits",
            *["--device", self.device] * bool(self.device),
        ]
        cache = tempfile.mkdtemp(dir=self.work) if first else self.work / "cache"
        return measure(command, self.checkout, JAX_COMPILATION_CACHE_DIR=cache, **how)

    @property
    def files(self) -> list[Path]:
        return sorted(self.work.glob("solved/*.fits"))

    @property
    def solutions(self) -> list[jaxpolcal.Solution]:
        return list(map(jaxpolcal.load_solution, self.files))


def reading(raw: Path) -> Cost:
    return measure([sys.executable, HERE / "read_and_transform.py", raw])


def typical(costs: list[Cost]) -> Cost:
    return Cost(median(c.seconds for c in costs), max(c.gigabytes for c in costs), "")


def applying(raw: Path, ours: Version) -> Iterator[tuple[str, Cost]]:
    output, pulsar = ours.work / "calibrated", sorted(raw.glob("*.ar"))
    yield "apply", measure([*PROGRAM, "apply", ours.work / "solved/s.fits", *pulsar, "-o", output])
    shutil.rmtree(output)
    if HAVE_PEER:
        bands = {path: sorted(raw.glob(f"{path.suffixes[0][1:]}*.ar")) for path in ours.files}
        costs = [peer(ours.work, "pac", "-A", path, *files) for path, files in bands.items()]
        for path in raw.glob("*.calib*"):
            path.unlink()
        yield "pac", Cost(sum(c.seconds for c in costs), max(c.gigabytes for c in costs), "")


def paper_size(work: Path, versions: list[Version], other: str | None) -> dict[str, Cost]:
    truths = {name: jaxpolcal.simulate(work / name, **PAPER | x) for name, x in NIGHTS.items()}
    ours, errors = versions[0], {}
    rounds: dict[str, dict[Version, list[Cost]]] = defaultdict(lambda: defaultdict(list))
    for number in range(REPEATS):
        for name, (night, _, flags, first) in CASES.items():
            python = other if "other Python" in name else sys.executable
            for version in versions if python else ():
                for _ in range(1 if first or number else 2):
                    cost = version.solve(work / night, *flags, first=first, python=python)
                rounds[name][version].append(cost)
                errors[name] = f"{typical_error(ours.solutions, truths[night]):.1e}"
            rounds[READING][ours].append(reading(work / night))
        for name, cost in applying(work / "clean", ours):
            rounds[name][ours].append(cost)

    unit = typical(rounds[READING][ours]).seconds
    heading("Process", "Seconds", "Range", "Times reading", "Earlier", "Target", "Peak GB", "Error")
    for name, each in rounds.items():
        (seconds, peak, _), *earlier = map(typical, each.values())
        low, *_, high = sorted(cost.seconds for cost in each[ours])
        times = f"{seconds:.1f}", f"{low:.1f}–{high:.1f}", f"{seconds / unit:.1f}"
        beside = "".join(f"{x.seconds / unit:.1f}" for x in earlier)
        target = CASES[name].target if name in CASES else ""
        row(name, *times, beside, target, f"{peak:.2f}", errors.get(name, ""))
    return {name: typical(each[ours]) for name, each in rounds.items()}


def against_the_cpu(work: Path, ours: Version) -> None:
    cpu = Version(ours.checkout, work / "cpu", "cpu")
    heading("Night", f"Largest difference between {ours.device} and cpu, in σ")
    for night in NIGHTS:
        for version in (ours, cpu):
            version.solve(work / night)
        largest = max(map(difference, ours.solutions, cpu.solutions))
        row(night, f"{largest:.2g}")
        if not largest < SAME:
            sys.exit(f"the answer on the {ours.device} is not the CPU's")


def difference(first: jaxpolcal.Solution, second: jaxpolcal.Solution) -> float:
    """In σ. It is infinite unless they have the same parameters, channels and verdict."""
    if any(not np.array_equal(getattr(first, x), getattr(second, x)) for x in ALIKE):
        return np.inf
    apart = np.abs(first.values - second.values)[first.valid]
    errors = np.sqrt(np.diagonal(second.covariance, axis1=1, axis2=2))[first.valid]
    return float(np.max(apart[errors > 0] / errors[errors > 0]))


def details(work: Path, ours: Version) -> None:
    for k, night in enumerate(NIGHTS):
        command = [sys.executable, HERE / "stages.py", work / night, *filter(None, [ours.device])]
        output = measure(command, JAX_COMPILATION_CACHE_DIR=ours.work / "cache").output
        stages = json.loads(output.splitlines()[0])
        if not k:
            heading("Night", *stages)
        row(night, *(f"{value:.3g}" for value in stages.values()))
    heading("Command", "Seconds", "Imports JAX")
    for words in [["--help"], ["show", ours.files[0]]]:
        cost = measure([*PROGRAM, *words], PYTHONPROFILEIMPORTTIME=1)
        modules = [line.split("|")[-1].strip() for line in cost.output.splitlines()]
        row(words[0], f"{cost.seconds:.1f}", "jax" in modules)


def hopeless(work: Path, versions: list[Version]) -> None:
    heading("Repeated solve of 16 channels", "Seconds", "Times the sound one", "Earlier, seconds")
    sound = None
    for k, (name, (night, flags)) in enumerate(SMALL.items()):
        raw = night.write(work / f"small{k}")
        both = [[x.solve(raw, *flags, may_fail=True) for _ in range(2)] for x in versions]
        seconds, *earlier = (min(cost.seconds for cost in costs) for costs in both)
        sound = sound or seconds
        row(name, f"{seconds:.1f}", f"{seconds / sound:.1f}", "".join(f"{x:.1f}" for x in earlier))


def pcm(work: Path, first: Cost) -> dict[str, Cost]:
    costs = {}
    heading("pcm's states", "Channels", "Seconds", "Scaled", "Times first solve", "Error", "Ours")
    for states, channels in PCM_CHANNELS.items():
        folder = work / f"pcm{states}"
        truth = simulate_for_pcm(folder, channels)
        ours = jaxpolcal.solve(folder, drift="phi:3")
        cost, theirs = run_pcm(folder, "-n", states, "-o", "r:3")
        scaled = cost.seconds * CHANNELS / channels
        times = (f"{x:.0f}" for x in (cost.seconds, scaled, scaled / first.seconds))
        errors = (f"{typical_error(found, truth):.1e}" for found in ([theirs], ours))
        row(states, channels, *times, *errors)
        costs[f"pcm, {states} states (scaled)"] = cost._replace(seconds=scaled)
    return costs


def larger(work: Path, versions: list[Version], runs: dict[str, Any]) -> None:
    heading("First solve", "Seconds", "Times reading", "Earlier", "Peak GB", "Earlier", "Error")
    for name, settings in runs.items():
        truth = jaxpolcal.simulate(work / "larger", **PAPER | settings)
        unit = reading(work / "larger").seconds
        ours, *earlier = (x.solve(work / "larger", first=True) for x in versions)
        row(
            name,
            f"{ours.seconds:.0f}",
            f"{ours.seconds / unit:.1f}",
            "".join(f"{x.seconds / unit:.1f}" for x in earlier),
            f"{ours.gigabytes:.2f}",
            "".join(f"{x.gigabytes:.2f}" for x in earlier),
            f"{typical_error(versions[0].solutions, truth):.1e}",
        )
        shutil.rmtree(work / "larger")


def plot(costs: dict[str, Cost], path: Path) -> None:
    order = [
        "First solve",
        "Repeated, an ordinary night",
        "Repeated solve",
        READING,
        "pac",
        "apply",
    ]
    names = [name for name in costs if "pcm" in name] + [name for name in order if name in costs]
    seconds = [costs[name].seconds for name in names]
    colours = ["C0" if name in CASES or name == "apply" else "0.6" for name in names]
    figure = Figure(figsize=(7, 3), layout="constrained")
    axes = figure.subplots()
    bars = axes.barh(names, seconds, color=colours, log=True)
    axes.bar_label(bars, [f"{s:.{1 * (s < 100)}f} s" for s in seconds], padding=3)
    axes.set(xlim=(1, 4 * max(seconds)), xlabel="Seconds for the whole process")
    axes.set_title("A simulated run of the paper's size; jaxpolcal in blue", size="medium")
    axes.invert_yaxis()
    figure.savefig(path, dpi=110)


def main() -> None:
    parts = "paper", "hopeless", "pcm", "larger", "wide"
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--only", nargs="+", choices=parts, default=parts, help="some of the tables"
    )
    parser.add_argument("--plot", type=Path, help="where to draw the times at the paper's size")
    parser.add_argument("--python", help="another Python with jaxpolcal, to time its first solve")
    parser.add_argument("--earlier", type=Path, help="a checkout of another commit, to time too")
    parser.add_argument("--device", choices=["cpu", "gpu"], help="its answer is checked too")
    given = parser.parse_args()
    # This process simulates and scores, and must leave a GPU's memory to those that it times.
    jax.config.update("jax_platforms", "cpu")
    with tempfile.TemporaryDirectory() as name:
        work, checkouts = Path(name), filter(None, [HERE.parent, given.earlier])
        versions = [Version(x, work / f"{k}", given.device) for k, x in enumerate(checkouts)]
        if "paper" in given.only:
            costs = paper_size(work, versions, given.python)
            details(work, versions[0])
            if given.device:
                against_the_cpu(work, versions[0])
            if "pcm" in given.only and HAVE_PEER:
                costs |= pcm(work, costs["First solve"])
            if given.plot:
                plot(costs, given.plot)
        if "hopeless" in given.only:
            hopeless(work, versions)
        for part, runs in {"larger": LARGER, "wide": WIDE}.items():
            if part in given.only:
                larger(work, versions, runs)


if __name__ == "__main__":
    main()
