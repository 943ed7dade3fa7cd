"""Pads a band's observations to one of a few lengths, so that similar runs share compiled code."""

from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Int

from jaxpolcal.model.measurements import Levels, Track
from jaxpolcal.solver.problem import Common, Effect, Evidence, Fit, Guess, Problem

Term = TypeVar("Term", Levels, Track)

# Lengths are 5 or 7 times a power of two, which wastes at most 30% of the work.
_SMALL, _LARGE = 5, 7
_LEVELS = 20  # the rows of a usual night's diode, and of a flux calibrator on and off
# The shortest lengths of a track, and of levels without one. Less would save no time.
_TRACK, _TABLE = 28, 56
_USUAL_COURSES = 112  # of each effect: those of the paper's run, and of any that is far longer
_WEIGHTLESS = ("data", "whitening", "weights")
_WITHOUT_ROWS = ("states", "free", "fractional", "template", "outside")
_FIT_ROWS = ("flux", "weight", "misfit", "inner", "inner_values", "turning", "paths")


def bucket(count: int) -> int:
    unit = 1
    while _LARGE * unit < count:
        unit *= 2
    return _SMALL * unit if _SMALL * unit >= count else _LARGE * unit


def _lengths(problem: Problem) -> list[int]:
    least = [_LEVELS, *[_TRACK] * len(problem.tracks)] if problem.tracks else [_TABLE]
    return [max(bucket(rows.stop - rows.start), x) for rows, x in zip(problem.slices, least)]


class Padding(NamedTuple):
    """Padded observations have no weight. They repeat the last real one of their term, so that a
    response is never evaluated at coordinates that did not occur."""

    source: Int[np.ndarray, " padded"]  # the real row that each one repeats
    real: Bool[np.ndarray, " padded"]
    levels: int  # how many of the real rows are

    def guess(self, guess: Guess) -> Guess:
        return guess._replace(flux=guess.flux[:, self.source], weight=guess.weight[:, self.source])

    def common(self, common: Common) -> Common:
        courses = (
            np.pad(course[self.source] * self.real[:, None], [(0, 0), (0, spare)])
            for course, spare in zip(common.courses, self._spare_courses(common))
        )
        return common._replace(
            basis=common.basis[..., self.source],
            effects=common.effects[:, self.source],
            courses=tuple(courses),
            leeway=common.leeway[self.source],
        )

    def unpad(self, fit: Fit, evidence: Evidence, common: Common) -> tuple[Fit, Evidence]:
        sizes = [
            (x.shape[1], spare) for x, spare in zip(common.courses, self._spare_courses(common))
        ]
        courses = np.flatnonzero(np.repeat([True, False] * len(sizes), np.ravel(sizes)))
        rows: Any = {name: np.compress(self.real, getattr(fit, name), axis=1) for name in _FIT_ROWS}
        fit = fit._replace(
            **rows, levels=fit.levels[:, : self.levels], coupling=fit.coupling.take(courses, -1)
        )
        return fit, Evidence(
            descent=evidence.descent[:, self.real],
            information=evidence.information[..., self.real],
            eliminated=evidence.eliminated[np.ix_(courses, courses)] if common.pool else None,
        )

    def _spare_courses(self, common: Common) -> list[int]:
        """Most options change how many courses there are, and should not change the program."""
        sizes = np.array([course.shape[1] for course in common.courses])
        usual = np.full(len(sizes), min(len(self.source), _USUAL_COURSES))
        usual[Effect.GAIN] = _LEVELS  # only the diode sees it
        return list(np.where(sizes <= usual, usual, list(map(bucket, sizes))) - sizes)


def find_padding(problem: Problem) -> Padding:
    places = [rows.start + np.arange(x) for rows, x in zip(problem.slices, _lengths(problem))]
    source = [np.minimum(place, rows.stop - 1) for place, rows in zip(places, problem.slices)]
    real = np.concatenate(places) == np.concatenate(source)
    return Padding(np.concatenate(source), real, problem.slices[0].stop)


def pad_problem(problem: Problem) -> Problem:
    levels, *tracks = _lengths(problem)
    return problem._replace(
        levels=_pad(problem.levels, levels),
        tracks=tuple(map(_pad, problem.tracks, tracks)),
        peers=_extend(problem.peers.swapaxes(1, 2), levels, "constant").swapaxes(1, 2),
    )


def _extend(array: np.ndarray, length: int, mode: Any) -> np.ndarray:
    widths = [(0, 0)] * array.ndim
    widths[1] = 0, length - array.shape[1]
    return np.pad(array, widths, mode)


def _pad(term: Term, length: int) -> Term:
    padded = {}
    for name, field in term._asdict().items():
        if name not in _WITHOUT_ROWS:
            mode = "constant" if name in _WEIGHTLESS else "edge"
            padded[name] = jax.tree.map(partial(_extend, length=length, mode=mode), field)
    if isinstance(term, Track) and term.outside is not None:
        power = _extend(term.outside.power, length, "constant")
        padded["outside"] = term.outside._replace(power=power)
    return term._replace(**padded)
