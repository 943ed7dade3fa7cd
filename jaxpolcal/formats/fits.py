"""FITS files as headers and NumPy record arrays.

Tables are read here because astropy's take ten times
longer to open, cannot read a few channels of a row, and refuse some that PSRCHIVE writes.
"""

import gzip
import io
import math
import re
import shutil
import tempfile
import weakref
import zlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any, BinaryIO, Protocol

import numpy as np
from astropy.io.fits import VerifyError

from jaxpolcal.errors import CalibrationError, WrongKind
from jaxpolcal.formats.headers import card_value, edited

BLOCK = 2880
_CARD = 80  # bytes
_MAX_COUNT = 999  # of axes or of columns, by the FITS standard
# Far beyond any real file, so that a damaged header is refused before it takes time or memory.
_MAX_HEADER_BLOCKS = 1000
_MAX_ROWS = 2**20
_MAX_ROW_BYTES = 2**31  # NumPy's limit for a record
_GZIP_MARK, _FITS_MARK = b"\x1f\x8b", b"SIMPLE  ="
_TIMER_DATE, _TIMER_MJD = 88, 112  # where a Timer header has them
COLUMN_TYPES = {
    **{"L": "S1", "B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"},
    **{"C": ">c8", "M": ">c16", "P": "V8", "Q": "V16"},
}


class Cards(Protocol):
    """A header's cards."""

    def word(self, key: str) -> str: ...

    def number(self, key: str) -> float | None: ...

    def error(self, cause: str) -> CalibrationError: ...

    def remedy(self, key: str) -> str: ...


