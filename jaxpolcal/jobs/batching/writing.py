"""Writes a job's outputs so that it can be stopped at any point, and replaces only its own."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

from jaxpolcal.formats.authorship import digest, is_our_calibrated
from jaxpolcal.formats.output import check_outputs, leftovers
from jaxpolcal.jobs.batching.outcome import Job, Outcome, save_outcome


def remove_leftovers(folders: Iterable[Path]) -> None:
    """Of a process that was killed. No other may be writing there."""
    for folder in folders:
        for leftover in leftovers(folder):
            leftover.unlink(missing_ok=True)


def write_solutions(
    job: Job, solved: Outcome, own: set[Path], write: Callable[[], None]
) -> Outcome:
    """In place of the files that the job `own`s. The outcome's digests name the calibrated files
    that are to come."""
    outputs = [job.record, *(job.output / name for name in [*solved.solutions, *solved.digests])]
    check_outputs(outputs, overwrite=True, is_own=own.__contains__)
    for stale in own - {job.record}:
        stale.unlink()
    save_outcome(job, solved)  # first, so that no file is ever there without being listed
    write()
    return _with_digests(job, solved, solved.solutions)


def write_calibrated(
    job: Job,
    solved: Outcome,
    targets: Mapping[str, Path],
    apply: Callable[[list[Path], Path], object],
) -> Outcome:
    """Those that are missing. `targets` has each raw file by the name of its calibrated copy, and
    `apply` writes some of them to a folder."""
    waiting = [name for name in targets if not (job.output / name).exists()]
    # What was finished before stays as it is, even if the user has since changed it.
    finished = {name for name in targets if solved.digests.get(name) or name in solved.calibrated}
    unrecorded = [name for name in targets if name in waiting or name not in finished]
    check_outputs([job.output / x for x in unrecorded], overwrite=True, is_own=is_our_calibrated)
    if waiting:
        save_outcome(job, solved._replace(digests={**solved.digests, **dict.fromkeys(waiting, "")}))
    for folder in dict.fromkeys(Path(name).parent for name in waiting):
        apply([targets[x] for x in waiting if Path(x).parent == folder], job.output / folder)
    outcome = solved._replace(outcome="incomplete" if solved.message else "ok")
    return _with_digests(job, outcome._replace(calibrated=list(targets)), unrecorded)


def _with_digests(job: Job, outcome: Outcome, written: Sequence[str]) -> Outcome:
    """It is saved too."""
    digests = {name: digest(job.output / name) for name in written}
    save_outcome(job, outcome := outcome._replace(digests={**outcome.digests, **digests}))
    return outcome
