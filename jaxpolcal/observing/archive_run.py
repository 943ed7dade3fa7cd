"""The archives of one band as a run."""

import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxpolcal.errors import CalibrationError
from jaxpolcal.formats.archive import Archive
from jaxpolcal.model.measurements import Circumstances, Levels, Setting
from jaxpolcal.model.names import DIODE
from jaxpolcal.observing.diode import Plateau, diode_fault, measure_plateaus
from jaxpolcal.observing.geometry import find_geometry
from jaxpolcal.observing.pulsar import Pulsar, open_pulsar
from jaxpolcal.observing.quasar import measure_quasar, quasar_scans
from jaxpolcal.observing.run import Run, Source, choose_epoch, join_levels, no_levels
from jaxpolcal.observing.settings import join_settings
from jaxpolcal.observing.states import Harmonics

log = logging.getLogger(__name__)

_TRANSMITTER, _CLEAR = 0.01, 5  # of the power, which gains do not differ by in minutes; and σ


class _Scan(NamedTuple):
    """A plateau of some diode archives, and what it is a measurement of."""

    archives: Sequence[Archive]
    plateau: Plateau
    lit: list[int]  # the sources that are on. The diode is source 0
    owner: int = -1  # the source whose own gains it was made with


def archive_run(archives: Sequence[Archive], with_off: bool, after_feed: bool, reject: bool) -> Run:
    """`with_off` includes the pointings beside a flux calibrator. `after_feed` is for a diode
    that is injected between the feed and the amplifiers. `reject` leaves out the diode's spikes."""

    if beacons := quasar_scans(archives):
        return _quasar_run(
            beacons, [x for x in archives if x not in beacons and x.kind == "pulsar"]
        )

    def of(kind: str) -> list[Archive]:
        return [archive for archive in archives if archive.kind == kind]

    diodes, on, off = of("diode"), of("candle-on"), of("candle-off")
    for archive in [] if with_off else off:
        log.info(f"passed over {archive.path}: off the candle, so only on-off-v uses it")
    off = off if with_off else []
    main = of("pulsar") or diodes
    if not main or (on + off and not diodes):
        raise CalibrationError(
            f"{(on or archives)[0].path}: a flux calibrator has gains of its own, so it is of use "
            "only beside a plain observation of the diode, and there is none. If this is one, use "
            "--set OBS_MODE=CAL"
        )
    epoch = choose_epoch(np.concatenate([archive.times for archive in main]))
    pulsars = _pulsars(of("pulsar"), epoch)
    sources = [Source(DIODE, "diode")] if diodes else []
    sources += [*_candles("candle", len(on)), *_candles("off", len(off))]
    scans = _diode_scans(diodes, bool(pulsars), reject)
    fault = ""
    if diodes and not any(scan.plateau.bins.any() for scan in scans):
        fault = diode_fault(diodes[0])
    for k, archive in enumerate(on + off, 1):
        high, low = measure_plateaus([archive], reject)
        if reject:
            quiet = ~_transmitting(low)
            high, low = (x._replace(bins=x.bins * quiet) for x in (high, low))
        # The two are independent. Their difference is used only if it has a path of its own.
        plateau, lit = (high.minus(low), [0]) if after_feed else (high, [0, k])
        scans += [_Scan([archive], plateau, lit, k), _Scan([archive], low, [k], k)]
    parts = [_levels(scan, len(sources), epoch, after_feed) for scan in scans]
    return Run(
        frequency=np.median([archive.frequency for archive in main], axis=0),
        receiver=main[0].receiver,
        header=main[0].primary.text,
        epoch=epoch,
        sources=tuple(sources),
        levels=join_levels(parts) if parts else no_levels(_setting(main[:1], epoch)),
        tracks=tuple(map(Harmonics, pulsars)),
        angles=tuple(pulsar.angles for pulsar in pulsars),
        inputs=tuple(archive.path for archive in [*of("pulsar"), *diodes, *on, *off]),
        bandwidth=main[0].bandwidth,
        diode_starts=tuple(24 * (_start(archive) - epoch) for archive in diodes),
        spikes=int(sum(scan.plateau.spikes.sum() for scan in scans)),
        after_feed=after_feed,
        basis_corrected=any(archive.corrected("FD_CORR") for archive in diodes),
        fault=fault and f"{diodes[0].path}: {fault}",
    )


