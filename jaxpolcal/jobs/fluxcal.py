"""Measures and saves flux scales."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np

from jaxpolcal.calibrators.candles import Spectrum
from jaxpolcal.calibrators.flux import measure_flux_scale
from jaxpolcal.calibrators.visits import candle_scans, split_visits
from jaxpolcal.errors import CalibrationError, finish
from jaxpolcal.formats.flux_cal import flux_cal_bytes
from jaxpolcal.formats.output import PathLike, as_paths, staged
from jaxpolcal.formats.overrides import make_overrides
from jaxpolcal.observing.inputs import open_inputs
from jaxpolcal.solution.flux_scale import FluxScale
from jaxpolcal.solution.saving import band_paths, own_or_named

log = logging.getLogger(__name__)

_METHODS = ("variable-gain", "fixed-gain")


def fluxcal(
    files: PathLike | Sequence[PathLike],
    output: PathLike | None = None,
    *,
    method: Literal["variable-gain", "fixed-gain"] = "variable-gain",
    candle: str | Sequence[float] | Spectrum | None = None,
    cards: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> list[FluxScale]:
    """Measures the flux scale of each band and each visit to a candle, in that order.

    Args:
        files: Observations of the diode on and off a standard candle, or folders of them.
        output: Where to save. Several go to `name.1341MHz.MJD59000.250.fluxcal` and so on, with the
            band or the date left out if all have the same.
        method: "variable-gain" allows the gain to change between pointings. "fixed-gain" does
            not, and does not need the diode to be strong.
        candle: Its name; the coefficients of log10(S/Jy) in powers of log10(ν/GHz); or a function
            from MHz to Jy. By default it is known from the header's name or position.
        cards: Header cards to override, as for `solve`.
        overwrite: Whether `output` may replace a file.
    """
    if method not in _METHODS:
        raise CalibrationError(f"unknown method {method!r}; there are: {', '.join(_METHODS)}")
    paths = as_paths(files)
    skipped: list[CalibrationError] = []
    archives, _ = open_inputs(paths, make_overrides(cards), skipped)
    candles = candle_scans(archives)
    if not candles:
        raise CalibrationError(
            f"{paths[0]}: holds no flux calibrator (OBS_MODE = FON or FOF); "
            "--set 'NAME:OBS_MODE=FON' marks a file as one"
        )
    if others := len(archives) - len(candles):
        log.info(f"passed over {others} file(s) that are not of a flux calibrator")
    scales, failed = [], []
    for visit in split_visits(candles):
        try:
            scales.append(measure_flux_scale(visit, method, candle))
        except CalibrationError as error:
            failed.append(error)
    targets = _paths(Path(output), scales) if output else []
    inputs = [archive.path for archive in archives]
    with staged(targets, overwrite, inputs, own_or_named(Path(output or ""))) as drafts:
        for draft, scale in zip(drafts, scales):
            draft.write_bytes(flux_cal_bytes(scale))
    for target in targets:
        log.info(f"wrote {target}")
    return finish(scales, failed + skipped)


def _paths(output: Path, scales: Sequence[FluxScale]) -> list[Path]:
    bands = list(dict.fromkeys(round(float(scale.frequency.mean()), 2) for scale in scales))
    by_band = dict(zip(bands, band_paths(output, [np.array(band) for band in bands])))
    paths = [by_band[round(float(scale.frequency.mean()), 2)] for scale in scales]
    if len(set(paths)) == len(paths):
        return paths
    return [
        path.with_name(f"{path.name.removesuffix(output.suffix)}.MJD{x.epoch:.3f}{output.suffix}")
        for path, x in zip(paths, scales)
    ]
