"""One channel's least-squares problem, and its answer. A batch adds a leading channel axis."""

from typing import NamedTuple

from jaxpolcal.model.measurements import Array, Levels, Setting, Track


class Problem(NamedTuple):
    start: Array  # (p,) the flat `Parameters`, which satisfy every constraint
    directions: Array  # (p, p) columns span the steps that keep the constraints; spare ones are 0
    reference: Setting  # one observation: the response alone, at the solution's epoch
    levels: Levels
    tracks: tuple[Track, ...]
    prior_mean: Array  # (p,)
    prior_weight: Array  # (p,) the inverse variance; 0 where there is no prior
    degrees_of_freedom: Array
    steps: Array  # the most that may be taken: 1 only evaluates the start, and 0 skips the channel


class LevelsFit(NamedTuple):
    model: Array  # (n, 4)
    jacobian: Array  # (p, n, 4) whitened


class TrackFit(NamedTuple):
    flux: Array  # (n,)
    states: Array  # (4, m)
    paths: Array  # (n, 4, 4)
    chi_squared: Array  # (n,)
    d_paths: Array = None  # (q, n, 4, 4) for the q parameters of the instrument


class Fit(NamedTuple):
    values: Array  # (p,)
    chi_squared: Array
    curvature: Array  # (p, p), which for pure noise is the variance of −½ the gradient
    sensitivity: Array  # (p, p) how the values respond to that gradient
    covariance: Array  # (p, p) sensitivity @ curvature @ sensitivity
    converged: Array
    undetermined: Array  # (p,) directions in which the curvature vanishes
    iterations: Array
    mueller: Array  # (4, 4) of the reference observation
    mueller_jacobian: Array  # (p, 4, 4)
    levels: LevelsFit
    tracks: tuple[TrackFit, ...]
