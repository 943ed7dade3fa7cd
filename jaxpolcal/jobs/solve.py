"""From a night's files to the instrument's response."""

import logging
import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxpolcal.errors import CalibrationError, finish
from jaxpolcal.fitting.driver.engine import fit_plans
from jaxpolcal.fitting.intake import Inputs, make_plans
from jaxpolcal.fitting.options import Options
from jaxpolcal.fitting.plan import Plan
from jaxpolcal.formats.output import PathLike, check_outputs
from jaxpolcal.jobs.process import COMMAND
from jaxpolcal.solution.solution import Solution, Status
from jaxpolcal.solution.storage import band_paths, save_solutions
from jaxpolcal.solver.devices import find_devices

log = logging.getLogger(__name__)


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
        drift: Polynomials in time, such as "phi:3" or "gain:1,gamma:2", or "none". The default,
            "auto", chooses their orders and finds steps.
        reject: Whether to reject interference and weigh down noisy observations. On by default.
        smooth: Whether neighbouring channels inform each other, and flagged ones are filled.
        paper: Whether to follow §5 of the paper: 65 bins, invariant flux and a cubic in φ.
        bins: How many pulse longitudes to fit, or a list of them. By default all of the pulse.
        flux: "fitted" for each observation, divided out by the "invariant" interval, or "constant".
        trim_edges: MHz to leave out at each edge of a band, in place of finding them.
        hold: Parameters to hold, as {name: value}. A value may be an array over channels.
        tie: Parameters to keep equal to others, as {name: other}.
        prior: Gaussian priors, as {name: (mean, sigma)}.
        steps: When G, γ and φ jump: MJDs, or "diode" for each diode observation, or for one of
            them as in "phi@diode". They always may between nights, unless this is "none".
        template: A calibrated archive of the pulsar, or one for each of several, to match.
        each: Whether to solve each file alone. `output` is then a folder.
        feed: A solution, or its file, whose feed is held.
        start: A solution, or its file, to start from.
        diode_after_feed: Whether the diode is injected between the feed and the amplifiers.
        cards: Header cards to override, as {"FD_HAND": -1} or {"cal*.ar:OBS_MODE": "CAL"}.
        parallactic_angle: "exact", the "file"'s own PAR_ANG, or as "psrchive" approximates it.
        ionosphere: Its rotation measure in rad/m², or a table with the columns mjd and rm.
        device: "cpu" or "gpu". By default JAX's own choice. All local ones of the kind are used.

    Raises:
        CalibrationError: If the input cannot be used, or no channel can be solved.
        SkippedFiles: At the end, if some files were bad and the rest were solved.
    """
    chosen = Options(**options)
    find_devices(chosen.device)
    skipped: list[CalibrationError] = []
    plans = make_plans(inputs, chosen, skipped)
    paths = _paths(plans, Path(output), chosen.each) if output else []
    extras = [chosen.feed, chosen.start, chosen.ionosphere, *np.ravel(chosen.template)]
    sources = [Path(extra) for extra in extras if isinstance(extra, str | os.PathLike)]
    check_outputs(paths, overwrite, [*sources, *(p for plan in plans for p in plan.run.inputs)])
    channels = sum(len(plan.run.frequency) for plan in plans)
    if plans:
        log.info(f"fitting {channels} channel(s) for {len(plans)} solution(s)")
    command = COMMAND.get() or _describe_call(inputs, options)
    solutions = [replace(s, command=command) for s in fit_plans(plans, progress)]

    kept = list(range(len(plans)))
    if not chosen.each:
        require_solved(solutions, f"after skipping {skipped[0]}, " if skipped else "")
    for k in range(len(plans)) if chosen.each else ():
        try:
            require_solved([solutions[k]], f"{plans[k].run.inputs[0]}: ")
        except CalibrationError as error:
            skipped.append(error)
            kept.remove(k)
    files = {paths[k]: solutions[k] for k in kept if paths}
    save_solutions(files, overwrite)
    for path in files:
        log.info(f"wrote {path}")
    return finish([solutions[k] for k in kept], skipped)


def require_solved(solutions: Sequence[Solution], prefix: str = "") -> None:
    if not any(solution.valid.any() for solution in solutions):
        tally = Counter(status for solution in solutions for status in solution.status)
        reasons = [f"in {count}, {Status(status).reason}" for status, count in tally.most_common()]
        reasons += [note for note in solutions[0].notes if "opposite" in note]
        raise CalibrationError(f"{prefix}none of the channels was solved: {'; '.join(reasons)}")


def _describe_call(inputs: Any, options: dict[str, Any]) -> str:
    def brief(value: Any) -> str:
        value = os.fspath(value) if isinstance(value, os.PathLike) else value
        return text if len(text := repr(value)) < 200 and " at 0x" not in text else "…"

    settings = "".join(f", {name}={brief(value)}" for name, value in options.items())
    return f"jaxpolcal.solve({brief(inputs)}{settings})"


def _paths(plans: Sequence[Plan], output: Path, each: bool) -> list[Path]:
    if not each:
        return band_paths(output, [plan.run.frequency for plan in plans])
    paths = [
        output / f"{Path(plan.run.inputs[0].name.removesuffix('.gz')).stem}.fits" for plan in plans
    ]
    if twice := [path for path, count in Counter(paths).items() if count > 1]:
        raise CalibrationError(f"{twice[0]}: would be the solution of two inputs of the same name")
    return paths
