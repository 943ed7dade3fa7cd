"""The evidence, summed over channels, for a change in G, γ or φ at each observation."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxpolcal.fitting.driver.local import Rows, pseudo_inverse_root


class Evidence(NamedTuple):
    """Normal equations for an offset (n, 3) in ln G, γ and φ that all channels share, with each
    channel's own parameters eliminated. It adds over chunks of channels."""

    descent: np.ndarray  # (3n,) as if no change with time had been fitted
    curvature: np.ndarray  # (3n, 3n)
    left_over: np.ndarray  # (n, 3) the descent that the fitted changes leave
    information: np.ndarray  # (n, 3) its variance
    channels: int


def evidence(
    terms: Sequence[Rows],
    weights: Sequence[np.ndarray],
    fitted: Sequence[np.ndarray],
    directions: np.ndarray,
) -> Evidence:
    """`fitted` holds each term's offsets (channels, n, 3) in the present fit, and `directions`
    (channels, p, j) spans the shared parameters other than those offsets' coefficients."""
    channels, _, shared = directions.shape
    edges = shared + np.cumsum([0, *(rows.states.shape[-1] for rows in terms)])
    gram, pull = np.zeros((channels, edges[-1], edges[-1])), np.zeros((channels, edges[-1]))
    crosses, owns, lefts, scores = [], [], [], []
    for rows, weight, offsets, start, stop in zip(terms, weights, fitted, edges, edges[1:]):
        count = rows.jacobian.shape[-1]
        base = rows.jacobian.reshape(channels, -1, count) @ directions[:, :count]
        base = np.concatenate([base.reshape(*rows.residual.shape, -1), rows.states], axis=-1)
        index = np.r_[:shared, start:stop]
        amplifiers = (weight[..., None, None] * rows.amplifiers).swapaxes(2, 3)
        restored = rows.residual[..., None] + rows.amplifiers @ offsets[..., None]
        flat = base.reshape(channels, -1, len(index))
        weighted = (np.repeat(weight, base.shape[2], axis=1)[..., None] * flat).swapaxes(1, 2)
        gram[:, index[:, None], index] += weighted @ flat
        pull[:, index] += (weighted @ restored.reshape(channels, -1, 1))[..., 0]
        cross = np.zeros((channels, 3 * weight.shape[1], edges[-1]))
        cross[..., index] = (amplifiers @ base).reshape(channels, -1, len(index))
        crosses.append(cross)
        owns.append(np.sum(amplifiers @ rows.amplifiers, axis=0))
        lefts.append(np.sum(amplifiers @ rows.residual[..., None], axis=0)[..., 0])
        scores.append(np.sum(amplifiers @ restored, axis=0).ravel())

    root = pseudo_inverse_root(gram)
    shared_part = (
        (np.concatenate(crosses, axis=1) @ root).swapaxes(0, 1).reshape(-1, root[:, 0].size)
    )
    own = np.concatenate(owns)
    curvature = shared_part @ shared_part.T
    curvature *= -1
    curvature.reshape(len(own), 3, len(own), 3)[range(len(own)), :, range(len(own))] += own
    descent = np.concatenate(scores) - shared_part @ (pull[:, None] @ root).ravel()
    return Evidence(
        descent,
        curvature,
        np.concatenate(lefts),
        np.diagonal(own, axis1=1, axis2=2),
        int(np.any(np.hstack(weights), axis=1).sum()),
    )
