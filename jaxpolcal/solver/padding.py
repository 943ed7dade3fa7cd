"""Pads a band's observations and parameters to a few sizes, so that runs share compiled code."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Int

from jaxpolcal.model.chain import Chain, link_of
from jaxpolcal.model.measurements import Levels, Track
from jaxpolcal.model.term import Term, in_response, is_constant, is_jitter
from jaxpolcal.solver.problem import Common, Fit, Guess, Problem

Part = TypeVar("Part", Levels, Track)

# Lengths are 5 or 7 times a power of two, which wastes at most 30% of the work. Short tracks cost
# far less to fit than to compile, so theirs are only 7 times one.
_SMALL, _LARGE, _SHORT = 5, 7, 112
_LEVELS = 20  # the rows of a usual night's diode, and of a flux calibrator on and off
# The shortest lengths of a track, and of levels without one. Less would save no time.
_TRACK, _TABLE = 28, 56
_USUAL_COORDINATES = 112  # of a term: those of the paper's run, and of any that is far longer
# A track gets room for a diode, and for a flux calibrator on and off with gains of its own.
_VARIATIONS, _SOURCES = 14, 3
_WEIGHTLESS = ("data", "whitening", "weights")
_WITHOUT_ROWS = ("states", "free", "fractional", "template", "outside")
_GUESS_COLUMNS = ("values", "own", "prior_mean", "prior_weight")
_FIT_COLUMNS = ("values", "gradient", "curvature", "of_tracks", "covariance")
_FIT_ROWS = ("flux", "weight", "misfit", "inner", "inner_values", "turning", "paths")


def bucket(count: int) -> int:
    unit = 1
    while _LARGE * unit < count:
        unit *= 2
    return _SMALL * unit if _SMALL * unit >= max(count, _SHORT) else _LARGE * unit


def _lengths(problem: Problem) -> list[int]:
    least = [_LEVELS, *[_TRACK] * len(problem.tracks)] if problem.tracks else [_TABLE]
    counts = (rows.stop - rows.start for rows in problem.slices)
    return [x if count <= x else max(bucket(count), x) for count, x in zip(counts, least)]


class Columns(NamedTuple):
    """Padded parameters are held at zero, and nothing depends on them."""

    real: Bool[np.ndarray, " padded"]
    variations: int  # with the padding

    def pad(self, array: np.ndarray, *axes: int) -> np.ndarray:
        places = np.flatnonzero(~self.real)
        for axis in axes:
            array = np.insert(array, places - np.arange(len(places)), 0, axis)
        return array

    def unpad(self, array: np.ndarray, *axes: int) -> np.ndarray:
        for axis in axes:
            array = array.compress(self.real, axis)
        return array


def _spare_sources(problem: Problem) -> int:
    return max(_SOURCES * bool(problem.tracks) - problem.levels.mix.shape[-1], 0)


def find_columns(problem: Problem, common: Common) -> Columns:
    sources, variations = 4 * problem.levels.mix.shape[-1], len(common.basis)
    spare = max(_VARIATIONS * bool(problem.tracks) - variations, 0)
    counts = len(common.directions) - sources, spare, sources, 4 * _spare_sources(problem)
    return Columns(np.repeat([True, False, True, False], counts), variations + spare)


class Padding(NamedTuple):
    """Padded observations have no weight. They repeat the last real one of their part, so that a
    response is never evaluated at coordinates that did not occur."""

    source: Int[np.ndarray, " padded"]  # the real row that each one repeats
    real: Bool[np.ndarray, " padded"]
    levels: int  # how many of the real rows are

    def guess(self, guess: Guess, columns: Columns) -> Guess:
        padded: Any = {name: getattr(guess, name)[:, self.source] for name in ("flux", "weight")}
        padded |= {name: columns.pad(getattr(guess, name), 1) for name in _GUESS_COLUMNS}
        return guess._replace(**padded)

    def common(self, common: Common, columns: Columns) -> Common:
        """With every term, so that the options do not change the program."""
        zero = np.zeros(len(common.leeway))
        return common._replace(
            directions=columns.pad(common.directions, 0, 1),
            basis=_extend(common.basis[..., self.source], columns.variations, axis=0),
            amplitudes={x: common.amplitudes.get(x, zero)[self.source] for x in common.chain.terms},
            leeway=common.leeway[self.source],
        )

    def coordinates(
        self, chain: Chain, given: Mapping[str, np.ndarray]
    ) -> tuple[tuple[np.ndarray, ...], list]:
        """Each term's, and the places of those that were given among them all."""
        padded, first = [], 0
        places: list[int] = []
        jitters = any(x.size for name, x in given.items() if is_jitter(chain.terms[name]))
        jitters |= len(self.source) == _LEVELS + _TRACK  # where room for it costs next to nothing
        for term in chain.terms.values():
            own = given.get(term.name, np.zeros((self.real.sum(), 0)))
            count, usual = (
                own.shape[1],
                self._usual_coordinates(term) * (jitters or not is_jitter(term)),
            )
            size = usual if count <= usual else bucket(count)
            padded.append(
                np.pad(own[self.source] * self.real[:, None], [(0, 0), (0, size - count)])
            )
            places += range(first, first + count)
            first += size
        return tuple(padded), places

    def _usual_coordinates(self, term: Term) -> int:
        if is_constant(term):
            return 1
        if term.where in ("diode", "candle") or link_of(term.name) == "gain":
            return _LEVELS
        tracked = len(self.source) - _LEVELS if not in_response(term) else len(self.source)
        return min(tracked, _USUAL_COORDINATES)

    def unpad(self, fit: Fit, columns: Columns) -> Fit:
        real: Any = {name: np.compress(self.real, getattr(fit, name), axis=1) for name in _FIT_ROWS}
        for name in _FIT_COLUMNS:
            real[name] = columns.unpad(getattr(fit, name), *range(1, getattr(fit, name).ndim))
        return fit._replace(**real, levels=fit.levels[:, : self.levels])


def find_padding(problem: Problem) -> Padding:
    places = [rows.start + np.arange(x) for rows, x in zip(problem.slices, _lengths(problem))]
    source = [np.minimum(place, rows.stop - 1) for place, rows in zip(places, problem.slices)]
    real = np.concatenate(places) == np.concatenate(source)
    return Padding(np.concatenate(source), real, problem.slices[0].stop)


def pad_problem(problem: Problem) -> Problem:
    levels, *tracks = _lengths(problem)
    sources = problem.levels.mix.shape[-1] + _spare_sources(problem)
    mix = _extend(problem.levels.mix, sources, axis=2)
    return problem._replace(
        levels=_pad(problem.levels._replace(mix=mix), levels),
        tracks=tuple(map(_pad, problem.tracks, tracks)),
        peers=_extend(_extend(problem.peers, sources), levels, axis=2),
        wanders=_extend(problem.wanders, sources),
    )


def _extend(array: np.ndarray, length: int, mode: Any = "constant", axis: int = 1) -> np.ndarray:
    widths = [(0, 0)] * array.ndim
    widths[axis] = 0, length - array.shape[axis]
    return np.pad(array, widths, mode)


def _pad(part: Part, length: int) -> Part:
    padded = {}
    for name, field in part._asdict().items():
        if name not in _WITHOUT_ROWS:
            mode = "constant" if name in _WEIGHTLESS else "edge"
            padded[name] = jax.tree.map(partial(_extend, length=length, mode=mode), field)
    if isinstance(part, Track) and part.outside is not None:
        power = _extend(part.outside.power, length)
        padded["outside"] = part.outside._replace(power=power)
    return part._replace(**padded)
