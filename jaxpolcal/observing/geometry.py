"""From the sky to the receptors: parallactic angle, feed angle, Faraday rotation and basis."""

from collections.abc import Sequence
from typing import NamedTuple

import erfa
import numpy as np

from jaxpolcal.formats.archive import Archive
from jaxpolcal.measurements import Coordinates, Setting
from jaxpolcal.observing.sites import find_site

_LIGHT = 299.792458  # metres × MHz


class Pointing(NamedTuple):
    """Radians, (n,) each."""

    parallactic_angle: np.ndarray
    hour_angle: np.ndarray
    elevation: np.ndarray


def pointing(antenna: np.ndarray, position: tuple[float, float], times: np.ndarray) -> Pointing:
    """Of a J2000 `position` seen from ITRF `antenna` at MJD `times`.

    Uses the apparent place and geodetic latitude. UTC stands in for UT1, which needs no tables
    and costs at most 14″ of hour angle.
    """
    longitude, latitude, _ = erfa.gc2gd(erfa.WGS84, antenna)
    right_ascension, declination, _ = erfa.atci13(*position, 0, 0, 0, 0, erfa.DJM0, times)
    hour_angle = erfa.anpm(erfa.era00(erfa.DJM0, times) + longitude - right_ascension)
    _, elevation = erfa.hd2ae(hour_angle, declination, latitude)
    return Pointing(erfa.hd2pa(hour_angle, declination, latitude), hour_angle, elevation)


def join_settings(settings: Sequence[Setting]) -> Setting:
    """The observations of each, one after another, for the same channels."""
    coordinates = zip(*(setting.coordinates for setting in settings))
    return Setting(
        Coordinates(*(np.concatenate(parts, axis=1) for parts in coordinates)),
        np.concatenate([setting.projection for setting in settings], axis=1),
    )


class Geometry:
    """The orientation of the feed in each sub-integration of one archive."""

    def __init__(self, archive: Archive):
        self.archive = archive
        telescope = archive.primary.word("TELESCOP")
        site = find_site(telescope, archive.antenna)
        antenna = np.array(site.position) if archive.antenna is None and site else archive.antenna
        mount = site.mount if site else "alt-az"
        unknown = np.full(archive.table.rows, np.nan)
        self.pointing = Pointing(unknown, unknown, unknown)
        if antenna is not None and archive.position is not None:
            self.pointing = pointing(antenna, archive.position, archive.times)

        self.feed_angle, from_columns = _feed_angle(archive)
        self.sky_angle = np.zeros(archive.table.rows)
        if archive.kind != "pulsar" or archive.corrected("PR_CORR"):
            return
        self.sky_angle = self.feed_angle
        # A feed that tracks the sky has FA_REQ as its position angle, unless its columns say more.
        tracking = archive.primary.word("FD_MODE").upper() == "CPA"
        if mount == "equatorial" or (tracking and not from_columns):
            return
        if mount != "alt-az":
            raise archive.primary.error(f"{telescope} has a {mount} mount, which is not supported")
        if antenna is None:
            raise archive.primary.error(
                f"the site is unknown: ANT_X, ANT_Y and ANT_Z give no place on Earth, and "
                f"TELESCOP = {telescope!r} is not a known observatory"
            )
        if archive.position is None:
            raise archive.primary.error("the source's position is unknown: RA and DEC are unset")
        self.sky_angle = self.feed_angle + self.pointing.parallactic_angle

    def setting(
        self, epoch: float, channels: slice, rows: slice = slice(None), faraday: bool = True
    ) -> Setting:
        """For each channel and sub-integration, with times counted from MJD `epoch`."""
        archive = self.archive
        frequency = archive.frequencies[rows, channels].T
        angle = np.broadcast_to(self.sky_angle[rows], frequency.shape)
        if faraday and archive.kind == "pulsar":
            angle = angle - faraday_rotation(archive, channels, rows)
        others = 24 * (archive.times - epoch), *self.pointing, self.feed_angle
        time, *angles = (np.broadcast_to(values[rows], frequency.shape) for values in others)
        return Setting(
            Coordinates(time, frequency, *angles),
            archive.receiver.projection(angle, not archive.corrected("FD_CORR")),
        )


def faraday_rotation(archive: Archive, channels: slice, rows: slice = slice(None)) -> np.ndarray:
    """(channels, rows) the position angle added on the way, and not yet taken out."""
    squared = (_LIGHT / archive.frequencies[rows, channels].T) ** 2
    angle = np.zeros(squared.shape)
    if not archive.corrected("RM_CORR"):
        angle += archive.measure("RM") * (squared - (_LIGHT / archive.centre_frequency) ** 2)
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
