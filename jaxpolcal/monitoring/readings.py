"""What one night says of the receiver by itself, in quantities that its gains do not affect."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpolcal.arrays import differentiated, where_leading
from jaxpolcal.formats.archive import Archive
from jaxpolcal.formats.flux_cal import FluxCal
from jaxpolcal.observing.diode import Plateau, measure_plateaus
from jaxpolcal.observing.noise import colouring
from jaxpolcal.solution.front_end import NAMES, FrontEnd, has_diode, mueller_factor, values_of
from jaxpolcal.solution.record import columns_of
from jaxpolcal.solution.response_error import unmodelled
from jaxpolcal.solution.solution import Solution

# Besides the feed's and the diode's own parameters, these are read. Fluxes are logarithms.
BOOST = "boost"  # along V, from the frame of the night's standard to the common one
SYSTEM = "system"  # in units of the diode
# What every scan of the diode shows: its coherence, and the polarization of the system's noise.
SIGNATURE = ("coherence", "system.1", "system.2", "system.3")
DIODE_FLUX, SYSTEM_FLUX = "diode flux", "system flux"  # in mJy, as if the receptors were orthogonal
CANDLE = ("candle.1", "candle.2", "candle.3")  # its polarization, before the feed is undone
WANDER = "wander", "gain wander"  # in an hour: of the gain-free Mueller matrix, and of its gain

_DETECTED = 10  # σ of the diode's polarization, below which a ratio to it is not Gaussian


class Reading(NamedTuple):
    """Each is (channels,)."""

    frequency: np.ndarray
    value: np.ndarray  # NaN where there is none
    variance: np.ndarray
    common: np.ndarray  # the part of that which the channels have in common


Readings = dict[str, Reading]


def _reading(frequency: np.ndarray, *fields: np.ndarray | float) -> Reading:
    return Reading(*np.broadcast_arrays(frequency, *fields, 0.0)[:4])


def mean_readings(several: Sequence[Readings]) -> Readings:
    """Of those that have the channels of the first."""
    means = {}
    for name, first in several[0].items() if several else ():
        alike = [x[name] for x in several if np.array_equal(x[name].frequency, first.frequency)]
        _, values, variances, _ = np.array(alike).swapaxes(0, 1)
        with np.errstate(all="ignore"):
            weights = np.nan_to_num(np.isfinite(values) / variances)
            total = weights.sum(0)
            means[name] = _reading(
                first.frequency, np.nansum(weights * values, 0) / total, 1 / total
            )
    return means


def of_solution(solution: Solution) -> Readings:
    """Its feed and diode, given in the common frame."""
    common, found = solution.common_covariance, {}
    for name in (x for x in FrontEnd.of(solution).free if x in solution.names):
        (k,) = columns_of(solution, [name])
        beyond = (unmodelled(solution) / mueller_factor(name)) ** 2
        variances = solution.covariance[:, k, k], 0.0 if common is None else common[:, k, k]
        found[name] = _reading(
            solution.frequency, solution.values[:, k], *(x + beyond for x in variances)
        )
    return found


def of_match(solution: Solution) -> Readings:
    """From a solution that is still in its standard's frame."""
    front_end = FrontEnd.of(solution)
    if front_end.receiver.circular and not has_diode(solution):
        return {}
    move, slopes = differentiated(front_end.to_common_frame, values_of(solution))
    own = columns_of(solution, [name for name in NAMES if name in solution.names])
    slope, covariance = slopes[:, :1, : len(own)], solution.covariance[:, own][..., own]
    variance = (slope @ covariance @ slope.mT)[:, 0, 0] + (unmodelled(solution) / 2) ** 2
    return {
        BOOST: _reading(solution.frequency, np.where(solution.valid, move[:, 0], np.nan), variance)
    }


def of_track(solution: Solution) -> Readings:
    """The largest change within an hour, in the root mean square over the track."""
    start, stop = solution.spans[0]
    mjd = solution.epoch + np.linspace(start, stop, 2 + int(stop - start)) / 24
    matrices = solution.mueller(mjd)
    change = np.abs(np.diff(matrices / matrices[..., :1, :1], axis=0)).max((2, 3))
    unknown = 0.0 if solution.term_error is None else solution.term_error
    wander = np.sqrt(np.mean(change**2, axis=0) + np.square(unknown))
    gain = np.sqrt(np.mean(np.diff(np.log(matrices[..., 0, 0]), axis=0) ** 2, axis=0))
    return {name: _reading(solution.frequency, x, 1.0) for name, x in zip(WANDER, (wander, gain))}


