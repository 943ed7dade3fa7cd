"""Turns whatever `apply` was given into a response and a flux scale for each observation."""

import logging
import os
from collections.abc import Collection
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxpolcal.calibrators.catalogue import Catalogue
from jaxpolcal.calibrators.covering import covering, joined_scale
from jaxpolcal.calibrators.flux import power_in_receptors
from jaxpolcal.calibrators.index import index_folder, nights_of
from jaxpolcal.calibrators.library import Library
from jaxpolcal.calibrators.responses import Ideal, Solved, Tabulated
from jaxpolcal.calibrators.selection import feeds_disagree, select_scales, select_solutions
from jaxpolcal.errors import CalibrationError
from jaxpolcal.fitting.intake import FRESH
from jaxpolcal.formats.database import Entry, is_database, read_database
from jaxpolcal.formats.fits import FitsFile, is_fits
from jaxpolcal.formats.flux_table import FluxTable, read_flux_table
from jaxpolcal.formats.jones_table import JonesTable, is_jones_table, read_jones_table
from jaxpolcal.formats.overrides import Overrides
from jaxpolcal.formats.scan import Scan
from jaxpolcal.observing.bands import check_receiver, describe_band, width_of
from jaxpolcal.solution.advice import Grade
from jaxpolcal.solution.drift import within_spans
from jaxpolcal.solution.flux_scale import FluxScale
from jaxpolcal.solution.kinds import Assumption
from jaxpolcal.solution.opening import labelled, load_solution
from jaxpolcal.solution.regrid import Paired
from jaxpolcal.solution.response_error import has_covariance, is_precise
from jaxpolcal.solution.solution import Solution
from jaxpolcal.solution.statements import statements
from jaxpolcal.solution.verdict import judge

log = logging.getLogger(__name__)

_NAMED_FRESH = 24.0  # hours: a solution that the user names is trusted for longer
_FLUX_BIAS = 0.01  # that is worth a warning


class Request(NamedTuple):
    """The arguments of `apply` that say what to calibrate with."""

    calibrator: Any
    diode: Any
    flux: Any
    model: Any
    terms: Any
    ignore: Collection[str]
    diode_from_flux: bool


