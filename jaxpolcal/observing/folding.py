"""Folds a search-mode scan of a calibrator into an archive, which is then used as any other is."""

import logging
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from jaxpolcal.arrays import or_one
from jaxpolcal.errors import WrongKind
from jaxpolcal.formats.archive import Archive
from jaxpolcal.formats.archive_writer import archive_bytes
from jaxpolcal.formats.copies import with_a_row
from jaxpolcal.formats.fits import FitsFile
from jaxpolcal.formats.headers import plain_cards
from jaxpolcal.formats.search import Search
from jaxpolcal.observing.periods import FEWEST_SAMPLES, MOST_BINS, NARROWEST, Cycles, find_cycles
from jaxpolcal.observing.quasar import quasar_of
from jaxpolcal.observing.scans import checked_search, duration, pieces, seconds_between

log = logging.getLogger(__name__)

LONGEST = 600.0  # seconds of a scan that are read
_FIRST_LOOK = 4.0  # seconds after which the diode is first looked for, and then at each doubling
_RESOLUTION = 2e-4  # seconds, to which total power is averaged for that
_ENDED = 4  # cycles without the diode, after which it is taken to have stopped
_SUBINTEGRATIONS = 4
_STRETCHES, _STRETCH_BINS = 64, 16  # into which a scan on and off a quasar is cut
_WEIGHED_ON = 1024  # spectra, which set each channel's share in the total power

Placing = Callable[[np.ndarray], np.ndarray]  # from seconds to a bin among all the rows', or −1


