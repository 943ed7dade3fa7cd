"""What `observing` hands to `fitting`.

Shapes are those of one channel; a batch adds a leading channel axis to every array. Measured
Stokes parameters are in receptor order, (AA+BB, AA−BB, 2CR, 2CI), and those of sources are
(I, Q, U, V). A `whitening` matrix W has WᵀW equal to the inverse of the noise covariance, and
is zero for an observation that is flagged.
"""

from typing import Any, NamedTuple

Array = Any  # NumPy on the way in, JAX while traced


class Coordinates(NamedTuple):
    """Where and when one observation was made. What the input does not give is NaN."""

    time: Array  # hours from the solution's epoch
    frequency: Array  # MHz
    parallactic_angle: Array  # radians, as are the rest
    hour_angle: Array
    elevation: Array
    feed_angle: Array


class Setting(NamedTuple):
    """All that is known in advance about the signal paths of n observations."""

    coordinates: Coordinates  # (n,) each
    projection: Array  # (n, 4, 4) from the source to the receptors of an ideal feed
    basis: Array = None  # (n, 3, j) what each variation coefficient adds to G/G₀, γ and φ
    bypass: Array = None  # (n,) whether the signal enters after the feed, if any does


class Track(NamedTuple):
    """A source of m unknown states, such as a pulsar's harmonics, observed n times."""

    setting: Setting
    data: Array  # (n, 4, m), already whitened
    whitening: Array  # (n, 4, 4)
    flux: Array  # (n,) first estimate of the source's relative flux
    states: Array  # how many of the m states are in use; the data of the rest are zero
    fit_flux: Array  # (n,) whether that flux is then fitted
    free: Array = (1.0, 1.0, 1.0, 1.0)  # 0 holds that Stokes parameter of every state at zero
    # (n, 4, m) for data normalized by their invariant interval (eq. 21): each value has a weight
    # of its own, `whitening` only flags, and the model is normalized too.
    weights: Array = None
    # (8, m) states that are known, then their derivatives with respect to a lag in pulse phase.
    template: Array = None


class Levels(NamedTuple):
    """n observations, each of a sum of steady sources: diode, flux calibrator, table rows."""

    setting: Setting
    data: Array  # (n, 4)
    whitening: Array  # (n, 4, 4)
    mix: Array  # (n, sources) 1 for each source that is on
    fit_flux: Array  # (n,) whether the observation has an unknown flux of its own
    own_gains: Array  # (n,) the source whose own G, γ and φ it was made with, or −1
    fractional: Array = False  # the data are divided by their total intensity
