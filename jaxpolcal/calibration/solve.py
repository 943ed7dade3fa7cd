"""From a night's files to the instrument's response."""

import logging
import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from jaxpolcal.calibration.engine import fit_plans
from jaxpolcal.calibration.models import find_response
from jaxpolcal.calibration.options import Options
from jaxpolcal.calibration.plan import Plan
from jaxpolcal.calibration.storage import band_paths, save_solutions
from jaxpolcal.errors import CalibrationError
from jaxpolcal.formats.output import PathLike, as_paths, check_outputs
from jaxpolcal.formats.receiver import Receiver
from jaxpolcal.observing.arrays import Observations, array_run
from jaxpolcal.observing.inputs import open_inputs, split_bands
from jaxpolcal.observing.run import archive_run, table_run
from jaxpolcal.observing.states import Bins, Harmonics
from jaxpolcal.solution import Solution, Status

log = logging.getLogger(__name__)

Inputs = PathLike | Sequence[PathLike] | Observations | Sequence[Observations]


def solve(
    inputs: Inputs,
    output: PathLike | None = None,
    *,
    overwrite: bool = False,
    progress: bool = False,
    **options: Any,
) -> list[Solution]:
    """Fits the measurement equation, and returns a solution for each band in order of frequency.

    Args:
        inputs: Files or folders: PSRFITS observations of a pulsar, the noise diode and a flux
            calibrator, or else tables of Stokes parameters against parallactic angle. Or
            `Observations`, which hold arrays.
        output: Where to save. Several bands go to `name.1341MHz.fits` and so on.
        overwrite: Whether `output` may replace a file.
        progress: Whether to show a progress bar on a terminal.

    Keyword Args:
        model: "phenomenological" (eq. 18), "algebraic" (eq. 13), "single" (an ideal feed), one of
            PSRCHIVE's, a `Response`, or "file.py:name".
        assume: What breaks the degeneracies, such as "diode-v". See docs/solving.md.
        drift: Polynomials in time, such as "phi:3" or "gain:1,gamma:2", or "none". The default
            is "phi:3" for a track of over two hours.
        paper: Whether to follow §5 of the paper: 65 bins, invariant flux and a cubic in φ.
        bins: How many pulse longitudes to fit, or a list of them. By default all of the pulse.
        flux: "fitted" for each observation, divided out by the "invariant" interval, or "constant".
        trim_edges: MHz to leave out at each edge of a band, in place of finding them.
        hold: Parameters to hold, as {name: value}. A value may be an array over channels.
        tie: Parameters to keep equal to others, as {name: other}.
        prior: Gaussian priors, as {name: (mean, sigma)}.

    Raises:
        CalibrationError: If the input cannot be used, or no channel can be solved.
    """
    plans = make_plans(inputs, Options(**options))
    paths = band_paths(Path(output), [plan.run.frequency for plan in plans]) if output else []
    check_outputs(paths, overwrite, [path for plan in plans for path in plan.run.inputs])
    channels = sum(len(plan.run.frequency) for plan in plans)
    log.info(f"fitting {channels} channel(s) in {len(plans)} band(s)")
    solutions = fit_plans(plans, progress)
    require_solved(solutions)
    save_solutions(dict(zip(paths, solutions)), overwrite)
    for path in paths:
        log.info(f"wrote {path}")
    return solutions


def require_solved(solutions: Sequence[Solution]) -> None:
    if not any(solution.valid.any() for solution in solutions):
        tally = Counter(status for solution in solutions for status in solution.status)
        reasons = (f"in {count}, {Status(status).reason}" for status, count in tally.most_common())
        raise CalibrationError(f"none of the channels was solved: {'; '.join(reasons)}")


def make_plans(inputs: Any, options: Options) -> list[Plan]:
    listed: list[Any] = (
        [inputs] if isinstance(inputs, Observations | str | os.PathLike) else list(inputs)
    )
    arrays = [item for item in listed if isinstance(item, Observations)]
    if arrays and len(arrays) < len(listed):
        raise CalibrationError("Observations cannot be fitted together with files")
    archives, tables = ([], {}) if arrays else open_inputs(as_paths(listed))
    options = options.completed(bool(archives))
    invariant = options.flux == "invariant"
    if arrays:
        runs = [array_run(arrays, invariant)]
    elif tables:
        runs = [table_run(tables, Receiver(), invariant)]
    else:
        runs = [archive_run(band) for band in split_bands(archives)]
    plans = []
    for run in runs:
        if options.bins is not None:
            pulsars = [track.pulsar for track in run.tracks if isinstance(track, Harmonics)]
            run = replace(run, tracks=tuple(Bins(p, options.bins, invariant) for p in pulsars))
        model = options.model or ("phenomenological" if run.angles else "single")
        plans.append(Plan(run, find_response(model), options))
    return plans