def _total_power(scan: Sequence[Search], interval: float) -> Iterator[np.ndarray]:
    """The series (2, n) in each half of the band, each time that it has doubled, and at the end."""
    products, channels = np.flatnonzero(scan[0].to_stokes[0]), scan[0].channels
    halves = np.eye(2, dtype="f4")[2 * np.arange(channels) // channels]
    size, look, weights = int(min(LONGEST, duration(scan)) / interval + 0.5), _FIRST_LOOK, None
    totals, counts = np.zeros((size + 1, 2), "f4"), np.zeros(size + 1, "f4")

    def series(stop: int) -> np.ndarray:
        return totals[:stop].T / np.where(counts[:stop] > 0, counts[:stop], np.nan)[None]

    for seconds, samples, scales, offsets, usable in pieces(scan, 0, LONGEST):
        if weights is None and usable.any():  # so that a channel with interference has little say
            values = samples[:_WEIGHED_ON, products] * scales[products] + offsets[products]
            spread = values.std(0) if len(values) >= FEWEST_SAMPLES else np.abs(values.mean(0))
            weights, baseline = (spread > 0) / or_one(spread), values.mean(0)
        if weights is not None and usable.any():
            factors = (weights * scales[products]).astype("f4")[..., None] * halves
            power = sum(samples[:, k].astype("f4") @ x for k, x in zip(products, factors))
            power = power + np.sum(weights * usable * (offsets[products] - baseline), 0) @ halves
            index = np.minimum((seconds / interval).astype(int), size)
            np.add.at(totals, index, power)
            np.add.at(counts, index, 1)
        if look <= seconds[-1] < (size - 1) * interval:
            yield series(int(seconds[-1] / interval))
            look = 2 * seconds[-1]
    yield series(size)


def _find_diode(scan: Sequence[Search]) -> Cycles | None:
    """Stops reading once the diode has run and stopped."""
    first, cycles = scan[0], None
    stated = max(first.primary.number("CAL_FREQ") or 0, 0)
    longest = min(_RESOLUTION, 1 / (4 * FEWEST_SAMPLES * stated)) if stated else _RESOLUTION
    interval = first.interval * max(int(longest / first.interval), 1)
    narrow = 0 < (first.primary.number("CAL_DCYC") or 0) < NARROWEST
    for power in _total_power(scan, interval):
        cycles = find_cycles(power, interval, stated, narrow)
        if cycles and cycles.end + _ENDED * cycles.period < power.shape[1] * interval:
            break
    if cycles and stated and abs(cycles.period * stated - 1) > 0.02:
        log.warning(f"{first.path}: its diode switches at {1 / cycles.period:.6g} Hz, not CAL_FREQ")
    return cycles


def fold(scan: Sequence[Search]) -> Archive:
    """At the diode's period; or else, on a known quasar, into short stretches of time."""
    first = scan[0]
    for file in scan:
        checked_search(file).require_raw()
    if cycles := _find_diode(scan):
        return _at_its_period(scan, cycles)
    length = min(duration(scan), LONGEST)
    rows = min(_STRETCHES, int(length / first.interval) // (2 * _STRETCH_BINS))
    if not (rows and quasar_of(first)):
        raise WrongKind(
            f"{first.path}: this search-mode scan shows no switched diode in its first "
            f"{length:.3g} s, so it is no calibrator"
        )
    size, step = rows * _STRETCH_BINS, int(length / first.interval) // (rows * _STRETCH_BINS)

    def in_turn(seconds: np.ndarray) -> np.ndarray:
        index = (seconds / first.interval).astype(int) // step
        return np.where(index < size, index, -1)

    return _archive(scan, in_turn, (rows, _STRETCH_BINS), (0, length), length / rows)


def _at_its_period(scan: Sequence[Search], cycles: Cycles) -> Archive:
    """Noise is measured between bins, so where a cycle has few, cycles take turns to fill more."""
    first, start, count = scan[0], cycles.used.argmax() * cycles.period, cycles.used.sum()
    log.info(
        f"{first.path}: folded the diode at {cycles.period:.9g} s, from {start:.2f} to "
        f"{cycles.end:.2f} s"
    )
    phases, rank = cycles.bins(first.interval), np.cumsum(cycles.used) - 1
    turns = min(MOST_BINS // phases, count)
    rows, bins = min(_SUBINTEGRATIONS, count // turns), phases * turns
    first_bin = np.append(np.where(cycles.used, rank * rows // count * bins + rank % turns, -1), -1)

    def place(seconds: np.ndarray) -> np.ndarray:
        cycle, phase = np.divmod((seconds / cycles.period * phases).astype(int), phases)
        index = first_bin[np.minimum(cycle, len(rank))]
        return np.where(index < 0, -1, index + phase * turns)

    return _archive(scan, place, (rows, bins), (start, cycles.end), cycles.period)


def _archive(
    scan: Sequence[Search],
    place: Placing,
    shape: tuple[int, int],
    stretch: tuple[float, float],
    period: float,
) -> Archive:
    first, (rows, bins) = scan[0], shape
    totals = np.zeros((rows * bins, 4, first.channels))
    counts = np.zeros((rows * bins, first.channels), "i4")
    times, spectra = np.zeros((2, rows))
    for seconds, samples, scales, offsets, usable in pieces(scan, *stretch):
        index = place(seconds)
        np.add.at(times, index[index >= 0] // bins, seconds[index >= 0])
        np.add.at(spectra, index[index >= 0] // bins, 1)
        edges = [0, *np.flatnonzero(np.diff(index)) + 1, len(index)]
        for start, stop in zip(edges, edges[1:]):
            if index[start] >= 0:
                total = samples[start:stop].sum(0, dtype=float)
                totals[index[start]] += total * scales + (stop - start) * offsets
                counts[index[start]] += (stop - start) * usable
    totals /= np.maximum(counts, 1)[:, None]
    profiles = totals.reshape(rows, bins, 4, -1).transpose(0, 2, 3, 1)

    day, begins = first.start
    primary = plain_cards(first.primary.text)
    primary |= {"STT_IMJD": day, "STT_SMJD": 0, "STT_OFFS": float(begins), "CAL_NPHS": 2}
    primary["OBS_MODE"] = primary["OBS_MODE"] if first.kind != "pulsar" else "CAL"
    middles = times / or_one(spectra)
    columns = {
        "TSUBINT": spectra * first.interval,
        "OFFS_SUB": middles,
        "PERIOD": np.full(rows, period),
        "DAT_FREQ": np.tile(first.frequency, (rows, 1)),
        "DAT_WTS": counts.reshape(rows, bins, -1).all(1).astype("f4"),
    }
    for name in ("PAR_ANG", "POS_ANG", "FD_ANG"):
        if all(name in file.table for file in scan):
            starts = np.concatenate(
                [seconds_between(first, file) + file.row_starts for file in scan]
            )
            angles = np.concatenate([file.table.column(name)[:, 0] for file in scan])
            columns[name] = angles[np.searchsorted(starts[1:], middles)]
    cards = {"POL_TYPE": first.products, "CHAN_BW": first.bandwidth / first.channels}
    history = with_a_row(first, {"NBIN": bins, "NSUB": rows})
    content = archive_bytes(primary, cards, columns, profiles, history)
    return Archive(FitsFile(first.path, content), first.overrides.for_folded())
