"""Turns whatever `apply` was given into a solution and a flux scale for each archive."""

import logging
import os
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from jaxpolcal.calibrators.catalogue import (
    FRESH,
    archive_entry,
    read_catalogue,
    suitable,
    why_none,
)
from jaxpolcal.errors import CalibrationError
from jaxpolcal.fitting.driver.engine import fit_plans
from jaxpolcal.fitting.intake import plan_for
from jaxpolcal.fitting.options import Options
from jaxpolcal.formats.archive import Archive
from jaxpolcal.formats.database import Entry, is_database
from jaxpolcal.formats.fits import FitsFile
from jaxpolcal.formats.flux_scale import FluxScale
from jaxpolcal.formats.overrides import Reading
from jaxpolcal.jobs.fluxcal import measure_flux_scale
from jaxpolcal.jobs.solve import require_solved
from jaxpolcal.observing.channels import Pairing, channel_width
from jaxpolcal.observing.inputs import check_receiver, open_raw, split_bands
from jaxpolcal.solution.evaluate import within_spans
from jaxpolcal.solution.regrid import best_band, named
from jaxpolcal.solution.solution import Solution
from jaxpolcal.solution.storage import load_flux_scale, load_solution

log = logging.getLogger(__name__)

_FRESH_KINDS = ("diode", "single")


class Choice(NamedTuple):
    name: str
    record: Any  # a Solution or a FluxScale
    pairing: Pairing


class Calibrators:
    def __init__(self, given: Any, diode: Any, flux: Any, model: Any, reading: Reading):
        self._reading, self._diode, self._flux = reading, diode and Path(diode), flux
        self._load = cache(lambda path: load_solution(path, model))
        self._solve_diode, self._scales = cache(self._from_diode), cache(self._from_candles)
        self._entries: list[Entry] | None = None
        self.errors: list[CalibrationError] = []
        self.solutions: dict[str, Solution] = {}
        self.scales = {} if flux in (None, "none") else named(flux, load_flux_scale)
        path = Path(given) if isinstance(given, str | os.PathLike) else None
        if path and path.exists() and (path.is_dir() or is_database(path)):
            self._entries, self.errors = read_catalogue(path, reading)
        elif path and path.exists() and FitsFile(path).get("SUBINT"):
            self.solutions = {str(path): self._solve_diode(path, None)}
        else:
            self.solutions = named(given, self._load)
        if diode:
            if not self.solutions:
                raise CalibrationError("--diode goes with one solution, not a folder or database")
            feeds = self.solutions.get(str(path)) and path or tuple(self.solutions.values())
            self.solutions = {
                f"{path or 'the solution'} {diode}": self._solve_diode(Path(diode), feeds)
            }
        self.paths = [Path(p) for p in (given, diode, flux) if isinstance(p, str | os.PathLike)]
        self.paths += [entry.path for entry in self._entries or []]

    def choose(self, archive: Archive) -> tuple[Choice, Choice | None]:
        solutions, scales = self.solutions, self.scales
        if self._entries is not None:
            solutions, how = self._select_solution(self._entries, archive)
            if self._flux is None and next(iter(solutions.values())).in_diode_units:
                scales = self._select_scale(self._entries, archive)
            flux = f"flux from {Path(next(iter(scales))).name}" if scales else "no flux scale"
            log.info(f"{archive.path}: {how}; {flux}")
        solution = _paired(solutions, archive)
        check_receiver(archive.path, archive.receiver, solution.name, solution.record.receiver)
        if scales and not solution.record.in_diode_units:
            raise CalibrationError(
                f"{solution.name}: was fitted without a diode, so a flux scale cannot be applied"
            )
        return solution, _paired(scales, archive) if scales else None

    def _from_diode(self, path: Path, feed: Any) -> Solution:
        archive = open_raw(path, self._reading)
        if archive.kind != "diode":
            raise CalibrationError(
                f"{path}: is neither a solution nor an observation of the diode. If it is the "
                f"latter, use --set '{path.name}:OBS_MODE=CAL'"
            )
        feed = {str(feed): self._load(feed)} if isinstance(feed, Path) else feed
        options = Options(feed=feed, drift="none").completed(archives=True)
        (solution,) = fit_plans([plan_for([archive], options)], progress=False)
        require_solved([solution], f"{path}: ")
        return solution

    def _select_solution(self, entries: list[Entry], archive: Archive) -> tuple[dict, str]:
        data = archive_entry(archive)
        feeds, fresh = (suitable(entries, kinds, data) for kinds in (("feed",), _FRESH_KINDS))
        diodes = [entry for entry in fresh if entry.kind == "diode"]
        if feeds:
            feed, solution = feeds[0].path, self._load(feeds[0].path)
            hours = 24 * (archive.times - solution.epoch)
            tracked = solution.spans and within_spans(solution, hours).all()
            if tracked or (not diodes and 24 * abs(data.mjd - solution.epoch) <= FRESH):
                return {str(feed): solution}, f"chose {feed.name}, which was solved at the time"
            if diodes:
                hybrid = self._solve_diode(diode := diodes[0].path, feed)
                how = f"chose the feed of {feed.name}, with gain and phase from {diode.name}"
                return {f"{feed} {diode.name}": hybrid}, how
        if fresh:
            path = fresh[0].path
            solution = self._solve_diode(path, None) if fresh[0] in diodes else self._load(path)
            return {str(path): solution}, f"chose {path.name}, with an ideal feed"
        stale = feeds and f"{feeds[0].path.name} needs one for its gain and phase"
        raise CalibrationError(
            f"{archive.path}: no calibrator matches. Diode observation: "
            f"{why_none(entries, _FRESH_KINDS, data)}. "
            f"Solution: {stale or why_none(entries, ('feed',), data)}"
        )

    def _select_scale(self, entries: list[Entry], archive: Archive) -> dict[str, FluxScale]:
        data = archive_entry(archive)
        if stored := suitable(entries, ("flux",), data):
            return self._scales(stored[0].path)
        candles = suitable(entries, ("candle-on", "candle-off"), data)
        session = [
            e for e in candles if abs(e.mjd - candles[0].mjd) < 0.5 and e.band == candles[0].band
        ]
        if len({entry.kind for entry in session}) < 2:
            return {}
        return self._scales(*sorted(entry.path for entry in session))

    def _from_candles(self, *paths: Path) -> dict[str, FluxScale]:
        """One path is a stored scale, and several are the observations to measure one from."""
        if len(paths) == 1:
            return {str(paths[0]): load_flux_scale(paths[0])}
        band = split_bands([open_raw(path, self._reading) for path in paths])[0]
        return {" ".join(path.name for path in paths): measure_flux_scale(band)}


def _paired(records: Mapping[str, Any], archive: Archive) -> Choice:
    width = channel_width(archive.frequency, archive.bandwidth)
    name, pairing = best_band(records, archive.frequency, width, archive.path)
    if outside := (~pairing.inside).sum():
        log.warning(f"{archive.path}: {outside} channel(s) lie outside {name}, and are flagged")
    return Choice(name, records[name], pairing)
