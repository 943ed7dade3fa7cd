"""Finds the observing runs of a batch."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from jaxpolcal.errors import CalibrationError
from jaxpolcal.formats.fits import is_fits
from jaxpolcal.formats.output import visible

MARK = ".jaxpolcal-batch"  # in an output folder, so that it is never taken for a run


def find_runs(inputs: Sequence[Path], output: Path) -> dict[str, Path]:
    """Each run's folder by its name, from trees of folders or from lists of them."""
    folders: list[Path] = []
    for path in inputs:
        folders += _walk(path.resolve(), output.resolve()) if path.is_dir() else _listed(path)
    if not folders:
        raise CalibrationError(f"{', '.join(map(str, inputs))}: no folder there holds a FITS file")
    # Named from the tree that was given, so that names hold as runs are added to it.
    roots = [path.resolve() if path.is_dir() else path.resolve().parent for path in inputs]
    root = Path(os.path.commonpath([*roots, *(folder.parent for folder in folders)]))
    if output.resolve() in (*folders, root):
        raise CalibrationError(f"{output}: holds the runs themselves; write to another folder")
    return {folder.relative_to(root).as_posix(): folder for folder in folders}


def _listed(path: Path) -> list[Path]:
    if is_fits(path) or b"\0" in (content := path.read_bytes()):
        raise CalibrationError(f"{path}: is neither a folder nor a list of folders")
    lines = (line.strip() for line in os.fsdecode(content).lstrip("\ufeff").splitlines())
    return [(path.parent / line).resolve() for line in lines if line and not line.startswith("#")]


def _walk(folder: Path, output: Path) -> Iterator[Path]:
    if folder == output or os.path.exists(folder / MARK):  # noqa: PTH110, as this never raises
        return
    try:
        children = visible(folder)
        folders = [child for child in children if child.is_dir()]
    except OSError:  # its own outcome will say why
        yield folder
        return
    if any(map(_may_be_data, set(children) - set(folders))):
        yield folder
    for child in folders:
        if not (child.is_symlink() and folder.is_relative_to(child.resolve())):
            yield from _walk(child, output)


def _may_be_data(path: Path) -> bool:
    try:
        return path.is_file() and is_fits(path)
    except CalibrationError:  # it cannot be read, and the run's outcome will say so
        return True
