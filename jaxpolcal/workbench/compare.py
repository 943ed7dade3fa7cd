"""Which of several fits to the same data is the best."""

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
from astropy.table import Table

from jaxpolcal.errors import CalibrationError
from jaxpolcal.solution.kinds import Assumption
from jaxpolcal.solution.links import own_terms
from jaxpolcal.solution.record import by_channel
from jaxpolcal.solution.solution import Solution
from jaxpolcal.solution.statements import statements

_ORDER = {"bic": "delta_bic", "aic": "delta_aic", "evidence": "delta_log_evidence"}
_SUMMED = ("chi_squared", "degrees_of_freedom", "free_parameters", "aic", "bic")
_ROUNDING = 1e-5  # of a power that is summed from 32-bit data


def compare(
    solutions: Mapping[str, Solution] | Sequence[Solution],
    *,
    by: Literal["bic", "aic", "evidence"] = "bic",
) -> Table:
    """A row for each fit, the best first, summed over the channels that all of them solved.

    The columns are name, chi_squared, degrees_of_freedom, free_parameters, aic, bic, delta_aic,
    delta_bic, log_evidence and delta_log_evidence. Each delta is by how much a fit is worse than
    the best: above 10 in BIC, or 5 in the log of the evidence, is strong.
    """
    if by not in _ORDER:
        raise CalibrationError(f"cannot rank by {by!r}, only by: {', '.join(_ORDER)}")
    fits = list(solutions.values() if isinstance(solutions, Mapping) else solutions)
    names = list(solutions) if isinstance(solutions, Mapping) else _names(fits)
    if not fits or len({(s.frequency.tobytes(), s.scatter is None) for s in fits}) > 1:
        raise CalibrationError("only fits to the same channels of the same data can be compared")
    common = np.all([s.valid & np.isfinite(s.chi_squared) for s in fits], axis=0)
    if not common.any():
        raise CalibrationError("no channel has a χ² in every one of the fits")
    _require_same_data(fits, common)

    table = Table({"name": names})
    for key in _SUMMED:
        table[key] = [getattr(s, key)[common].sum() for s in fits]
    for key in ("aic", "bic"):
        table[f"delta_{key}"] = table[key] - table[key].min()
    table["log_evidence"] = evidence = np.array([_log_evidence(s, common) for s in fits])
    table["delta_log_evidence"] = np.fmax.reduce(evidence) - evidence
    if by == "evidence" and np.isnan(evidence).any():
        name = names[np.isnan(evidence).argmax()]
        raise CalibrationError(f"{name}: has no evidence; solve it again, and without --smooth")
    for column in table.itercols():
        column.format = ".1f" if column.dtype.kind == "f" else None
    return table[np.argsort(table[_ORDER[by]], kind="stable")]


def _names(fits: Sequence[Solution]) -> list[str]:
    """The model and its terms; and where those are alike, the fit's place in the list too."""
    names = [" + ".join([s.model, *own_terms(s)]) for s in fits]
    return [f"{x} ({k})" if names.count(x) > 1 else x for k, x in enumerate(names, 1)]


def _log_evidence(solution: Solution, channels: np.ndarray) -> float:
    if (evidence := by_channel(solution, solution.evidence)) is None:
        return np.nan
    return float(evidence[channels].sum())


def _require_same_data(fits: Sequence[Solution], channels: np.ndarray) -> None:
    """A file of an earlier release has only its count of values and its epoch to go by."""
    known = [x[channels] for s in fits if (x := by_channel(s, s.data_summary)) is not None]
    if len(counts := dict.fromkeys(_count(s, channels) for s in fits)) > 1:
        raise CalibrationError(
            f"the fits used different data ({' and '.join(map(str, counts))} values), so their "
            "χ² cannot be compared; keep the inputs and the choice of bins the same, and solve "
            "with --no-reject"
        )
    same = all(np.allclose(x, known[0], rtol=_ROUNDING, atol=0) for x in known)
    if not same or np.ptp(np.nan_to_num([s.epoch for s in fits])) > 0:
        raise CalibrationError(
            "the fits used different data, though as many values, so their χ² cannot be compared; "
            "keep the inputs the same, and if they are, solve with --no-reject"
        )


def _count(solution: Solution, channels: np.ndarray) -> int:
    if (summary := by_channel(solution, solution.data_summary)) is not None:
        return int(summary[channels, 0].sum())
    priors = len(statements(solution, Assumption.PRIOR))
    return int(np.sum((solution.degrees_of_freedom + solution.free_parameters - priors)[channels]))
