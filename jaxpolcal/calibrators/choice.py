"""Turns whatever `apply` was given into a solution and a flux scale for each archive."""

import logging
import os
from collections.abc import Mapping
from functools import cache, partial
from pathlib import Path
from typing import Any

from jaxpolcal.calibrators.catalogue import archive_entry, read_catalogue, suitable, why_none
from jaxpolcal.calibrators.flux import measure_flux_scale
from jaxpolcal.errors import CalibrationError
from jaxpolcal.fitting.driver import fit_plans
from jaxpolcal.fitting.intake import FRESH, plan_for
from jaxpolcal.fitting.options import Options
from jaxpolcal.fitting.results import require_solved
from jaxpolcal.formats.archive import Archive
from jaxpolcal.formats.database import Entry, is_database
from jaxpolcal.formats.fits import FitsFile
from jaxpolcal.formats.overrides import Overrides
from jaxpolcal.observing.channels import channel_width
from jaxpolcal.observing.inputs import check_receiver, open_raw, split_bands
from jaxpolcal.solution.advice import Grade
from jaxpolcal.solution.drift import within_spans
from jaxpolcal.solution.flux_scale import FluxScale
from jaxpolcal.solution.opening import labelled, load_flux_scale, load_solution
from jaxpolcal.solution.regrid import Paired, best_band
from jaxpolcal.solution.response_error import has_covariance
from jaxpolcal.solution.solution import Solution
from jaxpolcal.solution.verdict import judge

log = logging.getLogger(__name__)

_FRESH_KINDS = ("diode", "single")
_ONE_VISIT = 0.5  # days within which scans on and off a candle belong together


class Calibrators:
    """The calibrators on offer. Each is loaded or solved once, when it is first wanted.

    Attributes:
        paths: The files that may be read, and so must not be overwritten.
        errors: Of the damaged files in a folder.
    """

    def __init__(self, given: Any, diode: Any, flux: Any, model: Any, overrides: Overrides):
        self._overrides, self._choose_flux = overrides, flux is None
        self._load = cache(partial(load_solution, model=model))
        self._solve_diode, self._measure = cache(self._from_diode), cache(self._from_candles)
        self._warn = cache(_warn_if_unusable)
        self._scales = {} if flux in (None, "none") else labelled(flux, load_flux_scale)
        self._solutions: dict[str, Solution] = {}
        self._entries: list[Entry] | None = None
        self.errors: list[CalibrationError] = []

        path = Path(given) if isinstance(given, str | os.PathLike) else None
        if path and path.exists() and (path.is_dir() or is_database(path)):
            self._entries, self.errors = read_catalogue(path, overrides)
        elif path and path.exists() and FitsFile(path).get("SUBINT"):
            self._solutions = {str(path): self._solve_diode(path, None)}
        else:
            self._solutions = labelled(given, self._load)
        if diode:
            if not self._solutions:
                raise CalibrationError("--diode goes with one solution, not a folder or database")
            feed = path if str(path) in self._solutions else tuple(self._solutions.values())
            label = f"{path or 'the solution'} {diode}"
            self._solutions = {label: self._solve_diode(Path(diode), feed)}
        self.paths = [Path(p) for p in (given, diode, flux) if isinstance(p, str | os.PathLike)]
        self.paths += [entry.path for entry in self._entries or []]

    def choose(self, archive: Archive) -> tuple[Paired, Paired | None]:
        """The solution for an archive, and its flux scale if there is one."""
        solutions, scales = self._solutions, self._scales
        if self._entries is not None:
            label, selected, how = self._select_solution(self._entries, archive)
            solutions = {label: selected}
            if self._choose_flux and selected.in_diode_units:
                scales = self._select_scale(self._entries, archive)
            flux = f"flux from {Path(next(iter(scales))).name}" if scales else "no flux scale"
            log.info(f"{archive.path}: {how}; {flux}")
        solution = _paired(solutions, archive)
        check_receiver(archive.path, archive.receiver, solution.label, solution.record.receiver)
        self._warn(solution.label, solution.record)
        if scales and not solution.record.in_diode_units:
            raise CalibrationError(
                f"{solution.label}: was fitted without a diode, so a flux scale cannot be applied"
            )
        return solution, _paired(scales, archive) if scales else None

    def _from_diode(self, path: Path, feed: Any) -> Solution:
        archive = open_raw(path, self._overrides)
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

    def _select_solution(self, entries: list[Entry], archive: Archive) -> tuple[str, Solution, str]:
        """The best solution, with its label and an account of how it was chosen."""
        data = archive_entry(archive)
        feeds, fresh = (suitable(entries, kinds, data) for kinds in (("feed",), _FRESH_KINDS))
        diodes = [entry for entry in fresh if entry.kind == "diode"]
        if feeds:
            feed, solution = feeds[0].path, self._load(feeds[0].path)
            hours = 24 * (archive.times - solution.epoch)
            tracked = solution.spans and within_spans(solution.spans, hours).all()
            if tracked or (not diodes and 24 * abs(data.mjd - solution.epoch) <= FRESH):
                return str(feed), solution, f"chose {feed.name}, which was solved at the time"
            if diodes:
                diode = diodes[0].path
                how = f"chose the feed of {feed.name}, with gain and phase from {diode.name}"
                return f"{feed} {diode.name}", self._solve_diode(diode, feed), how
        if fresh:
            path = fresh[0].path
            solution = self._solve_diode(path, None) if fresh[0] in diodes else self._load(path)
            return str(path), solution, f"chose {path.name}, with an ideal feed"
        if feeds:
            no_solution = f"{feeds[0].path.name} needs one for its gain and phase"
        else:
            no_solution = why_none(entries, ("feed",), data)
        raise CalibrationError(
            f"{archive.path}: no calibrator matches. Diode observation: "
            f"{why_none(entries, _FRESH_KINDS, data)}. Solution: {no_solution}"
        )

    def _select_scale(self, entries: list[Entry], archive: Archive) -> dict[str, FluxScale]:
        data = archive_entry(archive)
        if stored := suitable(entries, ("flux",), data):
            return self._measure(stored[0].path)
        candles = suitable(entries, ("candle-on", "candle-off"), data)
        visit = [
            entry
            for entry in candles
            if abs(entry.mjd - candles[0].mjd) < _ONE_VISIT and entry.band == candles[0].band
        ]
        if len({entry.kind for entry in visit}) < 2:
            return {}
        return self._measure(*sorted(entry.path for entry in visit))

    def _from_candles(self, *paths: Path) -> dict[str, FluxScale]:
        """One path is a stored scale, and several are the observations to measure one from."""
        if len(paths) == 1:
            return {str(paths[0]): load_flux_scale(paths[0])}
        band = split_bands([open_raw(path, self._overrides) for path in paths])[0]
        return {" ".join(path.name for path in paths): measure_flux_scale(band)}


def _warn_if_unusable(label: str, solution: Solution) -> None:
    if has_covariance(solution) and (verdict := judge(solution)).grade is Grade.NOT_USABLE:
        log.warning(f"warning: {label} is not usable, but is applied. {verdict.concerns[0]}")


def _paired(records: Mapping[str, Any], archive: Archive) -> Paired:
    width = channel_width(archive.frequency, archive.bandwidth)
    paired = best_band(records, archive.frequency, width, archive.path)
    if outside := (~paired.pairing.inside).sum():
        log.warning(
            f"{archive.path}: {outside} channel(s) lie outside {paired.label}, and are flagged"
        )
    return paired
