"""The archives of one band as a run."""

import logging
from collections.abc import Sequence

import numpy as np

from jaxpolcal.errors import CalibrationError
from jaxpolcal.formats.archive import Archive
from jaxpolcal.model.measurements import Coordinates, Levels, Setting
from jaxpolcal.observing.diode import Level, measure_levels
from jaxpolcal.observing.geometry import Geometry, join_settings
from jaxpolcal.observing.pulsar import Pulsar
from jaxpolcal.observing.run import DIODE, Run, Source, choose_epoch, join_levels, no_levels
from jaxpolcal.observing.states import Harmonics

log = logging.getLogger(__name__)


def archive_run(archives: Sequence[Archive], with_off: bool, after_feed: bool, reject: bool) -> Run:
    """`with_off` includes the pointings beside a flux calibrator. `after_feed` is for a diode
    that is injected between the feed and the amplifiers. `reject` leaves out the diode's spikes."""

    def of(kind: str) -> list[Archive]:
        return [archive for archive in archives if archive.kind == kind]

    diodes, on, off = of("diode"), of("candle-on"), of("candle-off")
    for archive in [] if with_off else off:
        log.info(f"passed over {archive.path}: off the candle, so only --assume on-off-v uses it")
    off = off if with_off else []
    main = of("pulsar") or diodes
    if not main or (on + off and not diodes):
        raise CalibrationError(
            f"{(on or archives)[0].path}: a flux calibrator has gains of its own, so it is of use "
            "only beside a plain observation of the diode, and there is none. If this is one, use "
            "--set OBS_MODE=CAL"
        )
    epoch = choose_epoch(np.concatenate([archive.times for archive in main]))
    names = dict.fromkeys(archive.source for archive in of("pulsar"))
    pulsars = tuple(Pulsar([a for a in main if a.source == name], epoch) for name in names)
    sources = [Source(DIODE, "diode")] if diodes else []
    for label, group in (("candle", on), ("off", off)):
        numbers = range(1, len(group) + 1) if group[1:] else [""] * len(group)
        sources += [Source(f"{label}{number}", "candle") for number in numbers]

    spikes: list[int] = []

    def setting(group: Sequence[Archive]) -> Setting:
        return join_settings([Geometry(a).setting(epoch, slice(None)) for a in group])

    def levels(group: Sequence[Archive], level: Level, lit: list[int], owner: int) -> Levels:
        spikes.append(level.spikes.sum())
        shape, seen = level.bins.shape, setting(group)
        if shape[1] == 1:
            at = Coordinates(*(values.mean(1, keepdims=True) for values in seen.coordinates))
            seen = Setting(at, seen.projection[:, :1])
        if after_feed and lit == [0]:
            unturned = main[0].receiver.projection(np.zeros(shape), basis=False)
            seen = seen._replace(projection=unturned)
        mix = np.ones((*shape, 1)) * np.isin(range(len(sources)), lit)
        no_flux, own = np.zeros(shape, bool), np.full(shape, owner)
        return Levels(seen, level.stokes, level.whitening(), mix, no_flux, own)

    parts = []
    if diodes and pulsars:
        high, low = measure_levels(diodes, reject)
        parts.append(levels(diodes, high.minus(low), [0], -1))
    for archive in [] if pulsars else diodes:
        high, low = measure_levels([archive], reject)
        parts.append(levels([archive], high.averaged().minus(low.averaged()), [0], -1))
    for k, archive in enumerate(on + off, 1):
        high, low = measure_levels([archive], reject)
        # The two levels are independent. Their difference is used only if it has a path of its own.
        first = (high.minus(low), [0]) if after_feed else (high, [0, k])
        parts += [levels([archive], *first, k), levels([archive], low, [k], k)]
    return Run(
        frequency=np.median([archive.frequency for archive in main], axis=0),
        receiver=main[0].receiver,
        header=main[0].primary.text,
        epoch=epoch,
        sources=tuple(sources),
        levels=join_levels(parts) if parts else no_levels(setting(main[:1])),
        tracks=tuple(map(Harmonics, pulsars)),
        angles=tuple(pulsar.angles for pulsar in pulsars),
        inputs=tuple(archive.path for archive in [*of("pulsar"), *diodes, *on, *off]),
        bandwidth=main[0].bandwidth,
        diode_starts=tuple(24 * (_start(archive) - epoch) for archive in diodes),
        spikes=int(sum(spikes)),
        after_feed=after_feed,
        basis_corrected=any(archive.corrected("FD_CORR") for archive in diodes),
    )


def _start(archive: Archive) -> float:
    seconds = archive.optional("TSUBINT")
    return archive.times[0] - (0 if seconds is None else np.nan_to_num(seconds[0]) / 2 / 86400)
