"""Outputs appear whole or not at all."""

import logging
import os
import secrets
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from jaxpolcal.errors import CalibrationError

log = logging.getLogger(__name__)

PathLike = str | os.PathLike[str]
IsOwn = Callable[[Path], bool] | None

_DRAFT_BYTES = 6  # random ones, in a draft's name
_being_written: set[Path] = set()


def as_paths(paths: PathLike | Iterable[PathLike]) -> list[Path]:
    listed = [Path(paths)] if isinstance(paths, str | os.PathLike) else list(map(Path, paths))
    if not listed:
        raise CalibrationError("no input was given")
    return listed


def visible(folder: Path) -> list[Path]:
    """What it holds, in order, but for hidden files and a file system's own lost+found."""
    return sorted(x for x in folder.iterdir() if not x.name.startswith((".", "lost+found")))


def files_in(folder: Path) -> Iterator[Path]:
    """Those in its whole tree. A link to a folder is not followed."""
    for path in visible(folder):
        if not path.is_dir():
            yield path
        elif not path.is_symlink():
            yield from files_in(path)


def cache_folder() -> Path | None:
    """Where to keep what only saves time; None for a user who has no home."""
    try:
        return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxpolcal")
    except RuntimeError:
        return None


def check_outputs(
    paths: Sequence[Path], overwrite: bool, inputs: Iterable[Path] = (), is_own: IsOwn = None
) -> None:
    """Refuses outputs that would destroy something, so that no work is wasted on them.

    `is_own` is for names that the user did not give: it says which files may be replaced at all.
    """
    existing = [path for path in paths if os.path.lexists(path)]
    protected = set(map(identity, inputs)) if existing else set()
    for path in existing:
        if path.is_dir():
            raise CalibrationError(f"{path}: is a folder, but a file is to be written there")
        if identity(path) in protected:
            raise CalibrationError(f"{path}: is an input, and inputs are never changed")
        if is_own and not is_own(path):
            raise CalibrationError(
                f"{path}: already exists, and is not as this command wrote it, so it is never "
                "replaced. Move it, or write elsewhere"
            )
        if not overwrite:
            raise CalibrationError(f"{path}: already exists; --overwrite replaces it")
    for folder in {path.parent for path in paths}:
        nearest = next(p for p in (folder, *folder.parents) if p.exists())
        if not nearest.is_dir():
            raise CalibrationError(f"{nearest}: is a file, but a folder is needed there")


def identity(path: Path) -> tuple[int, int] | None:
    """What all the names of one file have in common; None if there is no such file."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino


@contextmanager
def staged(
    paths: Sequence[Path], overwrite: bool, inputs: Iterable[Path] = (), is_own: IsOwn = None
) -> Iterator[list[Path]]:
    """`drafted`, after the checks that a command's only output needs."""
    check_outputs(paths, overwrite, inputs, is_own)
    for folder in {path.parent for path in paths}:
        mention_leftovers(folder)
    with drafted(paths, overwrite) as drafts:
        yield drafts


def leftovers(folder: Path) -> list[Path]:
    """The drafts in it."""
    return sorted(folder.glob(f".{'[0-9a-f]' * 2 * _DRAFT_BYTES}.partial"))


def mention_leftovers(folder: Path) -> None:
    for path in set(leftovers(folder)) - _being_written:
        with suppress(OSError):
            log.warning(
                f"{path}: is an unfinished output of {path.stat().st_size / 1e6:.1f} MB. Unless "
                "another jaxpolcal is writing it now, that one was killed, and it can be deleted"
            )


@contextmanager
def drafted(paths: Sequence[Path], overwrite: bool) -> Iterator[list[Path]]:
    """Gives a temporary name for each path, and renames them all once the block has succeeded."""
    drafts = [path.with_name(f".{secrets.token_hex(_DRAFT_BYTES)}.partial") for path in paths]
    _being_written.update(drafts)
    try:
        for path in paths:
            path.parent.mkdir(parents=True, exist_ok=True)
        yield drafts
        check_outputs(paths, overwrite)
        for draft, path in zip(drafts, paths):
            draft.replace(path)
    except OSError as error:
        names = {str(draft): path for draft, path in zip(drafts, paths)}
        culprit = names.get(str(error.filename), error.filename or paths[0])
        raise CalibrationError(
            f"{culprit}: cannot be written: {error.strerror or error}"
        ) from error
    finally:
        for draft in drafts:
            if os.path.lexists(draft):
                draft.unlink()
        _being_written.difference_update(drafts)
