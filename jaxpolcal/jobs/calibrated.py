"""Opens the calibrated files that a user wants measured."""

import logging
from collections.abc import Sequence
from pathlib import Path

from jaxpolcal.errors import CalibrationError, WrongKind
from jaxpolcal.formats.archive import Archive
from jaxpolcal.formats.output import files_in
from jaxpolcal.formats.overrides import Overrides
from jaxpolcal.formats.search import Search
from jaxpolcal.observing.inputs import checked
from jaxpolcal.observing.pulsar import open_pulsar
from jaxpolcal.observing.scans import checked_search
from jaxpolcal.solution.opening import open_any

log = logging.getLogger(__name__)


def open_pulses(
    paths: Sequence[Path],
    overrides: Overrides,
    errors: list[CalibrationError],
    bursts: bool = False,
) -> list[Archive | Search]:
    """Each file once. A folder gives those in its whole tree that are of the right kind."""
    found: dict[Path, Archive | Search] = {}
    for given in paths:
        for path in files_in(given) if given.is_dir() else [given]:
            try:
                if path.resolve() not in found:
                    found[path.resolve()] = _opened(path, overrides, bursts)
            except CalibrationError as error:
                if path == given or not isinstance(error, WrongKind):
                    errors.append(error)
    if not (found or errors):
        raise CalibrationError(f"{', '.join(map(str, paths))}: holds no observation of a pulsar")
    return list(found.values())


def _opened(path: Path, overrides: Overrides, bursts: bool) -> Archive | Search:
    scan = open_any(path, overrides)
    if not isinstance(scan, Archive | Search) or scan.kind != "pulsar":
        raise WrongKind(
            f"{path}: is a calibrator or a solution, and not an observation of a pulsar"
        )
    if isinstance(scan, Search):
        if not bursts:
            raise WrongKind(f"{path}: is in search mode; only measure takes that, with --time")
        return checked_search(scan)
    scan.file.expect_many_reads()
    open_pulsar([checked(scan)], 0.0)
    return scan


def warn_of_raw(scans: Sequence[Archive | Search], consequence: str) -> None:
    raw = [
        x for x in scans if x.polarizations == 4 and not (x.calibrated or x.corrected("PR_CORR"))
    ]
    if raw:
        others = f" and {len(raw) - 1} more" if raw[1:] else ""
        log.warning(
            f"{raw[0].path}{others}: HISTORY does not say that it is calibrated. {consequence}"
        )