def by_ideal_diode(stokes: np.ndarray, diode: np.ndarray) -> Float[np.ndarray, "*n 4"]:
    """Stokes parameters in receptor order, after the gains that would make the diode ideal."""
    (i, q, u, v), (di, dq, du, dv) = np.moveaxis(stokes, -1, 0), np.moveaxis(diode, -1, 0)
    first, second = (i + q) / (di + dq), (i - q) / (di - dq)
    cross = (u + 1j * v) * np.exp(-1j * np.arctan2(dv, du)) / np.sqrt(di**2 - dq**2)
    return np.stack([(first + second) / 2, (first - second) / 2, cross.real, cross.imag], -1)


class _Levels(NamedTuple):
    """The low level by the ideal diode, and then the diode's coherence."""

    values: Float[np.ndarray, "channels 5"]
    covariance: Float[np.ndarray, "channels 5 5"]


def _levels(archive: Archive) -> _Levels:
    def calibrated(levels: np.ndarray) -> np.ndarray:
        high, low = levels[..., :4], levels[..., 4:]
        coherence = by_ideal_diode(high - low, high - low)[..., 2:3]
        return np.concatenate([by_ideal_diode(low, high - low), coherence], axis=-1)

    def noise(plateau: Plateau) -> np.ndarray:
        root = colouring(plateau.whitening())[:, 0]
        return root @ root.mT

    high, low = (x.averaged() for x in measure_plateaus([archive], quiet=True))
    diode, covariance = high.minus(low), np.zeros((archive.channels, 8, 8))
    covariance[:, :4, :4], covariance[:, 4:, 4:] = noise(high), noise(low)
    power = np.sum(diode.stokes[:, 0, 2:] ** 2, axis=1)
    seen = (diode.bins[:, 0] > 1) & (power > _DETECTED**2 * diode.covariance[:, 0, 0, 0])
    unit = np.where(seen, np.sqrt(power), np.nan)[:, None]
    values, slopes = differentiated(
        calibrated, np.hstack([high.stokes[:, 0], low.stokes[:, 0]]) / unit
    )
    slopes /= unit[..., None]
    return _Levels(where_leading(seen, values, np.nan), slopes @ covariance @ slopes.mT)


def _fractions(frequency: np.ndarray, levels: _Levels) -> list[Reading]:
    """The logarithm of total intensity, and the three fractions of it."""

    def fractions(x: np.ndarray) -> np.ndarray:
        return np.concatenate([np.log(x[..., :1]), x[..., 1:4] / x[..., :1], x[..., 4:]], axis=-1)

    values, slopes = differentiated(fractions, levels.values)
    variances = np.diagonal(slopes @ levels.covariance @ slopes.mT, axis1=1, axis2=2)
    values = where_leading(np.isfinite(values).all(1), values, np.nan)
    return [_reading(frequency, *pair) for pair in zip(values.T, variances.T)]


def of_diode(archive: Archive) -> Readings:
    with np.errstate(all="ignore"):  # flagged channels become NaN
        found = _fractions(archive.frequency, _levels(archive))
    return dict(zip([SYSTEM, *SIGNATURE[1:], SIGNATURE[0]], found))


def _mean_levels(archives: Sequence[Archive]) -> _Levels:
    """Pointings on opposite sides of a candle count alike, which cancels a gradient in the sky."""
    values, covariance = map(np.array, zip(*map(_levels, archives)))
    count = np.isfinite(values[..., :1]).sum(0)
    return _Levels(np.nansum(values, 0) / count, np.nansum(covariance, 0) / count[..., None] ** 2)


def of_candle(scale: FluxCal, on: Sequence[Archive], off: Sequence[Archive]) -> Readings:
    with np.errstate(all="ignore"):
        first, second = _mean_levels(on), _mean_levels(off)
        candle = _Levels(first.values - second.values, first.covariance + second.covariance)
        found = dict(zip(CANDLE, _fractions(scale.frequency, candle)[1:]))
        for name, flux, error in [
            (DIODE_FLUX, scale.diode, scale.diode_error),
            (SYSTEM_FLUX, scale.system, scale.system_error),
        ]:
            total = flux.sum(0)
            found[name] = _reading(scale.frequency, np.log(total), np.sum(error**2, 0) / total**2)
    return found
