"""From a user's inputs and options to a plan for each band."""

import logging
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxpolcal.errors import CalibrationError
from jaxpolcal.fitting.assumptions import leaves_boost_open
from jaxpolcal.fitting.options import OVERRIDING, Options, words
from jaxpolcal.fitting.plan import Plan, make_plan
from jaxpolcal.formats.archive import Archive, open_archive
from jaxpolcal.formats.feedpar import Coupling
from jaxpolcal.formats.output import PathLike, as_paths
from jaxpolcal.formats.overrides import make_overrides
from jaxpolcal.formats.receiver import read_receiver
from jaxpolcal.model.loading import find_response, find_terms
from jaxpolcal.observing.archive_run import archive_run
from jaxpolcal.observing.arrays import Observations, array_run
from jaxpolcal.observing.bands import overlap, split_bands
from jaxpolcal.observing.bins import Bins
from jaxpolcal.observing.inputs import open_inputs, with_a_diode
from jaxpolcal.observing.run import Run
from jaxpolcal.observing.states import Harmonics, States
from jaxpolcal.observing.table_run import table_run
from jaxpolcal.observing.template import Matched, same_pulsar
from jaxpolcal.solution.kinds import Assumption
from jaxpolcal.solution.opening import labelled
from jaxpolcal.solution.regrid import regrid

log = logging.getLogger(__name__)

Inputs = PathLike | Sequence[PathLike] | Observations | Sequence[Observations]

FRESH = 2.0  # hours for which a diode's gain and phase hold, by pac's rule


def make_plans(
    inputs: Any, options: Options, skipped: list[CalibrationError] | None = None
) -> list[Plan]:
    """Bad files among several are added to `skipped`, if that is given, and otherwise raise."""
    single = isinstance(inputs, Observations | str | os.PathLike)
    listed: list[Any] = [inputs] if single else list(inputs)
    arrays = [item for item in listed if isinstance(item, Observations)]
    if arrays and len(arrays) < len(listed):
        raise CalibrationError("Observations cannot be fitted together with files")
    overrides = make_overrides(*(getattr(options, name) for name in OVERRIDING))
    archives, tables = ([], {}) if arrays else open_inputs(as_paths(listed), overrides, skipped)
    options = options.completed(bool(archives))
    options = replace(options, terms=find_terms(options.terms))
    archives, invariant = with_a_diode(archives), options.flux == "invariant"
    if arrays:
        return [_plan(array_run(arrays, invariant), options)]
    if tables:
        receiver = read_receiver(overrides.primary(next(iter(tables))))
        return [_plan(table_run(tables, receiver, invariant), options)]
    if not options.each:
        return [plan_for(band, options) for band in split_bands(archives)]
    return _plans_for_each(archives, options, skipped)


def _plans_for_each(
    archives: Sequence[Archive], options: Options, skipped: list[CalibrationError] | None
) -> list[Plan]:
    """A plan for each pulsar file with the diode near it, or else for each diode file."""
    plans = []
    kind = "pulsar" if any(archive.kind == "pulsar" for archive in archives) else "diode"
    for archive in (archive for archive in archives if archive.kind == kind):
        diodes = [
            other
            for other in archives
            if (kind, other.kind) == ("pulsar", "diode")
            and 24 * abs(other.times[0] - archive.times[0]) < FRESH
            and overlap(other, archive)
        ]
        try:
            plans.append(plan_for(split_bands([archive, *diodes])[0], options))
        except CalibrationError as error:
            if skipped is None:
                raise
            skipped.append(error)
    return plans


def plan_for(band: Sequence[Archive], options: Options) -> Plan:
    after_feed = options.diode_after_feed or (
        options.feed is not None
        and any(
            solution.coupling == Coupling.AFTER_FEED for solution in labelled(options.feed).values()
        )
    )
    run = archive_run(band, _uses_off_scans(band, options), after_feed, bool(options.reject))
    templates = [_template(path) for path in as_paths(options.template)] if options.template else []
    if templates and not run.tracks:
        raise CalibrationError(f"{band[0].path}: there is no pulsar to match with the template")
    tracks: list[States] = []
    for track in run.tracks:
        assert isinstance(track, Harmonics)
        own = [t for t in templates if same_pulsar(t.source, track.name)]
        if templates and not own and len(run.tracks) == 1:
            own = templates
            if own[0].source:
                log.warning(
                    f"{own[0].path}: is of {own[0].source}, but the data are of {track.name}"
                )
        if own:
            nearest = min(own, key=lambda t: abs(t.centre_frequency - np.mean(run.frequency)))
            tracks.append(Matched(track.pulsar, nearest))
        elif options.bins is not None:
            tracks.append(Bins(track.pulsar, options.bins, options.flux == "invariant"))
        else:
            tracks.append(track)
    if templates and not any(isinstance(track, Matched) for track in tracks):
        pulsars = ", ".join(track.name for track in tracks)
        raise CalibrationError(f"{templates[0].path}: its SRC_NAME is none of {pulsars}")
    return _plan(replace(run, tracks=tuple(tracks)), options)


def _uses_off_scans(band: Sequence[Archive], options: Options) -> bool:
    """Whether on-off-v is asked for, or else is the default that these files allow."""
    requested, kinds = words(options.assume), {x.kind for x in band if x.usable.any()}
    usual = not (options.paper or options.template or options.feed or "candle.V" in options.hold)
    possible = {"pulsar", "candle-on", "candle-off"} <= kinds
    return Assumption.ON_OFF_V in requested or (usual and possible and leaves_boost_open(requested))


def _template(path: Path) -> Archive:
    archive = open_archive(path)
    archive.require_full_polarization()
    if not archive.calibrated:
        log.warning(f"{path}: HISTORY does not say that this template is calibrated")
    return archive


def _plan(run: Run, options: Options) -> Plan:
    held = (run.tracks if run.known else run.angles) or options.feed is not None
    response = find_response(options.model or ("phenomenological" if held else "single"))
    terms = [term.name for term in find_terms(options.terms)]
    feed, start = (
        x if x is None else regrid(x, run, response, terms) for x in (options.feed, options.start)
    )
    return make_plan(run, response, options, feed, start)