class Calibrators:
    """The calibrators on offer.

    Attributes:
        paths: The files that may be read, and so must not be overwritten.
        errors: Of the damaged files in a folder.
        shortfalls: What each observation was left with, where calibrators were chosen for it.
    """

    def __init__(self, request: Request, overrides: Overrides):
        self._request, self._overrides = request, overrides
        self._library = Library(request.model, request.terms, overrides)
        self._warn, self._is_precise = cache(_warn_if_unusable), cache(is_precise)
        given = request.calibrator, request.diode, request.flux
        self.paths = [path for x in given if (path := _path(x))]
        self.errors: list[CalibrationError] = []
        self.shortfalls: dict[Path, list[str]] = {}
        self._check_scale = cache(_warn_unless_orthogonal)
        self._responses = self._open_responses()
        self._scales = self._open_scales()

    @property
    def is_none(self) -> bool:
        return self._responses is None

    def _catalogue(self, given: Any) -> Catalogue | None:
        path = _path(given)
        if path and path.is_dir():
            entries, errors = index_folder(path, self._overrides)
            self.errors += errors
        elif path and path.is_file() and is_database(path):
            entries = list(map(self._with_its_nights, read_database(path)))
        else:
            entries = None
        catalogue = Catalogue(entries or [], self._request.ignore)
        self.paths += [entry.path for entry in catalogue.entries]
        return None if entries is None else catalogue

    def _with_its_nights(self, entry: Entry) -> Entry:
        """A database gives only a solution's epoch."""
        with suppress(CalibrationError):  # which is named if that solution is wanted
            if entry.kind == "feed" and len(nights := nights_of(load_solution(entry.path))) > 1:
                return entry._replace(nights=nights)
        return entry

    def _open_responses(self) -> Catalogue | JonesTable | dict[str, Solution] | None:
        given, diode = self._request.calibrator, self._request.diode
        path, found = _path(given), self._catalogue(given)
        is_file = path and path.is_file()
        responses: Catalogue | JonesTable | dict[str, Solution] | None
        if found or _is_none(given):
            responses = found
        elif path and is_file and not is_fits(path) and is_jones_table(path):
            responses = read_jones_table(path)
        elif path and is_file and FitsFile(path).get("SUBINT"):
            responses = {str(path): self._library.from_diode(path)}
        else:
            responses = labelled(given, self._library.solution)
        if not diode:
            return responses
        if not isinstance(responses, dict):
            raise CalibrationError(
                "--diode goes with one solution, not a folder, table or database"
            )
        return self._with_diode(responses, Path(diode))

    def _with_diode(self, feeds: dict[str, Solution], diode: Path) -> dict[str, Solution]:
        """One for each band that has a feed, and that the diode's scan reaches."""
        found, errors = {}, []
        for label, feed in feeds.items():
            try:
                found[f"{label} {diode}"] = self._library.from_diode(diode, (label, feed))
            except CalibrationError as error:
                errors.append(error)
        if not found:
            raise errors[0]
        return found

    def _open_scales(self) -> Catalogue | FluxTable | dict[str, Any]:
        flux, wanted = self._request.flux, self._request.diode_from_flux
        if flux is not None and not _is_none(flux):
            path, found = _path(flux), self._catalogue(flux)
            if not found and path and path.is_file() and not is_fits(path):
                return read_flux_table(path)
            return found or labelled(flux, self._library.scale)
        if isinstance(self._responses, Catalogue) and (flux is None or wanted):
            return self._responses
        if wanted:
            raise CalibrationError("--diode-from-flux needs a flux scale: give one with --flux")
        return {}

    def choose(self, scan: Scan) -> tuple[list[Ideal], Paired | None]:
        """The response for each part of an observation's band, and its flux scale if it has one."""
        responses, account = self._choose_responses(scan)
        if len({response.in_diode_units for response in responses}) > 1:
            labels = " and ".join(response.label for response in responses)
            raise CalibrationError(f"{scan.path}: only some of {labels} are in units of the diode")
        scale = self._scale(scan, responses[0])
        for response in responses if self._request.diode_from_flux else ():
            _use_diode_of(scale, response)
        if _is_none(self._request.flux):
            scale = None
        elif scale and (feed := _feed_of(responses[0])):
            self._check_scale(scale.label, scale.record, feed)
        if account or isinstance(self._scales, Catalogue):
            self._note_shortfalls(scan, responses[0], scale)
            names = " ".join(Path(x).name for x in scale.label.split(" ")) if scale else ""
            flux = f"flux from {names}" if scale else "no flux scale"
            log.info(f"{scan.path}: {'; '.join(filter(None, [account, flux]))}")
        return responses, scale

    def _note_shortfalls(self, scan: Scan, response: Ideal, scale: Paired | None) -> None:
        chosen = self._responses if isinstance(self._responses, Catalogue) else None
        found = {
            "no flux scale": not scale and not _is_none(self._request.flux),
            "an ideal feed": chosen and not _feed_of(response),
            "feeds that disagree before and after": chosen
            and feeds_disagree(chosen, self._library, scan),
        }
        self.shortfalls[scan.path] = [text for text, so in found.items() if so]

    def _choose_responses(self, scan: Scan) -> tuple[list[Ideal], str]:
        solutions, account, fresh = self._responses, "", _NAMED_FRESH
        if solutions is None:
            return [Ideal(scan)], account
        if isinstance(solutions, JonesTable):
            return [Tabulated(scan, solutions)], account
        if isinstance(solutions, Catalogue):
            selected, fresh = select_solutions(solutions, self._library, scan), FRESH
            account = "; ".join(x.account for x in selected)
            solutions = {x.label: x.solution for x in selected}
        responses: list[Ideal] = []
        for paired in covering(solutions, scan):
            check_receiver(scan.path, scan.receiver, paired.label, paired.record.receiver)
            self._warn(paired.label, paired.record)
            _warn_if_stale(scan, paired, fresh)
            responses.append(Solved(scan, paired, self._is_precise(paired.record)))
        return responses, account

    def _scale(self, scan: Scan, response: Ideal) -> Paired | None:
        obstacle, scales = _obstacle_to_flux(scan, response), self._scales
        if isinstance(scales, FluxTable) and (not obstacle or _is_of_a_quasar(response)):
            return joined_scale({str(scales.path): _on_the_channels(scales, scan)}, scan)
        if scales and obstacle and scales is not self._responses:
            raise CalibrationError(f"{obstacle}, so a flux scale cannot be applied")
        if isinstance(scales, Catalogue):
            feed = _feed_of(response)
            scales = {} if obstacle else select_scales(scales, self._library, scan, feed)
        return joined_scale(scales, scan) if isinstance(scales, dict) and scales else None


