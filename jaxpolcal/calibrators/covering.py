"""The solutions, or the flux scales, that together cover an observation's band."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Bool

from jaxpolcal.calibrators.index import nights_of
from jaxpolcal.errors import CalibrationError
from jaxpolcal.formats.scan import Scan
from jaxpolcal.observing.bands import width_of
from jaxpolcal.observing.channels import pair_channels
from jaxpolcal.solution.flux_scale import FluxScale
from jaxpolcal.solution.regrid import Paired, best_band, each_band

log = logging.getLogger(__name__)


def covering(records: Mapping[str, Any], scan: Scan) -> list[Paired]:
    """Of those that cover the most of the band, the nearest in time; and then any that are mostly
    for other channels. One of the same band never fills in what that has flagged."""
    ordered = dict(sorted(records.items(), key=lambda item: _days_from(scan, item[1])))
    chosen = [best_band(ordered, scan.frequency, width_of(scan), scan.path)]
    covered = _span(chosen[0], scan)
    for paired in each_band(ordered, scan.frequency, width_of(scan)) if len(ordered) > 1 else ():
        span = _span(paired, scan)
        if np.sum(span & ~covered) > np.sum(span & covered):
            chosen.append(paired)
            covered |= span
    if outside := np.sum(~np.any([x.pairing.inside for x in chosen], axis=0)):
        labels = " and ".join(x.label for x in chosen)
        log.warning(f"{scan.path}: {outside} channel(s) lie outside {labels}, and are flagged")
    return chosen


def _days_from(scan: Scan, record: Any) -> float:
    return min(abs(mjd - scan.times[0]) for mjd in nights_of(record))


def _span(paired: Paired, scan: Scan) -> Bool[np.ndarray, " channels"]:
    """From the lowest channel that it has a value for, to the highest."""
    valid = scan.frequency[np.any(paired.pairing.weight, axis=1)]
    low, high = valid.min(initial=np.inf), valid.max(initial=0)
    return (low <= scan.frequency) & (scan.frequency <= high)


def joined_scale(scales: Mapping[str, FluxScale], scan: Scan) -> Paired:
    """Several become one, on the observation's own channels."""
    first, *others = parts = covering(scales, scan)
    if not others:
        return first
    label = " ".join(x.label for x in parts)
    if len({len(x.record.diode) for x in parts}) > 1:
        raise CalibrationError(f"{scan.path}: only some of {label} give the diode in each receptor")
    diode = first.pairing(first.record.diode.T).T
    for other in others:
        diode = np.where(np.isfinite(diode), diode, other.pairing(other.record.diode.T).T)
    frequency, width, valid = scan.frequency, width_of(scan), np.isfinite(diode).all(0)
    scale = replace(first.record, frequency=frequency, valid=valid, diode=diode)
    return Paired(label, scale, pair_channels(frequency, width, valid, frequency, width))
