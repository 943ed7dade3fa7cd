"""The last stage: one night's solution and flux scale, and its calibrated files."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxpolcal.errors import CalibrationError
from jaxpolcal.fitting.options import OVERRIDING
from jaxpolcal.formats.archive import open_archive
from jaxpolcal.jobs.apply import apply
from jaxpolcal.jobs.batching.outcome import Outcome, earlier_outcome
from jaxpolcal.jobs.batching.ownership import own_files
from jaxpolcal.jobs.batching.worker import verdict_cells
from jaxpolcal.jobs.batching.writing import write_calibrated, write_solutions
from jaxpolcal.jobs.campaigning.measuring import Measured, Task, overrides_of, solved
from jaxpolcal.monitoring import combining
from jaxpolcal.monitoring.expectation import Expectation, typical
from jaxpolcal.solution.advice import Grade
from jaxpolcal.solution.flux_scale import FluxScale
from jaxpolcal.solution.kinds import Assumption, Finding
from jaxpolcal.solution.opening import load_flux_scale, load_solution
from jaxpolcal.solution.solution import Solution
from jaxpolcal.solution.statements import Statement, state, statements
from jaxpolcal.solution.verdict import ERROR_LIMITS

SPREAD = 3  # standard errors in an expected error, which the true one should stay within


class Given(NamedTuple):
    expected: Expectation
    measured: Measured
    own: Path | None  # the night's own solution
    failure: str  # why it has none, if that was tried
    basis: dict[str, Any]  # what a later run compares, to tell whether to do the night again
    inherited: Sequence[Path] = ()  # its files, from when the night had another name


def targets_of(task: Task) -> dict[str, Path]:
    """Each raw file, by the name of its calibrated copy."""
    names = (path.relative_to(task.job.folder).as_posix() for path in task.visit.files)
    return {f"calibrated/{x.removesuffix('.gz')}": path for x, path in zip(names, task.visit.files)}


def calibrate(task: Task) -> Outcome:
    job, targets = task.job, targets_of(task)
    if not (outcome := earlier_outcome(job)):
        outcome = _written(task, targets)
    solution, *scale = (job.output / name for name in outcome.solutions)
    options = {name: job.options[name] for name in OVERRIDING if name in job.options}
    flux = load_flux_scale(scale[0]) if scale else None
    return write_calibrated(
        job, outcome, targets, partial(apply, load_solution(solution), flux=flux, **options)
    )


def _written(task: Task, targets: dict[str, Path]) -> Outcome:
    job, (solution, method) = task.job, _best_solution(task)
    scale, flux_error = _flux_scale(task, solution)
    records: dict[str, Solution | FluxScale] = {f"solutions/{job.name}.fits": solution}
    records |= {f"solutions/{job.name}.fluxcal": scale} if scale else {}
    cells = verdict_cells(solution)
    error = cells.pop("response_error")
    cells |= {
        "calibrated_by": method,
        "solution": next(iter(records)),
        "unit": "mJy" if scale else "diode" if solution.in_diode_units else "arbitrary",
        # An ideal feed's error is its leakage, which nothing here measures.
        "expected_error": SPREAD * error if error and solution.model != "single" else None,
        "flux_error": flux_error,
    }
    outcome = Outcome(
        run=job.name,
        outcome="solved",
        message="",
        bands=[cells, task.given.basis],
        fingerprint=job.fingerprint,
        solutions=list(records),
        digests=dict.fromkeys(targets, ""),
    )

    def save() -> None:
        for name, record in records.items():
            record.save(job.output / name)

    # A calibrated file whose raw one has gone is the only copy, and stays.
    kept = job.output / "calibrated"
    wanted = {job.output / name for name in targets}
    own = {*own_files(job, targets), *task.given.inherited, job.record}
    own = {x for x in own if x in wanted or not x.is_relative_to(kept)}
    return write_solutions(job, outcome, own, save)


def _best_solution(task: Task) -> tuple[Solution, str]:
    """From the pulsar and the diode together, unless the diode alone does better. That happens
    where the pulsar has faded, or has changed."""
    visit, given, found, error = task.visit, task.given, [], None
    diodes = [visit.diodes[k] for k in given.measured.diodes]
    if given.own:
        found.append(_by_pulsar(task, bool(diodes)))
    odd = any(x.kind is Finding.ODD_NIGHT for x in given.expected.findings)
    if diodes or (visit.borrowed and not found):
        try:
            found.insert(0, _by_diode(task, diodes or visit.borrowed))
        except CalibrationError as cause:
            error = cause
    if not found:
        standard = given.failure or f"no track of {visit.source} has given a standard to match"
        raise error or CalibrationError(f"no diode was observed within two hours, and {standard}")
    if odd and given.measured.role == "matched":
        return found[0]
    # A lost channel counts as one that is not usable.
    return min(found[::-1], key=lambda x: np.fmin(x[0].response_error, ERROR_LIMITS[1]).mean())


def _with_findings(solution: Solution, findings: Sequence[Statement]) -> Solution:
    return replace(solution, notes=(*solution.notes, *findings))


def _by_pulsar(task: Task, with_diode: bool) -> tuple[Solution, str]:
    given, expected = task.given, task.given.expected
    solution = combining.with_the_eras_feed(load_solution(given.own), expected)
    method = "track" if given.measured.role == "track" else "standard"
    if not with_diode:
        archive = open_archive(task.visit.files[0], overrides_of(task.job.options))
        solution = combining.with_gain_from_the_system(solution, archive, expected)
    return _with_findings(solution, expected.findings), method + " and diode" * with_diode


def _by_diode(task: Task, diodes: Sequence[Path]) -> tuple[Solution, str]:
    given, expected, visit = task.given, task.given.expected, task.visit
    feed = combining.the_eras_feed(expected, visit.mjd) if expected.free else None
    solution = solved(diodes, **task.job.options, feed=feed and {"the era": feed})
    # An odd scan may be of a diode that has changed, and no pulsar is here to tell.
    findings = [
        state(x.kind, **x.details, beyond=x.details["size"]) if x.kind is Finding.ODD_DIODE else x
        for x in expected.findings
    ]
    if feed:
        solution, hours = combining.concluded(solution, expected), visit.hours_from_diode
        findings.append(state(Finding.UNWATCHED_GAINS, hours=hours, beyond=_wander(task)[0]))
    if diodes == visit.borrowed:
        findings.append(state(Finding.DISTANT_DIODE))
    if given.failure:
        wrong = given.measured.wrong_geometry
        grade = Grade.NOT_USABLE if wrong else Grade(visit.kind == "track")
        findings.append(
            state(Finding.FAILED_ALONE, cause=given.failure.rstrip("."), grade=int(grade))
        )
    return _with_findings(solution, findings), "diode" if feed else "diode, with an ideal feed"


def _wander(task: Task) -> list[float]:
    """Since the nearest scan of the diode: as a random walk within an hour, and a drift beyond."""
    hours = task.visit.hours_from_diode
    return [rate * max(hours, hours**0.5) for rate in task.given.expected.wander]


def _flux_scale(task: Task, solution: Solution) -> tuple[FluxScale | None, float | None]:
    """With the expected error of a flux density, as a fraction."""
    expected = task.given.expected.on(solution.frequency)
    valid = np.isfinite(expected.flux.mean)
    if not (solution.in_diode_units and np.any(valid & solution.valid)):
        return None, None
    diode = np.tile(np.exp(expected.flux.mean) / 2, (2, 1))
    system = diode * np.exp(expected.system.mean)[None]
    scale = FluxScale(
        frequency=solution.frequency,
        valid=valid,
        epoch=solution.epoch,
        header=solution.header,
        diode=diode,
        diode_error=diode * np.sqrt(2 * expected.flux.variance)[None],
        system=system,
        system_error=system
        * np.sqrt(2 * (expected.flux.variance + expected.system.variance))[None],
        with_feed=bool(expected.free),
    )
    gain = 2 * solution.errors["gain"] / solution.parameters["gain"]
    variance = expected.flux.variance + gain**2 + solution.response_error**2 + _wander(task)[1] ** 2
    if statements(solution, Assumption.SYSTEM_GAIN):
        variance += expected.system.variance
    return scale, SPREAD * typical(variance) ** 0.5
