"""Takes every night of a campaign through its three stages, and skips what is already done."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextvars import copy_context
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from tqdm import tqdm

from jaxpolcal.errors import CalibrationError
from jaxpolcal.formats.output import visible
from jaxpolcal.jobs.batching.cluster import NO_WORKER, on_cluster
from jaxpolcal.jobs.batching.outcome import Job, Outcome, earlier_outcome, failure, fingerprint
from jaxpolcal.jobs.batching.ownership import own_files
from jaxpolcal.jobs.batching.worker import RUNS_AT_ONCE
from jaxpolcal.jobs.batching.writing import remove_leftovers
from jaxpolcal.jobs.campaigning import measuring
from jaxpolcal.jobs.campaigning.calibrating import Given, calibrate, targets_of
from jaxpolcal.jobs.campaigning.measuring import SOLUTION, STANDARD, Measured, Task
from jaxpolcal.jobs.campaigning.revising import basis_of, is_out_of_date
from jaxpolcal.jobs.campaigning.sorting import Setup, Visit
from jaxpolcal.monitoring.expectation import Expectations
from jaxpolcal.monitoring.history import History
from jaxpolcal.monitoring.nights import Night
from jaxpolcal.parallel import in_parallel

log = logging.getLogger(__name__)

_WORK = ".nights"  # the folder in the output that holds each night's own results
_GOOD_STANDARD = 2  # times the best track's error


class Found(NamedTuple):
    """The result of a night's first two stages."""

    night: Night
    measured: Measured
    folder: Path  # of the last of them
    message: str


def _guarded(work: Callable[[Task], Outcome], task: Task) -> Outcome:
    try:
        return work(task)
    except Exception as error:
        return failure(task.name, error)


