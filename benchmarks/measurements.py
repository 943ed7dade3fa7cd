"""RMs and arrival times of simulated pulses, beside rmfit's and pat's. Prints Markdown."""

import argparse
import logging
import re
import shutil
import tempfile
from decimal import Decimal
from pathlib import Path

import numpy as np
from astropy.io import fits
from harness import PROGRAM, heading, measure, row
from pulses import Pulses

import jaxpolcal

SEED = 5000  # none from here on was tuned on
HAVE_PEER = all(map(shutil.which, ["pat", "rmfit"]))
NOWHERE = {"RA": "00:00:00", "DEC": "00:00:00"}  # since these pulses ignore the Earth's motion
BRIGHT = {"signal_to_noise": 3000}
TIMED = {
    "S/N 10": {"signal_to_noise": 10},
    "S/N 30": {"signal_to_noise": 30},
    "S/N 3000": BRIGHT,
    "S/N 3000, 3% jitter": BRIGHT | {"jitter": 0.03},
    "The same, correlated over 100 MHz": BRIGHT | {"jitter": 0.03, "jitter_bandwidth": 100},
    "S/N 3000, components that move": BRIGHT | {"wobble": 3e-4},
    "S/N 100, bursts in 5% of cells": {"interference": 0.05},
}


def rms(values: object) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def rotation_measures(folder: Path, count: int) -> None:
    """rmfit is started at the answer, by the header; ours is given a header of 0."""
    heading(
        "S/N", "Detected", "Mean pull", "Pull", "Scatter", "`rmfit -r`: results", "Scatter", "Pull"
    )
    others = []
    for number, signal in enumerate((10, 15, 30, 100, 300, 3000)):
        ours, theirs, pulls = [], [], []
        for seed in SEED + count * number + np.arange(count):
            rm = np.random.default_rng(seed).uniform(-1000, 1000)
            pulses = Pulses(seed, rm=rm, header_rm=rm, signal_to_noise=signal)
            (found,) = jaxpolcal.measure(path := pulses.write(folder / "psr.ar"), cards={"RM": 0})
            if found["rm_err"]:
                ours.append((found["rm"] - rm, found["rm_err"]))
            # rmfit leaves files in the folder where it is run.
            text = measure(["rmfit", "-r", path], folder, may_fail=True).output if HAVE_PEER else ""
            if "converged" in text and (each := re.findall(r"final RM = \((\S+)\+-(\S+)\)", text)):
                theirs.append((float(each[-1][0]) - rm, float(each[-1][1])))
            truth = pulses.truth(found["frequency"] or 1)
            del truth["rm"], truth["position_angle"], truth["intrinsic_angle"]
            pulls.append([(found[x] - y) / found[f"{x}_err"] or np.nan for x, y in truth.items()])
        misses, errors = np.transpose(ours)
        cells = [f"{np.mean(misses / errors):+.2f}", f"{np.std(misses / errors):.2f}"]
        cells += [f"{rms(misses):.3g}", len(theirs)]
        if theirs:
            misses, errors = np.transpose(theirs)
            cells += [f"{rms(misses):.3g}", f"{np.std(misses / errors):.2f}"]
        row(signal, f"{len(ours)} of {count}", *cells)
        pairs = zip(np.nanmean(pulls, axis=0), np.nanstd(pulls, axis=0))
        others.append([signal, *(f"{mean:+.2f} ± {spread:.2f}" for mean, spread in pairs)])
    heading("S/N", "L/I", "V/I", r"\|V\|/I", "Flux density", "Spectral index")
    for cells in others:
        row(*cells)


