"""Everything observed in one band, ready to be fitted."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from jaxpolcal.errors import CalibrationError
from jaxpolcal.formats.archive import Archive
from jaxpolcal.formats.fits import escape, primary_bytes
from jaxpolcal.formats.receiver import Receiver
from jaxpolcal.formats.table import StokesTable
from jaxpolcal.measurements import Coordinates, Levels, Setting
from jaxpolcal.observing.diode import Level, measure_levels
from jaxpolcal.observing.geometry import Geometry, join_settings
from jaxpolcal.observing.invariant import normalize
from jaxpolcal.observing.noise import diagonal_whitening
from jaxpolcal.observing.pulsar import Pulsar
from jaxpolcal.observing.states import Harmonics, States

log = logging.getLogger(__name__)

DIODE = "diode"


class Source(NamedTuple):
    """A steady source. A candle is the sky towards a flux calibrator, system noise included."""

    name: str
    kind: Literal["diode", "candle", "tracked"]


@dataclass(frozen=True)
class Run:
    frequency: np.ndarray  # (channels,) MHz
    receiver: Receiver
    header: bytes  # the primary header that the solution inherits
    epoch: float  # MJD
    sources: tuple[Source, ...]
    levels: Levels  # for every channel
    tracks: tuple[States, ...]  # read a few channels at a time
    angles: tuple[np.ndarray, ...]  # of the feed on the sky, for each source that is tracked
    inputs: tuple[Path, ...]
    errors_known: bool = True
    bandwidth: float = 0.0  # MHz, where the input states it

    def named(self, kind: str) -> list[str]:
        return [source.name for source in self.sources if source.kind == kind]

    def rows(self, name: str) -> np.ndarray:
        """(channels, n) 1 for each level that includes the source."""
        return self.levels.mix[..., [source.name for source in self.sources].index(name)]

    @property
    def span(self) -> tuple[float, float]:
        """Of the tracked sources, in hours from the epoch."""
        tracked = sum(map(self.rows, self.named("tracked")), np.zeros(self.levels.fit_flux.shape))
        steady = self.levels.setting.coordinates.time[tracked > 0]
        times = np.concatenate([steady, *(track.times for track in self.tracks)])
        times = times[np.isfinite(times)]
        return (float(times.min()), float(times.max())) if len(times) else (0.0, 0.0)


def join_levels(parts: Sequence[Levels]) -> Levels:
    arrays = (np.concatenate(field, axis=1) for field in zip(*(part[1:5] for part in parts)))
    return Levels(join_settings([part.setting for part in parts]), *arrays)


def archive_run(archives: Sequence[Archive]) -> Run:
    def of(kind: str) -> list[Archive]:
        return [archive for archive in archives if archive.kind == kind]

    for archive in of("candle-off"):
        log.info(f"passed over {archive.path}: off the flux calibrator, so of no use to the fit")
    main = of("pulsar") or of("diode")
    if not main or (of("candle-on") and not of("diode")):
        raise CalibrationError(
            f"{(of('candle-on') or archives)[0].path}: a flux calibrator has gains of its own, so "
            "it is of use only beside a plain observation of the diode, and there is none"
        )
    times = np.concatenate([archive.times for archive in main])
    epoch = float(times.min() + times.max()) / 2
    names = dict.fromkeys(archive.source for archive in of("pulsar"))
    pulsars = tuple(Pulsar([a for a in main if a.source == name], epoch) for name in names)

    def setting(group: Sequence[Archive]) -> Setting:
        return join_settings([Geometry(a).setting(epoch, slice(None)) for a in group])

    sources = [Source(DIODE, "diode")] if of("diode") else []
    candles = of("candle-on")
    sources += [
        Source(f"candle{k + 1 if candles[1:] else ''}", "candle") for k in range(len(candles))
    ]

    def levels(group: Sequence[Archive], level: Level, on: list[int]) -> Levels:
        mix = np.ones((*level.bins.shape, 1)) * np.isin(range(len(sources)), on)
        return Levels(setting(group), level.stokes, level.whitening(), mix, level.bins < 0)

    parts = []
    if of("diode"):
        high, low = measure_levels(of("diode"))
        parts.append(levels(of("diode"), high.minus(low), [0]))
    for k, archive in enumerate(candles, 1):
        high, low = measure_levels([archive])
        parts += [levels([archive], high, [0, k]), levels([archive], low, [k])]
    return Run(
        frequency=np.median([archive.frequency for archive in main], axis=0),
        receiver=main[0].receiver,
        header=main[0].primary.text,
        epoch=epoch,
        sources=tuple(sources),
        levels=join_levels(parts) if parts else no_levels(setting(main[:1])),
        tracks=tuple(map(Harmonics, pulsars)),
        angles=tuple(pulsar.angles for pulsar in pulsars),
        inputs=tuple(archive.path for archive in archives if archive.kind != "candle-off"),
        bandwidth=main[0].bandwidth,
    )


def no_levels(setting: Setting) -> Levels:
    """Weightless stand-ins, for a run without steady sources."""
    shape = setting.projection.shape[:2]
    arrays = (np.zeros((*shape, *rest)) for rest in [(4,), (4, 4), (0,)])
    return Levels(setting, *arrays, np.zeros(shape, bool))  # type: ignore[call-arg]


def table_run(tables: Mapping[Path, StokesTable], receiver: Receiver, invariant: bool) -> Run:
    """Each frequency is a channel. Tables that name no source each have one of their own."""
    first, *others = tables
    for path in others:
        if tables[path].layout != tables[first].layout:
            raise CalibrationError(
                f"{path}: has {tables[path].layout}, but {first} has {tables[first].layout}"
            )
    for note in (note for table in tables.values() for note in table.notes):
        log.info(note)
    fractional, errors_known = tables[first].fractional, tables[first].errors is not None
    labels = np.concatenate(
        [
            np.where(table.source == "", path.stem if others else "source", table.source)
            for path, table in tables.items()
        ]
    )
    angle, stokes, frequencies = (
        np.concatenate([getattr(table, field) for table in tables.values()])
        for field in ("parallactic_angle", "stokes", "frequency")
    )
    errors = np.concatenate(
        [np.ones_like(t.stokes) if t.errors is None else t.errors for t in tables.values()]
    )
    if invariant:
        if fractional or not errors_known:
            raise CalibrationError(f"{first}: the invariant interval needs I, Q, U, V with errors")
        stokes, errors = normalize(stokes, errors)
    if fractional:
        errors[:, 0] = np.inf

    frequency, channel = np.unique(frequencies, return_inverse=True)
    members = [np.flatnonzero(channel == k) for k in range(len(frequency))]
    longest = max(map(len, members))
    rows = np.stack([np.pad(member, (0, longest - len(member)), "edge") for member in members])
    present = np.arange(longest) < np.array([len(member) for member in members])[:, None]
    names = list(dict.fromkeys(labels.tolist()))
    unknown = np.full(rows.shape, np.nan)
    coordinates = Coordinates(
        unknown, frequencies[rows], angle[rows], unknown, unknown, np.zeros(rows.shape)
    )
    levels = Levels(
        Setting(coordinates, receiver.projection(angle[rows])),
        stokes[rows][..., receiver.order],
        diagonal_whitening(errors[rows][..., receiver.order]) * present[..., None, None],
        (labels[rows][..., None] == names).astype(float),
        fit_flux=np.full(rows.shape, not fractional),
        fractional=fractional,
    )
    return Run(
        frequency=frequency,
        receiver=receiver,
        header=bare_header(frequency, receiver, names[0]),
        epoch=0.0,
        sources=tuple(Source(name, "tracked") for name in names),
        levels=levels,
        tracks=(),
        angles=tuple(angle[labels == name] for name in names),
        inputs=tuple(tables),
        errors_known=errors_known,
    )


def bare_header(frequency: np.ndarray, receiver: Receiver, source: str) -> bytes:
    """The least that PSRCHIVE needs, for measurements that came without a header."""
    channels = len(frequency)
    return primary_bytes(
        {
            "HDRVER": "6.9",
            "FITSTYPE": "PSRFITS",
            **dict.fromkeys(["TELESCOP", "FRONTEND", "BACKEND"], "unknown"),
            **receiver.cards,
            "BE_PHASE": 1,
            "BE_DCC": 1,
            "OBS_MODE": "PSR",
            "OBSFREQ": float(frequency[0] + frequency[-1]) / 2,
            "OBSBW": float(frequency[-1] - frequency[0]) * channels / max(channels - 1, 1),
            "OBSNCHAN": channels,
            "SRC_NAME": escape(source)[:60],
            **dict.fromkeys(["STT_IMJD", "STT_SMJD", "STT_OFFS"], 0),
        }
    )