class Unit:
    """One header and its data."""

    settable: Collection[str] = ()  # the cards that the user could override

    def __init__(self, file: "FitsFile", text: bytes, start: int):
        self.file, self.start = file, start
        self.data_start = start + len(text)
        self._index(text)
        self.name = "PRIMARY"
        if start:
            self.name = self.word("EXTNAME").upper()
        axes = [self.count(f"NAXIS{k + 1}") for k in range(min(self.count("NAXIS"), _MAX_COUNT))]
        elements = math.prod(axes) + self.count("PCOUNT", 0) if axes else 0
        self.size = elements * int(abs(self.number("BITPIX") or 8)) // 8
        self.end = self.data_start + self.size + -self.size % BLOCK

    def _index(self, text: bytes) -> None:
        self.text = text
        self._cards = {
            text[i : i + 8].rstrip().decode("latin-1").upper(): text[i : i + _CARD]
            for i in reversed(range(0, len(text), _CARD))
        }

    def override(self, cards: Mapping[str, Any]) -> None:
        """Replaces or adds cards, in memory."""
        if cards:
            self._index(edited(self.text, tuple(cards.items())))

    def error(self, cause: str) -> CalibrationError:
        return CalibrationError(f"{self.file.path}: {cause}")

    def remedy(self, key: str, value: str = "VALUE", pattern: str = "") -> str:
        """The end of a message: how to get past a card that is wrong, if there is a way."""
        setting = f"'{pattern}:{key}={value}'" if pattern else f"{key}={value}"
        return f"; --set {setting} overrides it" if key in self.settable else ""

    def card(self, key: str) -> Any:
        """A card's value, or None where it is missing, blank or `*`."""
        if key not in self._cards:
            return None
        value = card_value(self._cards[key])
        if isinstance(value, VerifyError):
            raise self.error(f"cannot parse the {self.name} header card {key}")
        return None if str(value).strip() in ("", "*", "UNSET") else value

    def word(self, key: str) -> str:
        return "" if (value := self.card(key)) is None else str(value).strip()

    def number(self, key: str) -> float | None:
        value = self.card(key)
        if value is None or str(value).strip().upper() in ("N/A", "NONE", "UNKNOWN"):
            return None
        try:
            number = float(value)
        except (TypeError, ValueError):
            raise self.error(
                f"header card {key} = {value!r} is not a number{self.remedy(key)}"
            ) from None
        return number if math.isfinite(number) else None

    def count(self, key: str, default: int | None = None) -> int:
        value = self.number(key)
        if value is None and default is not None:
            return default
        if value is None or value < 0 or value != int(value):
            found = "is missing" if value is None else f"= {value:g} is not a count"
            raise self.error(f"the {self.name} header card {key} {found}{self.remedy(key)}")
        return int(value)

    @cached_property
    def rows(self) -> int:
        if (rows := self.count("NAXIS2")) > _MAX_ROWS:
            raise self.error(f"{self.name} has {rows} rows, past the limit of {_MAX_ROWS}")
        if self.size < rows * self.count("NAXIS1"):
            raise self.error(f"the {self.name} header is not that of a table")
        return rows

    @cached_property
    def dtype(self) -> np.dtype:
        """The type of one row. Each column is a vector, however short, or else a string."""
        fields: dict[str, tuple] = {}
        width = 0
        for k in range(1, min(self.count("TFIELDS"), _MAX_COUNT) + 1):
            name, form = self.word(f"TTYPE{k}").upper(), self.word(f"TFORM{k}").upper()
            match = re.match(r"(\d*)([AXLBIJKEDCMPQ])", form)
            if not match or name in fields:
                raise self.error(f"{self.name} column {k} ({name}, {form!r}) is malformed")
            repeat, code = int(match[1] or 1), match[2]
            repeat = -(-repeat // 8) if code == "X" else repeat
            width += repeat * np.dtype(COLUMN_TYPES.get(code, "u1")).itemsize
            fields[name or f"_{k}"] = (
                (f"S{repeat}",) if code == "A" else (COLUMN_TYPES.get(code, "u1"), (repeat,))
            )
            if self.number(f"TSCAL{k}") not in (None, 1) or self.number(f"TZERO{k}"):
                raise self.error(f"{self.name} column {name} uses TSCAL or TZERO: not supported")
        if width != self.count("NAXIS1"):
            raise self.error(
                f"the {self.name} columns add up to {width} bytes, "
                f"but NAXIS1 = {self.count('NAXIS1')}"
            )
        if width >= _MAX_ROW_BYTES:
            raise self.error(f"a {self.name} row of {width} bytes is past the limit of 2 GiB")
        return np.dtype([(name, *field) for name, field in fields.items()])

    @property
    def columns(self) -> tuple[str, ...]:
        return self.dtype.names or ()

    def __contains__(self, column: str) -> bool:
        return column in self.columns

    def offset(self, column: str) -> int:
        """Where a column starts within its row, in bytes."""
        if column not in self:
            raise self.error(f"the {self.name} table has no {column} column")
        assert self.dtype.fields
        return self.dtype.fields[column][1]

    def records(self, rows: slice = slice(None)) -> np.ndarray:
        """Whole rows, as stored."""
        first, last, _ = rows.indices(self.rows)
        records = np.empty(last - first, self.dtype)
        self.file.fill([(self.data_start + first * self.dtype.itemsize, records)])
        return records

    def column(self, name: str, length: int | None = None, rows: slice = slice(None)) -> np.ndarray:
        """Numbers (rows, length) as float64, without reading the rest of each row."""
        self.offset(name)
        field = self.dtype[name]
        if field.base.kind not in "iuf" or not field.shape[0]:
            raise self.error(f"the {self.name} column {name} holds no numbers")
        if length not in (None, field.shape[0]):
            raise self.error(
                f"the {self.name} column {name} holds {field.shape[0]} values, "
                f"but the header calls for {length}"
            )
        with np.errstate(invalid="ignore"):
            return self.cells(name, rows).astype(float)

    def cells(self, name: str, rows: slice) -> np.ndarray:
        """One column of some rows, as stored."""
        wanted = range(self.rows)[rows]
        cells = np.empty(len(wanted), self.dtype[name])
        start, width = self.data_start + self.offset(name), self.dtype.itemsize
        self.file.fill([(start + row * width, cells[k : k + 1]) for k, row in enumerate(wanted)])
        return cells

    def strings(self, name: str) -> list[str]:
        self.offset(name)
        if self.dtype[name].kind != "S":
            raise self.error(f"the {self.name} column {name} holds no text")
        return [cell.split(b"\0")[0].decode("latin-1").rstrip() for cell in self.records()[name]]

    def data(self) -> bytes:
        data = np.empty(self.size, "u1")
        self.file.fill([(self.data_start, data)])
        return data.tobytes()

    def copy_to(self, target: BinaryIO) -> None:
        filler = b" " if self.word("XTENSION") == "TABLE" else b"\0"
        target.write(self.text + padded(self.data(), filler))


class FitsFile:
    """The units of a FITS file, by name. Opening checks that the file holds all that it claims."""

    def __init__(self, path: Path, content: bytes | None = None):
        """With `content`, the file is in memory, and `path` only names it."""
        self.path = self._stored = path
        self._content = content
        with self._open() as stream:
            start = stream.read(BLOCK)
            if start.startswith(_GZIP_MARK):
                start = self._unzip(stream)
        if not start:
            raise WrongKind(f"{path}: the file is empty")
        if not start.startswith(_FITS_MARK):
            raise WrongKind(f"{path}: not a FITS file{conversion_advice(start)}")
        self.units = list(self._scan())
        self.primary = self.units[0]

    def get(self, name: str) -> Unit | None:
        """The table of that name, unless it is missing or has no rows."""
        return next((u for u in self.units[1:] if u.name == name and u.size and u.rows), None)

    @property
    def is_solution(self) -> bool:
        """A calibrated archive may carry the solution that was applied to it, and is not one."""
        return not self.get("SUBINT") and bool(self.get("FEEDPAR") or self.get("FLUX_CAL"))

    def fill(self, pieces: Sequence[tuple[int, np.ndarray]]) -> None:
        """Reads into each contiguous array from its offset in the file."""
        with self._open() as stream:
            for offset, array in pieces:
                stream.seek(offset)
                if stream.readinto(array.reshape(-1).view("u1")) != array.nbytes:
                    raise CalibrationError(f"{self.path}: the file is cut short")

    @contextmanager
    def _open(self) -> Iterator[Any]:
        try:
            with io.BytesIO(self._content) if self._content else self._stored.open("rb") as stream:
                yield stream
        except FileNotFoundError:
            raise CalibrationError(f"{self.path}: no such file") from None
        except OSError as error:
            raise CalibrationError(f"{self.path}: cannot be read: {error.strerror}") from error

    def _unzip(self, stream: BinaryIO) -> bytes:
        """Unpacks to a temporary file, because channels are read out of order."""
        stream.seek(0)
        try:
            with gzip.open(stream) as source:
                start = source.read(BLOCK)
                if start.startswith(_FITS_MARK):
                    with tempfile.NamedTemporaryFile(suffix=".fits", delete=False) as target:
                        self._stored = Path(target.name)
                        weakref.finalize(self, self._stored.unlink, missing_ok=True)
                        target.write(start)
                        shutil.copyfileobj(source, target)
        except (EOFError, gzip.BadGzipFile, zlib.error):
            raise CalibrationError(f"{self.path}: the gzip file is cut short or damaged") from None
        return start

    def _scan(self) -> Iterator[Unit]:
        with self._open() as stream:
            length, start = stream.seek(0, io.SEEK_END), 0
            while start < length:
                stream.seek(start)
                if start and not b"XTENSION".startswith(word := stream.read(8)):
                    if word.strip(b"\0 \r\n"):
                        raise CalibrationError(f"{self.path}: damaged: no header at byte {start}")
                    return
                stream.seek(start)
                unit = Unit(self, self._header_text(stream), start)
                if unit.data_start + unit.size > length:
                    raise unit.error(
                        f"the file is cut short: {unit.name} needs "
                        f"{unit.data_start + unit.size} bytes, and there are {length}"
                    )
                yield unit
                start = unit.end

    def _header_text(self, stream: BinaryIO) -> bytes:
        blocks = []
        for _ in range(_MAX_HEADER_BLOCKS):
            blocks.append(block := stream.read(BLOCK))
            if len(block) < BLOCK:
                raise CalibrationError(f"{self.path}: the file is cut short, inside a header")
            if any(block.startswith(b"END     ", i) for i in range(0, BLOCK, _CARD)):
                return b"".join(blocks)
        raise CalibrationError(f"{self.path}: damaged: a header has no END card")


def is_fits(path: Path) -> bool:
    """Whether a file begins as FITS does, gzipped or not. File extensions say nothing."""
    try:
        with path.open("rb") as stream:
            start = stream.read(BLOCK)
        if start.startswith(_GZIP_MARK):
            start = zlib.decompressobj(wbits=16 + zlib.MAX_WBITS).decompress(start, len(_FITS_MARK))
    except zlib.error:
        return False
    except FileNotFoundError:
        raise CalibrationError(f"{path}: no such file or folder") from None
    except OSError as error:
        raise CalibrationError(f"{path}: cannot be read: {error.strerror}") from error
    return start.startswith(_FITS_MARK)


def conversion_advice(start: bytes) -> str:
    """The end of a message, for a file that begins as one in PSRCHIVE's Timer format does."""
    days = (int.from_bytes(start[_TIMER_MJD : _TIMER_MJD + 4], end) for end in ("big", "little"))
    dated = re.match(rb"\d+[-/]\d+[-/]\d+\0", start[_TIMER_DATE:])
    if dated and any(40_000 < mjd < 100_000 for mjd in days):
        return ". It is a Timer archive; convert it with PSRCHIVE's `psrconv -o PSRFITS`"
    return ""


def padded(data: bytes, filler: bytes = b"\0") -> bytes:
    return data + filler * (-len(data) % BLOCK)
