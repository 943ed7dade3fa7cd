"""Opens solutions and flux scales, whether jaxpolcal or PSRCHIVE wrote them."""

import glob
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpolcal.arrays import where_leading
from jaxpolcal.errors import WrongKind
from jaxpolcal.formats.archive import Archive
from jaxpolcal.formats.feedpar import STORED_NAMES, CalPoln, read_cal_poln, read_feedpar
from jaxpolcal.formats.fits import FitsFile
from jaxpolcal.formats.flux_cal import read_flux_cal
from jaxpolcal.formats.output import PathLike
from jaxpolcal.formats.overrides import Overrides
from jaxpolcal.formats.receiver import read_receiver
from jaxpolcal.formats.search import Search, as_scan
from jaxpolcal.model.names import DIODE, stokes_names
from jaxpolcal.solution.extensions import with_extensions
from jaxpolcal.solution.flux_scale import FluxScale
from jaxpolcal.solution.solution import Solution
from jaxpolcal.solution.status import Status

if TYPE_CHECKING:
    from jaxpolcal.model.responses import Response
    from jaxpolcal.model.term import Term

_STORED = 1e-5  # the precision of FEEDPAR's 32 bits, with room to spare


def load_solution(
    path: PathLike,
    model: "str | Response | None" = None,
    *,
    terms: "Term | str | Sequence[Term | str] | None" = None,
) -> Solution:
    """Reads a solution that jaxpolcal or PSRCHIVE wrote.

    A file holds no code. To evaluate or apply a solution that has a model or terms of your own,
    give those.
    """
    file = FitsFile(Path(path))
    solution = _read_solution(file)
    if model is None and not terms:
        return solution
    from jaxpolcal.solution import convert, evaluate  # which import JAX

    solution = evaluate.with_terms(solution, terms, path)
    if model is not None:
        solution = evaluate.with_response(solution, model, path)
    if solution.response and solution.probe is None and (table := file.get("FEEDPAR")):
        # An older file has nothing of its model but the nearest response that FEEDPAR can hold.
        stored, valid = read_feedpar(table), solution.valid
        found = convert.convert(solution, stored.model)
        count = stored.values.shape[1]
        if not evaluate.same_matrices(stored.values[valid], found.values[valid, :count], _STORED):
            raise evaluate.wrong_model(path, solution, solution.response)
    return solution


def load_flux_scale(path: PathLike) -> FluxScale:
    """Reads a flux scale that jaxpolcal or PSRCHIVE wrote."""
    return FluxScale(**vars(read_flux_cal(FitsFile(Path(path)))))


def open_any(
    path: Path, overrides: Overrides | None = None
) -> Archive | Search | Solution | FluxScale:
    """Opens a PSRFITS file as whatever its tables say that it is."""
    file = FitsFile(path)
    if file.is_solution and file.get("FEEDPAR"):
        return _read_solution(file)
    if file.is_solution:
        return FluxScale(**vars(read_flux_cal(file)))
    return as_scan(file, overrides)


def labelled(given: Any, load: Callable[[Path], Any] = load_solution) -> dict[str, Any]:
    """Each band's record under a label for messages, given one record, a list of them, or the
    path that they were saved to."""
    if isinstance(given, dict):
        return given
    if isinstance(given, str | os.PathLike):
        return {str(path): load(path) for path in _find_bands(Path(given))}
    records = given if isinstance(given, Sequence) else [given]
    if len(records) == 1:
        return {"the solution": records[0]}
    return {f"the solution {k}": record for k, record in enumerate(records, 1)}


def _find_bands(path: Path) -> list[Path]:
    """The files that `band_paths` made of `path`, for several bands or epochs."""
    if path.exists():
        return [path]
    added = r"(\.[\d.]+MHz|\.MJD[\d.]+)+"
    pattern = re.escape(path.stem) + added + re.escape(path.suffix)
    found = (
        x for x in path.parent.glob(f"{glob.escape(path.stem)}.*") if re.fullmatch(pattern, x.name)
    )
    return sorted(found) or [path]


def _read_solution(file: FitsFile) -> Solution:
    if not (table := file.get("FEEDPAR")):
        raise WrongKind(f"{file.path}: not a polarization solution: it has no FEEDPAR table")
    if file.get("CFGPROJ"):
        raise table.error(
            "was fitted with a projection of its own (CFGPROJ), which is not supported"
        )
    feedpar = read_feedpar(table)
    solution = Solution(
        model=feedpar.model,
        frequency=feedpar.frequency,
        names=tuple(STORED_NAMES[feedpar.model]),
        values=feedpar.values,
        covariance=feedpar.covariance,
        status=np.where(feedpar.valid, Status.OK, Status.FLAGGED),
        chi_squared=feedpar.chi_squared,
        degrees_of_freedom=feedpar.degrees_of_freedom,
        free_parameters=feedpar.free_parameters,
        epoch=feedpar.epoch,
        receiver=read_receiver(file.primary),
        header=file.primary.text,
    )
    if diode := file.get("CAL_POLN"):
        solution = _with_diode(solution, read_cal_poln(diode, len(feedpar.valid)))
    solution = with_extensions(file, solution)
    return replace(
        solution,
        values=where_leading(solution.valid, solution.values, np.nan),
        covariance=where_leading(solution.valid, solution.covariance, np.nan),
    )


def _with_diode(solution: Solution, diode: CalPoln) -> Solution:
    intensity = np.ones(len(diode.values))
    covariance = np.pad(solution.covariance, [(0, 0), (0, 4), (0, 4)])
    polarization = range(-3, 0)
    covariance[:, polarization, polarization] = diode.errors**2
    return replace(
        solution,
        names=(*solution.names, *stokes_names(DIODE)),
        values=np.column_stack([solution.values, intensity, diode.values]),
        covariance=covariance,
        coupling=diode.coupling,
    )
