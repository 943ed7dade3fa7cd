"""Weights for the observations of one channel that stray. A weight of zero rejects one."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpolcal.solver.blocks import LAG, Block, lag_products
from jaxpolcal.solver.curvature import COMMON_LINKS, Linearization, Part, Variations
from jaxpolcal.solver.linear import reciprocal
from jaxpolcal.solver.problem import Common, Problem

_OUTLIER = 5.0  # σ, as the Gaussian tail that is as unlikely: one false alarm in a hundred nights
_SIGNIFICANT = 4.0  # σ by which noise must exceed the radiometer's to change the weights
_TAIL = 28  # times its median, that an excess of one dimension passes in one observation of 3000
FEWEST = 6  # observations among which an outlier can be told
_NOISE_SAMPLES = 300  # about how many values a cell's noise was measured from
_MEDIAN_ERROR = 1.25  # of a median, over that of a mean
_LEAST_LEFT = 0.05  # of an observation's noise that the fit is taken to leave in its residual
_FEW_ROWS = 8  # a scale from n rows is allowed to be too small by a factor of 1 + this / n
_ROUNDING = 1e-16  # of the model's power: the χ² of perfect data
_FEWEST_FREEDOM = 4  # degrees from which a scatter can be told
_FADED = 0.1  # of the power of a bright observation
_MOST_JITTER = 0.2  # of a pulse
_OF_UNIT = 1e-3  # the least weight of an observation whose flux is held: G would be free without it
_DEPENDENT = 1e-9  # what is left of a column that others explain


def chi_squared_quantile(values: Array, sigmas: float) -> Array:
    """χ²/ν at that many σ, after Wilson and Hilferty."""
    spread = 2 / (9 * jnp.maximum(values, 1))
    return (1 - spread + sigmas * jnp.sqrt(spread)) ** 3


def _median(values: Float[Array, "k n"], mask: Bool[Array, "#k n"]) -> Float[Array, "k 1"]:
    """The median over the observations in `mask`; 0 where there are none."""
    ordered = jnp.sort(jnp.where(mask, values, jnp.inf), axis=1)
    last, place = mask.sum(1, keepdims=True) - 1, jnp.arange(values.shape[1])[None]
    middle = 2 * place - last
    share = jnp.where(middle == 0, 1, 0.5 * (jnp.abs(middle) == 1)) * (last >= 0)
    return jnp.sum(jnp.where(share > 0, ordered, 0) * share, axis=1, keepdims=True)


def _beyond_changes(block: Block) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """The χ² that no change in γ, φ, rotation or lag would remove, and its degrees of freedom."""
    first = -len(COMMON_LINKS) - 1  # G is the flux's
    gram, values = block.gram[first:, first:], block.values
    if block.lag_rest is not None:
        gram = gram.at[LAG:, LAG:].add(-lag_products(block.lag_rest))
    floor = _DEPENDENT * jnp.diagonal(gram).T
    for least in floor[:-1]:
        distinct = gram[0, 0] > least
        share = gram[1:, 0] * (distinct * reciprocal(gram[0, 0]))[None]
        gram, values = gram[1:, 1:] - share[:, None] * gram[None, 0, 1:], values - distinct
    return gram[0, 0], jnp.maximum(values, 1)


def leverage(block: Block, weight: Array) -> Float[Array, " n"]:
    """Each observation's share in its source's states, were it given full weight."""
    return block.brightness * reciprocal(weight @ block.brightness) * bool(len(block.states_gram))


def _track_weights(block: Block, weight: Array) -> Float[Array, " n"]:
    """A pulsar's own noise and jitter grow with its brightness, and count against an observation's
    weight but not as outliers. What the band could fit by a change in time counts as neither."""
    usable = block.values > 0
    count, share = usable.sum(), leverage(block, weight)
    inner, values = _beyond_changes(block)
    inner /= jnp.maximum((1 - weight * share) * (1 - weight * share + share), _LEAST_LEFT)
    freedom = jnp.stack([values, jnp.maximum(block.rest_values, 1)])
    power, gradient = jnp.zeros((2, len(weight))) if block.lag_rest is None else block.lag_rest
    ratio = jnp.stack([inner, block.rest - gradient**2 * reciprocal(power)]) / freedom

    brightness, bright = block.brightness[None], _bright(block.brightness, usable)[None]
    growth = (1 + brightness * reciprocal(_median(brightness, bright))) / 2
    excess = _median((ratio / chi_squared_quantile(freedom, 0) - 1) / growth, bright)
    excess = jnp.maximum(excess, 0)

    effective = freedom.at[1].set(1 / (1 / freedom[1] + 1 / _NOISE_SAMPLES))
    tails = jnp.array([[_TAIL], [_TAIL / 2]])
    limit = chi_squared_quantile(effective, _OUTLIER) + tails * excess * growth
    limit = limit.at[1].set(jnp.where(block.rest_values > 0, limit[1], jnp.inf))
    error = _MEDIAN_ERROR * jnp.sqrt(2 / effective.max(1, keepdims=True) * reciprocal(bright.sum()))
    # Jitter that the others are too faint to show may still be plain in the peak of a scintle.
    unseen = jnp.minimum(tails * error * (growth - 1), _MOST_JITTER**2 * brightness / freedom)
    outlier = jnp.any(ratio > limit + jnp.maximum(unseen, 0), axis=0)
    # Half as much keeps the weights down, or a channel on the border would never settle.
    sigmas = _SIGNIFICANT / (1 + (jnp.sum((weight > 0) & (weight < 1)) > count / 2))
    variance = 1 + jnp.where(excess > sigmas * error, excess * growth, 0)[0]
    new = ~outlier / jnp.where(ratio[0] > limit[0], ratio[0], variance)
    return jnp.where(usable & (count >= FEWEST), new, 1)


def _bright(brightness: Float[Array, " n"], usable: Bool[Array, " n"]) -> Bool[Array, " n"]:
    """The observations that can show jitter, unlike nulls and fades."""
    ordered = -jnp.sort(-jnp.where(usable, brightness, 0))
    return usable & (brightness >= _FADED * ordered[jnp.maximum(FEWEST, usable.sum() // 8)])


def _level_weights(
    problem: Problem, common: Common, block: Block, weight: Array, covariance: Array
) -> Float[Array, " n"]:
    """Each steady source's rows are judged among themselves."""
    rows = problem.slices[0]
    assert block.columns is not None and block.source_columns is not None
    varied = Variations(common.basis[..., rows]).to_values(block.columns)
    jacobian = jnp.concatenate([varied, block.source_columns])
    hat = jnp.sum(jacobian * jnp.tensordot(covariance, jacobian, 1), (0, 1))
    freedom = jnp.maximum(block.values - weight * hat, _LEAST_LEFT * block.values)
    ratio = (block.inner * reciprocal(freedom))[None]

    member = problem.peers & (block.values > 0)[None]
    count = member.sum(1, keepdims=True)
    scale = _median(ratio / chi_squared_quantile(block.values, 0)[None], member)
    least = jnp.where(common.errors_known, 1, _ROUNDING * block.brightness)[None]
    limit = jnp.maximum(scale * (1 + _FEW_ROWS / jnp.maximum(count, 1)), least)
    threshold = chi_squared_quantile(block.values, _OUTLIER) * common.leeway[rows]
    outlier = member & (count >= FEWEST) & (ratio > limit * threshold[None])

    # Gains wander more than a strong diode's tiny errors allow. A table's errors are the user's.
    kept = member & ~outlier
    total = kept @ freedom
    mean = kept @ block.inner / jnp.maximum(total, 1)
    wide = (
        problem.wanders
        & (total > _FEWEST_FREEDOM)
        & (mean > chi_squared_quantile(total, _SIGNIFICANT))
    )
    new = kept / jnp.where(wide, mean, 1)[:, None]
    return jnp.where(member.any(0), new.sum(0), 1)


def new_weights(
    problem: Problem, common: Common, found: Linearization, weight: Array, covariance: Array
) -> Float[Array, " rows"]:
    """The weights that the residuals call for, after a fit that had the old ones."""
    levels, *tracks = found.parts
    assert isinstance(levels, Part)
    weights = [_level_weights(problem, common, levels.block, weight[problem.slices[0]], covariance)]
    for part, track, rows in zip(tracks, problem.tracks, problem.slices[1:]):
        new = _track_weights(part.block, weight[rows]) if isinstance(part, Part) else weight[rows]
        weights.append(jnp.maximum(new, _OF_UNIT * (track.fit_flux.any() & ~track.fit_flux)))
    return jax.lax.concatenate(weights, 0)
