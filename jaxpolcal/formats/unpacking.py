"""Temporary FITS copies of files that are gzipped, or in another format.

Channels are read out of order, so a stream will not do. Each thread holds the copy that it read
last, and any other is made again when it is next needed, unless it has been kept.
"""

import gzip
import shutil
import tempfile
import threading
import weakref
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

from jaxpolcal.errors import CalibrationError

GZIP_MARK = b"\x1f\x8b"
_MOST_KEPT = 2**31  # bytes, and never more than half of the room that there is

Convert = Callable[[BinaryIO, BinaryIO], None]  # from a source to a target

_latest = threading.local()
_kept: weakref.WeakSet["_Copy"] = weakref.WeakSet()
_keeping = threading.Lock()


class _Copy:
    """It is removed once nothing refers to it."""

    def __init__(self, path: Path, convert: Convert):
        try:
            with tempfile.NamedTemporaryFile(prefix="jaxpolcal-", delete=False) as target:
                self.path = Path(target.name)
                self.remove = weakref.finalize(self, self.path.unlink, missing_ok=True)
                with _unzipped(path) as source:
                    convert(source, target)  # type: ignore[arg-type]
                self.size = target.tell()
        except (EOFError, gzip.BadGzipFile, zlib.error):
            raise CalibrationError(f"{path}: the gzip file is cut short or damaged") from None
        except OSError as error:
            raise CalibrationError(
                f"{path}: cannot be unpacked in {tempfile.gettempdir()}: {error.strerror}. TMPDIR "
                "chooses another folder"
            ) from error


class Packed:
    def __init__(self, path: Path, convert: Convert):
        self._path, self._convert, self._lock = path, convert, threading.Lock()
        self._copy: Callable[[], _Copy | None] = lambda: None
        self._kept: _Copy | None = None

    def unpacked(self) -> _Copy:
        with self._lock:
            if (copy := self._copy()) is None:
                _latest.copy = None
                copy = _Copy(self._path, self._convert)
                self._copy = weakref.ref(copy)
                weakref.finalize(self, copy.remove)
        _latest.copy = copy
        return copy

    def keep(self) -> None:
        """For a file that is read many times among others. It is kept if there is room."""
        copy = self.unpacked()
        with _keeping:
            total = copy.size + sum(x.size for x in _kept)
            if total <= min(_MOST_KEPT, shutil.disk_usage(copy.path).free):
                self._kept = copy
                _kept.add(copy)


def _unzipped(path: Path) -> BinaryIO:
    with path.open("rb") as stream:
        zipped = stream.read(len(GZIP_MARK)) == GZIP_MARK
    return gzip.open(path) if zipped else path.open("rb")  # type: ignore[return-value]


def first_bytes(path: Path, count: int) -> tuple[bytes, bool]:
    """Of a file's content, and whether that is gzipped."""
    try:
        with _unzipped(path) as stream:
            return stream.read(count), isinstance(stream, gzip.GzipFile)
    except (EOFError, gzip.BadGzipFile, zlib.error):
        raise CalibrationError(f"{path}: the gzip file is cut short or damaged") from None
    except FileNotFoundError:
        raise CalibrationError(f"{path}: no such file") from None
    except OSError as error:
        raise CalibrationError(f"{path}: cannot be read: {error.strerror}") from error
