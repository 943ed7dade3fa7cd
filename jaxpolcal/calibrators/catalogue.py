"""Finds the calibrators that suit an observation, in a folder or a database, by pac's rules."""

import logging
from pathlib import Path

import erfa
import numpy as np

from jaxpolcal.errors import CalibrationError, WrongKind
from jaxpolcal.formats.archive import Archive
from jaxpolcal.formats.database import Entry, read_database
from jaxpolcal.formats.fits import is_fits, parse_header
from jaxpolcal.formats.overrides import Reading
from jaxpolcal.observing.channels import band_edges, channel_width
from jaxpolcal.observing.inputs import list_files
from jaxpolcal.solution.any_file import read_any
from jaxpolcal.solution.regrid import width_of
from jaxpolcal.solution.solution import Solution

log = logging.getLogger(__name__)

FRESH = 2.0  # hours for which a gain and phase hold
_STABLE = 28 * 24.0  # hours for which a feed or a flux scale does
_NEARBY = 5.0  # degrees
_EXPLAINED = 4  # candidates


def read_catalogue(path: Path, reading: Reading) -> tuple[list[Entry], list[CalibrationError]]:
    """With the errors of the files that are damaged."""
    if not path.is_dir():
        return read_database(path), []
    entries, errors = [], []
    for file in list_files([path]):
        try:
            if is_fits(file):
                entries.append(_entry(file, reading))
        except WrongKind as error:
            log.info(f"passed over {error}")
        except CalibrationError as error:
            errors.append(error)
    return entries, errors


def archive_entry(archive: Archive) -> Entry:
    return Entry(
        archive.path,
        archive.kind,
        archive.position,
        float(archive.times.min() + archive.times.max()) / 2,
        band_edges(archive.frequency, channel_width(archive.frequency, archive.bandwidth)),
        archive.primary.word("BACKEND"),
        archive.primary.word("FRONTEND"),
    )


def _entry(path: Path, reading: Reading) -> Entry:
    record = read_any(path, reading)
    if isinstance(record, Archive):
        if record.kind != "pulsar":
            record.require_full_polarization()
            record.require_raw()
        return archive_entry(record)
    kind = "flux"
    if isinstance(record, Solution):
        kind = "single" if record.model == "single" else "feed"
    header = parse_header(record.header)
    backend, frontend = (str(header.get(key) or "").strip() for key in ("BACKEND", "FRONTEND"))
    band = band_edges(record.frequency, width_of(record))
    return Entry(path, kind, None, record.epoch, band, backend, frontend)


def suitable(entries: list[Entry], kinds: tuple[str, ...], data: Entry) -> list[Entry]:
    """Of those kinds: first those that cover the most of the band, and then the nearest in time."""
    found = [entry for entry in entries if entry.kind in kinds and not _objections(entry, data)]
    return sorted(found, key=lambda e: (-round(_covered(e, data), 2), abs(e.mjd - data.mjd)))


def why_none(entries: list[Entry], kinds: tuple[str, ...], data: Entry) -> str:
    """What is wrong with the best few candidates."""
    found = [(entry, _objections(entry, data)) for entry in entries if entry.kind in kinds]
    found.sort(key=lambda item: (len(item[1]), abs(item[0].mjd - data.mjd)))
    texts = [f"{entry.path.name} {' and '.join(why)}" for entry, why in found[:_EXPLAINED] if why]
    rest = [f"{len(found) - _EXPLAINED} more are no better"] if found[_EXPLAINED:] else []
    return "; ".join(texts + rest) or "there is none"


def _covered(entry: Entry, data: Entry) -> float:
    overlap = min(entry.band[1], data.band[1]) - max(entry.band[0], data.band[0])
    return overlap / (data.band[1] - data.band[0])


def _objections(entry: Entry, data: Entry) -> list[str]:
    fresh = entry.kind in ("diode", "single")
    hours, limit = 24 * abs(entry.mjd - data.mjd), FRESH if fresh else _STABLE
    objections = []
    cards = {"FRONTEND": (entry.frontend, data.frontend), "BACKEND": (entry.backend, data.backend)}
    for card, (theirs, ours) in cards.items():
        if theirs != ours and (fresh or card == "FRONTEND"):
            objections.append(f"has {card} = {theirs!r}, not {ours!r} (--set {card}={theirs})")
    if _covered(entry, data) < 0.5:
        bands = ("{:g} to {:g} MHz".format(*e.band) for e in (entry, data))
        objections.append("covers {}, not {}".format(*bands))
    if hours > limit:
        unit, size = ("h", 1) if fresh else ("d", 24)
        objections.append(f"is {hours / size:.1f} {unit} away, over the {limit / size:g} allowed")
    if fresh and entry.position and data.position:
        degrees = np.degrees(erfa.seps(*entry.position, *data.position))
        if degrees > _NEARBY:
            objections.append(f"points {degrees:.1f}° away, over the {_NEARBY:g} allowed")
    return objections
