"""Which of many calibrators suit an observation, by pac's rules."""

from collections.abc import Collection, Sequence

import erfa
import numpy as np

from jaxpolcal.errors import CalibrationError
from jaxpolcal.fitting.intake import FRESH
from jaxpolcal.formats.database import Entry

FRESH_KINDS = ("diode", "single")
IGNORABLE = ("age", "time", "position", "instrument")

_STABLE = 28 * 24.0  # hours for which a feed or a flux scale holds, by pac's rule
NEARBY = 5.0  # degrees between a diode observation and its data, by the same
LEAST_COVERED = 0.5  # of the data's band; a neighbouring band may overlap it by less
_POINTS = 200  # across that band, at which several are tested for covering it
_COVERAGE_DECIMALS = 2  # calibrators that cover the band alike to this are ranked by time
_EXPLAINED = 4  # candidates, which keeps a refusal to a few lines


class Catalogue:
    """Entries as arrays, so that each observation is compared with thousands at once."""

    def __init__(self, entries: Sequence[Entry], ignore: Collection[str]):
        if unknown := set(ignore) - set(IGNORABLE):
            raise CalibrationError(f"cannot ignore {min(unknown)!r}, only: {', '.join(IGNORABLE)}")
        # A feed is judged by each of its nights.
        each = ((x, x.nights if x.kind == "feed" else ()) for x in entries if x.kind != "pulsar")
        self.entries = [x._replace(mjd=mjd) for x, nights in each for mjd in nights or [x.mjd]]
        self.ignore = ignore
        self._kind, self._backend, self._frontend, self._beam = (
            np.array([getattr(x, name) for x in self.entries], str)
            for name in ("kind", "backend", "frontend", "beam")
        )
        self._mjd = np.array([x.mjd for x in self.entries])
        self._band = np.reshape([x.band for x in self.entries], (-1, 2))
        self._position = np.reshape([x.position or (np.nan,) * 2 for x in self.entries], (-1, 2))

    def suitable(self, kinds: Sequence[str], data: Entry) -> list[Entry]:
        """Those of these kinds that suit: of its own beam, the widest in band, then the nearest."""
        index = np.flatnonzero(np.isin(self._kind, kinds))
        faults = self._faults(index, data)
        faults["band"] &= self._overlap(index, data) < LEAST_COVERED * np.ptp(self._band[index], 1)
        index = index[~np.any(list(faults.values()), axis=0)]
        # Those of sub-bands suit if they cover enough of it together.
        points, (low, high) = np.linspace(*data.band, _POINTS)[:, None], self._band[index].T
        together = np.any((low <= points) & (points <= high), axis=1).mean()
        if max(together, self._covered(index, data).max(initial=0)) < LEAST_COVERED:
            return []
        covered = self._covered(index, data).round(_COVERAGE_DECIMALS)
        other_beam = ~np.isin(self._beam[index], ["", data.beam]) & bool(data.beam)
        order = np.lexsort([np.abs(self._mjd[index] - data.mjd), -covered, other_beam])
        return [self.entries[k] for k in index[self._once_each(index, order)]]

    def _once_each(self, index: np.ndarray, order: np.ndarray) -> np.ndarray:
        """The first place in that order of each file."""
        firsts = {self.entries[index[k]].path: k for k in order[::-1]}
        return order[np.isin(order, list(firsts.values()))]

    def feeds_around(self, data: Entry) -> list[Entry]:
        """The last one before an observation and the first after it, however old, if there are."""
        index = np.flatnonzero(self._kind == "feed")
        faults = self._faults(index, data)
        index = index[~(faults["FRONTEND"] | faults["band"])]
        index = index[np.isin(self._beam[index], ["", data.beam])]
        index = index[np.argsort(self._mjd[index])]
        place = np.searchsorted(self._mjd[index], data.mjd)
        return [self.entries[k] for k in index[max(place - 1, 0) : place + 1]]

    def objections(self, kinds: Sequence[str], data: Entry, any_band: bool = True) -> list[str]:
        """What is wrong with the best few that do not suit, and the option that allows each."""
        index = np.flatnonzero(np.isin(self._kind, kinds))
        if not any_band:
            index = index[self._covered(index, data) >= LEAST_COVERED]
        faults = self._faults(index, data)
        count = np.sum(list(faults.values()), axis=0) + len(faults) * faults["band"]
        order = self._once_each(index, np.lexsort([np.abs(self._mjd[index] - data.mjd), count]))
        order, texts = order[count[order] > 0], []
        for k in order[:_EXPLAINED]:
            entry = self.entries[index[k]]
            reasons = [_reason(fault, entry, data) for fault, found in faults.items() if found[k]]
            texts.append(f"{entry.path.name} {' and '.join(reasons)}")
        if len(order) > _EXPLAINED:
            texts.append(f"{len(order) - _EXPLAINED} more are no better")
        return texts

    def _overlap(self, index: np.ndarray, data: Entry) -> np.ndarray:
        low, high = self._band[index].T
        return np.minimum(high, data.band[1]) - np.maximum(low, data.band[0])

    def _covered(self, index: np.ndarray, data: Entry) -> np.ndarray:
        return self._overlap(index, data) / np.ptp(data.band)

    def _faults(self, index: np.ndarray, data: Entry) -> dict[str, np.ndarray]:
        fresh, never = np.isin(self._kind[index], FRESH_KINDS), np.zeros(len(index), bool)
        with np.errstate(invalid="ignore"):
            apart = erfa.seps(*self._position[index].T, *(data.position or (np.nan,) * 2))
        faults = {
            "FRONTEND": self._frontend[index] != data.frontend,
            "BACKEND": fresh & (self._backend[index] != data.backend),
            "band": self._covered(index, data) < LEAST_COVERED,
            "time": 24 * np.abs(self._mjd[index] - data.mjd) > np.where(fresh, FRESH, _STABLE),
            "position": fresh & (np.degrees(apart) > NEARBY),
        }
        ignored = set(self.ignore)
        if "age" in ignored:  # of a feed or a flux scale, while gains must still be fresh
            faults["time"] &= fresh
        if "instrument" in ignored:
            ignored |= {"FRONTEND", "BACKEND"}
        return {name: never if name in ignored else found for name, found in faults.items()}


def _reason(fault: str, entry: Entry, data: Entry) -> str:
    match fault:
        case "band":
            return "covers {:g} to {:g} MHz, not {:g} to {:g} MHz".format(*entry.band, *data.band)
        case "time":
            fresh = entry.kind in FRESH_KINDS
            unit, hours, limit, word = (
                ("h", 1, FRESH, "time") if fresh else ("d", 24, _STABLE, "age")
            )
            away = 24 * abs(entry.mjd - data.mjd) / hours
            return (
                f"is {away:.1f} {unit} away, over the {limit / hours:g} allowed (--ignore {word})"
            )
        case "position":
            assert entry.position and data.position
            degrees = np.degrees(erfa.seps(*entry.position, *data.position))
            return f"points {degrees:.1f}° away, over the {NEARBY:g} allowed (--ignore position)"
    theirs, ours = (getattr(x, fault.lower()) for x in (entry, data))
    options = f"--ignore instrument, or --set {fault}={theirs}"
    return f"has {fault} = {theirs!r}, not {ours!r} ({options})"
