"""The few pulse shapes on which neighbouring channels are projected.

A track has rank 4 in pulse phase, and a projection on any shapes keeps its measurement equation
exact. So the choice decides only how much of the signal is used. Shapes that the channels share
come first, which stops a faint channel from fitting its own noise.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpolcal.arrays import or_one

RANK = 4  # shapes of each kind: shared, a channel's own, and the derivatives that a lag needs
SHAPES = 3 * RANK
_FEWEST_STATES = 2 * SHAPES
# A harmonic helps once its signal is about as strong as the noise in its four fitted Stokes
# parameters, which is this fraction of the noise in the twelve of the regression.
_USEFUL_EXCESS = 0.25
_DETECTION = 6  # σ, which noise reaches in no channel of the widest band
_LOUDEST = 4  # times the median channel's power, beyond which a channel has no more say
# Factors on the largest singular value that noise would give. A channel's own shapes are held to
# more, since its neighbours do not confirm them.
_SHARED_MARGIN, _OWN_MARGIN = 1.03, 1.5


class Shapes(NamedTuple):
    basis: Float[np.ndarray, "channels 12 states"]  # orthonormal rows
    fitted: Int[np.ndarray, " channels"]  # how many of them, from the first, hold the pulse
    chosen: Float[np.ndarray, " channels"]  # each channel's share of the numbers that chose those
    detected: Bool[np.ndarray, " channels"]


def derivative(states: Float[np.ndarray, "*n states"]) -> Float[np.ndarray, "*n states"]:
    """What the real and imaginary parts of harmonics gain by coming a turn earlier."""
    harmonics = np.ascontiguousarray(states, float).view(complex)
    return (2j * np.pi * np.arange(1, harmonics.shape[-1] + 1) * harmonics).view(float)


def _say(power: Float[np.ndarray, " channels"]) -> Float[np.ndarray, " channels"]:
    """At most 1, and less for a channel that is far louder than the others."""
    typical = np.median(power[power > 0]) if np.any(power > 0) else 0
    return np.minimum(_LOUDEST * typical / or_one(power), 1)


def useful_states(stack: Float[np.ndarray, "channels terms states"]) -> int:
    """Faint harmonics add only noise, so the series is cut where it stops paying."""
    power, terms = np.sum(stack**2, axis=1), np.any(stack, axis=2).sum(1)
    say = _say(power.sum(1))
    excess = say @ (power - terms[:, None])
    noise = np.linalg.norm(say * terms)
    best = np.argmax(np.cumsum(excess - _USEFUL_EXCESS * noise)[1::2])
    return min(max(2 * (int(best) + 1), _FEWEST_STATES), stack.shape[-1])


def _principal(rows: Float[np.ndarray, "*n k states"], count: int) -> tuple[np.ndarray, np.ndarray]:
    """The largest singular values of each matrix, and their right vectors."""
    if rows.shape[-2] >= rows.shape[-1]:
        power, axes = np.linalg.eigh(rows.swapaxes(-2, -1) @ rows)
        vectors = axes[..., : -count - 1 : -1].swapaxes(-2, -1)
    else:
        power, axes = np.linalg.eigh(rows @ rows.swapaxes(-2, -1))
        vectors = axes[..., : -count - 1 : -1].swapaxes(-2, -1) @ rows
        vectors /= or_one(np.linalg.norm(vectors, axis=-1, keepdims=True))
    return np.sqrt(np.abs(power[..., : -count - 1 : -1])), vectors


def _shared_shapes(stack: np.ndarray, say: np.ndarray) -> tuple[Float[np.ndarray, "4 states"], int]:
    """The strongest shapes, and how many of them stand out from the noise."""
    terms = np.any(stack, axis=2).sum(1)
    sizes, shapes = _principal(
        (np.sqrt(say)[:, None, None] * stack).reshape(-1, stack.shape[-1]), RANK
    )
    noise = np.sqrt(say @ terms) + np.sqrt(stack.shape[-1] * say.max())  # Marchenko and Pastur's
    return shapes, max(int(np.sum(sizes > _SHARED_MARGIN * noise)), 1)


def find_shapes(stack: Float[np.ndarray, "channels terms states"]) -> Shapes:
    """`stack` holds sums over each channel's track, in which the noise has a variance of 1."""
    channels, _, states = stack.shape
    terms, power = np.any(stack, axis=2).sum(1), np.sum(stack**2, (1, 2))
    say = _say(power)
    shapes, count = _shared_shapes(stack, say)
    # Interference that one channel has to itself is left over, and takes that channel's say away.
    left_over = _say(power - np.sum((stack @ shapes.T) ** 2, (1, 2)))
    if np.any(left_over < 1):
        shapes, count = _shared_shapes(stack, say * left_over**2)

    along = stack @ shapes[:count].T
    sizes, own = _principal(stack - along @ shapes[:count], RANK)
    owned = np.sum(sizes > _OWN_MARGIN * (np.sqrt(terms) + np.sqrt(states))[:, None], axis=1)
    # Shared shapes, then a channel's own, then the derivatives, then what is only noise.
    shared = np.broadcast_to(shapes, own.shape)
    candidates = np.concatenate([shared, own, derivative(shared)], axis=1)
    index = np.arange(RANK)[None]
    ranks = np.broadcast_arrays(
        np.where(index < count, 0, 3),
        np.where(index < owned[:, None], 1, 4),
        np.full_like(index, 2),
    )
    order = np.argsort(np.hstack(ranks), axis=1, kind="stable")
    ordered = np.take_along_axis(candidates, order[..., None], axis=1)

    strongest = np.sum(along[..., 0] ** 2, axis=1)
    beyond_noise = (np.sum(along**2, (1, 2)) - count * terms) / np.sqrt(or_one(2 * count * terms))
    beyond_noise = np.maximum(beyond_noise, (strongest - terms) / np.sqrt(or_one(2 * terms)))
    share = count * say / or_one(say.sum()) + owned
    alone = (
        share * states / np.sqrt(or_one(2 * count * terms))
    )  # what shapes of pure noise would give
    return Shapes(
        basis=orthonormal(ordered),
        fitted=count + owned,
        chosen=share * (states - count - owned),
        detected=(beyond_noise - alone > _DETECTION) | (owned > 0),
    )


def orthonormal(
    rows: Float[np.ndarray, "channels k states"],
) -> Float[np.ndarray, "channels k states"]:
    """Rows that span those given, in their order."""
    return np.linalg.qr(rows.swapaxes(1, 2)).Q.swapaxes(1, 2)
