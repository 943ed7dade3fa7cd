"""Runs `campaign` on simulated years, and compares it with their truth. Prints Markdown."""

import argparse
import logging
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from harness import PROGRAM, heading, measure, row
from years import Year

import jaxpolcal

ALL_TRACKS = Year().tracks
EVERY_OTHER = Year().timing[1::2]
ORDINARY = {
    "gain_walk": 0.02,
    "phase_walk": 0.5,
    "ionosphere": 1.0,
    "jitter": 0.02,
    "smearing": True,
}
YEARS = {
    "No change": Year(),
    "One change": Year(changes=[150]),
    "Three changes": Year(changes=[60, 150, 250], candles=ALL_TRACKS),
    "A slow change of 2°": Year(slow_change=2),
    "A slow change, and a sudden one": Year(slow_change=1, changes=[150]),
    "Circular feeds, and a change": Year(changes=[150], effects={"circular": True}),
    "A change of 0.5°": Year(changes=[150], change=0.5, turned_only=True),
    "Only the diode's strength changes": Year(new_diode=[150]),
    "A change, timed on a pulsar with no standard": Year(
        changes=[150], without_standard=Year().timing
    ),
    "The same, unseen by the diode": Year(
        changes=[150], without_standard=Year().timing, turned_only=True
    ),
    "A diode with 30% of V": Year(changes=[150], diode_phase=10),
    "Half of the nights have no diode": Year(changes=[150], without_diode=EVERY_OTHER),
    "An era without a flux calibrator": Year(changes=[150], candles=[2]),
    "An era without a track": Year(changes=[335]),
    "The diode varies by 2° a night": Year(unsteady_diode=2, without_standard=EVERY_OTHER),
    "The same, with circular feeds": Year(unsteady_diode=2, effects={"circular": True}),
    "Two faults of the diode": Year(diode_faults=[42, 238], without_standard=[238]),
    "A yearly cycle of 0.5°": Year(seasons=0.5),
    "The pulse changes": Year(pulse_change=240),
    "A faint pulsar, and a change": Year(changes=[150], effects={"signal_to_noise": 15}),
    "Ordinary nights, and a change": Year(changes=[150], effects=ORDINARY),
}


def accuracy(seeds: range, names: list[str]) -> None:
    titles = "Right era", "Unplaced", "Usable", "Median error", "Worst Usable", "Within expected"
    heading("Year", *titles, "In mJy", "Worst flux", "Within expected")
    for name, year in ((x, y) for x, y in YEARS.items() if any(word in x for word in names)):
        scores, eras = [], []
        for seeded in (replace(year, seed=seed) for seed in seeds):
            with tempfile.TemporaryDirectory() as folder:
                table = jaxpolcal.campaign(
                    seeded.write(Path(folder, "raw")), out := Path(folder, "out")
                )
                scores.append(seeded.score(table, out))
            eras += [seeded.era(visit.day) for visit in seeded.visits]
        era, error, expected, flux, of_flux, verdict = map(np.concatenate, zip(*scores))
        usable, flux = verdict == "Usable", np.abs(flux)
        row(
            name,
            f"{np.sum(era == eras)} of {len(era)}",
            np.isnan(era).sum(),
            usable.sum(),
            f"{np.nanmedian(error):.2%}",
            f"{error[usable].max():.2%}" if usable.any() else "",
            np.sum(error <= expected),
            np.isfinite(flux).sum(),
            f"{np.nanmax(flux):.2%}",
            np.sum(flux <= of_flux),
        )


def speed(counts: list[int]) -> None:
    """A night a day, with a track on each fiftieth and a change on each five hundredth."""
    heading("Observations", "Seconds", "GB", "Again, with nothing new", "With one new night")
    for count in counts:
        tracks, changes = range(0, count, 50), range(125, count, 500)
        year = Year(0, tracks, tracks, range(count + 1), changes=changes)
        with tempfile.TemporaryDirectory() as folder:
            raw, (*old, new) = Path(folder, "raw"), year.visits
            for visit in old:
                visit.write(raw)
            command = [*PROGRAM, "campaign", raw, "-o", Path(folder, "out")]
            first, again = measure(command), measure(command)
            new.write(raw)
            added = measure(command)
        row(
            count,
            f"{first.seconds:.0f}",
            f"{first.gigabytes:.2f}",
            f"{again.seconds:.0f} s",
            f"{added.seconds:.0f} s",
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=[200, 203], help="from, and up to")
    parser.add_argument("--only", nargs="+", default=[""], help="words in the names of years")
    parser.add_argument("--speed", type=int, nargs="+", metavar="OBSERVATIONS")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    if arguments.speed:
        speed(arguments.speed)
    else:
        accuracy(range(*arguments.seeds), arguments.only)
