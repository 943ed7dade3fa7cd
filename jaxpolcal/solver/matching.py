"""Matrix template matching over a whole band (van Straten 2006), for one sub-integration.

    data[c] = flux[c] · Feed[c] · R(angle[c]) · template[c], later by lag[c]

The matrices are links of the chain of terms. Each of a channel's values is a curve across the band
and a part of its own, whose variance the band sets, so the move is the band's usual `Step`. A faint
channel then keeps to the band's response, and a bright one has its own.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpolcal.arrays import AnyArray, namespace
from jaxpolcal.model.chain import BUILT_IN_CHAIN, LAG, ROTATION
from jaxpolcal.model.measurements import TYPICAL, Setting
from jaxpolcal.model.paths import differentiated, product
from jaxpolcal.model.responses import Response
from jaxpolcal.solver.blocks import inner_products
from jaxpolcal.solver.curves import Curves
from jaxpolcal.solver.linear import reciprocal
from jaxpolcal.solver.quadratic import Quadratic, invert
from jaxpolcal.solver.step import Channels, Step, times

_FEED = "sag_boost_2", "sag_boost_3", "sag_rotation_2", "differential_gain", "differential_phase"
LINKS = ROTATION, *_FEED
PROBES = "probe_1", "probe_2"  # changes of shape that are like a lag. They are tested, not fitted
VALUES = "flux", *LINKS, LAG, *PROBES
_IS_LINK, _IS_FLUX = np.isin(VALUES, LINKS), np.isin(VALUES, "flux")


class Coefficient(NamedTuple):
    """Of a curve across the band."""

    value: str
    shape: str  # "flat", or a field of `Match` that spans 1
    prior: float  # its r.m.s.


COEFFICIENTS = {
    "flux": Coefficient("flux", "flat", np.inf),
    LAG: Coefficient(LAG, "flat", np.inf),
    "dispersion": Coefficient(LAG, "squared", 1.0),
    "angle": Coefficient(ROTATION, "flat", 1.0),
    "faraday": Coefficient(ROTATION, "squared", 1.0),
    **{name: Coefficient(name, "flat", 0.3) for name in _FEED},
    **{f"{name}_slope": Coefficient(name, "squared", 0.1) for name in _FEED},
    **{name: Coefficient(name, "flat", np.inf) for name in PROBES},
}
PLACE = {name: k for k, name in enumerate(COEFFICIENTS)}
_OWN_LINK, _OWN_FLUX = 0.03, 0.5  # the r.m.s. of a channel's own part, until the data show it
_LARGEST_TURN = 0.3  # radians in one move, beyond which it is far from linear
# A move is the last if it takes no lag this many σ, and gains less than this χ² in each channel.
_TOLERANCE, _GAIN, _MOST_ITERATIONS = 0.2, 0.5, 40
_RECOVERY = 1.2  # the factor by which moves grow again, once they have been halved
_ROUNDING = 1e-10  # turns
_PLAUSIBLE = 0.05  # of a pulse's power, by which it may differ from its template
_INTERFERENCE = 3  # σ of χ², and times its usual excess, from which a channel loses weight


class Match(NamedTuple):
    """The data are already turned and shifted by the start of the fit."""

    data: Float[AnyArray, "channels 4 2 k"]  # whitened; the real parts, and the imaginary ones
    unit: Float[AnyArray, "channels 4 4"]  # from the feed to those
    angle: Float[AnyArray, " channels"]
    basis: Float[AnyArray, "channels 16 2k"]  # orthonormal
    shapes: Float[AnyArray, "channels 4 4 16"]  # on it: the template, its lag and the probes
    squared: Float[AnyArray, " channels"]  # λ², moved and scaled to span 1
    values: Float[AnyArray, " channels"]  # how many the data have; 0 where flagged
    free: Bool[AnyArray, " coefficients"]
    width: Float[AnyArray, ""]  # of the pulse, in turns


class Matched(NamedTuple):
    coefficients: Float[AnyArray, " coefficients"]
    shared: Quadratic  # in all of those, free or not, with their priors
    coupling: Float[AnyArray, "channels coefficients"]  # of those with each channel's own lag
    lag_gradient: Float[AnyArray, " channels"]
    lag_curvature: Float[AnyArray, " channels"]
    flux: Float[AnyArray, " channels"]  # as a signal-to-noise ratio
    reduced_chi_squared: Float[AnyArray, ""]
    converged: Bool[AnyArray, ""]


class _Normal(NamedTuple):
    gradient: Float[Array, "channels p"]
    curvature: Float[Array, "channels p p"]
    reduced_chi_squared: Float[Array, ""]


def _projected(match: Match, lag: Array) -> tuple[Float[Array, "4 16 channels"], Array]:
    """The data on the basis once they are moved earlier, and their power outside it."""
    phase = 2 * jnp.pi * jnp.outer(lag, 1 + jnp.arange(match.data.shape[-1]))
    # The barrier keeps XLA from working the sines out again for each Stokes parameter.
    cos, sin = jax.lax.optimization_barrier((jnp.cos(phase)[:, None], jnp.sin(phase)[:, None]))
    real, imaginary = match.data[:, :, 0], match.data[:, :, 1]
    data = jnp.concatenate([real * cos - imaginary * sin, real * sin + imaginary * cos], axis=2)
    along = jnp.einsum("cik,cmk->imc", data, match.basis)
    return along, jnp.sum(match.data**2, (1, 2, 3)) - jnp.sum(along**2, (0, 1))


def robust_weights(chi_squared: AnyArray, values: AnyArray, power: AnyArray) -> AnyArray:
    """A bright pulse is expected to misfit in proportion to its power. Interference does more."""
    library, count = namespace(chi_squared), values.max()
    misfit = library.where(values > 0, chi_squared / count, np.nan)
    ratios = library.maximum(misfit - 1, 0) / (1 + power)
    # The median by channel, or by power, since a few scintles may be all that shows the misfit.
    order = library.argsort(ratios)
    running = library.cumsum((power * (count * ratios < _PLAUSIBLE))[order])
    by_power = ratios[order[library.argmax(running >= running[-1] / 2)]]
    usual = library.fmax(library.nanmedian(ratios), by_power) * (1 + power)
    most = 1 + _INTERFERENCE * ((2 / count) ** 0.5 + usual)
    return 1 / library.fmax(misfit / most, 1) ** 4


def _linearized(match: Match, values: Float[Array, "channels p"]) -> _Normal:
    own, count = dict(zip(VALUES, values.T)), len(values)
    identity = jnp.broadcast_to(jnp.eye(4), (count, 4, 4))
    setting, links = Setting(TYPICAL, match.angle, identity), {name: own[name] for name in LINKS}
    paths, slopes = differentiated(
        BUILT_IN_CHAIN, lambda _: identity.T, jnp.zeros(0), links, LINKS, setting
    )
    unit, (template, *changes) = (jnp.moveaxis(x, 0, -1) for x in (match.unit, match.shapes))
    matrices = product(unit, jnp.concatenate([paths[None], slopes]))
    by_matrix, by_shape = product(matrices, template), product(matrices[0], jnp.stack(changes))
    columns = jnp.concatenate([by_matrix, by_shape]).reshape(len(VALUES), -1, count)
    # The pulse keeps a power of 1, or a boost could stand in for the fluxes and evade their prior.
    columns *= reciprocal(jnp.linalg.norm(columns[0], axis=0))[None, None]
    pulse, flux = columns[:1], own["flux"][None, None]
    moves = flux * (columns[1:] - inner_products(columns[1:], pulse) * pulse)
    data, outside = _projected(match, own[LAG])
    columns = jnp.concatenate([pulse, moves, data.reshape(pulse.shape) - flux * pulse])
    gram = jnp.moveaxis(inner_products(columns, columns), -1, 0).at[:, -1, -1].add(outside)
    weight = robust_weights(gram[:, -1, -1], match.values, own["flux"] ** 2)
    gram *= weight[:, None, None]
    misfit = gram[:, -1, -1].sum() / (weight @ match.values)
    return _Normal(gram[:, -1, :-1], gram[:, :-1, :-1], misfit)


def _curves(match: Match, variance: Float[Array, " p"]) -> Curves:
    values, shapes, priors = zip(*COEFFICIENTS.values())
    columns = jnp.stack([match.squared if x == "squared" else match.squared**0 for x in shapes], 1)
    stiffness = jnp.broadcast_to(reciprocal(variance), (len(columns), len(VALUES)))
    owner = np.array(list(map(VALUES.index, values)))
    return Curves(columns, owner, np.array(priors) ** -2, np.zeros(len(VALUES)), stiffness)


class _State(NamedTuple):
    values: Float[Array, "channels p"]
    variance: Float[Array, " p"]  # of a channel's own part
    move: Float[Array, "channels p"]  # the last that was proposed
    rate: Float[Array, ""]  # the share of a move that is made
    iterations: Array


def _own_variance(step: Step, parts: Array, expected: Array) -> Float[Array, " p"]:
    """MacKay's step towards the greatest marginal likelihood. The links share one variance."""
    own, unknown = step.channels.own, jnp.diagonal(step.inverse, axis1=1, axis2=2)
    measured = jnp.sum(own * (1 - unknown * step.curves.stiffness), axis=0)
    alike = jnp.asarray(np.outer(_IS_LINK, _IS_LINK) + np.diag(_IS_FLUX))
    return (alike @ jnp.sum(own * parts**2, axis=0) + expected) / (alike @ measured + 1)


