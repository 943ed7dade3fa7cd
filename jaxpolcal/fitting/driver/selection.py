"""Chooses the drift and the steps, by an information criterion pooled over channels.

The criterion is the χ² of a change that all channels share, plus a penalty for each term. The terms
that are chosen are then fitted in each channel on its own.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jaxpolcal.fitting.drift import Changes, nights, variations_for
from jaxpolcal.fitting.driver.local import pseudo_inverse_root
from jaxpolcal.fitting.driver.pooled import Evidence
from jaxpolcal.fitting.plan import Plan
from jaxpolcal.model.names import BACKEND
from jaxpolcal.solution.drift import variation_basis

# About the logarithm of the number of values, as in the BIC. A step pays as much again for its
# epoch, unless a step in another parameter already has.
_TERM = 11.0
# With many channels, χ² for each of them below which a term would not move any by a third of σ.
_NEGLIGIBLE = 0.12
_WORTH_A_FIT = 3.0
_GENEROUS = 4
_HIGHEST_ORDER = dict(zip(BACKEND, (3, 5, 5)))
_MOST_STEPS = 4  # for each parameter


def select(plan: Plan, evidence: Evidence) -> Changes:
    """A local search from the plan's own changes, which stay unless others are clearly better."""
    criterion = _Criterion(plan, evidence)
    best, lowest = plan.changes, criterion.score(plan.changes)[0] - _WORTH_A_FIT
    while True:
        options = [
            option
            for changes, parameter in _neighbours(plan, best)
            for option in criterion.options(changes, parameter)
        ]
        score, changes = min(options, key=lambda option: option[0])
        if not score < lowest - 1e-6:
            return best
        best, lowest = changes, score


def _neighbours(plan: Plan, changes: Changes) -> Iterator[tuple[Changes, str]]:
    """Each order of each polynomial, with and without each step of that parameter."""
    for parameter in BACKEND:
        steps = [step for step in changes.steps if step[0] == parameter]
        for night in range(len(nights(plan.run))):
            for order in range(_HIGHEST_ORDER[parameter] + 1):
                orders = {**changes.orders, (parameter, night): order}
                for dropped in [None, *steps]:
                    kept = tuple(step for step in changes.steps if step != dropped)
                    yield Changes({key: n for key, n in orders.items() if n}, kept), parameter


class _Criterion:
    def __init__(self, plan: Plan, evidence: Evidence):
        self.plan, levels = plan, plan.run.levels.setting.coordinates.time[0]
        self.times = np.concatenate([levels, *(track.times for track in plan.run.tracks)])
        self.informative = evidence.information > 1e-9 * evidence.information.max(initial=0)
        tracked = np.arange(len(self.times)) >= len(levels)
        scatter = np.array([self._scatter(evidence, k, tracked) for k in range(3)])
        # Jitter's share differs from term to term, so where it shows, it is taken generously.
        scatter[1:] = np.maximum(scatter[1:], _GENEROUS * (scatter[1:].max() - 2))
        self.price = dict(
            zip(BACKEND, np.maximum(_TERM * scatter, _NEGLIGIBLE * evidence.channels))
        )
        kept = self.informative.ravel()
        self.descent, self.curvature = (
            evidence.descent * kept,
            evidence.curvature * kept * kept[:, None],
        )
        self.steps = {parameter: self._candidates(k) for k, parameter in enumerate(BACKEND)}

    def _scatter(self, evidence: Evidence, k: int, tracked: np.ndarray) -> float:
        """Jitter is common to the channels, and does not average down over them as their noise
        does. Differences between neighbours in time measure it without being moved by drift."""
        rows = self.informative[:, k]
        rows = np.flatnonzero(rows & tracked if np.any(rows & tracked) else rows)
        rows = rows[np.argsort(self.times[rows])]
        pulls = evidence.left_over[rows, k] / np.sqrt(evidence.information[rows, k])
        squares = np.sort(np.diff(pulls) ** 2 / 2)
        if len(squares) < 4:
            return 1.0
        if len(squares) < 15:
            return max(float(np.median(squares)) / 0.455, 1.0)
        return max(squares[: int(0.9 * len(squares))].mean() / 0.62, 1.0)

    def _candidates(self, k: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The epochs between observations, each one's column, and the curvature times those."""
        moments = np.unique(self.times)
        edges = (moments[1:] + moments[:-1]) / 2
        after = (self.times[:, None] >= edges)[:, None] * np.eye(3)[k, :, None]
        columns = after.reshape(len(self.descent), len(edges))
        order = np.argsort(-self.times)
        running = np.cumsum(self.curvature[:, k::3][:, order], axis=1)
        return edges, columns, running[:, np.sum(self.times[:, None] >= edges, axis=0) - 1]

    def score(self, changes: Changes) -> tuple[float, np.ndarray]:
        """The criterion, and columns for those changes that are orthonormal in the curvature."""
        variations = variations_for(self.plan.run, self.plan.options, changes)
        columns = variation_basis(variations, self.times).reshape(
            len(self.descent), len(variations)
        )
        columns = columns @ pseudo_inverse_root(columns.T @ self.curvature @ columns)
        penalty = sum(self.price[name] * order for (name, _), order in changes.orders.items())
        penalty += sum(self.price[name] for name, _ in changes.steps)
        penalty += sum(self._epoch_price(changes, edge) for edge in {e for _, e in changes.steps})
        return penalty - np.sum((self.descent @ columns) ** 2), columns

    def _epoch_price(self, changes: Changes, edge: float) -> float:
        return max((self.price[name] for name, at in changes.steps if at == edge), default=0.0)

    def options(self, changes: Changes, parameter: str) -> Iterator[tuple[float, Changes]]:
        """Those changes as they are, and with the best further step in `parameter`."""
        score, basis = self.score(changes)
        yield score, changes
        edges, columns, products = self.steps[parameter]
        if not len(edges) or sum(name == parameter for name, _ in changes.steps) >= _MOST_STEPS:
            return
        overlap, whole = basis.T @ products, np.sum(columns * products, axis=0)
        information = whole - np.sum(overlap**2, axis=0)
        pull = self.descent @ columns - self.descent @ basis @ overlap
        distinct = information > 1e-7 * np.maximum(whole, 1e-6 * whole.max())
        paid = np.minimum(
            [self._epoch_price(changes, edge) for edge in edges], self.price[parameter]
        )
        gains = pull**2 / np.where(distinct, information, np.inf) + paid - 2 * self.price[parameter]
        # Only the diode sees a step in gain, so many epochs tie: the middle one is taken.
        ties = np.flatnonzero(gains >= gains.max() - 1e-9 * abs(gains.max()) - 1e-6)
        best = ties[len(ties) // 2]
        steps = tuple(sorted([*changes.steps, (parameter, float(edges[best]))]))
        yield score - gains[best], replace(changes, steps=steps)
