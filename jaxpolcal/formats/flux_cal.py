"""PSRCHIVE's FLUX_CAL table."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from jaxpolcal.errors import WrongKind
from jaxpolcal.formats.feedpar import read_array, read_frequency, read_weights
from jaxpolcal.formats.fits import FitsFile
from jaxpolcal.formats.fits_writer import table_bytes
from jaxpolcal.formats.history_writer import solution_start

Spectra: TypeAlias = Float[np.ndarray, "receptors channels"]

_COLUMNS = {"system": "S_SYS", "diode": "S_CAL", "scale": "SCALE", "ratio": "RATIO"}


@dataclass(frozen=True, eq=False, repr=False)
class FluxCal:
    """Flux densities in mJy; NaN in flagged channels."""

    frequency: Float[np.ndarray, " channels"]  # MHz
    valid: Bool[np.ndarray, " channels"]
    epoch: float  # MJD
    header: bytes
    diode: Spectra
    diode_error: Spectra
    system: Spectra
    system_error: Spectra
    # From the fixed-gain method only: data units per mJy, and the gain on source over that off.
    scale: Spectra | None = None
    scale_error: Spectra | None = None
    ratio: Spectra | None = None
    ratio_error: Spectra | None = None
    with_feed: bool = False  # whether the receptors' not being orthogonal is allowed for


def flux_cal_bytes(scale: FluxCal) -> bytes:
    columns = {"DAT_FREQ": scale.frequency[None], "DAT_WTS": scale.valid[None].astype("f4")}
    for field, column in _COLUMNS.items():
        if getattr(scale, field) is not None:
            for name, suffix in ((field, ""), (f"{field}_error", "ERR")):
                columns[column + suffix] = np.nan_to_num(getattr(scale, name))[None].astype("f4")
    cards = {"NCHAN": len(scale.frequency), "NRCVR": len(scale.diode), "EPOCH": scale.epoch}
    cards |= {"JPC_FEED": 1} if scale.with_feed else {}
    start = solution_start(scale.header, scale.frequency)
    return start + table_bytes("FLUX_CAL", columns, cards)


def read_flux_cal(file: FitsFile) -> FluxCal:
    """Old files have one total for both receptors, NCH_FLUX for NCHAN, and T_ for S_."""
    if not (table := file.get("FLUX_CAL")):
        raise WrongKind(f"{file.path}: not a flux scale: it has no FLUX_CAL table")
    channels = table.count("NCH_FLUX", 0) or table.count("NCHAN")
    shape = table.count("NRCVR", 1), channels
    valid = read_weights(table, channels)
    arrays = {}
    for field, column in _COLUMNS.items():
        column = column if column in table else column.replace("S_", "T_")
        # PSRCHIVE leaves a single zero in the columns that a method does not fill.
        filled = column in table and table.dtype[column].shape == (shape[0] * channels,)
        if filled or field in ("system", "diode"):
            for name, suffix in ((field, ""), (f"{field}_error", "ERR")):
                arrays[name] = np.where(valid, read_array(table, column + suffix, *shape), np.nan)
    frequency = read_frequency(table, channels)
    epoch, with_feed = table.number("EPOCH") or 0.0, bool(table.number("JPC_FEED"))
    return FluxCal(frequency, valid, epoch, file.primary.text, **arrays, with_feed=with_feed)
