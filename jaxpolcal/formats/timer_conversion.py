"""Writes a Timer archive as PSRFITS, which is how it is then read."""

import itertools
import math
import re
from pathlib import Path
from typing import Any, BinaryIO

import erfa
import numpy as np

from jaxpolcal.formats.fits_writer import BLOCK, primary_bytes, records, table_bytes, table_header
from jaxpolcal.formats.history_writer import history_bytes
from jaxpolcal.formats.timer import PRODUCTS, PULSAR, Timer, read_rows, read_start

_MODES = {PULSAR: "PSR", 1: "CAL", 20: "FON", 30: "FON", 21: "FOF", 22: "FOF", 31: "FOF"}
_FEED_MODES = {0: "FA", 1: "CPA", 2: "GPA"}
# The bits of `corrected`, and then of `calibrated`.
_CORRECTIONS = {"RM_CORR": 0x1, "PR_CORR": 0x4, "FD_CORR": 0x8, "DEDISP": 0x10, "BE_CORR": 0x20}
_SIDEBAND_CORRECTED = 0x40
_POLARIZATION, _IN_DIODES, _IN_JANSKYS = 0x2, 0x4, 0x8
_CORRECTING_BACKENDS, _CORRECTING_SINCE = ("CPSR", "CPSR2"), 18.1  # which never set that bit
_MIDDLE = 2**15  # of the counts
_MJD = re.compile(r"\d{5}\.\d{5,}")
_COEFFICIENTS = 15  # that PSRFITS has room for, at the least


def timer_to_psrfits(path: Path, source: BinaryIO, target: BinaryIO) -> None:
    timer = read_start(path, source)
    rows = read_rows(timer, source)
    first = next(rows)
    try:
        start = _start(first[0])
        cards = _primary(timer, first[0], start)
        target.write(primary_bytes(cards) + _history(timer) + _predictor(timer))
        if lines := _lines(timer.ephemeris):
            target.write(table_bytes("PSRPARAM", {"PARAM": lines}))
        for number, row in enumerate(itertools.chain([first], rows)):
            new = records(_columns(start, *row))
            if not number:
                target.write(
                    table_header("SUBINT", new.dtype, timer.header["rows"], _subint(timer))
                )
            target.write(new.tobytes())
    except (ValueError, OverflowError, IndexError) as error:
        raise timer.error(f"is damaged: {error}") from error
    target.write(bytes(-target.tell() % BLOCK))


def _start(row: np.void) -> tuple[int, int]:
    """The MJD, and the whole second, at which the first sub-integration begins."""
    days, seconds = divmod(math.floor(86400 * row["fraction"] - row["seconds"] / 2), 86400)
    return int(row["day"]) + days, seconds


def _primary(timer: Timer, row: np.void, start: tuple[int, int]) -> dict[str, Any]:
    header = timer.header
    corrects = header["backend"] in _CORRECTING_BACKENDS and timer.version >= _CORRECTING_SINCE
    cards = {
        **{"FITSTYPE": "PSRFITS", "HDRVER": "6.9", "OBS_MODE": _MODES.get(header["kind"], "*")},
        **{"TELESCOP": header["telescope"], "SRC_NAME": header["source"], "NRCVR": 2},
        **{"FRONTEND": header["frontend"] or "unknown", "BACKEND": header["backend"]},
        **{"OBSFREQ": header["centre"], "OBSBW": header["bandwidth"]},
        **{"OBSNCHAN": header["channels"], "COORD_MD": "J2000", "EQUINOX": 2000.0},
        **_position(header["ra"], header["dec"]),
        **_receiver(header),
        **{"FD_MODE": _FEED_MODES.get(header["feed_mode"], "FA"), "FA_REQ": header["feed_angle"]},
        **{
            "BE_PHASE": 1,
            "BE_DCC": int(corrects or bool(header["corrected"] & _SIDEBAND_CORRECTED)),
        },
        **{"STT_IMJD": start[0], "STT_SMJD": start[1], "STT_OFFS": 0.0},
    }
    if header["kind"] != PULSAR and row["period"] > 0:
        cards |= {"CAL_FREQ": 1 / float(row["period"]), "CAL_DCYC": 0.5, "CAL_PHS": 0.0}
    return cards


def _position(ra: float, dec: float) -> dict[str, str]:
    if not abs(ra) + abs(dec) < 3 * np.pi:
        raise ValueError("its source is not on the sky")
    (_, hours), (sign, degrees) = erfa.a2tf(4, ra % (2 * np.pi)), erfa.a2af(3, dec)
    return {
        "RA": "{:02}:{:02}:{:02}.{:04}".format(*hours),
        "DEC": sign.decode() + "{:02}:{:02}:{:02}.{:03}".format(*degrees),
    }


