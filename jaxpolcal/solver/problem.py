"""One channel's least-squares problem, and its answer. A chunk adds a leading channel axis."""

from typing import NamedTuple

from jaxtyping import Bool, Float, Int

from jaxpolcal.arrays import AnyArray
from jaxpolcal.model.measurements import Levels, Setting, Track


class Problem(NamedTuple):
    start: Float[AnyArray, " p"]  # the flat `Parameters`, which satisfy every constraint
    directions: Float[AnyArray, "p p"]  # columns span the moves that keep them; spare ones are 0
    reference: Setting  # one observation: the response alone, at the solution's epoch
    levels: Levels
    tracks: tuple[Track, ...]
    prior_mean: Float[AnyArray, " p"]
    prior_weight: Float[AnyArray, " p"]  # the inverse variance; 0 where there is no prior
    degrees_of_freedom: Int[AnyArray, ""]
    max_iterations: Int[AnyArray, ""]  # 1 only evaluates the start, and 0 skips the channel


class LevelsFit(NamedTuple):
    model: Float[AnyArray, "n 4"]
    jacobian: Float[AnyArray, "p n 4"]  # whitened


class TrackFit(NamedTuple):
    flux: Float[AnyArray, " n"]
    states: Float[AnyArray, "4 m"]
    paths: Float[AnyArray, "n 4 4"]
    chi_squared: Float[AnyArray, " n"]
    d_paths: Float[AnyArray, "instrument n 4 4"] = None  # for each parameter of the instrument


class Fit(NamedTuple):
    values: Float[AnyArray, " p"]
    chi_squared: Float[AnyArray, ""]
    curvature: Float[AnyArray, "p p"]  # which for pure noise is the variance of −½ the gradient
    sensitivity: Float[AnyArray, "p p"]  # how the values respond to that gradient
    covariance: Float[AnyArray, "p p"]  # sensitivity @ curvature @ sensitivity
    converged: Bool[AnyArray, ""]
    undetermined: Bool[AnyArray, " p"]  # directions in which the curvature vanishes
    iterations: Int[AnyArray, ""]
    mueller: Float[AnyArray, "4 4"]  # of the reference observation
    mueller_jacobian: Float[AnyArray, "p 4 4"]
    levels: LevelsFit
    tracks: tuple[TrackFit, ...]
