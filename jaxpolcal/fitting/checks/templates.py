"""What a template's own noise, and its mismatch with the pulsar, can do to the response."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from jaxpolcal.arrays import or_one
from jaxpolcal.fitting.attempt import Attempt
from jaxpolcal.fitting.checks.cells import FLUX, JONES, Cells, less, less_steady
from jaxpolcal.fitting.remarks import DIRECTIONS, Remark
from jaxpolcal.observing.template import Matched
from jaxpolcal.solution.kinds import Finding
from jaxpolcal.solution.record import Trend
from jaxpolcal.solution.statements import state

_CHANCE = 1e-4  # of a false alarm
_SHOWING = 9  # of the 16 ways in which a template can be wrong, no Jones matrix hides these
_UNSEEN = 4  # times the mismatch that shows, for a turn about V or a boost along it, which cannot
_OF_NOISE = 3  # times its noise, which is all of a template's error only if it is the true pulse


def check(attempt: Attempt, sources: Sequence[Cells]) -> Iterator[tuple[float, Remark | None]]:
    """For each template, the variance from its noise and any mismatch."""
    for source, reduced, cells in zip(attempt.plan.run.tracks, attempt.data.reduced, sources):
        if isinstance(source, Matched):
            noise, pattern = _noise(source, cells), None
            if variance := _mismatch(cells.within_pulse(), noise):
                assert reduced.basis is not None
                power = np.sum(cells.at_source(FLUX) ** 2) / len(cells.channels)
                beyond = _UNSEEN * float(np.sqrt(_SHOWING * variance / power))
                finding = state(Finding.TEMPLATE_MISMATCH, source=source.name, beyond=beyond)
                trend = _trend(source, cells, reduced.basis)
                pattern = Remark(finding, 2 * DIRECTIONS * variance, trend)
            yield noise, pattern


def _noise(source: Matched, cells: Cells) -> float:
    """The variance that the template's noise gives the response, over that from the data's."""
    return float(np.mean(source.noise[cells.channels] * np.sum(cells.amplitude**2, axis=1)))


def _mismatch(cells: Cells, noise: float) -> float:
    """The same for the mismatch, if that is more than noise. It is taken to be as large in the
    ways that a Jones matrix can hide as it is in the others."""
    everything = np.concatenate([cells.flat, cells.of_states(), cells.at_feed(JONES)], axis=2)
    tested, feed = np.split(less(everything, cells.at_source(FLUX)), [17], axis=2)
    residual, states = np.split(less_steady(tested, feed), [1], axis=2)
    gain = np.sum(residual**2) - np.sum(less_steady(residual, states) ** 2)
    ways = len(residual) * (_SHOWING if len(cells.rows) == 1 else cells.states[0].size - 1)
    limit = special.chdtri(ways, _CHANCE) + _OF_NOISE * noise * ways
    return float((gain - ways) / _SHOWING / len(residual)) if gain > limit else 0.0


def _trend(source: Matched, cells: Cells, shapes: np.ndarray) -> Trend:
    """The mean residual against pulse phase, in the Stokes parameter in which it is largest."""
    amplitude = cells.amplitude
    harmonics = np.einsum("cn,cnim->cim", amplitude, cells.residual) @ shapes[cells.channels]
    weight = or_one(np.sum(amplitude**2))
    template = source.known[cells.channels, 0].mean(0)
    residual, peak = (
        np.fft.irfft(np.pad(x, [(0, 0), (1, 1)]), norm="forward")
        for x in (harmonics.sum(0).view(complex) / weight, template[None])
    )
    worst = np.abs(residual).max(1).argmax()
    y = 100 * residual[worst] / or_one(np.ptp(peak, axis=1))
    error = 200 * np.sqrt(cells.states.shape[-1] / 2 / weight) / or_one(np.ptp(peak, axis=1))
    label, phase = (
        f"{'IQUV'[worst]} less the template's (% of its peak)",
        np.arange(len(y)) / len(y),
    )
    return Trend(Finding.TEMPLATE_MISMATCH, "Pulse phase", label, phase, y, error + 0 * y, 0 * y)
