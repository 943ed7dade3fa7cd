"""Where a solution's own source was, for a model that depends on that."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxpolcal.errors import CalibrationError
from jaxpolcal.formats.fits import FitsFile
from jaxpolcal.formats.receiver import read_antenna, read_position
from jaxpolcal.model.matrices import follows_pointing, lacking
from jaxpolcal.model.measurements import Circumstances
from jaxpolcal.model.responses import Response
from jaxpolcal.observing import mounts
from jaxpolcal.observing.sites import find_site
from jaxpolcal.solution.links import follows_elevation
from jaxpolcal.solution.record import SolutionRecord

log = logging.getLogger(__name__)

ANGLES = ("parallactic_angle", "hour_angle", "elevation", "feed_angle", "declination")
_INSTANT = 1e-3  # hours
_SAME = np.radians(1)


def circumstances(
    solution: SolutionRecord, hours: Float[np.ndarray, " n"], pointing: Mapping[str, Any] = {}
) -> Circumstances:
    """(channels, n). The angles that are not given follow the track, or else are the epoch's."""
    angles: dict[str, Any] = dict(zip(ANGLES, (*solution.pointing, np.nan)))
    if (track := solution.track) is not None:
        known = {name: getattr(track, name) for name in ANGLES}
        angles = {name: _interpolated(hours, track.time, x) for name, x in known.items()}
    own = {"time": hours, "frequency": solution.frequency[:, None], **angles, **pointing}
    return Circumstances(*np.broadcast_arrays(*Circumstances(**own)))


def _interpolated(hours: np.ndarray, times: np.ndarray, angles: np.ndarray) -> np.ndarray:
    found = np.interp(hours, times, np.unwrap(angles))
    nearest = angles[np.searchsorted((times[1:] + times[:-1]) / 2, hours)]
    return nearest + (found - nearest + np.pi) % (2 * np.pi) - np.pi


def at_epoch(solution: SolutionRecord) -> Circumstances:
    """The circumstances (channels, 1) to which a solution refers."""
    return circumstances(solution, np.zeros(1), dict(zip(ANGLES, solution.pointing)))


def lacking_in(code: Sequence[Response], at: Circumstances) -> list[str]:
    return list(dict.fromkeys(name for response in code for name in lacking(response, at)))


def following(
    solution: SolutionRecord, code: Sequence[Response], hours: Float[np.ndarray, " n"]
) -> Circumstances:
    """From the stored track where there is one, and elsewhere from the header's site and source."""
    at, known = circumstances(solution, hours), np.abs(hours) < _INSTANT
    for start, stop in solution.spans if solution.track is not None else ():
        known |= (hours > start - _INSTANT) & (hours < stop + _INSTANT)
    if known.all() or not (follows_elevation(solution) or any(map(follows_pointing, code))):
        return at
    computed = circumstances(solution, hours, _from_header(solution, hours))
    if not lacking_in(code, computed):
        return Circumstances(*(np.where(known, *pair) for pair in zip(at, computed)))
    log.warning(
        f"the model {solution.model!r} depends on the pointing, which the solution does not hold "
        "for all of those times, so the nearest is used. Give it, as in "
        'pointing={"elevation": radians}'
    )
    return at


def _from_header(solution: SolutionRecord, hours: np.ndarray) -> dict[str, Any]:
    """NaN unless it gives the stored pointing at the stored hour angle."""
    angles, antenna, position = dict.fromkeys(ANGLES, np.nan), None, None
    with suppress(CalibrationError):
        primary = FitsFile(Path("the solution"), solution.header or b" ").primary
        antenna, position = read_antenna(primary), read_position(primary)
        if antenna is None and (site := find_site(primary.word("TELESCOP"), None)):
            antenna = np.array(site.position)
    if antenna is None or position is None or not np.isfinite(antenna).all():
        return angles
    seen = mounts.pointing(antenna, position, solution.epoch + hours / 24)
    angle, hour, elevation, feed_angle = solution.pointing
    then = mounts.pointing_at(np.array(hour), seen.declination[0], seen.latitude)
    if not abs(then.elevation - elevation) < _SAME:
        return angles
    angles |= {name: getattr(seen, name, feed_angle) for name in ANGLES}
    other_mount = not abs(np.sin(then.parallactic_angle - angle)) < _SAME
    return angles | ({"parallactic_angle": np.nan} if other_mount else {})
