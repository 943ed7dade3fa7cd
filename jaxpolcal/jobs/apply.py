"""Calibrates archives."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxpolcal import __version__
from jaxpolcal.arrays import where_leading
from jaxpolcal.calibrators.choice import Calibrators
from jaxpolcal.errors import CalibrationError, WrongKind, finish
from jaxpolcal.formats.archive_writer import write_transformed
from jaxpolcal.formats.feedpar import calibration_method
from jaxpolcal.formats.output import PathLike, as_paths, check_outputs, staged
from jaxpolcal.formats.overrides import make_overrides
from jaxpolcal.model.measurements import Coordinates
from jaxpolcal.model.names import DIODE
from jaxpolcal.model.responses import Response
from jaxpolcal.observing.geometry import Geometry, find_geometry, projection
from jaxpolcal.observing.inputs import list_files, open_raw
from jaxpolcal.parallel import in_parallel
from jaxpolcal.solution.drift import within_spans
from jaxpolcal.solution.evaluate import evaluate
from jaxpolcal.solution.flux_scale import FluxScale
from jaxpolcal.solution.misfit import rejected_cells
from jaxpolcal.solution.regrid import Paired, paired_mueller
from jaxpolcal.solution.response_error import unknown
from jaxpolcal.solution.sky import with_measured_rotation
from jaxpolcal.solution.solution import Solution

log = logging.getLogger(__name__)


class _Task(NamedTuple):
    """One archive, and what to calibrate it with."""

    geometry: Geometry
    solution: Paired
    scale: Paired | None
    flag_rejected: bool


def apply(
    solution: Solution | PathLike | Sequence[Solution],
    files: PathLike | Sequence[PathLike],
    output: PathLike,
    *,
    diode: PathLike | None = None,
    flux: FluxScale | PathLike | Sequence[FluxScale] | None = None,
    model: str | Response | None = None,
    cards: Mapping[str, Any] | None = None,
    parallactic_angle: str = "exact",
    ionosphere: float | PathLike | None = None,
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
            PSRCHIVE's database.txt, to choose from for each file.
        files: Raw PSRFITS archives, or folders of them.
        output: The folder to write to.
        diode: A raw observation of the diode, to take gain and phase from. `solution` then gives
            only the feed.
        flux: A flux scale from `fluxcal`, to give mJy. "none" stops one from being chosen.
        model: The user's own model that a solution file was fitted with.
        cards, parallactic_angle, ionosphere: As for `solve`.
        flag_rejected: Whether to give zero weight to the cells that `solve` rejected.
        overwrite: Whether to replace files in `output`. An input is never replaced.
        progress: Whether to show a progress bar on a terminal.

    Raises:
        SkippedFiles: At the end, if some files were bad and the rest were written.
    """
    overrides = make_overrides(cards, parallactic_angle, ionosphere)
    calibrators = Calibrators(solution, diode, flux, model, overrides)
    paths = as_paths(files)
    inputs, errors = list_files(paths), []
    tasks: dict[Path, _Task] = {}
    for path, named in inputs.items():
        target = Path(output) / path.name.removesuffix(".gz")
        try:
            archive = open_raw(path, overrides)
            if target in tasks:
                raise CalibrationError(
                    f"{path}: {tasks[target].geometry.archive.path} has the same name"
                )
            check_outputs(
                [target], overwrite, [*inputs, *calibrators.paths] if overwrite else [path]
            )
            paired, scale = calibrators.choose(archive)
            geometry = with_measured_rotation(find_geometry(archive), paired.record)
            tasks[target] = _Task(geometry, paired, scale, flag_rejected)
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
                _calibrate(tasks[target], draft)
        except CalibrationError as error:
            return error
        return target

    results = list(in_parallel(write, list(tasks), "calibrating", progress))
    errors += [result for result in results if isinstance(result, CalibrationError)]
    errors += [error for error in calibrators.errors if str(error) not in map(str, errors)]
    return finish([result for result in results if isinstance(result, Path)], errors)


def _calibrate(task: _Task, path: Path) -> None:
    archive, solution, scale = task.geometry.archive, task.solution.record, task.scale
    hours = 24 * (archive.times - solution.epoch)
    if solution.variations and not within_spans(solution.spans, hours).all():
        log.warning(f"{archive.path}: lies outside the solution's track, so drift is not applied")
    to_stored = np.linalg.inv(archive.to_stokes) @ archive.receiver.projection(basis=False)
    factor = 1 if scale is None else scale.pairing(scale.record.diode.sum(0))[:, None, None]

    usable = ~_unusable(task, hours)

    def matrices(rows: slice) -> np.ndarray:
        setting = task.geometry.setting(solution.epoch, slice(None), rows, interstellar=False)
        when = Coordinates(*(values[0] for values in setting.coordinates))
        at = Coordinates(
            *np.broadcast_arrays(*when._replace(frequency=solution.frequency[:, None]))
        )
        response = paired_mueller(task.solution, evaluate(solution, at))
        paths = (response @ projection(setting)).swapaxes(0, 1)
        with np.errstate(invalid="ignore"):
            good = usable[rows] & (np.abs(np.linalg.det(paths)) > 0)
        inverse = where_leading(good, np.linalg.inv(where_leading(good, paths, np.eye(4))), np.nan)
        return to_stored @ inverse @ archive.to_receptors * factor

    write_transformed(archive, path, matrices, _history(task))


def _unusable(task: _Task, hours: np.ndarray) -> Bool[np.ndarray, "n channels"]:
    archive, (label, solution, pairing) = task.geometry.archive, task.solution
    cells = unknown(solution, hours)
    if count := np.sum(cells.any(0)):
        log.warning(f"{archive.path}: flagged {count} sub-integration(s) whose response is unknown")
    if task.flag_rejected:
        source = (archive.source or "pulsar") if archive.kind == "pulsar" else DIODE
        if (rejected := rejected_cells(solution, source, hours)) is None:
            log.warning(f"{archive.path}: was not fitted in {label}, so it has no rejected cells")
        else:
            cells |= rejected
    return (pairing._replace(weight=np.abs(pairing.weight))(1.0 * cells) > 0).T


def _history(task: _Task) -> dict[str, Any]:
    """The cells of HISTORY that say how the archive was calibrated."""
    solution, unit = task.solution.record, task.geometry.archive.scale
    labels = [task.solution.label]
    if task.scale:
        unit = "Jansky"
        labels.append(task.scale.label)
    elif solution.in_diode_units:
        unit = "RefFlux"
    used = " ".join(Path(word).name for label in labels for word in label.split(" "))
    return {
        "PROC_CMD": f"jaxpolcal {__version__} apply {used}",
        "SCALE": unit,
        "CAL_MTHD": calibration_method(solution.model),
        "CAL_FILE": used,
        **dict.fromkeys(["PR_CORR", "FD_CORR", "BE_CORR"], 1),
    }
