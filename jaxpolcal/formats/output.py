"""Outputs appear whole or not at all."""

import os
import secrets
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from jaxpolcal.errors import CalibrationError

PathLike = str | os.PathLike[str]


def as_paths(paths: PathLike | Iterable[PathLike]) -> list[Path]:
    listed = [Path(paths)] if isinstance(paths, str | os.PathLike) else list(map(Path, paths))
    if not listed:
        raise CalibrationError("no input was given")
    return listed


def cache_folder() -> Path | None:
    """Where to keep what only saves time; None for a user who has no home."""
    try:
        return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxpolcal")
    except RuntimeError:
        return None


def check_outputs(paths: Sequence[Path], overwrite: bool, inputs: Iterable[Path] = ()) -> None:
    """Refuses outputs that would destroy something, so that no work is wasted on them."""
    existing = [path for path in paths if path.exists()]
    protected = set(map(identity, inputs)) if existing else set()
    for path in existing:
        if path.is_dir():
            raise CalibrationError(f"{path}: is a folder, but a file is to be written there")
        if identity(path) in protected:
            raise CalibrationError(f"{path}: is an input, and inputs are never changed")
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
    paths: Sequence[Path], overwrite: bool, inputs: Iterable[Path] = ()
) -> Iterator[list[Path]]:
    """Gives a temporary name for each path, and renames them all once the block has succeeded."""
    check_outputs(paths, overwrite, inputs)
    drafts = [path.with_name(f".{secrets.token_hex(6)}.partial") for path in paths]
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
        raise CalibrationError(f"{culprit}: cannot be written: {error.strerror}") from error
    finally:
        for draft in drafts:
            if os.path.lexists(draft):
                draft.unlink()
