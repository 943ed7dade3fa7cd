"""Arrival times from matched pulses, at the telescope and at one frequency."""

import logging
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import erfa
import numpy as np

from jaxpolcal.arrays import LIGHT
from jaxpolcal.formats.archive import Archive
from jaxpolcal.observing.cells import Cells, parts_of, read_cells, stacked
from jaxpolcal.observing.pulsar import DISPERSION, dispersion_turns
from jaxpolcal.observing.sites import locate
from jaxpolcal.pulses.matching import Pulse, match_pulse
from jaxpolcal.pulses.standard import Shapes, Standard
from jaxpolcal.pulses.timing_errors import Errors, least_error, timing_errors

log = logging.getLogger(__name__)

_EARTH_RATE = 7.292115e-5  # radians a second


class Method(NamedTuple):
    polarized: bool
    wideband: bool
    subbands: int


class Arrival(NamedTuple):
    """One sub-integration, or several that were joined, in one sub-band."""

    archive: Archive
    row: int  # whose epoch it has
    subband: int
    channels: int
    seconds: float
    frequency: float  # MHz
    pulse: Pulse


def match_rows(
    archive: Archive, groups: Sequence[range], standard: Standard, method: Method
) -> list[Arrival | str]:
    """For each group of sub-integrations and each sub-band, or else why it has none."""
    found: list[Arrival | str] = []
    shapes, seconds = standard.on(archive), archive.optional("TSUBINT")
    for rows, cells, weights in _joined(archive, groups, standard.count):
        length = np.nansum(seconds[rows]) if seconds is not None else 0.0
        for k, band in enumerate(np.array_split(np.arange(archive.channels), method.subbands)):
            own, part = cells.at(band), Shapes(*(x[band] for x in shapes))
            pulse = match_pulse(own, part, standard.width, method.polarized, method.wideband)
            if isinstance(pulse, str):
                found.append(pulse)
                continue
            frequency = np.average(own.frequency, weights=weights[band])
            if archive.corrected("DEDISP") and method.subbands == 1:
                frequency = archive.centre_frequency
            middle = rows[(len(rows) - 1) // 2]
            found.append(Arrival(archive, middle, k, len(band), length, frequency, pulse))
    return found


def _joined(
    archive: Archive, groups: Sequence[range], count: int
) -> Iterator[tuple[range, Cells, np.ndarray]]:
    """With each channel's weight in the file."""

    def weights(rows: slice) -> np.ndarray:
        if "DAT_WTS" not in archive.table:
            return np.ones((rows.stop - rows.start, archive.channels))
        return np.where(archive.usable[rows], archive.table.column("DAT_WTS", rows=rows), 0)

    if all(len(rows) == 1 for rows in groups):
        whole = slice(groups[0].start, groups[-1].stop)
        cells = read_cells(archive.part(whole), count)
        yield from zip(groups, map(cells.at, range(len(groups))), weights(whole))
        return
    for rows in groups:
        whole = slice(rows.start, rows.stop)
        means = [read_cells(part, count).mean() for part in parts_of(archive, whole)]
        yield rows, stacked(means).mean(), weights(whole).sum(0)


def arrival_rows(
    arrivals: Sequence[Arrival], template: Archive, wideband: bool
) -> Iterator[dict[str, Any]]:
    """In their order."""
    groups: dict[tuple, list[int]] = {}
    for k, (archive, _, subband, *_) in enumerate(arrivals):
        band = archive.channels, round(archive.centre_frequency), subband
        groups.setdefault((archive.source, *band), []).append(k)
    errors: dict[int, Errors] = {}
    for own in groups.values():
        chosen = [arrivals[k] for k in own]
        mjd, seconds = np.array([(x.archive.times[x.row], x.seconds or 1.0) for x in chosen]).T
        found = timing_errors([x.pulse for x in chosen], mjd, seconds, wideband)
        errors |= dict(zip(own, found.each))
        if found.unexplained:
            log.warning(
                f"{chosen[0].archive.source}: the pulses scatter about the predictor by more than "
                "their errors. Their shape changes less, so that is not counted as jitter"
            )
    for k, arrival in enumerate(arrivals):
        yield _row(arrival, errors[k], template, wideband)


def _row(arrival: Arrival, errors: Errors, template: Archive, wideband: bool) -> dict[str, Any]:
    archive, row, subband, channels, seconds, frequency, pulse = arrival
    if wideband:  # timing programs take the arrival time and the DM to be independent
        frequency = LIGHT / np.sqrt(pulse.reference + least_error(errors.total)[1])
    frequency = int(1000 * frequency + 1e-6) / 1000  # to the kHz below, as PSRCHIVE has it
    at, period = np.array([1, (LIGHT / frequency) ** 2 - pulse.reference]), archive.spin.period[row]
    # A sample is the mean over its bin, so bins of another width have their middles elsewhere.
    lag = at @ pulse.lags + 0.5 / archive.bins - 0.5 / template.bins
    measure = _dispersion_measure(archive, row)
    delay = dispersion_turns(archive, np.array([[frequency]]), slice(row, row + 1), whole=True)
    shift = lag + delay.item() - np.nan_to_num(archive.spin.phase[row])
    of_wrong_dm = pulse.unfitted * (at[1] - pulse.centroid)
    day, edges = archive.epochs
    time = edges[row] + (shift - np.rint(shift)) * period
    days, time = divmod(time + (archive.primary.number("BE_DELAY") or 0), 86400)
    found = {
        "file": str(archive.path),
        "source": archive.source,
        "subint": row,
        "subband": subband,
        "frequency": frequency,
        "day": day + int(days),
        "seconds": time,
        "error": 1e6 * period * np.sqrt(at @ errors.total @ at + of_wrong_dm**2),
        "radiometer_error": 1e6 * period * np.sqrt(at @ pulse.covariance @ at),
        "residual": 1e6 * period * (lag - np.rint(lag)),
        "snr": pulse.signal_to_noise,
        "gof": pulse.reduced_chi_squared,
        "bandwidth": abs(archive.bandwidth) * channels / archive.channels,
        "channels": channels,
        "length": seconds,
    }
    if wideband:
        per_turn, doppler = period * LIGHT**2 / DISPERSION, _doppler_factor(archive, row)
        found["dm"] = (measure + pulse.lags[1] * per_turn) / doppler
        found["dm_err"] = np.sqrt(errors.total[1, 1]) * per_turn
        if np.isfinite(pulse.rotation_measure):
            found["rm"] = archive.measure("RM") + pulse.rotation_measure
            found["rm_change"] = found["rm"] - (template.measure("RM") or archive.measure("RM"))
            found["rm_err"] = errors.rotation
    return found


def _dispersion_measure(archive: Archive, row: int) -> float:
    extra = archive.optional("AUX_DM")
    return archive.measure("DM") + (0.0 if extra is None else np.nan_to_num(extra[row]))


def _doppler_factor(archive: Archive, row: int) -> float:
    """By which the telescope's motion towards the source raises the DM that it sees."""
    antenna, _ = locate(archive)
    if antenna is None or archive.position is None or not any(archive.position):
        archive.overrides.warn_once(
            "the site or the source's position is unknown, so DM is as the telescope sees it"
        )
        return 1.0
    mjd = archive.times[row]
    turned = erfa.rz(-erfa.era00(erfa.DJM0, mjd), np.eye(3)) @ antenna
    spin = np.cross([0, 0, _EARTH_RATE], turned) / erfa.CMPS
    orbit = erfa.epv00(erfa.DJM0, mjd)[1]["v"] / erfa.DC
    return float(1 + (orbit + spin) @ erfa.s2c(*archive.position))
