"""The solution tables that PSRCHIVE defines: FEEDPAR and CAL_POLN."""

import math
from typing import NamedTuple

import numpy as np

from jaxpolcal.formats.fits import FitsFile, Unit
from jaxpolcal.formats.fits_writer import table_bytes
from jaxpolcal.formats.receiver import read_receiver
from jaxpolcal.solution.solution import BACKEND, Solution, Status


class Layout(NamedTuple):
    methods: tuple[str, ...]  # CAL_MTHD, then its aliases
    names: dict[str, str]  # ours to PSRCHIVE's, in the order stored


_BACKEND = dict(zip(BACKEND, ["G", "gamma", "phi"]))
LAYOUTS = {
    "single": Layout(("single", "SingleAxis"), _BACKEND),
    "phenomenological": Layout(
        ("van04e18",),
        _BACKEND
        | {"ellipticity_0": "el0", "orientation_0": "or0"}
        | {"ellipticity_1": "el1", "orientation_1": "or1"},
    ),
    "britton": Layout(
        ("bri00e19", "Britton"),
        _BACKEND | {"boost_2": "b_1", "boost_3": "b_2", "rotation_2": "r_1", "rotation_3": "r_2"},
    ),
    "britton-isolated": Layout(
        ("bri00e19iso",),
        _BACKEND | {"boost_2": "b_1", "rotation_2": "r_1", "boost_3": "b_2", "rotation_3": "r_2"},
    ),
    "polar": Layout(
        ("van02eA1", "Polar", "van09", "Hamaker"),
        {"gain": "gain"}
        | {f"{name}_{k}": f"{name[0]}_{k}" for name in ("boost", "rotation") for k in (1, 2, 3)},
    ),
}
DIODE = ("diode.Q", "diode.U", "diode.V")


def feedpar_bytes(solution: Solution, covariance: bool) -> bytes:
    """CAL_POLN, where there was a diode, and FEEDPAR with COVAR or else DATAERR."""
    methods, names = LAYOUTS[solution.model]
    count, channels, valid = len(names), len(solution.frequency), solution.valid
    weights = valid[None].astype("f4")

    def row(values: np.ndarray, kind: str = "f4") -> np.ndarray:
        """PSRCHIVE wants zeros, not NaN, beside a weight of zero."""
        return np.where(valid, np.nan_to_num(values).T, 0).T[None].astype(kind)

    tables = b""
    if DIODE[0] in solution.names:
        columns = {
            "DAT_WTS": weights * np.isfinite(solution.parameters[DIODE[0]]),
            "DATA": row(np.stack([solution.parameters[name] for name in DIODE], -1)),
            "DATAERR": row(np.stack([solution.errors[name] for name in DIODE], -1)),
        }
        tables += table_bytes(
            "CAL_POLN", columns, {"NCHAN": channels, "COUPLING": solution.coupling}
        )
    index = np.array([solution.names.index(name) for name in names])
    upper = [index[part] for part in np.triu_indices(count)]
    columns = {
        "DAT_FREQ": solution.frequency[None],
        "DAT_WTS": weights,
        "DATA": solution.values[None, :, index].astype("f4"),
        "COVAR": row(solution.covariance[:, upper[0], upper[1]]),
        "CHISQ": row(solution.chi_squared),
        "NFREE": row(solution.degrees_of_freedom, "i4"),
        "NFIT": row(solution.free_parameters, "i4"),
    }
    if not covariance:
        del columns["COVAR"]
        columns["DATAERR"] = row(np.stack([solution.errors[name] for name in names], axis=-1))
    if not solution.degrees_of_freedom.any() and not solution.free_parameters.any():
        del columns["CHISQ"], columns["NFREE"], columns["NFIT"]
    cards = {
        "CAL_MTHD": methods[0],
        "NCPAR": count,
        "NCOVAR": len(upper[0]) * covariance,
        "NCHAN": channels,
    }
    cards["EPOCH"] = solution.epoch  # PSRCHIVE writes a string, which FITS forbids; it reads both
    cards |= {f"PAR_{k:04}": name for k, name in enumerate(names.values())}
    return tables + table_bytes("FEEDPAR", columns, cards)


