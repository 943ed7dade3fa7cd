"""Measures and saves flux scales."""

import logging
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

import numpy as np

from jaxpolcal.calibrators.candles import Spectrum
from jaxpolcal.calibrators.catalogue import Catalogue
from jaxpolcal.calibrators.covering import covering
from jaxpolcal.calibrators.flux import measure_flux_scale, through_feed
from jaxpolcal.calibrators.index import archive_entry, solution_entry
from jaxpolcal.calibrators.visits import candle_scans, split_visits
from jaxpolcal.errors import CalibrationError, finish
from jaxpolcal.formats.archive import Archive
from jaxpolcal.formats.fits import is_fits
from jaxpolcal.formats.flux_cal import flux_cal_bytes
from jaxpolcal.formats.output import PathLike, as_paths, staged, visible
from jaxpolcal.formats.overrides import make_overrides
from jaxpolcal.model.parameterizations import BUILT_IN
from jaxpolcal.observing.bands import check_receiver
from jaxpolcal.observing.inputs import open_inputs
from jaxpolcal.solution.flux_scale import FluxScale
from jaxpolcal.solution.opening import labelled, load_solution
from jaxpolcal.solution.saving import band_paths, own_or_named
from jaxpolcal.solution.solution import Solution

log = logging.getLogger(__name__)

_METHODS = ("variable-gain", "fixed-gain")


def fluxcal(
    files: PathLike | Sequence[PathLike],
    output: PathLike | None = None,
    *,
    method: Literal["variable-gain", "fixed-gain"] = "variable-gain",
    candle: str | Sequence[float] | Spectrum | None = None,
    feed: Solution | PathLike | Sequence[Solution] | None = None,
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
        feed: A solution, to allow for receptors that are not orthogonal; the nearest in time, of
            several or of a folder. By default any among `files` from within 28 days is used.
        cards: Header cards to override, as for `solve`.
        overwrite: Whether `output` may replace a file.
    """
    if method not in _METHODS:
        raise CalibrationError(f"unknown method {method!r}; there are: {', '.join(_METHODS)}")
    paths = as_paths(files)
    skipped: list[CalibrationError] = []
    among = _solutions_in(paths)
    feeds = among if feed is None else _named_feeds(feed)
    scans = [path for path in paths if str(path) not in among] or paths
    archives, _ = open_inputs(scans, make_overrides(cards), skipped)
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
            scale = measure_flux_scale(visit, method, candle)
            usable = _suitable(feeds, visit[0]) if feed is None else feeds
            scales.append(_with_feed(scale, visit[0], usable))
        except CalibrationError as error:
            failed.append(error)
    targets = _paths(Path(output), scales) if output else []
    inputs = [*(archive.path for archive in archives), *map(Path, feeds)]
    with staged(targets, overwrite, inputs, own_or_named(Path(output or ""))) as drafts:
        for draft, scale in zip(drafts, scales):
            draft.write_bytes(flux_cal_bytes(scale))
    for target in targets:
        log.info(f"wrote {target}")
    return finish(scales, failed + skipped)


def _solutions_in(paths: Sequence[Path]) -> dict[str, Solution]:
    """Those that have a feed."""
    found = {}
    for path in (y for x in paths for y in (visible(x) if x.is_dir() else [x])):
        with suppress(CalibrationError):  # which is left to whatever reads the observations
            if path.is_file() and is_fits(path) and (own := load_solution(path)).model != "single":
                found[str(path)] = own
    return found


def _named_feeds(feed: Any) -> dict[str, Solution]:
    is_folder = isinstance(feed, str | os.PathLike) and Path(feed).is_dir()
    feeds = _solutions_in([Path(feed)]) if is_folder else labelled(feed)
    if not feeds or any(x.model == "single" for x in feeds.values()):
        raise CalibrationError(
            f"{next(iter(feeds), feed)}: has no feed; give the solution of a track"
        )
    return feeds


def _suitable(feeds: dict[str, Solution], scan: Archive) -> dict[str, Solution]:
    built_in = (solution_entry(Path(name), x) for name, x in feeds.items() if x.model in BUILT_IN)
    entries = Catalogue(list(built_in), ()).suitable(["feed"], archive_entry(scan))
    return {str(x.path): feeds[str(x.path)] for x in entries}


def _with_feed(scale: FluxScale, scan: Archive, feeds: dict[str, Solution]) -> FluxScale:
    if not feeds:
        log.info(f"{scan.path}: the receptors are taken to be orthogonal; --feed allows for more")
        return scale
    label, feed, _ = covering(feeds, scan)[0]
    check_receiver(scan.path, scan.receiver, label, feed.receiver)
    log.info(f"{scan.path}: used the feed of {label}")
    return through_feed(scale, feed)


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
