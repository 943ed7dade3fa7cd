"""How far the residuals scatter in the ways that move the response."""

from collections.abc import Sequence

import numpy as np

from jaxpolcal.arrays import or_one
from jaxpolcal.fitting.checks.cells import FLUX, JONES, Cells, less

_SIGNIFICANT = 3  # σ


def excess_variance(sources: Sequence[Cells]) -> float:
    """The variance of an estimate, over what the fit's weights say; 1 unless it is surely more."""
    if not sources:
        return 1.0
    columns = [less(x.at_feed(JONES), x.at_source(FLUX)) for x in sources]
    pulls = np.hstack([np.sum(x * cells.flat, axis=3) for x, cells in zip(columns, sources)])
    information = np.hstack([np.sum(x**2, axis=3) for x in columns])
    total = or_one(information.sum(1, keepdims=True))
    pulls, shares = pulls / np.sqrt(total), information / total
    variance = np.sum(pulls**2) / or_one(shares.sum())
    surely = variance > 1 + _SIGNIFICANT * np.sqrt(2 * np.sum(shares**2)) / or_one(shares.sum())
    return float(variance) if surely else 1.0
