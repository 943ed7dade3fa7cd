"""The calibrators in a tree of folders. What each file holds is remembered from run to run."""

import contextlib
import hashlib
import json
import logging
import os
import re
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxpolcal import __version__
from jaxpolcal.errors import CalibrationError, WrongKind
from jaxpolcal.formats.database import Entry
from jaxpolcal.formats.fits import is_fits
from jaxpolcal.formats.headers import parse_header
from jaxpolcal.formats.output import cache_folder, identity, staged, visible
from jaxpolcal.formats.overrides import Overrides
from jaxpolcal.formats.scan import Scan
from jaxpolcal.formats.search import Search
from jaxpolcal.formats.standards import named_candle, pointing_of
from jaxpolcal.observing.channels import band_edges, channel_width
from jaxpolcal.solution.flux_scale import FluxScale
from jaxpolcal.solution.opening import open_any
from jaxpolcal.solution.regrid import width_of
from jaxpolcal.solution.solution import Solution

log = logging.getLogger(__name__)

_MOST_NAMED = 10  # files that are passed over; a large tree has thousands


def index_folder(folder: Path, overrides: Overrides) -> tuple[list[Entry], list[CalibrationError]]:
    """The entries under a folder, and the errors of the files that are damaged."""
    stored = _index_path(folder, overrides)
    known, found = _recall(stored) if stored else {}, {}
    entries: list[Entry] = []
    errors: list[CalibrationError] = []
    passed = []
    for name, stamp in walk(folder, errors):
        if name in known and known[name]["stamp"] == stamp:
            found[name] = known[name]
        else:
            try:
                found[name] = {"stamp": stamp, **_describe(Path(name), overrides)}
            except CalibrationError as error:
                errors.append(error)
                continue
        if "entry" in found[name]:
            kind, position, mjd, band, *cards = found[name]["entry"]
            place = tuple(position) if position else None
            entries.append(Entry(Path(name), kind, place, mjd, tuple(band), *cards))
        elif "reason" in found[name]:
            passed.append(found[name]["reason"])
    for reason in passed[:_MOST_NAMED]:
        log.info(f"passed over {reason}")
    if len(passed) > _MOST_NAMED:
        log.info(f"passed over {len(passed) - _MOST_NAMED} more files that are no calibrators")
    if stored and found != known:  # a cache that cannot be written only costs time
        with contextlib.suppress(CalibrationError, OSError), staged([stored], True) as (draft,):
            text = json.dumps(found)
            draft.write_text(f"{hashlib.sha256(text.encode()).hexdigest()}\n{text}")
    return entries, errors


def _index_path(folder: Path, overrides: Overrides) -> Path | None:
    key = repr([str(folder), str(folder.resolve()), list(overrides.cards.items())])
    key += repr([__version__, Entry._fields])
    cache = cache_folder()
    return cache and cache / f"index-{hashlib.sha256(os.fsencode(key)).hexdigest()}.json"


def _recall(path: Path) -> dict[str, Any]:
    with contextlib.suppress(OSError, ValueError):
        digest, text = path.read_text().split("\n", 1)
        if digest == hashlib.sha256(text.encode()).hexdigest():
            return json.loads(text)
    return {}


def walk(
    folder: Path, errors: list[CalibrationError], skipped: Path | None = None
) -> Iterator[tuple[str, list[int]]]:
    """Each file once, with what changes when it does. Links are followed, but not dot files."""
    waiting, seen = [folder], {skipped and identity(skipped)}
    while waiting:
        path = waiting.pop()
        try:
            status = path.stat()
            if (key := (status.st_dev, status.st_ino)) in seen:
                continue
            seen.add(key)
            if stat.S_ISDIR(status.st_mode):
                waiting += visible(path)[::-1]
            elif stat.S_ISREG(status.st_mode):
                yield str(path), [status.st_size, status.st_mtime_ns, status.st_ctime_ns]
        except OSError as error:
            errors.append(CalibrationError(f"{path}: cannot be read: {error.strerror}"))


def _describe(path: Path, overrides: Overrides) -> dict[str, Any]:
    """A file's entry, in JSON's types; or else any reason to pass it over that is worth giving."""
    if not is_fits(path):
        return {}
    try:
        return {"entry": json.loads(json.dumps(_entry(path, overrides)[1:]))}
    except WrongKind as error:
        return {"reason": str(error)}


def archive_entry(archive: Scan) -> Entry:
    return Entry(
        archive.path,
        archive.kind,
        archive.position,
        float(archive.times.min() + archive.times.max()) / 2,
        band_edges(archive.frequency, channel_width(archive.frequency, archive.bandwidth)),
        archive.primary.word("BACKEND"),
        archive.primary.word("FRONTEND"),
        _beam(archive),
    )


def _beam(scan: Scan) -> str:
    """FAST has it in the file's name, as in FRB_tracking-M01_0001.fits."""
    named = re.search(r"M(\d\d)_\d{4}\.fits", scan.path.name)
    return (named[1] if named else scan.primary.word("IBEAM")).lstrip("0")


def role_of(scan: Scan) -> str:
    """Any search-mode scan may hold a diode, and its first file stands for all of it."""
    if isinstance(scan, Search) and scan.table.count("NSUBOFFS", 0):
        return "pulsar"
    if scan.kind != "pulsar" or not (isinstance(scan, Search) or named_candle(scan.source)):
        return scan.kind
    pointing = pointing_of("CAL", scan.source, scan.position)
    return f"candle-{pointing}" if pointing else "diode"


def nights_of(record: Solution | FluxScale) -> list[float]:
    """The MJD of the middle of each."""
    spans = record.spans if isinstance(record, Solution) else ()
    return [record.epoch + (start + stop) / 48 for start, stop in spans] or [record.epoch]


def _entry(path: Path, overrides: Overrides) -> Entry:
    record = open_any(path, overrides)
    if isinstance(record, Scan):
        entry = archive_entry(record)._replace(kind=role_of(record))
        if entry.kind != "pulsar":
            record.require_full_polarization()
            record.require_raw()
        # In search mode, a diode most often runs at the start.
        return entry._replace(mjd=float(record.times[0])) if isinstance(record, Search) else entry
    return solution_entry(path, record)


def solution_entry(path: Path, record: Solution | FluxScale) -> Entry:
    kind, nights = "flux", []
    if isinstance(record, Solution):
        nights = nights_of(record)
        kind = "single" if record.model == "single" else "feed"
    header = parse_header(record.header)
    backend, frontend = (str(header.get(key) or "").strip() for key in ("BACKEND", "FRONTEND"))
    band = band_edges(record.frequency, width_of(record))
    return Entry(path, kind, None, record.epoch, band, backend, frontend, nights=nights)
