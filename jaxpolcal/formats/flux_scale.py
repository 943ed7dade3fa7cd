"""Flux scales, and PSRCHIVE's FLUX_CAL table."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jaxpolcal.errors import WrongKind
from jaxpolcal.formats.feedpar import positive, read_array, read_frequency
from jaxpolcal.formats.fits import FitsFile
from jaxpolcal.formats.fits_writer import table_bytes
from jaxpolcal.formats.output import PathLike, staged
from jaxpolcal.solution.extensions import primary_and_history

_COLUMNS = {"system": "S_SYS", "diode": "S_CAL", "scale": "SCALE", "ratio": "RATIO"}


@dataclass(frozen=True, eq=False, repr=False)
class FluxScale:
    """The flux densities of the diode and of the system in one band.

    Each array is (receptors, channels), in mJy; the total is the sum over receptors. Flagged
    channels hold NaN.
    """

    frequency: np.ndarray  # (channels,) MHz
    valid: np.ndarray  # (channels,)
    epoch: float  # MJD
    header: bytes
    diode: np.ndarray
    diode_error: np.ndarray
    system: np.ndarray
    system_error: np.ndarray
    # From the fixed-gain method only: data units per mJy, and the gain on source over that off.
    scale: np.ndarray | None = None
    scale_error: np.ndarray | None = None
    ratio: np.ndarray | None = None
    ratio_error: np.ndarray | None = None

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        with staged([Path(path)], overwrite) as (draft,):
            draft.write_bytes(flux_scale_bytes(self))

    def __str__(self) -> str:
        from jaxpolcal.solution.summary import describe_flux_scale, render

        return render(describe_flux_scale(self))


def flux_scale_bytes(scale: FluxScale) -> bytes:
    columns = {"DAT_FREQ": scale.frequency[None], "DAT_WTS": scale.valid[None].astype("f4")}
    for field, column in _COLUMNS.items():
        if getattr(scale, field) is not None:
            for name, suffix in ((field, ""), (f"{field}_error", "ERR")):
                columns[column + suffix] = np.nan_to_num(getattr(scale, name))[None].astype("f4")
    cards = {"NCHAN": len(scale.frequency), "NRCVR": len(scale.diode), "EPOCH": scale.epoch}
    start = primary_and_history(scale.header, scale.frequency)
    return start + table_bytes("FLUX_CAL", columns, cards)


def read_flux_scale(file: FitsFile) -> FluxScale:
    """Old files have one total for both receptors, NCH_FLUX for NCHAN, and T_ for S_."""
    if not (table := file.get("FLUX_CAL")):
        raise WrongKind(f"{file.path}: not a flux scale: it has no FLUX_CAL table")
    channels = table.count("NCH_FLUX", 0) or table.count("NCHAN")
    shape = table.count("NRCVR", 1), channels
    valid = positive(read_array(table, "DAT_WTS", channels))
    arrays = {}
    for field, column in _COLUMNS.items():
        column = column if column in table else column.replace("S_", "T_")
        # PSRCHIVE leaves a single zero in the columns that a method does not fill.
        filled = column in table and table.dtype[column].shape == (shape[0] * channels,)
        if filled or field in ("system", "diode"):
            for name, suffix in ((field, ""), (f"{field}_error", "ERR")):
                arrays[name] = np.where(valid, read_array(table, column + suffix, *shape), np.nan)
    frequency = read_frequency(table, channels)
    return FluxScale(frequency, valid, table.number("EPOCH") or 0.0, file.primary.text, **arrays)
