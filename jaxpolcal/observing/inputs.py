"""Sorts the files and folders that a user names into bands of archives, and tables."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from jaxpolcal.errors import CalibrationError, WrongKind, finish
from jaxpolcal.formats.archive import Archive, open_archive
from jaxpolcal.formats.fits import is_fits
from jaxpolcal.formats.overrides import Overrides
from jaxpolcal.formats.receiver import Receiver
from jaxpolcal.formats.table import StokesTable, read_table

log = logging.getLogger(__name__)


def list_files(inputs: Iterable[Path]) -> dict[Path, bool]:
    """Each file once, and whether it was named itself rather than found in a folder."""
    found: dict[Path, tuple[Path, bool]] = {}
    for path in inputs:
        if not path.is_dir():
            found[path.resolve()] = path, True
            continue
        for child in sorted(path.iterdir()):
            if child.is_dir():
                log.info(f"passed over {child}: folders inside folders are not searched")
            elif not child.name.startswith("."):
                found.setdefault(child.resolve(), (child, False))
    return dict(found.values())


def open_inputs(
    inputs: Sequence[Path], overrides: Overrides, skipped: list[CalibrationError] | None = None
) -> tuple[list[Archive], dict[Path, StokesTable]]:
    """Raw archives or else tables. What is neither is an error, except in a folder.

    While there is anything else to use, errors are added to `skipped` if that is given.
    """
    files = list_files(inputs)
    archives, tables, others, errors = [], {}, [], []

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
            if is_fits(path):
                archives.append(open_raw(path, overrides))
            else:
                others.append(path)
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
    """An uncalibrated archive, with all but its profiles read, so that any damage shows while the
    file can still be skipped."""
    archive = open_archive(path, overrides)
    archive.require_full_polarization()
    archive.require_raw()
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


def describe_band(frequency: np.ndarray) -> str:
    return f"{len(frequency)} channels from {frequency[0]:g} to {frequency[-1]:g} MHz"


def split_bands(archives: Sequence[Archive]) -> list[list[Archive]]:
    """The archives of each band, in order of frequency. Bands must be distinct, and each observed
    in the same way."""
    bands: list[list[Archive]] = []
    for archive in archives:
        band = next((b for b in bands if archive.same_channels(b[0].frequency)), None)
        if band is None:
            bands.append(band := [])
        band.append(archive)
    bands.sort(key=len, reverse=True)
    for k, band in enumerate(bands):
        for other in bands[:k]:
            if _overlap(band[0], other[0]):
                raise _mismatch(band[0], other[0], "the two overlap without being the same")
        for kind in ("pulsar", "diode"):
            holders = [a for b in bands for a in b if a.kind == kind]
            if holders and not any(archive.kind == kind for archive in band):
                raise _mismatch(band[0], holders[0], f"the first has no {kind} observation")
        for archive in band:
            check_receiver(archive.path, archive.receiver, band[0].path, band[0].receiver)
    return sorted(bands, key=lambda band: band[0].frequency.mean())


def check_receiver(label: object, ours: Receiver, other: object, theirs: Receiver) -> None:
    """FD_XYPH may differ: it describes the diode, and is no part of the measurement equation."""
    for key in ("FD_POLN", "FD_HAND", "FD_SANG"):
        if (value := ours.cards[key]) != (wanted := theirs.cards[key]):
            raise CalibrationError(
                f"{label}: has {key} = {value}, but {other} has {key} = {wanted}. If the first is "
                f"wrong, --set {key}={wanted} overrides it"
            )


def _overlap(first: Archive, second: Archive) -> bool:
    """Whether one band's centre lies in the other: neighbouring bands may share their edges."""
    wide = max(abs(first.bandwidth), abs(second.bandwidth))
    return abs(first.frequency.mean() - second.frequency.mean()) < wide / 2


def _mismatch(archive: Archive, other: Archive, cause: str) -> CalibrationError:
    return CalibrationError(
        f"{archive.path}: mismatched bands: DAT_FREQ gives {describe_band(archive.frequency)}, "
        f"{other.path} has {describe_band(other.frequency)}, and {cause}"
    )
