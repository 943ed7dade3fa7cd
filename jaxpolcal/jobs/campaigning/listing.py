"""What the headers say of every raw observation in a tree."""

import logging
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxpolcal.calibrators.index import archive_entry, role_of, walk
from jaxpolcal.errors import CalibrationError, WrongKind
from jaxpolcal.formats.database import Entry
from jaxpolcal.formats.fits import is_fits
from jaxpolcal.formats.overrides import Overrides
from jaxpolcal.formats.receiver import Receiver
from jaxpolcal.formats.search import Search, open_scan
from jaxpolcal.observing.geometry import find_geometry
from jaxpolcal.observing.inputs import checked

log = logging.getLogger(__name__)

_MOST_NAMED = 10  # files that are passed over


class Listed(NamedTuple):
    entry: Entry
    source: str
    receiver: Receiver
    times: np.ndarray  # MJD
    angles: np.ndarray  # of the feed on the sky
    searched: bool  # it is in search mode
    may_hold_diode: bool

    @property
    def path(self) -> Path:
        return self.entry.path


def list_tree(
    tree: Path, output: Path, overrides: Overrides
) -> tuple[list[Listed], dict[Path, str]]:
    """The files in order of time, and what is wrong with each that is damaged."""
    listed, damaged, passed, unreadable = [], {}, [], list[CalibrationError]()
    for name, _ in walk(tree, unreadable, skipped=output):
        try:
            if is_fits(Path(name)):
                listed.append(_listed(Path(name), overrides))
        except WrongKind as error:
            passed.append(error)
        except CalibrationError as error:
            damaged[Path(name)] = str(error).removeprefix(f"{name}: ")
    for name, _, cause in (str(error).partition(": cannot be") for error in unreadable):
        damaged[Path(name)] = f"cannot be{cause}"
    for reason in passed[:_MOST_NAMED]:
        log.info(f"passed over {reason}")
    if len(passed) > _MOST_NAMED:
        log.info(f"passed over {len(passed) - _MOST_NAMED} more files that are no raw observations")
    return sorted(listed, key=lambda x: (x.times[0], x.path)), damaged


def _listed(path: Path, overrides: Overrides) -> Listed:
    scan = open_scan(path, overrides)
    scan.require_full_polarization()
    scan.require_raw()
    entry, role = archive_entry(scan), role_of(scan)
    if isinstance(scan, Search):
        ends, none = scan.times[[0, -1]], np.zeros(1)
        kind = role if role.startswith("candle") else scan.kind
        if kind != "pulsar" and role == "pulsar":
            raise WrongKind(
                f"{path}: continues a calibrator's scan, and is read with its first file"
            )
        return Listed(
            entry._replace(kind=kind), scan.source, scan.receiver, ends, none, True, role == "diode"
        )
    angles = find_geometry(checked(scan)).sky_angle
    return Listed(entry, scan.source, scan.receiver, scan.times, angles, False, role == "diode")
