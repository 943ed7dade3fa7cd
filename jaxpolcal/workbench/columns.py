"""Gives measurements further parameters: a user's terms, or those of other runs."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np

from jaxpolcal.errors import CalibrationError
from jaxpolcal.fitting.attempt import Start
from jaxpolcal.fitting.marginal.families import Component
from jaxpolcal.model.names import BACKEND
from jaxpolcal.model.priors import Constant
from jaxpolcal.solver.problem import Guess
from jaxpolcal.workbench.measurements import Measurements

_BY_PARAMETER = ("values", "own", "prior_mean", "prior_weight")


def _picked(
    array: np.ndarray, old: Sequence[str], new: Sequence[str], axis: int = -1
) -> np.ndarray:
    """With zeros for the names that are new."""
    array = np.insert(np.asarray(array), len(old), 0, axis)
    return array.take([old.index(x) if x in old else len(old) for x in new], axis)


def guess_for(guess: Guess, old: Sequence[str], new: Sequence[str]) -> Guess:
    return guess._replace(**{x: _picked(getattr(guess, x), old, new) for x in _BY_PARAMETER})


def _varied(measurements: Measurements) -> tuple[str, ...]:
    """The parameters between the response's and the sources', each of which has a basis."""
    layout = measurements.layout
    return layout.names[len(layout.response.names) :][: len(measurements.rest.common.basis)]


def _with_varied(measurements: Measurements, varied: Sequence[str]) -> Measurements:
    """One that is new is held at zero."""
    layout, rest, before = measurements.layout, measurements.rest, _varied(measurements)
    old, first = layout.names, len(layout.response.names)
    new = (*old[:first], *varied, *old[first + len(before) :])
    common = rest.common._replace(
        directions=_picked(_picked(rest.common.directions, old, new), old, new, axis=0),
        basis=_picked(rest.common.basis, before, varied, axis=0),
    )
    guess, shifts = guess_for(rest.guess, old, new), _picked(rest.shifts, old, new)
    shared, in_common, free = (
        tuple(sorted(new.index(old[k]) for k in columns))
        for columns in (layout.shared, layout.in_common, layout.free)
    )
    return replace(
        measurements,
        rest=rest._replace(common=common, guess=guess, shifts=shifts),
        layout=layout._replace(names=new, shared=shared, in_common=in_common, free=free),
    )


def _sharing(measurements: Measurements, columns: Sequence[int]) -> Measurements:
    layout = measurements.layout
    shared, in_common, free = (
        tuple(sorted({*x, *columns})) for x in (layout.shared, layout.in_common, layout.free)
    )
    return replace(
        measurements, layout=layout._replace(shared=shared, in_common=in_common, free=free)
    )


def own_constants(start: Start) -> list[Component]:
    """The constant parts of the user's terms."""
    own = start.model.of(*(term.name for term in start.plan.chain.own))
    return [x for x in own if isinstance(x.family.prior, Constant)]


def with_own_constants(measurements: Measurements, start: Start, variance: float) -> Measurements:
    """Each becomes a parameter that the band shares, under the name of its term. `variance` is that
    of data which have no errors."""
    if not (constants := own_constants(start)):
        return measurements
    names, terms = [x.name for x in constants], start.plan.chain.own
    measurements = _with_varied(measurements, [*_varied(measurements), *names])
    layout, (_, common, guess, _) = measurements.layout, measurements.rest
    basis = np.pad(common.basis, [(0, 0), (0, len(terms)), (0, 0)])
    amplitudes, columns = dict(common.amplitudes), list(map(layout.names.index, names))
    for x, column in zip(constants, columns):
        shape = start.model.space[x.name].shape
        basis[column - len(layout.response.names), len(BACKEND) + terms.index(x.term)] = shape
        amplitudes[x.name] = amplitudes[x.name] - x.amplitude
        common.directions[column, column] = 1
        guess.values[:, column] = x.amplitude[shape.argmax()]
        guess.prior_weight[:, column] = variance * (guess.max_iterations > 0) / x.size**2
    rest = measurements.rest._replace(common=common._replace(basis=basis, amplitudes=amplitudes))
    return _sharing(replace(measurements, rest=rest), columns)


def stack(runs: Sequence[Measurements]) -> Measurements:
    """The measurements of several runs as one pytree with a leading axis, for `jax.vmap(fit)`.

    They need the same model, options, sources and numbers of channels and observations. Where their
    drift or steps differ, each has the others' parameters too, held at zero.
    """
    if not runs or not all(isinstance(run, Measurements) for run in runs):
        raise CalibrationError("stack takes a list of the `measurements` that prepare gives")
    varied = list(dict.fromkeys(name for run in runs for name in _varied(run)))
    terms = {name for run in runs for name in run.rest.common.amplitudes}
    alike = [_with_amplitudes(_with_varied(run, varied), terms) for run in runs]
    shared = {k for run in alike for k in run.layout.shared}
    if any(set(run.layout.free) & shared - set(run.layout.shared) for run in alike):
        raise CalibrationError(
            "the runs do not stack: one shares a parameter that another does not"
        )
    alike = [_sharing(run, sorted(shared)) for run in alike]
    free = tuple(sorted({k for run in alike for k in run.layout.free}))
    alike = [replace(run, layout=run.layout._replace(free=free)) for run in alike]
    for k, run in enumerate(alike[1:], 2):
        if difference := _difference(alike[0], run):
            raise CalibrationError(f"runs 1 and {k} do not stack: they differ in {difference}")
    return jax.tree.map(lambda *x: np.stack(x), *alike)


def _with_amplitudes(measurements: Measurements, terms: set[str]) -> Measurements:
    common = measurements.rest.common
    amplitudes = dict.fromkeys(terms, np.zeros(common.basis.shape[-1])) | common.amplitudes
    rest = measurements.rest._replace(common=common._replace(amplitudes=amplitudes))
    return replace(measurements, rest=rest)


def _difference(first: Measurements, second: Measurements) -> str:
    def facts(run: Measurements) -> dict[str, object]:
        return {
            "their model or terms": (run.layout.response, run.rest.common.chain),
            "their sources": (list(run.sources), run.layout.tracks),
            "their numbers of channels or observations": [
                np.shape(series.stokes) for series in run.sources.values()
            ],
            "their options": (jax.tree.structure(run), list(map(np.shape, jax.tree.leaves(run)))),
        }

    return next((key for key, fact in facts(first).items() if fact != facts(second)[key]), "")
