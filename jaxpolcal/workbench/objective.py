"""χ² as a plain JAX function, and optax's optimizers on it."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxpolcal.fitting.attempt import Attempt, begin
from jaxpolcal.fitting.changes.evidence import gather
from jaxpolcal.fitting.diagnosis import Diagnosis
from jaxpolcal.fitting.intake import Inputs
from jaxpolcal.fitting.measuring import measure
from jaxpolcal.fitting.minima import restarted
from jaxpolcal.fitting.options import Options, takes_options
from jaxpolcal.fitting.results import assemble
from jaxpolcal.solution.solution import Solution
from jaxpolcal.solver.devices import find_devices
from jaxpolcal.solver.linear import inverse
from jaxpolcal.solver.problem import Guess, Problem
from jaxpolcal.solver.reference import best_states, residual
from jaxpolcal.workbench.measurements import require_64_bits, widened, without_flagged
from jaxpolcal.workbench.prepared import one_plan

log = logging.getLogger(__name__)

Loss = Callable[[Array], Array]

_NEAR = 0.5  # σ from the minimum, which adds an eighth to the error in that direction
_ROUNDING = 1e-6  # of the scatter of data that have no errors, and perhaps no noise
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
    solved inside it. What the data leave free, such as the common scale of a track's fluxes, is
    tied to its starting value, so that exp(−χ²/2) is a proper posterior.

    Attributes:
        start: Starting values: a dict of the free parameters by name, with "<source>.flux" for
            each track's fluxes. Each has a leading channel axis.
        data: A pytree to pass on as it is, with a leading channel axis.
        names: Of the free parameters, without the fluxes.
        frequency: (channels,) MHz.
        valid: (channels,) whether each has data to fit. One that has none adds nothing to a sum.
    """

    @takes_options
    def __init__(self, inputs: Inputs, **options: Any):
        """Reads the inputs, which must be of one band."""
        plan = replace(one_plan(inputs, Options(**options), "an Objective"), automatic=False)
        self._device = find_devices(plan.options.device)[0] if plan.options.device else None
        plan, reduced, _ = measure(replace(plan, options=replace(plan.options, reject=False)))
        channels = len(plan.run.frequency)
        self._start = restarted(begin(plan, reduced), np.ones(channels, bool))
        self._plan, problem, guess = plan, self._start.data.problem, without_flagged(self._start)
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
        if self._device:
            with jax.enable_x64(True):
                self.data = jax.device_put(self.data, self._device)
        self.frequency, self.valid = plan.run.frequency, guess.max_iterations > 0
        self.names = tuple(plan.names[k] for k in self._free)
        self.start = {name: guess.values[:, k] for name, k in zip(self.names, self._free)}
        self.start |= {name: guess.flux[:, rows] for name, rows in self._fluxes.items()}

    def _unpack(self, parameters: dict[str, Any], data: _Channel) -> Guess:
        guess, directions = data.guess, self._plan.directions[:, self._free]
        free = jnp.stack([parameters[self._plan.names[k]] for k in self._free])
        flux = jnp.asarray(guess.flux)
        for name, rows in self._fluxes.items():
            flux = flux.at[rows].set(parameters.get(name, flux[rows]))
        fitted = jnp.concatenate([part.fit_flux for part in data.problem.parts])
        return guess._replace(
            values=guess.values + directions @ (free - guess.values[self._free]),
            flux=jnp.where(fitted, flux, guess.flux),
        )

    def residuals(self, parameters: dict[str, Any], data: _Channel) -> Array:
        """(data − model) / σ of one channel, flat. Flagged values give zero."""
        require_64_bits("the objective")
        data, common = jax.tree.map(widened, (data, self._start.common))
        guess = self._unpack(parameters, data)
        arguments = self._plan.response, data.problem, common, guess
        of_data = residual(*arguments, best_states(*arguments)) * (guess.max_iterations > 0)
        return jnp.concatenate([of_data, *self._ties(parameters, data)])

    def _ties(self, parameters: dict[str, Any], data: _Channel) -> Iterator[Array]:
        """Residuals for what χ² is flat in, which are zero at the start and at a minimum."""
        guess, problem = data.guess, data.problem
        free = jnp.stack([parameters[name] for name in self.names])
        unseen = ~guess.own[self._free] | (guess.max_iterations == 0)
        yield unseen * (free - guess.values[self._free])
        for name, rows in self._fluxes.items():
            track = problem.tracks[problem.slices.index(rows) - 1]
            change = parameters.get(name, guess.flux[rows]) - guess.flux[rows]
            power = track.fit_flux * guess.weight[rows] * jnp.sum(track.data**2, (1, 2))
            yield (power == 0) * change
            # The scale is given about the width that it would have if the states were known.
            size = jnp.sqrt(jnp.maximum(power @ guess.flux[rows] ** 2, np.finfo(float).tiny))
            yield (track.fit_flux.all() * (power * guess.flux[rows]) @ change / size)[None]

    def __call__(self, parameters: dict[str, Any], data: _Channel) -> Array:
        return jnp.sum(self.residuals(parameters, data) ** 2)

    def _evaluate(self, parameters: dict[str, Any]) -> Attempt:
        with self._running():
            guess = jax.tree.map(np.asarray, jax.vmap(self._unpack)(parameters, self.data))
        return replace(self._start, guess=guess).evaluated()

    @contextmanager
    def _running(self) -> Iterator[None]:
        with jax.enable_x64(True), jax.default_device(self._device):
            yield

    def solution(self, parameters: dict[str, Any], loss: Loss | None = None) -> Solution:
        """The solution that has these parameters, with the covariance that χ² gives there.

        A channel that is not at the minimum of `loss`, by default χ², is flagged as not converged.
        """
        with self._running():
            each = jax.jit(partial(jax.lax.map, lambda x: self._distance(loss or jnp.square, *x)))
            distance = np.asarray(each((parameters, self.data)))
        if far := np.sum(self.valid & ~(distance < _NEAR)):
            log.warning(
                f"{far} channel(s) are up to {np.max(distance[self.valid]):.2g}σ from the minimum, "
                "and are flagged. Take more steps, or give the loss that was minimized"
            )
        attempt = self._evaluate(parameters)
        fit = attempt.fit._replace(
            converged=np.isfinite(attempt.fit.chi_squared) & (distance < _NEAR)
        )
        attempt = replace(attempt, fit=fit)
        solution = assemble(attempt, (), Diagnosis(), gather(attempt))
        if solution.scatter is None:  # that χ² is for the best fluxes, and not for the ones given
            solution = replace(solution, chi_squared=np.where(self.valid, fit.chi_squared, np.nan))
        return solution.smooth() if self._plan.options.smooth and solution.valid.any() else solution

    def _distance(self, loss: Loss, parameters: dict[str, Any], data: _Channel) -> Array:
        """σ from the minimum: the gradient of the loss, over what noise alone would give."""
        flat, unflatten = ravel_pytree(parameters)
        residuals = self.residuals(parameters, data)
        jacobian = jax.jacfwd(lambda x: self.residuals(unflatten(x), data))(flat)
        pull = jax.grad(lambda x: jnp.sum(loss(x)))
        gradient, measured = pull(residuals) @ jacobian, jnp.any(jacobian != 0, axis=1)
        unit = jax.random.normal(jax.random.key(0), residuals.shape) * measured
        least = 1.0 if self._plan.run.errors_known else _ROUNDING
        variance = jnp.maximum(
            *(jnp.sum(pull(x) ** 2 * measured) for x in (residuals, least * unit))
        )
        return jnp.sqrt(
            gradient @ inverse(jacobian.T @ jacobian)[0] @ gradient * measured.sum() / variance
        )

    def minimize(self, optimizer: Any, loss: Loss | None = None, steps: int = 300) -> Solution:
        """Takes `steps` steps with an optax optimizer in every channel, and keeps the best.

        `loss` turns the residuals into the number to minimize, or into terms to be summed; the
        default is χ². The optimizer sees parameters that are decorrelated by the curvature at the
        start, and of about their natural size.
        """
        optimizer = optax.with_extra_args_support(optimizer)
        root, flux_errors = self._scales()

        def channel(start: dict, data: _Channel, root: Array, flux_errors: dict) -> dict:
            unit = jnp.linalg.norm(root) / len(root) ** 0.5

            def parameters(z: dict) -> dict:
                change = dict(zip(self.names, root @ z["values"]))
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

        with self._running():
            found = jax.jit(jax.vmap(channel))(self.start, self.data, root, flux_errors)
        return self.solution(found, loss)

    def _scales(self) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The square root of the covariance at the start, and the errors of the fluxes."""
        fit = self._evaluate(self.start).fit
        covariance = np.nan_to_num(fit.covariance[:, *np.ix_(self._free, self._free)])
        variance, axes = np.linalg.eigh(covariance)
        largest = np.where(variance[:, -1:] > 0, variance[:, -1:], 1)
        root = axes * np.sqrt(np.maximum(variance, _LEAST_VARIANCE * largest))[:, None]
        errors, problem = {}, self._start.data.problem
        for name, rows in self._fluxes.items():
            k = problem.slices.index(rows) - 1
            model = problem.tracks[k].whitening @ fit.paths[:, rows] @ fit.states[k][:, None]
            power = np.sum(model**2, (2, 3))
            errors[name] = np.where(power > 0, power, np.inf) ** -0.5
        return root, errors
