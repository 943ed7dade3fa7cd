"""Groups scans on and off candles into visits, each of which gives one flux scale."""

from collections.abc import Sequence

from jaxpolcal.calibrators.candles import candle_of
from jaxpolcal.formats.archive import Archive
from jaxpolcal.formats.standards import nearest_candle
from jaxpolcal.observing.bands import split_bands

ONE_NIGHT = 0.5  # days within which a scan that lacks its partner may still find one
_ONE_VISIT = 1 / 24  # days between scans that always belong together


def candle_scans(archives: Sequence[Archive]) -> list[Archive]:
    """The scans on and off a candle. Where no scan is marked as off, a plain one of the diode
    beside that candle serves."""
    scans = [x for x in archives if x.kind.startswith("candle")]
    for archive in (x for x in archives if x.kind == "diode"):
        candle = nearest_candle(archive.position)
        that_night = [
            x.kind
            for x in scans
            if candle and candle_of(x) is candle and abs(x.times[0] - archive.times[0]) < ONE_NIGHT
        ]
        if set(that_night) == {"candle-on"}:
            scans = [*scans, archive]
    return scans


def is_on(archive: Archive) -> bool:
    return archive.kind == "candle-on"


def split_visits(scans: Sequence[Archive]) -> list[list[Archive]]:
    """In order of frequency, and then of time. Some may lack a pointing."""
    return [visit for band in split_bands(scans, alike=False) for visit in _by_time(band)]


def _by_time(scans: Sequence[Archive]) -> list[list[Archive]]:
    """Scans are taken in order until both pointings are there and a gap or another candle comes."""
    visits: list[list[Archive]] = []
    for scan in sorted(scans, key=lambda scan: scan.times[0]):
        last = visits[-1] if visits else []
        others = {candle_of(x) for x in last} - {None, candle_of(scan)} if candle_of(scan) else ()
        longest = _ONE_VISIT if _is_whole(last) else ONE_NIGHT
        if not last or others or scan.times[0] - last[-1].times[-1] > longest:
            visits.append([])
        visits[-1].append(scan)
    if any(map(_is_whole, visits)) or len({candle_of(x) for x in scans if is_on(x)}) > 1:
        return _with_strays_joined(visits)
    return [list(scans)]


def _with_strays_joined(visits: list[list[Archive]]) -> list[list[Archive]]:
    joined = visits[:1]
    for visit in visits[1:]:
        near = visit[0].times[0] - joined[-1][-1].times[-1] < ONE_NIGHT
        if near and not _is_whole(visit) and candle_of(visit[0]) in map(candle_of, joined[-1]):
            joined[-1] = [*joined[-1], *visit]
        else:
            joined.append(visit)
    return joined


def _is_whole(visit: Sequence[Archive]) -> bool:
    return len(set(map(is_on, visit))) == 2
