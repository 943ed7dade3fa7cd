"""Priors on how a term's amplitude changes with time. Importing this does not import JAX.

A prior offers some alternative bases, such as cycles of different periods. If it is present, the
amplitude is one of those bases times independent Gaussian coefficients, of a fitted variance.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.polynomial.legendre import legvander

_HIGHEST_ORDER = 7  # beyond which powers of time are too alike to tell apart
_TIMESCALES = 0.5, 2.0, 8.0  # hours: a gust or a passing cloud, the weather, and the day
_PERIODS = 0.25, 3.0  # hours, of an air conditioner
_COHERENCE = 4.0  # hours for which a cycle keeps its phase
_SPACING = 1 / (np.pi * _COHERENCE)  # cycles an hour, between those that are tried
_AVERAGED = 0.95  # of a cycle: if less is left in a sub-integration, that matters
_KNOTS = 100  # at most, between which a process is taken to be straight
_NEGLIGIBLE = 1e-9  # of a process's largest variance


@dataclass(frozen=True, eq=False)
class Times:
    """The observations of one night that a term acts on."""

    hours: Float[np.ndarray, " n"]  # from the epoch
    before_diode: Bool[np.ndarray, " n"]  # whether a scan of the diode begins with it
    in_scan: Bool[np.ndarray, " n"]  # whether it continues one
    lengths: Float[np.ndarray, " n"]  # hours, of a sub-integration; 0 for a short or unknown one

    @cached_property
    def processes(self) -> Float[np.ndarray, "kernels n k"]:
        """A random walk, and Matérn's smooth process at each time scale."""
        kernels = [lambda apart: np.exp(-apart / max(_TIMESCALES))]
        kernels += [lambda apart, x=x: (1 + apart / x) * np.exp(-apart / x) for x in _TIMESCALES]
        return np.stack([self._root(kernel) for kernel in kernels])

    @cached_property
    def envelope(self) -> Float[np.ndarray, "n k"]:
        """The few slow changes in a cycle's amplitude and phase."""
        root = self._root(lambda apart: np.exp(-0.5 * (apart / _COHERENCE) ** 2))
        return root[:, : 3 + int(np.ptp(self.hours) / _COHERENCE)]

    def _root(self, kernel: Callable[..., np.ndarray]) -> Float[np.ndarray, "n k"]:
        """A square root of the covariance, with its largest columns first."""
        knots = np.unique(self.hours)
        if len(knots) > _KNOTS:
            knots = np.quantile(knots, np.linspace(0, 1, _KNOTS))
        power, axes = np.linalg.eigh(kernel(np.abs(knots[:, None] - knots)))
        root = axes * np.sqrt(power * (power > _NEGLIGIBLE * power[-1]))
        return hats(self.hours, knots) @ root[:, ::-1]


def hats(
    times: Float[np.ndarray, " n"], knots: Float[np.ndarray, " k"]
) -> Float[np.ndarray, "n k"]:
    """The matrix that draws straight lines between values at the knots."""
    return np.column_stack([np.interp(times, knots, unit) for unit in np.eye(len(knots))])


class Alternatives(NamedTuple):
    bases: Float[np.ndarray, "alternatives n k"]  # each of about unit size
    weights: Float[np.ndarray, " alternatives"]  # in proportion to their probabilities
    labels: Float[np.ndarray, " alternatives"]  # an order, or a step's time


def _equally_likely(bases: Float[np.ndarray, "alternatives n k"]) -> Alternatives:
    return Alternatives(bases, np.ones(len(bases)), np.arange(len(bases)))


@dataclass(frozen=True)
class Prior:
    """`scale` is the r.m.s. amplitude that is expected where the effect is present at all, which it
    is with that `probability`. The amplitude's own size has a half-Student distribution about the
    scale, with three degrees of freedom, so that the data can show one that is far larger."""

    scale: float
    probability: float = 0.5

    def __add__(self, other: "Prior") -> tuple["Prior", ...]:
        """The amplitude is the sum of the two."""
        return self, other

    def __radd__(self, others: tuple["Prior", ...]) -> tuple["Prior", ...]:
        return *others, self

    @property
    def is_certain(self) -> bool:
        return self.probability == 1

    def alternatives(self, times: Times) -> Alternatives:
        raise NotImplementedError

    def coincide(self, labels: np.ndarray, others: np.ndarray) -> Bool[np.ndarray, " alternatives"]:
        """The alternatives that could have one cause with those that other terms have."""
        return np.zeros(len(labels), bool)


