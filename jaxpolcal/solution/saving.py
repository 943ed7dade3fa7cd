"""Writes solutions: PSRCHIVE's tables, then extensions for all that those cannot hold."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxpolcal.formats import feedpar
from jaxpolcal.formats.authorship import is_our_solution
from jaxpolcal.formats.history_writer import solution_start
from jaxpolcal.formats.jones_table import jones_table_text
from jaxpolcal.formats.output import staged
from jaxpolcal.model.algebra import nearest_jones
from jaxpolcal.model.names import DIODE_POLARIZATION
from jaxpolcal.model.term import IN_RESPONSE
from jaxpolcal.solution.drift import drift_time, within_spans
from jaxpolcal.solution.extensions import extension_bytes
from jaxpolcal.solution.links import changing, own_terms
from jaxpolcal.solution.record import SolutionRecord, columns_of


def save_solutions(
    solutions: Mapping[Any, SolutionRecord], overwrite: bool, covariance: bool = True
) -> None:
    """Writes each solution to its path: all of them, or none."""
    with staged([Path(path) for path in solutions], overwrite) as drafts:
        for draft, solution in zip(drafts, solutions.values()):
            start = solution_start(solution.header, solution.frequency)
            tables = _standard_tables(solution, covariance) + extension_bytes(solution)
            draft.write_bytes(start + tables)


def save_jones_table(solution: SolutionRecord, path: Path, overwrite: bool) -> None:
    """The response at the epoch, or at each time that was fitted if it changes."""
    from jaxpolcal.solution.evaluate import mueller_at, warn_of_depolarization  # imports JAX

    hours = np.zeros(1)
    if (changing(solution) or solution.track is not None) and solution.residuals is not None:
        fitted = np.unique(solution.residuals.time[0]).astype(float)
        hours = np.unique(drift_time(solution.spans, fitted[within_spans(solution.spans, fitted)]))
    mjd = solution.epoch + hours / 24
    matrices = mueller_at(solution, mjd)
    warn_of_depolarization(matrices, "a table of Jones matrices")
    jones = nearest_jones(matrices) * solution.valid[:, None, None]
    with staged([path], overwrite) as (draft,):
        draft.write_text(jones_table_text(mjd, solution.frequency, jones, solution.in_diode_units))


def _standard_tables(solution: SolutionRecord, covariance: bool) -> bytes:
    model = feedpar.stored_model(solution.model)
    if own_terms(solution, *IN_RESPONSE):
        from jaxpolcal.solution.convert import with_terms_in_the_response  # which imports JAX

        solution = with_terms_in_the_response(solution)
        model = solution.model
    elif model != solution.model:
        from jaxpolcal.solution.convert import convert  # as does this

        solution = convert(solution, model)
    tables = b""
    if DIODE_POLARIZATION[0] in solution.names:
        values, errors = (
            np.column_stack([by_name[name] for name in DIODE_POLARIZATION])
            for by_name in (solution.parameters, solution.errors)
        )
        diode = feedpar.CalPoln(values, errors, solution.coupling)
        tables = feedpar.cal_poln_bytes(diode, solution.valid)
    columns = columns_of(solution, list(feedpar.STORED_NAMES[model]))
    record = feedpar.Feedpar(
        model=model,
        epoch=solution.epoch,
        frequency=solution.frequency,
        valid=solution.valid,
        values=solution.values[:, columns],
        covariance=solution.covariance[:, columns][..., columns],
        chi_squared=solution.chi_squared,
        degrees_of_freedom=solution.degrees_of_freedom,
        free_parameters=solution.free_parameters,
    )
    return tables + feedpar.feedpar_bytes(record, covariance)


def own_or_named(output: Path) -> Callable[[Path], bool]:
    """Which files may be replaced, among those whose names were made from `output`."""
    return lambda path: path == output or is_our_solution(path)


def band_paths(path: Path, frequencies: Sequence[np.ndarray]) -> list[Path]:
    """`path` itself for one band; solution.1341MHz.fits and so on for several."""
    if len(frequencies) == 1:
        return [path]
    centres = [round(float(frequency.mean()), 2) for frequency in frequencies]
    return [path.with_name(f"{path.stem}.{centre:g}MHz{path.suffix}") for centre in centres]
