"""From the sky to the receptors: the mount, the feed angle, Faraday rotation and the basis."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Complex, Float

from jaxpolcal.arrays import LIGHT
from jaxpolcal.formats.jones_table import JonesTable
from jaxpolcal.formats.receiver import Receiver
from jaxpolcal.formats.scan import Scan
from jaxpolcal.model.algebra import mueller
from jaxpolcal.model.measurements import Circumstances, Setting
from jaxpolcal.observing.ionosphere import rotation_measure
from jaxpolcal.observing.mounts import (
    MOUNTS,
    Pointing,
    dipoles,
    mount_angle,
    pointing,
    pointing_at,
    psrchive_pointing,
)
from jaxpolcal.observing.settings import make_setting
from jaxpolcal.observing.sites import locate, warn_of_guesses
from jaxpolcal.observing.tables import check_coverage, table_mueller

_ADDS_UP = 1.8  # degrees within which POS_ANG must be FD_ANG + PAR_ANG, as in PSRCHIVE
_HORIZON = np.radians(-1)  # which allows for refraction
_DISAGREEING = np.radians(10)  # far more than PAR_ANG gains by being for the start of a row
_SIDEREAL_RATE = 7.292115e-5  # radians a second
_INSTANTS = 32  # at which the angle is taken within a sub-integration
_BEAM_CADENCE = 0.5 / 24  # days: a beam model that is further away in time is worth a warning


@dataclass(frozen=True, eq=False)
class Geometry:
    """The orientation of the feed in each sub-integration of one archive. Angles are in radians."""

    archive: Scan
    pointing: Pointing
    feed_angle: Float[np.ndarray, " n"]
    sky_angle: Float[np.ndarray, " n"]  # by which the feed is turned on the source
    ionosphere: Float[np.ndarray, " n"]  # rad/m²
    # A projection that is more than that turn: Mueller matrices on I, Q, U, V, or a beam model.
    beam: Float[np.ndarray, "n 4 4"] | JonesTable | None = None
    turned: Float[np.ndarray, " n"] | None = None  # the part of `sky_angle` that is in `beam`
    mount: str | None = None  # if the sky turns as it does for one

    @property
    def turning(self) -> Complex[np.ndarray, " n"]:
        """The mean of exp(2iΦ) over each sub-integration, with Φ counted from its middle. Its
        modulus is what is left of the linear polarization."""
        seen, seconds = self.pointing, self.archive.optional("TSUBINT")
        if self.mount is None or seconds is None or not np.isfinite(seen.latitude):
            return np.ones(len(self.sky_angle), complex)
        parts = np.r_[0, (np.arange(_INSTANTS) + 0.5) / _INSTANTS - 0.5][:, None]
        hour_angle = seen.hour_angle + _SIDEREAL_RATE * np.nan_to_num(seconds) * parts
        middle, *angles = mount_angle(
            self.mount, pointing_at(hour_angle, seen.declination, seen.latitude)
        )
        return np.nan_to_num(np.mean(np.exp(2j * (angles - middle)), axis=0), nan=1)

    @cached_property
    def removed(self) -> Float[np.ndarray, " n"]:
        """How much of an ionosphere that the user gave has already been taken out of the data."""
        archive = self.archive
        given = archive.overrides.has_ionosphere and archive.kind == "pulsar"
        if given and archive.corrected("AUX_RM_C"):
            return auxiliary_measure(archive)
        return np.zeros(len(self.ionosphere))

    def setting(
        self, epoch: float, channels: slice, rows: slice = slice(None), interstellar: bool = True
    ) -> Setting:
        """The setting of each channel and sub-integration, with times counted from MJD `epoch`."""
        archive = self.archive
        frequency = archive.frequencies[rows, channels].T
        left = self.ionosphere[rows] - self.removed[rows]
        angle = self.sky_angle[rows] - left * (LIGHT / frequency) ** 2
        if interstellar and archive.kind == "pulsar":
            angle -= faraday_rotation(archive, channels, rows)
        at = Circumstances(
            time=24 * (archive.times[rows] - epoch),
            frequency=frequency,
            parallactic_angle=self.pointing.parallactic_angle[rows],
            hour_angle=self.pointing.hour_angle[rows],
            elevation=self.pointing.elevation[rows],
            feed_angle=self.feed_angle[rows],
            declination=self.pointing.declination[rows],
        )
        left_in = archive.overrides.projection is False
        receptors = archive.receiver.projection(basis=not (left_in or archive.corrected("FD_CORR")))
        if self.turned is not None:
            unturned = Receiver().projection(-self.turned[rows])
            receptors = receptors @ self._beam(channels, rows) @ unturned
        return make_setting(at, angle, receptors)

    def _beam(self, channels: slice, rows: slice) -> Float[np.ndarray, "#channels n 4 4"]:
        if not isinstance(self.beam, JonesTable):
            assert self.beam is not None
            return self.beam[None, rows]
        order = np.eye(4)[self.archive.receiver.order]
        return order.T @ table_mueller(self.beam, self.archive, channels, rows) @ order

    def with_beam(self, beam: np.ndarray | JonesTable) -> "Geometry":
        """The beam's own turn is kept apart, since the fit's first steps follow that angle."""
        geometry = replace(self, beam=beam)
        spread = slice(None, None, max(self.archive.channels // 8, 1))
        m = np.nansum(geometry._beam(spread, slice(None)), axis=0)
        turned = np.arctan2(m[:, 1, 2] - m[:, 2, 1], m[:, 1, 1] + m[:, 2, 2]) / 2
        seen = self.pointing._replace(parallactic_angle=turned - self.feed_angle)
        return replace(geometry, pointing=seen, sky_angle=turned, turned=turned)


def find_geometry(archive: Scan) -> Geometry:
    (antenna, mount), overrides = locate(archive), archive.overrides
    unknown, zero = np.full(archive.table.rows, np.nan), np.zeros(archive.table.rows)
    seen = Pointing(unknown, unknown, unknown, unknown, np.nan)
    if antenna is not None and archive.position is not None:
        compute = psrchive_pointing if overrides.parallactic_angle == "psrchive" else pointing
        seen = compute(antenna, archive.position, archive.times)
    feed_angle, position_angle = _feed_angles(archive)
    geometry = Geometry(archive, seen, feed_angle, sky_angle=zero, ionosphere=zero)
    if archive.kind != "pulsar" or overrides.projection is False:
        return geometry

    geometry = replace(geometry, ionosphere=rotation_measure(archive))
    if archive.corrected("PR_CORR"):
        return geometry
    if isinstance(overrides.projection, JonesTable):
        check_coverage(overrides.projection, archive, _BEAM_CADENCE)
        return geometry.with_beam(overrides.projection)
    if archive.primary.word("FD_MODE").upper().startswith("CPA"):
        return replace(geometry, sky_angle=position_angle)

    if overrides.parallactic_angle == "file":
        angle = _recorded_angle(archive)
    elif mount == "equatorial":
        angle = zero
    else:
        _check(archive, seen, mount, antenna)
        if mount == "fixed-dipole":
            return geometry.with_beam(Receiver().projection(feed_angle) @ mueller(dipoles(seen)))
        angle = mount_angle(mount, seen)
    seen = seen._replace(parallactic_angle=angle)
    turns = mount if mount in ("alt-az", "x-y", "kraus") else None
    return replace(geometry, pointing=seen, sky_angle=feed_angle + angle, mount=turns)


def _recorded_angle(archive: Scan) -> np.ndarray:
    angle = archive.optional("PAR_ANG")
    if angle is None or not np.isfinite(angle).all():
        raise archive.primary.error("has no usable PAR_ANG column; use --parallactic-angle exact")
    return np.radians(angle)


def _check(archive: Scan, seen: Pointing, mount: str, antenna: np.ndarray | None) -> None:
    """Refuses a geometry that cannot be computed or cannot be true."""
    telescope, error = archive.primary.word("TELESCOP"), archive.primary.error
    if mount not in MOUNTS:
        raise error(
            f"{telescope} has a {mount} mount, which is not supported. Give --projection a beam "
            f"model, or --set MOUNT to one of {', '.join(MOUNTS)}"
        )
    if antenna is None:
        raise error(
            "the site is unknown: ANT_X, ANT_Y and ANT_Z give no place on Earth, and "
            f"TELESCOP = {telescope!r} is not a known observatory. Use --set for either"
        )
    if archive.position is None or not any(archive.position):
        raise error("the source's position is unknown; use --set RA=hh:mm:ss and DEC=dd:mm:ss")
    if (order := archive.table.word("INT_TYPE").upper()).startswith("BIN"):
        raise error(f"its rows are in order of orbit (INT_TYPE = {order}), so have no one angle")
    lowest = seen.elevation[archive.usable.any(1)].min(initial=np.inf)
    if lowest < _HORIZON:
        raise error(
            f"the source would be {-np.degrees(lowest):.0f}° below the horizon at {telescope}, so "
            "the site, the position or the time is wrong. Use --set for TELESCOP, RA, DEC or "
            "STT_IMJD and STT_SMJD, or else --parallactic-angle file"
        )
    warn_of_guesses(archive, mount)
    recorded = archive.optional("PAR_ANG")
    if mount == "alt-az" and recorded is not None and np.all(recorded != 0):
        with np.errstate(invalid="ignore"):
            apart = np.abs(np.sin(np.radians(recorded) - seen.parallactic_angle))
        if np.median(apart) > np.sin(_DISAGREEING):
            archive.overrides.warn_once(
                f"the PAR_ANG column is over {np.degrees(_DISAGREEING):.0f}° from the angle that "
                "the site, position and time give, which is used. --parallactic-angle file takes "
                "the column instead"
            )


def auxiliary_measure(archive: Scan) -> Float[np.ndarray, " n"]:
    """AUX_RM, in which PSRCHIVE keeps the ionosphere's."""
    stored = archive.optional("AUX_RM")
    return np.zeros(archive.table.rows) if stored is None else np.nan_to_num(stored)


