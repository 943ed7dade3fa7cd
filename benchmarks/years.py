"""A simulated year at Parkes: a few tracks, many hours of timing, and a receiver that changes.

Each night is one of `nights`, so the signal shares no code with the fit.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from night_files import DAY, TRANSIT, Writer
from night_signals import through, turn
from nights import DIODE_HOURS, Night
from numpy.random import Generator

import jaxpolcal

_SIDEREAL_DAY = 86164.0905  # seconds
_UNIT = 2000.0  # mJy, in which a night's signals are counted
_HYDRA = [0.0295, -0.0139, -0.0843, -0.9176, 1.7795]  # log10(Jy), in powers of log10(GHz)
_OF_THE_PULSAR = "pulse", "other mode", "evolution"


@dataclass(frozen=True)
class Visit(Night):
    """One night of a year. Unless it is a track, it lasts an hour."""

    day: int = 0
    pulsar: str = "J0437-4715"
    start: float = -4.0  # hours from transit
    scans: Sequence[float] = ()  # of the diode, in the same hours
    candle: bool = False
    feed: Any = None  # ε0, θ0, ε1 and θ1 (4, channels)
    diode: Any = None  # the Jones matrix that acts on the usual one
    gain: float = 1.0
    rotation_measure: float = 0.0  # of that night's ionosphere
    changed_pulse: float = 0.0  # as `mode_depth`

    def _random(self, purpose: str) -> Generator:
        owner = self.pulsar if purpose in _OF_THE_PULSAR else self.day
        return super()._random(f"{purpose} {owner}")

    @cached_property
    def seconds(self) -> np.ndarray:
        return np.full(self.subintegrations, 1200 if self.start == -4 else 900)

    @cached_property
    def _hours(self) -> np.ndarray:
        return self.start + (self.seconds.cumsum() - self.seconds / 2) / 3600

    @property
    def _later(self) -> int:
        return round(self.day * _SIDEREAL_DAY)

    @property
    def times(self) -> np.ndarray:
        return super().times + self._later / 86400

    def _components(self, change: float) -> tuple[np.ndarray, ...]:
        return super()._components(change + self.changed_pulse)

    def _turned(self, coherency: np.ndarray, row: int) -> np.ndarray:
        angle = -self.rotation_measure * (299.792458 / self.frequency[:, None]) ** 2
        return super()._turned(through(turn(1 if self.circular else 3, angle), coherency), row)

    def _feed(self, hours: float) -> np.ndarray:
        first, second = (turn(2, e) @ turn(3, t) for e, t in self.feed.reshape(2, 2, -1))
        return np.stack([first[:, 0], second[:, 1]], axis=1)

    def _amplifiers(self, hours: float, seconds: float) -> np.ndarray:
        return self.gain * super()._amplifiers(hours, seconds)

    @property
    def _steady_diode(self) -> np.ndarray:
        return through(self.diode, super()._steady_diode)

    @property
    def _candle(self) -> np.ndarray:
        return 1000 / _UNIT * 10 ** np.polyval(_HYDRA, np.log10(self.frequency / 1000))

    @property
    def name(self) -> str:
        return f"d{self.day:04}/psr.ar"

    def write(self, folder: Path) -> Path:
        (night := (folder / self.name).parent).mkdir(parents=True)
        spin = max(round(self.pulses / self.seconds.mean()), 1) if self.pulses else 100
        writer = Writer(
            self.frequency, self.circular, self._declination, spin, self._later, self.pulsar
        )
        rows = np.stack([self._pulsar(row) for row in range(self.subintegrations)])
        writer.scan(folder / self.name, "PSR", self._hours, self.seconds, rows)
        scans = {f"cal{k}.cf": ("CAL", hours) for k, hours in enumerate(self.scans)}
        scans |= {"on.cf": ("FON", 4.2), "off.cf": ("FOF", 4.3)} if self.candle else {}
        for name, (mode, start) in scans.items():
            hours = start + np.array([0.5, 1.5]) / 60
            rows = np.stack([self._diode(mode, x) for x in hours])
            writer.scan(night / name, mode, hours, np.full(2, 60), rows)
        return night


class Score(NamedTuple):
    """Each has a value for each night, and is NaN where the campaign gives none."""

    era: np.ndarray
    error: np.ndarray  # in the gain-free Mueller matrix of a typical channel, at its worst time
    expected_error: np.ndarray
    flux: np.ndarray  # the fraction by which flux density is out
    flux_error: np.ndarray
    verdict: np.ndarray


@dataclass(frozen=True)
class Year:
    """Times are days from its start."""

    seed: int = 0
    tracks: Sequence[int] = (2, 95, 200, 320)
    candles: Sequence[int] = (2, 320)  # the nights that have Hydra A too
    timing: Sequence[int] = tuple(range(14, 365, 28))
    without_diode: Sequence[int] = ()
    without_standard: Sequence[int] = ()  # the nights of a pulsar that is never tracked
    effects: Mapping[str, Any] = field(default_factory=dict)  # of `Night`, on every one

    changes: Sequence[int] = ()  # of the feed and of the diode
    change: float = 4.0  # degrees, the most by which each of the feed's angles then moves
    turned_only: bool = False  # the receptors stay as orthogonal, and the diode stays as it was
    diode_phase: float = 0.0  # degrees, by which it is always away from what the header says
    new_diode: Sequence[int] = ()  # days on which only its strength changes
    slow_change: float = 0.0  # degrees in the year, the most of each of the feed's angles
    seasons: float = 0.0  # the same, as the amplitude of a yearly cycle
    unsteady_diode: float = 0.0  # degrees of its balance and its phase, from night to night
    diode_faults: Sequence[int] = ()  # nights on which it is 3° unbalanced, and 20% weak
    ionosphere: float = 0.5  # rad/m², from night to night
    pulse_change: int | None = None  # the day from which the pulse is 10% different

    def era(self, day: int) -> int:
        return 1 + sum(x <= day for x in {*self.changes, *self.new_diode})

    def mjd(self, day: float) -> float:
        return DAY + (TRANSIT + day * _SIDEREAL_DAY) / 86400

    def _random(self, *purpose: object) -> Generator:
        return np.random.default_rng([self.seed, *str(purpose).encode()])

    def _angles(self, purpose: object, degrees: float, like: Night) -> np.ndarray:
        mean, cycles, phase = self._random(purpose).uniform(-1, 1, (3, 4, 1))
        across = np.arange(like.channels) / like.channels
        angles = np.radians(degrees) * (
            0.8 * mean + 0.2 * np.sin(np.pi * (2 * cycles * across + phase))
        )
        return angles * [[1], [like.circular], [1], [1]]

    def _visit(self, day: int) -> Visit:
        effects = {"channels": 8, "drift": 0.5, **self.effects}
        like, random, tracked = Night(**effects), self._random("night", day), day in self.tracks
        feed = (
            self._angles("feed", 6, like) + self._angles("slow", self.slow_change, like) * day / 365
        )
        feed += self._angles("seasons", self.seasons, like) * np.sin(2 * np.pi * day / 365)
        strength, own = 1.0, np.radians(self.unsteady_diode) * random.standard_normal(2) @ [1, 1j]
        own += np.radians(self.diode_phase)
        for change in (x for x in self.changes if x <= day):
            step = self._angles(change, self.change, like)
            feed += step[0] * np.array([[1], [0], [1], [0]]) if self.turned_only else step
            if not self.turned_only:
                strength *= self._random("strength", change).uniform(0.7, 1.4)
                own += self._random("diode", change).uniform(-0.02, 0.02, 2) @ [
                    not like.circular,
                    1j,
                ]
        strength *= 1.25 ** sum(x <= day for x in self.new_diode)
        if day in self.diode_faults:
            strength, own = 0.8 * strength, own + 1j * np.radians(3)
        start = -4.0 if tracked else int(random.integers(-14, 11)) / 4
        scans = DIODE_HOURS if tracked else [start - 0.05]
        changed = self.pulse_change is not None and day >= self.pulse_change
        return Visit(
            **effects,
            seed=self.seed,
            subintegrations=24 if tracked else 4,
            day=day,
            pulsar="J0437-4700" if day in self.without_standard else "J0437-4715",
            start=start,
            scans=() if day in self.without_diode else scans,
            candle=day in self.candles,
            feed=feed,
            diode=np.sqrt(strength) * turn(1, own),
            gain=random.uniform(0.8, 1.3),
            rotation_measure=self.ionosphere * random.standard_normal(),
            changed_pulse=0.1 * changed,
        )

    @cached_property
    def visits(self) -> list[Visit]:
        return [self._visit(day) for day in sorted({*self.tracks, *self.timing})]

    def write(self, folder: Path) -> Path:
        for visit in self.visits:
            visit.write(folder)
        return folder

    def score(self, table: Any, output: Path) -> Score:
        """Of what `campaign` returned and wrote."""
        rows, scores = {row["file"]: row for row in table}, []
        for visit in self.visits:
            row, error, flux = rows[visit.name], np.nan, np.nan
            if row["solution"]:
                solution = jaxpolcal.load_solution(path := output / row["solution"])
                error = np.nanmedian(visit.errors(solution))
            if row["unit"] == "mJy":
                diode = jaxpolcal.load_flux_scale(path.with_suffix(".fluxcal")).diode.sum(0)
                ratio = visit.true_response[..., 0, 0] / solution.mueller(visit.times)[..., 0, 0]
                flux = np.nanmedian(ratio.mean(0) * diode / _UNIT) - 1
            era, stated, of_flux = (
                row[x] or np.nan for x in ("era", "expected_error", "flux_error")
            )
            scores.append((era, error, stated, flux, of_flux, row["verdict"]))
        return Score(*map(np.array, zip(*scores)))
