"""The scale of the cross products as the noise shows it, whatever the sources' polarization.

For Gaussian fields, var(CR) + var(CI) = √(var(AA) var(BB)) behind any Jones matrix. Compression, or
a wrong scale on the cross products, breaks that. Decorrelation does not, so this can only accuse.
"""

import numpy as np
from jaxtyping import Float

from jaxpolcal.fitting.attempt import Attempt
from jaxpolcal.fitting.changes.evidence import Evidence
from jaxpolcal.fitting.changes.jitter import is_weighed_down
from jaxpolcal.fitting.remarks import Remark
from jaxpolcal.observing.noise import SIGMA_PER_MEDIAN_DEVIATION
from jaxpolcal.observing.states import OfPulsar
from jaxpolcal.solution.kinds import Finding
from jaxpolcal.solution.record import Trend
from jaxpolcal.solution.statements import state

_TO_RECEPTORS = np.array([[1, 1, 0, 0], [1, -1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
_SYSTEMATIC = 0.003  # as from gains that change during the track
_FARTHEST = 0.3  # beyond which the noise is not a radiometer's
_OUTLYING, _CLEAR = 3, 4  # σ, for a channel and for the band
_FEWEST = 4  # channels, whose scatter gives the error


def wrong_cross_scale(attempt: Attempt, evidence: Evidence) -> list[Remark]:
    """If the noise that was measured in the pulsars' archives clearly shows one, which the pulsars
    themselves neither show nor rule out."""
    frequency, noise = _receptor_noise(attempt)
    if len(noise) < _FEWEST:
        return []
    powers = np.sqrt(noise[:, 0, 0] * noise[:, 1, 1])
    sizes = np.log((noise[:, 2, 2] + noise[:, 3, 3]) / powers) / 2
    size, scatter = _robust_moments(sizes)
    # What both powers share, as of a bright pulse's fine structure, passes for a loss. Leakage
    # makes them share some noise too, and that part shows in their covariance with CR and CI.
    leaked = np.sum(noise[:, 0, 2:] * noise[:, 1, 2:], axis=1) / powers
    shared, _ = _robust_moments((noise[:, 0, 1] - leaked) / powers / 2)
    error = np.linalg.norm([scatter / np.sqrt(len(sizes)), shared * (size < 0), _SYSTEMATIC])
    if not _CLEAR * error < abs(size) < _FARTHEST or _is_decided(attempt, evidence, size):
        return []
    if size < 0 and is_weighed_down(attempt):  # single pulses add more to the powers than to these
        return []
    labels = "Frequency (MHz)", "Excess noise in CR and CI (%)"
    series = 100 * np.array(np.broadcast_arrays(sizes, scatter, size))
    trend = Trend(Finding.CROSS_NOISE, *labels, frequency, *series)
    return [Remark(state(Finding.CROSS_NOISE, size=size, beyond=abs(size)), 0, trend)]


def _is_decided(attempt: Attempt, evidence: Evidence, size: float) -> bool:
    """Whether such a fault is fitted, or else is known to be under half of that size. Too strong
    a cross product is a negative loss."""
    name, model = "cross_loss", attempt.model
    if name not in evidence.likelihood.places or model.of(name, "compression"):
        return bool(model.of(name, "compression"))
    (gradient,), ((curvature,),) = evidence.likelihood.given(model.components, [name]).quadratic
    half = abs(size) / 2 * np.linalg.norm(model.space[name].shape)
    return bool(half * curvature + np.sign(size) * gradient > _OUTLYING * np.sqrt(abs(curvature)))


def _receptor_noise(attempt: Attempt) -> tuple[np.ndarray, Float[np.ndarray, "n 4 4"]]:
    """The covariance of AA, BB, CR and CI in each channel of each track, and its frequency."""
    tracks = [
        np.einsum("cnki,cnkj->cij", track.whitening, track.whitening)
        for source, track in zip(attempt.plan.run.tracks, attempt.data.problem.tracks)
        if isinstance(source, OfPulsar) and track.weights is None
    ]
    frequency = attempt.plan.run.frequency
    weight = np.reshape(tracks, (len(tracks), len(frequency), 4, 4))
    good = attempt.channels.trusted & (np.linalg.slogdet(weight).sign > 0)
    noise = _TO_RECEPTORS @ np.linalg.inv(weight[good]) @ _TO_RECEPTORS.T
    return np.broadcast_to(frequency, good.shape)[good], noise


def _robust_moments(values: np.ndarray) -> tuple[float, float]:
    """The mean and standard deviation."""
    middle = np.median(values)
    reach = _OUTLYING * SIGMA_PER_MEDIAN_DEVIATION * np.median(np.abs(values - middle))
    held = np.clip(values, middle - reach, middle + reach)
    return float(held.mean()), float(held.std(ddof=1))
