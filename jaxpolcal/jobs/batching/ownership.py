"""Which of the files in a batch's output it wrote itself, and so may replace or remove."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from jaxpolcal.formats.authorship import digest, is_our_calibrated, is_our_solution
from jaxpolcal.formats.output import check_outputs, staged
from jaxpolcal.jobs.batching.outcome import Job, stored_outcome
from jaxpolcal.jobs.batching.runs import MARK

_HEADING = "SHA-256 of the summaries that were written here"


def own_files(job: Job, targets: Iterable[str]) -> set[Path]:
    """Those that a run's stored outcome lists, and that are still as they were written.

    One that has no digest was written by an earlier release, or just before an interruption, and
    its HISTORY must then show it. An unfinished run of such a release lists none of its `targets`.
    """
    if not (outcome := stored_outcome(job)):
        return set()
    unlisted = targets if outcome.outcome == "solved" else ()
    names = {*outcome.solutions, *outcome.calibrated, *outcome.digests, *unlisted}

    def is_own(name: str) -> bool:
        path = job.output / name
        if not path.is_relative_to(job.output) or ".." in Path(name).parts or not path.is_file():
            return False
        if stored := outcome.digests.get(name):
            return digest(path) == stored
        return is_our_calibrated(path) if name.startswith("calibrated/") else is_our_solution(path)

    return {job.output / name for name in names if is_own(name)} | {job.record}


def claim_folder(folder: Path, summaries: list[Path]) -> None:
    """Marks it as a batch's, unless the summaries would replace somebody else's files."""
    check_outputs(summaries, overwrite=True, is_own=lambda x: _is_own_summary(folder, x))
    _mark(folder, [path for path in summaries if path.exists()])


@contextmanager
def staged_summaries(folder: Path, summaries: list[Path]) -> Iterator[list[Path]]:
    with staged(summaries, overwrite=True, is_own=lambda x: _is_own_summary(folder, x)) as drafts:
        yield drafts
        _mark(folder, [*filter(Path.exists, summaries), *drafts])


def _is_own_summary(folder: Path, path: Path) -> bool:
    """Earlier releases left the mark empty."""
    if not (folder / MARK).is_file():
        return False
    known = (folder / MARK).read_bytes()
    return not known or digest(path).encode() in known


def _mark(folder: Path, files: list[Path]) -> None:
    with staged([folder / MARK], overwrite=True) as (draft,):
        draft.write_text("\n".join([_HEADING, *map(digest, files), ""]))