def by_pat(pulses: Pulses, *arguments: object) -> np.ndarray:
    """The miss and the error of each sub-integration: the weighted mean of any channels."""
    text = measure(["pat", "-f", "tempo2", *arguments], may_fail=True).output
    lines = [x.split() for x in text.splitlines()]
    lines = [x for x in lines if len(x) == 5 and x[0].endswith(".ar") and float(x[3]) > 0]
    frequency, weight = np.array([(float(x[1]), float(x[3]) ** -2) for x in lines]).T
    day, seconds = np.array([divmod(Decimal(x[2]) * 86400, 86400) for x in lines], float).T
    misses = pulses.misses(day, seconds, frequency, np.zeros(len(day), int))
    _, rows = np.unique((86400 * day + seconds) // pulses.seconds, return_inverse=True)
    total = np.bincount(rows, weight)
    return np.array([np.bincount(rows, weight * misses) / total, total**-0.5])


def arrival_times(folder: Path, count: int, few: int = 50) -> None:
    """Behind 5° of leakage, with scintles, in 16 channels. pat gets only the first few."""
    heading("Pulses", "Scatter (µs)", "Pull", "DM's", "`--scalar`", "Few", "`pat -p`", "Its pull")
    for number, (name, effects) in enumerate(TIMED.items()):
        pulses = Pulses(3 * SEED + number, count, 16, leakage=5, scintle=40, **effects)
        path, standard = pulses.write(folder / "psr.ar"), pulses.template(folder / "standard.ar")
        tables = [
            jaxpolcal.toa(path, standard, cards=NOWHERE, **options)
            for options in ({}, {"wideband": True}, {"scalar": True})
        ]
        misses, _, scalar = (
            pulses.misses(*(x[name] for name in ("day", "seconds", "frequency", "subint")))
            for x in tables
        )
        of_dm = (tables[1]["dm"] - pulses.dm) / tables[1]["dm_err"]
        cells = [
            f"{rms(misses):.3g}",
            f"{rms(misses / tables[0]['error']):.2f}",
            f"{rms(of_dm):.2f}",
        ]
        cells += [f"{rms(scalar):.3g}", f"{rms(misses[tables[0]['subint'] < few]):.3g}"]
        if HAVE_PEER:
            with fits.open(path, memmap=False) as units:
                units["SUBINT"].data = units["SUBINT"].data[:few]
                units.writeto(path := folder / "few.ar", overwrite=True)
            theirs, errors = by_pat(pulses, "-p", "-s", standard, path)
            cells += [f"{rms(theirs):.3g}", f"{rms(theirs / errors):.2f}"]
        row(f"{name} ({len(misses)})", *cells)


def speed(folder: Path, rows: int = 1000, peers_rows: int = 20) -> None:
    """pat is timed on a few sub-integrations, and scaled."""
    heading(
        "Bins",
        "`toa`, with compilation",
        "Again",
        "`--wideband`",
        "GB",
        "`pat -p`, scaled",
        "Ratio",
    )
    for bins in (256, 1024):
        pulses = Pulses(SEED, rows, bins=bins, signal_to_noise=300, leakage=5)
        path, standard = pulses.write(folder / "psr.ar"), pulses.template(folder / "standard.ar")
        command = [*PROGRAM, "toa", path, "--template", standard, "-o", folder / "out.tim"]
        first, again, wide = (
            measure([*command, "--overwrite", *more], JAX_COMPILATION_CACHE_DIR=folder / str(bins))
            for more in ([], [], ["--wideband"])
        )
        cells = [f"{x.seconds:.1f} s" for x in (first, again, wide)] + [f"{first.gigabytes:.2f}"]
        if HAVE_PEER:
            Pulses(SEED, peers_rows, bins=bins, signal_to_noise=300, leakage=5).write(path)
            scaled = measure(["pat", "-p", "-s", standard, path]).seconds * rows / peers_rows
            cells += [f"{scaled:.0f} s", f"{scaled / first.seconds:.0f}"]
        row(bins, *cells)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["rm", "toa", "speed"])
    parser.add_argument("--count", type=int, default=300, help="of trials in each row")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as name:
        if arguments.only in (None, "rm"):
            rotation_measures(Path(name), arguments.count)
        if arguments.only in (None, "toa"):
            arrival_times(Path(name), arguments.count)
        if arguments.only in (None, "speed"):
            speed(Path(name))
