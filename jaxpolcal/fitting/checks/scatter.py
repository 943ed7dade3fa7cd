"""How far the residuals scatter in the ways that move the response, and how alike the channels'."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxpolcal.arrays import or_one
from jaxpolcal.fitting.checks.cells import FLUX, JONES, Cells, less

_NEIGHBOURS = 16  # of the sampled channels, which smoothing would average together
_SIGNIFICANT = 3  # σ
_MOST_CORRELATED = 0.99


class Scatter(NamedTuple):
    variance: float = 1.0  # of an estimate, over what its weights say; 1 unless surely more
    correlation: float = 0.0  # between the errors of neighbouring channels


def measure_scatter(sources: Sequence[Cells]) -> Scatter:
    """`sources` have the fit's weights."""
    if not sources:
        return Scatter()
    columns = [less(x.at_feed(JONES), x.at_source(FLUX)) for x in sources]
    pulls = np.hstack([np.sum(x * cells.flat, axis=3) for x, cells in zip(columns, sources)])
    information = np.hstack([np.sum(x**2, axis=3) for x in columns])
    total = or_one(information.sum(1, keepdims=True))
    pulls, shares = pulls / np.sqrt(total), information / total

    variance = np.sum(pulls**2) / or_one(shares.sum())
    surely = variance > 1 + _SIGNIFICANT * np.sqrt(2 * np.sum(shares**2)) / or_one(shares.sum())
    common = chance = most = 0.0
    for part in np.array_split(pulls, -(-len(pulls) // _NEIGHBOURS)):
        squares = np.sum(part**2, axis=0)
        common += np.sum(part.sum(0) ** 2 - squares)
        chance += 2 * np.sum(squares**2 - np.sum(part**4, axis=0))
        most += (len(part) - 1) * squares.sum()
    alike = most > 0 and common > _SIGNIFICANT * np.sqrt(abs(chance))
    correlation = min(common / most, _MOST_CORRELATED) if alike else 0
    return Scatter(float(variance) if surely else 1.0, float(correlation))
