"""Calibrates archives with a solution."""

import logging
import os
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jaxpolcal import __version__
from jaxpolcal.calibration.evaluate import evaluate, within_span
from jaxpolcal.calibration.progress import in_parallel
from jaxpolcal.calibration.storage import find_bands, load_solution
from jaxpolcal.errors import CalibrationError, WrongKind
from jaxpolcal.formats.archive import Archive
from jaxpolcal.formats.archive_writer import write_transformed
from jaxpolcal.formats.feedpar import LAYOUTS
from jaxpolcal.formats.fits import FitsFile
from jaxpolcal.formats.flux_scale import FluxScale, read_flux_scale
from jaxpolcal.formats.output import PathLike, as_paths, check_outputs, staged
from jaxpolcal.model.responses import Response
from jaxpolcal.observing.geometry import Geometry
from jaxpolcal.observing.inputs import (
    check_receiver,
    describe_band,
    list_files,
    open_raw,
    same_channels,
)
from jaxpolcal.solution import Solution

log = logging.getLogger(__name__)


def apply(
    solution: Solution | PathLike | Sequence[Solution],
    files: PathLike | Sequence[PathLike],
    output: PathLike,
    *,
    flux: FluxScale | PathLike | Sequence[FluxScale] | None = None,
    model: str | Response | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> list[Path]:
    """Writes a calibrated copy of each archive, under its own name, and returns their paths.

    This undoes the backend's conjugation, the response with its drift, the feed's basis and the
    parallactic rotation. Like `pac`, it leaves dispersion and Faraday rotation in the data.

    Args:
        solution: A solution, the list that `solve` returned, or the `output` given to `solve`.
        files: Raw PSRFITS archives, or folders of them.
        output: The folder to write to.
        flux: A flux scale from `fluxcal`, given in the same ways. The output is then in mJy.
        model: The user's own model that a solution file was fitted with.
        overwrite: Whether to replace files there. An input is never replaced.
        progress: Whether to show a progress bar on a terminal.
    """
    solutions = _named(solution, partial(load_solution, model=model))
    scales = {} if flux is None else _named(flux, lambda path: read_flux_scale(FitsFile(path)))
    jobs: dict[Path, tuple[Geometry, str, str]] = {}
    inputs = list_files(as_paths(files))
    for path, named in inputs.items():
        try:
            archive = open_raw(path)
        except WrongKind as error:
            if named:
                raise
            log.info(f"passed over {error}")
            continue
        target = Path(output) / path.name.removesuffix(".gz")
        if target in jobs:
            raise CalibrationError(f"{path}: {jobs[target][0].archive.path} has the same name")
        jobs[target] = Geometry(archive), _matching(solutions, archive), _matching(scales, archive)
    if not jobs:
        raise CalibrationError(f"{', '.join(map(str, as_paths(files)))}: holds no raw archive")
    check_outputs(list(jobs), overwrite, [*inputs, *map(Path, solutions)])

    def write(target: Path) -> Path:
        geometry, name, scale = jobs[target]
        with staged([target], overwrite) as (draft,):
            _calibrate(solutions[name], name, geometry, scales.get(scale), draft)
        return target

    return list(in_parallel(write, list(jobs), "calibrating", progress))


def _named(given: Any, load: Callable[[Path], Any]) -> dict[str, Any]:
    if isinstance(given, str | os.PathLike):
        return {str(path): load(path) for path in find_bands(Path(given))}
    listed = given if isinstance(given, Sequence) else [given]
    return {f"solution {k}": solution for k, solution in enumerate(listed, 1)}


def _matching(solutions: dict[str, Any], archive: Archive) -> str:
    if not solutions:
        return ""
    for name, solution in solutions.items():
        if same_channels(archive, solution.frequency):
            if isinstance(solution, Solution):
                check_receiver(archive, solution.receiver.cards, name)
            return name
    bands = (f"{name} has {describe_band(s.frequency)}" for name, s in solutions.items())
    raise CalibrationError(
        f"{archive.path}: mismatched bands: it has {describe_band(archive.frequency)}, but "
        + " and ".join(bands)
    )


def _calibrate(
    solution: Solution, name: str, geometry: Geometry, scale: FluxScale | None, path: Path
) -> None:
    archive = geometry.archive
    hours = 24 * (archive.times - solution.epoch)
    if solution.variations and not within_span(solution, hours).all():
        log.warning(f"{archive.path}: lies outside the solution's track, so drift is not applied")
    to_stored = np.linalg.inv(archive.to_stokes) @ archive.receiver.projection(basis=False)

    factor = 1 if scale is None else scale.diode.sum(0)[:, None, None]

    def matrices(rows: slice) -> np.ndarray:
        setting = geometry.setting(solution.epoch, slice(None), rows, faraday=False)
        paths = evaluate(solution, setting).swapaxes(0, 1)
        with np.errstate(invalid="ignore"):
            good = (np.abs(np.linalg.det(paths)) > 0)[..., None, None]
        inverse = np.where(good, np.linalg.inv(np.where(good, paths, np.eye(4))), np.nan)
        return to_stored @ inverse @ archive.to_receptors * factor

    unit_gain = any(text.startswith("unit-gain") for text in solution.assumptions)
    history = {
        "PROC_CMD": f"jaxpolcal {__version__} apply {Path(name).name}",
        "SCALE": "Jansky" if scale else archive.scale if unit_gain else "RefFlux",
        "CAL_MTHD": LAYOUTS.get(solution.model, LAYOUTS["phenomenological"]).methods[0],
        "CAL_FILE": Path(name).name,
        **dict.fromkeys(["PR_CORR", "FD_CORR", "BE_CORR"], 1),
    }
    write_transformed(archive, path, matrices, history)
