"""What is known of each observation, in the solver's order: the levels, then each track."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpolcal.fitting.drift import nights
from jaxpolcal.fitting.plan import Plan
from jaxpolcal.observing.run import diode_rows
from jaxpolcal.observing.states import Harmonics
from jaxpolcal.solver.problem import Effect


class Rows(NamedTuple):
    times: Float[np.ndarray, " rows"]  # hours from the epoch
    night: Int[np.ndarray, " rows"]
    track: Int[np.ndarray, " rows"]  # which track it is of, or −1 for a level
    sky: Bool[np.ndarray, " rows"]  # of a source that is tracked across the sky
    diode: Bool[np.ndarray, " rows"]  # of the diode alone, at the usual gains
    seen: Bool[np.ndarray, "effects rows"]  # whether each effect is looked for in it

    @property
    def drifting(self) -> Bool[np.ndarray, " rows"]:
        """All but a flux calibrator's, which have gains of their own."""
        return self.sky | self.diode


def find_rows(plan: Plan) -> Rows:
    """Times are the same in every channel, except in a table, which has none."""
    run, levels = plan.run, plan.run.levels
    parts = [levels.setting.coordinates.time[0], *(track.times for track in run.tracks)]
    times = np.concatenate(parts)
    track = np.repeat(np.arange(len(parts)) - 1, [len(part) for part in parts])
    sky, diode = track >= 0, np.zeros(len(times), bool)
    sky[track < 0] = levels.mix[0] @ [source.kind == "tracked" for source in run.sources]
    if run.named("diode"):
        diode[track < 0] = diode_rows(levels)[0]

    seen = np.zeros((len(Effect), len(times)), bool)
    if plan.automatic:
        seen[Effect.GAIN] = diode | (sky & (plan.options.flux == "constant"))
        seen[Effect.DIFFERENTIAL_GAIN] = seen[Effect.DIFFERENTIAL_PHASE] = diode | sky
    if plan.rotating:
        seen[Effect.FLAT_ROTATION] = sky
        seen[Effect.FARADAY_ROTATION] = sky & np.all(run.frequency > 0)
    shiftable = [k for k, source in enumerate(run.tracks) if type(source) is Harmonics]
    seen[Effect.LAG] = np.isin(track, shiftable)
    starts = [start for start, _ in nights(run)] if np.isfinite(times).all() else [-np.inf]
    return Rows(times, np.searchsorted(starts, times, "right") - 1, track, sky, diode, seen)
