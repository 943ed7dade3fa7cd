"""A band's least-squares problem, the guess at which it is evaluated, and what comes of that.

Shapes are those of one channel; a band adds a leading axis to all but `Common` and `Evidence`. The
`rows` are every observation: the levels, and then each track's. A channel's p parameters are the
response's, then the coefficients of `Common.basis`, then each steady source's I, Q, U and V.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpolcal.arrays import AnyArray
from jaxpolcal.model.measurements import Circumstances, Levels, Track


class Effect(IntEnum):
    """What the band as a whole can do to one observation."""

    GAIN = 0  # added to G/G₀
    DIFFERENTIAL_GAIN = 1
    DIFFERENTIAL_PHASE = 2
    FLAT_ROTATION = 3  # radians, added to the angle of the feed on the sky
    FARADAY_ROTATION = 4  # the same, times `Problem.faraday`
    LAG = 5  # turns by which the pulse is moved earlier


class Problem(NamedTuple):
    """All that stays the same from one fit to the next, and so goes to the device once."""

    reference: Circumstances  # of one observation, to which the solution refers
    levels: Levels
    tracks: tuple[Track, ...]
    faraday: Float[AnyArray, ""]  # λ², over that at the band's centre
    # For each steady source, the levels among which an outlier can be told.
    peers: Bool[AnyArray, "sources levels"]
    wanders: Bool[AnyArray, " sources"]  # whether a source may scatter by more than its errors

    @property
    def terms(self) -> tuple[Levels | Track, ...]:
        return self.levels, *self.tracks

    @property
    def slices(self) -> list[slice]:
        """Which rows are each term's."""
        edges = np.cumsum([0, *(term.fit_flux.shape[-1] for term in self.terms)]).tolist()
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


class Common(NamedTuple):
    """What is the same in every channel."""

    directions: Float[AnyArray, "p p"]  # columns span the moves that keep the constraints
    basis: Float[AnyArray, "variations 3 rows"]  # what each coefficient adds to G/G₀, γ and φ
    effects: Float[AnyArray, "effects rows"]  # the size of each `Effect`
    # For each `Effect`, the courses in time that it is allowed to take.
    courses: tuple[Float[AnyArray, "rows _"], ...]
    leeway: Float[AnyArray, " rows"]  # times the χ² at which a level would be rejected
    errors_known: Bool[AnyArray, ""]
    tolerance: Float[AnyArray, ""]  # the gain in χ², over χ²/ν, at which a channel has converged
    denoise: Bool[AnyArray, ""] = np.False_  # whether to take faint states' noise out of H
    pool: Bool[AnyArray, ""] = np.False_  # whether to compute `Evidence.eliminated`


class Fit(NamedTuple):
    """One channel at its best, for what the band shares. Fluxes and states are eliminated."""

    values: Float[AnyArray, " p"]
    flux: Float[AnyArray, " rows"]
    weight: Float[AnyArray, " rows"]
    chi_squared: Float[AnyArray, ""]  # with those weights, and the prior
    descent: Float[AnyArray, " p"]  # −½ of its gradient
    curvature: Float[AnyArray, "p p"]  # ½ of eq. 8
    of_tracks: Float[AnyArray, "p p"]  # the part of that which is theirs
    coupling: Float[AnyArray, "p courses"]  # the curvature between the values and the courses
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


class Evidence(NamedTuple):
    """What the trusted channels say of each `Effect`. It adds over chunks of channels."""

    descent: Float[AnyArray, "effects rows"]  # with each channel's values held
    information: Float[AnyArray, "effects effects rows"]  # the curvature with its states held too
    # What the channels' own values and states take out of that curvature, between the courses.
    eliminated: Float[AnyArray, "courses courses"]
