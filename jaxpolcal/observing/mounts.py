"""Where a telescope points, and what each kind of mount does to the polarization."""

from typing import Any, NamedTuple

import erfa
import numpy as np
from jaxtyping import Float

MOUNTS = ("alt-az", "equatorial", "x-y", "kraus", "fixed-dipole")


class Pointing(NamedTuple):
    """Angles in radians."""

    parallactic_angle: Float[np.ndarray, " n"]
    hour_angle: Float[np.ndarray, " n"]
    elevation: Float[np.ndarray, " n"]
    declination: Float[np.ndarray, " n"]
    latitude: float


def pointing(antenna: np.ndarray, position: tuple[float, float], times: np.ndarray) -> Pointing:
    """The pointing at a J2000 `position` seen from ITRF `antenna` at MJD `times`.

    Uses the apparent place and geodetic latitude. UTC stands in for UT1, which needs no tables
    and costs at most 14″ of hour angle.
    """
    longitude, latitude, _ = erfa.gc2gd(erfa.WGS84, antenna)
    right_ascension, declination, _ = erfa.atci13(*position, 0, 0, 0, 0, erfa.DJM0, times)
    hour_angle = erfa.anpm(erfa.era00(erfa.DJM0, times) + longitude - right_ascension)
    return pointing_at(hour_angle, declination, latitude)


def psrchive_pointing(
    antenna: np.ndarray, position: tuple[float, float], times: np.ndarray
) -> Pointing:
    """The pointing as PSRCHIVE has it: without precession, and at the geocentric latitude."""
    longitude, latitude = erfa.c2s(antenna)
    hour_angle = erfa.anpm(erfa.gmst82(erfa.DJM0, times) + longitude - position[0])
    return pointing_at(hour_angle, position[1] + 0 * hour_angle, latitude)


def pointing_at(hour_angle: np.ndarray, declination: Any, latitude: float) -> Pointing:
    _, elevation = erfa.hd2ae(hour_angle, declination, latitude)
    angle = erfa.hd2pa(hour_angle, declination, latitude)
    return Pointing(angle, hour_angle, elevation, declination, latitude)


def mount_angle(mount: str, seen: Pointing) -> Float[np.ndarray, " n"]:
    """What takes the parallactic angle's place. Fixed dipoles do more: see `dipoles`."""
    hour, declination = seen.hour_angle, seen.declination
    match mount:
        case "x-y":  # it turns about an east-west axis, so its feed keeps square to the east point
            return np.arctan2(np.cos(hour), np.sin(declination) * np.sin(hour)) - np.pi / 2
        case "kraus":
            return np.arcsin(-np.sin(declination) * np.sin(hour))
    return seen.parallactic_angle


def dipoles(seen: Pointing) -> Float[np.ndarray, "n 2 2"]:
    """The Jones matrices from north and east on the sky to dipoles along north and east."""
    angles = np.broadcast_arrays(seen.hour_angle, seen.declination, seen.latitude)
    (sin_h, sin_d, sin_l), (cos_h, cos_d, cos_l) = np.sin(angles), np.cos(angles)
    rows = [[cos_l * cos_d + sin_l * sin_d * cos_h, -sin_l * sin_h], [sin_d * sin_h, cos_h]]
    return np.moveaxis(np.array(rows), -1, 0)
