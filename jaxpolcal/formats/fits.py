"""FITS files as headers and NumPy record arrays.

Tables are read here because astropy's take ten times
longer to open, cannot read a few channels of a row, and refuse some that PSRCHIVE writes.
"""

import copy
import io
import math
import re
import shutil
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from pathlib import Path
from typing import Any, BinaryIO, Protocol

import numpy as np
from astropy.io.fits import VerifyError

from jaxpolcal.errors import CalibrationError, WrongKind
from jaxpolcal.formats import timer
from jaxpolcal.formats.fits_writer import BLOCK, COLUMN_TYPES, padded
from jaxpolcal.formats.headers import card_value, edited
from jaxpolcal.formats.timer_conversion import timer_to_psrfits
from jaxpolcal.formats.unpacking import Packed, first_bytes

_CARD = 80  # bytes
_MAX_COUNT = 999  # of axes or of columns, by the FITS standard
# Far beyond any real file, so that a damaged header is refused before it takes time or memory.
_MAX_HEADER_BLOCKS = 1000
_MAX_ROWS = 2**20
_MAX_ROW_BYTES = 2**31  # NumPy's limit for a record
_FITS_MARK, _FILTERBANK_MARK = b"SIMPLE  =", b"HEADER_START"


class Cards(Protocol):
    """A header's cards."""

    def word(self, key: str) -> str: ...

    def number(self, key: str) -> float | None: ...

    def error(self, cause: str) -> CalibrationError: ...

    def remedy(self, key: str) -> str: ...


class Unit:
    """One header and its data."""

    settable: Collection[str] = ()  # the cards that the user could override
    stated_rows: int | None = None  # of a recording, whose rows are counted

    def __init__(self, file: "FitsFile", text: bytes, start: int):
        self.file, self.start = file, start
        self.data_start = start + len(text)
        self._index(text)
        self.name = "PRIMARY"
        if start:
            self.name = self.word("EXTNAME").upper()
        self._measure()

    def _measure(self) -> None:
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

    def set_rows(self, rows: int) -> None:
        """In place of NAXIS2."""
        self.stated_rows = self.count("NAXIS2")
        if rows != self.stated_rows:
            self.override({"NAXIS2": rows})
            self._measure()

    def part(self, rows: slice) -> "Unit":
        """The table of only those rows."""
        part, (first, last, _) = copy.copy(self), rows.indices(self.rows)
        part.rows, part.data_start = last - first, self.data_start + first * self.dtype.itemsize
        return part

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
        self.path, self._content, self._packed = path, content, None
        start, zipped = (content, False) if content else first_bytes(path, timer.HEADER_BYTES)
        if not start:
            raise WrongKind(f"{path}: the file is empty")
        if start.startswith(_FITS_MARK):
            self._packed = Packed(path, shutil.copyfileobj) if zipped else None
        elif timer.byte_order(start):
            self._packed = Packed(path, partial(timer_to_psrfits, path))
        else:
            raise WrongKind(f"{path}: not a FITS file{other_format(start)}")
        self.units = list(self._scan())
        self.primary = self.units[0]

    def get(self, name: str) -> Unit | None:
        """The table of that name, unless it is missing or has no rows."""
        return next((u for u in self.units[1:] if u.name == name and u.size and u.rows), None)

    @property
    def is_solution(self) -> bool:
        """A calibrated archive may carry the solution that was applied to it, and is not one."""
        return not self.get("SUBINT") and bool(self.get("FEEDPAR") or self.get("FLUX_CAL"))

    def reopened(self) -> "FitsFile":
        """The same without any cards that were overridden."""
        return FitsFile(self.path, self._content)

    def expect_many_reads(self) -> None:
        if self._packed:
            self._packed.keep()

    def fill(self, pieces: Sequence[tuple[int, np.ndarray]]) -> None:
        """Reads into each contiguous array from its offset in the file."""
        with self._open() as stream:
            for offset, array in pieces:
                stream.seek(offset)
                if stream.readinto(array.reshape(-1).view("u1")) != array.nbytes:
                    raise CalibrationError(f"{self.path}: the file is cut short")

    @contextmanager
    def _open(self) -> Iterator[Any]:
        stored = self._packed.unpacked() if self._packed else self
        try:
            with io.BytesIO(self._content) if self._content else stored.path.open("rb") as stream:
                yield stream
        except FileNotFoundError:
            raise CalibrationError(f"{self.path}: no such file") from None
        except OSError as error:
            raise CalibrationError(f"{self.path}: cannot be read: {error.strerror}") from error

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
                if unit.name == "SUBINT" and _is_a_recording(unit):
                    unit.set_rows(_rows_present(unit, stream, length))
                    if unit.stated_rows != unit.rows:  # what follows is then part of a row
                        yield unit
                        return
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


def _is_a_recording(table: Unit) -> bool:
    """In search mode a backend writes row by row, and may be stopped at any moment."""
    spectra, bins = table.card("NSBLK"), table.card("NBIN")
    several = isinstance(spectra, int) and spectra > 1 and bins in (None, 0, 1)
    return several and table.count("NAXIS1", 0) > 0 and not table.count("PCOUNT", 0)


def _rows_present(table: Unit, stream: BinaryIO, length: int) -> int:
    """The whole rows that the file holds, which NAXIS2 may overstate or may never have counted."""
    width, stated = table.count("NAXIS1"), table.count("NAXIS2")
    whole = (length - table.data_start) // width
    stream.seek(table.end if whole > stated else length)
    if whole > stated and stream.read(8) in (b"XTENSION", b""):
        return stated
    while whole > stated:  # padding, or room that was never filled, is all zero
        stream.seek(table.data_start + (whole - 1) * width)
        if stream.read(min(width, BLOCK)).strip(b"\0"):
            break
        whole -= 1
    return whole or stated


def is_fits(path: Path) -> bool:
    """Whether a file opens as FITS, as a Timer archive does too. File extensions say nothing."""
    start, _ = first_bytes(path, timer.HEADER_BYTES)
    return start.startswith(_FITS_MARK) or bool(timer.byte_order(start))


def other_format(start: bytes) -> str:
    """The end of a message, for a file that begins as one in a known format does."""
    if _FILTERBANK_MARK in start[:16]:
        return ". It is a SIGPROC filterbank, which is not supported: its header has no receiver"
    return ""
