"""Measures time and memory on simulated runs, beside pcm and pac when they are on PATH.

Prints Markdown. Scratch files go to TMPDIR, which needs 15 GB unless --quick is given.
"""

import argparse
import json
import shutil
import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from typing import Any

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

import jaxpolcal

HERE = Path(__file__).resolve().parent
CHANNELS, REPEATS = 256, 3
PCM_CHANNELS = {65: 4, 16: 32}  # for the paper's number of states, and for its own default
PAPER: dict[str, Any] = {"aliasing": False}  # so that every channel is fitted in full
READING = "Read and transform"
TARGETS = {  # the most times that may be taken of READING
    "First solve": 4,
    "First solve, other Python": 4,
    "Repeated solve": 2,
    "Repeated, with bursts": 2.5,
    "Repeated, with --smooth": 2.5,
}
LARGER = {
    "10 times the channels": {"channels": 1280},
    "10 times the sub-integrations": {"subintegrations": 970},
    "10 times the bins": {"bins": 20480},
    "Wide band": {"bands": [1341], "channels": 3328, "subintegrations": 500, "bins": 1024},
}


def solve(raw: Path, cache: Path, *flags: str, python: str = sys.executable) -> Cost:
    output = raw.with_name("solved") / "s.fits"
    shutil.rmtree(output.parent, ignore_errors=True)
    output.parent.mkdir()
    command = [python, "-m", "jaxpolcal", "solve", raw, "-o", output, *flags]
    return measure(command, JAX_COMPILATION_CACHE_DIR=cache)


def solved(work: Path) -> list[Path]:
    return sorted(work.glob("solved/*.fits"))


def error(work: Path, truth: dict) -> str:
    return f"{typical_error(list(map(jaxpolcal.load_solution, solved(work))), truth):.1e}"


def typical(costs: list[Cost]) -> Cost:
    return Cost(median(c.seconds for c in costs), max(c.gigabytes for c in costs), "")


def apply(work: Path) -> Cost:
    shutil.rmtree(work / "calibrated", ignore_errors=True)
    pulsar = sorted(work.glob("raw/*.ar"))
    return measure([*PROGRAM, "apply", work / "solved/s.fits", *pulsar, "-o", work / "calibrated"])


def pac(work: Path) -> Cost:
    costs = [
        peer(work, "pac", "-A", path, *sorted(work.glob(f"raw/{path.suffixes[0][1:]}*.ar")))
        for path in solved(work)
    ]
    for path in work.glob("raw/*.calib*"):
        path.unlink()
    return Cost(sum(c.seconds for c in costs), max(c.gigabytes for c in costs), "")


def one_round(work: Path, cache: Path, other: str | None) -> Iterator[tuple[str, Cost]]:
    raw = work / "raw"
    if other:
        yield "First solve, other Python", solve(raw, cache / "other", python=other)
    yield "First solve", solve(raw, cache)
    yield "Repeated solve", solve(raw, cache)
    yield READING, measure([sys.executable, HERE / "read_and_transform.py", raw])
    yield "apply", apply(work)
    if HAVE_PEER:
        yield "pac", pac(work)
    for name, arguments in {
        "Repeated, with bursts": [work / "bursts", cache],
        "Repeated, with --smooth": [raw, cache, "--smooth"],
    }.items():
        solve(*arguments)
        yield name, solve(*arguments)


def paper_size(work: Path, other: str | None) -> dict[str, Cost]:
    truth = jaxpolcal.simulate(work / "raw", **PAPER)
    jaxpolcal.simulate(work / "bursts", **PAPER, interference=0.05)
    rounds: dict[str, list[Cost]] = defaultdict(list)
    errors = {}
    for k in range(REPEATS):
        for name, cost in one_round(work, work / f"cache{k}", other):
            rounds[name].append(cost)
            errors[name] = error(work, truth) if name in TARGETS else ""
    costs = {name: typical(rounds[name]) for name in rounds}
    heading("Process", "Seconds", "Range", "Times reading", "Target", "Peak GB", "Error")
    for name, (seconds, peak, _) in costs.items():
        low, *_, high = sorted(cost.seconds for cost in rounds[name])
        times = f"{seconds:.1f}", f"{low:.1f}–{high:.1f}", f"{seconds / costs[READING].seconds:.1f}"
        row(name, *times, TARGETS.get(name, ""), f"{peak:.2f}", errors[name])
    details(work)
    shutil.rmtree(work / "raw")
    shutil.rmtree(work / "bursts")
    return costs


def details(work: Path) -> None:
    for folder in ("raw", "bursts"):
        command = [sys.executable, HERE / "stages.py", work / folder]
        output = measure(command, JAX_COMPILATION_CACHE_DIR=work / f"{folder} cache").output
        split = json.loads(output.splitlines()[0])
        columns = split["stages"] | split["traffic"]
        heading("Run", *columns)
        row(folder, *(f"{value:.3g}" for value in columns.values()))
    heading(*split["solvers"])
    row(*(f"{1000 * seconds:.1f} ms" for seconds in split["solvers"].values()))
    heading("Command", "Seconds", "Imports JAX")
    for words in [["--help"], ["show", solved(work)[0]]]:
        cost = measure([*PROGRAM, *words], PYTHONPROFILEIMPORTTIME=1)
        modules = [line.split("|")[-1].strip() for line in cost.output.splitlines()]
        row(words[0], f"{cost.seconds:.1f}", "jax" in modules)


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


def larger(work: Path, base: Cost) -> None:
    heading("First solve", "Seconds", "Times paper's", "Peak GB", "Times paper's", "Error")
    for k, name in enumerate(LARGER):
        settings: Any = LARGER[name]
        truth = jaxpolcal.simulate(work / "raw", **PAPER | settings)
        seconds, peak, _ = solve(work / "raw", work / f"larger{k}")
        time = f"{seconds:.0f}", f"{seconds / base.seconds:.1f}"
        row(name, *time, f"{peak:.2f}", f"{peak / base.gigabytes:.1f}", error(work, truth))
        shutil.rmtree(work / "raw")


def plot(costs: dict[str, Cost], path: Path) -> None:
    order = ["First solve", "Repeated solve", READING, "pac", "apply"]
    names = [name for name in costs if "pcm" in name] + [name for name in order if name in costs]
    seconds = [costs[name].seconds for name in names]
    colours = ["C0" if "solve" in name or name == "apply" else "0.6" for name in names]
    figure = Figure(figsize=(7, 3), layout="constrained")
    axes = figure.subplots()
    bars = axes.barh(names, seconds, color=colours, log=True)
    axes.bar_label(bars, [f"{s:.{1 * (s < 100)}f} s" for s in seconds], padding=3)
    axes.set(xlim=(1, 4 * max(seconds)), xlabel="Seconds for the whole process")
    axes.set_title("A simulated run of the paper's size; jaxpolcal in blue", size="medium")
    axes.invert_yaxis()
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only the paper's size, without pcm")
    parser.add_argument("--plot", type=Path, help="where to draw the times")
    parser.add_argument("--python", help="another Python with jaxpolcal, to time its first solve")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        work = Path(name)
        costs = paper_size(work, arguments.python)
        if HAVE_PEER and not arguments.quick:
            costs |= pcm(work, costs["First solve"])
        if arguments.plot:
            plot(costs, arguments.plot)
        if not arguments.quick:
            larger(work, costs["First solve"])


if __name__ == "__main__":
    main()
