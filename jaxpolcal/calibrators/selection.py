"""Selects calibrators from a catalogue, and says what it passes over."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from jaxpolcal.calibrators.catalogue import FRESH_KINDS, Catalogue
from jaxpolcal.calibrators.index import archive_entry
from jaxpolcal.calibrators.library import Library
from jaxpolcal.calibrators.visits import ONE_NIGHT
from jaxpolcal.errors import CalibrationError
from jaxpolcal.fitting.intake import FRESH
from jaxpolcal.formats.database import Entry
from jaxpolcal.formats.quasars import QUASARS
from jaxpolcal.formats.scan import Scan
from jaxpolcal.formats.standards import nearest_candle
from jaxpolcal.observing.bands import check_receiver
from jaxpolcal.observing.channels import band_edges
from jaxpolcal.solution.drift import within_spans
from jaxpolcal.solution.flux_scale import FluxScale
from jaxpolcal.solution.regrid import width_of
from jaxpolcal.solution.solution import Solution

log = logging.getLogger(__name__)

_TRIES = 4  # of each kind of calibrator; after so many fail, the fault is not theirs
_CANDLES = ("candle-on", "candle-off")

Band = tuple[float, float]  # its edges, in MHz


class Selected(NamedTuple):
    label: str
    solution: Solution
    account: str  # of how it was chosen
    band: Band  # that all of its sources cover


def _in_common(*entries: Entry | None) -> Band:
    lows, highs = zip(*(entry.band for entry in entries if entry))
    return max(lows), min(highs)


def _stretches_left(scan: Scan, wanted: Band, covered: Band) -> list[Band]:
    """Those on each side that hold any channel."""
    if not (covered[0] < wanted[1] and wanted[0] < covered[1]):
        return []
    sides = (wanted[0], covered[0]), (covered[1], wanted[1])
    return [x for x in sides if np.any((x[0] < scan.frequency) & (scan.frequency < x[1]))]


def select_solutions(catalogue: Catalogue, library: Library, scan: Scan) -> list[Selected]:
    """The best for the band, and then for whatever stretches of it that leaves. An ideal feed is
    never assumed beside a measured one."""
    data = archive_entry(scan)
    found = [first := _select_solution(catalogue, library, scan, data)]
    left = _stretches_left(scan, data.band, first.band)
    while left:
        band = left.pop()
        with suppress(CalibrationError):
            more = _select_solution(catalogue, library, scan, data._replace(band=band))
            if (more.solution.model == "single") == (first.solution.model == "single"):
                found.append(more)
                left += _stretches_left(scan, band, more.band)
    return found


def feeds_disagree(catalogue: Catalogue, library: Library, scan: Scan) -> bool:
    """Whether the receiver changed between the solutions on either side. A warning says so."""
    feeds = catalogue.feeds_around(archive_entry(scan))
    if len({x.path for x in feeds}) < 2:
        return False
    with suppress(CalibrationError):  # which is named if that solution is wanted
        solutions = (library.solution(x.path) for x in feeds)
        tracked = any(_in_its_track(scan, x) for x in solutions)
        if not tracked and (size := library.disagreement(feeds[0].path, feeds[1].path)):
            log.warning(
                f"{scan.path}: lies between {feeds[0].path.name} and {feeds[1].path.name}, whose "
                f"feeds or diodes differ by {size:.1%}, so it may be that far wrong. The command "
                "campaign finds on which side of the change it lies"
            )
            return True
    return False


def _in_its_track(scan: Scan, solution: Solution) -> bool:
    hours = 24 * (scan.times - solution.epoch)
    return bool(solution.spans and within_spans(solution.spans, hours).all())


def _select_solution(catalogue: Catalogue, library: Library, scan: Scan, data: Entry) -> Selected:
    """The best that works. A warning names any feed solution that gives way to an ideal feed."""
    failures = []
    feeds, fresh = (catalogue.suitable(kinds, data)[:_TRIES] for kinds in (("feed",), FRESH_KINDS))
    selected = None
    for feed, gains in _candidates(feeds, fresh):
        try:
            if selected := _try(library, scan, feed, gains, "time" in catalogue.ignore, fresh):
                if data.beam and (other := {x.beam for x in (feed, gains) if x} - {"", data.beam}):
                    log.warning(
                        f"{scan.path}: is of beam {data.beam}, but its calibrator of {min(other)}"
                    )
                break
        except CalibrationError as error:
            failures.append(str(error))
    if selected is None:
        try:
            selected = _from_quasar(catalogue, library, scan, data, feeds[0] if feeds else None)
        except CalibrationError as error:
            failures.append(str(error))
    failures = list(dict.fromkeys(failures))
    unused = catalogue.objections(("feed",), data, any_band=selected is None)
    if feeds and not any(entry.kind == "diode" for entry in fresh):
        unused.insert(
            0,
            f"{feeds[0].path.name} needs a raw observation of the diode for its gain and phase "
            "(--ignore time takes its own)",
        )
    if selected is None:
        diodes = catalogue.objections(FRESH_KINDS, data)
        raise CalibrationError(
            f"{scan.path}: no calibrator matches. "
            + "".join(f"{failure}. " for failure in failures)
            + f"Diode observation: {_listed(diodes)}. Solution: {_listed(unused)}"
        )
    for failure in failures:
        log.warning(f"{scan.path}: passed over a calibrator: {failure}")
    if unused and selected.solution.model == "single":
        log.warning(f"{scan.path}: assumes an ideal feed, and passed over: {_listed(unused)}")
    return selected


def _from_quasar(
    catalogue: Catalogue, library: Library, scan: Scan, data: Entry, feed: Entry | None
) -> Selected | None:
    """From the nearest visit to a quasar of known polarization, if there is any."""

    def name(entry: Entry) -> str:
        return candle.name if (candle := nearest_candle(entry.position)) else ""

    given = scan.overrides.quasar
    entries = [x for x in catalogue.suitable(_CANDLES, data) if given or name(x) in QUASARS]
    if not entries:
        return None
    nearest, hours = entries[0], 24 * abs(entries[0].mjd - data.mjd)
    if hours > FRESH and "time" not in catalogue.ignore:
        raise CalibrationError(
            f"the quasar in {nearest.path.name} is {hours:.1f} hours away (--ignore time uses it)"
        )
    visit = [x for x in entries if name(x) == name(nearest) and 24 * abs(x.mjd - nearest.mjd) < 1]
    paths, own = tuple(sorted(x.path for x in visit)), feed.path if feed else None
    names, how = (
        " ".join(x.name for x in paths),
        f"the feed of {own.name}" if own else "an ideal feed",
    )
    account = f"chose the quasar in {names}, with {how}"
    return Selected(names, library.from_quasar(paths, own), account, _in_common(nearest, feed))


def _listed(reasons: Sequence[str]) -> str:
    return "; ".join(reasons) or "there is no other"


def _candidates(
    feeds: Sequence[Entry], fresh: Sequence[Entry]
) -> Iterator[tuple[Entry | None, Entry | None]]:
    """A feed solution and a source of gains, either of which may be lacking, the best first."""
    for feed in feeds:
        yield feed, None
        yield from ((feed, entry) for entry in fresh if entry.kind == "diode")
    yield from ((None, entry) for entry in fresh)


def _try(
    library: Library,
    scan: Scan,
    feed: Entry | None,
    gains: Entry | None,
    at_any_time: bool,
    fresh: Sequence[Entry],
) -> Selected | None:
    band = _in_common(feed, gains)
    if feed and gains:
        account = f"chose the feed of {feed.path.name}, with gain and phase from {gains.path.name}"
        solution = library.from_diode(gains.path, feed.path)
        selected = Selected(f"{feed.path} {gains.path.name}", solution, account, band)
    elif gains:
        load = library.from_diode if gains.kind == "diode" else library.solution
        account = f"chose {gains.path.name}, with an ideal feed"
        selected = Selected(str(gains.path), load(gains.path), account, band)
    else:
        assert feed
        solution = library.solution(feed.path)
        hours = 24 * (scan.times - solution.epoch)
        tracked = _in_its_track(scan, solution)
        recent = abs(hours.mean()) <= FRESH
        limit = max(FRESH, abs(hours.mean())) / 24  # a stale diode is no better than its own gains
        has_diode = any(x.kind == "diode" and _days_from(scan, x) <= limit for x in fresh)
        if not tracked and (has_diode or not (recent or at_any_time)):
            return None
        how = "which was solved at the time" if tracked or recent else "with its own gain and phase"
        selected = Selected(str(feed.path), solution, f"chose {feed.path.name}, {how}", band)
    check_receiver(scan.path, scan.receiver, selected.label, selected.solution.receiver)
    return selected


def _days_from(scan: Scan, entry: Entry) -> float:
    return abs(entry.mjd - archive_entry(scan).mjd)


def select_scales(
    catalogue: Catalogue, library: Library, scan: Scan, feed: Solution | None
) -> dict[str, FluxScale]:
    """The best flux scale for the band, and for whatever stretches that leaves, by their labels."""
    data, found = archive_entry(scan), {}
    left = [data.band]
    while left:
        band = left.pop()
        for label, scale in _select_scale(
            catalogue, library, scan, data._replace(band=band), feed
        ).items():
            found[label] = scale
            left += _stretches_left(scan, band, band_edges(scale.frequency, width_of(scale)))
    return found


def _select_scale(
    catalogue: Catalogue, library: Library, scan: Scan, data: Entry, feed: Solution | None
) -> dict[str, FluxScale]:
    """The best that can be had. If none can, a warning says why."""
    failures = []
    candles = catalogue.suitable(_CANDLES, data)
    for entry in [*catalogue.suitable(("flux",), data)[:_TRIES], *_one_a_night(candles)]:
        try:
            if entry.kind == "flux":
                found = {str(entry.path): library.scale(entry.path)}
            else:
                night = _that_night(catalogue, entry, candles)
                found = dict([library.from_candles(tuple(x.path for x in night), entry.mjd, feed)])
        except CalibrationError as error:
            failures.append(str(error))
            continue
        for failure in dict.fromkeys(failures):
            log.warning(f"{scan.path}: passed over a flux scale: {failure}")
        return found
    if reasons := failures + catalogue.objections(("flux", *_CANDLES), data, any_band=False):
        reasons = list(dict.fromkeys(reasons))
        log.warning(f"{scan.path}: has no flux scale, and passed over: {_listed(reasons)}")
    return {}


def _one_a_night(candles: Sequence[Entry]) -> list[Entry]:
    chosen: list[Entry] = []
    for entry in candles:
        if len(chosen) < _TRIES and all(abs(entry.mjd - x.mjd) >= ONE_NIGHT for x in chosen):
            chosen.append(entry)
    return chosen


def _that_night(catalogue: Catalogue, first: Entry, candles: Sequence[Entry]) -> list[Entry]:
    """The scans that may be of one visit, among them any plain ones of the diode near a candle."""
    beside = [
        x
        for x in catalogue.entries
        if abs(x.mjd - first.mjd) < ONE_NIGHT
        and (x.kind, x.band, x.frontend) == ("diode", first.band, first.frontend)
        and nearest_candle(x.position)
    ]
    near = [x for x in candles if abs(x.mjd - first.mjd) < ONE_NIGHT]
    return sorted(near + beside, key=lambda entry: entry.path)
