"""Timer archives, which DSPSR writes by default: their layout, and the versions that are read.

A file has a header, a backend's own block, the predictor and the ephemeris as text, and then the
sub-integrations. Only the fields that calibration needs are named here, at their byte offsets.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from jaxpolcal.errors import CalibrationError, WrongKind

HEADER_BYTES = 1024
_HEADER = {
    "backend": (64, "S8"),
    "version": (72, "f4"),
    "minor_version": (76, "f4"),
    "date": (88, "S16"),
    "day": (112, "i4"),
    "source": (144, "S16"),
    "ra": (160, "f8"),  # radians, as is the next
    "dec": (168, "f8"),
    "dm": (192, "f4"),
    "bins": (208, "i4"),
    "rows": (232, "i4"),
    "channels": (248, "i4"),
    "feed_mode": (252, "i4"),
    "telescope": (264, "S16"),
    "predictor_bytes": (296, "i4"),
    "ephemeris_bytes": (300, "i4"),
    "centre": (336, "f8"),  # MHz, as is the next
    "bandwidth": (344, "f8"),
    "products": (364, "i4"),
    "linear": (376, "i4"),
    "feed_angle": (380, "f4"),  # degrees, as are the next three
    "x_offset": (480, "f4"),
    "y_offset": (484, "f4"),
    "diode_offset": (488, "f4"),
    "supplement": (492, "i4"),  # −2 if those three are set
    "rm": (496, "f4"),
    "corrected": (624, "i4"),
    "calibrated": (628, "i4"),
    "kind": (632, "i4"),
    "has_weights": (684, "i4"),
    "software": (692, "S128"),
    "block_name": (820, "S8"),
    "block_bytes": (828, "u4"),
    "frontend": (832, "S8"),
}
_ROW_HEADER = {
    "day": (12, "i4"),
    "fraction": (16, "f8"),  # of the day, at the middle
    "period": (32, "f8"),
    "version": (56, "f4"),
    "seconds": (72, "f8"),
}
_PROFILE = {
    "frequency": (0, "f4"),
    "bins": (4, "i4"),
    "weight": (12, "f4"),
    "scale": (16, "f4"),
    "offset": (20, "f4"),
}
_ROW_HEADER_BYTES, _PROFILE_BYTES = 128, 24  # the latter before its counts
# The name and the number of each kind of polarization products.
PRODUCTS = {0: ("INTEN", 1), 1: ("AABB", 2), 2: ("AABBCRCI", 4), 5: ("INVAR", 1), 6: ("IQUV", 4)}
PULSAR = 0
_WITH_A_BLOCK = ("baseband", "scint")
_OLD_BACKENDS = ("S2", "FB", "FPTM", "A=Jo")  # whose times, weights or signs need mending
_MOST_ROW_BYTES, _MOST_TEXT_BYTES = 2**31, 2**26


class Timer(NamedTuple):
    path: Path
    header: dict[str, Any]
    order: str  # of its bytes
    predictor: str
    ephemeris: str

    @property
    def version(self) -> float:
        return self.header["version"] + self.header["minor_version"]

    def error(self, cause: str) -> CalibrationError:
        return CalibrationError(f"{self.path}: the Timer archive {cause}")


def _record(fields: dict[str, tuple[int, str]], size: int, order: str) -> np.dtype:
    offsets, formats = zip(*fields.values())
    layout = {"names": list(fields), "offsets": offsets, "formats": formats, "itemsize": size}
    return np.dtype(layout).newbyteorder(order)  # type: ignore[call-overload]


def _header(start: bytes, order: str) -> dict[str, Any]:
    layout = _record(_HEADER, HEADER_BYTES, order)
    values = np.frombuffer(start[:HEADER_BYTES].ljust(HEADER_BYTES, b"\0"), layout)[0].item()
    return {name: _text(x) if isinstance(x, bytes) else x for name, x in zip(_HEADER, values)}


def _text(cell: bytes) -> str:
    return re.sub("[^ -~]", "?", cell.split(b"\0")[0].decode("latin-1")).strip()


def byte_order(start: bytes) -> str | None:
    """That of a file that begins as a Timer archive does. The format has no mark of its own."""
    for order in "><":
        header = _header(start, order)
        dated = re.fullmatch(r"\d+[-/]\d+[-/]\d+", header["date"])
        if dated and 40_000 < header["day"] < 100_000:
            return order
    return None


def read_start(path: Path, stream: BinaryIO) -> Timer:
    """All that precedes the sub-integrations."""
    start = stream.read(HEADER_BYTES)
    order = byte_order(start) or ">"
    timer = Timer(path, header := _header(start, order), order, "", "")
    if len(start) < HEADER_BYTES:
        raise timer.error("is cut short")
    _require_current(timer)
    if header["products"] not in PRODUCTS:
        raise timer.error(f"has an unknown kind of polarization products ({header['products']})")
    sizes = [header[x] for x in ("rows", "channels", "bins")]
    if min(sizes) < 1 or 8 * header["channels"] * (header["bins"] + 16) >= _MOST_ROW_BYTES:
        raise timer.error("claims {} sub-integrations, {} channels and {} bins".format(*sizes))
    if header["block_name"] in _WITH_A_BLOCK:
        stream.seek(HEADER_BYTES + header["block_bytes"])

    def text(size: int) -> str:
        if size > _MOST_TEXT_BYTES:
            raise timer.error(f"claims a predictor or an ephemeris of {size} bytes")
        return stream.read(max(size, 0) * (header["kind"] == PULSAR)).decode("latin-1")

    predictor = text(header["predictor_bytes"])
    return timer._replace(predictor=predictor, ephemeris=text(header["ephemeris_bytes"]))


def _require_current(timer: Timer) -> None:
    header = timer.header
    if "psrdisp" in header["software"]:
        raise _too_old(timer, "psrdisp wrote")
    if header["backend"] in _OLD_BACKENDS:
        raise _too_old(timer, f"is from the {header['backend']} backend")
    if not header["has_weights"]:
        raise _too_old(timer, "has no weights")


def _too_old(timer: Timer, why: str) -> WrongKind:
    return WrongKind(
        f"{timer.path}: is a Timer archive of an old version, which {why}. "
        "Convert it with PSRCHIVE's `psrconv -o PSRFITS`"
    )


def read_rows(timer: Timer, stream: BinaryIO) -> Iterator[tuple[np.void, np.ndarray]]:
    """Each sub-integration's header, and its profiles (polarizations, channels).

    A profile's values are its `counts` over its `scale`, plus its `offset`.
    """
    channels, bins = timer.header["channels"], timer.header["bins"]
    count = PRODUCTS[timer.header["products"]][1]
    fields = _PROFILE | {"counts": (_PROFILE_BYTES, f"({bins},)u2")}
    profile = _record(fields, _PROFILE_BYTES + 2 * bins, timer.order)
    header = _record(_ROW_HEADER, _ROW_HEADER_BYTES, timer.order)
    first = _ROW_HEADER_BYTES + 4 * channels * (
        1 + 2 * count
    )  # past weights, medians and a bandpass
    size = first + count * channels * profile.itemsize
    for number in range(1, timer.header["rows"] + 1):
        if len(data := stream.read(size)) < size:
            raise timer.error(f"is cut short, in sub-integration {number}")
        row, profiles = np.frombuffer(data, header, 1)[0], np.frombuffer(data, profile, -1, first)
        if np.any(profiles["bins"] != bins):
            raise timer.error(f"is damaged, in sub-integration {number}")
        if row["version"] < 1.1:
            raise _too_old(timer, "has no length for each sub-integration")
        yield row, profiles.reshape(count, channels)
