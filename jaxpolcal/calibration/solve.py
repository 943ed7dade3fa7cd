"""From a night's files to the instrument's response."""

import logging
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from jaxpolcal.calibration.drift import choose_drift, words
from jaxpolcal.calibration.engine import fit_plans
from jaxpolcal.calibration.plan import Plan
from jaxpolcal.calibration.storage import band_paths, save_solutions
from jaxpolcal.errors import CalibrationError
from jaxpolcal.formats.output import PathLike, as_paths, check_outputs
from jaxpolcal.formats.receiver import Receiver
from jaxpolcal.model.responses import RESPONSES, Response
from jaxpolcal.observing.inputs import open_inputs, split_bands
from jaxpolcal.observing.run import Run, archive_run, table_run
from jaxpolcal.solution import Solution, Status

log = logging.getLogger(__name__)


def solve(
    inputs: PathLike | Sequence[PathLike],
    output: PathLike | None = None,
    *,
    model: str | None = None,
    assume: str | Sequence[str] = (),
    drift: str | Sequence[str] | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> list[Solution]:
    """Fits the measurement equation, and returns a solution for each band in order of frequency.

    Args:
        inputs: Files or folders: PSRFITS observations of a pulsar, the noise diode and a flux
            calibrator, or else tables of Stokes parameters against parallactic angle.
        output: Where to save. Several bands go to `name.1341MHz.fits` and so on.
        model: "phenomenological" (eq. 18, the default) or "single" (an ideal feed).
        assume: What breaks the degeneracies, such as "diode-v". See docs/solving.md.
        drift: Polynomials in time, such as "phi:3" or "gain:1,gamma:2", or "none". The default
            is "phi:3" for a track of over two hours.
        overwrite: Whether `output` may replace a file.
        progress: Whether to show a progress bar on a terminal.

    Raises:
        CalibrationError: If the input cannot be used, or no channel can be solved.
    """
    archives, tables = open_inputs(as_paths(inputs))
    runs = (
        [table_run(tables, Receiver())]
        if tables
        else [archive_run(b) for b in split_bands(archives)]
    )
    plans = [
        Plan(run, _response(model, run), choose_drift(run, drift), words(assume)) for run in runs
    ]
    paths = band_paths(Path(output), [run.frequency for run in runs]) if output else []
    check_outputs(paths, overwrite, [*tables, *(archive.path for archive in archives)])
    channels = sum(len(run.frequency) for run in runs)
    log.info(f"fitting {channels} channel(s) in {len(runs)} band(s)")
    solutions = fit_plans(plans, progress)
    if not any(solution.valid.any() for solution in solutions):
        tally = Counter(status for solution in solutions for status in solution.status)
        reasons = (f"in {count}, {Status(status).reason}" for status, count in tally.most_common())
        raise CalibrationError(
            f"none of the {channels} channel(s) was solved: {'; '.join(reasons)}"
        )
    save_solutions(dict(zip(paths, solutions)), overwrite)
    for path in paths:
        log.info(f"wrote {path}")
    return solutions


def _response(model: str | None, run: Run) -> Response:
    name = model or ("phenomenological" if run.angles else "single")
    if name not in RESPONSES:
        raise CalibrationError(f"unknown model {name!r}; there are: {', '.join(RESPONSES)}")
    return RESPONSES[name]
