"""The courses in time that each effect may take: the coordinates of the band's evidence."""

from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxpolcal.arrays import or_one
from jaxpolcal.solver.problem import Effect
from jaxpolcal.solver.quadratic import Quadratic, invert

# Each observation has a course of its own, up to this many. The cost goes as their square, so a
# longer track gets straight lines between knots, and steps where it seems to have them.
_MOST = 160
_KNOTS, _STEPS = 80, 30
_NEIGHBOURS = 4  # observations on each side that show a step
_ROUNDING = 1e-8  # what is left of a course that the others already span


class Term(NamedTuple):
    """Some ways in which one effect changes with time, and their coefficients' prior."""

    effect: Effect
    columns: Float[np.ndarray, "rows k"]
    precision: float = 0.0


class Process(NamedTuple):
    """A part of the sky's rotation, as a Gaussian process in time."""

    effect: Effect
    nightly: bool  # whether it is the nights' offsets, and not a change within them
    root: Float[np.ndarray, "rows k"]  # of its covariance, at a variance of about 1


class Sky(NamedTuple):
    """The processes that are kept."""

    processes: tuple[Process, ...] = ()  # at their fitted sizes
    score: float = 0.0  # their price less what they gain, in χ²

    @property
    def terms(self) -> list[Term]:
        return [Term(process.effect, process.root, precision=1.0) for process in self.processes]

    @property
    def parts(self) -> set[tuple[Effect, bool]]:
        return {(process.effect, process.nightly) for process in self.processes}


class Loose(Enum):
    """What the diode does by itself."""

    NOT = auto()
    FIRST = auto()  # that scan lies outside the track, and beyond a step
    LAST = auto()
    ENDS = auto()
    DRIFTING = auto()  # at a steady rate
    WANDERING = auto()  # from scan to scan


class Courses(NamedTuple):
    matrices: tuple[Float[np.ndarray, "rows _"], ...]  # orthonormal columns, for each effect

    def places(self, *effects: Effect) -> np.ndarray:
        """Where those effects' courses are among them all."""
        owner = np.repeat(list(Effect), [matrix.shape[1] for matrix in self.matrices])
        return np.flatnonzero(np.isin(owner, effects))

    def coordinates(
        self, effects: Float[np.ndarray, "effects rows"]
    ) -> Float[np.ndarray, " courses"]:
        return np.concatenate([row @ matrix for row, matrix in zip(effects, self.matrices)])

    def design(
        self, terms: Sequence[Term]
    ) -> tuple[Float[np.ndarray, "courses k"], Float[np.ndarray, " k"]]:
        """The terms' columns in these coordinates, and the precision of each."""
        sizes = [term.columns.shape[1] for term in terms]
        design = np.zeros((len(self.places(*Effect)), sum(sizes)))
        for term, stop, size in zip(terms, np.cumsum(sizes), sizes):
            design[self.places(term.effect), stop - size : stop] = (
                self.matrices[term.effect].T @ term.columns
            )
        return design, np.repeat([term.precision for term in terms], sizes).astype(float)

    def given(self, quadratic: Quadratic, terms: Sequence[Term], *effects: Effect) -> Quadratic:
        """The quadratic in those effects' courses, with the terms at their best."""
        index, (design, precision) = self.places(*effects), self.design(terms)
        pushed = quadratic.curvature @ design
        slope = pushed[index] @ invert(design.T @ pushed + np.diag(precision))
        own = quadratic.part(index)
        return Quadratic(
            own.descent - slope @ (quadratic.descent @ design),
            own.curvature - slope @ pushed[index].T,
        )

    def solve(self, quadratic: Quadratic, terms: Sequence[Term]) -> tuple[list[np.ndarray], float]:
        """Each term's best coefficients, and the χ² that they gain."""
        design, precision = self.design(terms)
        reduced = quadratic.on(design).with_prior(precision)
        best = reduced.best
        sizes = [term.columns.shape[1] for term in terms]
        return np.split(best, np.cumsum(sizes))[:-1], float(best @ reduced.descent)


def effects_of(
    terms: Sequence[Term], coefficients: Sequence[np.ndarray], rows: int
) -> Float[np.ndarray, "effects rows"]:
    effects = np.zeros((len(Effect), rows))
    for term, values in zip(terms, coefficients):
        effects[term.effect] += term.columns @ values
    return effects


def is_complete(seen: Bool[np.ndarray, "effects rows"]) -> bool:
    """Whether every observation has courses of its own."""
    return bool(np.all(seen.sum(1) <= _MOST))


def make_courses(
    times: Float[np.ndarray, " rows"],
    seen: Bool[np.ndarray, "effects rows"],
    estimate: Float[np.ndarray, "effects rows"],
    information: Float[np.ndarray, "effects rows"],
) -> Courses:
    """`seen` marks the observations that can show each effect. `estimate` and `information` say
    where a long track seems to have steps."""
    return Courses(tuple(_matrix(times, *parts) for parts in zip(seen, estimate, information)))


def _matrix(
    times: np.ndarray, seen: np.ndarray, estimate: np.ndarray, information: np.ndarray
) -> np.ndarray:
    rows = np.flatnonzero(seen)
    if len(rows) <= _MOST:
        return (np.arange(len(seen))[:, None] == rows).astype(float)
    rows = rows[np.argsort(times[rows], kind="stable")]
    ordered = times[rows]
    after_gaps = np.argsort(np.diff(ordered))[-_NEIGHBOURS:] + 1
    steps = [*after_gaps, *_likely_steps(estimate[rows], information[rows])][:_STEPS]
    columns = np.hstack([hats(ordered, _KNOTS), np.arange(len(rows))[:, None] >= np.array(steps)])
    axes, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    matrix = np.zeros((len(seen), _KNOTS + _STEPS))
    matrix[rows, : len(sizes)] = axes * (sizes > _ROUNDING)
    return matrix


def hats(times: Float[np.ndarray, " n"], count: int) -> Float[np.ndarray, "n count"]:
    """Columns that span straight lines between knots, which have as many times between each two."""
    knots = np.quantile(times, np.linspace(0, 1, count))
    return np.column_stack([np.interp(times, knots, unit) for unit in np.eye(count)])


def _likely_steps(estimate: np.ndarray, information: np.ndarray) -> np.ndarray:
    """The places at which an estimate changes the most for its errors, in that order."""
    window = np.ones(_NEIGHBOURS)
    weights, sums = (np.convolve(x, window) for x in (information, information * estimate))
    means = sums / or_one(weights)
    before, after = slice(len(estimate) - 1), slice(_NEIGHBOURS, None)
    change = means[after] - means[before]
    weight = weights[after] * weights[before] / or_one(weights[after] + weights[before])
    return np.argsort(-((change - np.median(change)) ** 2) * weight) + 1
