"""Measures rotation measures, polarization and flux densities."""

import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from jaxpolcal.arrays import evenly_spread
from jaxpolcal.calibrators.covering import covering
from jaxpolcal.errors import CalibrationError, SkippedFiles, finish
from jaxpolcal.formats.archive import Archive
from jaxpolcal.formats.output import PathLike, as_paths, check_outputs, files_in, staged
from jaxpolcal.formats.overrides import make_overrides
from jaxpolcal.formats.search import Search, as_scan
from jaxpolcal.jobs.batching.tables import make_table, write_csv
from jaxpolcal.jobs.calibrated import open_pulses, warn_of_raw
from jaxpolcal.observing.bands import width_of
from jaxpolcal.observing.geometry import find_geometry
from jaxpolcal.parallel import in_parallel
from jaxpolcal.pulses.calibration_errors import Use, calibration_variance
from jaxpolcal.pulses.observed import When, observed_cells, polarization_of, unit_of
from jaxpolcal.pulses.polarization import Polarization, Quantity
from jaxpolcal.solution.opening import labelled, load_solution
from jaxpolcal.solution.response_error import has_covariance
from jaxpolcal.solution.solution import Solution

log = logging.getLogger(__name__)

QUANTITIES = ["rm", "linear", "circular", "absolute_circular", "position_angle", "intrinsic_angle"]
QUANTITIES += ["flux", "spectral_index"]
_TEXTS = "file", "source", "unit", "notes"
_TIMES = 8  # of one file, at which the solution's errors are taken

Scans = Sequence[Archive | Search]


