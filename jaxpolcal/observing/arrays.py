"""Measurements that are already in memory."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np
from jaxtyping import Float

from jaxpolcal.errors import CalibrationError
from jaxpolcal.formats.receiver import Receiver
from jaxpolcal.model.measurements import Circumstances, Levels, Setting, Track
from jaxpolcal.model.names import DIODE
from jaxpolcal.observing.invariant import normalize, normalized_track
from jaxpolcal.observing.noise import diagonal_whitening
from jaxpolcal.observing.reduction import Reduced, first_weights, relative_flux
from jaxpolcal.observing.run import (
    Run,
    Source,
    bare_header,
    choose_epoch,
    join_levels,
    no_levels,
)
from jaxpolcal.observing.settings import make_setting, some_rows
from jaxpolcal.observing.states import Profile, most_linear


@dataclass(frozen=True, eq=False)
class Observations:
    """n observations of one source, for `solve` to fit in place of files. Angles are in radians.

    Attributes:
        stokes: I, Q, U, V (channels, n, 4), or (channels, n, states, 4) for a source with several
            states, such as the bins of a pulse. NaN flags an observation.
        errors: Standard errors that broadcast to (channels, n, 4).
        parallactic_angle: (n,), as are `time` (MJD), `hour_angle`, `elevation`, `feed_angle` and
            `declination`.
        frequency: (channels,) MHz.
        kind: "source" is tracked, and has an unknown flux in each observation. "diode" is the
            diode's on minus off. "candle" is the sky towards a flux calibrator, and
            "candle+diode" is the same with the diode on.
        name: Observations of one name are of one source.
        circular: Whether the feeds are circular.
    """

    stokes: Any
    errors: Any
    parallactic_angle: Any = 0.0
    time: Any = np.nan
    hour_angle: Any = np.nan
    elevation: Any = np.nan
    feed_angle: Any = 0.0
    frequency: Any = 0.0
    kind: Literal["source", "diode", "candle", "candle+diode"] = "source"
    name: str = ""
    circular: bool = False
    declination: Any = np.nan

    @property
    def _source(self) -> Source:
        if self.kind not in ("source", "diode", "candle", "candle+diode"):
            raise CalibrationError(f"Observations: unknown kind {self.kind!r}")
        if self.kind == "source":
            return Source(self.name or "source", "tracked")
        if self.kind == "diode":
            return Source(DIODE, "diode")
        return Source(self.name or "candle", "candle")

    def _spread(self, field: str, *shape: int) -> np.ndarray:
        try:
            return np.broadcast_to(np.asarray(getattr(self, field), float), shape)
        except ValueError:
            raise CalibrationError(
                f"Observations: {field} has the shape {np.shape(getattr(self, field))}, "
                f"but stokes calls for {shape}"
            ) from None


@dataclass(frozen=True, eq=False)
class ArrayStates:
    """The `States` of observations that have several."""

    name: str
    setting: Setting
    stokes: Float[np.ndarray, "channels n 4 m"]  # in receptor order
    errors: Float[np.ndarray, "channels n 4"]  # infinite where flagged
    invariant: bool

    @property
    def times(self) -> np.ndarray:
        return self.setting.coordinates.time[0]

    def aligned(self) -> Self:
        return self

    def only(self, chosen: np.ndarray) -> Self:
        stokes, errors = self.stokes[:, chosen], self.errors[:, chosen]
        return replace(self, setting=some_rows(self.setting, chosen), stokes=stokes, errors=errors)

    def parts(self) -> list[slice]:
        return [slice(None)]

    def reduce(self, channels: slice) -> Reduced:
        whitening = diagonal_whitening(self.errors)
        flux = relative_flux(self.stokes[:, :, 0], self.errors[..., 0] ** -2.0)
        count, everywhere = np.full(len(flux), self.stokes.shape[-1]), np.ones(flux.shape, bool)
        track = Track(self.setting, whitening @ self.stokes, whitening, flux, count, everywhere)
        weight = first_weights(track.data, np.zeros(flux.shape), self.stokes.shape[-1])
        if self.invariant:
            errors = np.where(self.errors < np.inf, self.errors, np.nan)
            track = normalized_track(track, self.stokes, errors)
        return Reduced(track, weight, detected=np.ones(len(flux), bool))

    def profile(self, states: np.ndarray, _: np.ndarray | None) -> Profile:
        return states, np.eye(states.shape[-1])[most_linear(states)]


def _check(item: Observations, first: Observations) -> None:
    shape = np.shape(item.stokes)
    ranks = (3, 4) if item.kind == "source" else (3,)
    if len(shape) not in ranks or shape[-1] != 4 or 0 in shape:
        raise CalibrationError(
            f"Observations: stokes has the shape {shape}, but needs (channels, n, 4), or "
            "(channels, n, states, 4) for a source"
        )
    if (len(item.stokes), item.circular) != (len(first.stokes), first.circular):
        raise CalibrationError("Observations differ in their number of channels or their feeds")


def array_run(observations: Sequence[Observations], invariant: bool) -> Run:
    first = observations[0]
    for item in observations:
        _check(item, first)
    receiver = Receiver(first.circular, symmetry_angle=0.0 if first.circular else 45.0)
    frequency = first._spread("frequency", len(first.stokes))
    tracked = [item for item in observations if item.kind == "source"]
    times = np.concatenate([np.ravel(item.time) for item in tracked or observations])
    epoch = choose_epoch(times) if np.isfinite(times).all() else 0.0
    steady = [item for item in observations if np.ndim(item.stokes) == 3]
    sources = sorted(dict.fromkeys(o._source for o in steady), key=lambda s: s.kind != "diode")
    if any(s.kind == "candle" for s in sources) and sources[0].kind != "diode":
        raise CalibrationError("Observations of a flux calibrator need some of the diode too")

    tracks, levels = [], []
    for item in observations:
        setting, stokes, errors = _measurements(item, receiver, frequency, epoch)
        if np.ndim(item.stokes) == 4:
            tracks.append(ArrayStates(item._source.name, setting, stokes, errors, invariant))
            continue
        stokes, rows = stokes[..., 0], stokes.shape[:2]
        if invariant and item.kind == "source":
            stokes, errors = normalize(stokes, np.where(errors < np.inf, errors, np.nan))
        on = [s == item._source or (s.kind == "diode" and "diode" in item.kind) for s in sources]
        mix, fit_flux = np.ones((*rows, 1)) * on, np.full(rows, item.kind == "source")
        own = np.full(rows, sources.index(item._source) if "candle" in item.kind else -1)
        levels.append(Levels(setting, stokes, diagonal_whitening(errors), mix, fit_flux, own))
    names = [source.name for source in sources] + [track.name for track in tracks]
    if len(set(names)) < len(names):
        raise CalibrationError("Observations with several states each need a name of their own")
    return Run(
        frequency=frequency,
        receiver=receiver,
        header=bare_header(frequency, receiver, names[-1]),
        epoch=epoch,
        sources=tuple(sources),
        levels=join_levels(levels) if levels else no_levels(setting),
        tracks=tuple(tracks),
        angles=tuple(
            np.concatenate([_angle(o) for o in tracked if o._source == source])
            for source in dict.fromkeys(o._source for o in tracked)
        ),
        inputs=(),
    )


def _angle(item: Observations) -> np.ndarray:
    count = np.shape(item.stokes)[1]
    angle = item._spread("parallactic_angle", count) + item._spread("feed_angle", count)
    if not np.isfinite(angle).all():
        raise CalibrationError("Observations: a parallactic or feed angle is not finite")
    return angle if item.kind == "source" else np.zeros(count)


def _measurements(
    item: Observations, receiver: Receiver, frequency: np.ndarray, epoch: float
) -> tuple[Setting, np.ndarray, np.ndarray]:
    """The setting, Stokes parameters (channels, n, 4, m) in receptor order, and their errors."""
    channels, count = np.shape(item.stokes)[:2]
    stokes = np.asarray(item.stokes, float).reshape(channels, count, -1, 4)
    errors = item._spread("errors", channels, count, 4)
    if item.errors is None:
        raise CalibrationError("Observations: errors are needed; only a table may be without them")
    if np.any(errors <= 0):
        raise CalibrationError("Observations: an error is not positive")
    usable = (np.isfinite(stokes).all((2, 3)) & np.isfinite(errors).all(2))[..., None]
    fields = ("time", "parallactic_angle", "hour_angle", "elevation", "feed_angle", "declination")
    time, *angles = (item._spread(field, channels, count) for field in fields)
    frequencies = np.broadcast_to(frequency[:, None], time.shape)
    at = Circumstances(24 * (time - epoch), frequencies, *angles)
    setting = make_setting(at, np.broadcast_to(_angle(item), time.shape), receiver.projection())
    stokes = np.where(usable[..., None], stokes[..., receiver.order].swapaxes(2, 3), 0)
    return setting, stokes, np.where(usable, errors[..., receiver.order], np.inf)
