"""A band's least-squares problem, the guess at which it is evaluated, and what comes of that.

Shapes are those of one channel; a band adds a leading axis to all but `Common`. The
`rows` are every observation: the levels, and then each track's. A channel's p parameters are the
response's, then the coefficients of `Common.basis`, then each steady source's I, Q, U and V.
A `gradient` is that of the log likelihood, −½ χ², and a `curvature` is ½ of eq. 8.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpolcal.arrays import AnyArray
from jaxpolcal.model.chain import BUILT_IN_CHAIN, Chain
from jaxpolcal.model.measurements import Circumstances, Levels, Track

jax.tree_util.register_static(Chain)


class Problem(NamedTuple):
    """All that stays the same from one fit to the next, and so goes to the device once."""

    reference: Circumstances  # of one observation, to which the solution refers
    levels: Levels
    tracks: tuple[Track, ...]
    centre: Float[AnyArray, ""]  # of the band, in MHz
    # For each steady source, the levels among which an outlier can be told.
    peers: Bool[AnyArray, "sources levels"]
    wanders: Bool[AnyArray, " sources"]  # whether a source may scatter by more than its errors

    @property
    def parts(self) -> tuple[Levels | Track, ...]:
        return self.levels, *self.tracks

    @property
    def origin(self) -> Circumstances:
        """Where the terms' factors are measured from."""
        return self.reference._replace(frequency=self.centre)

    @property
    def slices(self) -> list[slice]:
        """Which rows are each part's."""
        edges = np.cumsum([0, *(part.fit_flux.shape[-1] for part in self.parts)]).tolist()
        return list(map(slice, edges, edges[1:]))


class Guess(NamedTuple):
    """Where a channel's fit starts, and what it may change."""

    values: Float[AnyArray, " p"]  # which satisfy every constraint
    flux: Float[AnyArray, " rows"]
    weight: Float[AnyArray, " rows"]  # times the inverse variance; 0 rejects the observation
    own: Bool[AnyArray, " p"]  # the `Common.directions` in which the channel moves by itself
    prior_mean: Float[AnyArray, " p"]
    prior_weight: Float[AnyArray, " p"]  # the inverse variance; 0 where there is no prior
    degrees_of_freedom: Int[AnyArray, ""]
    max_iterations: Int[AnyArray, ""]  # 1 only evaluates the guess, and 0 skips the channel
    reweigh: Bool[AnyArray, ""]  # whether the weights may change; None if they never do
    trusted: Bool[AnyArray, ""]  # whether the channel has a say in what the band shares


def counted_once(guess: Guess, shared: Bool[AnyArray, " p"]) -> Guess:
    """A band's guess, with the prior of each shared parameter divided among the channels."""
    others = (guess.trusted.sum() - 1).clip(0)
    return guess._replace(prior_weight=guess.prior_weight / (1 + others * shared)[None])


class Common(NamedTuple):
    """What is the same in every channel."""

    directions: Float[AnyArray, "p p"]  # columns span the moves that keep the constraints
    # What each coefficient adds to G/G₀, γ and φ; and in a pure `fit`, to each of a user's terms.
    basis: Float[AnyArray, "variations links rows"]
    amplitudes: dict[str, Float[AnyArray, " rows"]]  # of the terms; one that is left out is zero
    leeway: Float[AnyArray, " rows"]  # times the χ² at which a level would be rejected
    errors_known: Bool[AnyArray, ""]
    tolerance: Float[AnyArray, ""]  # the gain in χ², over χ²/ν, at which a channel has converged
    denoise: Bool[AnyArray, ""] = np.False_  # whether to take faint states' noise out of H
    chain: Chain = BUILT_IN_CHAIN


class Fit(NamedTuple):
    """One channel at its best, for what the band shares. Fluxes and states are eliminated."""

    values: Float[AnyArray, " p"]
    flux: Float[AnyArray, " rows"]
    weight: Float[AnyArray, " rows"]
    chi_squared: Float[AnyArray, ""]  # with those weights, and the prior
    gradient: Float[AnyArray, " p"]
    curvature: Float[AnyArray, "p p"]
    of_tracks: Float[AnyArray, "p p"]  # the part of that which is theirs
    covariance: Float[AnyArray, "p p"]  # its inverse in the channel's own directions
    power: Float[AnyArray, ""]  # the whitened power of the tracks' model, where it is not rejected
    converged: Bool[AnyArray, ""]
    determined: Bool[AnyArray, ""]  # whether the curvature is regular in its own directions
    misfit: Float[AnyArray, " rows"]  # each observation's χ², at a weight of 1
    inner: Float[AnyArray, " rows"]  # the part of that within the shapes of the fitted pulse
    inner_values: Float[AnyArray, " rows"]  # and its degrees of freedom
    turning: Float[AnyArray, " rows"]  # what a radian of rotation would add to it
    paths: Float[AnyArray, "rows 4 4"]
    levels: Float[AnyArray, "levels 4"]  # their model
    states: tuple[Float[AnyArray, "4 m"], ...]  # of each track
    noisiness: Float[AnyArray, ""]  # the largest share of noise in the states' moments
    mueller: Float[AnyArray, "4 4"]  # of the reference observation
    mueller_jacobian: Float[AnyArray, "response 4 4"]
    link_jacobian: Float[AnyArray, "links 4 4"]  # of that matrix, in each of `RESPONSE_LINKS`