class Polynomial(Prior):
    """A slow drift. Each further power is half as likely."""

    def alternatives(self, times: Times) -> Alternatives:
        hours, orders = times.hours, np.arange(1, _HIGHEST_ORDER + 1)
        orders = orders[orders < len(np.unique(hours[~times.in_scan]))]
        middle, span = (hours.min() + hours.max()) / 2, np.ptp(hours) or 1
        powers = legvander(2 * (hours - middle) / span, len(orders))[:, 1:] / orders
        return Alternatives(powers * (orders <= orders[:, None, None]), 0.5**orders, orders)


class Smooth(Prior):
    """A change within each night: a random walk, or a smooth one over half an hour to a day.

    `scale` is the r.m.s. to expect of it, and `probability` that it is there at all. The data then
    set its variance and its time scale.
    """

    def alternatives(self, times: Times) -> Alternatives:
        return _equally_likely(times.processes)


class Cycle(Prior):
    """A swing that repeats, with a period of a quarter of an hour to three hours."""

    def alternatives(self, times: Times) -> Alternatives:
        frequencies = np.arange(1 / max(_PERIODS), 1 / min(_PERIODS), _SPACING)
        phase = 2 * np.pi * frequencies[:, None, None] * times.hours[:, None]
        bases = np.dstack([np.cos(phase) * times.envelope, np.sin(phase) * times.envelope])
        # A long sub-integration averages a cycle away, if it was summed as its header says.
        left = np.sinc(frequencies[:, None] * times.lengths)
        long = left.min(1) < _AVERAGED
        periods = 1 / np.r_[frequencies, frequencies[long]]
        weights = periods / np.r_[1 + long, 1 + long[long]]
        return Alternatives(np.vstack([bases, (bases * left[..., None])[long]]), weights, periods)

    def coincide(self, labels: np.ndarray, others: np.ndarray) -> Bool[np.ndarray, " alternatives"]:
        return np.any(np.abs(1 / labels[:, None] - 1 / others) < 1.5 * _SPACING, axis=1)


class Steps(Prior):
    """Any number of jumps between observations, at times that the data show.

    `scale` is the size to expect of one, and `probability` that a night has any. Half of them come
    just before a scan of the diode, when a backend is set up afresh.
    """

    def alternatives(self, times: Times) -> Alternatives:
        hours, first = np.unique(times.hours, return_index=True)
        possible, resets = ~times.in_scan[first][1:], times.before_diode[first][1:]
        edges, resets = (hours[1:] + hours[:-1])[possible] / 2, resets[possible]
        weights = 1 / max(len(edges), 1) + resets / max(resets.sum(), 1)
        return Alternatives(1.0 * (times.hours >= edges[:, None])[..., None], weights, edges)

    def coincide(self, labels: np.ndarray, others: np.ndarray) -> Bool[np.ndarray, " alternatives"]:
        return np.isin(labels, others)


class White(Prior):
    """Independent from one observation to the next. A scan of the diode counts as one."""

    def alternatives(self, times: Times) -> Alternatives:
        order = np.argsort(times.hours, kind="stable")
        number = np.empty(len(order), int)
        number[order] = np.cumsum(~times.in_scan[order])
        return _equally_likely(1.0 * (number[:, None] == np.unique(number))[None])


class Jitter(White):
    """The pulsar's own changes from one sub-integration to the next, alike in all channels."""


class Nightly(Prior):
    """An offset for a whole night."""

    def alternatives(self, times: Times) -> Alternatives:
        return _equally_likely(np.ones((1, len(times.hours), 1)))


@dataclass(frozen=True)
class Constant(Prior):
    """One amplitude for the whole run, with a Gaussian prior whose standard deviation is `scale`.

    With a `probability` under 1 it may be absent, and is fitted only if the data show it.
    """

    probability: float = 1.0

    def alternatives(self, times: Times) -> Alternatives:
        return _equally_likely(np.ones((1, len(times.hours), 1)))


class Together(Constant):
    """One of several that have one cause, so that any of them makes the others likely."""

    def coincide(self, labels: np.ndarray, others: np.ndarray) -> Bool[np.ndarray, " alternatives"]:
        return np.isin(labels, others)


class Positive(Constant):
    """One that cannot be negative."""


@dataclass(frozen=True)
class Predicted(Constant):
    """The amplitude that the geometry predicts, or else some other multiple of it. The prediction
    is a function of the mean of exp(2iΦ) over a sub-integration, with Φ counted from its middle.
    A term that `follows` another takes that one's multiple."""

    prediction: Callable[[np.ndarray], np.ndarray] = np.zeros_like
    follows: str | None = None
