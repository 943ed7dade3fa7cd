"""How well a solution fits its data, and how much of those it rejected."""

import numpy as np
from jaxtyping import Bool, Float

from jaxpolcal.model.names import pulsar_name
from jaxpolcal.solution.record import SolutionRecord

POOR_FIT = 2.0  # χ²/ν: as much again as the radiometer's noise is left unexplained
_SAME_TIME = 0.05 / 3600  # hours: less than any sub-integration
_ROUNDING = 2e-7  # of a time that is stored in 32 bits


def reduced_chi_squared(solution: SolutionRecord) -> Float[np.ndarray, " channels"]:
    """χ²/ν; NaN where a channel has no χ², or nothing left over to test it with."""
    freedom = solution.degrees_of_freedom
    return solution.chi_squared / np.where(solution.valid & (freedom > 0), freedom, np.nan)


def rejected(solution: SolutionRecord) -> dict[str, list[int]]:
    """For each source that lost any: the observations rejected over all channels, and the total."""
    if not solution.residuals:
        return {}
    tallies = {}
    names = np.array([pulsar_name(name) for name in solution.sources])
    for name in dict.fromkeys(names.tolist()):
        weight = solution.residuals.weight[(names == name)[solution.residuals.source]]
        if np.any(weight == 0):
            tallies[name] = [int(np.sum(weight == 0)), int(np.isfinite(weight).sum())]
    return tallies


def rejected_cells(
    solution: SolutionRecord, source: str, hours: Float[np.ndarray, " n"]
) -> Bool[np.ndarray, "channels n"] | None:
    """Where those observations of a source were rejected; None if the fit had none of them."""
    if not (residuals := solution.residuals):
        return None
    own = np.array([pulsar_name(name) == source for name in solution.sources])[residuals.source[0]]
    apart = np.abs(residuals.time[0, :, None] - hours)
    same = own[:, None] & (apart < _SAME_TIME + _ROUNDING * np.abs(hours))
    return (residuals.weight == 0) @ same if same.any() else None