def faraday_rotation(
    archive: Scan,
    channels: slice,
    rows: slice = slice(None),
    parts: Collection[str] = ("RM_CORR", "AUX_RM_C"),
) -> Float[np.ndarray, "channels rows"]:
    """The position angle added on the way, and not yet taken out. Its `parts` are named by the
    columns of HISTORY that say when they have been."""
    parts = [part for part in parts if not archive.corrected(part)]
    squared = (LIGHT / archive.frequencies[rows, channels].T) ** 2
    angle = np.zeros(squared.shape)
    if "RM_CORR" in parts:
        angle += archive.measure("RM") * (squared - (LIGHT / archive.centre_frequency) ** 2)
    if "AUX_RM_C" in parts and not archive.overrides.has_ionosphere:
        angle += auxiliary_measure(archive)[rows] * squared
    return angle


def _feed_angles(archive: Scan) -> tuple[np.ndarray, np.ndarray]:
    """The feed's angle on the mount, and on the sky if it tracks that. Both are FA_REQ, unless
    SUBINT's columns add up and nothing overrides them."""
    requested = np.full(archive.table.rows, archive.primary.number("FA_REQ") or 0.0)
    total, feed, parallactic = map(archive.optional, ("POS_ANG", "FD_ANG", "PAR_ANG"))
    recorded = np.zeros(len(requested), bool)
    if total is not None and not {"FA_REQ", "FD_MODE"} & set(archive.set_cards["PRIMARY"]):
        parts = sum(x for x in (feed, parallactic) if x is not None)
        with np.errstate(invalid="ignore"):
            recorded = np.abs((total - parts + 90) % 180 - 90) < _ADDS_UP
    galactic = archive.primary.word("FD_MODE").upper().startswith("GPA")
    needed = archive.kind == "pulsar" and archive.overrides.projection is True
    if galactic and needed and not recorded.all() and not archive.corrected("PR_CORR"):
        raise archive.primary.error(
            "the feed tracks Galactic position angle (FD_MODE = GPA), and SUBINT does not record "
            "its angle. Use --set FD_MODE=CPA, with FA_REQ as its position angle on the sky"
        )
    on_mount, on_sky = (np.where(recorded, 0 if x is None else x, requested) for x in (feed, total))
    return np.radians(on_mount), np.radians(on_sky)
