"""Opens a PSRFITS file as whatever its tables say that it is."""

from pathlib import Path

from jaxpolcal.formats.archive import Archive
from jaxpolcal.formats.fits import FitsFile
from jaxpolcal.formats.flux_scale import FluxScale, read_flux_scale
from jaxpolcal.formats.overrides import Reading
from jaxpolcal.solution.extensions import read_solution
from jaxpolcal.solution.solution import Solution


def read_any(path: Path, reading: Reading | None = None) -> Archive | Solution | FluxScale:
    file = FitsFile(path)
    if file.is_solution and file.get("FEEDPAR"):
        return read_solution(file)
    if file.is_solution and file.get("FLUX_CAL"):
        return read_flux_scale(file)
    return Archive(file, reading or Reading())
