"""χ² as a plain JAX function."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpolcal.arrays import where_leading
from jaxpolcal.fitting.changes.evidence import gather
from jaxpolcal.fitting.diagnosis import Diagnosis
from jaxpolcal.fitting.intake import Inputs
from jaxpolcal.fitting.options import Keywords, Options, takes_options
from jaxpolcal.fitting.plan import SPARE
from jaxpolcal.fitting.results import assemble
from jaxpolcal.solution.solution import Solution
from jaxpolcal.solver.curves import no_curves
from jaxpolcal.solver.devices import find_devices
from jaxpolcal.solver.problem import Guess, Problem, counted_once
from jaxpolcal.solver.reference import best_states, residual
from jaxpolcal.solver.step import Step, step_from_here, times
from jaxpolcal.workbench.fit import State
from jaxpolcal.workbench.measurements import require_64_bits, widened
from jaxpolcal.workbench.optimizing import descend, whitened
from jaxpolcal.workbench.prepared import prepared

log = logging.getLogger(__name__)

Loss = Callable[[Array], Array]

_NEAR = 0.5  # σ from the minimum, which adds an eighth to the error in that direction
_ROUNDING = 1e-6  # of the scatter of data that have no errors, and perhaps no noise


class _Channel(NamedTuple):
    problem: Problem
    guess: Guess


class Objective:
    """χ² of one band, with the inputs and options of `prepare`.

    `objective(parameters, data)` is a pure function of one channel, which works under `jax.jit`,
    `jax.grad` and `jax.vmap` once 64-bit precision is on. A pulsar's states are linear, and are
    solved inside it. What the data leave free, such as the common scale of a track's fluxes, is
    tied to its starting value, so that exp(−χ²/2) is a proper posterior.

    Attributes:
        start: The least-squares values: a dict of the free parameters by name, with "<source>.flux"
            for each track's fluxes. Each has a leading channel axis.
        data: A pytree to pass on as it is, with a leading channel axis.
        names: Of the free parameters, without the fluxes.
        shared: Those of them that the band has in common, your constant terms among them.
        frequency: (channels,) MHz.
        valid: (channels,) whether each has data to fit. One that has none adds nothing to a sum.
        left_out: What `solve` would fit and this does not, in sentences.
    """

    @takes_options
    def __init__(self, inputs: Inputs, **options: Unpack[Keywords]):
        """Reads the inputs, which must be of one band."""
        self._prepared = night = prepared(inputs, Options(**options), "an Objective", solved=True)
        self._plan, problem = night._start.plan, night._start.data.problem
        self._layout, (_, common, guess, _) = night.measurements.layout, night.measurements.rest
        self._common, names = common._replace(denoise=np.False_), self._layout.names
        device = self._plan.options.device
        self._device = find_devices(device)[0] if device else None
        self._free = np.array([k for k in self._layout.free if not names[k].startswith(SPARE)], int)
        # The rows of each track whose fluxes are parameters.
        self._fluxes = {
            f"{name}.flux": rows
            for name, track, rows in zip(self._layout.tracks, problem.tracks, problem.slices[1:])
            if track.fit_flux.any() and track.template is None
        }
        self.frequency, self.valid, self.left_out = night.frequency, night.valid, night.left_out
        counted = counted_once(
            guess._replace(trusted=self.valid), np.isin(range(len(names)), self._layout.in_common)
        )
        self.data = jax.tree.map(
            lambda x: np.broadcast_to(x, (len(self.valid), *x.shape[1:])),
            _Channel(problem, counted),
        )
        if self._device:
            with jax.enable_x64(True):
                self.data = jax.device_put(self.data, self._device)
        self.names = tuple(names[k] for k in self._free)
        self.shared = tuple(names[k] for k in self._layout.shared)
        self.start = {name: guess.values[:, k] for name, k in zip(self.names, self._free)}
        self.start |= {name: guess.flux[:, rows] for name, rows in self._fluxes.items()}
        if self.shared:
            log.warning(
                f"an Objective is of one channel, but the band shares {', '.join(self.shared)}. "
                "`minimize` allows for that; a loop of your own must sum over the channels, with "
                "one value for each of `Objective.shared`"
            )

    def _unpack(self, parameters: dict[str, Any], data: _Channel) -> Guess:
        guess, directions = data.guess, self._common.directions[:, self._free]
        free = jnp.stack([parameters[name] for name in self.names])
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
        data, common = jax.tree.map(widened, (data, self._common))
        guess = self._unpack(parameters, data)
        arguments = self._plan.response, data.problem, common, guess
        of_data = residual(*arguments, best_states(*arguments)) * (guess.max_iterations > 0)
        return jnp.concatenate([of_data, *self._ties(parameters, data)])

    def _ties(self, parameters: dict[str, Any], data: _Channel) -> Iterator[Array]:
        """Residuals for what χ² is flat in, which are zero at the start and at a minimum."""
        guess, problem = data.guess, data.problem
        free = jnp.stack([parameters[name] for name in self.names])
        unseen = ~guess.own[self._free] | (guess.max_iterations == 0)
        unseen &= ~np.isin(self.names, self.shared)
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

    @contextmanager
    def _running(self) -> Iterator[None]:
        with jax.enable_x64(True), jax.default_device(self._device):
            yield

    def solution(self, parameters: dict[str, Any], loss: Loss | None = None) -> Solution:
        """The solution that has these parameters, with the covariance that χ² gives there.

        A channel that is not at the minimum of `loss`, by default χ², is flagged as not converged.
        """
        parameters, apart = self._agreeing(parameters)
        distance = self._distance(parameters, loss, apart)
        if far := np.sum(self.valid & ~(distance < _NEAR)):
            log.warning(
                f"{far} channel(s) are up to {np.max(distance[self.valid]):.2g}σ from the minimum, "
                "and are flagged. Take more steps, or give the loss that was minimized"
            )
        with self._running():
            guess = jax.tree.map(np.asarray, jax.vmap(self._unpack)(parameters, self.data))
        first = self._prepared.measurements.rest.guess
        guess = first._replace(values=guess.values, flux=guess.flux)
        start = self._prepared._at(State(guess, self._layout.names, ()))
        if apart:
            own = start.guess.own | np.isin(start.plan.names, apart)
            together = [k for k in start.curves.owner if start.plan.names[k] not in apart]
            curves = no_curves(*own.shape).with_constants(together)
            start = replace(start, curves=curves).with_guess(own=own)
        attempt = start.fitted()
        converged = np.isfinite(attempt.fit.chi_squared) & (distance < _NEAR)
        attempt = replace(attempt, fit=attempt.fit._replace(converged=converged))
        solution = assemble(attempt, (), Diagnosis(), gather(attempt))
        if solution.scatter is None:  # that χ² is for the best fluxes, and not for the ones given
            chi_squared = np.where(self.valid, attempt.fit.chi_squared, np.nan)
            solution = replace(solution, chi_squared=chi_squared)
        return solution.smooth() if self._plan.options.smooth and solution.valid.any() else solution

    def _agreeing(self, given: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
        """The parameters with one value for each term, and the shared ones that have several."""
        parameters, apart = dict(given), []
        for name in self.shared:
            values = parameters[name] = np.broadcast_to(given[name], self.valid.shape)
            if np.ptp(values[self.valid]) > 0 and name in self._plan.names:
                log.warning(f"{name} differs between the channels, so it is not taken as shared")
                apart.append(name)
            elif np.ptp(values[self.valid]) > 0:
                log.warning(f"the term {name} differs between the channels, so its mean is taken")
                parameters[name] = np.full(len(values), values[self.valid].mean())
        return parameters, apart

    def _flat(self, parameters: dict[str, Any]) -> np.ndarray:
        """(channels, size): the named parameters, and then the fluxes."""
        every = self.start | parameters
        return np.column_stack([every[name] for name in (*self.names, *self._fluxes)])

    def _named(self, flat: Array) -> dict[str, Array]:
        """The way back, for one channel."""
        sizes = [len(self.names), *(rows.stop - rows.start for rows in self._fluxes.values())]
        values, *fluxes, _ = jnp.split(flat, np.cumsum(sizes))
        return dict(zip([*self.names, *self._fluxes], [*values, *fluxes]))

    def _step(self, flat: np.ndarray, loss: Loss | None, apart: list[str]) -> tuple[Step, Any]:
        """The Gauss–Newton step on the loss, and the variance of its pull on one residual."""

        def linearized(flat: Array, data: _Channel) -> tuple[Array, Array, Array]:
            def twice(x: Array) -> tuple[Array, Array]:
                return 2 * (self.residuals(self._named(x), data),)

            jacobian, residuals = jax.jacfwd(twice, has_aux=True)(flat)
            pull = jax.grad(lambda x: jnp.sum((loss or jnp.square)(x)))
            measured = jnp.any(jacobian != 0, axis=1)
            unit = jax.random.normal(jax.random.key(0), residuals.shape) * measured
            least = 1.0 if self._plan.run.errors_known else _ROUNDING
            powers = (jnp.sum(pull(x) ** 2 * measured) for x in (residuals, least * unit))
            variance = jnp.maximum(*powers) / jnp.maximum(measured.sum(), 1)
            return -pull(residuals) @ jacobian, jacobian.T @ jacobian, variance

        with self._running():
            found = jax.jit(partial(jax.lax.map, lambda x: linearized(*x)))((flat, self.data))
        gradient, curvature, variance = map(np.asarray, found)
        finite = np.isfinite(curvature).all((1, 2)) & np.isfinite(gradient).all(1)
        shared = [self.names.index(name) for name in self.shared if name not in apart]
        own = np.tile(~np.isin(range(flat.shape[1]), shared), (len(flat), 1))
        parts = where_leading(finite, gradient, 0), where_leading(finite, curvature, 0)
        step = step_from_here(*parts, own, self.valid & finite, shared)
        return step, np.where(finite, variance, np.nan)

    def _distance(self, parameters: dict[str, Any], loss: Loss | None, apart: list[str]) -> Any:
        """σ from the minimum: the gradient of the loss, over what noise alone would give."""
        step, variance = self._step(self._flat(parameters), loss, apart)
        gradient = step.channels.gradient
        gain = np.sum(gradient * times(step.inverse, gradient), axis=1)
        with np.errstate(all="ignore"):  # in channels that have no data
            return np.sqrt(np.abs(gain + step.best @ step.shared.gradient) / variance)

    def minimize(self, optimizer: Any, loss: Loss | None = None, steps: int = 300) -> Solution:
        """Takes `steps` steps from `start` with an optax optimizer, and keeps the best.

        `loss` turns a channel's residuals into the number to minimize, or into terms to be summed;
        the default is χ². The optimizer sees parameters that are decorrelated by the curvature at
        the start, and of about their natural size. Each channel has an optimizer of its own, unless
        they share something.
        """
        start = self._flat(self.start)
        scales = whitened(self._step(start, None, [])[0], start, len(self.names))

        def value(flat: Array, data: _Channel) -> Array:
            return jnp.sum((loss or jnp.square)(self.residuals(self._named(flat), data)))

        with self._running():
            found = descend(optimizer, value, start, scales, self.data, steps)
            parameters = jax.tree.map(np.asarray, jax.vmap(self._named)(found))
        return self.solution(parameters, loss)
