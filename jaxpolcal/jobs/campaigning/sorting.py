"""Sorts a campaign's files by receiver, backend and band, and then into visits to a source."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import erfa
import numpy as np

from jaxpolcal.calibrators.catalogue import LEAST_COVERED, NEARBY
from jaxpolcal.fitting.intake import FRESH
from jaxpolcal.formats.receiver import Receiver
from jaxpolcal.formats.standards import nearest_candle
from jaxpolcal.jobs.campaigning.listing import Listed
from jaxpolcal.observing.run import BETWEEN_NIGHTS, GOOD_COVERAGE, degrees_covered

_SAME_BAND = 0.9  # the fraction of each that the other covers
_LONGEST_VISIT = 1.0  # days, for a source that never sets


class Visit(NamedTuple):
    """One source on one night."""

    name: str
    source: str
    mjd: float
    files: list[Path]
    kind: str  # "track", "short", "search" or "candle"
    diodes: Sequence[Path] = ()  # in search mode, some may prove to hold none
    borrowed: Sequence[Path] = ()  # another source's diode, as a last resort
    hours_from_diode: float = 0.0  # at the most


class Setup(NamedTuple):
    """One receiver, backend and band."""

    name: str
    receiver: Receiver
    visits: list[Visit]  # in order of time


def _grouped(files: Iterable[Listed], key: Callable[[Listed], Hashable]) -> list[list[Listed]]:
    groups = defaultdict(list)
    for file in files:
        groups[key(file)].append(file)
    return list(groups.values())


def _receiver(file: Listed) -> tuple:
    """FD_XYPH describes only the diode, and a pulsar's file need not have it right."""
    return file.entry.frontend, file.entry.beam, file.receiver[:3]


def _covered(file: Listed, by: Listed) -> float:
    (low, high), (bottom, top) = file.entry.band, by.entry.band
    return (min(high, top) - max(low, bottom)) / (high - low)


def _by_setup(files: Iterable[Listed]) -> Iterator[list[Listed]]:
    for group in _grouped(files, lambda x: (_receiver(x), x.entry.backend)):
        while group:
            first = group[0]
            same = [min(_covered(x, first), _covered(first, x)) > _SAME_BAND for x in group]
            yield [x for x, chosen in zip(group, same) if chosen]
            group = [x for x, chosen in zip(group, same) if not chosen]


def _by_night(files: Sequence[Listed]) -> list[list[Listed]]:
    nights: list[list[Listed]] = []
    for file in files:
        start = file.times[0]
        if (
            not nights
            or start - nights[-1][-1].times[-1] > BETWEEN_NIGHTS / 24
            or start - nights[-1][0].times[0] > _LONGEST_VISIT
        ):
            nights.append([])
        nights[-1].append(file)
    return nights


def _serves(calibrator: Listed, data: Listed) -> bool:
    return _receiver(calibrator) == _receiver(data) and _covered(data, calibrator) >= LEAST_COVERED


def _is_near(first: Listed, second: Listed) -> bool:
    places = first.entry.position, second.entry.position
    return not (places[0] and places[1]) or np.degrees(erfa.seps(*places[0], *places[1])) <= NEARBY


def _visit(files: Sequence[Listed], kind: str) -> Visit:
    first, last, source = files[0].times[0], files[-1].times[-1], files[0].source or "pulsar"
    name = f"{source}_MJD{first:.3f}"
    return Visit(name, source, float(first + last) / 2, [x.path for x in files], kind)


def _pulsar_visits(pulsars: Sequence[Listed], diodes: Sequence[Listed]) -> Iterator[Visit]:
    """Each gets the diode scans within two hours that point beside it; or else those that point
    beside no pulsar. Backends are often levelled anew for each source."""
    sources, first = _grouped(pulsars, lambda x: (x.source, x.searched)), pulsars[0]
    diodes = [x for x in diodes if _serves(x, first) and x.entry.backend == first.entry.backend]
    starts = np.array([x.times[0] for x in diodes])
    for files in (night for source in sources for night in _by_night(source)):
        times = np.concatenate([x.times for x in files])
        window = np.searchsorted(starts, [times.min() - FRESH / 24, times.max() + FRESH / 24])
        fresh = diodes[slice(*window)]
        own = [x for x in fresh if _is_near(x, files[0])]
        own = own or [x for x in fresh if not any(_is_near(x, y[0]) for y in sources)]
        own = [x for x in own if x.entry.kind == "diode"] or own  # the rest take long to search
        borrowed = [] if own else sorted(fresh, key=lambda x: abs(x.times[0] - times.mean()))[:1]
        apart = [np.abs(times - x.times[0]) for x in own or borrowed] or [np.zeros(1)]
        tracked = degrees_covered(np.concatenate([x.angles for x in files])) >= GOOD_COVERAGE
        yield _visit(
            files, "search" if files[0].searched else "track" if tracked else "short"
        )._replace(
            diodes=[x.path for x in own],
            borrowed=[x.path for x in borrowed],
            hours_from_diode=24 * float(np.min(apart, axis=0).max()),
        )


def _candle_visits(files: Sequence[Listed], pulsar: Listed) -> Iterator[Visit]:
    """A plain scan of the diode beside a candle may be the one that is off it."""
    scans = [
        x
        for x in files
        if x.entry.kind != "pulsar"
        and _serves(x, pulsar)
        and (x.entry.kind != "diode" or nearest_candle(x.entry.position))
    ]
    for night in (night for group in _by_setup(scans) for night in _by_night(group)):
        if on := next((x for x in night if x.entry.kind == "candle-on"), None):
            yield _visit(night, "candle")._replace(source=on.source)


def _distinct(names: Sequence[str]) -> Iterator[str]:
    """Fit for files, even where case is ignored."""
    seen = Counter[str]()
    for name in (re.sub(r"^\.|[^A-Za-z0-9.+-]", "_", name) for name in names):
        seen[name.lower()] += 1
        yield name if seen[name.lower()] == 1 else f"{name}_{seen[name.lower()]}"


def sort_files(files: Sequence[Listed]) -> list[Setup]:
    """A backend or band without a track joins one of the same receiver that has, and covers it."""
    diodes = [x for x in files if x.may_hold_diode]
    pulsars = _by_setup(x for x in files if x.entry.kind == "pulsar")
    groups = [(group[0], list(_pulsar_visits(group, diodes))) for group in pulsars]
    tracked = [x for x in groups if any(visit.kind == "track" for visit in x[1])]
    kept = list(tracked)
    for first, visits in (x for x in groups if not any(x is other for other in tracked)):
        if hosts := [x for x in tracked if _serves(x[0], first)]:
            max(hosts, key=lambda x: _covered(first, x[0]))[1].extend(visits)
        else:
            kept.append((first, visits))
    kept.sort(key=lambda x: x[0].times[0])
    setups = []
    for name, (first, visits) in zip(_distinct([_label(x) for x, _ in kept]), kept):
        visits = sorted([*visits, *_candle_visits(files, first)], key=lambda x: x.mjd)
        names = _distinct([x.name for x in visits])
        visits = [x._replace(name=f"{name}/{own}") for x, own in zip(visits, names)]
        setups.append(Setup(name, first.receiver, visits))
    return setups


def _label(file: Listed) -> str:
    entry = file.entry
    beam = entry.beam and f"beam{entry.beam}"
    return "_".join(
        filter(None, [entry.frontend, beam, entry.backend, f"{np.mean(entry.band):.0f}MHz"])
    )
