"""How a solution changes with time: polynomials and steps in G, γ and φ."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxpolcal.model.names import BACKEND

# A polynomial says nothing outside its data. For this many hours beyond them its last value
# still beats the value at the epoch; after that the epoch's is used, as pac always does.
_MARGIN = 1.0

Spans = Sequence[tuple[float, float]]  # the start and stop of each night, in hours from the epoch


class Variation(NamedTuple):
    """One term in the change of G, γ or φ with time."""

    name: str  # of its coefficient
    parameter: str  # one of BACKEND
    power: int  # of the hours from `origin`; 0 for a step
    origin: float  # hours from the solution's epoch, as are the next two
    start: float  # the term is zero before this
    stop: float  # and from this on

    def basis(self, hours: Float[np.ndarray, "*n"]) -> Float[np.ndarray, "*n 3"]:
        """What a unit coefficient adds to G/G₀, γ and φ."""
        size = (hours - self.origin) ** self.power * (hours >= self.start) * (hours < self.stop)
        return size[..., None] * (np.array(BACKEND) == self.parameter)


def variation_basis(
    variations: Sequence[Variation], hours: Float[np.ndarray, "*n"]
) -> Float[np.ndarray, "*n 3 variations"]:
    columns = [variation.basis(hours) for variation in variations]
    return np.stack(columns, -1) if columns else np.zeros((*hours.shape, 3, 0))


def _nearest_in_spans(spans: Spans, hours: np.ndarray) -> np.ndarray:
    clipped = np.stack([np.clip(hours, *span) for span in spans or [(0.0, 0.0)]])
    return np.take_along_axis(clipped, np.abs(clipped - hours).argmin(0)[None], axis=0)[0]


def within_spans(spans: Spans, hours: Float[np.ndarray, "*n"]) -> Bool[np.ndarray, "*n"]:
    """Whether the fitted drift says anything about those times."""
    return np.abs(_nearest_in_spans(spans, hours) - hours) <= _MARGIN


def drift_time(spans: Spans, hours: Float[np.ndarray, "*n"]) -> Float[np.ndarray, "*n"]:
    """The time at which to evaluate the drift, so that it is never extrapolated."""
    return np.where(within_spans(spans, hours), _nearest_in_spans(spans, hours), 0)


def polynomial_orders(variations: Sequence[Variation]) -> dict[str, int]:
    """The highest order of each parameter that drifts."""
    orders: dict[str, int] = {}
    for term in variations:
        if term.power:
            orders[term.parameter] = max(term.power, orders.get(term.parameter, 0))
    return orders


def step_times(variations: Sequence[Variation], epoch: float) -> dict[str, list[float]]:
    """The MJDs at which each parameter jumps."""
    times: dict[str, set[float]] = {}
    for term in variations:
        if not term.power:
            ends = (epoch + end / 24 for end in (term.start, term.stop) if np.isfinite(end))
            times.setdefault(term.parameter, set()).update(ends)
    return {parameter: sorted(mjds) for parameter, mjds in times.items()}