def measure(
    files: PathLike | Sequence[PathLike],
    output: PathLike | None = None,
    *,
    sum: bool = False,
    solution: Solution | PathLike | Sequence[Solution] | None = None,
    time: float | None = None,
    dm: float | None = None,
    seconds: float | None = None,
    cards: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Table:
    """Returns a table with each file's RM, polarization, flux density and spectral index.

    Each quantity has its error in `NAME_err`. One that is not detected is masked, with a note.

    Args:
        files: Calibrated archives, or folders of them; or a calibrated search-mode file.
        output: A CSV file, to get the same table.
        sum: Whether to add up all of a source's files, for one row.
        solution: That calibrated them, or a folder of such. The errors then include the
            calibration's, which are also in `NAME_cal_err`.
        time: Of a burst at the highest frequency, in seconds from the start of its file.
        dm: Its dispersion measure. By default the file's.
        seconds: How much to take around it. By default 256 samples.
        cards: Header cards to override, as for `solve`.
        overwrite: Whether `output` may replace a file.
        progress: Whether to show a progress bar on a terminal.
    """
    errors: list[CalibrationError] = []
    scans = open_pulses(as_paths(files), make_overrides(cards), errors, bursts=time is not None)
    when, solutions = When(time, dm, seconds), _solutions(solution)
    if when != When() and scans and not any(isinstance(x, Search) for x in scans):
        raise CalibrationError("--time, --dm and --seconds are for a search-mode file")
    targets, inputs = [Path(output)] if output else [], [x.path for x in scans]
    check_outputs(targets, overwrite, inputs := [*inputs, *map(Path, solutions)])
    warn_of_raw(scans, "It is measured as it is")

    def attempt(group: Scans) -> dict[str, Any] | CalibrationError:
        try:
            return _row(group, when, solutions)
        except CalibrationError as error:
            return error

    groups = _by_source(scans) if sum else [[x] for x in scans]
    results = list(in_parallel(attempt, groups, "measuring", progress))
    errors += [x for x in results if isinstance(x, CalibrationError)]
    if not (rows := [x for x in results if isinstance(x, dict)]):
        finish([], errors)
    endings = ["", "_err", "_cal_err"][: 3 if solutions else 2]
    columns = ["file", "source", "mjd", "frequency", "snr"]
    columns += [*(name + ending for name in QUANTITIES for ending in endings), "unit", "notes"]
    table = make_table(rows, columns, _TEXTS)
    with staged(targets, overwrite, inputs) as drafts:
        for draft in drafts:
            write_csv(table, draft)
    if errors:
        raise SkippedFiles(errors, table)
    return table


def _solutions(given: Any) -> dict[str, Solution]:
    if given is None:
        return {}
    found = {}
    if isinstance(given, str | os.PathLike) and Path(given).is_dir():
        for path in files_in(Path(given)):
            with suppress(CalibrationError):
                found[str(path)] = load_solution(path)
    else:
        found = labelled(given)
    if not (found := {name: x for name, x in found.items() if has_covariance(x)}):
        raise CalibrationError(f"{given}: holds no solution that has errors")
    return found


def _by_source(scans: Scans) -> list[Scans]:
    """Files in different units are kept apart, and so are bursts."""
    groups: dict[tuple, list] = {}
    for scan in sorted(scans, key=lambda x: x.times[0]):
        apart = scan.path if isinstance(scan, Search) else scan.polarizations == 4
        groups.setdefault((scan.source, unit_of(scan), apart), []).append(scan)
    return list(groups.values())


def _row(scans: Scans, when: When, solutions: dict[str, Solution]) -> dict[str, Any]:
    first, more = scans[0], f" and {len(scans) - 1} more" if scans[1:] else ""
    row: dict[str, Any] = {"file": f"{first.path}{more}", "source": first.source}
    row |= {"unit": unit_of(first), "mjd": np.concatenate([_times(x, when) for x in scans]).mean()}
    cells, bins = observed_cells(scans, when)
    if (found := polarization_of(scans, cells, bins)) is None:
        return row | {"notes": "no pulse is detected" if cells.usable.any() else "all is flagged"}
    quantities, notes = found.quantities(), _notes(found)
    if isinstance(first, Search):  # whose mean over an arbitrary stretch would mean nothing
        quantities["flux"] = _fluence(quantities["flux"], when.seconds or bins * first.interval)
        row["unit"] = f"{row['unit']} ms"
    for note in found.rotation.notes if found.rotation else ():
        log.warning(f"{row['file']}: {note}")
    of_calibration = _calibration_errors(scans, when, found, quantities, solutions)
    for (name, x), error in zip(quantities.items(), of_calibration):
        # The channels' scatter already shows those of the calibration's errors that are their own.
        total = np.sqrt(x.variance + max(x.of_scatter, error**2))
        row |= {name: x.value, f"{name}_err": total, f"{name}_cal_err": error}
    signal = {"frequency": found.profile.frequency, "snr": found.window.signal_to_noise}
    return row | signal | {"notes": "; ".join(notes)}


def _times(scan: Archive | Search, when: When) -> np.ndarray:
    if not isinstance(scan, Search):
        return scan.times
    return np.array([np.interp(when.time or 0, scan.row_starts, scan.times)])


def _fluence(flux: Quantity, seconds: float) -> Quantity:
    span = 1000 * seconds
    return Quantity(span * flux.value, span**2 * flux.variance, 0.0, span * flux.slopes)


def _notes(found: Polarization) -> list[str]:
    if found.rotation:
        return found.rotation.notes
    if not found.polarized:
        return ["it has only total intensity"]
    if not found.faraday:
        return ["one channel gives no RM"]
    missed = f"no RM is detected within ±{found.faraday.limit:.0f}"
    return [missed + ", so L/I and the angle are for the header's" * bool(found.measure)]


def _calibration_errors(
    scans: Scans,
    when: When,
    found: Polarization,
    quantities: dict[str, Quantity],
    solutions: dict[str, Solution],
) -> np.ndarray:
    """Those of several nights' solutions are added as they are, since they may share a feed."""
    if not solutions:
        return np.zeros(len(quantities))
    slopes, frequency = np.array([x.slopes for x in quantities.values()]), found.window.frequency
    nearest = [np.abs(frequency[:, None] - scan.frequency).argmin(1) for scan in scans]
    shares = np.array(
        [
            scan.table.rows * (np.abs(frequency - scan.frequency[own]) < width_of(scan) / 2)
            for scan, own in zip(scans, nearest)
        ]
    )
    uses: dict[tuple[str, int], list[Use]] = {}
    for scan, channels, share in zip(scans, nearest, shares / np.maximum(shares.sum(0), 1)):
        pointings = list(_pointings(scan, when))
        for band, (label, solution, pairing) in enumerate(covering(solutions, scan)):
            sources, weight = (x[channels] for x in pairing[:2])
            paired = np.zeros((len(solution.frequency), len(frequency)))
            np.add.at(paired, (sources, np.arange(len(frequency))[:, None]), weight)
            own = np.einsum("sc,qcij->qsij", paired * share / len(pointings), slopes, optimize=True)
            uses.setdefault((label, band), []).extend(Use(*x, own) for x in pointings)
    return np.sum([np.sqrt(calibration_variance(solutions[x], y)) for (x, _), y in uses.items()], 0)


def _pointings(scan: Archive | Search, when: When) -> Iterator[tuple[float, float]]:
    """Some times, and the angle of the feed on the sky; 0 if the file no longer says."""
    angles = np.zeros(scan.table.rows)
    with suppress(CalibrationError):
        overrides = make_overrides({**scan.overrides.cards, "PR_CORR": 0})
        angles = find_geometry(as_scan(scan.file.reopened(), overrides)).sky_angle
    for mjd in evenly_spread(_times(scan, when), _TIMES):
        yield mjd, angles[np.abs(scan.times - mjd).argmin()]