def read_feedpar(file: FitsFile, table: Unit) -> Solution:
    method = table.word("CAL_MTHD")
    if (model := model_name(method)) not in LAYOUTS:
        known = ", ".join(layout.methods[0] for layout in LAYOUTS.values())
        raise table.error(f"CAL_MTHD = {method!r} is not one that PSRCHIVE implements: {known}")
    names = tuple(LAYOUTS[model].names)
    count, channels = len(names), table.count("NCH_FDPR", 0) or table.count("NCHAN")
    if table.count("NCPAR", count) != count:
        raise table.error(f"NCPAR = {table.count('NCPAR')}, but {method} has {count} parameters")
    for k, expected in enumerate(LAYOUTS[model].names.values()):
        if (found := table.word(f"PAR_{k:04}")) not in ("", expected):
            raise table.error(f"PAR_{k:04} = {found!r}, but {method} has {expected} there")

    values = read_array(table, "DATA", channels, count)
    valid = positive(read_array(table, "DAT_WTS", channels)) & np.isfinite(values).all(1)
    covariance = np.zeros((channels, count, count))
    if table.count("NCOVAR", 0):
        rows, columns = np.triu_indices(count)
        packed = read_array(table, "COVAR", channels, len(rows))
        covariance[:, rows, columns] = covariance[:, columns, rows] = packed
    else:
        errors = read_array(table, "DATAERR", channels, count)
        covariance[:, range(count), range(count)] = errors**2
        valid &= np.any(errors != 0, axis=1)
    valid &= values[:, 0] != 0

    coupling = "BeforeBasis"
    if diode := file.get("CAL_POLN"):
        stokes, errors = _read_diode(diode, channels)
        coupling = diode.word("COUPLING") or coupling
        if coupling not in ("BeforeBasis", "BeforeFrontend", "BeforeIdeal"):
            raise diode.error(f"COUPLING = {coupling!r} is not a path that the diode can take")
        names += ("diode.I", *DIODE)
        values = np.column_stack([values, np.ones(channels), stokes])
        covariance = np.pad(covariance, [(0, 0), (0, 4), (0, 4)])
        covariance[:, range(-3, 0), range(-3, 0)] = errors**2

    def statistic(name: str) -> np.ndarray:
        return np.where(valid, read_array(table, name, channels) if name in table else 0, 0)

    return Solution(
        model=model,
        frequency=read_frequency(table, channels),
        names=names,
        values=np.where(valid[:, None], values, np.nan),
        covariance=np.where(valid[:, None, None], covariance, np.nan),
        status=np.where(valid, Status.OK, Status.FLAGGED),
        chi_squared=np.where(valid & ("CHISQ" in table), statistic("CHISQ"), np.nan),
        degrees_of_freedom=np.nan_to_num(statistic("NFREE")).clip(0, 2**31).astype(int),
        free_parameters=np.nan_to_num(statistic("NFIT")).clip(0, 2**31).astype(int),
        epoch=table.number("EPOCH") or 0.0,
        receiver=read_receiver(file.primary),
        header=file.primary.text,
        coupling=coupling,
    )


def _read_diode(table: Unit, channels: int) -> list[np.ndarray]:
    """Values and errors (channels, 3). It may have fewer or more channels, over the same band."""
    own = table.count("NCHAN", 0) or table.count("NCH_POLN", 0) or channels
    known = positive(read_array(table, "DAT_WTS", own))[:, None]
    nearest = ((np.arange(channels) + 0.5) * own / channels).astype(int)
    arrays = (read_array(table, name, own, 3) for name in ("DATA", "DATAERR"))
    return [np.where(known, array, np.nan)[nearest] for array in arrays]


def model_name(word: str) -> str:
    """Ours, for a model that may be given by one of PSRCHIVE's names."""
    aliases = {alias.lower(): model for model, (names, _) in LAYOUTS.items() for alias in names}
    return (aliases | {"van04e13": "algebraic"}).get(word.lower(), word.lower())


def read_array(table: Unit, column: str, *shape: int) -> np.ndarray:
    """From a table of one row."""
    return table.column(column, math.prod(shape))[0].reshape(shape)


def positive(weights: np.ndarray) -> np.ndarray:
    return np.isfinite(weights) & (weights > 0)


def read_frequency(table: Unit, channels: int) -> np.ndarray:
    """DAT_FREQ, or evenly spaced channels where an old file has none."""
    if "DAT_FREQ" in table:
        return read_array(table, "DAT_FREQ", channels)
    centre, bandwidth = (table.file.primary.number(key) for key in ("OBSFREQ", "OBSBW"))
    if centre is None or bandwidth is None:
        raise table.error(f"{table.name} has no DAT_FREQ, and OBSFREQ or OBSBW is missing")
    return centre + bandwidth * ((np.arange(channels) + 0.5) / channels - 0.5)
