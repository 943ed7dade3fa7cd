"""The solution tables that PSRCHIVE defines: FEEDPAR and CAL_POLN."""

import math
from enum import StrEnum
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpolcal.arrays import where_leading
from jaxpolcal.formats.fits import Unit
from jaxpolcal.formats.fits_writer import table_bytes
from jaxpolcal.model.names import ALIASES, BACKEND, model_name

_BACKEND = dict(zip(BACKEND, ["G", "gamma", "phi"]))
# For each model that FEEDPAR can hold: our parameters' names to PSRCHIVE's, in the order stored.
STORED_NAMES = {
    "single": _BACKEND,
    "phenomenological": {
        **_BACKEND,
        "ellipticity_0": "el0",
        "orientation_0": "or0",
        "ellipticity_1": "el1",
        "orientation_1": "or1",
    },
    "britton": {
        **_BACKEND,
        "boost_2": "b_1",
        "boost_3": "b_2",
        "rotation_2": "r_1",
        "rotation_3": "r_2",
    },
    "britton-isolated": {
        **_BACKEND,
        "boost_2": "b_1",
        "rotation_2": "r_1",
        "boost_3": "b_2",
        "rotation_3": "r_2",
    },
    "polar": {
        "gain": "gain",
        **{f"boost_{k}": f"b_{k}" for k in (1, 2, 3)},
        **{f"rotation_{k}": f"r_{k}" for k in (1, 2, 3)},
    },
}


class Coupling(StrEnum):
    """Where the diode's signal enters."""

    BEFORE_BASIS = "BeforeBasis"  # in front of the feed, like the sky's
    BEFORE_FRONTEND = "BeforeFrontend"  # the same, but stated in the receptors' own basis
    AFTER_FEED = "BeforeIdeal"


class Feedpar(NamedTuple):
    """A response at one epoch, with its parameters in the order of `STORED_NAMES`."""

    model: str
    epoch: float  # MJD
    frequency: Float[np.ndarray, " channels"]  # MHz
    valid: Bool[np.ndarray, " channels"]
    values: Float[np.ndarray, "channels p"]
    covariance: Float[np.ndarray, "channels p p"]
    chi_squared: Float[np.ndarray, " channels"]  # NaN where the file has none
    degrees_of_freedom: Int[np.ndarray, " channels"]
    free_parameters: Int[np.ndarray, " channels"]


class CalPoln(NamedTuple):
    """The diode's Q/I, U/I and V/I; NaN where they are not known."""

    values: Float[np.ndarray, "channels 3"]
    errors: Float[np.ndarray, "channels 3"]
    coupling: str


def stored_model(model: str) -> str:
    """The model in which FEEDPAR holds a solution of this one."""
    return model if model in STORED_NAMES else "phenomenological"


def calibration_method(model: str) -> str:
    """The card CAL_MTHD of a solution in this model."""
    return ALIASES[stored_model(model)][0]


def _row(valid: np.ndarray, values: np.ndarray, kind: str = "f4") -> np.ndarray:
    """A column of one row. PSRCHIVE wants zeros, not NaN, beside a weight of zero."""
    return where_leading(valid, np.nan_to_num(values), 0)[None].astype(kind)


def cal_poln_bytes(diode: CalPoln, valid: np.ndarray) -> bytes:
    columns = {
        "DAT_WTS": _row(valid, np.isfinite(diode.values[:, 0])),
        "DATA": _row(valid, diode.values),
        "DATAERR": _row(valid, diode.errors),
    }
    return table_bytes("CAL_POLN", columns, {"NCHAN": len(valid), "COUPLING": diode.coupling})


def feedpar_bytes(record: Feedpar, covariance: bool) -> bytes:
    """FEEDPAR, with the column COVAR or else DATAERR."""
    names, valid = STORED_NAMES[record.model].values(), record.valid
    rows, columns = np.triu_indices(len(names))
    table = {
        "DAT_FREQ": record.frequency[None],
        "DAT_WTS": valid[None].astype("f4"),
        "DATA": record.values[None].astype("f4"),
    }
    if covariance:
        table["COVAR"] = _row(valid, record.covariance[:, rows, columns])
    if record.degrees_of_freedom.any() or record.free_parameters.any():
        table["CHISQ"] = _row(valid, record.chi_squared)
        table["NFREE"] = _row(valid, record.degrees_of_freedom, "i4")
        table["NFIT"] = _row(valid, record.free_parameters, "i4")
    if not covariance:
        variance = np.diagonal(record.covariance, axis1=1, axis2=2)
        table["DATAERR"] = _row(valid, np.sqrt(np.abs(variance)))
    cards = {
        "CAL_MTHD": calibration_method(record.model),
        "NCPAR": len(names),
        "NCOVAR": len(rows) if covariance else 0,
        "NCHAN": len(valid),
        "EPOCH": record.epoch,  # PSRCHIVE writes a string, which FITS forbids; it reads both
        **{f"PAR_{k:04}": name for k, name in enumerate(names)},
    }
    return table_bytes("FEEDPAR", table, cards)


