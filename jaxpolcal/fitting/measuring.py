"""Reads a band's tracks, a part at a time, and keeps only what the fit needs."""

import threading
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpolcal.fitting.plan import Plan
from jaxpolcal.observing.alignment import coarse_lags
from jaxpolcal.observing.reduction import Reduced
from jaxpolcal.observing.states import OfPulsar, States
from jaxpolcal.observing.template import Matched
from jaxpolcal.parallel import in_parallel
from jaxpolcal.solution.kinds import Finding
from jaxpolcal.solution.statements import Statement, state

# Bands take turns to be read, so that the first can be compiled and fitted in the meantime.
_reading = threading.Lock()
_READERS = 2  # parts in memory at once, so that the peak does not grow with the number of cores


class Measured(NamedTuple):
    plan: Plan  # with its tracks aligned
    reduced: tuple[Reduced, ...]
    findings: tuple[Statement, ...]


def reduce(source: States, progress: bool = False) -> Reduced:
    parts: list[Reduced] = []
    intensity: Any = None
    with _reading:
        for part in in_parallel(source.reduce, source.parts(), "reading", progress, _READERS):
            intensity = part.intensity if intensity is None else intensity + part.intensity
            parts.append(part._replace(intensity=None))
    joined = jax.tree.map(lambda *x: np.concatenate(x) if np.ndim(x[0]) else x[0], *parts)
    joined = joined._replace(intensity=intensity)
    if len(parts) == 1:
        return joined
    # What is the same in every channel stays as one.
    first: Any = parts[0].track.setting
    at = first.coordinates._replace(frequency=joined.track.setting.coordinates.frequency)
    setting = first._replace(coordinates=at, angle=joined.track.setting.angle)
    if isinstance(source, OfPulsar) and source.pulsar.has_beam_model:
        setting = setting._replace(receptors=joined.track.setting.receptors)
    return joined._replace(track=joined.track._replace(setting=setting))


def measure(plan: Plan, progress: bool = False) -> Measured:
    """Pulses that lack a predictor, or that it misses by much of their width, are first aligned on
    total intensity. That does not depend on the instrument, or on how it changes."""
    sources, reduced, findings = [], [], []
    for source in plan.run.tracks:
        source = source.aligned()
        found = reduce(source, progress)
        if isinstance(source, OfPulsar):
            assert found.intensity is not None
            if not source.pulsar.predicted:
                findings += [state(Finding.ALIGNED, source=source.name)] * (
                    not isinstance(source, Matched)
                )
            elif (lags := coarse_lags(found.intensity, source.times)).any():
                source = replace(source, pulsar=source.pulsar.shifted(lags)).aligned()
                found = reduce(source, progress)
        sources.append(source)
        reduced.append(found)
    return Measured(plan.with_tracks(sources), tuple(reduced), tuple(findings))
