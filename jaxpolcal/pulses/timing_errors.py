"""The errors of matched pulses, with the noise that only several of them can show."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpolcal.pulses.jitter import Series, jitter_of, scatter_of, without_steady_part
from jaxpolcal.pulses.matching import Pulse
from jaxpolcal.pulses.scatter import variance_between_channels

_BETWEEN_NIGHTS = 2 / 24  # days without data, after which the ephemeris may miss by another amount


class Errors(NamedTuple):
    total: Float[np.ndarray, "2 2"]  # the covariance of a pulse's `lags`
    rotation: float  # the standard error of its RM


class Pooled(NamedTuple):
    each: list[Errors]
    unexplained: bool  # whether the lags scatter by more than those


def least_error(covariance: Float[np.ndarray, "*n 2 2"]) -> Float[np.ndarray, "*n 2"]:
    """(1, λ² − reference) where the lag does not depend on the DM."""
    slope = covariance[..., 1, 1]
    offset = -covariance[..., 0, 1] / np.where(slope > 0, slope, np.inf)
    return np.stack([np.ones(offset.shape), offset], axis=-1)


def timing_errors(
    matched: Sequence[Pulse], mjd: np.ndarray, seconds: np.ndarray, wideband: bool
) -> Pooled:
    """Of pulses that have one source and one band, and so the same jitter."""
    pulses: Any = Pulse._make(map(np.array, zip(*matched)))
    own, at = pulses.covariance, least_error(pulses.covariance)
    total = own + _between_channels(pulses, seconds)
    radiometer, variance = (np.einsum("ni,nij,nj->n", at, x, at) for x in (own, total))

    order, night = np.argsort(mjd), np.zeros(len(mjd), int)
    night[order] = np.cumsum(np.diff(mjd[order], prepend=mjd.min()) > _BETWEEN_NIGHTS)
    lags = np.sum(pulses.lags * at, axis=1)
    lags[order] = np.unwrap(lags[order], period=1)
    series = Series(lags, variance, seconds, mjd, night)
    jitter, unexplained = jitter_of(series, pulses.probes * np.sqrt(radiometer)[:, None])

    rotation = pulses.rotation_error**2 * np.maximum(pulses.reduced_chi_squared, 1)
    if wideband and jitter:  # which need not be alike across the band
        slopes = series._replace(values=pulses.lags[:, 1], variance=total[:, 1, 1])
        extra = scatter_of(slopes, most=jitter * np.median(slopes.variance / variance)) / seconds
        along = np.column_stack([-at[:, 1], at[:, 0]])
        total += np.einsum("n,ni,nj->nij", extra, along, along)
        if np.isfinite(rotation).all():
            measures = series._replace(values=pulses.rotation_measure, variance=rotation)
            rotation += scatter_of(measures, most=np.inf) / seconds
    total[:, 0, 0] += jitter / seconds
    return Pooled(list(map(Errors, total + pulses.of_template, np.sqrt(rotation))), unexplained)


def _between_channels(pulses: Any, seconds: np.ndarray) -> Float[np.ndarray, "n 2 2"]:
    """Self-noise, and jitter that differs between channels, scatter their lags."""
    own = without_steady_part(pulses.own_lags, pulses.own_weights) * np.sqrt(seconds)[:, None]
    variance = variance_between_channels(own, pulses.own_weights / seconds[:, None], fitted=2)
    return pulses.influence.mT @ pulses.influence * (variance / seconds)[:, None, None]
