"""Calibrates archives."""

import logging
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxpolcal.calibrators.choice import Calibrators, Request
from jaxpolcal.calibrators.correction import Correction
from jaxpolcal.errors import CalibrationError, WrongKind, finish
from jaxpolcal.fitting.options import Angle, Terms, words
from jaxpolcal.formats.archive import Archive
from jaxpolcal.formats.archive_writer import write_transformed
from jaxpolcal.formats.authorship import is_our_calibrated
from jaxpolcal.formats.output import (
    PathLike,
    as_paths,
    check_outputs,
    drafted,
    identity,
    mention_leftovers,
)
from jaxpolcal.formats.overrides import Overrides, make_overrides
from jaxpolcal.formats.search import Search, open_scan, require_search
from jaxpolcal.formats.search_writer import write_search
from jaxpolcal.model.responses import Response
from jaxpolcal.observing.geometry import find_geometry
from jaxpolcal.observing.inputs import checked, list_files
from jaxpolcal.observing.restoring import restored
from jaxpolcal.observing.scans import checked_search
from jaxpolcal.parallel import in_parallel
from jaxpolcal.solution.flux_scale import FluxScale
from jaxpolcal.solution.solution import Solution

log = logging.getLogger(__name__)


class Written(list[Path]):
    """The calibrated files, with what each was left with in place of a whole calibration."""

    shortfalls: Sequence[Sequence[str]] = ()


class _Task(NamedTuple):
    correction: Correction
    rows: range
    flag_rejected: bool


def apply(
    solution: Solution | PathLike | Sequence[Solution],
    files: PathLike | Sequence[PathLike],
    output: PathLike,
    *,
    diode: PathLike | None = None,
    flux: FluxScale | PathLike | Sequence[FluxScale] | None = None,
    model: str | Response | None = None,
    terms: Terms = None,
    cards: Mapping[str, Any] | None = None,
    parallactic_angle: Angle = "exact",
    ionosphere: float | PathLike | Sequence[PathLike] | None = None,
    projection: PathLike | bool = True,
    quasar: PathLike | Sequence[float] | None = None,
    start: float | None = None,
    stop: float | None = None,
    diode_from_flux: bool = False,
    ignore: str | Sequence[str] = (),
    again: bool = False,
    flag_rejected: bool = False,
    overwrite: bool = False,
    progress: bool = False,
) -> list[Path]:
    """Writes a calibrated copy of each archive, under its own name, and returns their paths.

    This undoes the backend's conjugation, the response with its drift, the feed's basis and the
    parallactic rotation, and in the solution's own track the rotation that it measured. Like `pac`,
    it leaves dispersion and interstellar Faraday rotation in. A sub-integration whose response is
    unknown gets zero weight.

    Args:
        solution: A solution, the list that `solve` returned, or the `output` given to `solve`. Or
            a raw observation of the diode, to assume an ideal feed. Or a folder of calibrators or
            PSRCHIVE's database.txt, to choose from for each file. Or a text table of Jones
            matrices. Or "none", to undo only the backend, the basis and the projection.
        files: Raw PSRFITS files in fold or search mode, or folders of them.
        output: The folder to write to.
        diode: A raw observation of the diode, to take gain and phase from. `solution` then gives
            only the feed.
        flux: A flux scale from `fluxcal`, to give mJy; a folder to choose one from; or a text
            table of the diode's flux density. "none" stops one from being chosen.
        model, terms: The user's own, that a solution file was fitted with.
        cards, parallactic_angle, ionosphere, quasar: As for `solve`.
        projection: A beam model, as for `solve`; or False, to leave in the basis and projection.
        start, stop: Seconds from the start of each search-mode file. Only the rows that hold any
            of that stretch are written.
        diode_from_flux: Whether to take the diode's power in each receptor from the flux scale,
            where an ideal feed is assumed.
        ignore: Any of "age", "time", "position" and "instrument", in choosing calibrators.
        again: Whether files that are already calibrated may be corrected once more.
        flag_rejected: Whether to give zero weight to the cells that `solve` rejected.
        overwrite: Whether to replace what `apply` wrote in `output`. No other file ever is.
        progress: Whether to show a progress bar on a terminal.

    Raises:
        SkippedFiles: At the end, if some files were bad and the rest were written.
    """
    overrides = make_overrides(cards, parallactic_angle, ionosphere, projection, quasar)
    request = Request(solution, diode, flux, model, terms, words(ignore), diode_from_flux)
    calibrators, paths = Calibrators(request, overrides), as_paths(files)
    inputs, errors = list_files(paths), []
    tables = [Path(x) for x in (projection, ionosphere, quasar) if isinstance(x, str | os.PathLike)]
    protected = {identity(path): path for path in [*inputs, *calibrators.paths, *tables]}
    tasks: dict[Path, _Task] = {}
    for path, named in inputs.items():
        target = Path(output) / path.name.removesuffix(".gz")
        try:
            archive = _open(path, overrides, calibrators.is_none, again)
            if target in tasks:
                raise CalibrationError(
                    f"{path}: {tasks[target].correction.scan.path} has the same name"
                )
            same = protected.get(identity(target), path)
            check_outputs([target], overwrite, [same], is_our_calibrated)
            geometry, rows = find_geometry(archive), range(archive.table.rows)
            if start is not None or stop is not None:
                rows = require_search(archive, "--from or --to").rows_between(start, stop)
            responses, scale = calibrators.choose(archive)
            sky = overrides.projection is not False and not (again and archive.calibrated)
            correction = Correction(archive, geometry, responses, scale, sky)
            tasks[target] = _Task(correction, rows, flag_rejected)
        except CalibrationError as error:
            if isinstance(error, WrongKind) and not named:
                log.info(f"passed over {error}")
            else:
                errors.append(error)
    if not tasks and not errors:
        raise CalibrationError(f"{', '.join(map(str, paths))}: holds no raw archive")

    def write(target: Path) -> Path | CalibrationError:
        try:
            with drafted([target], overwrite) as (draft,):
                _calibrate(tasks[target], draft, progress)
        except CalibrationError as error:
            return error
        return target

    mention_leftovers(Path(output))
    # A search-mode file has threads of its own.
    folded = [target for target, task in tasks.items() if isinstance(task.correction.scan, Archive)]
    written = dict(zip(folded, in_parallel(write, folded, "calibrating", progress), strict=True))
    results = [written[target] if target in written else write(target) for target in tasks]
    errors += [result for result in results if isinstance(result, CalibrationError)]
    said = set(map(str, errors))
    errors += [error for error in calibrators.errors if str(error) not in said]
    done = Written(result for result in results if isinstance(result, Path))
    done.shortfalls = [calibrators.shortfalls.get(tasks[x].correction.scan.path, []) for x in done]
    return finish(done, errors)


def _open(path: Path, overrides: Overrides, no_response: bool, again: bool) -> Archive | Search:
    scan = open_scan(path, overrides)
    if not (no_response and scan.polarizations == 1):  # total intensity can still be scaled
        scan.require_full_polarization()
    if not (no_response or again):
        scan.require_raw("; --again applies a correction on top of that")
    scan = checked_search(scan) if isinstance(scan, Search) else checked(scan)
    return scan if no_response else restored(scan)


def _calibrate(task: _Task, path: Path, progress: bool) -> None:
    correction, archive = task.correction, task.correction.scan
    changes = correction.matrices(task.flag_rejected), correction.history, correction.columns
    if isinstance(archive, Search):
        write_search(archive, path, *changes, task.rows, progress)
    else:
        write_transformed(archive, path, *changes)
