"""The ionosphere's rotation measure towards a source: as it was given, or from maps."""

import logging
import warnings
from functools import lru_cache

import numpy as np
from jaxtyping import Float

from jaxpolcal.errors import CalibrationError
from jaxpolcal.formats.ionex import Map
from jaxpolcal.formats.overrides import Tabulated
from jaxpolcal.formats.scan import Scan
from jaxpolcal.observing.sites import locate
from jaxpolcal.parallel import without_warnings

_MARGIN = 0.05  # days that an observation may overhang a table or a map: about a map's cadence
_STEP = 2 / 1440  # days between the times at which a map is evaluated
_HEIGHT = 450  # km, of the thin shell
_PER_TEC_AND_FIELD = -2.62e-6  # rad/m², for a TEC unit and a nanotesla along the line of sight


def rotation_measure(scan: Scan) -> Float[np.ndarray, " rows"]:
    given, times = scan.overrides.ionosphere, scan.times
    if isinstance(given, Tabulated):
        first, last = given.mjd[[0, -1]]
        if times.min() < first - _MARGIN or times.max() > last + _MARGIN:
            raise CalibrationError(
                f"{scan.path}: was observed at MJD {times[0]:.3f}, but the table of the ionosphere "
                f"covers {first:.3f} to {last:.3f}"
            )
    elif isinstance(given, list) and (apart := _days_outside(given, times).min(1)).max() > _MARGIN:
        raise CalibrationError(
            f"{scan.path}: no map of the ionosphere covers MJD {times[apart.argmax()]:.3f}. Add "
            "that day's IONEX file; none is downloaded"
        )
    return nearest_rotation_measure(scan, times)


def _days_outside(maps: list[Map], mjd: np.ndarray) -> Float[np.ndarray, "times maps"]:
    start, stop = np.array([x[:2] for x in maps]).T
    return np.maximum(np.maximum(start - mjd[:, None], mjd[:, None] - stop), 0)


def nearest_rotation_measure(scan: Scan, mjd: np.ndarray) -> np.ndarray:
    """With the values at the ends of a table or a map, for the times that it does not cover."""
    given = scan.overrides.ionosphere
    if isinstance(given, Tabulated):
        return np.interp(mjd, *given)
    if not isinstance(given, list):
        return np.full(len(mjd), given)
    antenna, _ = locate(scan)
    if antenna is None or scan.position is None:
        raise scan.primary.error(
            "a map of the ionosphere needs the site and the source; use --set TELESCOP, RA and DEC"
        )
    nearest, found = _days_outside(given, mjd).argmin(1), np.zeros(len(mjd))
    for k in set(nearest):
        table = _from_map(given[k], tuple(antenna), scan.position)
        found[nearest == k] = np.interp(mjd[nearest == k], *table)
    if not np.isfinite(found).all():
        raise scan.primary.error(f"{given[nearest[0]].path} gives no ionosphere towards its source")
    return found


@lru_cache(maxsize=256)
def _from_map(file: Map, antenna: tuple, position: tuple) -> Tabulated:
    """Only the parts of spinifex that compute are used, and astropy is kept off the network."""
    from astropy import units
    from astropy.coordinates import EarthLocation, SkyCoord
    from astropy.time import Time
    from astropy.utils import iers

    mjd = np.linspace(file.start, file.stop, 1 + round((file.stop - file.start) / _STEP))
    with (
        without_warnings(),
        np.errstate(all="ignore"),  # while the source is below the horizon
        iers.conf.set_temp("auto_download", False),
        iers.conf.set_temp("auto_max_age", None),
        iers.conf.set_temp("iers_degraded_accuracy", "ignore"),
    ):
        shown = warnings.showwarning
        from spinifex.geometry import get_ipp_from_skycoord
        from spinifex.ionospheric.ionex_manipulation import interpolate_ionex
        from spinifex.ionospheric.ionex_parser import read_ionex
        from spinifex.magnetic.models import parse_magnetic_model

        if warnings.showwarning is not shown:  # importing it sends every warning to the log
            logging.captureWarnings(False)
        try:
            ionex = read_ionex(file.path)
        except Exception as error:
            raise CalibrationError(f"{file.path}: is a damaged IONEX file: {error}") from error
        if not ionex.tec[-1, :, -1].any():
            raise CalibrationError(f"{file.path}: the IONEX file is cut short")
        site = EarthLocation.from_geocentric(*antenna, unit="m")
        source, times = SkyCoord(*position, unit="rad"), Time(mjd, format="mjd")
        point = get_ipp_from_skycoord(site, times, source, np.array([_HEIGHT]) * units.km)
        content = interpolate_ionex(ionex, *(x.to_value("deg")[:, 0] for x in point[:2]), times)
        field = parse_magnetic_model("ppigrf")(point).magnetic_field.to_value("nT")
        return Tabulated(mjd, _PER_TEC_AND_FIELD * content * (field * point.airmass)[:, 0])
