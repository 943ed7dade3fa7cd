"""The marginal likelihood of Gaussian components, where the log likelihood is a quadratic.

With gradient g and curvature H, a basis B with coefficients of unit variance has the Bayes factor
exp(½ bᵀ A⁻¹ b) / √det A, where b = Bᵀ g and A = 1 + Bᵀ H B.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float
from scipy import special
from scipy.linalg import solve_triangular

from jaxpolcal.fitting.marginal.families import Component, Family
from jaxpolcal.model.priors import Positive
from jaxpolcal.solver.quadratic import Quadratic, cholesky, substituted

Named = TypeVar("Named", Component, Family)

# The sizes that are tried, over a prior's scale, and the half-Student probability of each.
SIZES = np.exp(np.arange(-9, 7, 0.2))
_DENSITY = SIZES / (1 + SIZES**2 / 3) ** 2
LOG_PROBABILITY = np.log(_DENSITY / _DENSITY.sum())
# The errors do not allow for a step that is less probable than this. It could be of any size, and
# would otherwise set the error of every null.
_REMOTE = 0.05


def places_of(sizes: Mapping[str, int]) -> dict[str, slice]:
    stops = np.cumsum(list(sizes.values()), dtype=int)
    return {name: slice(stop - size, stop) for (name, size), stop in zip(sizes.items(), stops)}


class Factored(NamedTuple):
    """Some components' coefficients, with their priors."""

    pushed: Float[np.ndarray, "k q"]  # Bᵀ H
    root: Float[np.ndarray, "k k"]  # of A
    gradient: Float[np.ndarray, " k"]  # root⁻¹ b


class Likelihood:
    """Of the coordinates of some terms."""

    def __init__(self, quadratic: Quadratic, places: dict[str, slice]):
        self.quadratic, self.places = quadratic, places
        self._last: tuple[list, Factored] | None = None

    def among(self, parts: Iterable[Named]) -> list[Named]:
        """Those that belong to these terms."""
        return [x for x in parts if x.name in self.places]

    def factored(self, components: Sequence[Component]) -> Factored:
        """The last is kept, since several things are usually asked of the same components."""
        key = [(x.family, x.choice, x.size) for x in components]
        if self._last is None or self._last[0] != key:
            pushed = self._on(components, self.quadratic.curvature)
            root = cholesky(self._on(components, pushed.T) + np.eye(len(pushed)))
            gradient = substituted(root, self._on(components, self.quadratic.gradient))
            self._last = key, Factored(pushed, root, gradient)
        return self._last[1]

    def _on(self, components: Sequence[Component], array: np.ndarray) -> np.ndarray:
        """Bᵀ times it."""
        return np.concatenate(
            [array[:0], *(x.basis.T @ array[self.places[x.name]] for x in components)]
        )

    def log_evidence(self, components: Sequence[Component]) -> float:
        """ln of the posterior odds on those components, against none."""
        _, root, gradient = self.factored(components)
        gain = gradient @ gradient / 2 - np.sum(np.log(np.diagonal(root)))
        return float(gain + sum(x.penalty for x in components))

    def given(self, components: Sequence[Component], names: Iterable[str]) -> "Likelihood":
        """That of the named terms, with the components' coefficients marginalized."""
        every = np.arange(len(self.quadratic.gradient))
        parts = {name: every[self.places[name]] for name in names}
        index = np.concatenate([every[:0], *parts.values()])
        quadratic = self.quadratic.part(index)
        if components:
            pushed, root, gradient = self.factored(components)
            quadratic = quadratic.less(gradient, substituted(root, pushed.take(index, 1)))
        return Likelihood(quadratic, places_of({name: len(x) for name, x in parts.items()}))


def with_means(likelihood: Likelihood, components: Sequence[Component]) -> list[Component]:
    _, root, gradient = likelihood.factored(components)
    means = solve_triangular(root.T, gradient, check_finite=False) if len(root) else gradient
    return [x._replace(values=mean) for x, mean in zip(components, split(components, means))]


