"""A pulsar whose polarization is known from a template (van Straten 2013)."""

import logging
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from jaxtyping import Complex, Float

from jaxpolcal.arrays import LIGHT
from jaxpolcal.formats.archive import Archive
from jaxpolcal.formats.receiver import Receiver
from jaxpolcal.formats.template import FACTOR_CARD, NOISE_COLUMN
from jaxpolcal.observing.alignment import aligned_by_intensity
from jaxpolcal.observing.channels import Pairing, channel_width, pair_channels
from jaxpolcal.observing.profiles import mean_harmonics
from jaxpolcal.observing.reduction import Reduced, reduce_track
from jaxpolcal.observing.shapes import derivative
from jaxpolcal.observing.states import Harmonics

log = logging.getLogger(__name__)

_FAR = 0.2  # of the frequency, over which a pulse's shape changes appreciably
_QUIET_PART = 4  # one part in this of the harmonics gives the noise


def same_pulsar(first: str, second: str) -> bool:
    return first.upper().lstrip("PSRJB ") == second.upper().lstrip("PSRJB ")


def on_data_channels(
    template: Archive, valid: np.ndarray, frequency: np.ndarray, bandwidth: float
) -> Pairing:
    """A channel that the template does not cover gets its nearest."""
    width = channel_width(template.frequency, template.bandwidth)
    pairing = pair_channels(
        template.frequency, width, valid, frequency, channel_width(frequency, bandwidth)
    )
    apart = np.abs(frequency[:, None] - template.frequency[valid])
    if np.any(apart.min(1) > width / 2 + _FAR * frequency):
        log.warning(
            f"{template.path}: is over {_FAR:.0%} away in frequency, so its pulse may differ"
        )
    lacking = ~np.any(pairing.weight, axis=1)
    pairing.sources[lacking, 0] = np.flatnonzero(valid)[apart.argmin(1)][lacking]
    pairing.weight[lacking, 0] = 1
    return pairing


def enlargement(template: Archive) -> float:
    """The factor by which it is stored above its units of the diode."""
    return template.table.number(FACTOR_CARD) or 1.0


def stored_noise(template: Archive) -> Float[np.ndarray, " channels"]:
    """The variance of a harmonic's real part, which a template without its noise cannot show."""
    if NOISE_COLUMN not in template.table:
        return np.zeros(template.channels)
    return template.table.column(NOISE_COLUMN, template.channels)[0] ** 2 / (2 * template.bins)


@dataclass(frozen=True, eq=False)
class Matched(Harmonics):
    template: Archive

    @cached_property
    def known(self) -> Complex[np.ndarray, "channels 4 harmonics"]:
        """The template's harmonics at each channel of the data."""
        template, data = self.template, self.pulsar.archives[0]
        harmonics, cells = mean_harmonics([template])
        valid = cells > 0
        if not valid.any():
            raise template.table.error("every channel is flagged")
        paired = on_data_channels(template, valid, data.frequency, data.bandwidth)(harmonics)
        paired /= enlargement(template)
        # Each refers its position angles to its own centre frequency.
        wavelengths = [LIGHT / archive.centre_frequency for archive in (data, template)]
        turn = data.measure("RM") * (wavelengths[0] ** 2 - wavelengths[1] ** 2)
        paired = Receiver().projection(-turn) @ paired[..., : self.pulsar.count]
        return np.pad(paired, [(0, 0), (0, 0), (0, self.pulsar.count - paired.shape[-1])])

    @cached_property
    def noise(self) -> Float[np.ndarray, " channels"]:
        """The variance of a harmonic's real part, from the highest, which hold little else."""
        highest = self.known[..., -self.pulsar.count // _QUIET_PART :]
        stored = stored_noise(self.template) / enlargement(self.template) ** 2
        measured = np.median(np.abs(highest) ** 2, axis=(1, 2)) / (2 * np.log(2))
        return np.maximum(measured, np.median(stored))

    def reduce(self, channels: slice) -> Reduced:
        known = np.ascontiguousarray(self.known[channels]).view(float)
        later = -derivative(known)
        return reduce_track(*self.pulsar.read(channels), np.stack([known, later], axis=1))

    def aligned(self) -> Self:
        intensity = self.known[:, 0].mean(0)
        pulsar = aligned_by_intensity(self.pulsar, intensity, together=self.pulsar.predicted)
        return replace(self, pulsar=pulsar)
