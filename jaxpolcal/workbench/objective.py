"""χ² as a plain JAX function, and optax's optimizers on it."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxpolcal.errors import CalibrationError
from jaxpolcal.fitting.flags import status_before
from jaxpolcal.fitting.intake import Inputs, make_plans
from jaxpolcal.fitting.options import Options, takes_options
from jaxpolcal.fitting.posing import pose
from jaxpolcal.fitting.results import assemble, digest
from jaxpolcal.fitting.starts import starting_values
from jaxpolcal.solution.solution import Solution
from jaxpolcal.solution.status import Status
from jaxpolcal.solver.chunks import fit_channels
from jaxpolcal.solver.problem import Fit, Problem
from jaxpolcal.solver.reference import best_states, residual

_ALL = slice(None)
_LEAST_VARIANCE = 1e-12  # beside the largest; a smaller one is rounding error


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
        plan = plan.with_tracks([source.aligned() for source in plan.run.tracks])
        problem = pose(plan, _ALL)
        self._plan = plan
        self._free = np.flatnonzero(plan.directions.any(0))
        self._fluxes = [f"{track.name}.flux" for track in plan.run.tracks]
        self.data = problem._replace(
            start=starting_values(plan, problem, _ALL),
            max_iterations=(status_before(plan, _ALL, problem) == Status.OK).astype(int),
        )
        self.start = {plan.names[k]: self.data.start[:, k] for k in self._free}
        for name, track in zip(self._fluxes, problem.tracks):
            if track.fit_flux.any() and track.template is None:
                self.start[name] = track.flux

    def _unpack(self, parameters: dict[str, Any], data: Problem) -> tuple[Array, tuple]:
        free = jnp.stack([parameters[self._plan.names[k]] for k in self._free])
        values = data.start + data.directions[:, self._free] @ (free - data.start[self._free])
        fluxes = tuple(
            jnp.where(track.fit_flux, ({name: track.flux} | parameters)[name], track.flux)
            for name, track in zip(self._fluxes, data.tracks)
        )
        return values, fluxes

    def residuals(self, parameters: dict[str, Any], data: Problem) -> Array:
        """(data − model) / σ of one channel, flat. Flagged values give zero."""
        if jnp.result_type(float) != jnp.float64:
            raise CalibrationError("the objective needs 64 bits: use `with jax.enable_x64(True):`")
        data = jax.tree.map(jnp.asarray, data)
        values, fluxes = self._unpack(parameters, data)
        states = best_states(self._plan.response, data, values, fluxes)
        return residual(self._plan.response, data, values, fluxes, states)

    def __call__(self, parameters: dict[str, Any], data: Problem) -> Array:
        return jnp.sum(self.residuals(parameters, data) ** 2)

    def _evaluate(self, parameters: dict[str, Any]) -> Fit:
        with jax.enable_x64(True):
            values, fluxes = jax.vmap(self._unpack)(parameters, self.data)
            tracks = tuple(t._replace(flux=f) for t, f in zip(self.data.tracks, fluxes))
            return fit_channels(
                self._plan.response, self.data._replace(start=values, tracks=tracks)
            )

    def solution(self, parameters: dict[str, Any]) -> Solution:
        """The solution that has these parameters, with the covariance that χ² gives there."""
        fit = self._evaluate(parameters)
        fit = fit._replace(converged=np.isfinite(fit.chi_squared))
        return assemble(self._plan, digest(self._plan, _ALL, self.data, fit), ())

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

        def channel(start: dict, data: Problem, root: Array, flux_errors: dict) -> dict:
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
        fit = self._evaluate(self.start)
        covariance = np.nan_to_num(fit.covariance[:, *np.ix_(self._free, self._free)])
        variance, axes = np.linalg.eigh(covariance)
        largest = np.where(variance[:, -1:] > 0, variance[:, -1:], 1)
        root = axes * np.sqrt(np.maximum(variance, _LEAST_VARIANCE * largest))[:, None]
        errors = {}
        for name, track, found in zip(self._fluxes, self.data.tracks, fit.tracks):
            if name in self.start:
                unit = track.whitening @ found.paths
                moment = found.states @ found.states.swapaxes(1, 2)
                power = np.einsum("cnij,cjk,cnik->cn", unit, moment, unit)
                errors[name] = np.where(power > 0, power, np.inf) ** -0.5
        return root, errors
