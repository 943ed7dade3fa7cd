"""Each prior of each term, as the bases that it offers in one night."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxpolcal.fitting.drift import SCAN
from jaxpolcal.fitting.marginal.space import Space
from jaxpolcal.fitting.rows import Rows
from jaxpolcal.model.chain import LAG
from jaxpolcal.model.priors import Alternatives, Constant, Prior, Steps, Times
from jaxpolcal.model.term import Term, in_response, is_jitter, priors_of
from jaxpolcal.model.terms import FOLLOWS

_ROUNDING = 1e-9  # of a basis that the rest of the fit takes up in full


@dataclass(frozen=True, eq=False)
class Family:
    term: Term
    prior: Prior
    night: int
    in_rows: Float[np.ndarray, "alternatives rows k"]
    bases: Float[np.ndarray, "alternatives q k"]  # the same, in the term's coordinates
    shares: Float[np.ndarray, " alternatives"]  # of the prior's probability
    labels: Float[np.ndarray, " alternatives"]

    @property
    def name(self) -> str:
        return self.term.name

    @property
    def of_steps(self) -> bool:
        return isinstance(self.prior, Steps)


class Component(NamedTuple):
    """A part of a term's amplitude that the data show: one basis, at its likeliest variance."""

    family: Family
    choice: int
    size: float  # the standard deviation of each coefficient
    penalty: float = 0.0  # ln of its prior odds, and of the Occam factor for its choice and size
    values: np.ndarray | None = None  # the posterior mean of the coefficients, over `size`
    hurdle: float = 0.0  # the ln odds that it needed, which have been taken off its `penalty`

    @property
    def name(self) -> str:
        return self.family.name

    @property
    def term(self) -> Term:
        return self.family.term

    @property
    def label(self) -> float:
        return float(self.family.labels[self.choice])

    @property
    def basis(self) -> Float[np.ndarray, "q k"]:
        return self.size * self.family.bases[self.choice]

    @property
    def in_rows(self) -> Float[np.ndarray, "rows k"]:
        return self.size * self.family.in_rows[self.choice]

    @property
    def amplitude(self) -> Float[np.ndarray, " rows"]:
        return self.in_rows @ self.values


def total(components: Iterable[Component]) -> Float[np.ndarray, " rows"]:
    """The sum of their amplitudes. There must be at least one."""
    return np.sum([x.amplitude for x in components], axis=0)


class Model(NamedTuple):
    """What the terms could do, and what they were found to."""

    space: Space
    families: Sequence[Family] = ()
    components: Sequence[Component] = ()

    def of(self, *names: str) -> list[Component]:
        return [x for x in self.components if x.name in names]

    def amplitudes(self) -> dict[str, Float[np.ndarray, " rows"]]:
        """Jitter is noise, and is left in the residuals."""
        found = {
            name: sum((x.amplitude for x in self.of(name)), extent.expected)
            for name, extent in self.space.items()
            if not is_jitter(extent.term)
        }
        for name, leader in self.ties.items():
            shape = self.space[leader].shape
            found[name] = self.space[name].shape * (found[leader] @ shape) / (shape @ shape)
        return found

    @property
    def ties(self) -> dict[str, str]:
        return {x: leader for x, leader in FOLLOWS.items() if {x, leader} <= set(self.space)}


def make_model(space: Space, rows: Rows, matched: bool) -> Model:
    """Only where the pulse is `matched` with a template does its mean jitter matter."""

    @cache
    def times_of(chosen: tuple[bool, ...]) -> Times:
        return _times(rows, np.array(chosen))

    @cache
    def offered(prior: Prior, chosen: tuple[bool, ...]) -> Alternatives:
        return prior.alternatives(times_of(chosen))

    families = []
    for name in (x for x in space if x not in FOLLOWS):
        term, shape, coordinates, _ = space[name]
        for night, prior, chosen in _stretches(term, rows, shape != 0):
            unit = type(prior)(1.0)  # since the bases are the same at any scale
            bases, weights, labels = offered(unit, tuple(chosen))
            in_rows = _in_rows(term, prior, bases, chosen, shape, matched)
            if np.any(np.abs(in_rows) > _ROUNDING):
                both = _in_coordinates(in_rows, coordinates)
                families.append(Family(term, prior, night, *both, weights / weights.sum(), labels))
    return Model(space, families)


def _stretches(term: Term, rows: Rows, acts: np.ndarray) -> Iterator[tuple[int, Prior, np.ndarray]]:
    """Each night has changes of its own, and so has each pulsar's lag."""
    changing = [x for x in priors_of(term) if not isinstance(x, Constant)]
    yield from ((0, x, acts) for x in priors_of(term) if x not in changing)
    track = rows.track * (term.name == LAG)
    for night, number in sorted(set(zip(rows.night[acts], track[acts]))):
        chosen = acts & (rows.night == night) & (track == number)
        yield from ((int(night), x, chosen) for x in changing)


def _times(rows: Rows, chosen: Bool[np.ndarray, " rows"]) -> Times:
    """Those of the chosen rows, and last the time from which the backend's changes are counted."""
    in_scan = np.zeros(len(chosen), bool)
    for order, gap in (rows.in_order(chosen), 0), (rows.in_order(chosen & rows.diode), SCAN):
        in_scan[order[1:]] |= np.diff(rows.times[order]) <= gap
    hours = rows.times[chosen]
    origin = 0 if hours.min() <= 0 <= hours.max() else (hours.min() + hours.max()) / 2
    before_diode = (rows.diode & ~in_scan)[chosen]
    flags = np.r_[before_diode, False], np.r_[in_scan[chosen], True]
    return Times(np.r_[hours, origin], *flags, np.r_[rows.lengths[chosen], 0])


def _in_rows(
    term: Term,
    prior: Prior,
    bases: np.ndarray,
    chosen: np.ndarray,
    shape: np.ndarray,
    matched: bool,
) -> np.ndarray:
    """The response is that of the epoch, and the sources are those of the whole run's mean."""
    steady, acts = isinstance(prior, Constant), shape != 0
    in_rows = np.zeros((len(bases), len(chosen), bases.shape[2]))
    in_rows[:, chosen] = bases[:, :-1]
    if in_response(term) and not steady:
        in_rows[:, chosen] -= bases[:, -1:]
    in_states = is_jitter(term) and term.where == "pulse" and not matched
    if (term.where in ("sky", "diode") and not steady) or in_states:
        in_rows[:, acts] -= in_rows[:, acts].mean(1, keepdims=True)
    return in_rows * shape[:, None]


def _in_coordinates(in_rows: np.ndarray, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both forms, with no more columns than there are coordinates."""
    bases = coordinates.T @ in_rows
    if bases.shape[2] <= bases.shape[1]:
        return in_rows, bases
    axes = np.linalg.qr(bases.swapaxes(1, 2)).Q
    return in_rows @ axes, bases @ axes
