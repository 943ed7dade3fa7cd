"""Sorts the files and folders that a user names into bands of archives, and tables."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from jaxpolcal.errors import CalibrationError, WrongKind, finish
from jaxpolcal.formats.archive import Archive
from jaxpolcal.formats.fits import is_fits
from jaxpolcal.formats.output import visible
from jaxpolcal.formats.overrides import Overrides
from jaxpolcal.formats.search import Search, open_scan
from jaxpolcal.formats.standards import named_candle
from jaxpolcal.formats.table import StokesTable, read_table
from jaxpolcal.observing.folding import fold
from jaxpolcal.observing.restoring import restored
from jaxpolcal.observing.scans import checked_search, split_scans, whole_scan

log = logging.getLogger(__name__)


def list_files(inputs: Iterable[Path]) -> dict[Path, bool]:
    """Each file once, and whether it was named itself rather than found in a folder."""
    found: dict[Path, tuple[Path, bool]] = {}
    for path in inputs:
        if not path.is_dir():
            found[path.resolve()] = path, True
            continue
        for child in visible(path):
            if child.is_dir():
                log.info(f"passed over {child}: folders inside folders are not searched")
            else:
                found.setdefault(child.resolve(), (child, False))
    return dict(found.values())


def open_inputs(
    inputs: Sequence[Path], overrides: Overrides, skipped: list[CalibrationError] | None = None
) -> tuple[list[Archive], dict[Path, StokesTable]]:
    """Raw archives or else tables. What is neither is an error, except in a folder.

    While there is anything else to use, errors are added to `skipped` if that is given.
    """
    files = list_files(inputs)
    archives, searches, tables, others, errors = [], [], {}, [], []

    @contextmanager
    def trying(path: Path) -> Iterator[None]:
        try:
            yield
        except CalibrationError as error:
            if isinstance(error, WrongKind) and not files[path]:
                log.info(f"passed over {error}")
            else:
                errors.append(error)

    for path in files:
        with trying(path):
            if not is_fits(path):
                others.append(path)
            elif isinstance(scan := open_scan(path, overrides), Search):
                searches.append(checked_search(scan))
            else:
                archives.append(_raw(scan))
    for parts in split_scans(searches):
        with trying(parts[0].path):
            archives.append(_raw(fold(parts)))
    for path in others:
        with trying(path):
            if archives and not files[path]:
                cause = "not a FITS file" if path.stat().st_size else "empty"
                raise WrongKind(f"{path}: {cause}")
            tables[path] = read_table(path)
    if skipped is None or not (archives or tables):
        finish([], errors)
    else:
        skipped += errors
    if archives and tables:
        raise CalibrationError(f"{next(iter(tables))}: a table cannot be fitted with archives")
    if not archives and not tables:
        raise CalibrationError(f"{', '.join(map(str, inputs))}: holds no raw observation or table")
    return _without_copies(archives), tables


def open_raw(path: Path, overrides: Overrides) -> Archive:
    """A calibrator. In search mode it is folded, with the other files of its scan."""
    scan = open_scan(path, overrides)
    return _raw(fold(whole_scan(checked_search(scan))) if isinstance(scan, Search) else scan)


def _raw(archive: Archive) -> Archive:
    archive.require_full_polarization()
    archive.require_raw()
    archive.file.expect_many_reads()
    return restored(checked(archive))


def checked(archive: Archive) -> Archive:
    """Reads all but the profiles, so that any damage shows while the file can still be skipped."""
    for part in ("times", "frequency", "usable", "scales", "offsets", "to_receptors", "position"):
        getattr(archive, part)
    return archive


def _without_copies(archives: list[Archive]) -> list[Archive]:
    """A copy of a file would count its noise twice and shrink the errors."""
    originals: dict[tuple, Archive] = {}
    for archive in archives:
        key = archive.source, archive.kind, archive.times.tobytes(), archive.frequency.tobytes()
        first = originals.setdefault((*key, archive.scales.tobytes()), archive)
        if first is not archive:
            log.warning(f"passed over {archive.path}: it repeats {first.path}")
    return sorted(originals.values(), key=lambda archive: archive.times[0])


def with_a_diode(archives: list[Archive]) -> list[Archive]:
    """Where there is no plain scan of the diode, those that only point near a candle serve."""
    if not any(archive.kind == "diode" for archive in archives):
        for archive in archives:
            plain = archive.primary.word("OBS_MODE").upper().endswith("CAL")
            if plain and not named_candle(archive.source):
                archive.kind = "diode"
    return archives
