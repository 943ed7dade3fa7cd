"""Follows φ through its wraps in time."""

import numpy as np

from jaxpolcal.arrays import wrap_phase

_RATES = np.radians(np.arange(-360, 361, 2))  # of φ, an hour
_SLOW = 0.3  # votes for each radian an hour, which outweighs chance among a few diode scans
_CLEAR = 0.02  # of a bright observation's score, below which it is a null


def unwrapped(times: np.ndarray, phase: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """φ, known only to within 180°, made continuous along the rate that suits it best. Observations
    of little weight take their values from the others."""
    order = np.argsort(times, kind="stable")
    clear = order[weight[order] >= _CLEAR * np.minimum(weight.max(), 1)]
    gaps, changes = np.diff(times[clear]), np.diff(phase[clear])
    # Each pair of neighbours votes, and of rates that do equally well the slowest wins.
    votes = np.cos(2 * (changes - _RATES[:, None] * gaps)).sum(1) - _SLOW * np.abs(_RATES)
    trend = _RATES[votes.argmax()] * gaps
    steady = phase[clear[0]] + np.r_[0, np.cumsum(trend + wrap_phase(changes - trend))]
    result = np.interp(times, times[clear], steady)
    result[clear] = steady
    return result
