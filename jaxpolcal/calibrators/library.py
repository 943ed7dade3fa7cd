"""Loads, solves and measures calibrators, each only once."""

import logging
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from jaxpolcal.calibrators.flux import measure_flux_scale, through_feed
from jaxpolcal.calibrators.visits import candle_scans, split_visits
from jaxpolcal.errors import CalibrationError
from jaxpolcal.fitting.driver import fit_plans
from jaxpolcal.fitting.intake import plan_for
from jaxpolcal.fitting.options import Options
from jaxpolcal.fitting.results import require_solved
from jaxpolcal.formats.archive import Archive
from jaxpolcal.formats.overrides import Overrides
from jaxpolcal.observing.bands import split_bands
from jaxpolcal.observing.inputs import open_raw
from jaxpolcal.observing.quasar import quasar_scans
from jaxpolcal.solution.flux_scale import FluxScale
from jaxpolcal.solution.front_end import disagreement
from jaxpolcal.solution.opening import load_flux_scale, load_solution
from jaxpolcal.solution.solution import Solution

log = logging.getLogger(__name__)


class Library:
    """A calibrator that fails is not tried again: its error is raised each time."""

    def __init__(self, model: Any, terms: Any, overrides: Overrides):
        self._model, self._terms = model, terms
        self._overrides = replace(overrides, projection=overrides.projection or True)
        self._known: dict[tuple, Any] = {}

    def solution(self, path: Path) -> Solution:
        return self._once(self._solution, path)

    def from_diode(self, path: Path, feed: Path | tuple[str, Solution] | None = None) -> Solution:
        """A feed that is in memory comes with its label."""
        return self._once(self._from_diode, path, feed)

    def from_quasar(self, paths: tuple[Path, ...], feed: Path | None) -> Solution:
        return self._once(self._from_quasar, paths, feed)

    def scale(self, path: Path) -> FluxScale:
        return self._once(load_flux_scale, path)

    def from_candles(
        self, paths: tuple[Path, ...], mjd: float, feed: Solution | None
    ) -> tuple[str, FluxScale]:
        """The scale from the visit nearest that time, with a label."""
        visits = self._once(self._visits, paths)
        visit = min(visits, key=lambda scans: min(abs(x.times[0] - mjd) for x in scans))
        label = " ".join(sorted(scan.path.name for scan in visit))
        scale = self._once(measure_flux_scale, tuple(visit))
        return label, self._once(through_feed, scale, feed) if feed else scale

    def disagreement(self, first: Path, second: Path) -> float:
        return self._once(disagreement, self.solution(first), self.solution(second))

    def _once(self, function: Callable, *arguments: Any) -> Any:
        key = function.__name__, *arguments
        if key not in self._known:
            try:
                self._known[key] = function(*arguments)
            except CalibrationError as error:
                self._known[key] = error
        if isinstance(self._known[key], CalibrationError):
            raise self._known[key]
        return self._known[key]

    def _solution(self, path: Path) -> Solution:
        return load_solution(path, self._model, terms=self._terms)

    def _visits(self, paths: tuple[Path, ...]) -> list:
        scans = candle_scans([open_raw(path, self._overrides) for path in paths])
        if not scans:
            raise CalibrationError(f"{paths[0]}: its header does not put it on or off a candle")
        return split_visits(scans)

    def _from_diode(self, path: Path, feed: Any) -> Solution:
        archive = open_raw(path, self._overrides)
        if quasar_scans([archive]):
            return self._solved([archive], feed)
        if archive.kind == "pulsar":
            raise CalibrationError(
                f"{path}: is neither a solution nor an observation of the diode. If it is the "
                f"latter, use --set '{path.name}:OBS_MODE=CAL'"
            )
        if archive.kind == "candle-on":
            log.warning(f"{path}: points at a flux calibrator, where the gains may differ")
        archive.kind = "diode"
        return self._solved([archive], feed)

    def _from_quasar(self, paths: tuple[Path, ...], feed: Path | None) -> Solution:
        archives = [open_raw(path, self._overrides) for path in paths]
        if not (scans := quasar_scans(archives)):
            raise CalibrationError(
                f"{paths[0]}: has its diode on, so it is no scan of the quasar alone"
            )
        return self._solved(split_bands(scans)[0], feed)

    def _solved(self, archives: list[Archive], feed: Any) -> Solution:
        feed = (str(feed), self.solution(feed)) if isinstance(feed, Path) else feed
        feed = feed and dict([feed])
        plans = [plan_for(archives, Options(feed=feed, drift="none").completed(archives=True))]
        solutions = fit_plans(plans, progress=False)
        require_solved(solutions, plans, f"{archives[0].path}: ")
        return solutions[0]
