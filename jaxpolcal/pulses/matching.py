"""Matches one sub-integration with a standard: its lag, its DM and its RM."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxpolcal.arrays import LIGHT, or_one
from jaxpolcal.formats.receiver import Receiver
from jaxpolcal.model.chain import LAG
from jaxpolcal.model.responses import RESPONSES
from jaxpolcal.observing.cells import Cells
from jaxpolcal.pulses.denoising import with_count
from jaxpolcal.pulses.standard import Shapes
from jaxpolcal.pulses.starts import find_start
from jaxpolcal.solver.devices import find_devices
from jaxpolcal.solver.matching import COEFFICIENTS, PLACE, PROBES, Match, Matched, match_template
from jaxpolcal.solver.programs import Signature, program
from jaxpolcal.solver.quadratic import Quadratic, invert

_DETECTED = 5  # σ of total intensity, which noise seldom reaches at any phase
_SIGNIFICANT = 2  # σ
_FEWEST_CHANNELS = 16  # to which a band is padded, as it is to a power of two
_TIMING = [PLACE[LAG], PLACE["dispersion"]]


class Pulse(NamedTuple):
    """The lag at any frequency is `lags` @ (1, λ² − `reference`), in turns and m²."""

    reference: float
    lags: Float[np.ndarray, "2"]
    covariance: Float[np.ndarray, "2 2"]  # of those, from the radiometer's noise
    of_template: Float[np.ndarray, "2 2"]  # the same, from the template's
    influence: Float[np.ndarray, "channels 2"]  # on those, of a lag in each channel
    own_lags: Float[np.ndarray, " channels"]  # what no DM explains in each channel
    unfitted: float  # the size of any slope in λ² that is left, where DM is not fitted
    centroid: float  # λ² − `reference` at which such a slope would not matter
    own_weights: Float[np.ndarray, " channels"]  # the inverse variance of that
    probes: Float[np.ndarray, "2"]  # changes of shape, in σ
    rotation_measure: float  # beyond the header's; NaN if it is not measured
    rotation_error: float
    signal_to_noise: float
    reduced_chi_squared: float


def match_pulse(
    cells: Cells, shapes: Shapes, width: float, polarized: bool, wideband: bool
) -> Pulse | str:
    """Or else why there is no match."""
    if not cells.usable.any():
        return "every channel is flagged"
    squared = (LIGHT / cells.frequency) ** 2
    reference, span = squared[cells.usable].mean(), np.ptp(squared[cells.usable])
    if wideband and not span:
        return "only one channel is left, which gives no DM"
    squared, count = (squared - reference) / (span or 1), shapes.harmonics.shape[-1]
    data = with_count(cells.harmonics, count)
    white = data * np.sqrt(cells.weight)[:, None, None]
    dispersions = np.r_[0, np.arange(-0.5, 0.5, width) if wideband else []]
    start = find_start(white, shapes.harmonics, squared, span, dispersions)
    if not start.significance > _DETECTED:
        return "it shows no pulse"

    whitening = _whitening(cells, polarized)
    norm = np.linalg.norm(whitening @ shapes.on_basis[:, 0], axis=(1, 2))
    turns = start.lag + start.dispersion * squared
    data = (whitening @ data) * np.exp(2j * np.pi * np.outer(turns, 1 + np.arange(count)))[:, None]
    free = _free(polarized, wideband, span > 0)
    by_channel = {
        "data": np.stack([data.real, data.imag], axis=2),
        "unit": whitening @ Receiver().projection(-cells.angle),
        "angle": cells.angle - start.angle - start.faraday * squared,
        "basis": shapes.basis,
        "shapes": shapes.on_basis,
        "squared": squared,
        "values": cells.usable * (4.0 if polarized else 1.0) * 2 * min(count, cells.highest),
    }
    flux = start.flux * norm / or_one(np.sqrt(cells.weight))
    found = _fitted(by_channel, flux, free, width)
    flux = found.flux / or_one(norm)  # of the standard, whose power is 1
    if not (found.converged and found.flux.sum() > 0):
        return "the match did not converge"

    covariance = invert(found.shared.curvature * np.outer(free, free))
    units = np.array([1, 1 / (span or 1)])
    influence = found.coupling @ covariance[:, _TIMING] * units
    lags = found.coefficients[_TIMING] + [start.lag, start.dispersion]
    timing = covariance[np.ix_(_TIMING, _TIMING)]
    if wideband:  # a faint pulse may fit nearly as well at a DM that is far from the best
        apart, along = np.abs(dispersions - lags[1]), timing[1] / timing[1, 1]
        timing = timing + np.outer(along, along) * (
            start.probabilities @ (apart**2 * (apart > width))
        )
    own_lags, unfitted = _own_lags(found, squared)
    faraday = PLACE["faraday"]
    per_radian = 1 / span if free[faraday] else np.nan
    return Pulse(
        reference=reference,
        lags=lags * units,
        covariance=timing * np.outer(units, units),
        of_template=_of_template(found, influence, flux**2 * cells.weight, shapes),
        influence=influence,
        own_lags=own_lags,
        unfitted=unfitted * units[1],
        centroid=float(influence[:, 0] @ squared * span),
        own_weights=found.lag_curvature,
        probes=_probes(found, free),
        rotation_measure=(start.faraday - found.coefficients[faraday]) * per_radian,
        rotation_error=np.sqrt(covariance[faraday, faraday]) * per_radian,
        signal_to_noise=float(np.sqrt(flux**2 @ cells.weight)),
        reduced_chi_squared=float(found.reduced_chi_squared),
    )


def _whitening(cells: Cells, polarized: bool) -> Float[np.ndarray, "channels 4 4"]:
    """Its first row is that of total intensity alone."""
    root = np.linalg.inv(np.linalg.cholesky(cells.covariance))
    return root * np.outer(cells.usable, np.r_[1, [polarized] * 3])[..., None]


def _free(polarized: bool, wideband: bool, has_band: bool) -> np.ndarray:
    wanted = dict.fromkeys(COEFFICIENTS, polarized) | dict.fromkeys(PROBES, False)
    wanted |= {"flux": True, LAG: True, "dispersion": wideband}
    return np.array(
        [wanted[k] and (has_band or x.shape == "flat") for k, x in COEFFICIENTS.items()]
    )


def _fitted(by_channel: dict, flux: np.ndarray, free: np.ndarray, width: float) -> Matched:
    count = len(flux)
    size = max(2 ** (count - 1).bit_length(), _FEWEST_CHANNELS)

    def padded(x: np.ndarray) -> np.ndarray:
        return np.concatenate([x, np.zeros((size - count, *x.shape[1:]))])

    arrays = {name: padded(x) for name, x in by_channel.items()}
    leaves, structure = jax.tree.flatten(
        (Match(**arrays, free=free, width=np.float64(width)), padded(flux))
    )
    shapes = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves)
    split = (False,) * len(leaves)
    signature = Signature(match_template, RESPONSES["single"], 1, structure, shapes, split, True)
    with jax.enable_x64(True):
        results = program(signature, find_devices()[:1]).result()(*leaves)
    coefficients, gradient, curvature, *rest = map(np.asarray, results)
    rest = [x[:count] if x.ndim else x for x in rest]
    return Matched(coefficients, Quadratic(gradient, curvature), *rest)


def _own_lags(found: Matched, squared: np.ndarray) -> tuple[np.ndarray, float]:
    """Those that no DM explains; and their slope in `squared`, as far as it is clear of noise."""
    root = np.sqrt(np.maximum(found.lag_curvature, 0))
    white, line = found.lag_gradient / or_one(root), np.column_stack([root, root * squared])
    covariance = invert(line.T @ line)
    fitted = covariance @ line.T @ white
    slope = np.sqrt(max(fitted[1] ** 2 - _SIGNIFICANT**2 * covariance[1, 1], 0))
    return (white - line @ fitted) / or_one(root), slope


def _of_template(
    found: Matched, influence: np.ndarray, power: np.ndarray, shapes: Shapes
) -> Float[np.ndarray, "2 2"]:
    """Its noise is a lag in each of its channels, like that which the data's own noise makes.
    `power` is the square of each channel's signal-to-noise ratio."""
    error = np.sqrt(power * shapes.variance / or_one(found.lag_curvature))
    moves = np.array([np.bincount(shapes.origin, x * error) for x in influence.T])
    return moves @ moves.T


def _probes(found: Matched, free: np.ndarray) -> Float[np.ndarray, "2"]:
    """Their sum and their difference are independent, since the two mirror each other."""
    tested = found.shared.without(free).on(np.eye(len(free))[:, -2:] @ [[1, 1], [1, -1]])
    return tested.gradient / np.sqrt(or_one(np.diagonal(tested.curvature)))
