"""Solves and applies many observing runs, in this process or on a Dask cluster."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Unpack

from astropy.table import Table
from tqdm import tqdm

from jaxpolcal.errors import CalibrationError
from jaxpolcal.fitting.options import Keywords, takes_options
from jaxpolcal.formats.output import PathLike, as_paths
from jaxpolcal.jobs.batching.cluster import on_cluster
from jaxpolcal.jobs.batching.outcome import Job, Outcome, absolute, earlier_outcome, fingerprint
from jaxpolcal.jobs.batching.ownership import claim_folder, staged_summaries
from jaxpolcal.jobs.batching.runs import find_runs
from jaxpolcal.jobs.batching.tables import make_table, write_csv
from jaxpolcal.jobs.batching.worker import in_process, run_job, with_verdicts
from jaxpolcal.report.outcomes import plot_outcomes

log = logging.getLogger(__name__)


@takes_options
def batch(
    runs: PathLike | Sequence[PathLike],
    output: PathLike,
    *,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: bool = False,
    **options: Unpack[Keywords],
) -> Table:
    """Solves each run and calibrates its pulsar files, and returns a table of the outcomes.

    A run that fails is recorded and does not stop the rest. Calling this again does only what is
    unfinished, has failed, or has new inputs or options.

    Args:
        runs: Trees, in which each folder that holds FITS files is a run; or text files that list
            such folders, one a line.
        output: Gets a folder for each run, `outcomes.csv` and `instrument.png`.
        scheduler: The address of a Dask scheduler, whose workers share this file system.
        overwrite: Whether to redo finished runs too. Only the batch's own files are replaced.
        progress: Whether to show a progress bar on a terminal.
    """
    target = Path(output).absolute()
    if options.get("each"):
        raise CalibrationError("a batch fits each run as a whole, so --each does not apply")
    given = {name: absolute(name, value) for name, value in options.items()}
    jobs = []
    for name, folder in find_runs(as_paths(runs), target).items():
        record, digest = target / name / "outcome.json", fingerprint(folder, given)
        jobs.append(Job(name, folder, record.parent, given, digest, overwrite, record))
    summaries = [target / "outcomes.csv", target / "instrument.png"]
    claim_folder(target, summaries)
    earlier = map(earlier_outcome, jobs)
    outcomes = {x.run: x for x in earlier if x and x.outcome in ("ok", "incomplete")}
    pending = [job for job in jobs if job.name not in outcomes]
    log.info(f"{len(jobs)} run(s), of which {len(outcomes)} already finished")

    results = on_cluster(run_job, pending, scheduler) if scheduler else in_process(pending)
    hidden = None if progress else True
    for outcome in tqdm(results, "runs", len(pending), leave=False, disable=hidden):
        outcomes[outcome.run] = outcome
        if outcome.message:
            log.info(f"{outcome.run}: {outcome.outcome}: {outcome.message}")
    table = _table([with_verdicts(job, outcomes[job.name]) for job in jobs])
    with staged_summaries(target, summaries) as (listing, picture):
        write_csv(table, listing)
        plot_outcomes(table, picture)
    return table


def _table(outcomes: Sequence[Outcome]) -> Table:
    """A row for each band of each run, or one for a run that failed."""
    rows = [
        {"run": x.run, "outcome": x.outcome, "verdict": None, "files": len(x.calibrated)}
        | {"concerns": None, **band, "message": " ".join(x.message.split())}
        for x in outcomes
        for band in x.bands or [{}]
    ]
    found = dict.fromkeys(key for row in rows for key in row)
    names = sorted(found, key=lambda name: name in ("concerns", "message"))
    return make_table(rows, names, texts=("verdict", "concerns"))
