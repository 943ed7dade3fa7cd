"""Calibrates archives."""

import logging
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxpolcal import __version__
from jaxpolcal.arrays import where_leading
from jaxpolcal.calibrators.choice import Calibrators, Request
from jaxpolcal.calibrators.responses import Ideal
from jaxpolcal.errors import CalibrationError, WrongKind, finish
from jaxpolcal.fitting.options import Angle, Terms, words
from jaxpolcal.formats.archive import Archive
from jaxpolcal.formats.archive_writer import write_transformed
from jaxpolcal.formats.output import PathLike, as_paths, check_outputs, identity, staged
from jaxpolcal.formats.overrides import Overrides, make_overrides
from jaxpolcal.formats.search import Search, open_scan, require_search
from jaxpolcal.formats.search_writer import write_search
from jaxpolcal.model.calibration import calibrate
from jaxpolcal.model.responses import Response
from jaxpolcal.observing import settings
from jaxpolcal.observing.geometry import Geometry, find_geometry
from jaxpolcal.observing.inputs import checked, list_files
from jaxpolcal.observing.scans import checked_search
from jaxpolcal.parallel import in_parallel
from jaxpolcal.solution.flux_scale import FluxScale
from jaxpolcal.solution.regrid import Paired
from jaxpolcal.solution.solution import Solution

log = logging.getLogger(__name__)

_DEPOLARIZED = 0.01  # the loss that is worth a warning


class _Task(NamedTuple):
    """One archive, and what to calibrate it with."""

    archive: Archive | Search
    geometry: Geometry
    response: Ideal
    scale: Paired | None
    flag_rejected: bool
    rows: range
    from_the_sky: bool  # whether what the solution measured on the sky is undone too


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
    ionosphere: float | PathLike | None = None,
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
        ignore: Any of "time", "position" and "instrument", in choosing calibrators.
        again: Whether files that are already calibrated may be corrected once more.
        flag_rejected: Whether to give zero weight to the cells that `solve` rejected.
        overwrite: Whether to replace files in `output`. An input is never replaced.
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
                raise CalibrationError(f"{path}: {tasks[target].archive.path} has the same name")
            check_outputs([target], overwrite, [protected.get(identity(target), path)])
            geometry, rows = find_geometry(archive), range(archive.table.rows)
            if start is not None or stop is not None:
                rows = require_search(archive, "--from or --to").rows_between(start, stop)
            response, scale = calibrators.choose(archive)
            sky = overrides.projection is not False and not (again and archive.calibrated)
            geometry = response.turned(geometry) if sky else geometry
            tasks[target] = _Task(archive, geometry, response, scale, flag_rejected, rows, sky)
        except CalibrationError as error:
            if isinstance(error, WrongKind) and not named:
                log.info(f"passed over {error}")
            else:
                errors.append(error)
    if not tasks and not errors:
        raise CalibrationError(f"{', '.join(map(str, paths))}: holds no raw archive")

    def write(target: Path) -> Path | CalibrationError:
        try:
            with staged([target], overwrite) as (draft,):
                _calibrate(tasks[target], draft, progress)
        except CalibrationError as error:
            return error
        return target

    # A search-mode file has threads of its own.
    folded = [target for target, task in tasks.items() if isinstance(task.archive, Archive)]
    written = dict(zip(folded, in_parallel(write, folded, "calibrating", progress), strict=True))
    results = [written[target] if target in written else write(target) for target in tasks]
    errors += [result for result in results if isinstance(result, CalibrationError)]
    said = set(map(str, errors))
    errors += [error for error in calibrators.errors if str(error) not in said]
    return finish([result for result in results if isinstance(result, Path)], errors)


def _open(path: Path, overrides: Overrides, no_response: bool, again: bool) -> Archive | Search:
    scan = open_scan(path, overrides)
    if not (no_response and scan.polarizations == 1):  # total intensity can still be scaled
        scan.require_full_polarization()
    if not (no_response or again):
        scan.require_raw("; --again applies a correction on top of that")
    return checked_search(scan) if isinstance(scan, Search) else checked(scan)


def _calibrate(task: _Task, path: Path, progress: bool) -> None:
    archive, response, scale = task.archive, task.response, task.scale
    to_stored = np.linalg.pinv(archive.to_stokes) @ archive.receiver.projection(basis=False)
    factor = 1 if scale is None else scale.pairing(scale.record.diode.sum(0))[:, None, None]
    index, unusable = response.unusable(task.flag_rejected)
    if (loss := 1 - np.abs(task.geometry.turning)).max() > _DEPOLARIZED:
        log.warning(
            f"{archive.path}: the sky turns so far within {np.sum(loss > _DEPOLARIZED)} "
            f"sub-integration(s) that up to {loss.max():.1%} of the linear polarization is lost. "
            "Calibrate before averaging in time"
        )

    def matrices(rows: slice) -> np.ndarray:
        setting = task.geometry.setting(response.epoch, slice(None), rows, interstellar=False)
        paths = response.mueller(rows, setting.coordinates) @ settings.projection(setting)
        if task.from_the_sky:
            paths = paths @ response.on_the_sky(rows, setting.coordinates)
        # Calibrating each stored product by itself gives a column of the matrix.
        with np.errstate(invalid="ignore"):
            columns = calibrate(archive.to_receptors.T, paths.swapaxes(0, 1)[:, :, None])
            return where_leading(
                ~unusable[index[rows]], to_stored @ columns.swapaxes(2, 3) * factor, np.nan
            )

    if isinstance(archive, Search):
        write_search(archive, path, matrices, _history(task), task.rows, progress)
    else:
        write_transformed(archive, path, matrices, _history(task))


def _history(task: _Task) -> dict[str, Any]:
    """The cells of HISTORY that say how the archive was calibrated."""
    archive, response, unit = task.archive, task.response, task.archive.scale
    labels = [response.label]
    if task.scale:
        unit = "Jansky"
        labels.append(task.scale.label)
    elif response.in_diode_units and not archive.calibrated:
        unit = "RefFlux"
    used = " ".join(Path(word).name for label in labels for word in label.split(" "))
    cells = {"PROC_CMD": f"jaxpolcal {__version__} apply {used}", "SCALE": unit, "BE_CORR": 1}
    if response.method:
        cells |= {"CAL_MTHD": response.method, "CAL_FILE": used}
    if archive.overrides.projection is not False:
        cells |= {"PR_CORR": 1, "FD_CORR": 1}
    return cells
