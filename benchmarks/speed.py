"""Measures time and memory on simulated runs, beside pcm and pac when they are on PATH.

Prints Markdown. Scratch files go to TMPDIR, which needs 15 GB unless --quick is given.
"""

import argparse
import json
import shutil
import sys
import tempfile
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
CHANNELS, PCM_CHANNELS, REPEATS = 256, 4, 3
LARGER = {
    "10 times the channels": {"channels": 1280},
    "10 times the sub-integrations": {"subintegrations": 970},
    "10 times the bins": {"bins": 20480},
    "Wide band": {"bands": [1341], "channels": 3328, "subintegrations": 500, "bins": 1024},
}


def solve(raw: Path, cache: Path) -> Cost:
    output = raw.with_name("solved") / "s.fits"
    shutil.rmtree(output.parent, ignore_errors=True)
    output.parent.mkdir()
    return measure([*PROGRAM, "solve", raw, "-o", output], JAX_COMPILATION_CACHE_DIR=cache)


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


def paper_size(work: Path) -> dict[str, Cost]:
    raw = work / "raw"
    truth = jaxpolcal.simulate(raw)
    measure([*PROGRAM, "solve", "--help"])  # so that Python has compiled its own modules
    rounds = []
    for k in range(REPEATS):
        costs = {
            "First solve": solve(raw, work / f"cache{k}"),
            "Repeated solve": solve(raw, work / f"cache{k}"),
            "Read and transform": measure([sys.executable, HERE / "read_and_transform.py", raw]),
            "apply": apply(work),
        }
        rounds.append(costs | ({"pac": pac(work)} if HAVE_PEER else {}))
    costs = {name: typical([costs[name] for costs in rounds]) for name in rounds[0]}
    heading("At the paper's size", "Seconds", "Range", "Peak GB", "Error")
    for name, cost in costs.items():
        low, *_, high = sorted(costs[name].seconds for costs in rounds)
        accuracy = error(work, truth) if "solve" in name else ""
        row(name, f"{cost.seconds:.1f}", f"{low:.1f}–{high:.1f}", f"{cost.gigabytes:.2f}", accuracy)

    command = [sys.executable, HERE / "stages.py", raw]
    output = measure(command, JAX_COMPILATION_CACHE_DIR=work / "empty").output
    split = json.loads(output.splitlines()[0])
    heading(*map(str.capitalize, split["stages"]))
    row(*(f"{seconds:.1f} s" for seconds in split["stages"].values()))
    heading("Fit of one channel", "With plain jacfwd (one step, scaled)")
    row(*(f"{1000 * seconds:.1f} ms" for seconds in split["solvers"].values()))
    heading("Command", "Seconds", "Imports JAX")
    for words in [["--help"], ["show", solved(work)[0]]]:
        cost = measure([*PROGRAM, *words], PYTHONPROFILEIMPORTTIME=1)
        modules = [line.split("|")[-1].strip() for line in cost.output.splitlines()]
        row(words[0], f"{cost.seconds:.1f}", "jax" in modules)
    shutil.rmtree(raw)
    return costs


def pcm(work: Path) -> Cost:
    truth = simulate_for_pcm(work / "few", PCM_CHANNELS)
    ours = jaxpolcal.solve(work / "few", drift="phi:3")
    cost, theirs = run_pcm(work / "few", "-n", 65, "-o", "r:3")
    scaled = cost._replace(seconds=cost.seconds * CHANNELS / PCM_CHANNELS)
    heading(f"pcm, {PCM_CHANNELS} channels", f"Scaled to {CHANNELS}", "Its error", "Ours there")
    errors = (f"{typical_error(found, truth):.1e}" for found in ([theirs], ours))
    row(f"{cost.seconds:.0f} s", f"{scaled.seconds:.0f} s", *errors)
    return scaled


def ratios(costs: dict[str, Cost]) -> None:
    heading("Ratio of times", "Measured", "Target")
    for slow, fast, target in [
        ("pcm (scaled)", "First solve", "at least 1000"),
        ("Repeated solve", "Read and transform", "at most 2.5"),
        ("pac", "apply", "at least 3"),
    ]:
        if slow in costs:
            row(f"{slow} / {fast}", f"{costs[slow].seconds / costs[fast].seconds:.1f}", target)


def larger(work: Path, base: Cost) -> None:
    heading("First solve", "Seconds", "Times paper's", "Peak GB", "Times paper's", "Error")
    for k, name in enumerate(LARGER):
        settings: Any = LARGER[name]
        truth = jaxpolcal.simulate(work / "raw", **settings)
        seconds, peak, _ = solve(work / "raw", work / f"larger{k}")
        time = f"{seconds:.0f}", f"{seconds / base.seconds:.1f}"
        row(name, *time, f"{peak:.2f}", f"{peak / base.gigabytes:.1f}", error(work, truth))
        shutil.rmtree(work / "raw")


def plot(costs: dict[str, Cost], path: Path) -> None:
    order = ["pcm (scaled)", "First solve", "Repeated solve", "Read and transform", "pac", "apply"]
    names = [name for name in order if name in costs]
    seconds = [costs[name].seconds for name in names]
    colours = ["C0" if "solve" in name or name == "apply" else "0.6" for name in names]
    figure = Figure(figsize=(7, 2.8), layout="constrained")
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
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        work = Path(name)
        costs = paper_size(work)
        if HAVE_PEER and not arguments.quick:
            costs["pcm (scaled)"] = pcm(work)
        ratios(costs)
        if arguments.plot:
            plot(costs, arguments.plot)
        if not arguments.quick:
            larger(work, costs["First solve"])


if __name__ == "__main__":
    main()
