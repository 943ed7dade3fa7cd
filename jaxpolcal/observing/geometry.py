"""From the sky to the receptors: parallactic angle, feed angle, Faraday rotation and basis."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import erfa
import numpy as np
from jaxtyping import Float

from jaxpolcal.formats.archive import Archive
from jaxpolcal.formats.receiver import Receiver
from jaxpolcal.model.measurements import Coordinates, Setting
from jaxpolcal.observing.sites import locate

LIGHT = 299.792458  # metres × MHz
_MOUNTS = ("alt-az", "equatorial", "x-y")
_ADDS_UP = 1.8  # degrees within which POS_ANG must be FD_ANG + PAR_ANG, as in PSRCHIVE


class Pointing(NamedTuple):
    """Angles in radians."""

    parallactic_angle: Float[np.ndarray, " n"]
    hour_angle: Float[np.ndarray, " n"]
    elevation: Float[np.ndarray, " n"]
    xy_angle: Float[np.ndarray, " n"]  # what takes the parallactic angle's place on an X-Y mount


def pointing(antenna: np.ndarray, position: tuple[float, float], times: np.ndarray) -> Pointing:
    """The pointing at a J2000 `position` seen from ITRF `antenna` at MJD `times`.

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
        np.concatenate([setting.angle for setting in settings], axis=1),
        np.concatenate([setting.receptors for setting in settings], axis=1),
    )


def some_rows(setting: Setting, rows: np.ndarray | slice) -> Setting:
    at = Coordinates(*(values[:, rows] for values in setting.coordinates))
    return Setting(at, setting.angle[:, rows], setting.receptors[:, rows])


def make_setting(
    at: Coordinates, angle: Float[np.ndarray, "channels n"], receptors: Float[np.ndarray, "4 4"]
) -> Setting:
    """A setting from coordinates that are (n,) or (channels, n)."""
    return Setting(
        Coordinates(*map(np.atleast_2d, at)),
        angle,
        np.broadcast_to(receptors, (1, angle.shape[1], 4, 4)),
    )


def projection(setting: Setting) -> Float[np.ndarray, "channels n 4 4"]:
    """The Mueller matrices from the source to the receptors of an ideal feed."""
    return setting.receptors @ Receiver().projection(setting.angle)


def psrchive_pointing(
    antenna: np.ndarray, position: tuple[float, float], times: np.ndarray
) -> Pointing:
    """The pointing as PSRCHIVE has it: without precession, and at the geocentric latitude."""
    longitude, latitude = erfa.c2s(antenna)
    hour_angle = erfa.anpm(erfa.gmst82(erfa.DJM0, times) + longitude - position[0])
    return _pointing(hour_angle, position[1], latitude)


def _pointing(hour_angle: np.ndarray, declination: Any, latitude: float) -> Pointing:
    # An X-Y mount turns about an east-west axis, so its feed keeps square to the east point.
    east = np.arctan2(np.cos(hour_angle), np.sin(declination) * np.sin(hour_angle))
    _, elevation = erfa.hd2ae(hour_angle, declination, latitude)
    return Pointing(
        erfa.hd2pa(hour_angle, declination, latitude),
        hour_angle,
        elevation,
        east - np.pi / 2,
    )


@dataclass(frozen=True, eq=False)
class Geometry:
    """The orientation of the feed in each sub-integration of one archive. Angles are in radians."""

    archive: Archive
    pointing: Pointing
    feed_angle: Float[np.ndarray, " n"]
    sky_angle: Float[np.ndarray, " n"]  # by which the feed is turned on the source
    ionosphere: Float[np.ndarray, " n"]  # rad/m²

    def setting(
        self, epoch: float, channels: slice, rows: slice = slice(None), interstellar: bool = True
    ) -> Setting:
        """The setting of each channel and sub-integration, with times counted from MJD `epoch`."""
        archive = self.archive
        frequency = archive.frequencies[rows, channels].T
        angle = self.sky_angle[rows] - self.ionosphere[rows] * (LIGHT / frequency) ** 2
        if interstellar and archive.kind == "pulsar":
            angle -= faraday_rotation(archive, channels, rows)
        at = Coordinates(
            time=24 * (archive.times[rows] - epoch),
            frequency=frequency,
            parallactic_angle=self.pointing.parallactic_angle[rows],
            hour_angle=self.pointing.hour_angle[rows],
            elevation=self.pointing.elevation[rows],
            feed_angle=self.feed_angle[rows],
        )
        return make_setting(
            at, angle, archive.receiver.projection(basis=not archive.corrected("FD_CORR"))
        )


