"""Transforms the products of search-mode samples, and chooses the levels that they are stored on.

Each row, product and channel gets a scale that spans all of its values, so nothing is clipped.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, Real

from jaxpolcal.model.host import on_the_host

_SAMPLED = 65  # spectra, from which the noise is measured to an eighth
_SIGMA_PER_MEAN_DIFFERENCE = 0.886  # √π / 2, between neighbours in Gaussian noise
# A step of x σ adds x²/12 to the variance. The first is 1%; the second is safely under that.
_COARSE, _FINE = 12**0.5 / 10, 0.17
_USUAL = 2  # times the median channel's step, within which channels can share the largest

Samples = Real[np.ndarray, "rows samples 4 channels"]
Levels = Int[np.ndarray, "4 1"] | int  # for each product, or for all


class Affine(NamedTuple):
    """matrix @ samples + offset, in each row and channel."""

    matrix: Float[np.ndarray, "rows 4 4 channels"]
    offset: Float[np.ndarray, "rows 4 channels"]

    def __call__(self, samples: Samples, kind: str = "f4") -> Samples:
        precision = np.result_type(samples, "f4")
        with on_the_host():
            return np.asarray(_transformed(*(x.astype(precision) for x in self), samples, kind))

    def then(self, scale: np.ndarray, offset: np.ndarray) -> "Affine":
        return Affine(self.matrix * scale[:, :, None], self.offset * scale + offset)


@partial(jax.jit, static_argnames="kind", compiler_options={"xla_cpu_prefer_vector_width": 512})
def _transformed(matrix: jax.Array, offset: jax.Array, samples: jax.Array, kind: str) -> jax.Array:
    """Written as a sum, which compiles to one pass over the samples."""
    terms = (matrix[:, None, :, k] * samples[:, :, None, k].astype(matrix.dtype) for k in range(4))
    return sum(terms, offset[:, None]).astype(kind)


class Span(NamedTuple):
    low: Float[np.ndarray, "rows 4 channels"]
    high: Float[np.ndarray, "rows 4 channels"]


def span_of(parts: Iterator[Samples]) -> Span:
    lows, highs = zip(*((part.min(1), part.max(1)) for part in parts))
    return Span(np.min(lows, axis=0).astype(float), np.max(highs, axis=0).astype(float))


def bound(transform: Affine, samples: Span) -> Span:
    """A span that holds the results, from that of the samples. It is up to about twice too wide."""
    middle, half = (samples.high + samples.low) / 2, (samples.high - samples.low) / 2
    middle = np.einsum("rijc,rjc->ric", transform.matrix, middle) + transform.offset
    half = np.einsum("rijc,rjc->ric", np.abs(transform.matrix), half)
    return Span(middle - half, middle + half)


def noise_of(transform: Affine, samples: Samples) -> Float[np.ndarray, "rows 4 channels"]:
    """Zero where it cannot be told."""
    if samples.shape[1] < 2:
        return np.zeros(transform.offset.shape)
    first = samples[:, :_SAMPLED]
    values = transform._replace(offset=0 * transform.offset)(
        first, np.result_type(first, "f4").name
    )
    return _SIGMA_PER_MEAN_DIFFERENCE * np.abs(np.diff(values, axis=1)).mean(1)


def is_fine(span: Span, noise: np.ndarray, levels: Levels) -> Bool[np.ndarray, "rows 4 channels"]:
    return span.high - span.low <= _FINE * noise * levels


def is_coarse(span: Span, noise: np.ndarray, levels: Levels) -> Bool[np.ndarray, "rows 4 channels"]:
    return (span.high - span.low > _COARSE * noise * levels) & (noise > 0)


def alike(span: Span, noise: np.ndarray, levels: int, products: Sequence[int]) -> Span:
    """Gives those products one span, where that costs nothing that matters.

    Some readers add AA and BB as they are stored, and then use only the scale of AA.
    """
    low, high = span.low.copy(), span.high.copy()
    joint = Span(low[:, products].min(1, keepdims=True), high[:, products].max(1, keepdims=True))
    cheap = is_fine(joint, noise[:, products].min(1, keepdims=True), levels)
    low[:, products] = np.where(cheap, joint.low, low[:, products])
    high[:, products] = np.where(cheap, joint.high, high[:, products])
    return Span(low, high)


def scaling(span: Span, lowest: Levels, levels: Levels) -> Float[np.ndarray, "2 rows 4 channels"]:
    """DAT_SCL and DAT_OFFS, as they are stored, that put the span on `levels` steps from `lowest`.

    The span is first widened by what their 32 bits could move it.
    """
    slack = 4 * np.finfo(np.float32).eps * np.maximum(np.abs(span.low), np.abs(span.high))
    scale = ((span.high - span.low + 2 * slack) / levels).astype(np.float32)
    scale[~(scale >= np.finfo(np.float32).tiny)] = 1
    return np.stack([scale, (span.low - slack - lowest * scale.astype(float)).astype(np.float32)])


def steady_scaling(
    span: Span, signed: Bool[np.ndarray, " 4"]
) -> Float[np.ndarray, "2 1 4 channels"]:
    """DAT_SCL and DAT_OFFS for bytes that are read without them: one scale for every row and
    product, and for every channel but those that need far more. Only a power that would be
    negative has an offset."""
    low, high = span.low.min(0), span.high.max(0)
    offset = np.where(signed[:, None], 0, np.minimum(low, 0))
    needed = np.where(signed[:, None], np.maximum(-low, high) / 126, (high - offset) / 254).max(0)
    usual = needed[needed <= _USUAL * np.median(needed[needed > 0])] if needed.any() else [1]
    scale = np.broadcast_to(np.maximum(needed, np.max(usual)), offset.shape)
    return np.stack([scale, offset])[:, None].astype(np.float32)
