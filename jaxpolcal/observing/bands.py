"""Sorts archives into bands, and puts those of one band on the same channels."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import fft

from jaxpolcal.errors import CalibrationError
from jaxpolcal.formats.archive import Archive
from jaxpolcal.formats.receiver import Receiver
from jaxpolcal.formats.scan import Scan
from jaxpolcal.observing.channels import band_edges, channel_width, pair_channels
from jaxpolcal.observing.pulsar import dispersion_turns

log = logging.getLogger(__name__)

_SHARED = 0.5  # of the narrower band; neighbouring bands may share their edges
_SAME_WIDTH = 0.1  # the fraction by which equal channels may differ in width


def describe_band(frequency: np.ndarray) -> str:
    return f"{len(frequency)} channels from {frequency[0]:g} to {frequency[-1]:g} MHz"


def width_of(archive: Scan) -> float:
    return channel_width(archive.frequency, archive.bandwidth)


def _edges(archive: Archive) -> tuple[float, float]:
    return band_edges(archive.frequency, width_of(archive))


def overlap(first: Archive, second: Archive) -> bool:
    (low, high), (bottom, top) = _edges(first), _edges(second)
    return min(high, top) - max(low, bottom) > _SHARED * min(high - low, top - bottom)


def _leading(archives: Sequence[Archive]) -> list[Archive]:
    """Those that set the bands and their channels: the pulsars, or else the diodes."""
    kinds = ([x for x in archives if x.kind == kind] for kind in ("pulsar", "diode"))
    return next(filter(None, kinds), list(archives))


def split_bands(archives: Sequence[Archive], alike: bool = True) -> list[list[Archive]]:
    """The archives of each band, in order of frequency. A calibrator may serve several.

    With `alike`, those of a band must have been observed in one way, and get the same channels.
    """
    widest: list[Archive] = []
    for archive in sorted(
        _leading(archives) if alike else archives, key=lambda x: -np.ptp(_edges(x))
    ):
        if not any(overlap(archive, other) for other in widest):
            widest.append(archive)
    widest.sort(key=lambda archive: archive.frequency.mean())
    bands = [[x for x in archives if overlap(x, first)] for first in widest]
    if not alike:
        return bands
    for archive in archives:
        if not any(overlap(archive, first) for first in widest):
            cause = f"the first has no {widest[0].kind} observation"
            raise _mismatch(archive, widest[0], cause)
    diodes = [archive for archive in archives if archive.kind == "diode"]
    for band in bands:
        if diodes and not any(archive.kind == "diode" for archive in band):
            raise _mismatch(band[0], diodes[0], "the first has no diode observation")
        for archive in band:
            check_receiver(archive.path, archive.receiver, band[0].path, band[0].receiver)
    return list(map(_on_common_channels, bands))


def check_receiver(label: object, ours: Receiver, other: object, theirs: Receiver) -> None:
    """FD_XYPH may differ: it describes the diode, and is no part of the measurement equation."""
    if np.allclose(ours.projection(), theirs.projection(), rtol=0, atol=1e-6):
        return
    key = next(key for key, value in ours.cards.items() if value != theirs.cards[key])
    value, wanted = ours.cards[key], theirs.cards[key]
    raise CalibrationError(
        f"{label}: has {key} = {value}, but {other} has {key} = {wanted}. If the first is "
        f"wrong, --set {key}={wanted} overrides it"
    )


def _mismatch(archive: Archive, other: Archive, cause: str) -> CalibrationError:
    return CalibrationError(
        f"{archive.path}: mismatched bands: DAT_FREQ gives {describe_band(archive.frequency)}, "
        f"{other.path} has {describe_band(other.frequency)}, and {cause}"
    )


def _on_common_channels(band: Sequence[Archive]) -> list[Archive]:
    """The channels are those of the coarsest leading archive, carried on over the others' bands."""
    leading = _leading(band)
    width = max(map(width_of, leading))
    coarsest = [x for x in leading if width_of(x) > (1 - _SAME_WIDTH) * width]
    model = max(coarsest, key=lambda archive: archive.channels)
    frequency, width = model.frequency, width_of(model)
    low, high = np.sort([edge for archive in leading for edge in _edges(archive)])[[0, -1]]
    below = np.arange(frequency.min() - width, low, -width)[::-1]
    above = np.arange(frequency.max() + width, high, width)
    step = -1 if frequency[-1] < frequency[0] else 1
    frequency = np.concatenate([below, frequency[::step], above])[::step]
    if others := sum(not x.same_channels(frequency) for x in band):
        log.info(f"{others} file(s) are put on {describe_band(frequency)}, after {model.path}")
    return [x if x.same_channels(frequency) else Rechannelled(x, frequency, model) for x in band]


class Rechannelled(Archive):
    """An archive as if it had other channels, which are paired with its own as in `apply`."""

    def __init__(self, archive: Archive, frequency: np.ndarray, model: Archive):
        for name in ("to_receptors", "bandwidth", "spin"):  # which depend on its own band
            getattr(archive, name)
        vars(self).update(vars(archive))
        self._own, self.channels = archive, len(frequency)
        valid = np.any(archive.usable, axis=0)
        self._pairing = pair_channels(
            archive.frequency, width_of(archive), valid, frequency, width_of(model)
        )
        sources, weight = self._pairing.sources, self._pairing.weight
        shape = archive.table.rows, archive.polarizations, self.channels
        present = archive.usable[:, sources] | (weight == 0)
        self._weight = weight * (
            present.all(-1)[..., None] if self._pairing.interpolated else present
        )
        total = self._weight.sum(-1, keepdims=True)
        self._weight /= np.where(total > 0, total, 1)
        self.usable, self.frequency = total[..., 0] > 0, frequency
        self.frequencies = np.broadcast_to(frequency, self.usable.shape)
        self.scales, self.offsets = np.ones(shape, np.float32), np.zeros(shape, np.float32)
        if not (archive.corrected("DEDISP") or archive.corrected("RM_CORR")):
            self.centre_frequency = model.centre_frequency

    def samples(
        self, rows: slice = slice(None), channels: slice = slice(None)
    ) -> Float[np.ndarray, "rows polarizations channels bins"]:
        own, sources = self._own, self._pairing.sources[channels]
        read = slice(sources.min(), sources.max() + 1)
        stored, total = own.samples(rows, read), np.zeros(())
        for index, weight in zip(sources.T, np.moveaxis(self._weight[rows, channels], -1, 0)):
            scales, offsets = (x[rows][:, :, index, None] for x in (own.scales, own.offsets))
            with np.errstate(invalid="ignore", over="ignore"):
                values = stored[:, :, index - read.start] * scales.astype(float) + offsets
                values = self._dedispersed(values, rows, channels, index)
                weight = weight[:, None, :, None]
                total = total + np.where(weight != 0, weight * values, 0)
        return total

    def _dedispersed(self, values: np.ndarray, rows: slice, channels: slice, index: Any) -> Any:
        """Each pulse as it would arrive at the frequency of the channel that it goes into."""
        if self.kind != "pulsar":
            return values
        own, target = (dispersion_turns(self, x) for x in (self._own.frequencies, self.frequencies))
        late = (own[rows][:, index] - target[rows, channels])[:, None, :, None]
        ramp = np.exp(2j * np.pi * late * np.arange(self.bins // 2 + 1))
        return fft.irfft(fft.rfft(values) * ramp, self.bins) if late.any() else values