def _receiver(header: dict[str, Any]) -> dict[str, Any]:
    """A linear feed has the offsets of its two probes and its diode from 0°, 90° and 45°. A probe
    that is reversed makes it left-handed. The format has no place for a circular feed's hand."""
    if not header["linear"]:
        return {"FD_POLN": "CIRC", "FD_HAND": 1, "FD_SANG": 0.0, "FD_XYPH": 0.0}
    x, y, diode = (
        header[f"{name}_offset"] if header["supplement"] == -2 else 0.0
        for name in ("x", "y", "diode")
    )
    left, crossed = abs(y) > 90, abs(diode) > 45
    return {
        "FD_POLN": "LIN",
        "FD_HAND": -1 if left else 1,
        "FD_SANG": x + (-45.0 if left else 45.0),
        "FD_XYPH": 180.0 if left != crossed else 0.0,
    }


def _subint(timer: Timer) -> dict[str, Any]:
    header = timer.header
    (products, count), flags = PRODUCTS[header["products"]], header["calibrated"]
    scale = "Jansky" if flags & _IN_JANSKYS else "RefFlux" if flags & _IN_DIODES else "FluxDen"
    return {
        **{"EPOCHS": "VALID", "INT_TYPE": "TIME", "INT_UNIT": "SEC", "NSBLK": 1, "NBITS": 1},
        **{"SCALE": scale, "POL_TYPE": products, "NPOL": count, "NBIN": header["bins"]},
        **{"NCHAN": header["channels"], "CHAN_BW": header["bandwidth"] / header["channels"]},
        **{"DM": header["dm"], "RM": 0.0 if header["rm"] == -1e5 else header["rm"]},  # or unset
    }


def _history(timer: Timer) -> bytes:
    header, subint = timer.header, _subint(timer)
    same = "SCALE", "POL_TYPE", "NPOL", "NBIN", "NCHAN", "CHAN_BW", "DM", "RM"
    calibrated = header["calibrated"] & _POLARIZATION or header["calibrated"] == 1  # the old mark
    cells = {
        **{key: subint[key] for key in same},
        **{key: int(bool(header["corrected"] & bit)) for key, bit in _CORRECTIONS.items()},
        **{"NSUB": header["rows"], "NBIN_PRD": header["bins"], "PROC_CMD": "Timer archive"},
        **{"CTR_FREQ": header["centre"], "REF_FREQ": header["centre"]},
        "CAL_MTHD": "unknown" if calibrated else "NONE",
    }
    return history_bytes(cells)


def _lines(text: str) -> list[bytes]:
    return [x.encode("ascii", "replace") for x in text.replace("\0", "").splitlines() if x.strip()]


def _predictor(timer: Timer) -> bytes:
    if not (lines := _lines(timer.predictor)):
        return b""
    if "ChebyModel" in timer.predictor:
        return table_bytes("T2PREDICT", {"PREDICT": lines})
    return _polyco([line.decode().split() for line in lines])


def _polyco(lines: list[list[str]]) -> bytes:
    """Each of tempo's blocks has two lines of heading, and then three coefficients to a line."""
    blocks = []
    while lines:
        # A name, a date and a time come first, unless they are blank.
        mjd = next((word for word in lines[0] if _MJD.fullmatch(word)), "")
        phase, spin, site, span, count, frequency, *_ = lines[1]
        length = 2 + max(math.ceil(int(count) / 3), 0)
        words = [word.upper().replace("D", "E") for line in lines[2:length] for word in line]
        whole, _, fraction = phase.partition(".")  # too many digits for one float
        blocks.append(
            {
                **{"NSPAN": np.int16(span), "NCOEF": np.int16(count), "NSITE": site},
                **{"REF_FREQ": float(frequency), "PRED_PHS": 0.0, "REF_MJD": float(mjd)},
                "REF_PHS": math.copysign(float(f"0.{fraction}"), float(whole)),
                **{"REF_F0": float(spin), "LGFITERR": 0.0},
                "COEFF": np.pad(np.array(words, float), (0, max(_COEFFICIENTS - len(words), 0))),
            }
        )
        lines = lines[length:]
    columns = {name: [block[name] for block in blocks] for name in blocks[0]}
    return table_bytes("POLYCO", columns | {"NPBLK": np.full(len(blocks), len(blocks), "i2")})


def _columns(start: tuple[int, int], row: np.void, profiles: np.ndarray) -> dict[str, np.ndarray]:
    """Those of one row of SUBINT."""
    with np.errstate(all="ignore"):  # a profile that has no scale gets no finite values
        step = 1 / profiles["scale"].astype(float)
        columns = {
            "TSUBINT": row["seconds"],
            "OFFS_SUB": 86400 * (int(row["day"]) - start[0] + row["fraction"]) - start[1],
            "PERIOD": row["period"],
            "DAT_FREQ": profiles["frequency"][0].astype(float),
            "DAT_WTS": profiles["weight"][0],
            "DAT_OFFS": (profiles["offset"] + _MIDDLE * step).ravel().astype("f4"),
            "DAT_SCL": step.ravel().astype("f4"),
            "DATA": (profiles["counts"].astype("u2") - np.uint16(_MIDDLE)).view("i2"),
        }
    return {name: np.asarray(x)[None] for name, x in columns.items()}
