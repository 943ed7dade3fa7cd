"""Finds the components that the data show, and the variance of each, by marginal likelihood.

Each term in turn is fitted with all the others marginalized. Such a climb can end on a lesser peak,
where a rough process stands in for a few steps or one term for another, so those are tried afresh.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from jaxtyping import Float

from jaxpolcal.fitting.marginal.families import Component, Family
from jaxpolcal.fitting.marginal.likelihood import Likelihood, Scan, scan, with_means
from jaxpolcal.model.priors import Polynomial
from jaxpolcal.model.term import is_jitter
from jaxpolcal.solver.quadratic import invert

SURE = np.log(20)  # the posterior odds at which a component is fitted, and not only allowed for
_TOGETHER = 15  # times the odds on any step or cycle in a term: those on the one that another has
_MOST = 30  # components of one term: a reset every twenty minutes of a night, and some drift
_SWEEPS, _GAIN = 4, 1.0  # at most, and the gain in ln odds that is worth another
_SAME = 0.1  # a gain in ln odds that is only a slightly better variance
_IMITATED = 0.3  # the share of a term's χ² that another must be able to take, to be its rival


def prior_odds(family: Family, others: Sequence[Component]) -> Float[np.ndarray, " alternatives"]:
    """A term that has stepped is likely to again, and G, γ and φ tend to step or cycle together."""
    prior = family.prior
    odds = prior.probability / (1 - prior.probability)
    alike = [x for x in others if type(x.family.prior) is type(prior)]
    again = family.of_steps and any(x.name == family.name for x in alike)
    together = prior.coincide(
        family.labels, np.array([x.label for x in alike if x.name != family.name])
    )
    taken = np.isin(family.labels, [x.label for x in alike if x.family is family])
    return ((1 if again else odds) * family.shares + min(_TOGETHER * odds, 1) * together) * ~taken


def certain_components(families: Iterable[Family]) -> list[Component]:
    """Those that are there whatever the data, with the very variance that their priors give."""
    return [Component(x, 0, x.prior.scale) for x in families if x.prior.is_certain]


def absent(families: Iterable[Family], present: Sequence[Component]) -> Iterator[Family]:
    """Those that could add a component."""
    return (x for x in families if x.of_steps or all(x is not y.family for y in present))


def scan_absent(
    likelihood: Likelihood, families: Sequence[Family], present: Sequence[Component]
) -> list[Scan]:
    wanted = likelihood.among(absent(families, present))
    left = likelihood.given(likelihood.among(present), [x.name for x in wanted])
    return [
        scan(x, left.quadratic.part(left.places[x.name]), prior_odds(x, present)) for x in wanted
    ]


def _margin(found: Scan, present: Sequence[Component], least: float) -> float:
    """By how much its ln odds exceed what is asked. A step is reported as an event, so one at a new
    time must be as sure beside any smooth change that could pass for it."""
    events = [x.label for x in present if x.family.of_steps]
    is_new = found.family.of_steps and found.likeliest().label not in events
    return found.total - least - SURE * is_new


class _OneTerm:
    """The search among one term's families, with the other terms' components marginalized."""

    def __init__(
        self, likelihood: Likelihood, families: list[Family], others: list[Component], least: float
    ):
        self.likelihood, self.families = likelihood, families
        self.others, self.least = others, least

    def best(self, families: Iterable[Family], present: list[Component]) -> list[Component]:
        """The likeliest further component, if any is sure."""
        left = self.likelihood.given(present, self.likelihood.places).quadratic
        everything = present + self.others
        scans = [scan(x, left, prior_odds(x, everything)) for x in absent(families, present)]
        surest = max(scans, key=lambda x: _margin(x, everything, self.least), default=None)
        if surest is None or not (margin := _margin(surest, everything, self.least)) > 0:
            return []
        found, hurdle = surest.likeliest(), surest.total - margin
        return [found._replace(penalty=found.penalty - hurdle, hurdle=hurdle)]

    def grown(self, families: list[Family], present: list[Component]) -> list[Component]:
        while len(present) < _MOST and (new := self.best(families, present)):
            present = present + new
        return present

    def climbed(self, present: list[Component]) -> list[Component]:
        """Each component is chosen again beside the rest, and more are added, while that gains."""
        for _ in range(_SWEEPS):
            before = self.likelihood.log_evidence(present)
            for old in present:
                rest = [x for x in present if x is not old]
                present = rest + self.best(
                    [old.family] if old.family.of_steps else self.families, rest
                )
            present = self.grown(self.families, present)
            if len(present) < 2 or self.likelihood.log_evidence(present) < before + _GAIN:
                break
        return present

    def steps_first(self) -> list[Component]:
        """Steps are added to a free polynomial, the largest first. The smaller may only imitate
        a process, so they are halved in number for as long as any is left."""
        drifts = [x for x in self.families if isinstance(x.prior, Polynomial)]
        free = [Component(x, len(x.labels) - 1, 1.0) for x in drifts]
        steps = self.grown([x for x in self.families if x.of_steps], free)[len(free) :]
        smooth = [x for x in self.families if not x.of_steps]
        counts = [len(steps) >> k for k in range(len(steps).bit_length())]
        starts = [self.grown(smooth, steps[:count]) for count in counts]
        return max(starts, key=self.likelihood.log_evidence, default=[])

    def fitted(self, present: list[Component], afresh: bool) -> list[Component]:
        present = self.climbed(present)
        if afresh and present and (other := self.steps_first()):
            return max(present, self.climbed(other), key=self.likelihood.log_evidence)
        return present


class Search:
    def __init__(self, likelihood: Likelihood, families: Sequence[Family], least: float):
        """`least` is the ln odds that a component needs, unless its prior is certain."""
        self.certain, self.least = certain_components(families), least
        self.families = [x for x in families if not x.prior.is_certain]
        self.likelihood = likelihood
        if self.certain:
            self.likelihood = likelihood.given(self.certain, likelihood.places)

    def run(self, present: Sequence[Component], afresh: bool, rough: bool) -> list[Component]:
        """Other peaks are tried `afresh`, or whenever something new shows. A `rough` likelihood is
        worth only one sweep."""
        found = [x for x in self.likelihood.among(present) if x.family in self.families]
        scans, after = self._scans(found), self.likelihood.log_evidence(found)
        afresh = afresh or any(_margin(x, found, self.least) > 0 for x in scans)
        for _ in range(_SWEEPS):
            found = self._swept(self.likelihood, self._promising(found, scans), found, afresh)
            scanned = None
            if afresh:
                scans, scanned = self._scans(found), found
                found, afresh = self._with_rivals_tried(found, scans), False
            if rough:
                break
            before, after = after, self.likelihood.log_evidence(found)
            if after < before + _GAIN:
                break
            scans = scans if found is scanned else self._scans(found)
        return self.certain + found

    def _scans(self, found: list[Component]) -> list[Scan]:
        """Of all that is absent, the likeliest first."""
        return sorted(scan_absent(self.likelihood, self.families, found), key=lambda x: -x.total)

    def _promising(self, found: list[Component], scans: list[Scan]) -> list[str]:
        """The terms that could gain a component, then those that have one."""
        names = [x.family.name for x in scans if _margin(x, found, self.least) > 0]
        return list(dict.fromkeys(names + [x.name for x in found]))

    def _by_odds(self, likelihood: Likelihood, names: list[str], found: list[Component]) -> list:
        families = [x for x in self.families if x.name in names]
        scans = scan_absent(likelihood, families, found)
        ranked = [x.family.name for x in sorted(scans, key=lambda x: -x.total)]
        return list(dict.fromkeys(ranked + names))

    def _swept(
        self, likelihood: Likelihood, names: list[str], found: list[Component], afresh: bool
    ) -> list[Component]:
        """Fits the named terms in turn. Halving the list shares the work of marginalizing."""
        others = [x for x in found if x.name not in names]
        if not names:
            return found
        likelihood = likelihood.given(likelihood.among(others), names)
        if len(names) > 1:
            for half in names[: len(names) // 2], names[len(names) // 2 :]:
                found = self._swept(likelihood, half, found, afresh)
            return found
        families = [x for x in self.families if x.name in names]
        term = _OneTerm(likelihood, families, others, self.least)
        return others + term.fitted([x for x in found if x.name in names], afresh)

    def _with_rivals_tried(self, found: list[Component], scans: list[Scan]) -> list[Component]:
        """Each term is dropped, and has its turn only after those that could imitate it."""
        for name, rivals in self._rivals(found, scans).items():
            if not any(x.name == name for x in found):
                continue
            names = [*rivals, name]
            likelihood = self.likelihood.given([x for x in found if x.name not in names], names)
            others = [x for x in found if x.name != name]
            names = [*self._by_odds(likelihood, rivals, others), name]
            for _ in range(2):  # the first has to stand in for the rest, at first
                others = self._swept(likelihood, names, others, afresh=False)
            before, after = (likelihood.log_evidence(likelihood.among(x)) for x in (found, others))
            found = others if after > before + _SAME else found
        return found

    def _rivals(self, found: list[Component], scans: list[Scan]) -> dict[str, list[str]]:
        """The terms that could take a fair part of each one's χ². Jitter cannot quite hide another
        term, so it is tried only if one of those shows."""
        showing = {x.family.name for x in scans if x.log_bayes_factor.max() > SURE}
        quadratic, places = self.likelihood.quadratic, self.likelihood.places
        inverses = {name: invert(quadratic.part(x).curvature) for name, x in places.items()}
        fitted, rivals = with_means(self.likelihood, found), {}
        for name, term in {x.name: x.term for x in found}.items():
            amplitude = sum(x.basis @ x.values for x in fitted if x.name == name)
            pushed = amplitude @ quadratic.curvature[places[name]]
            taken = {x: pushed[place] @ inverses[x] @ pushed[place] for x, place in places.items()}
            least = _IMITATED * taken.pop(name)
            names = [x for x in taken if taken[x] > least]
            if names and (showing.intersection(names) or not is_jitter(term)):
                rivals[name] = names
        return rivals
