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
from jaxpolcal.observing.diode import measure_levels
from jaxpolcal.observing.geometry import Geometry, join_settings, projection
from jaxpolcal.observing.noise import diagonal_whitening
from jaxpolcal.observing.pulsar import Pulsar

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
    pulsars: tuple[Pulsar, ...]  # read a few channels at a time
    angles: tuple[np.ndarray, ...]  # of the feed on the sky, for each source that is tracked
    inputs: tuple[Path, ...]
    errors_known: bool = True

    def named(self, kind: str) -> list[str]:
        return [source.name for source in self.sources if source.kind == kind]

    def rows(self, name: str) -> np.ndarray:
        """(channels, n) 1 for each level that includes the source."""
        return self.levels.mix[..., [source.name for source in self.sources].index(name)]

    @property
    def span(self) -> tuple[float, float]:
        """Of the pulsar observations, in hours from the epoch."""
        times = np.concatenate([pulsar.times for pulsar in self.pulsars] or [[0.0]])
        return float(times.min()), float(times.max())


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
    parts = []
    if of("diode"):
        high, low = measure_levels(of("diode"))
        parts.append((setting(of("diode")), high.minus(low), [0]))
    for k, archive in enumerate(of("candle-on"), 1):
        sources.append(Source(f"candle{k}" if len(of("candle-on")) > 1 else "candle", "candle"))
        high, low = measure_levels([archive])
        parts += [(setting([archive]), high, [0, k]), (setting([archive]), low, [k])]

    if parts:
        mix = [
            np.isin(range(len(sources)), on) + 0 * level.stokes[..., :1] for _, level, on in parts
        ]
        levels = Levels(
            join_settings([part[0] for part in parts]),
            np.concatenate([level.stokes for _, level, _ in parts], axis=1),
            np.concatenate([level.whitening() for _, level, _ in parts], axis=1),
            np.concatenate(mix, axis=1),
        )
    else:
        levels = no_levels(setting(main[:1]))
    return Run(
        frequency=np.median([archive.frequency for archive in main], axis=0),
        receiver=main[0].receiver,
        header=main[0].primary.text,
        epoch=epoch,
        sources=tuple(sources),
        levels=levels,
        pulsars=pulsars,
        angles=tuple(pulsar.angles for pulsar in pulsars),
        inputs=tuple(archive.path for archive in archives if archive.kind != "candle-off"),
    )


def no_levels(setting: Setting) -> Levels:
    """Weightless stand-ins, for a run without steady sources."""
    shape = setting.projection.shape[:2]
    return Levels(setting, np.zeros((*shape, 4)), np.zeros((*shape, 4, 4)), np.zeros((*shape, 0)))


def table_run(tables: Mapping[Path, StokesTable], receiver: Receiver) -> Run:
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
    if fractional:
        errors[:, 0] = np.inf

    frequency, channel = np.unique(frequencies, return_inverse=True)
    members = [np.flatnonzero(channel == k) for k in range(len(frequency))]
    longest = max(map(len, members))
    rows = np.stack([np.pad(member, (0, longest - len(member)), "edge") for member in members])
    present = np.arange(longest) < np.array([len(member) for member in members])[:, None]
    names = list(dict.fromkeys(labels.tolist()))
    order = [0, 3, 1, 2] if receiver.circular else [0, 1, 2, 3]
    unknown = np.full(rows.shape, np.nan)
    coordinates = Coordinates(
        unknown, frequencies[rows], angle[rows], unknown, unknown, np.zeros(rows.shape)
    )
    levels = Levels(
        Setting(coordinates, projection(receiver, angle[rows])),
        stokes[rows][..., order],
        diagonal_whitening(errors[rows][..., order]) * present[..., None, None],
        (labels[rows][..., None] == names).astype(float),
        fit_flux=not fractional,
        fractional=fractional,
    )
    return Run(
        frequency=frequency,
        receiver=receiver,
        header=bare_header(frequency, receiver, names[0]),
        epoch=0.0,
        sources=tuple(Source(name, "tracked") for name in names),
        levels=levels,
        pulsars=(),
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