def _is_none(given: Any) -> bool:
    """A file of that name is given as ./none, or as a Path."""
    return isinstance(given, str) and given == "none"


def _path(given: Any) -> Path | None:
    return Path(given) if isinstance(given, str | os.PathLike) and not _is_none(given) else None


def _obstacle_to_flux(scan: Scan, response: Ideal) -> str:
    """Why the result will not be in units of the diode. A table may be, without saying so."""
    if scan.scale == "Jansky" and (scan.calibrated or not response.method):
        return f"{scan.path}: is already in units of flux density (SCALE = Jansky)"
    if scan.calibrated and scan.scale == "RefFlux":
        return ""
    if not response.method and scan.scale != "RefFlux":
        return (
            f"{scan.path}: is not in units of the diode (SCALE = {scan.scale}; if it is, use "
            "--set SCALE=RefFlux)"
        )
    if isinstance(response, Solved) and not response.in_diode_units:
        return f"{response.label}: was fitted without a diode"
    return ""


def _feed_of(response: Ideal) -> Solution | None:
    measured = isinstance(response, Solved) and response.solution.model != "single"
    return response.solution if isinstance(response, Solved) and measured else None


def _warn_unless_orthogonal(label: str, scale: FluxScale, feed: Solution) -> None:
    if not scale.with_feed and feed.valid.any():
        excess = float(np.median(power_in_receptors(feed, scale))) - 1
        if abs(excess) > _FLUX_BIAS:
            log.warning(
                f"{label}: takes the receptors to be orthogonal, and with this feed its flux "
                f"densities are {abs(excess):.1%} {'high' if excess > 0 else 'low'}. Measure it "
                "again with fluxcal --feed"
            )


def _is_of_a_quasar(response: Ideal) -> bool:
    """A table can give the quasar's flux density, as it does a diode's."""
    return isinstance(response, Solved) and bool(statements(response.solution, Assumption.QUASAR))


def _on_the_channels(table: FluxTable, scan: Scan) -> FluxScale:
    diode = table.at(scan.frequency, width_of(scan))
    valid, unknown = np.isfinite(diode[0]), np.full(diode.shape, np.nan)
    covers = f"{table.path} covers {table.frequency[0]:g} to {table.frequency[-1]:g} MHz"
    if not valid.any():
        raise CalibrationError(f"{scan.path}: has {describe_band(scan.frequency)}, but {covers}")
    if not valid.all():
        scan.overrides.warn_once(
            f"{covers}, so {np.sum(~valid)} channel(s) outside that are flagged"
        )
    elif not np.ptp(table.frequency) and scan.channels > 1:
        scan.overrides.warn_once(f"{covers} only, but is used for {describe_band(scan.frequency)}")
    header = scan.primary.text
    return FluxScale(
        scan.frequency, valid, 0.0, header, diode, unknown, unknown, unknown, with_feed=True
    )


def _use_diode_of(scale: Paired | None, response: Ideal) -> None:
    path = response.scan.path
    if not isinstance(response, Solved) or response.solution.model != "single":
        log.warning(
            f"{path}: --diode-from-flux is for an ideal feed, so {response.label} is used as it is"
        )
    elif scale is None:
        log.warning(f"{path}: has no flux scale to take the diode from, so an ideal one is assumed")
    else:
        response.use_diode_of(scale)


def _warn_if_unusable(label: str, solution: Solution) -> None:
    if has_covariance(solution) and (verdict := judge(solution)).grade is Grade.NOT_USABLE:
        log.warning(
            f"warning: {label} is not usable, but is applied. {verdict.concerns[0].finding}"
        )


def _warn_if_stale(scan: Scan, paired: Paired, fresh: float) -> None:
    """`fresh` is the hours for which gains are taken to hold. A table of Stokes has no epoch."""
    solution = paired.record
    hours = 24 * (scan.times - solution.epoch)
    tracked = solution.spans and within_spans(solution.spans, hours).any()
    if solution.epoch and not tracked and (apart := np.abs(hours).min()) > fresh:
        age = f"{apart:.1f} h" if apart < 48 else f"{apart / 24:.0f} days"
        log.warning(
            f"{scan.path}: is {age} from the gain and phase of {paired.label}. They seldom hold "
            f"for over {FRESH:g} h, so its polarization may be far wrong"
        )
