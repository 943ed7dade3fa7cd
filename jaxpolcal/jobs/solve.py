"""From a night's files to the instrument's response."""

import logging
import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Unpack

from jaxpolcal.errors import CalibrationError, finish
from jaxpolcal.fitting.driver import fit_plans
from jaxpolcal.fitting.intake import Inputs, make_plans
from jaxpolcal.fitting.options import Keywords, Options, takes_options
from jaxpolcal.fitting.plan import Plan
from jaxpolcal.fitting.results import require_solved
from jaxpolcal.formats.output import PathLike, as_paths, check_outputs
from jaxpolcal.jobs.apart import with_changes_named
from jaxpolcal.jobs.process import COMMAND
from jaxpolcal.pulses.rm_change import with_rm_change
from jaxpolcal.solution.saving import band_paths, own_or_named, save_solutions
from jaxpolcal.solution.solution import Solution
from jaxpolcal.solver.devices import find_devices

log = logging.getLogger(__name__)

_LONGEST_VALUE = 200  # characters of an argument that are worth recording; an array's are not


@takes_options
def solve(
    inputs: Inputs,
    output: PathLike | None = None,
    *,
    overwrite: bool = False,
    progress: bool = False,
    **options: Unpack[Keywords],
) -> list[Solution]:
    """Fits the measurement equation, and returns a solution for each band in order of frequency.

    Args:
        inputs: Files or folders: PSRFITS observations of a pulsar, the noise diode and a flux
            calibrator, or else tables of Stokes parameters against parallactic angle. Or
            `Observations`, which hold arrays.
        output: Where to save. Several bands go to `name.1341MHz.fits` and so on.
        overwrite: Whether `output` may replace a file.
        progress: Whether to show a progress bar on a terminal.

    A value in `hold` or `prior` may be an array over channels, or a pytree like its branch.
    docs/solving.md explains each
    option.

    Raises:
        CalibrationError: If the input cannot be used, or no channel can be solved.
        SkippedFiles: At the end, if some files were bad and the rest were solved.
    """
    chosen = Options(**options)
    find_devices(chosen.device)
    skipped: list[CalibrationError] = []
    plans = make_plans(inputs, chosen, skipped)
    paths = _paths(plans, Path(output), chosen.each) if output else []
    templates = as_paths(chosen.template) if chosen.template else []
    extras = [
        chosen.feed,
        chosen.start,
        chosen.ionosphere,
        chosen.projection,
        chosen.quasar,
        *templates,
    ]
    sources = [Path(extra) for extra in extras if isinstance(extra, str | os.PathLike)]
    sources += [path for plan in plans for path in plan.run.inputs]
    check_outputs(paths, overwrite, sources, own_or_named(Path(output or "")))
    channels = sum(len(plan.run.frequency) for plan in plans)
    if plans and (output or progress):  # which leaves out the fits within a batch
        log.info(f"fitting {channels} channel(s) for {len(plans)} solution(s)")
    command = COMMAND.get() or _describe_call(inputs, options)
    fitted: Iterable[Solution] = map(with_changes_named, fit_plans(plans, progress), plans)
    fitted = (x if chosen.feed else with_rm_change(x) for x in fitted)
    solutions = [replace(solution, command=command) for solution in fitted]

    kept: Sequence[int] = range(len(plans))
    if chosen.each:
        kept = [k for k in kept if _is_solved(solutions[k], plans[k], skipped)]
    else:
        require_solved(solutions, plans, f"after skipping {skipped[0]}, " if skipped else "")
    files = {paths[k]: solutions[k] for k in kept if paths}
    save_solutions(files, overwrite)
    if chosen.each and files:
        log.info(f"wrote {len(files)} solution(s) in {output}")
    for path in () if chosen.each else files:
        log.info(f"wrote {path}")
    return finish([solutions[k] for k in kept], skipped)


def _is_solved(solution: Solution, plan: Plan, skipped: list[CalibrationError]) -> bool:
    """Whether a file that was solved alone has any channel. If not, `skipped` gets the reason."""
    try:
        require_solved([solution], [plan], f"{solution.inputs[0]}: ")
    except CalibrationError as error:
        skipped.append(error)
        return False
    return True


def _describe_call(inputs: Any, options: Mapping[str, Any]) -> str:
    def brief(value: Any) -> str:
        value = os.fspath(value) if isinstance(value, os.PathLike) else value
        return text if len(text := repr(value)) < _LONGEST_VALUE and " at 0x" not in text else "…"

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