def find_geometry(archive: Archive) -> Geometry:
    antenna, mount = locate(archive)
    unknown, zero = np.full(archive.table.rows, np.nan), np.zeros(archive.table.rows)
    seen = Pointing(unknown, unknown, unknown, unknown)
    if antenna is not None and archive.position is not None:
        approximate = archive.overrides.parallactic_angle == "psrchive"
        compute = psrchive_pointing if approximate else pointing
        seen = compute(antenna, archive.position, archive.times)
    feed_angle, recorded = _feed_angle(archive)
    if archive.kind != "pulsar":
        return Geometry(archive, seen, feed_angle, sky_angle=zero, ionosphere=zero)
    ionosphere = archive.overrides.rotation_measure(archive.path, archive.times)
    if archive.corrected("PR_CORR"):
        sky_angle = zero
    elif archive.primary.word("FD_MODE").upper() == "CPA" and not recorded:
        # A feed that tracks the sky has FA_REQ as its position angle, unless its columns say more.
        sky_angle = feed_angle
    else:
        seen = seen._replace(parallactic_angle=_turn(archive, seen, mount, antenna))
        sky_angle = feed_angle + seen.parallactic_angle
    return Geometry(archive, seen, feed_angle, sky_angle, ionosphere)


def _turn(archive: Archive, seen: Pointing, mount: str, antenna: np.ndarray | None) -> np.ndarray:
    """The angle by which the mount turns the feed on the sky."""
    telescope, error = archive.primary.word("TELESCOP"), archive.primary.error
    if mount not in _MOUNTS:
        raise error(
            f"{telescope} has a {mount} mount, which is not supported. If that is wrong, "
            f"--set MOUNT to one of {', '.join(_MOUNTS)}"
        )
    if archive.overrides.parallactic_angle == "file":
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
    return seen.xy_angle if mount == "x-y" else seen.parallactic_angle


def faraday_rotation(
    archive: Archive, channels: slice, rows: slice = slice(None)
) -> Float[np.ndarray, "channels rows"]:
    """The position angle added on the way, and not yet taken out."""
    squared = (LIGHT / archive.frequencies[rows, channels].T) ** 2
    angle = np.zeros(squared.shape)
    if not archive.corrected("RM_CORR"):
        angle += archive.measure("RM") * (squared - (LIGHT / archive.centre_frequency) ** 2)
    if not archive.corrected("AUX_RM_C") and (extra := archive.optional("AUX_RM")) is not None:
        angle += np.nan_to_num(extra[rows]) * squared
    return angle


def _feed_angle(archive: Archive) -> tuple[np.ndarray, bool]:
    """The feed angle, and whether SUBINT records it. Its columns count only where they add up."""
    requested = np.full(archive.table.rows, archive.primary.number("FA_REQ") or 0.0)
    total, feed, parallactic = map(archive.optional, ("POS_ANG", "FD_ANG", "PAR_ANG"))
    if total is None or feed is None or parallactic is None:
        return np.radians(requested), False
    with np.errstate(invalid="ignore"):
        consistent = np.abs((total - feed - parallactic + 90) % 180 - 90) < _ADDS_UP
    recorded = bool(consistent.all() and np.any(total != 0))
    return np.radians(np.where(consistent, feed, requested)), recorded
