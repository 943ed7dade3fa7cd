"""Search-mode PSRFITS. Nothing is kept for each row and channel, so a file may be of any length."""

from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Real

from jaxpolcal.arrays import evenly_spread
from jaxpolcal.errors import CalibrationError
from jaxpolcal.formats.archive import Archive
from jaxpolcal.formats.fits import FitsFile
from jaxpolcal.formats.overrides import Overrides
from jaxpolcal.formats.scan import Scan, is_search
from jaxpolcal.formats.series import has_its_own_start
from jaxpolcal.formats.signedness import SIGNING_BACKENDS, signed_products

BLOCK_BYTES = 2**24  # of unpacked samples at a time, which is one row of FAST's
_BLOCK_CELLS = 2**15  # rows times channels, each of which may need a matrix
_STORED = {1: ("u1",), 2: ("u1",), 4: ("u1",), 8: ("u1",), 16: ("i2", "u1"), 32: ("i4", "f4")}
_ONLY_CROSS = 2  # the SIGNINT that a user gives for signed cross products beside unsigned powers
_FEWEST_SIGNED = 4  # bits, below which the two readings cannot be told apart
_ALIGNMENT = 64  # bytes
_SLOWEST = 3600  # seconds for one sample, beyond which TBIN is damaged
_SAMPLED_ROWS, _SAMPLED_VALUES = 16, 2**20  # from all over a file, by which its signs are told


class Block(NamedTuple):
    """Some whole rows, or some samples of one."""

    rows: slice
    samples: slice


