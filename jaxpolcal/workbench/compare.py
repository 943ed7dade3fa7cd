"""Which of several fits to the same data is the best."""

from collections.abc import Mapping, Sequence

import numpy as np
from astropy.table import Table

from jaxpolcal.errors import CalibrationError
from jaxpolcal.solution.solution import Solution
from jaxpolcal.solution.statements import Assumption, statements


def compare(solutions: Mapping[str, Solution] | Sequence[Solution]) -> Table:
    """A row for each fit, the lowest BIC first, summed over the channels that all of them solved.

    The columns are name, chi_squared, degrees_of_freedom, free_parameters, aic, bic, delta_aic
    and delta_bic. A difference above 10 is strong evidence.
    """
    named = list(
        solutions.items() if isinstance(solutions, Mapping) else [(s.model, s) for s in solutions]
    )
    fits = [solution for _, solution in named]
    if not fits or len({(s.frequency.tobytes(), s.scatter is None) for s in fits}) > 1:
        raise CalibrationError("only fits to the same channels of the same data can be compared")
    common = np.all([s.valid & np.isfinite(s.chi_squared) for s in fits], axis=0)
    if not common.any():
        raise CalibrationError("no channel has a χ² in every one of the fits")

    def values(solution: Solution) -> int:
        priors = len(statements(solution, Assumption.PRIOR))
        return np.sum((solution.degrees_of_freedom + solution.free_parameters - priors)[common])

    if len(counts := {int(values(solution)) for solution in fits}) > 1:
        raise CalibrationError(
            f"the fits used different data ({' and '.join(map(str, counts))} values), so their "
            "χ² cannot be compared; keep the inputs and the choice of bins the same, and solve "
            "with --no-reject"
        )
    columns = ["chi_squared", "degrees_of_freedom", "free_parameters", "aic", "bic"]
    rows = [[name, *(getattr(s, key)[common].sum() for key in columns)] for name, s in named]
    table = Table(rows=rows, names=["name", *columns])
    for key in ("aic", "bic"):
        table[f"delta_{key}"] = table[key] - table[key].min()
    for key in ("chi_squared", "aic", "bic", "delta_aic", "delta_bic"):
        table[key].format = ".1f"
    table.sort("bic")
    return table
