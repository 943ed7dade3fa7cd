"""Saving and loading solutions, and naming the files of several bands."""

import glob
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpolcal.formats.feedpar import LAYOUTS
from jaxpolcal.formats.fits import FitsFile
from jaxpolcal.formats.flux_scale import FluxScale, read_flux_scale
from jaxpolcal.formats.output import PathLike, staged
from jaxpolcal.solution.extensions import read_solution, solution_bytes
from jaxpolcal.solution.solution import Solution

if TYPE_CHECKING:
    from jaxpolcal.model.responses import Response


def load_solution(path: PathLike, model: "str | Response | None" = None) -> Solution:
    """Reads a solution that jaxpolcal or PSRCHIVE wrote.

    A file holds no code. To evaluate or apply a solution in a model of your own, give that model.
    """
    solution = read_solution(FitsFile(Path(path)))
    if model is None:
        return solution
    from jaxpolcal.model.loading import with_response

    return with_response(solution, model, path)


def load_flux_scale(path: PathLike) -> FluxScale:
    """Reads a flux scale that jaxpolcal or PSRCHIVE wrote."""
    return read_flux_scale(FitsFile(Path(path)))


def save_solutions(
    solutions: Mapping[Any, Solution], overwrite: bool, covariance: bool = True
) -> None:
    with staged([Path(path) for path in solutions], overwrite) as drafts:
        for draft, solution in zip(drafts, solutions.values()):
            standard = solution if solution.model in LAYOUTS else solution.convert("van04e18")
            draft.write_bytes(solution_bytes(solution, standard, covariance))


def band_paths(path: Path, frequencies: Sequence[np.ndarray]) -> list[Path]:
    """`path` itself for one band; solution.1341MHz.fits and so on for several."""
    if len(frequencies) == 1:
        return [path]
    centres = [round(float(frequency.mean()), 2) for frequency in frequencies]
    return [path.with_name(f"{path.stem}.{centre:g}MHz{path.suffix}") for centre in centres]


def find_bands(path: Path) -> list[Path]:
    """The files that `band_paths` made of `path`."""
    pattern = f"{glob.escape(path.stem)}.*MHz{glob.escape(path.suffix)}"
    return [path] if path.exists() else sorted(path.parent.glob(pattern)) or [path]
