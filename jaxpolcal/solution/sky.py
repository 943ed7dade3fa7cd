"""Carries the sky's rotation that a fit measured over to the files of its track."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool

from jaxpolcal.formats.scan import Scan
from jaxpolcal.observing.geometry import Geometry
from jaxpolcal.observing.ionosphere import nearest_rotation_measure
from jaxpolcal.solution.drift import drift_time, within_spans
from jaxpolcal.solution.record import SolutionRecord


def in_its_track(scan: Scan, solution: SolutionRecord) -> Bool[np.ndarray, " rows"]:
    same = scan.kind == "pulsar" and (scan.source or "pulsar") in solution.tracked
    return same & within_spans(solution.spans, 24 * (scan.times - solution.epoch))


def with_measured_rotation(geometry: Geometry, solution: SolutionRecord) -> Geometry:
    """Another source is seen through another part of the ionosphere, so it is left as it is.

    A track does not measure the mean RM, so that still comes from the ionosphere that was given.
    """
    sky, archive = solution.sky_rotation, geometry.archive
    if not (inside := in_its_track(archive, solution)).any():
        return geometry
    hours = drift_time(solution.spans, 24 * (archive.times - solution.epoch))
    if turning := solution.terms.get("turning_angle"):
        mean_angle = turning.values[0] * np.angle(geometry.turning) / 2
        geometry = replace(geometry, sky_angle=geometry.sky_angle + inside * mean_angle)
    if sky is None:
        return geometry
    mean = nearest_rotation_measure(archive, solution.epoch + sky.time / 24).mean()
    measured = mean + np.interp(hours, sky.time, sky.rotation_measure)
    return replace(
        geometry,
        sky_angle=geometry.sky_angle + inside * np.interp(hours, sky.time, sky.angle),
        ionosphere=np.where(inside, measured, geometry.ionosphere),
    )
