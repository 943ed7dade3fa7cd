"""Solves and applies many observing runs, in this process or on a Dask cluster."""

import io
import logging
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Unpack

from astropy.table import MaskedColumn, Table
from tqdm import tqdm

from jaxpolcal.errors import CalibrationError
from jaxpolcal.fitting.options import Keywords, takes_options
from jaxpolcal.formats.output import PathLike, as_paths
from jaxpolcal.jobs.batching.cluster import on_cluster
from jaxpolcal.jobs.batching.outcome import Job, Outcome, earlier_outcome, file_named, fingerprint
from jaxpolcal.jobs.batching.ownership import claim_folder, staged_summaries
from jaxpolcal.jobs.batching.runs import find_runs
from jaxpolcal.jobs.batching.worker import in_process, with_verdicts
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
    given = {name: _absolute(name, value) for name, value in options.items()}
    jobs = [
        Job(name, folder, target / name, given, fingerprint(folder, given), overwrite)
        for name, folder in find_runs(as_paths(runs), target).items()
    ]
    summaries = [target / "outcomes.csv", target / "instrument.png"]
    claim_folder(target, summaries)
    earlier = map(earlier_outcome, jobs)
    outcomes = {x.run: x for x in earlier if x and x.outcome in ("ok", "incomplete")}
    pending = [job for job in jobs if job.name not in outcomes]
    log.info(f"{len(jobs)} run(s), of which {len(outcomes)} already finished")

    results = on_cluster(pending, scheduler) if scheduler else in_process(pending)
    hidden = None if progress else True
    for outcome in tqdm(results, "runs", len(pending), leave=False, disable=hidden):
        outcomes[outcome.run] = outcome
        log.info(": ".join(filter(None, [outcome.run, outcome.outcome, outcome.message])))
    table = _table([with_verdicts(job, outcomes[job.name]) for job in jobs])
    with staged_summaries(target, summaries) as (listing, picture):
        _inert(table).write(text := io.StringIO(), format="ascii.csv")
        listing.write_bytes(text.getvalue().encode("utf-8", "backslashreplace"))
        plot_outcomes(table, picture)
    return table


def _absolute(name: str, value: Any) -> Any:
    """An option with its paths made absolute, since workers have their own working directories."""
    if name in ("template", "terms") and isinstance(value, tuple | list):
        return [_absolute(name, item) for item in value]
    if not isinstance(value, str | os.PathLike):
        return value
    maybe_a_file = name in ("model", "terms", "ionosphere", "quasar")
    if name in ("template", "feed", "start", "projection") or (
        maybe_a_file and file_named(str(value)).is_file()
    ):
        return str(Path(value).absolute())
    return value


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
    table = Table()
    for name in names:
        cells = [row.get(name) for row in rows]
        missing = [cell is None for cell in cells]
        blank = "" if name in ("verdict", "concerns") else 0
        table[name] = MaskedColumn([blank if x is None else x for x in cells], mask=missing)
    return table


def _inert(table: Table) -> Table:
    """A copy in which no spreadsheet takes text for a formula."""
    copy = table.copy()
    for name, column in table.columns.items():
        if column.dtype.kind == "U":
            cells = [re.sub(r"^(?=\s*[-=+@]|[\t\r])", "'", x) for x in column.filled("")]
            copy[name] = MaskedColumn(cells, mask=column.mask)
    return copy
