"""What is known of each observation, in the solver's order: the levels, then each track."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpolcal.fitting.drift import nights
from jaxpolcal.fitting.plan import Plan
from jaxpolcal.observing.run import diode_rows
from jaxpolcal.observing.states import pulsar_of


class Rows(NamedTuple):
    times: Float[np.ndarray, " rows"]  # hours from the epoch
    night: Int[np.ndarray, " rows"]
    track: Int[np.ndarray, " rows"]  # which track it is of, or −1 for a level
    sky: Bool[np.ndarray, " rows"]  # of a source that is tracked across the sky
    diode: Bool[np.ndarray, " rows"]  # of the diode alone, at the usual gains
    candle: Bool[np.ndarray, " rows"]  # on or beside a flux calibrator, with gains of its own
    lengths: Float[np.ndarray, " rows"]  # hours, of a pulsar's sub-integration; otherwise 0

    @property
    def drifting(self) -> Bool[np.ndarray, " rows"]:
        """All but a flux calibrator's, which have gains of their own."""
        return self.sky | self.diode

    def in_order(self, chosen: Bool[np.ndarray, " rows"]) -> Int[np.ndarray, " n"]:
        """The chosen rows, in order of time."""
        return np.flatnonzero(chosen)[np.argsort(self.times[chosen], kind="stable")]


def find_rows(plan: Plan) -> Rows:
    """Times are the same in every channel, except in a table, which has none."""
    run, levels = plan.run, plan.run.levels
    parts = [levels.setting.coordinates.time[0], *(track.times for track in run.tracks)]
    times = np.concatenate(parts)
    track = np.repeat(np.arange(len(parts)) - 1, [len(part) for part in parts])
    sky, diode, candle = track >= 0, np.zeros(len(times), bool), np.zeros(len(times), bool)
    candle[track < 0] = levels.own_gains[0] >= 0
    sky[track < 0] = levels.mix[0] @ [source.kind == "tracked" for source in run.sources]
    if run.named("diode"):
        diode[track < 0] = diode_rows(levels)[0]
    starts = [start for start, _ in nights(run)] if np.isfinite(times).all() else [-np.inf]
    night, lengths = np.searchsorted(starts, times, "right") - 1, np.zeros(len(times))
    for k, pulsar in enumerate(map(pulsar_of, run.tracks)):
        lengths[track == k] = pulsar.lengths if pulsar else 0
    return Rows(times, night, track, sky, diode, candle, lengths)
