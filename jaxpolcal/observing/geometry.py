"""From the sky to the receptors: parallactic angle, feed angle, Faraday rotation and basis."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import erfa
import numpy as np

from jaxpolcal.formats.archive import Archive
from jaxpolcal.model.measurements import Coordinates, Setting
from jaxpolcal.observing.sites import locate

LIGHT = 299.792458  # metres × MHz
_MOUNTS = ("alt-az", "equatorial", "x-y")


class Pointing(NamedTuple):
    """Radians, (n,) each."""

    parallactic_angle: np.ndarray
    hour_angle: np.ndarray
    elevation: np.ndarray
    xy_angle: np.ndarray  # what takes the parallactic angle's place on an X-Y mount


def pointing(antenna: np.ndarray, position: tuple[float, float], times: np.ndarray) -> Pointing:
    """Of a J2000 `position` seen from ITRF `antenna` at MJD `times`.

    Uses the apparent place and geodetic latitude. UTC stands in for UT1, which needs no tables
    and costs at most 14″ of hour angle.
    """
    longitude, latitude, _ = erfa.gc2gd(erfa.WGS84, antenna)
    right_ascension, declination, _ = erfa.atci13(*position, 0, 0, 0, 0, erfa.DJM0, times)
    hour_angle = erfa.anpm(erfa.era00(erfa.DJM0, times) + longitude - right_ascension)
    return _pointing(hour_angle, declination, latitude)


def join_settings(settings: Sequence[Setting]) -> Setting:
    """The observations of each, one after another, for the same channels."""
    coordinates = zip(*(setting.coordinates for setting in settings))
    return Setting(
        Coordinates(*(np.concatenate(parts, axis=1) for parts in coordinates)),
        np.concatenate([setting.projection for setting in settings], axis=1),
    )


def psrchive_pointing(
    antenna: np.ndarray, position: tuple[float, float], times: np.ndarray
) -> Pointing:
    """As PSRCHIVE approximates it: without precession, and at the geocentric latitude."""
    longitude, latitude = erfa.c2s(antenna)
    hour_angle = erfa.anpm(erfa.gmst82(erfa.DJM0, times) + longitude - position[0])
    return _pointing(hour_angle, position[1], latitude)


def _pointing(hour_angle: np.ndarray, declination: Any, latitude: float) -> Pointing:
    # An X-Y mount turns about an east-west axis, so its feed keeps square to the east point.
    east = np.arctan2(np.cos(hour_angle), np.sin(declination) * np.sin(hour_angle))
    return Pointing(
        erfa.hd2pa(hour_angle, declination, latitude),
        hour_angle,
        erfa.hd2ae(hour_angle, declination, latitude)[1],
        east - np.pi / 2,
    )


class Geometry:
    """The orientation of the feed in each sub-integration of one archive."""

    def __init__(self, archive: Archive):
        self.archive = archive
        antenna, mount = locate(archive)
        unknown = np.full(archive.table.rows, np.nan)
        self.pointing = Pointing(unknown, unknown, unknown, unknown)
        method = archive.reading.parallactic_angle
        if antenna is not None and archive.position is not None:
            compute = psrchive_pointing if method == "psrchive" else pointing
            self.pointing = compute(antenna, archive.position, archive.times)
        self.feed_angle, recorded = _feed_angle(archive)
        self.sky_angle = self.ionosphere = np.zeros(archive.table.rows)
        if archive.kind != "pulsar":
            return
        self.ionosphere = archive.reading.rotation_measure(archive.path, archive.times)
        if archive.corrected("PR_CORR"):
            return
        self.sky_angle = self.feed_angle
        # A feed that tracks the sky has FA_REQ as its position angle, unless its columns say more.
        if archive.primary.word("FD_MODE").upper() == "CPA" and not recorded:
            return
        self.pointing = self.pointing._replace(parallactic_angle=self._turn(mount, antenna))
        self.sky_angle = self.feed_angle + self.pointing.parallactic_angle

    def _turn(self, mount: str, antenna: np.ndarray | None) -> np.ndarray:
        """The angle by which the mount turns the feed on the sky."""
        archive, error = self.archive, self.archive.primary.error
        telescope = archive.primary.word("TELESCOP")
        if mount not in _MOUNTS:
            raise error(
                f"{telescope} has a {mount} mount, which is not supported. If that is wrong, "
                f"--set MOUNT to one of {', '.join(_MOUNTS)}"
            )
        if archive.reading.parallactic_angle == "file":
            angle = archive.optional("PAR_ANG")
            if angle is None or not np.isfinite(angle).all():
                raise error("has no usable PAR_ANG column; use --parallactic-angle exact")
            return np.radians(angle)
        if mount == "equatorial":
            return np.zeros(archive.table.rows)
        if antenna is None:
            raise error(
                "the site is unknown: ANT_X, ANT_Y and ANT_Z give no place on Earth, and "
                f"TELESCOP = {telescope!r} is not a known observatory. Use --set for either"
            )
        if archive.position is None:
            raise error("the source's position is unknown; use --set RA=hh:mm:ss and DEC=dd:mm:ss")
        return self.pointing.xy_angle if mount == "x-y" else self.pointing.parallactic_angle

    def setting(
        self, epoch: float, channels: slice, rows: slice = slice(None), interstellar: bool = True
    ) -> Setting:
        """For each channel and sub-integration, with times counted from MJD `epoch`."""
        archive = self.archive
        frequency = archive.frequencies[rows, channels].T
        angle = self.sky_angle[rows] - self.ionosphere[rows] * (LIGHT / frequency) ** 2
        if interstellar and archive.kind == "pulsar":
            angle -= faraday_rotation(archive, channels, rows)
        others = 24 * (archive.times - epoch), *self.pointing[:3], self.feed_angle
        time, *angles = (np.broadcast_to(values[rows], frequency.shape) for values in others)
        return Setting(
            Coordinates(time, frequency, *angles),
            archive.receiver.projection(angle, not archive.corrected("FD_CORR")),
        )


def faraday_rotation(archive: Archive, channels: slice, rows: slice = slice(None)) -> np.ndarray:
    """(channels, rows) the position angle added on the way, and not yet taken out."""
    squared = (LIGHT / archive.frequencies[rows, channels].T) ** 2
    angle = np.zeros(squared.shape)
    if not archive.corrected("RM_CORR"):
        angle += archive.measure("RM") * (squared - (LIGHT / archive.centre_frequency) ** 2)
    if not archive.corrected("AUX_RM_C") and (extra := archive.optional("AUX_RM")) is not None:
        angle += np.nan_to_num(extra[rows]) * squared
    return angle


def _feed_angle(archive: Archive) -> tuple[np.ndarray, bool]:
    """Radians, and whether SUBINT records them. Its columns count only where they add up."""
    requested = np.full(archive.table.rows, archive.primary.number("FA_REQ") or 0.0)
    total, feed, parallactic = map(archive.optional, ("POS_ANG", "FD_ANG", "PAR_ANG"))
    if total is None or feed is None or parallactic is None:
        return np.radians(requested), False
    with np.errstate(invalid="ignore"):
        consistent = np.abs((total - feed - parallactic + 90) % 180 - 90) < 1.8
    recorded = bool(consistent.all() and np.any(total != 0))
    return np.radians(np.where(consistent, feed, requested)), recorded
