"""Adds up sub-integrations and files: aligned, and without the cells that hold interference."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Complex

from jaxpolcal.arrays import LIGHT, or_one
from jaxpolcal.formats.archive import Archive
from jaxpolcal.observing.alignment import peak_lags
from jaxpolcal.observing.cells import Cells, parts_of, read_cells, stacked
from jaxpolcal.pulses.denoising import wiener_filter

_CLEAR, _MISSED = 10, 4  # σ of a pulse that can be aligned, and of a lag that is worth removing
_LIKENESS = 0.5  # of a pulse's power that its like must explain
_MISFIT, _UNLIKE = 5, 20  # σ of a cell's χ²; times the usual misfit of a pulse
_MOST_REJECTED = 1 / 3  # of the cells. If more are unlike the rest, it is the pulse that varies


def summed(archives: Sequence[Archive]) -> Cells:
    """Every channel of them all, in order of frequency, with the position angle that it had on the
    sky. The first clear pulse sets the phase."""
    bands: list[tuple[Archive, Cells]] = []
    reference = np.zeros(min((x.bins - 1) // 2 for x in archives), complex)
    for archive in archives:
        for part in parts_of(archive):
            cells = read_cells(part, len(reference))
            cells = cells.earlier(_lags(_intensity(cells), reference)[:, None])
            reference += _intensity(cells).sum(0)
            cells = _without_interference(cells, reference).mean()
            squared = (LIGHT / cells.frequency) ** 2 - (LIGHT / archive.centre_frequency) ** 2
            cells = cells.derotated(-archive.measure("RM") * squared)
            for k, (first, total) in enumerate(bands):
                if archive.same_channels(first.frequency):
                    bands[k] = first, stacked([total, cells]).mean()
                    break
            else:
                bands.append((archive, cells))
    whole = stacked([cells for _, cells in bands], np.concatenate)
    return whole.at(np.argsort(whole.frequency, kind="stable"))


def _white(cells: Cells) -> Complex[np.ndarray, "n channels k"]:
    return cells.harmonics[:, :, 0] * np.sqrt(cells.weight)[..., None]


def _intensity(cells: Cells) -> Complex[np.ndarray, "n k"]:
    """Over the band, with a noise of 1. A cell that is far brighter than most has less say."""
    white = _white(cells)
    size = np.linalg.norm(white, axis=-1)
    weight = cells.usable / np.maximum(size, np.median(size[cells.usable]) if size.any() else 1)
    weight /= or_one(np.linalg.norm(weight, axis=1, keepdims=True))
    return np.einsum("nc,nck->nk", weight, white)


def _shape(harmonics: np.ndarray) -> np.ndarray:
    """Of unit power and without its noise, which its faintest harmonics show; or else zero."""
    noise = np.median(np.abs(harmonics[len(harmonics) // 2 :]) ** 2) / (2 * np.log(2))
    shape = harmonics * wiener_filter(harmonics[None], or_one(np.array([noise])))[0]
    return shape / (np.linalg.norm(shape) or 1)


def _lags(intensity: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """They are 0 but for pulses that are clearly the same, and clearly elsewhere."""
    power = np.sum(np.abs(intensity) ** 2, axis=1) - 2 * intensity.shape[1]
    shape = _shape(reference if reference.any() else intensity[power.argmax()])
    cross = intensity * shape.conj()
    turns, weight = peak_lags(cross)
    ramp = np.exp(2j * np.pi * np.outer(turns, 1 + np.arange(len(shape))))
    peak = np.sum(cross * ramp, axis=1).real
    clear = peak**2 > np.maximum(_CLEAR**2, _LIKENESS * power)
    return turns * (clear & (turns**2 * weight * peak > _MISSED**2))


def _without_interference(cells: Cells, reference: np.ndarray) -> Cells:
    """A cell is left out if it holds clearly more than its noise and its pulse. A bright pulse may
    differ from the mean by several times as much as others do."""
    white, values = _white(cells), 2 * cells.highest
    pulse = (white @ _shape(reference).conj()).real ** 2
    excess = np.sum(np.abs(white) ** 2, axis=-1) - pulse - values
    # The variance of χ² is 2 for each value, and the estimate of the noise adds about 4.
    noise = _MISFIT * np.sqrt(6 * values)
    weights = pulse * (excess < noise + pulse)
    usual = 1.0
    if weights.any():
        usual = np.quantile(excess / or_one(pulse), 0.5, weights=weights, method="inverted_cdf")
    rejected = excess > noise + np.clip(_UNLIKE * usual, 0, 1) * pulse
    if rejected.sum() > _MOST_REJECTED * cells.usable.sum():
        return cells
    return cells._replace(usable=cells.usable & ~rejected)
