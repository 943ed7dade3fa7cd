"""Lets neighbouring channels of a solution inform each other."""

from dataclasses import replace

import numpy as np

from jaxpolcal.arrays import where_leading, wrap_phase
from jaxpolcal.solution.convert import convert
from jaxpolcal.solution.kinds import Assumption, Finding
from jaxpolcal.solution.leakage import propagate
from jaxpolcal.solution.record import AnySolution, SolutionRecord, columns_of
from jaxpolcal.solution.spectra import fit_spectra
from jaxpolcal.solution.statements import state
from jaxpolcal.solution.status import LARGEST_ERROR, Status
from jaxpolcal.solution.summary import response_names

FEWEST = 6  # solved channels: a line takes two, and the rest must show how rough the band is
# The data of these are spoilt for good, so a solution for them would only hide that.
_NEVER_FILLED = (Status.DEPOLARIZED, Status.TRIMMED)
TURNING_MODELS = ("algebraic", "polar")  # whose boosts turn with the differential phase
_LARGEST_LOGARITHM = 200  # of a gain whose variance does not overflow
_PHASE_RIPPLE = 0.05  # radians about the delay; a smaller error gives a channel no more say in it
_LARGEST_GRID = 2**16  # channel spacings across the band, in the search for the delay
_OVERSAMPLING = 16  # of that search, which then misses by under 6° at the band's edges
_ROUNDING = 1e-9  # of a variance, that is left when the part in common is taken from it
_RUNNING_MEAN = 5  # channels, enough to outvote one that is wild


def smooth(solution: AnySolution) -> AnySolution:
    if solution.smoothed:
        return solution
    valid, frequency = solution.valid, solution.frequency
    if valid.sum() < FEWEST or not np.ptp(frequency[valid]):
        refusal = state(Finding.NOT_SMOOTHED, fewest=FEWEST)
        return replace(solution, notes=(*solution.notes, refusal))
    if solution.model in TURNING_MODELS:
        return convert(smooth(convert(solution, "phenomenological")), solution.model)

    phases = _columns(solution, "differential_phase")
    gains = [k for k in _columns(solution, "gain") if np.all(solution.values[valid, k] > 0)]
    own, common = solution.covariance, solution.common_covariance
    if common is not None:  # which no smoothing reduces
        own, common = own - common, np.broadcast_to(common[valid].mean(0), common.shape)
    values, covariance = _continuous(replace(solution, covariance=own), gains, phases)
    # What is held or already shared stays as it is, and so does a source that some channel lacks.
    varies = np.ptp(values[valid], axis=0) > 0
    mine, whole = (
        np.median(np.diagonal(x[valid], 0, 1, 2), axis=0) for x in (own, solution.covariance)
    )
    free = np.flatnonzero(varies & (mine > _ROUNDING * whole))
    spectra = fit_spectra(frequency, values, covariance, valid, free)
    values, covariance = spectra.values, spectra.covariance
    values[:, gains] = np.exp(values[:, gains].clip(-_LARGEST_LOGARITHM, _LARGEST_LOGARITHM))
    covariance = _rescaled(covariance, gains, values[:, gains]) + (0 if common is None else common)
    wrapped = values.copy()
    wrapped[:, phases] = wrap_phase(values[:, phases])
    smoothed = replace(solution, values=values, covariance=covariance, common_covariance=common)
    return filled(replace(smoothed, propagated=None, stored_error=None), wrapped, ~valid)


def _columns(solution: SolutionRecord, parameter: str) -> list[int]:
    """Where the response has that parameter, at any depth of its pytree."""
    names = [name for name in response_names(solution) if name.split(".")[-1] == parameter]
    return columns_of(solution, names)


def _rescaled(covariance: np.ndarray, columns: list[int], factors: np.ndarray) -> np.ndarray:
    scale = np.ones(covariance.shape[:2])
    scale[:, columns] = factors
    return covariance * (scale[:, None] * scale[..., None])


def _continuous(
    solution: SolutionRecord, gains: list[int], phases: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Values and covariance, with G as its logarithm and φ unwrapped."""
    valid, values = solution.valid, solution.values.copy()
    covariance = _rescaled(solution.covariance, gains, 1 / values[:, gains])
    values[:, gains] = np.log(values[:, gains])
    for k in phases:
        errors = solution.errors[solution.names[k]][valid]
        values[valid, k] = unwrapped_phase(solution.frequency[valid], values[valid, k], errors)
    return values, covariance


def filled(solution: AnySolution, wrapped: np.ndarray, unmeasured: np.ndarray) -> AnySolution:
    """Finishes a solution that is smooth through every channel, and whose φ is not yet `wrapped`.
    Of the channels that were not measured, it keeps those that their neighbours determine."""
    phases, valid, findings = _columns(solution, "differential_phase"), solution.valid, []
    if phases and valid.sum() > 1:
        slope = np.polyfit(solution.frequency[valid], solution.values[valid, phases[0]], 1)[0]
        findings.append(state(Finding.DELAY, nanoseconds=1e3 * slope / np.pi))
    wanted = unmeasured & ~np.isin(solution.status, _NEVER_FILLED)
    errors = (
        propagate(solution) if solution.propagated is None or wanted.any() else solution.propagated
    )
    known = errors.max(1) < LARGEST_ERROR
    for k in phases:
        known &= solution.covariance[:, k, k] < LARGEST_ERROR**2
    kept = valid | (wanted & known)
    return replace(
        solution,
        values=where_leading(kept, wrapped, np.nan),
        covariance=where_leading(kept, solution.covariance, np.nan),
        status=np.where(kept & ~valid, Status.FILLED, solution.status),
        propagated=where_leading(kept, errors, np.nan),
        assumptions=(*solution.assumptions, state(Assumption.SMOOTH)),
        notes=(*solution.notes, *findings),
    )


def unwrapped_phase(frequency: np.ndarray, phase: np.ndarray, error: np.ndarray) -> np.ndarray:
    """φ, known only to within π, made continuous along the delay that fits it best."""
    order, weight = np.argsort(frequency), np.hypot(error, _PHASE_RIPPLE) ** -2
    offset, phasors = frequency[order] - frequency.mean(), (weight * np.exp(2j * phase))[order]
    gaps = np.diff(offset)
    spacing = max(np.median(gaps), np.ptp(offset) / _LARGEST_GRID)
    grid = np.zeros(_OVERSAMPLING * (int(np.ptp(offset) / spacing) + 1), complex)
    np.add.at(grid, np.rint((offset - offset[0]) / spacing).astype(int), phasors)
    rate = 2 * np.pi * np.fft.fftfreq(len(grid), spacing)[np.abs(np.fft.fft(grid)).argmax()]
    # What the delay leaves is followed by a running mean, which one wild channel cannot mislead.
    running = np.convolve(phasors * np.exp(-1j * rate * offset), np.ones(_RUNNING_MEAN))
    running = running[_RUNNING_MEAN // 2 :][: len(phase)]
    guide = np.empty(len(phase))
    guide[order] = (np.unwrap(np.angle(running)) + rate * offset) / 2
    return phase + np.pi * np.rint((guide - phase) / np.pi)
