"""A standard profile, ready to be matched with the channels of some data."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from jaxpolcal.arrays import or_one
from jaxpolcal.formats.archive import Archive
from jaxpolcal.observing.cells import read_cells
from jaxpolcal.observing.pulsar import dispersion_turns
from jaxpolcal.observing.shapes import orthonormal
from jaxpolcal.observing.template import on_data_channels, stored_noise
from jaxpolcal.pulses.denoising import width_of, wiener_filter, with_count

_NEGLECTED = 1e-3  # of what the harmonics say of a lag
_FEWEST = 32  # harmonics, so that some lie outside the shapes that are fitted


class Shapes(NamedTuple):
    """The standard in each channel of the data, with a power of 1 in total intensity."""

    harmonics: Complex[np.ndarray, "channels 4 k"]
    basis: Float[np.ndarray, "channels 16 2k"]
    on_basis: Float[np.ndarray, "channels 4 4 16"]  # it, its change with a lag, and the two probes
    variance: Float[np.ndarray, " channels"]  # of a harmonic's real part
    origin: Int[np.ndarray, " channels"]  # those that have the same share their noise


class Standard:
    """Its bin 0 is the phase whose arrival is timed. Its noise is filtered out, or it would pass
    for sharp features and make the errors too small."""

    def __init__(self, archive: Archive, polarized: bool):
        self.archive, stokes = archive, slice(4 if polarized else 1)
        # One channel is taken as it is stored, and several as they would be at their centre.
        cells = read_cells(archive).mean()
        delay = dispersion_turns(archive, archive.frequencies)[0, 0] * (archive.channels == 1)
        cells = cells.earlier(np.nan_to_num(archive.spin.phase[0]) - delay)
        variance = np.diagonal(cells.covariance, axis1=1, axis2=2)[:, stokes]
        kept = wiener_filter(cells.harmonics[:, stokes], variance)
        self._valid = cells.usable & kept.any((1, 2))
        if not self._valid.any():
            raise archive.table.error("shows no pulse in any channel, so it cannot be a template")
        harmonics = kept * cells.harmonics * np.r_[1, [polarized] * 3][:, None]
        size = or_one(np.linalg.norm(harmonics[:, 0], axis=-1))
        harmonics /= size[:, None, None]
        self._variance = np.maximum(variance[:, 0], stored_noise(archive)) / size**2

        information = np.sum(np.abs(harmonics) ** 2, (0, 1)) * (1 + np.arange(cells.highest)) ** 2
        useful = np.sum(information.cumsum() < (1 - _NEGLECTED) * information.sum()) + 1
        self.count = max(2 ** int(useful - 1).bit_length(), _FEWEST)
        self._harmonics = with_count(harmonics, self.count)
        self.width = width_of(self._harmonics)
        self._cached = lru_cache(maxsize=4)(self._shapes)

    def on(self, data: Archive) -> Shapes:
        return self._cached(tuple(data.frequency), data.bandwidth, data.bins)

    def _shapes(self, frequency: tuple[float, ...], bandwidth: float, bins: int) -> Shapes:
        pairing = on_data_channels(self.archive, self._valid, np.array(frequency), bandwidth)
        numbers = np.arange(1, self.count + 1)
        harmonics, omega = pairing(self._harmonics), 2 * np.pi * numbers
        if bins < self.archive.bins:  # which smooth the pulse more
            smoothing = np.sinc(numbers / bins) / np.sinc(numbers / self.archive.bins)
            harmonics = harmonics * np.where(2 * numbers < bins, smoothing, 0)
        later = -1j * omega * harmonics
        # Jitter that moves a pulse is as likely to add the same pattern a little to one side.
        probes = [later * np.exp(1j * side * omega * width_of(later)) for side in (-1, 1)]
        shapes = np.hstack([harmonics, later, *probes])
        rows = np.dstack([shapes.real, shapes.imag])
        basis = np.ascontiguousarray(orthonormal(rows))
        variance = np.sum(pairing.weight**2 * self._variance[pairing.sources], axis=1)
        origin = pairing.sources[np.arange(len(rows)), pairing.weight.argmax(1)]
        return Shapes(harmonics, basis, (rows @ basis.mT).reshape(-1, 4, 4, 16), variance, origin)
