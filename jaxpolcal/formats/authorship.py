"""Tells the files that jaxpolcal wrote from all others.

A file whose name a command made up is replaced only if it passes one of these tests.
"""

import hashlib
import re
import zipfile
from contextlib import suppress
from pathlib import Path

from jaxpolcal.errors import CalibrationError
from jaxpolcal.formats.fits import FitsFile
from jaxpolcal.formats.history import LastRow

SIGNATURE = "Drawn by jaxpolcal"  # in a figure's metadata
SIMULATED = "simulated"  # the observer and the project of a simulated file


def last_command(file: FitsFile) -> str:
    return LastRow(file, {})("PROC_CMD") or ""


def _is_last_written_by(path: Path, command: str) -> bool:
    with suppress(CalibrationError):
        return bool(re.fullmatch(command, last_command(FitsFile(path))))
    return False


def is_our_solution(path: Path) -> bool:
    """Or flux scale."""
    return _is_last_written_by(path, r"jaxpolcal \S+")


def is_our_calibrated(path: Path) -> bool:
    return _is_last_written_by(path, r"jaxpolcal \S+ apply .*")


def is_our_simulation(path: Path) -> bool:
    with suppress(CalibrationError, OSError, zipfile.BadZipFile):
        if path.suffix == ".npz":
            with zipfile.ZipFile(path) as truth:
                return {"jones.npy", "epoch.npy"} <= set(truth.namelist())
        file = FitsFile(path)
        return file.primary.word("OBSERVER") == SIMULATED and not file.get("HISTORY")
    return False


def is_our_figure(path: Path) -> bool:
    return path.is_file() and SIGNATURE.encode() in path.read_bytes()


def digest(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