@jax.jit
def _iterate(match: Match, expected: Array, state: _State) -> tuple[_State, Matched]:
    usable, lag, values = match.values > 0, VALUES.index(LAG), state.values
    own = jnp.outer(usable, _IS_FLUX | (_IS_LINK & match.free[PLACE["angle"]]))
    normal, curves = _linearized(match, values), _curves(match, state.variance)
    step = Step(Channels(values, normal.gradient, normal.curvature, own, usable), curves)
    covariance = invert(step.shared.curvature * jnp.outer(match.free, match.free))
    curve = curves.at(coefficients := covariance @ step.shared.gradient)
    move = step.move_to(curve) * usable[:, None]

    pull, left = times(normal.curvature, move), (normal.curvature @ step.follow)[:, lag]
    turn, shift = jnp.abs(move * _IS_LINK[None]).max(), jnp.abs(move[:, lag]).max()
    settled = shift < _TOLERANCE * jnp.sqrt(covariance[PLACE[LAG], PLACE[LAG]]) + _ROUNDING
    found = Matched(
        coefficients=coefficients,
        shared=step.shared,
        coupling=left[:, curves.owner] * curves.columns,
        lag_gradient=(normal.gradient - pull)[:, lag],
        lag_curvature=left[:, lag],
        flux=(values + move)[:, 0],
        reduced_chi_squared=normal.reduced_chi_squared,
        converged=settled & (state.iterations > 1) & (jnp.sum(move * pull) < _GAIN * usable.sum()),
    )
    # Where noise bends χ² as much as the pulse does, the moves overshoot and reverse.
    reverses = jnp.sum(move * state.move * _IS_LINK[None]) < 0
    rate = jnp.where(reverses, state.rate / 2, jnp.minimum(_RECOVERY * state.rate, 1))
    size = jnp.maximum(jnp.maximum(turn / _LARGEST_TURN, shift / match.width), 1)
    variance = _own_variance(step, values + move - curve, expected)
    return _State(values + rate * move / size, variance, move, rate, state.iterations + 1), found


def match_template(_: Response, __: int, match: Match, flux: Float[Array, " channels"]) -> Matched:
    """From those fluxes and an ideal feed. The first two arguments are those of every program."""
    mean_flux = jnp.sqrt(jnp.sum(flux**2) / jnp.sum(match.values > 0))
    expected = (_OWN_LINK * _IS_LINK + _OWN_FLUX * _IS_FLUX * mean_flux) ** 2
    values = flux[:, None] * _IS_FLUX[None]
    start = _State(values, expected, 0 * values, jnp.ones(()), jnp.zeros((), int))
    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(_iterate, match, expected, start)[1])
    return jax.lax.while_loop(
        lambda x: ~x[1].converged & (x[0].iterations < _MOST_ITERATIONS),
        lambda x: _iterate(match, expected, x[0]),
        (start, nothing),
    )[1]
