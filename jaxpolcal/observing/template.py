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
from jaxpolcal.observing.alignment import aligned_by_intensity
from jaxpolcal.observing.channels import channel_width, pair_channels
from jaxpolcal.observing.profiles import mean_harmonics
from jaxpolcal.observing.reduction import Reduced, reduce_track
from jaxpolcal.observing.shapes import derivative
from jaxpolcal.observing.states import Harmonics

log = logging.getLogger(__name__)

_FAR = 0.2  # of the frequency, over which a pulse's shape changes appreciably
_QUIET_PART = 4  # one part in this of the harmonics gives the noise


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
        widths = [channel_width(a.frequency, a.bandwidth) for a in (template, data)]
        pairing = pair_channels(template.frequency, widths[0], valid, data.frequency, widths[1])
        apart = np.abs(data.frequency[:, None] - template.frequency[valid])
        if np.any(apart.min(1) > widths[0] / 2 + _FAR * data.frequency):
            log.warning(
                f"{template.path}: is over {_FAR:.0%} away in frequency, so its pulse may differ"
            )
        paired = pairing(harmonics)
        paired = np.where(np.isfinite(paired), paired, harmonics[valid][apart.argmin(1)])
        # Each refers its position angles to its own centre frequency.
        wavelengths = [LIGHT / archive.centre_frequency for archive in (data, template)]
        turn = data.measure("RM") * (wavelengths[0] ** 2 - wavelengths[1] ** 2)
        paired = Receiver().projection(-turn) @ paired[..., : self.pulsar.count]
        return np.pad(paired, [(0, 0), (0, 0), (0, self.pulsar.count - paired.shape[-1])])

    @cached_property
    def noise(self) -> Float[np.ndarray, " channels"]:
        """The variance of a harmonic's real part, from the highest, which hold little else."""
        highest = self.known[..., -self.pulsar.count // _QUIET_PART :]
        return np.median(np.abs(highest) ** 2, axis=(1, 2)) / (2 * np.log(2))

    def reduce(self, channels: slice) -> Reduced:
        known = np.ascontiguousarray(self.known[channels]).view(float)
        later = -derivative(known)
        return reduce_track(*self.pulsar.read(channels), np.stack([known, later], axis=1))

    def aligned(self) -> Self:
        intensity = self.known[:, 0].mean(0)
        pulsar = aligned_by_intensity(self.pulsar, intensity, together=self.pulsar.predicted)
        return replace(self, pulsar=pulsar)
