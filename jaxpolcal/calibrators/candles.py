"""The spectra of standard candles."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from jaxpolcal.errors import CalibrationError

Spectrum = Callable[[np.ndarray], np.ndarray]  # MHz to Jy


@dataclass(frozen=True)
class Candle:
    names: str
    coefficients: Sequence[float]  # of log10(S / Jy) in powers of log10(ν / GHz), from 0
    valid: tuple[float, float] = (0, np.inf)  # MHz

    def __call__(self, frequency: np.ndarray) -> np.ndarray:
        logarithm = np.polyval(self.coefficients[::-1], np.log10(frequency / 1000))
        low, high = self.valid
        return np.where((frequency >= low) & (frequency <= high), 10**logarithm, np.nan)


# The 3C sources are from Perley & Butler (2017), and 1934-638 is from Reynolds (1994).
CANDLES = [
    Candle("Hydra 3C218 0918-1205", [1.7795, -0.9176, -0.0843, -0.0139, 0.0295]),
    Candle("Virgo 3C274 M87", [2.4466, -0.8116, -0.0483]),
    Candle("3C286 1331+3030", [1.2481, -0.4507, -0.1798, 0.0357]),
    Candle("3C48", [1.3253, -0.7553, -0.1914, 0.0498]),
    Candle("3C123", [1.8017, -0.7884, -0.1035, -0.0248, 0.0090]),
    Candle("3C147", [1.4516, -0.6961, -0.2007, 0.0640, -0.0464, 0.0289]),
    Candle("3C295", [1.4701, -0.7658, -0.2780, -0.0347, 0.0399]),
    Candle("3C353", [1.8627, -0.6938, -0.0998, -0.0732]),
    Candle("1442+101 1442+10 1442 1445+0958", [0.389314, -0.0280647, -0.600809, 0.0262127]),
    Candle("1934-638 1934-63 1939-6342", [1.1704, 0.2486, -1.6497, 0.605334], (408, 8640)),
    Candle("0407-658 0408-65 0408-6545", [1.3499, -1.0387, -0.3467, 0.0861], (850, 1720)),
]


def find_spectrum(candle: str | Sequence[float] | Spectrum) -> Spectrum:
    """The spectrum meant by a name, coefficients (as numbers or as text), or a function."""
    if callable(candle):
        return candle
    if not isinstance(candle, str):
        return Candle("", list(candle))
    name = candle.upper().replace(" ", "")
    for known in CANDLES:
        aliases = "|".join(map(re.escape, known.names.upper().split()))
        if re.search(rf"(?<![\d.])({aliases})(?![\d.])", name):
            return known
    try:
        return Candle("", [float(word) for word in candle.split(",")])
    except ValueError:
        raise CalibrationError(
            f"{candle!r} is not a known standard candle; give --candle one of "
            f"{', '.join(known.names.split()[0] for known in CANDLES)}, or the coefficients "
            "a0,a1,… of log10(S/Jy) in powers of log10(ν/GHz)"
        ) from None
