"""The spectrum of the candle that was observed, or that a user gives."""

import logging
import re
from collections.abc import Callable, Sequence

import numpy as np

from jaxpolcal.errors import CalibrationError
from jaxpolcal.formats.archive import Archive
from jaxpolcal.formats.standards import CANDLES, Candle, nearest_candle

log = logging.getLogger(__name__)

Spectrum = Callable[[np.ndarray], np.ndarray]  # MHz to Jy
_REACH = 2  # the factor in frequency by which a spectrum is extended past its range


def _mentioned(text: str) -> Candle | None:
    name = text.upper().replace(" ", "")
    found = (x for x in CANDLES if re.search(rf"(?<![\d.+-])({x.aliases})(?![\d.+-])", name))
    return next(found, None)


def candle_of(archive: Archive) -> Candle | None:
    """By its name, or else by its position."""
    return _mentioned(archive.source) or nearest_candle(archive.position)


def find_spectrum(candle: str | Sequence[float] | Spectrum) -> Spectrum:
    """The spectrum meant by a name, coefficients (as numbers or as text), or a function."""
    if callable(candle):
        return candle
    if not isinstance(candle, str):
        return Candle("given", "", list(candle))
    if (known := _mentioned(candle)) and known.coefficients:
        return known
    try:
        return Candle("given", "", [float(word) for word in candle.split(",")])
    except ValueError:
        raise CalibrationError(unknown_candle(candle)) from None


def unknown_candle(name: str) -> str:
    names = ", ".join(known.name for known in CANDLES if known.coefficients)
    return (
        f"{name!r} is not a known standard candle; give fluxcal --candle one of {names}, "
        "or the coefficients a0,a1,… of log10(S/Jy) in powers of log10(ν/GHz)"
    )


def flux_density(spectrum: Spectrum, frequency: np.ndarray, label: object) -> np.ndarray:
    """Jy in each channel; NaN far outside a built-in spectrum's range."""
    values = np.asarray(spectrum(frequency), float)
    if not isinstance(spectrum, Candle):
        return values
    low, high = spectrum.valid
    outside = (frequency < low) | (frequency > high)
    far = (frequency < low / _REACH) | (frequency > high * _REACH)
    if outside.any():
        flagged = f", and {far.sum()} over an octave away are flagged" if far.any() else ""
        log.warning(
            f"{label}: the spectrum of {spectrum.name} is valid from {low:g} to {high:g} MHz. "
            f"Outside that, it is extrapolated to {np.sum(outside & ~far)} channel(s){flagged}"
        )
    return np.where(far, np.nan, values)
