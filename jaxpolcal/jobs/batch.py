"""Solves and applies many observing runs, in this process or on a Dask cluster."""

import hashlib
import json
import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from astropy.table import Table
from tqdm import tqdm

from jaxpolcal.errors import CalibrationError
from jaxpolcal.fitting.options import Options
from jaxpolcal.formats.fits import is_fits
from jaxpolcal.formats.output import PathLike, as_paths, check_outputs, staged
from jaxpolcal.jobs.batching.progress import Job, finished_record, process
from jaxpolcal.report.outcomes import outcome_table, save_history

log = logging.getLogger(__name__)

_CONNECTING = 15  # seconds
_MARK = ".jaxpolcal-batch"  # in an output folder, so that it is never taken for a run


class _Found(NamedTuple):
    folder: Path
    name: str


def batch(
    runs: PathLike | Sequence[PathLike],
    output: PathLike,
    *,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: bool = False,
    **options: Any,
) -> Table:
    """Solves each run and calibrates its pulsar files, and returns a table of the outcomes.

    A run that fails is recorded and does not stop the rest. Calling this again does only what is
    unfinished, has failed, or has new inputs or options.

    Args:
        runs: Trees, in which each folder that holds FITS files is a run; or text files that list
            such folders, one a line.
        output: Gets a folder for each run, `outcomes.csv` and `instrument.png`.
        scheduler: The address of a Dask scheduler, whose workers share this file system.
        overwrite: Whether to redo finished runs too.
        progress: Whether to show a progress bar on a terminal.
        options: As for `solve`.
    """
    target = Path(output).absolute()
    if Options(**options).each:
        raise CalibrationError("a batch fits each run as a whole, so --each does not apply")
    options = {key: _absolute(key, value) for key, value in options.items()}
    found = _find_runs(as_paths(runs), target)
    jobs = [Job(run.folder, target / run.name, run.name, options, "") for run in found]
    jobs = [job._replace(fingerprint=_fingerprint(job)) for job in jobs]
    summaries = [target / "outcomes.csv", target / "instrument.png"]
    if not (target / _MARK).exists():  # what is there is then somebody else's
        outputs = [path for job in jobs for path in job.outputs()]
        check_outputs([*summaries, *outputs], overwrite)
    records = {} if overwrite else {j.name: r for j in jobs if (r := finished_record(j))}
    pending = [job for job in jobs if job.name not in records]
    log.info(f"{len(jobs)} run(s), of which {len(records)} already finished")
    with staged([target / _MARK], overwrite=True) as (draft,):
        draft.touch()

    results = _on_cluster(pending, scheduler) if scheduler else map(process, pending)
    for record in tqdm(
        results, "runs", len(pending), leave=False, disable=None if progress else True
    ):
        records[record["run"]] = record
        log.info(
            f"{record['run']}: {record['outcome']}"
            + f": {record['message']}" * bool(record["message"])
        )
    ordered = [records[job.name] for job in jobs]
    table = outcome_table(ordered)
    with staged(summaries, overwrite=True) as (listing, picture):
        table.write(listing, format="ascii.csv")
        save_history(table, picture)
    return table


def _absolute(key: str, value: Any) -> Any:
    """Workers have working directories of their own."""
    if isinstance(value, tuple | list) and key == "template":
        return [_absolute(key, item) for item in value]
    if isinstance(value, str | os.PathLike):
        file = str(value).rpartition(".py:")[0] + ".py" if key == "model" else value
        if key in ("template", "feed", "start") or (
            key in ("model", "ionosphere") and Path(file).is_file()
        ):
            return str(Path(value).absolute())
    return value


def _find_runs(inputs: Sequence[Path], output: Path) -> list[_Found]:
    folders: list[Path] = []
    for path in inputs:
        if path.is_dir():
            folders += _walk(path.resolve(), output.resolve())
        elif is_fits(path) or b"\0" in (content := path.read_bytes()):
            raise CalibrationError(f"{path}: is neither a folder nor a list of folders")
        else:
            lines = (line.strip() for line in os.fsdecode(content).lstrip("\ufeff").splitlines())
            folders += [(path.parent / line).resolve() for line in lines if line[:1] not in "#"]
    if not (folders := list(dict.fromkeys(folders))):
        raise CalibrationError(f"{', '.join(map(str, inputs))}: no folder there holds a FITS file")
    # Named from the tree that was given, so that names hold as runs are added to it.
    roots = [path.resolve() if path.is_dir() else path.resolve().parent for path in inputs]
    root = Path(os.path.commonpath([*roots, *(folder.parent for folder in folders)]))
    if output.resolve() in (*folders, root):
        raise CalibrationError(f"{output}: holds the runs themselves; write to another folder")
    return [_Found(folder, folder.relative_to(root).as_posix()) for folder in folders]


def _walk(folder: Path, output: Path) -> Iterator[Path]:
    if folder == output or (folder / _MARK).exists():
        return
    try:
        children = sorted(child for child in folder.iterdir() if not child.name.startswith("."))
        is_run = any(child.is_file() and is_fits(child) for child in children)
    except (OSError, CalibrationError):  # its own outcome will say why
        children, is_run = [], True
    if is_run:
        yield folder
    for child in children:
        if child.is_dir() and not (child.is_symlink() and folder.is_relative_to(child.resolve())):
            yield from _walk(child, output)


def _fingerprint(job: Job) -> str:
    """Changes with the run's files, the options, or a file that an option names."""

    def stamp(path: Path) -> Any:
        return path.is_file() and (path.name, path.stat().st_size, path.stat().st_mtime_ns)

    def plain(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        if isinstance(value, str):
            return value, Path(value).is_absolute() and stamp(
                Path(value.partition(".py:")[0] + ".py" * (".py:" in value))
            )
        arrays = getattr(value, "values", value)  # of a Solution
        return arrays.tolist() if hasattr(arrays, "tolist") else getattr(value, "names", value)

    try:
        files = [stamp(path) for path in sorted(job.folder.iterdir())]
    except OSError:
        files = []
    settings = vars(Options(**job.options)) | {"device": None}
    text = json.dumps([[f for f in files if f], plain(settings)], sort_keys=True, default=str)
    return hashlib.sha256(text.encode()).hexdigest()


def _on_cluster(jobs: Sequence[Job], scheduler: str) -> Iterator[dict[str, Any]]:
    """Dask gives the runs of a worker that dies to another."""
    try:
        from distributed import Client, KilledWorker, as_completed
    except ImportError:
        raise CalibrationError("--scheduler needs jaxpolcal's `dask` extra") from None
    try:
        client = Client(scheduler, timeout=_CONNECTING)
    except (OSError, ValueError) as error:
        raise CalibrationError(f"cannot reach a Dask scheduler at {scheduler}: {error}") from error
    with client:
        futures = {client.submit(process, job, on_worker=True, pure=False): job for job in jobs}
        for future in as_completed(futures):
            try:
                yield future.result()
            except KilledWorker:
                yield futures[future].failure("every worker that tried it died; is memory short?")
            except Exception as error:
                yield futures[future].failure(f"{type(error).__name__}: {error}")
