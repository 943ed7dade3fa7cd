"""The components' posterior, and the error that is left by what the data cannot rule out."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from jaxtyping import Float
from scipy import special
from scipy.linalg import block_diag

from jaxpolcal.fitting.marginal.families import Component, Model
from jaxpolcal.fitting.marginal.likelihood import Likelihood, Scan, scan, split
from jaxpolcal.fitting.marginal.search import prior_odds, scan_absent
from jaxpolcal.model.term import is_jitter
from jaxpolcal.solver.quadratic import substituted

_NEGLIGIBLE = 1e-3  # of a term's largest variance


class Posterior:
    """Errors are given as columns, each of which is one independent standard deviation.

    Attributes:
        errors: (k, k) of the components' coefficients.
        moves: (q, k) the same, in the terms' coordinates.
        fitted: How many of the coefficients the data set, and not their priors. Jitter is noise.
    """

    def __init__(self, likelihood: Likelihood, model: Model, rows: int):
        components = likelihood.among(model.components)
        self.likelihood, self.components, self._rows = likelihood, components, rows
        self._families = model.families
        self._pushed, root, _ = likelihood.factored(components)
        self.errors = substituted(root, np.eye(len(root))).T
        self.moves = np.zeros((len(likelihood.quadratic.gradient), len(root)))
        self.fitted = 0.0
        for x, errors in zip(components, split(components, self.errors)):
            self.fitted += (len(errors) - np.sum(errors**2)) * (not is_jitter(x.term))
            self.moves[likelihood.places[x.name]] += x.basis @ errors

    def in_rows(self, chosen: Sequence[Component]) -> Float[np.ndarray, "rows k"]:
        """The errors of the sum of some components' amplitudes."""
        parts = zip(self.components, split(self.components, self.errors))
        each = (x.in_rows @ errors for x, errors in parts if any(x is y for y in chosen))
        return sum(each, np.zeros((self._rows, len(self.errors))))

    @cached_property
    def absent(self) -> list[Scan]:
        """The components that may yet be there."""
        return scan_absent(self.likelihood, self._families, self.components)

    @cached_property
    def all_moves(self) -> Float[np.ndarray, "q columns"]:
        """`moves`, and then what is `unresolved`."""
        return np.hstack([self.moves, self.unresolved])

    @cached_property
    def unresolved(self) -> Float[np.ndarray, "q columns"]:
        """The error in the coordinates from every absent component that may yet be there, and from
        every step that may be elsewhere, after the components have taken up what they can of it."""
        likelihood = self.likelihood
        moments = {name: np.zeros(2 * [x.stop - x.start]) for name, x in likelihood.places.items()}
        for found in self.absent:
            moments[found.family.name] += found.second_moment()
        for name, moment in self._of_places():
            moments[name] += moment
        roots = block_diag(np.eye(0), *map(_root, moments.values()))
        pushed = self.errors.T @ (self._pushed @ roots)
        return roots - self.moves @ pushed

    def _of_places(self) -> Iterator[tuple[str, np.ndarray]]:
        """Steps that several terms take at one time have one cause, and would move together."""
        steps = list(self._steps())
        for step, _ in steps:
            family = step.family
            together = [
                factor
                for other, factor in steps
                if other.label == step.label and np.array_equal(other.family.labels, family.labels)
            ]
            probability = special.softmax(np.log(family.shares) + np.sum(together, axis=0))
            errors = (family.bases - family.bases[step.choice]) @ step.values * step.size
            yield step.name, (probability * errors.T) @ errors

    def _steps(self) -> Iterator[tuple[Component, Float[np.ndarray, " places"]]]:
        """Each step, and its log Bayes factor at every place."""
        for name in dict.fromkeys(x.name for x in self.components if x.family.of_steps):
            own = [x for x in self.components if x.name == name]
            term = self.likelihood.given([x for x in self.components if x.name != name], [name])
            for step in (x for x in own if x.family.of_steps):
                rest = [x for x in own if x is not step]
                free = prior_odds(step.family, rest) > 0
                found = scan(step.family, term.given(rest, [name]).quadratic, 1.0 * free)
                yield step, np.logaddexp.reduce(found.log_odds, axis=1)


def _root(moment: Float[np.ndarray, "q q"]) -> Float[np.ndarray, "q k"]:
    variance, axes = np.linalg.eigh(moment)
    kept = variance > _NEGLIGIBLE * np.median(np.diagonal(moment))
    return axes[:, kept] * np.sqrt(variance[kept])