@dataclass(frozen=True)
class Stages:
    raw: Path
    output: Path
    options: dict[str, Any]
    scheduler: str | None
    overwrite: bool
    progress: bool

    def _job(self, visit: Visit, stage: str, more: Sequence[Path] = ()) -> Job:
        folder = self.output / _WORK / visit.name / stage
        digest = fingerprint([*visit.files, *visit.diodes, *more], self.options)
        record = folder / "outcome.json"
        return Job(visit.name, self.raw, folder, self.options, digest, self.overwrite, record)

    def _run(
        self, work: Callable[[Task], Outcome], tasks: Sequence[Task], label: str
    ) -> dict[str, Outcome]:
        earlier = (earlier_outcome(task.job) for task in tasks)
        outcomes = {x.run: x for x in earlier if x and x.outcome == "ok"}
        pending = [task for task in tasks if task.name not in outcomes]
        if tasks:
            log.info(f"{label} {len(pending)} night(s); {len(outcomes)} already done")
        hidden = None if self.progress else True
        for outcome in tqdm(
            self._results(work, pending), label, len(pending), leave=False, disable=hidden
        ):
            if outcome.message == NO_WORKER:
                raise CalibrationError(f"the campaign is unfinished: {NO_WORKER}")
            outcomes[outcome.run] = outcome
        return outcomes

    def _results(self, work: Callable[[Task], Outcome], tasks: Sequence[Task]) -> Iterator[Outcome]:
        guarded, context = partial(_guarded, work), copy_context()  # which threads do not inherit
        if self.scheduler and tasks:
            return on_cluster(guarded, tasks, self.scheduler)
        return in_parallel(lambda x: context.copy().run(guarded, x), tasks, most=RUNS_AT_ONCE)

    def measure(self, setups: Sequence[Setup]) -> dict[str, Found]:
        """Each night alone, and then those that are no tracks against the tracks' standards."""
        first = {x.name: Task(self._job(x, "alone"), x) for setup in setups for x in setup.visits}
        outcomes = self._run(measuring.measure_alone, list(first.values()), "measuring")
        found = {name: _found(task, outcomes[name]) for name, task in first.items()}
        second, tracks = [], {}
        for setup in setups:
            standards = _standards([found[x.name] for x in setup.visits])
            for visit in (x for x in setup.visits if x.kind in ("track", "short")):
                own = found[visit.name].measured
                if own.role != "track" and not own.wrong_geometry and visit.source in standards:
                    tracks[visit.name] = track = standards[visit.source]
                    standard = found[setup.visits[track].name].folder / STANDARD
                    job = self._job(visit, "matched", [standard])
                    second.append(Task(job, visit, (standard, own.diodes)))
        outcomes = self._run(measuring.match, second, "matching")
        for task in second:
            before, after = found[task.name], _found(task, outcomes[task.name])
            if after.measured.role == "matched":
                readings = before.night.readings | after.night.readings
                night = after.night._replace(readings=readings, standard=tracks[task.name])
                found[task.name] = after._replace(night=night)
            else:
                found[task.name] = before._replace(message=before.message or after.message)
        return found

    def calibrate(
        self, setups: Sequence[Setup], histories: Sequence[History], found: dict[str, Found]
    ) -> dict[str, Outcome]:
        tasks = []
        for setup, history in zip(setups, histories):
            expectations = Expectations(history)
            for k, visit in enumerate(setup.visits):
                if visit.kind != "candle":
                    tasks.append(self._last_task(visit, found[visit.name], expectations, k))
        renamed = self._of_renamed_nights({task.name for task in tasks})
        folders = set()
        for k, task in enumerate(tasks):
            targets = {self.output / name for name in targets_of(task)}
            inherited = [x for old in renamed if old & targets for x in old]
            tasks[k] = task._replace(given=task.given._replace(inherited=inherited))
            folders |= {path.parent for path in (*targets, self.output / "solutions" / task.name)}
        remove_leftovers(folders)
        return self._run(calibrate, tasks, "calibrating")

    def _last_task(
        self, visit: Visit, found: Found, expectations: Expectations, number: int
    ) -> Task:
        expected, role = expectations.of(number), found.measured.role
        own, basis = found.folder / SOLUTION if role != "diode" else None, basis_of(expected, role)
        job = self._job(visit, "calibrated", visit.borrowed)._replace(output=self.output)
        if (earlier := earlier_outcome(job)) and is_out_of_date(earlier, basis):
            job = job._replace(redo=True)
        return Task(job, visit, Given(expected, found.measured, own, found.message, basis))

    def _of_renamed_nights(self, names: set[str]) -> list[set[Path]]:
        """A night is named after its first file, so an earlier one that arrives late renames it."""
        files = []
        for folder in (x for setup in visible(self.output / _WORK) for x in visible(setup)):
            if (name := f"{folder.parent.name}/{folder.name}") not in names:
                record = folder / "calibrated" / "outcome.json"
                files.append(own_files(Job(name, self.raw, self.output, {}, "", False, record), ()))
        return files


def _found(task: Task, outcome: Outcome) -> Found:
    measured, folder = Measured.of(outcome), task.job.output
    if outcome.outcome != "ok":  # its diode may still serve
        measured = Measured(diodes=range(len(task.visit.diodes)))
    readings = measuring.load_readings(folder) if outcome.outcome == "ok" else {}
    night = Night(task.visit.mjd, task.visit.source, measured.role, readings)
    return Found(night, measured, folder, outcome.message)


def _standards(found: Sequence[Found]) -> dict[str, int]:
    """For each pulsar, the night of its earliest good track, which later ones seldom displace."""
    tracks = [
        k
        for k, x in enumerate(found)
        if x.measured.role == "track" and (x.folder / STANDARD).exists()
    ]
    chosen = {}
    for source in {found[k].night.source for k in tracks}:
        errors = {k: found[k].measured.error for k in tracks if found[k].night.source == source}
        chosen[source] = min(
            k for k, x in errors.items() if x <= _GOOD_STANDARD * min(errors.values())
        )
    return chosen
