"""Changes in G, γ and φ that differ from channel to channel in no simple way.

Each channel has coefficients of its own for some columns in time, with Gaussian priors whose
variances the whole band sets by marginal likelihood.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpolcal.fitting.marginal.likelihood import LOG_PROBABILITY, SIZES, principal
from jaxpolcal.fitting.marginal.search import SURE
from jaxpolcal.solver.quadratic import invert

Kind = Literal["drift", "step", "amount"]

_SCALES = {"drift": 0.005, "step": 0.03, "amount": 0.3}  # the last is of the band's own change
_ODDS = 0.5
# A drift's Legendre coefficients fall as one of these powers of their order. The first is a walk's.
_FALLS = np.array([1.0, 2.0, 3.0])
_STRAY = 0.02  # the probability that a channel does as it likes, so that one sets no prior for all
_SWEEPS = 2


class Column(NamedTuple):
    """A Legendre polynomial over one night, a step, or the band's own irregular change."""

    parameter: str
    kind: Kind
    edge: float = 0.0  # a step's, in hours
    night: int = 0
    order: int = 1

    @property
    def group(self) -> tuple[str, Kind, float]:
        """The columns of a group have one prior."""
        return self.parameter, self.kind, self.edge


class Spread(NamedTuple):
    size: float
    fall: float

    def of(self, order: int) -> float:
        """The standard deviation of a coefficient."""
        return self.size * order**-self.fall

    def beyond(self, order: int) -> float:
        """The variance in all the higher orders."""
        return self.of(order) ** 2 * order / (2 * self.fall - 1)


@dataclass(frozen=True)
class OwnParts:
    columns: tuple[Column, ...] = ()  # in the plan's spares
    spreads: dict[tuple, Spread] = field(default_factory=dict)  # of the groups that the data show
    unresolved: dict[tuple, float] = field(default_factory=dict)  # the variance of each other one

    @property
    def found(self) -> list[Column]:
        return [x for x in self.columns if x.group in self.spreads]

    @property
    def precision(self) -> Float[np.ndarray, " columns"]:
        """Of each column's prior; 0 for one that is only being tried."""
        spreads = [self.spreads.get(x.group, Spread(np.inf, 0)).of(x.order) for x in self.columns]
        return np.array(spreads) ** -2

    def left_out(self, parameter: str) -> float:
        """The variance of a channel's drift that its columns do not hold."""
        group = parameter, "drift", 0.0
        if group not in self.spreads:
            return self.unresolved.get(group, 0.0)
        return self.spreads[group].beyond(max(x.order for x in self.found if x.group == group))


def fit_spreads(
    parts: OwnParts,
    gradient: Float[np.ndarray, "channels k"],
    curvature: Float[np.ndarray, "channels k k"],
) -> OwnParts:
    """The quadratic is that of the data alone, in the columns' coefficients."""
    spreads, unresolved = dict(parts.spreads), {}
    groups = list(dict.fromkeys(x.group for x in parts.columns))
    for group in groups * (_SWEEPS if len(spreads) else 1):
        spreads.pop(group, None)
        precision = OwnParts(parts.columns, spreads).precision
        own, other = np.flatnonzero([x.group == group for x in parts.columns]), precision > 0
        coupling = curvature[:, own][..., other]
        slope = coupling @ invert(curvature[:, other][..., other] + np.diag(precision[other]))
        log_odds = _log_odds(
            [parts.columns[k] for k in own],
            gradient[:, own] - (slope @ gradient[:, other, None])[..., 0],
            curvature[:, own][..., own] - slope @ coupling.swapaxes(1, 2),
        )
        total, sizes = np.logaddexp.reduce(log_odds, axis=None), _SCALES[group[1]] * SIZES
        unresolved[group] = float(np.exp(log_odds - np.logaddexp(total, 0)).sum(0) @ sizes**2)
        if total > (0 if group in parts.spreads else SURE):
            fall, size = np.unravel_index(log_odds.argmax(), log_odds.shape)
            spreads[group] = Spread(sizes[size], _FALLS[fall])
    return OwnParts(parts.columns, {x: spreads[x] for x in groups if x in spreads}, unresolved)


def _log_odds(
    columns: Sequence[Column], gradient: np.ndarray, curvature: np.ndarray
) -> Float[np.ndarray, "falls sizes"]:
    scales = np.array([x.order for x in columns]) ** -_FALLS[:, None, None]
    found = principal(gradient * scales, curvature * scales[..., None] * scales[..., None, :])
    each = found.log_bayes_factor(_SCALES[columns[0].kind])
    stray = np.log(_STRAY) + np.maximum(each.max((0, 2), keepdims=True), 0)
    factor = np.sum(np.logaddexp(each, stray) - np.logaddexp(0, stray), axis=1)
    return factor + LOG_PROBABILITY + np.log(_ODDS / len(_FALLS))
