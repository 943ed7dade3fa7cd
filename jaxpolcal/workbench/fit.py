"""The fit as a pure function."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpolcal.errors import CalibrationError
from jaxpolcal.fitting.plan import SPARE
from jaxpolcal.model.branches import by_parameter, priors_by_parameter
from jaxpolcal.model.loading import find_response
from jaxpolcal.model.responses import Response
from jaxpolcal.solver.channels import reference_matrix
from jaxpolcal.solver.constraints import position
from jaxpolcal.solver.implicit import fit_band
from jaxpolcal.solver.problem import Guess, counted_once
from jaxpolcal.workbench.measurements import Measurements, require_64_bits, unpack

ByName = Mapping[str, Any]  # one value, one for each channel, or a pytree like a branch


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class State:
    """Where a fit ended."""

    guess: Guess
    names: tuple[str, ...] = field(metadata={"static": True})
    held: tuple[str, ...] = field(metadata={"static": True})


class Fitted(NamedTuple):
    """What `fit` found. A channel that was ruled out beforehand holds NaN."""

    parameters: dict[str, Float[Array, " channels"]]  # by name, as in a `Solution`
    errors: dict[str, Float[Array, " channels"]]
    covariance: Float[Array, "channels p p"]  # in the order of `Prepared.names`
    converged: Bool[Array, " channels"]  # to a minimum that determines every parameter
    chi_squared: Float[Array, " channels"]
    mueller: Float[Array, "channels 4 4"]  # at the epoch
    mueller_covariance: Float[Array, "channels 4 4 4 4"]
    state: State  # to pass on as it is


def fit(
    measurements: Measurements,
    start: ByName | None = None,
    *,
    model: Response | None = None,
    hold: ByName | None = None,
    prior: Mapping[str, tuple[Any, Any]] | None = None,
    tolerance: float = 1e-10,
) -> Fitted:
    """Fits one band by Levenberg–Marquardt. It works under `jit`, `vmap` and `grad`, in 64 bits.

    Derivatives are those of the minimum, with respect to the measurements, `hold`, `prior` and
    anything that the function of `model` closes over. The covariance is the inverse curvature.
    `start`, `hold` and `prior` take parameters, branches of the model, and your constant terms.

    Args:
        measurements: From `prepare`.
        start: Starting values by name, in place of those that `prepare` found.
        model: A `Response` with the same parameters as the one prepared for.
        hold: Values by name, of parameters to hold or of ones that an assumption holds.
        prior: A mean and a sigma by name, in place of any that was prepared.
        tolerance: The gain in χ², over χ²/ν, at which a channel has converged.
    """
    require_64_bits("fit")
    layout = measurements.layout
    response = layout.response if model is None else find_response(model)
    if response.names != layout.response.names:
        raise CalibrationError(
            f"the model must have the parameters {', '.join(layout.response.names)}"
        )
    if prior and not layout.errors_known:
        raise CalibrationError("the data have no errors to weigh a prior by; give it to prepare")
    start, hold = (by_parameter(layout.names, x or {}) for x in (start, hold))
    prior = priors_by_parameter(layout.names, prior or {})
    return _fit(response, measurements, start, hold, prior, tolerance)


@partial(jax.jit, static_argnums=0)
def _fit(
    response: Response,
    measurements: Measurements,
    start: dict,
    hold: dict,
    prior: dict,
    tolerance: Array,
) -> Fitted:
    layout, (problem, common, guess) = measurements.layout, unpack(measurements)
    valid = guess.max_iterations > 0
    guess = _with_conditions(measurements, guess, start, hold, prior)
    shared = [k for k in layout.shared if layout.names[k] not in hold]
    counted = counted_once(guess, np.isin(np.arange(len(layout.names)), layout.in_common))
    best, covariance, chi_squared, converged = fit_band(
        response, shared, problem, common._replace(tolerance=tolerance), counted
    )
    if not layout.errors_known:
        variance = chi_squared / jnp.maximum(best.degrees_of_freedom, 1)
        covariance *= variance[:, None, None]
    count = len(response.names)
    mueller, slopes = jax.vmap(partial(reference_matrix, response))(problem, best.values[:, :count])
    of_mueller = jnp.einsum("cpij,cpq,cqkl->cijkl", slopes, covariance[:, :count, :count], slopes)

    def masked(array: Array) -> Array:
        return jnp.where(valid.reshape(-1, *(1,) * (array.ndim - 1)), array, jnp.nan)

    real = np.flatnonzero([not name.startswith(SPARE) for name in layout.names])
    names, covariance = [layout.names[k] for k in real], covariance[:, real][..., real]
    variances = jnp.diagonal(covariance, axis1=1, axis2=2)
    errors = jnp.sqrt(jnp.where(variances > 0, variances, 1)) * (variances > 0)
    return Fitted(
        parameters=dict(zip(names, masked(best.values[:, real]).T)),
        errors=dict(zip(names, masked(errors).T)),
        covariance=masked(covariance),
        converged=converged & valid,
        chi_squared=masked(chi_squared),
        mueller=masked(mueller),
        mueller_covariance=masked(of_mueller),
        state=State(best._replace(prior_weight=guess.prior_weight), layout.names, tuple(hold)),
    )


def _with_conditions(
    measurements: Measurements, guess: Guess, start: dict, hold: dict, prior: dict
) -> Guess:
    layout, (_, common, _, shifts) = measurements.layout, measurements.rest
    values, valid = guess.values, guess.max_iterations > 0

    def given(name: str, value: Any, otherwise: Array) -> Array:
        if jnp.shape(value) not in ((), valid.shape):
            raise CalibrationError(f"{name} needs one value, or one for each channel")
        return jnp.where(valid, value, otherwise)

    for name, value in (start | hold).items():
        k = position(layout.names, name)
        value, move = given(name, value, values[:, k]), common.directions[:, k]
        if name in hold and name in layout.held:
            move = shifts[layout.held.index(name)]
        elif name in hold and k not in layout.free:
            raise CalibrationError(f"{name} is tied to another parameter, so it cannot be held")
        elif name in hold:
            guess = guess._replace(own=guess.own.at[:, k].set(False))
        elif k in layout.shared:
            value = jnp.sum(value * valid) / valid.sum()
        values += jnp.outer(value - values[:, k], move)
    for name, (mean, sigma) in prior.items():
        k, width = position(layout.names, name), given(name, sigma, jnp.ones(()))
        guess = guess._replace(
            prior_mean=guess.prior_mean.at[:, k].set(given(name, mean, jnp.zeros(()))),
            prior_weight=guess.prior_weight.at[:, k].set(valid / width**2),
        )
    return guess._replace(values=values)
