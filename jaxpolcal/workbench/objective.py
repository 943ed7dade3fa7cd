"""χ² as a plain JAX function, and optax's optimizers on it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxpolcal.errors import CalibrationError
from jaxpolcal.fitting.attempt import Attempt, begin
from jaxpolcal.fitting.diagnosis import Diagnosis
from jaxpolcal.fitting.intake import Inputs, make_plans
from jaxpolcal.fitting.measuring import measure
from jaxpolcal.fitting.minima import restarted
from jaxpolcal.fitting.options import Options, takes_options
from jaxpolcal.fitting.results import assemble
from jaxpolcal.solution.solution import Solution
from jaxpolcal.solver.problem import Guess, Problem
from jaxpolcal.solver.reference import best_states, residual

_LEAST_VARIANCE = 1e-12  # beside the largest; a smaller one is rounding error


class _Channel(NamedTuple):
    problem: Problem
    guess: Guess


class _Progress(NamedTuple):
    point: dict[str, Array]
    state: Any  # the optimizer's
    best: dict[str, Array]
    lowest: Array | float


class Objective:
    """χ² of one band, with the inputs and options of `solve`.

    `objective(parameters, data)` is a pure function of one channel, which works under `jax.jit`,
    `jax.grad` and `jax.vmap` once 64-bit precision is on. A pulsar's states are linear, and are
    solved inside it.

    Attributes:
        start: Starting values: a dict of the free parameters by name, with "<source>.flux" for
            each track's fluxes. Each has a leading channel axis.
        data: A pytree to pass on as it is, with a leading channel axis.
    """

    @takes_options
    def __init__(self, inputs: Inputs, **options: Any):
        """Reads the inputs, which must be of one band."""
        plan, *others = make_plans(inputs, Options(**options))
        if others:
            raise CalibrationError(f"an Objective takes one band, and there are {len(others) + 1}")
        plan, reduced, _ = measure(replace(plan, options=replace(plan.options, reject=False)))
        channels = len(plan.run.frequency)
        self._start = restarted(begin(plan, reduced), np.ones(channels, bool))
        self._plan, problem, guess = plan, self._start.data.problem, self._start.guess
        self._free = np.flatnonzero(plan.directions.any(0))
        # The rows of each track whose fluxes are parameters.
        self._fluxes = {
            f"{source.name}.flux": rows
            for source, track, rows in zip(plan.run.tracks, problem.tracks, problem.slices[1:])
            if track.fit_flux.any() and track.template is None
        }
        self.data = jax.tree.map(
            lambda x: np.broadcast_to(x, (channels, *x.shape[1:])), _Channel(problem, guess)
        )
        self.start = {plan.names[k]: guess.values[:, k] for k in self._free}
        self.start |= {name: guess.flux[:, rows] for name, rows in self._fluxes.items()}

    def _unpack(self, parameters: dict[str, Any], data: _Channel) -> Guess:
        guess, directions = data.guess, self._plan.directions[:, self._free]
        free = jnp.stack([parameters[self._plan.names[k]] for k in self._free])
        flux = jnp.asarray(guess.flux)
        for name, rows in self._fluxes.items():
            flux = flux.at[rows].set(parameters.get(name, flux[rows]))
        fitted = jnp.concatenate([term.fit_flux for term in data.problem.terms])
        return guess._replace(
            values=guess.values + directions @ (free - guess.values[self._free]),
            flux=jnp.where(fitted, flux, guess.flux),
        )

    def residuals(self, parameters: dict[str, Any], data: _Channel) -> Array:
        """(data − model) / σ of one channel, flat. Flagged values give zero."""
        if jnp.result_type(float) != jnp.float64:
            raise CalibrationError("the objective needs 64 bits: use `with jax.enable_x64(True):`")
        data, common = jax.tree.map(_widened, (data, self._start.common))
        arguments = self._plan.response, data.problem, common, self._unpack(parameters, data)
        return residual(*arguments, best_states(*arguments))

    def __call__(self, parameters: dict[str, Any], data: _Channel) -> Array:
        return jnp.sum(self.residuals(parameters, data) ** 2)

    def _evaluate(self, parameters: dict[str, Any]) -> Attempt:
        with jax.enable_x64(True):
            guess = jax.tree.map(np.asarray, jax.vmap(self._unpack)(parameters, self.data))
        once = np.minimum(guess.max_iterations, 1)
        return self._start.changed(guess=guess, max_iterations=once).alone()

    def solution(self, parameters: dict[str, Any]) -> Solution:
        """The solution that has these parameters, with the covariance that χ² gives there."""
        attempt = self._evaluate(parameters)
        fit = attempt.fit._replace(converged=np.isfinite(attempt.fit.chi_squared))
        solution = assemble(replace(attempt, fit=fit), (), Diagnosis())
        if solution.scatter is not None:
            return solution
        # That χ² is for the best fluxes, and not for the ones given.
        return replace(solution, chi_squared=np.where(solution.valid, fit.chi_squared, np.nan))

    def minimize(
        self, optimizer: Any, loss: Callable[[Array], Array] | None = None, steps: int = 300
    ) -> Solution:
        """Takes `steps` steps with an optax optimizer in every channel, and keeps the best.

        `loss` turns the residuals into the number to minimize, or into terms to be summed; the
        default is χ². The optimizer sees parameters that are decorrelated by the curvature at the
        start, and of about their natural size.
        """
        optimizer = optax.with_extra_args_support(optimizer)
        root, flux_errors = self._scales()
        names = [self._plan.names[k] for k in self._free]

        def channel(start: dict, data: _Channel, root: Array, flux_errors: dict) -> dict:
            unit = jnp.linalg.norm(root) / len(root) ** 0.5

            def parameters(z: dict) -> dict:
                change = dict(zip(names, root @ z["values"]))
                change |= {name: error * z[name] for name, error in flux_errors.items()}
                return {name: start[name] + change[name] / unit for name in start}

            def value(z: dict) -> Array:
                terms = (loss or jnp.square)(self.residuals(parameters(z), data))
                return jnp.sum(terms) * unit**2 / 2

            def advance(progress: _Progress, _: None) -> tuple[_Progress, None]:
                z = progress.point
                now, gradient = jax.value_and_grad(value)(z)
                keep: Any = partial(jnp.where, now < progress.lowest)
                update, state = optimizer.update(
                    gradient, progress.state, z, value=now, grad=gradient, value_fn=value
                )
                best, lowest = jax.tree.map(keep, z, progress.best), keep(now, progress.lowest)
                return _Progress(optax.apply_updates(z, update), state, best, lowest), None

            z = jax.tree.map(jnp.zeros_like, {"values": root[0], **flux_errors})
            first = _Progress(z, optimizer.init(z), z, jnp.inf)
            last, _ = jax.lax.scan(advance, first, length=steps + 1)
            return parameters(last.best)

        with jax.enable_x64(True):
            found = jax.jit(jax.vmap(channel))(self.start, self.data, root, flux_errors)
        return self.solution(found)

    def _scales(self) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The square root of the covariance at the start, and the errors of the fluxes."""
        fit = self._evaluate(self.start).fit
        covariance = np.nan_to_num(fit.covariance[:, *np.ix_(self._free, self._free)])
        variance, axes = np.linalg.eigh(covariance)
        largest = np.where(variance[:, -1:] > 0, variance[:, -1:], 1)
        root = axes * np.sqrt(np.maximum(variance, _LEAST_VARIANCE * largest))[:, None]
        errors, problem = {}, self.data.problem
        for name, rows in self._fluxes.items():
            k = problem.slices.index(rows) - 1
            model = problem.tracks[k].whitening @ fit.paths[:, rows] @ fit.states[k][:, None]
            power = np.sum(model**2, (2, 3))
            errors[name] = np.where(power > 0, power, np.inf) ** -0.5
        return root, errors


def _widened(leaf: Any) -> Array:
    """Measurements are kept in 32 bits, but all arithmetic on them is in 64."""
    leaf = jnp.asarray(leaf)
    return leaf.astype(float) if leaf.dtype == jnp.float32 else leaf
