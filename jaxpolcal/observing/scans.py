"""A search-mode scan, which may span several files, as one stream of spectra."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from jaxpolcal.errors import CalibrationError
from jaxpolcal.formats.search import Block, Search, open_scan
from jaxpolcal.formats.series import named_alike

_UNLIKELY = 64  # bits of power that are all zero, which noise never gives


class Piece(NamedTuple):
    """Spectra of one row, less any that were lost."""

    seconds: Float[np.ndarray, " samples"]  # of their middles, from the start of the scan
    samples: np.ndarray  # (samples, 4, channels)
    scales: Float[np.ndarray, "4 channels"]  # zero where flagged, as are the next
    offsets: Float[np.ndarray, "4 channels"]
    usable: np.ndarray  # (channels,)


def seconds_between(first: Search, second: Search) -> float:
    """Seconds from the start of one file to that of another."""
    return 86400 * (second.start[0] - first.start[0]) + second.start[1] - first.start[1]


def _continues(before: Search, after: Search) -> bool:
    same = all(
        before.primary.word(x) == after.primary.word(x) for x in ("SRC_NAME", "IBEAM", "RA", "DEC")
    )
    same &= before.interval == after.interval and np.array_equal(before.frequency, after.frequency)
    return same and abs(seconds_between(before, after) - before.seconds) < before.row_seconds / 2


def split_scans(files: Sequence[Search]) -> list[list[Search]]:
    """The files of each scan, in order."""
    scans: list[list[Search]] = []
    for file in sorted(files, key=lambda file: file.times[0]):
        scan = next((scan for scan in scans if _continues(scan[-1], file)), None)
        if scan is None:
            scans.append(scan := [])
        scan.append(file)
    return scans


def whole_scan(file: Search) -> list[Search]:
    """With the files beside it that are of the same scan, and named alike but for a number."""
    files = [file]
    for path in named_alike(file.path):
        with suppress(CalibrationError):
            if isinstance(other := open_scan(path, file.overrides), Search):
                files.append(checked_search(other))
    return next(scan for scan in split_scans(files) if file in scan)


def checked_search(search: Search) -> Search:
    """Reads all that does not grow with the file, so that any damage shows early."""
    search.require_full_polarization()
    for part in ("times", "frequency", "to_receptors", "position", "signed"):
        getattr(search, part)
    search.conversion(slice(1)), search.weighted(slice(1))
    return search


def pieces(scan: Sequence[Search], start: float, stop: float) -> Iterator[Piece]:
    for file in scan:
        begins = seconds_between(scan[0], file)
        if begins < stop and start < begins + file.seconds:
            rows = file.rows_between(start - begins - file.interval, stop - begins + file.interval)
            for parts in file.blocks(rows):
                for block in parts:
                    yield from _rows_of(file, block, begins)


def _rows_of(file: Search, block: Block, begins: float) -> Iterator[Piece]:
    middles = (np.arange(block.samples.start, block.samples.stop) + 0.5) * file.interval
    conversions = file.conversion(block.rows).swapaxes(0, 1)
    rows = file.read(block), file.filled(block), conversions, file.weighted(block.rows)
    for start, samples, filled, conversion, usable in zip(file.row_starts[block.rows], *rows):
        if not filled.any():
            continue
        samples, usable = samples[: filled.sum()], usable & np.isfinite(conversion).all((0, 1))
        if samples.dtype.kind == "f":
            usable &= np.isfinite(samples).all((0, 1))
            samples = np.where(usable, samples, 0)
        seconds = begins + start + middles[filled]
        dead, lost = _without_power(file, samples, usable)
        if lost.any():
            seconds, samples = seconds[~lost], samples[~lost]
        if len(seconds):
            scales, offsets = np.where(usable & ~dead, conversion, 0)
            yield Piece(seconds, samples, scales, offsets, usable & ~dead)


def _without_power(
    file: Search, samples: np.ndarray, usable: np.ndarray
) -> tuple[Bool[np.ndarray, " channels"], Bool[np.ndarray, " samples"]]:
    """A lost packet is a run of zeros, in time or in frequency, at full weight. This gives the
    channels that have nothing else, and the spectra in which any other channel has such a run."""
    powers = np.flatnonzero(~file.cross)
    zero = np.all([samples[:, k] == file.signed[k] * 2 ** (file.bits - 1) for k in powers], axis=0)
    run = max(_UNLIKELY // (len(powers) * file.bits), 2) | 1
    dead = zero.all(0) & (len(zero) >= run)
    zero &= usable & ~dead
    if not zero.any():
        return dead, zero.any(1)
    in_time, in_frequency = (minimum_filter1d(zero, run, k, mode="constant").any(1) for k in (0, 1))
    return dead, maximum_filter1d(in_time, run) | in_frequency


def duration(scan: Sequence[Search]) -> float:
    return seconds_between(scan[0], scan[-1]) + scan[-1].seconds
