"""Lets neighbouring channels of a solution inform each other."""

from dataclasses import replace

import numpy as np

from jaxpolcal.solution.leakage import propagate
from jaxpolcal.solution.solution import Solution, Status
from jaxpolcal.solution.spectra import smooth_spectra

_FEWEST = 6  # solved channels
_LARGEST_ERROR = 0.25  # of a filled channel, in leakage or in radians of position angle
# The data of these are spoilt for good, so a solution for them would only hide that.
_NEVER_FILLED = (Status.DEPOLARIZED, Status.TRIMMED)


def smooth(solution: Solution) -> Solution:
    if solution.smoothed:
        return solution
    if solution.valid.sum() < _FEWEST or not np.ptp(solution.frequency[solution.valid]):
        note = f"not smoothed: that needs at least {_FEWEST} solved channels"
        return replace(solution, notes=(*solution.notes, note))
    if solution.model in ("algebraic", "polar"):  # their boosts turn with the differential phase
        return smooth(solution.convert("phenomenological")).convert(solution.model)

    valid, frequency, errors = solution.valid, solution.frequency, solution.errors
    values, covariance = solution.values.copy(), solution.covariance.copy()
    phases = [k for k, name in enumerate(solution.names) if _is(name, "differential_phase")]
    gains = [k for k, name in enumerate(solution.names) if _is(name, "gain")]
    gains = [k for k in gains if np.all(values[valid, k] > 0)]
    scale = np.ones(values.shape)
    scale[:, gains], values[:, gains] = 1 / values[:, gains], np.log(values[:, gains])
    covariance *= scale[:, None] * scale[..., None]
    for k in phases:
        weight = 1 / np.hypot(errors[solution.names[k]][valid], 0.05) ** 2
        values[valid, k] = _unwrapped(frequency[valid], values[valid, k], weight)

    # A source that some channel lacks keeps its own values.
    complete = np.flatnonzero(np.isfinite(values[valid]).all(0))
    block = np.ix_(np.arange(len(valid)), complete, complete)
    values[:, complete], smoothed = smooth_spectra(
        frequency, values[:, complete], covariance[block], valid
    )
    covariance[:, complete] = covariance[:, :, complete] = 0
    covariance[block] = smoothed
    notes = list(solution.notes)
    for k in phases[:1]:
        slope = np.polyfit(frequency[valid], values[valid, k], 1)[0]
        notes.append(f"the slope of φ is a delay of {1e3 * slope / np.pi:.3f} ns between receptors")
    values[:, phases] = (values[:, phases] + np.pi / 2) % np.pi - np.pi / 2
    scale = np.ones(values.shape)
    scale[:, gains] = values[:, gains] = np.exp(values[:, gains].clip(-200, 200))
    covariance *= scale[:, None] * scale[..., None]

    fillable = ~valid & ~np.isin(solution.status, _NEVER_FILLED)
    status = np.where(fillable, Status.FILLED, solution.status)
    errors_left = propagate(replace(solution, values=values, covariance=covariance, status=status))
    known = errors_left.max(1) < _LARGEST_ERROR
    for k in phases:
        known &= covariance[:, k, k] < _LARGEST_ERROR**2
    kept = valid | (fillable & known)
    return replace(
        solution,
        values=np.where(kept[:, None], values, np.nan),
        covariance=np.where(kept[:, None, None], covariance, np.nan),
        status=np.where(kept, status, solution.status),
        propagated=np.where(kept[:, None], errors_left, np.nan),
        assumptions=(*solution.assumptions, "smooth: the response is smooth in frequency"),
        notes=tuple(notes),
    )


def _is(name: str, parameter: str) -> bool:
    """The response's own parameter, not a change in it."""
    owner, _, last = name.rpartition(".")
    return last == parameter and not owner.startswith(
        ("drift", "segment", "night", "candle", "off")
    )


def _unwrapped(frequency: np.ndarray, phase: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """φ, known only to within π, made continuous along the delay that fits it best."""
    order = np.argsort(frequency)
    offset, phasors = frequency[order] - frequency.mean(), (weight * np.exp(2j * phase))[order]
    steps = np.diff(offset)
    spacing = max(np.median(steps), np.ptp(offset) / 2**16)
    grid = np.zeros(16 * (int(np.ptp(offset) / spacing) + 1), complex)
    np.add.at(grid, np.rint((offset - offset[0]) / spacing).astype(int), phasors)
    rate = 2 * np.pi * np.fft.fftfreq(len(grid), spacing)[np.abs(np.fft.fft(grid)).argmax()]
    # What the delay leaves is followed by a running mean, which one wild channel cannot mislead.
    running = np.convolve(phasors * np.exp(-1j * rate * offset), np.ones(5), "same")
    guide = np.empty(len(phase))
    guide[order] = (np.unwrap(np.angle(running)) + rate * offset) / 2
    return phase + np.pi * np.rint((guide - phase) / np.pi)