def split(components: Sequence[Component], coefficients: np.ndarray) -> list[np.ndarray]:
    """Each component's part of an array whose first axis is their coefficients."""
    return np.split(coefficients, np.cumsum([x.family.bases.shape[2] for x in components]))[:-1]


class Principal(NamedTuple):
    """A quadratic in some coefficients, along the axes of its curvature."""

    axes: Float[np.ndarray, "*n k k"]
    curvature: Float[np.ndarray, "*n 1 k"]
    gradient: Float[np.ndarray, "*n 1 k"]

    def variance(self, scale: float) -> Float[np.ndarray, "*n sizes k"]:
        """The posterior's, for each of the prior's sizes."""
        return 1 / ((scale * SIZES[:, None]) ** -2 + self.curvature)

    def log_bayes_factor(self, scale: float) -> Float[np.ndarray, "*n sizes"]:
        variance = self.variance(scale)
        shrinkage = variance / (scale * SIZES[:, None]) ** 2
        return np.sum(variance * self.gradient**2 + np.log(shrinkage), axis=-1) / 2


def principal(
    gradient: Float[np.ndarray, "*n k"], curvature: Float[np.ndarray, "*n k k"]
) -> Principal:
    values, axes = np.linalg.eigh(curvature)
    along = gradient[..., None, :] @ axes
    return Principal(axes, np.maximum(values, 0)[..., None, :], along * (values > 0)[..., None, :])


class Scan(NamedTuple):
    """Every alternative of one family, at every size."""

    family: Family
    principal: Principal
    log_bayes_factor: Float[np.ndarray, "alternatives sizes"]
    log_odds: Float[np.ndarray, "alternatives sizes"]  # a posteriori, against the family's absence

    @property
    def total(self) -> float:
        return float(np.logaddexp.reduce(self.log_odds, axis=None))

    def likeliest(self) -> Component:
        """Of alternatives that tie, as steps in gain do between diode scans, the middle one."""
        each = self.log_odds.max(1)
        ties = np.flatnonzero(each >= each.max() - 1e-3 - 1e-10 * np.abs(each.max()))
        choice = int(ties[len(ties) // 2])
        size = self.log_odds[choice].argmax()
        penalty = self.total - self.log_bayes_factor[choice, size]
        return Component(self.family, choice, self.family.prior.scale * SIZES[size], penalty)

    def second_moment(self) -> Float[np.ndarray, "q q"]:
        """Of the amplitude that the family would add, if it is present with the odds found here."""
        probability = np.exp(self.log_odds - np.logaddexp(self.total, 0))[..., None]
        if self.family.of_steps:
            probability *= probability.sum(1, keepdims=True) > _REMOTE
        variance = self.principal.variance(self.family.prior.scale)
        mean, bases = variance * self.principal.gradient, self.family.bases @ self.principal.axes
        of_mean = bases @ ((probability * mean).swapaxes(1, 2) @ mean)
        weighted = of_mean + bases * np.sum(probability * variance, axis=1, keepdims=True)
        return np.tensordot(weighted, bases, ([0, 2], [0, 2]))


def scan(family: Family, quadratic: Quadratic, odds: Float[np.ndarray, " alternatives"]) -> Scan:
    """`odds` are those of each alternative a priori."""
    bases, prior = family.bases, family.prior
    pushed = np.tensordot(bases, quadratic.curvature, (1, 0))
    found = principal(quadratic.gradient @ bases, pushed @ bases)
    factor = found.log_bayes_factor(prior.scale)
    log_odds = factor + special.xlogy(1, odds)[:, None] + LOG_PROBABILITY
    if isinstance(prior, Positive):
        sigmas = found.axes * found.gradient * np.sqrt(found.variance(prior.scale))
        log_odds += np.log(2) + special.log_ndtr(sigmas[..., 0])
    return Scan(family, found, factor, log_odds)
