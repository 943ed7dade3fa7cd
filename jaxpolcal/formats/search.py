"""Search-mode PSRFITS. Nothing is kept for each row and channel, so a file may be of any length."""

from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Real

from jaxpolcal.errors import CalibrationError
from jaxpolcal.formats.archive import Archive
from jaxpolcal.formats.fits import FitsFile
from jaxpolcal.formats.overrides import Overrides
from jaxpolcal.formats.scan import Scan, is_search

BLOCK_BYTES = 2**24  # of unpacked samples at a time, which is one row of FAST's
_BLOCK_CELLS = 2**15  # rows times channels, each of which may need a matrix
_STORED = {1: ("u1",), 2: ("u1",), 4: ("u1",), 8: ("u1",), 16: ("i2",), 32: ("i4", "f4")}
_ALIGNMENT = 64  # bytes
_SLOWEST = 3600  # seconds for one sample, beyond which TBIN is damaged
_SAMPLED = 64  # spectra, from which a sign is told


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
                "not supported: 1, 2, 4 or 8 bits go in bytes, 16 in TFORM I, and 32 in J or E"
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

    @property
    def row_seconds(self) -> float:
        return self.length * self.interval

    @cached_property
    def count(self) -> int:
        """How many spectra there are. The last row may be partly empty."""
        whole, stated = self.table.rows * self.length, self.table.number("NSTOT") or 0
        return int(stated) if whole - self.length < stated < whole else whole

    def _middles(self) -> Float[np.ndarray, " n"]:
        """OFFS_SUB may be unset, or may start again in each file of a scan."""
        earlier = self.table.count("NSUBOFFS", 0) * self.row_seconds
        counted = earlier + (np.arange(self.table.rows) + 0.5) * self.row_seconds
        stated = self.optional("OFFS_SUB")
        if stated is None or not (stated[0] > 0 and np.all(np.diff(stated) > 0)):
            return counted
        stated = stated + (earlier if stated[0] < earlier else 0)
        # A column of 32 bits is too coarse for the samples, so only a gap in it is believed.
        return counted if np.abs(stated - counted).max() < self.row_seconds / 100 else stated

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
        spectra = BLOCK_BYTES // (self.polarizations * self.channels * self.stored.itemsize)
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
            data = data.view(f">{kind}").astype(kind)
        data = data.reshape(len(data), -1)[:, : count * self.polarizations * self.channels]
        return data.reshape(len(data), count, self.polarizations, self.channels)

    @cached_property
    def signed(self) -> Bool[np.ndarray, " polarizations"]:
        """GUPPI and its kin store signed cross products beside unsigned powers, and do not say so.
        Some programs do the same with all 16-bit samples."""
        stated = self.table.number("SIGNINT") == 1 and self.stored.kind != "f"
        signed = np.full(self.polarizations, stated)
        if (
            stated
            or self.bits < 8
            or self.stored.kind == "f"
            or "SIGNINT" in self.set_cards["SUBINT"]
        ):
            return signed
        first = self._unsigned(
            Block(slice(0, 1), slice(0, min(_SAMPLED, self.count, self.length)))
        )[0]
        both = np.array([first, first.view(f"i{first.itemsize}")], float)
        if not self.zero and not self.scaling("DAT_OFFS", 0.0, slice(1)).any():
            plain, wrapped = np.abs(both).mean((1, 3))
            signed |= (wrapped < plain / 2) & (self.to_stokes[0] == 0)
        if self.bits > 8 and len(first) > 1:
            plain, wrapped = np.quantile(np.abs(np.diff(both, axis=1)), 0.75, axis=(1, 3))
            signed |= wrapped < plain / 2
        if signed.any():
            self.overrides.warn_once(
                f"products {', '.join(map(str, np.flatnonzero(signed) + 1))} of {self.products} "
                "wrap around zero, so they are read as signed although SIGNINT does not say so"
                + self.table.remedy("SIGNINT", "0")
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
        scales = self.scaling("DAT_SCL", 1.0, rows).astype(float)
        zero = self.zero + self.signed[:, None] * 2.0 ** (self.bits - 1)
        with np.errstate(invalid="ignore"):
            return np.stack([scales, self.scaling("DAT_OFFS", 0.0, rows) - zero * scales])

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
