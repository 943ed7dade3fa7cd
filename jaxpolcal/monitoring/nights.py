"""The readings of a campaign's nights, as series on one set of channels."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxpolcal.model.names import DIODE_POLARIZATION
from jaxpolcal.monitoring import readings
from jaxpolcal.monitoring.readings import Readings
from jaxpolcal.monitoring.series import Prior, Series
from jaxpolcal.observing.channels import channel_width, pair_channels
from jaxpolcal.parallel import without_warnings
from jaxpolcal.solution.front_end import NAMES, FrontEnd

# How steady a receiver is expected to be. The data can show any of these to be far larger.
PRIORS = {
    **dict.fromkeys(NAMES[3:7], Prior("feed", *np.radians([0.1, 0.01, 3]))),
    **dict.fromkeys(
        (*DIODE_POLARIZATION, *readings.SIGNATURE), Prior("diode", 0.003, 0.001, 0.05, faulty=0.1)
    ),
    readings.BOOST: Prior("diode", 0.001, 0.0002, step=0.01, start=0.01),  # half of the diode's V
    readings.SYSTEM: Prior("strength", 0.05, 0.03, 0.3, start=10),
    readings.DIODE_FLUX: Prior("strength", 0.01, 0.002, 0.3, start=10),
}

_YEAR = 365.25  # days
_MOST_SOURCES = 16  # whose system noise is searched for a change

Role = Literal["track", "matched", "diode", "candle"]


class Night(NamedTuple):
    mjd: float
    source: str
    role: Role  # what its readings come from, besides any diode
    readings: Readings
    standard: int | None = None  # the night whose track gave the standard that it was matched to


def on_channels(
    values: np.ndarray, own: np.ndarray, valid: np.ndarray, frequency: np.ndarray
) -> np.ndarray:
    """Values (own channels, …) at other frequencies; NaN where they have none."""
    if np.array_equal(own, frequency):
        return np.where(valid, values.T, np.nan).T
    widths = channel_width(own), channel_width(frequency)
    return pair_channels(own, widths[0], valid, frequency, widths[1])(values)


@dataclass(frozen=True, eq=False)
class Nights:
    """Of one receiver, backend and band, in order of time."""

    nights: Sequence[Night]
    front_end: FrontEnd

    @cached_property
    def mjd(self) -> Float[np.ndarray, " nights"]:
        return np.array([night.mjd for night in self.nights])

    def are(self, *roles: Role) -> Bool[np.ndarray, " nights"]:
        return np.array([night.role in roles for night in self.nights])

    @cached_property
    def frequency(self) -> Float[np.ndarray, " channels"]:
        """The finest channels of any track, or else of any night."""
        chosen = [x for x in self.nights if x.role == "track"] or self.nights
        each = (x.frequency for night in chosen for x in night.readings.values())
        return max(each, key=len, default=np.zeros(1))

    def series(self, name: str) -> Series:
        fields = np.full((3, len(self.nights), len(self.frequency)), np.nan)
        for k, night in enumerate(self.nights):
            if reading := night.readings.get(name):
                own = np.column_stack(reading[1:])
                valid = np.isfinite(own).all(1)
                fields[:, k] = on_channels(own, reading.frequency, valid, self.frequency).T
        with without_warnings():
            common = np.nan_to_num(np.nanmedian(np.abs(fields[2]), axis=1))
        variances = np.nan_to_num(np.abs(fields[1]), nan=np.inf)
        years = (self.mjd - self.mjd[0]) / _YEAR
        return Series(
            years, fields[0], variances, common, PRIORS.get(name, PRIORS[readings.SYSTEM])
        )

    @cached_property
    def sources(self) -> np.ndarray:
        return np.array([night.source for night in self.nights])

    def searched(self) -> dict[str, Series]:
        """Those in which a change would show, in a few sub-bands. The system's noise depends on
        the direction, so it has a column for each source instead."""
        names = [*self.front_end.free, *readings.SIGNATURE, readings.DIODE_FLUX]
        found = {name: self.series(name).in_sub_bands() for name in names}
        system = self.series(readings.SYSTEM)
        each = [
            system.widened(np.where(self.sources == source, 0, np.inf)).in_sub_bands(1)
            for source, _ in Counter(self.sources).most_common(_MOST_SOURCES)
        ]
        values, variances = np.concatenate([(x.values, x.variances) for x in each], axis=2)
        found[readings.SYSTEM] = replace(system, values=values, variances=variances)
        return {name: series for name, series in found.items() if series.measured.any()}