class Search(Scan):
    """Each row holds `length` spectra, `interval` seconds apart."""

    def __init__(self, file: FitsFile, overrides: Overrides | None):
        super().__init__(file, overrides)
        table = self.table
        self.bits, self.length = table.count("NBITS"), table.count("NSBLK")
        table.offset("DATA")
        self.stored = table.dtype["DATA"].base
        if self.stored.str[1:] not in _STORED.get(self.bits, ()):
            raise table.error(
                f"search-mode samples of NBITS = {self.bits} in a column of {self.stored.name} are "
                "not supported: up to 16 bits go in bytes, 16 also in TFORM I, and 32 in J or E"
            )
        bits, held = (
            self.length * self.polarizations * self.channels * self.bits,
            table.dtype["DATA"],
        )
        if bits != 8 * held.itemsize or not bits:
            sizes = self.length, self.polarizations, self.channels, self.bits
            raise table.error(
                f"DATA holds {held.itemsize} bytes a row, but the search-mode sizes NSBLK, NPOL, "
                f"NCHAN, NBITS are {sizes}"
            )
        self.interval = table.number("TBIN") or 0.0
        if not 0 < self.interval < _SLOWEST:
            raise table.error(f"TBIN is not a search-mode sample's length{table.remedy('TBIN')}")
        self.zero = table.number("ZERO_OFF") or 0.0
        if table.number("SIGNINT") != 1 and "ZERO_OFF" not in self.set_cards["SUBINT"]:
            self.zero = abs(self.zero)  # as PRESTO and DSPSR take it
        if table.stated_rows not in (None, table.rows):
            self.overrides.warn_once(
                f"{self.path}: has {table.rows} whole rows, which are used, but NAXIS2 = "
                f"{table.stated_rows}. The recording may have been stopped"
            )

    @property
    def row_seconds(self) -> float:
        return self.length * self.interval

    @cached_property
    def count(self) -> int:
        """How many spectra there are. The last row may be partly empty."""
        whole, stated = self.table.rows * self.length, self.table.number("NSTOT") or 0
        return int(stated) if whole - self.length < stated < whole else whole

    def _middles(self) -> Float[np.ndarray, " n"]:
        """OFFS_SUB may be unset, may start again in each file, or may be of a row's edge."""
        row, stated = self.row_seconds, self.optional("OFFS_SUB")
        if stated is not None and not (stated[0] > 0 and np.all(np.diff(stated) > 0)):
            stated = None
        earlier = self.table.count("NSUBOFFS", 0) * row
        starts_again = stated is None or stated[0] < (earlier + row) / 2
        if earlier and starts_again and has_its_own_start(self, earlier):
            earlier = 0
        counted = earlier + (np.arange(self.table.rows) + 0.5) * row
        if stated is None:
            return counted
        stated = stated + earlier * starts_again
        # A column of 32 bits is too coarse for the samples, so only a gap in it is believed.
        apart = min(np.abs(stated - counted - edge * row).max() for edge in (-0.5, 0, 0.5))
        return counted if apart < row / 100 else stated

    @property
    def start(self) -> tuple[int, float]:
        """The MJD, and seconds from it, at which the first sample begins."""
        day, _, seconds = self._clock
        return day, seconds[0] - self.row_seconds / 2

    @cached_property
    def row_starts(self) -> Float[np.ndarray, " n"]:
        """Seconds from the first sample."""
        return self._clock[2] - self._clock[2][0]

    @property
    def seconds(self) -> float:
        return self.row_starts[-1] + ((self.count - 1) % self.length + 1) * self.interval

    @cached_property
    def frequencies(self) -> Float[np.ndarray, "n channels"]:
        return np.broadcast_to(self.frequency, (self.table.rows, self.channels))

    @cached_property
    def frequency(self) -> Float[np.ndarray, " channels"]:
        return self._frequencies(slice(1))[0]

    @cached_property
    def usable(self) -> Bool[np.ndarray, "n channels"]:
        """All of them, until `weighted` has read a row's own."""
        return np.broadcast_to(True, (self.table.rows, self.channels))

    def rows_between(self, start: float | None, stop: float | None) -> range:
        """The rows that hold any of a stretch, in seconds from the first sample."""
        first, last = -np.inf if start is None else start, np.inf if stop is None else stop
        margin = self.interval / 2
        inside = (self.row_starts + self.row_seconds > first + margin) & (
            self.row_starts < last - margin
        )
        if not (first < last and inside.any()):
            raise self.table.error(
                f"has no samples from {first:g} to {last:g} s; it lasts {self.seconds:g} s"
            )
        return range(inside.argmax(), len(inside) - inside[::-1].argmax())

    def blocks(self, rows: range) -> Iterator[list[Block]]:
        """Each is of one or more whole rows, in as many parts as memory calls for."""
        spectra = BLOCK_BYTES // (self.polarizations * self.channels * max(self.bits // 8, 1))
        together = max(min(spectra // self.length, _BLOCK_CELLS // self.channels), 1)
        step = max(spectra // 8, 1) * 8  # so that a part starts on a whole byte
        for first in rows[::together]:
            own = slice(first, min(first + together, rows.stop))
            starts = range(0, self.length, step)
            yield [Block(own, slice(k, min(k + step, self.length))) for k in starts]

    def _bytes(self, block: Block) -> np.ndarray:
        rows, size = (
            range(self.table.rows)[block.rows],
            self.polarizations * self.channels * self.bits,
        )
        first, last = block.samples.start * size // 8, -(-block.samples.stop * size // 8)
        data = _aligned(len(rows) * (last - first)).reshape(len(rows), -1)
        start, width = self.table.data_start + self.table.offset("DATA"), self.table.dtype.itemsize
        self.file.fill([(start + k * width + first, row) for k, row in zip(rows, data)])
        return data

    def _unsigned(self, block: Block) -> Real[np.ndarray, "rows samples polarizations channels"]:
        data, count = self._bytes(block), block.samples.stop - block.samples.start
        if self.bits < 8:  # the first channel is in the high bits
            shifts = np.arange(8 - self.bits, -1, -self.bits, dtype="u1")
            data = np.stack([(data >> shift) & (2**self.bits - 1) for shift in shifts], axis=-1)
        elif self.bits > 8:
            kind = "f4" if self.stored.kind == "f" else f"u{self.bits // 8}"
            data = data.view(self.byte_order + kind).astype(kind)
        data = data.reshape(len(data), -1)[:, : count * self.polarizations * self.channels]
        return data.reshape(len(data), count, self.polarizations, self.channels)

    def _sampled(self) -> list[Block]:
        """The first spectra of some rows, which are spread over the file."""
        rows = evenly_spread(np.arange(self.table.rows), _SAMPLED_ROWS).tolist()
        spectra = _SAMPLED_VALUES // (len(rows) * self.polarizations * self.channels)
        samples = slice(0, min(max(spectra, 8), self.length))
        return [Block(slice(row, row + 1), samples) for row in rows]

    @cached_property
    def byte_order(self) -> str:
        """16 bits in a column of bytes are as their writer held them, usually little-endian.
        The high byte is the one that changes the less."""
        if self.bits != 16 or self.stored.itemsize > 1:
            return ">"
        data = np.stack([self._bytes(block) for block in self._sampled()])
        data = data.reshape(len(data), -1, self.polarizations * self.channels, 2)
        first, second = np.abs(np.diff(data, axis=1).view("i1"), dtype=int).sum((0, 1, 2))
        return ">" if 0 < first < second else "<"

    @property
    def cross(self) -> Bool[np.ndarray, " polarizations"]:
        """The products that are no powers."""
        return self.to_stokes[0] == 0

    @property
    def is_of_a_signing_backend(self) -> bool:
        return self.primary.word("BACKEND").upper() in SIGNING_BACKENDS

    @cached_property
    def signed(self) -> Bool[np.ndarray, " polarizations"]:
        """As SIGNINT or the user says; and where neither does, as the samples show."""
        stated, given = self.table.number("SIGNINT"), self.set_cards["SUBINT"].get("SIGNINT")
        if self.stored.kind == "f" or given == 0:
            return np.zeros(self.polarizations, bool)
        if given == _ONLY_CROSS:
            return self.cross
        if stated == 1 or self.bits < _FEWEST_SIGNED:
            return np.full(self.polarizations, stated == 1)
        blocks = self._sampled()
        samples = np.concatenate([self._unsigned(block) for block in blocks])
        scaling = np.concatenate([self._scaling(x.rows, self.zero) for x in blocks], axis=1)
        usual = self.is_of_a_signing_backend
        signed = signed_products(samples, scaling, self.bits, self.cross, usual)
        if signed.any() and np.any(samples[:, :, signed] >> (self.bits - 1)):
            self.overrides.warn_once(
                f"{self.path}: products {', '.join(map(str, np.flatnonzero(signed) + 1))} of "
                f"{self.products} wrap around zero, so they are read as signed although SIGNINT "
                "does not say so" + self.table.remedy("SIGNINT", "0", self.path.name)
            )
        return signed

    def read(self, block: Block) -> Real[np.ndarray, "rows samples polarizations channels"]:
        """Unsigned integers, or floats. Signed ones are moved up by half of their range."""
        samples = self._unsigned(block)
        for product in np.flatnonzero(self.signed):
            samples[:, :, product] ^= 2 ** (self.bits - 1)
        return samples

    def conversion(self, rows: slice) -> Float[np.ndarray, "2 rows polarizations channels"]:
        """The scale and offset that turn what `read` gives into values."""
        return self._scaling(rows, self.zero + self.signed[:, None] * 2.0 ** (self.bits - 1))

    def _scaling(self, rows: slice, zero: np.ndarray | float) -> np.ndarray:
        scales = self.scaling("DAT_SCL", 1.0, rows).astype(float)
        with np.errstate(invalid="ignore"):
            return np.stack([scales, self.scaling("DAT_OFFS", 0.0, rows) - zero * scales])

    @property
    def has_offsets(self) -> bool:
        offsets = (self._scaling(block.rows, self.zero)[1] for block in self._sampled())
        return any(np.nan_to_num(x).any() for x in offsets)

    def filled(self, block: Block) -> Bool[np.ndarray, "rows samples"]:
        """Which are samples, and not the padding of the last row."""
        rows, samples = np.ogrid[block.rows, block.samples]
        return rows * self.length + samples < self.count


def _aligned(size: int) -> np.ndarray:
    """Empty bytes that JAX can use where they are, without a copy."""
    space = np.empty(size + _ALIGNMENT, "u1")
    return space[-space.ctypes.data % _ALIGNMENT :][:size]


def as_scan(file: FitsFile, overrides: Overrides | None) -> Archive | Search:
    return Search(file, overrides) if is_search(file) else Archive(file, overrides)


def open_scan(path: Path, overrides: Overrides | None = None) -> Archive | Search:
    return as_scan(FitsFile(path), overrides)


def require_search(scan: Scan, option: str) -> Search:
    if not isinstance(scan, Search):
        raise CalibrationError(f"{scan.path}: is folded, and {option} is for search-mode files")
    return scan