def read_feedpar(table: Unit) -> Feedpar:
    model = _checked_model(table)
    count = len(STORED_NAMES[model])
    channels = table.count("NCH_FDPR", 0) or table.count("NCHAN")
    values = read_array(table, "DATA", channels, count)
    valid = read_weights(table, channels) & np.isfinite(values).all(1) & (values[:, 0] != 0)
    if table.count("NCOVAR", 0):
        covariance = symmetric(read_array(table, "COVAR", channels, triangle(count)), count)
    else:
        errors = read_array(table, "DATAERR", channels, count)
        covariance = np.zeros((channels, count, count))
        covariance[:, range(count), range(count)] = errors**2
        valid &= np.any(errors != 0, axis=1)

    def statistic(name: str) -> np.ndarray:
        stored = read_array(table, name, channels) if name in table else np.nan
        return np.where(valid, stored, np.nan)

    def tally(name: str) -> np.ndarray:
        return np.nan_to_num(statistic(name)).clip(0, np.iinfo("i4").max).astype(int)

    return Feedpar(
        model=model,
        epoch=table.number("EPOCH") or 0.0,
        frequency=read_frequency(table, channels),
        valid=valid,
        values=values,
        covariance=covariance,
        chi_squared=statistic("CHISQ"),
        degrees_of_freedom=tally("NFREE"),
        free_parameters=tally("NFIT"),
    )


def _checked_model(table: Unit) -> str:
    method = table.word("CAL_MTHD")
    model = model_name(method)
    if model not in STORED_NAMES:
        known = ", ".join(map(calibration_method, STORED_NAMES))
        raise table.error(f"CAL_MTHD = {method!r} is not one that PSRCHIVE implements: {known}")
    names = STORED_NAMES[model].values()
    if table.count("NCPAR", len(names)) != len(names):
        raise table.error(
            f"NCPAR = {table.count('NCPAR')}, but {method} has {len(names)} parameters"
        )
    for k, expected in enumerate(names):
        if (found := table.word(f"PAR_{k:04}")) not in ("", expected):
            raise table.error(f"PAR_{k:04} = {found!r}, but {method} has {expected} there")
    return model


def read_cal_poln(table: Unit, channels: int) -> CalPoln:
    """The diode on FEEDPAR's channels. The table may have fewer or more, over the same band."""
    own = table.count("NCHAN", 0) or table.count("NCH_POLN", 0) or channels
    known = read_weights(table, own)
    nearest = ((np.arange(channels) + 0.5) * own / channels).astype(int)
    values, errors = (
        where_leading(known, read_array(table, name, own, 3), np.nan)[nearest]
        for name in ("DATA", "DATAERR")
    )
    coupling = table.word("COUPLING") or Coupling.BEFORE_BASIS.value
    if coupling not in list(Coupling):
        raise table.error(f"COUPLING = {coupling!r} is not a path that the diode can take")
    return CalPoln(values, errors, coupling)


def triangle(size: int) -> int:
    """How many numbers a symmetric matrix is stored as."""
    return size * (size + 1) // 2


def symmetric(packed: np.ndarray, size: int) -> Float[np.ndarray, "channels size size"]:
    """Matrices from their upper triangles, stored by rows."""
    rows, columns = np.triu_indices(size)
    matrices = np.empty((len(packed), size, size))
    matrices[:, rows, columns] = matrices[:, columns, rows] = packed
    return matrices


def read_array(table: Unit, column: str, *shape: int) -> np.ndarray:
    """A column of a table that has one row."""
    return table.column(column, math.prod(shape))[0].reshape(shape)


def read_weights(table: Unit, channels: int) -> Bool[np.ndarray, " channels"]:
    """Whether each channel has a positive weight."""
    weights = read_array(table, "DAT_WTS", channels)
    return np.isfinite(weights) & (weights > 0)


def read_frequency(table: Unit, channels: int) -> Float[np.ndarray, " channels"]:
    """DAT_FREQ, or evenly spaced channels where an old file has none."""
    if "DAT_FREQ" in table:
        return read_array(table, "DAT_FREQ", channels)
    centre, bandwidth = (table.file.primary.number(key) for key in ("OBSFREQ", "OBSBW"))
    if centre is None or bandwidth is None:
        raise table.error(f"{table.name} has no DAT_FREQ, and OBSFREQ or OBSBW is missing")
    return centre + bandwidth * ((np.arange(channels) + 0.5) / channels - 0.5)
