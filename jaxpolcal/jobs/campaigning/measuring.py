"""What each night says by itself: from its track or flux calibrator, or against a standard.

These run on any worker. Their results are kept in a folder of the campaign's own.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxpolcal.calibrators.flux import measure_flux_scale
from jaxpolcal.calibrators.visits import candle_scans, is_on, split_visits
from jaxpolcal.errors import CalibrationError, SkippedFiles, WrongKind
from jaxpolcal.fitting.options import OVERRIDING
from jaxpolcal.formats.output import staged
from jaxpolcal.formats.overrides import Overrides, make_overrides
from jaxpolcal.jobs.batching.outcome import Job, Outcome, save_outcome
from jaxpolcal.jobs.batching.writing import remove_leftovers
from jaxpolcal.jobs.campaigning.sorting import Visit
from jaxpolcal.jobs.solve import solve
from jaxpolcal.jobs.template import make_template
from jaxpolcal.monitoring import readings
from jaxpolcal.monitoring.combining import comparable
from jaxpolcal.monitoring.nights import Role
from jaxpolcal.monitoring.readings import Reading, Readings
from jaxpolcal.observing.bands import split_bands
from jaxpolcal.observing.inputs import open_raw
from jaxpolcal.solution.advice import Grade
from jaxpolcal.solution.kinds import WRONG_GEOMETRY
from jaxpolcal.solution.solution import Solution
from jaxpolcal.solution.statements import statements
from jaxpolcal.solution.verdict import judge

READINGS, SOLUTION, STANDARD = "readings.npz", "solution.fits", "standard.fits"


class Task(NamedTuple):
    job: Job
    visit: Visit
    given: Any = None  # what the stage needs from the other nights

    @property
    def name(self) -> str:
        return self.job.name


class Measured(NamedTuple):
    """The summary in a night's outcome."""

    role: Role = "diode"
    error: float = np.inf  # of its own solution, in a typical channel
    diodes: Sequence[int] = ()  # which of the visit's do hold the diode
    wrong_geometry: bool = False

    @classmethod
    def of(cls, outcome: Outcome) -> "Measured":
        return cls(**outcome.bands[0]) if outcome.bands else cls()


def overrides_of(options: dict[str, Any]) -> Overrides:
    return make_overrides(**{name: options[name] for name in OVERRIDING if name in options})


def solved(files: Sequence[Path], **options: Any) -> Solution:
    """A bad file among them is left to `apply` to name."""
    try:
        return solve(files, **options)[0]
    except SkippedFiles as error:
        return error.results[0]


def load_readings(folder: Path) -> Readings:
    with np.load(folder / READINGS) as stored:
        return {name: Reading(*fields) for name, fields in stored.items()}


def _recorded(
    task: Task, work: Callable[[Readings], Measured], measured: Measured, found: Readings
) -> Outcome:
    """A night that cannot be fitted is finished too, and its message says why."""
    job, message = task.job, ""
    try:
        measured = work(found)
    except CalibrationError as error:
        message = str(error)
        measured = measured._replace(wrong_geometry=isinstance(error, _WrongGeometry))
    with staged([job.output / READINGS], overwrite=True) as (draft,), draft.open("wb") as file:
        np.savez(file, allow_pickle=False, **{name: np.array(x) for name, x in found.items()})
    files = [name for name in (READINGS, SOLUTION, STANDARD) if (job.output / name).exists()]
    outcome = Outcome(job.name, "ok", message, [measured._asdict()], job.fingerprint, files)
    save_outcome(job, outcome)
    return outcome


class _WrongGeometry(CalibrationError):
    """Which no other way of calibrating the night would mend."""


def _fitted(
    task: Task, diodes: Sequence[int], found: Readings, **more: Any
) -> tuple[Solution, float]:
    """The night's own solution and its error. It is saved, and its readings are added."""
    visit, job = task.visit, task.job
    solution = solved([*visit.files, *(visit.diodes[k] for k in diodes)], **job.options, **more)
    if (verdict := judge(solution)).grade is Grade.NOT_USABLE:
        kind = _WrongGeometry if statements(solution, *WRONG_GEOMETRY) else CalibrationError
        raise kind(verdict.concerns[0].finding)
    if sky := solution.sky_rotation:  # every night keeps its mean RM, as a track's must
        change = sky.rotation_measure - sky.rotation_measure.mean()
        solution = replace(solution, sky_rotation=sky._replace(rotation_measure=change))
    solution.save(job.output / SOLUTION, overwrite=True)
    found |= readings.of_solution(comparable(solution)) | readings.of_match(solution)
    return solution, verdict.response_error or np.inf


def _cleared(job: Job) -> None:
    remove_leftovers([job.output])
    for path in (job.record, job.output / SOLUTION, job.output / STANDARD):
        path.unlink(missing_ok=True)


def measure_alone(task: Task) -> Outcome:
    """The first stage: the diode's scans, and any track or flux calibrator."""
    _cleared(task.job)
    visit, overrides, scans = task.visit, overrides_of(task.job.options), {}
    for k, path in enumerate(visit.diodes):
        with suppress(WrongKind):  # in search mode
            scans[k] = readings.of_diode(open_raw(path, overrides))
    scans = {k: x for k, x in scans.items() if np.isfinite(x[readings.SYSTEM].variance).any()}
    measured = Measured(diodes=list(scans))

    def work(found: Readings) -> Measured:
        if visit.kind == "candle":
            found |= _of_candle(visit, overrides)
            return Measured("candle")
        if visit.kind != "track":
            return measured
        solution, error = _fitted(task, measured.diodes, found)
        found |= readings.of_track(solution)
        with suppress(CalibrationError):
            make_template(solution, task.job.output / STANDARD, channels=len(solution.frequency))
        return measured._replace(role="track", error=error)

    return _recorded(task, work, measured, readings.mean_readings(list(scans.values())))


def _of_candle(visit: Visit, overrides: Overrides) -> Readings:
    found, errors = [], []
    for scans in split_visits(candle_scans([open_raw(path, overrides) for path in visit.files])):
        try:
            scale = measure_flux_scale(scans)
        except CalibrationError as error:
            errors.append(error)
            continue
        on, off = ([x for x in split_bands(scans)[0] if is_on(x) == side] for side in (True, False))
        found.append(readings.of_candle(scale, on, off) | readings.of_diode(off[0]))
    if not found:
        raise errors[0]
    return readings.mean_readings(found)


def match(task: Task) -> Outcome:
    """The second stage, for a night that is no track. It is `given` a standard and its diodes."""
    _cleared(task.job)
    standard, diodes = task.given

    def work(found: Readings) -> Measured:
        _, error = _fitted(task, diodes, found, template=standard)
        return Measured("matched", error, diodes)

    return _recorded(task, work, Measured(diodes=diodes), {})
