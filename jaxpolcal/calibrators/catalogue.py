"""Finds the calibrators that suit an observation, in a folder or a database, by pac's rules."""

import logging
from pathlib import Path

import erfa
import numpy as np

from jaxpolcal.errors import CalibrationError, WrongKind
from jaxpolcal.fitting.intake import FRESH
from jaxpolcal.formats.archive import Archive
from jaxpolcal.formats.database import Entry, read_database
from jaxpolcal.formats.fits import is_fits
from jaxpolcal.formats.headers import parse_header
from jaxpolcal.formats.overrides import Overrides
from jaxpolcal.observing.channels import band_edges, channel_width
from jaxpolcal.observing.inputs import list_files
from jaxpolcal.solution.opening import open_any
from jaxpolcal.solution.regrid import width_of
from jaxpolcal.solution.solution import Solution

log = logging.getLogger(__name__)

_STABLE = 28 * 24.0  # hours for which a feed or a flux scale holds, by pac's rule
_NEARBY = 5.0  # degrees between a diode observation and its data, by the same
_LEAST_COVERED = 0.5  # of the data's band; a neighbouring band may overlap it by less
_COVERAGE_DECIMALS = 2  # calibrators that cover the band alike to this are ranked by time
_EXPLAINED = 4  # candidates, which keeps a refusal to a few lines


def read_catalogue(path: Path, overrides: Overrides) -> tuple[list[Entry], list[CalibrationError]]:
    """The entries of a folder or database, and the errors of the files that are damaged."""
    if not path.is_dir():
        return read_database(path), []
    entries, errors = [], []
    for file in list_files([path]):
        try:
            if is_fits(file):
                entries.append(_entry(file, overrides))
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


def _entry(path: Path, overrides: Overrides) -> Entry:
    record = open_any(path, overrides)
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
    """The suitable entries of those kinds: the widest in band first, then the nearest in time."""
    found = [entry for entry in entries if entry.kind in kinds and not _objections(entry, data)]
    return sorted(
        found, key=lambda e: (-round(_covered(e, data), _COVERAGE_DECIMALS), abs(e.mjd - data.mjd))
    )


def why_none(entries: list[Entry], kinds: tuple[str, ...], data: Entry) -> str:
    """What is wrong with the best few candidates."""
    found = [entry for entry in entries if entry.kind in kinds]
    found.sort(key=lambda entry: (len(_objections(entry, data)), abs(entry.mjd - data.mjd)))
    objections = [(entry, _objections(entry, data)) for entry in found[:_EXPLAINED]]
    texts = [f"{entry.path.name} {' and '.join(why)}" for entry, why in objections if why]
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
    if _covered(entry, data) < _LEAST_COVERED:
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