def _transmitting(level: Plateau) -> Bool[np.ndarray, "channels n"]:
    """Where a scan has more power than in the channel's other sub-integrations, and the rest of the
    band does not. A flux calibrator has too few observations for the fit to tell good from bad."""
    power = np.ma.masked_where((level.bins < 2) | ~(level.stokes[..., 0] > 0), level.stokes[..., 0])
    change = np.ma.log(power) - np.ma.log(power).mean(1, keepdims=True)
    change -= np.ma.median(change, axis=0)
    noise = np.sqrt(2 * np.abs(level.covariance[..., 0, 0])) / power
    excess = change - change.min(1, keepdims=True)
    return np.ma.filled((excess > _TRANSMITTER) & (excess > _CLEAR * noise), False)


def _pulsars(archives: Sequence[Archive], epoch: float) -> tuple[Pulsar, ...]:
    names = dict.fromkeys(archive.source for archive in archives)
    return tuple(open_pulsar([x for x in archives if x.source == name], epoch) for name in names)


def _quasar_run(scans: Sequence[Archive], others: Sequence[Archive]) -> Run:
    main = others or scans
    epoch = choose_epoch(np.concatenate([archive.times for archive in main]))
    known, pulsars = measure_quasar(scans, epoch), _pulsars(others, epoch)
    return Run(
        frequency=np.median([archive.frequency for archive in main], axis=0),
        receiver=main[0].receiver,
        header=main[0].primary.text,
        epoch=epoch,
        sources=(Source(known.quasar.name, "tracked"),),
        levels=known.levels,
        tracks=tuple(map(Harmonics, pulsars)),
        angles=(known.angles[:1], *(pulsar.angles for pulsar in pulsars)),
        inputs=tuple(archive.path for archive in [*others, *scans]),
        bandwidth=main[0].bandwidth,
        known=known,
    )


def _candles(label: str, count: int) -> list[Source]:
    if count == 1:
        return [Source(label, "candle")]
    return [Source(f"{label}{k + 1}", "candle") for k in range(count)]


def _diode_scans(diodes: Sequence[Archive], with_pulsar: bool, reject: bool) -> list[_Scan]:
    """Beside a pulsar every sub-integration counts. Alone, each file is averaged, as by pac."""
    if diodes and with_pulsar:
        high, low = measure_plateaus(diodes, reject)
        return [_Scan(diodes, high.minus(low), [0])]
    scans = []
    for archive in diodes:
        high, low = measure_plateaus([archive], reject)
        scans.append(_Scan([archive], high.averaged().minus(low.averaged()), [0]))
    return scans


def _setting(archives: Sequence[Archive], epoch: float) -> Setting:
    return join_settings(
        [find_geometry(archive).setting(epoch, slice(None)) for archive in archives]
    )


def _levels(scan: _Scan, sources: int, epoch: float, after_feed: bool) -> Levels:
    shape, setting = scan.plateau.bins.shape, _setting(scan.archives, epoch)
    if shape[1] == 1:
        at = Circumstances(*(values.mean(1, keepdims=True) for values in setting.coordinates))
        setting = Setting(at, setting.angle[:, :1], setting.receptors[:, :1])
    if after_feed and scan.lit == [0]:
        unturned = scan.archives[0].receiver.projection(np.zeros((1, shape[1])), basis=False)
        setting = setting._replace(receptors=unturned)
    return Levels(
        setting=setting,
        data=scan.plateau.stokes,
        whitening=scan.plateau.whitening(),
        mix=np.ones((*shape, 1)) * np.isin(range(sources), scan.lit),
        fit_flux=np.zeros(shape, bool),
        own_gains=np.full(shape, scan.owner),
    )


def _start(archive: Archive) -> float:
    seconds = archive.optional("TSUBINT")
    return archive.times[0] - (0 if seconds is None else np.nan_to_num(seconds[0]) / 2 / 86400)
