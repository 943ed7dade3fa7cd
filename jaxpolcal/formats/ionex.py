"""Finds IONEX maps of the ionosphere, and the times that each file covers."""

import gzip
import zlib
from collections.abc import Sequence
from datetime import datetime, timedelta
from functools import lru_cache
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

from jaxpolcal.errors import CalibrationError
from jaxpolcal.formats.output import files_in

_MJD_ZERO = datetime(1858, 11, 17)
_HEAD = 2**14  # bytes, within which a header has its epochs
_LABEL = 60  # the column at which a line's label begins


class Map(NamedTuple):
    start: float  # MJD
    stop: float
    path: Path


def _require_spinifex(path: Path) -> None:
    if not find_spec("spinifex"):
        raise CalibrationError(
            f"{path}: IONEX maps need spinifex: pip install 'jaxpolcal[ionosphere]'"
        )


def _head(path: Path) -> list[str]:
    """As in spinifex, the name says how a file is compressed."""
    try:
        if path.suffix == ".Z":
            _require_spinifex(path)
            from unlzw_cython import unlzw

            start = unlzw(path.read_bytes())[:_HEAD]
        else:
            with gzip.open(path) if path.suffix == ".gz" else path.open("rb") as file:
                start = file.read(_HEAD)
    except (OSError, EOFError, ValueError, zlib.error) as error:
        raise CalibrationError(f"{path}: cannot be read: {error}") from error
    return start.decode("latin-1").splitlines()


def is_ionex(path: Path) -> bool:
    return any(line[_LABEL:].startswith("IONEX VERSION") for line in _head(path)[:1])


@lru_cache(maxsize=4096)
def _map(path: Path, _: int) -> Map | None:
    """The second argument is the file's time, so that a file that changes is read again."""
    if not is_ionex(path):
        return None
    cards, epochs = {x[_LABEL:].strip(): x[:_LABEL].split() for x in _head(path)}, []
    for label in ("EPOCH OF FIRST MAP", "EPOCH OF LAST MAP"):
        try:
            year, month, day, hours, minutes, seconds = (int(float(x)) for x in cards[label])
            since = datetime(year, month, day) - _MJD_ZERO
        except (KeyError, ValueError):
            raise CalibrationError(f"{path}: has no readable {label}") from None
        epochs.append((since + timedelta(0, 3600 * hours + 60 * minutes + seconds)) / timedelta(1))
    return Map(epochs[0], epochs[1], path)


def find_maps(paths: Sequence[Path]) -> list[Map]:
    """In order of time. A folder gives those in its whole tree."""
    maps = []
    for given in paths:
        if not given.exists():
            raise CalibrationError(f"{given}: no such file")
        files = files_in(given) if given.is_dir() else [given]
        if not (own := [x for path in files if (x := _map(path, path.stat().st_mtime_ns))]):
            raise CalibrationError(f"{given}: holds no IONEX map")
        maps += own
    _require_spinifex(paths[0])
    return sorted(maps)
