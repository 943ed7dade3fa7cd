"""A finished fit as a linear regression, one observation at a time. In NumPy.

Only the part of a track's data that lies along its four fitted Stokes profiles moves the fit. That
is 16 values for each observation, and everything here is in terms of those.
"""

from typing import NamedTuple

import numpy as np

from jaxpolcal.model.measurements import Levels, Track
from jaxpolcal.solver.problem import LevelsFit, TrackFit

# The derivatives of a Mueller matrix with respect to ln G, γ and φ of amplifiers behind it.
_GENERATORS = np.zeros((3, 4, 4))
_GENERATORS[0] = 2 * np.eye(4)
_GENERATORS[1, 0, 1] = _GENERATORS[1, 1, 0] = _GENERATORS[2, 2, 3] = 2
_GENERATORS[2, 3, 2] = -2


class Rows(NamedTuple):
    """Whitened, for (channels, n) observations of k values. Whatever an observation fits for
    itself, such as its flux, is projected out."""

    residual: np.ndarray  # (channels, n, k)
    jacobian: np.ndarray  # (channels, n, k, p) for the first p shared parameters
    states: np.ndarray  # (channels, n, k, s) for the term's own states
    amplifiers: np.ndarray  # (channels, n, k, 3) for a change in ln G, γ and φ
    values: np.ndarray  # (channels, n) degrees of freedom in `residual`; 0 where flagged
    brightness: np.ndarray  # (channels, n) the whitened power of the model
    rest: np.ndarray  # (channels, n) χ² of the data outside these values
    rest_values: np.ndarray  # (channels, n)
    flux: np.ndarray  # (channels, n)

    @property
    def chi_squared(self) -> np.ndarray:
        return np.sum(self.residual**2, axis=-1) + self.rest


def without(directions: list[np.ndarray], columns: np.ndarray) -> np.ndarray:
    """`columns` (…, k, j) less their parts along each of `directions` (…, k)."""
    if not directions:
        return columns
    first, *others = directions
    size = np.linalg.norm(first, axis=-1, keepdims=True)
    unit = first / np.where(size > 0, size, 1)
    others = [x - unit * np.sum(unit * x, axis=-1, keepdims=True) for x in others]
    return without(others, columns - unit[..., None] * (unit[..., None, :] @ columns))


def level_rows(levels: Levels, found: LevelsFit, weight: np.ndarray) -> Rows:
    """`weight` (channels, n) is what the fit multiplied their variances' inverses by."""
    model = np.nan_to_num(found.model)
    white = (levels.whitening @ model[..., None])[..., 0]
    moved = np.einsum("kij,cnj->cnik", _GENERATORS, model)
    moved -= levels.fractional[:, None, None, None] * model[..., None] * moved[..., :1, :]
    amplifiers = without([white * levels.fit_flux[..., None]], levels.whitening @ moved)
    restore = np.where(weight > 0, weight, np.inf) ** -0.5
    nothing = np.zeros(weight.shape)
    return Rows(
        residual=(levels.whitening @ (levels.data - model)[..., None])[..., 0],
        jacobian=np.moveaxis(np.nan_to_num(found.jacobian), 1, -1) * restore[..., None, None],
        states=np.zeros((*weight.shape, 4, 0)),
        amplifiers=amplifiers * (levels.own_gains < 0)[..., None, None],
        values=np.maximum(np.any(levels.whitening, -1).sum(-1) - levels.fit_flux, 0),
        brightness=np.sum(white**2, axis=-1),
        rest=nothing,
        rest_values=nothing,
        flux=nothing + 1,
    )


def track_rows(track: Track, found: TrackFit) -> Rows:
    """In the frame of the source, so that its own noise looks alike in every observation."""
    channels, epochs = track.flux.shape
    used = max(int(track.states.max()), 1)
    data, states = track.data[..., :used], np.nan_to_num(found.states[..., :used])
    power, axes = np.linalg.eigh(states @ states.swapaxes(1, 2))
    real = power > 1e-12 * power[:, -1:]
    size = np.sqrt(np.where(real, power, 1))
    root = axes * (size * real)[:, None]
    profiles = states.swapaxes(1, 2) @ (axes * (real / size)[:, None])  # orthonormal

    def on_profiles(matrices: np.ndarray, coefficients: np.ndarray = root) -> np.ndarray:
        flat = matrices.reshape(channels, -1, matrices.shape[-1]) @ coefficients
        return flat.reshape(*matrices.shape[:-2], 16)

    paths = np.nan_to_num(found.paths)
    frame, triangle = np.linalg.qr(track.whitening @ paths)
    signs = np.where(np.diagonal(triangle, axis1=2, axis2=3) < 0, -1, 1)[..., None]
    turn, unit = signs * frame.swapaxes(2, 3), signs * triangle
    whitening = turn @ track.whitening
    # 32 bits would lose the residual of a bright pulsar.
    wide = data.astype(float)
    along = (turn @ on_profiles(wide, profiles).reshape(unit.shape)).reshape(channels, epochs, 16)
    pulse = on_profiles(unit)
    power = np.sum(pulse**2, axis=-1)
    best = np.sum(pulse * along, axis=-1) / np.where(power > 0, power, 1)
    flux = np.where(track.fit_flux, best, track.flux)

    own = [pulse * track.fit_flux[..., None]]
    whitening = whitening * flux[..., None, None]
    free = track.free[:, None, None] * (track.template is None)
    of_states = (flux[..., None, None] * unit * free)[:, :, :, None, :, None] * np.eye(4)[:, None]
    if track.template is not None:
        own.append(on_profiles(unit, track.template[:, 1, :, :used] @ profiles))
    changes = np.concatenate(
        [np.nan_to_num(found.d_paths), _GENERATORS[:, None] @ paths[:, None]], 1
    )
    columns = np.concatenate(
        [
            (along - flux[..., None] * pulse)[..., None],
            np.moveaxis(on_profiles(whitening[:, None] @ changes), 1, -1),
            (of_states * real[:, None, None, None, None]).reshape(channels, epochs, 16, 16),
        ],
        axis=-1,
    )
    residual, jacobian, amplifiers, of_states = np.split(without(own, columns), [1, -19, -16], -1)
    usable = np.any(track.whitening, (2, 3)) & (track.states > 0)[:, None]
    values = 4 * real.sum(1, keepdims=True)
    return Rows(
        residual=residual[..., 0],
        jacobian=jacobian,
        states=of_states,
        amplifiers=amplifiers,
        values=usable * (values - 1 * track.fit_flux - (len(own) - 1)),
        brightness=flux**2 * power,
        rest=np.maximum(np.einsum("cnim,cnim->cn", wide, wide) - np.sum(along**2, axis=-1), 0),
        rest_values=usable * (4 * track.states[:, None] - values),
        flux=flux,
    )


def pseudo_inverse_root(matrices: np.ndarray) -> np.ndarray:
    """R with R Rᵀ a generalized inverse of each positive semi-definite matrix, in any units."""
    diagonal = np.diagonal(matrices, axis1=-2, axis2=-1)
    scale = (
        np.where(diagonal > 1e-24 * diagonal.max(-1, keepdims=True, initial=0), diagonal, np.inf)
        ** -0.5
    )
    power, axes = np.linalg.eigh(matrices * scale[..., None] * scale[..., None, :])
    return scale[..., None] * axes * (np.where(power > 1e-11, power, np.inf) ** -0.5)[..., None, :]
