"""Pulse phase from a POLYCO or T2PREDICT table.

Times are an integer MJD and seconds from it, since one float holds an MJD only to a microsecond.
"""

from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial, chebyshev

from jaxpolcal.formats.fits import FitsFile, Unit

_OVERHANG = 1.05  # of its half span: sub-integrations at the end of a stretch pass it a little
_MJD_DECIMALS = 10  # to which tempo rounds a polyco's reference time


class Stretch(NamedTuple):
    """The time that one polynomial covers."""

    middle: float  # seconds
    half_span: float
    phase: Polynomial | Chebyshev  # turns, less a whole number, against seconds from `middle`


class Prediction(NamedTuple):
    phase: np.ndarray  # turns; NaN for a time that the predictor does not cover
    period: np.ndarray  # seconds


def read_predictor(
    file: FitsFile, day: int, frequency: float
) -> Callable[[np.ndarray], Prediction] | None:
    """The prediction against seconds from MJD `day`, for a signal at `frequency` MHz."""
    if table := file.get("POLYCO"):
        stretches = _polyco(table, day)
    elif table := file.get("T2PREDICT"):
        try:
            stretches = _chebyshev_models(table.strings("PREDICT"), day, frequency)
        except (ValueError, KeyError, IndexError, ZeroDivisionError) as error:
            raise table.error(f"cannot parse the T2PREDICT table: {error}") from error
    else:
        return None

    def predict(seconds: np.ndarray) -> Prediction:
        phases, periods = [], []
        for time in seconds:
            middle, half_span, phase = min(stretches, key=lambda s: abs(s.middle - time))
            covered = abs(time - middle) <= _OVERHANG * half_span
            phases.append(phase(time - middle) % 1 if covered else np.nan)
            periods.append(1 / phase.deriv()(np.clip(time - middle, -half_span, half_span)))
        return Prediction(np.array(phases), np.array(periods))

    return predict if stretches else None


def _polyco(table: Unit, day: int) -> list[Stretch]:
    names = ("NSPAN", "NCOEF", "REF_MJD", "REF_PHS", "REF_F0")
    rows = zip(*(table.column(name)[:, 0] for name in names), table.column("COEFF"))
    blocks = int(table.column("NPBLK")[-1, 0]) if "NPBLK" in table else 0
    stretches = []
    for span, count, mjd, phase, spin, coefficients in list(rows)[-max(blocks, 0) :]:
        used = coefficients[: max(int(count), 0)]
        if spin > 0 and np.isfinite([mjd, phase, spin, *used]).all():
            series = Polynomial([*(used / 60.0 ** np.arange(len(used))), 0]) + [phase % 1, spin]
            stretches.append(Stretch(round(mjd - day, _MJD_DECIMALS) * 86400, 30 * span, series))
    return stretches


def _chebyshev_models(lines: list[str], day: int, frequency: float) -> list[Stretch]:
    stretches = []
    for model in " ".join(lines).split("ChebyModel BEGIN")[1:]:
        head, _, tail = model.split("ChebyModel END")[0].partition("COEFFS")
        words = head.split()
        after = {word: words[k + 1 : k + 3] for k, word in enumerate(words)}
        start, end = ((Fraction(mjd) - day) * 86400 for mjd in after["TIME_RANGE"])
        low, high = map(float, after["FREQ_RANGE"])
        numbers = tail.replace("COEFFS", " ").split()
        shape = int(after["NCOEFF_TIME"][0]), int(after["NCOEFF_FREQ"][0])
        coefficients = np.array(numbers, float).reshape(shape)
        # The first coefficient of each axis counts half.
        coefficients[0] /= 2
        coefficients[:, 0] /= 2
        coefficients[0, 0] = Fraction(numbers[0]) / 4 % 1
        series = chebyshev.chebval((2 * frequency - low - high) / (high - low), coefficients.T)
        series[0] += float(after["DISPERSION_CONSTANT"][0]) / frequency**2
        half = float(end - start) / 2
        stretches.append(Stretch(float(start + end) / 2, half, Chebyshev(series, [-half, half])))
    return stretches
