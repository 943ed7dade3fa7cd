"""A quasar of known polarization, observed on and off, as one measurement.

On and off may be a square wave in phase, or sub-integrations or files that differ in total power.
"""

from collections.abc import Sequence
from copy import copy
from typing import NamedTuple

import erfa
import numpy as np
from jaxtyping import Bool, Float

from jaxpolcal.arrays import or_one
from jaxpolcal.errors import CalibrationError
from jaxpolcal.formats.archive import Archive
from jaxpolcal.formats.quasars import QUASARS, Quasar
from jaxpolcal.formats.scan import Scan
from jaxpolcal.formats.standards import named_candle, nearest_candle
from jaxpolcal.model.measurements import Circumstances, Levels, Setting
from jaxpolcal.observing.diode import Plateau, measure_plateaus, steady_levels
from jaxpolcal.observing.geometry import find_geometry
from jaxpolcal.observing.settings import join_settings, projection

_DIODE = 0.5  # the least of a diode's power that is in the cross products; no quasar has so much
_BESIDE = 15  # degrees, beyond which a scan is of another source, and not one off the quasar
_DISTINCT = 6  # σ between on and off, over the band
_SETTLED = 0.03, 5  # the share of the step, and σ, by which a stretch may be off its level


class Known(NamedTuple):
    """A source whose polarization is given."""

    quasar: Quasar
    stokes: Float[np.ndarray, "channels 4"]
    angles: Float[np.ndarray, " n"]  # of the feed on the sky, while it was on
    levels: Levels  # with one row


def quasar_of(scan: Scan) -> Quasar | None:
    """The user's own; or a built-in one, by the scan's name or position."""
    if scan.overrides.quasar:
        return scan.overrides.quasar
    named = named_candle(scan.source)
    folded_pulsar = isinstance(scan, Archive) and scan.kind == "pulsar"
    candle = named[0] if named else None if folded_pulsar else nearest_candle(scan.position)
    return QUASARS.get(candle.name) if candle else None


def quasar_scans(archives: Sequence[Archive]) -> list[Archive]:
    """The scans that stand in for a diode. There are none if any scan shows a real one."""
    scans = [x for x in archives if quasar_of(x)]
    if scans and scans[0].overrides.quasar:  # which leaves the pulsars, if anything else is there
        scans = [x for x in scans if x.kind != "pulsar" or named_candle(x.source)] or scans
    elif any(x.kind == "diode" and x not in scans for x in archives):
        return []
    return [] if any(map(_shows_a_diode, scans)) else scans


def _step(archive: Archive) -> Plateau | None:
    """High less low, if most sub-integrations switch. A slew or noise makes a few seem to."""
    high, low = measure_plateaus([archive], quiet=True)
    return high.minus(low) if 2 * high.bins.any(0).sum() > archive.usable.any(1).sum() else None


def _shows_a_diode(archive: Archive) -> bool:
    if not (step := _step(archive)):
        return False
    stokes = step.averaged().stokes[step.bins.any(1), 0]
    return bool(np.median(np.hypot(*stokes[:, 2:].T) - _DIODE * stokes[:, 0]) > 0)


def _one_quasar(archives: Sequence[Archive]) -> Quasar:
    first, quasar = archives[0], quasar_of(archives[0])
    assert quasar
    for other in archives:
        apart = 0.0
        if first.position and other.position:
            apart = np.degrees(erfa.seps(*first.position, *other.position))
        if quasar_of(other) is not quasar or apart > _BESIDE:
            raise CalibrationError(
                f"{other.path}: is of {other.source}, {apart:.0f}° from {first.source} in "
                f"{first.path.name}. Give the scans on and beside one quasar alone"
            )
    return quasar


def measure_quasar(archives: Sequence[Archive], epoch: float) -> Known:
    first, quasar = archives[0], _one_quasar(archives)
    steps = list(map(_step, archives))
    if switched := [x for x, step in zip(archives, steps) if step]:
        rows = Plateau.joined([step for step in steps if step])
        archives, on = switched, np.ones(rows.bins.shape[1], bool)
        step = _mean(rows, on)
    else:
        rows = Plateau.joined(list(map(steady_levels, archives)))
        on, off = _on_and_off(rows, first)
        step = _mean(rows, on).minus(_mean(rows, off))

    geometries = [find_geometry(_on_the_sky(archive)) for archive in archives]
    setting = join_settings([x.setting(epoch, slice(None), interstellar=False) for x in geometries])
    share = _shares(rows, on)
    # The mean of the data is the response to the mean of the projections, however those differ.
    mean = np.einsum("cn,cnij->cij", share, np.nan_to_num(projection(setting)))[:, None]
    mean[~share.any(1)] = np.eye(4)
    middle = np.flatnonzero(on)[[on.sum() // 2]]
    at = Circumstances(*(values[:, middle] for values in setting.coordinates))
    shape = step.bins.shape
    levels = Levels(
        setting=Setting(at, np.zeros(shape), mean),
        data=step.stokes,
        whitening=step.whitening(),
        mix=np.ones((*shape, 1)),
        fit_flux=np.zeros(shape, bool),
        own_gains=np.full(shape, -1),
    )
    angles = np.concatenate([geometry.sky_angle for geometry in geometries])[on]
    return Known(quasar, quasar.stokes(first.frequency), angles, levels)


def _on_the_sky(archive: Archive) -> Archive:
    """Unlike a diode, the quasar turns with the sky."""
    turning = copy(archive)
    turning.kind = "pulsar"
    return turning


def _shares(rows: Plateau, chosen: np.ndarray) -> Float[np.ndarray, "channels n"]:
    weight = (rows.bins > 1) * chosen
    return weight / or_one(weight.sum(1, keepdims=True))


def _mean(rows: Plateau, chosen: np.ndarray) -> Plateau:
    share = _shares(rows, chosen)
    stokes = np.einsum("cn,cni->ci", share, rows.stokes)
    covariance = np.einsum("cn,cnij->cij", share**2, rows.covariance)
    parts = stokes, covariance, np.sum(rows.bins * chosen, 1), np.sum(rows.spikes * chosen, 1)
    return Plateau(*(part[:, None] for part in parts))


def _on_and_off(rows: Plateau, first: Archive) -> tuple[Bool[np.ndarray, " n"], ...]:
    """Two levels of total power over the band. Anything between is a slew, and is left out."""
    usable = rows.bins > 1
    intensity = np.ma.masked_array(rows.stokes[..., 0], ~usable)
    noise = np.ma.median(np.ma.masked_array(rows.covariance[..., 0, 0], ~usable), axis=1) ** 0.5
    sigmas = (intensity - intensity.min(1, keepdims=True)) / noise[:, None]
    power = np.ma.median(sigmas, axis=0).filled(np.nan)
    error = 1.25 / np.sqrt(max(usable.any(1).sum(), 1))  # of that median
    ordered = np.sort(power[np.isfinite(power)])
    if len(ordered) > 1:
        below = np.arange(1, len(ordered))
        apart = np.cumsum(ordered - ordered.mean())[:-1] ** 2 / below / below[::-1]
        low, high = map(np.median, np.split(ordered, [apart.argmax() + 1]))
        allowed = max(_SETTLED[0] * (high - low), _SETTLED[1] * error)
        on, off = np.abs(power - high) <= allowed, np.abs(power - low) <= allowed
        if high - low > max(_DISTINCT * error, 2 * allowed) and np.mean(on | off) >= 0.5:
            return on, off
    raise CalibrationError(
        f"{first.path}: shows neither a switched diode, nor two steady levels of power on and off "
        "the quasar. Give both pointings, at the same gains"
    )
