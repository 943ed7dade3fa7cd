"""What the fitted terms say of the receiver."""

from collections.abc import Iterator

import numpy as np

from jaxpolcal.fitting.attempt import Attempt
from jaxpolcal.fitting.changes.evidence import Evidence
from jaxpolcal.fitting.changes.own import is_named
from jaxpolcal.fitting.drift import SHORT_NAMES
from jaxpolcal.fitting.marginal.families import total
from jaxpolcal.fitting.posing import all_coordinates
from jaxpolcal.fitting.remarks import Remark
from jaxpolcal.model.chain import link_of
from jaxpolcal.model.names import BACKEND
from jaxpolcal.model.priors import Cycle
from jaxpolcal.model.term import in_response, is_constant
from jaxpolcal.model.terms import BY_NAME, SAGS
from jaxpolcal.solution.kinds import Assumption, Finding
from jaxpolcal.solution.record import Trend
from jaxpolcal.solution.statements import Statement, state

_FAULTS = {"compression": Finding.COMPRESSION, "cross_loss": Finding.CROSS_LOSS}
# The term is compression's effect on a weak signal. The calibrators are not weak, and in
# simulations they leave this share of it in the response.
_NONLINEAR = 0.15
_THROUGH_LEAKAGE = 0.1  # of the diode's change reaches a response that assumes nothing of it


def term_findings(attempt: Attempt, evidence: Evidence) -> list[Remark]:
    found = [*_of_backend(attempt), *_of_faults(attempt), *_implausible(attempt)]
    return [Remark(x) for x in found] + _of_diode(attempt, evidence)


def _of_backend(attempt: Attempt) -> Iterator[Statement]:
    model = attempt.model
    for name in BACKEND:
        if irregular := [x for x in model.of(name) if not is_named(x)]:
            change = np.ptp(total(irregular)[attempt.data.rows.drifting])
            periods = [60 * x.label for x in irregular if isinstance(x.family.prior, Cycle)]
            yield state(
                Finding.IRREGULAR,
                parameter=SHORT_NAMES[name],
                manner=f"cycles about every {periods[0]:.0f} minutes" if periods else "wanders",
                change=f"{np.degrees(change):.2g}°" if name.endswith("phase") else f"{change:.2%}",
            )
    chromatic = {x.parameter for x in attempt.own_parts.found}
    backend = [x.name for x in model.components if in_response(x.term)]
    chromatic |= {link_of(name) for name in backend if name not in BACKEND}
    if names := [SHORT_NAMES[name] for name in BACKEND if name in chromatic]:
        yield state(Finding.CHROMATIC_DRIFT, parameters=" and ".join(names))


def _of_faults(attempt: Attempt) -> Iterator[Statement]:
    sky = attempt.data.rows.sky
    for name, kind in _FAULTS.items():
        if attempt.model.of(name):
            size = float(attempt.amplitude(name)[sky][0])
            left = {"beyond": _NONLINEAR * size} if kind is Finding.COMPRESSION else {}
            yield state(kind, size=size, fitted=True, **left)
    if sags := [x.amplitude[sky][0] for x in attempt.model.of(*SAGS)]:
        elevation = all_coordinates(attempt.data.problem).elevation[0, sky]
        size = np.abs(sags).max() * (np.nanmax(elevation) - np.nanmin(elevation))
        yield state(Finding.ELEVATION_LEAKAGE, size=float(size), fitted=True)


def _implausible(attempt: Attempt) -> Iterator[Statement]:
    rows = attempt.data.rows
    for name in dict.fromkeys(x.name for x in attempt.model.of(*BY_NAME)):
        term, changes = BY_NAME[name], [x for x in attempt.model.of(name) if not x.family.of_steps]
        amplitude = sum((x.amplitude for x in changes), np.zeros(len(rows.times)))
        acts = attempt.model.space[name].shape != 0
        nights = (amplitude[acts & (rows.night == night)] for night in np.unique(rows.night[acts]))
        size = np.abs(amplitude).max() if is_constant(term) else max(map(np.ptp, nights))
        if size > term.largest:
            words = name.replace("_", " ")
            yield state(Finding.IMPLAUSIBLE, term=words, size=float(size), largest=term.largest)


def _of_diode(attempt: Attempt, evidence: Evidence) -> list[Remark]:
    names = [x.name for x in attempt.model.of(*BY_NAME) if x.term.where == "diode"]
    if not names:
        return []
    name, rows = max(names, key=lambda x: np.abs(attempt.amplitude(x)).max()), attempt.data.rows
    size = float(np.abs(attempt.amplitude(name)).max())
    assumed = attempt.plan.assumptions.include(Assumption.DIODE_V, Assumption.DIODE_ANGLE)
    beyond = size * (1 if assumed or attempt.plan.feed else _THROUGH_LEAKAGE)
    error = np.where(evidence.weights[name] > 0, evidence.weights[name], np.nan) ** -0.5
    series = np.degrees([evidence.estimates[name], error, attempt.amplitude(name)])[:, rows.diode]
    label = f"The diode's own {name.removeprefix('diode_')} (°)"
    trend = Trend(
        Finding.DIODE_DISAGREES, "Hours from the epoch", label, rows.times[rows.diode], *series
    )
    finding = state(Finding.DIODE_DISAGREES, degrees=float(np.degrees(size)), beyond=beyond)
    return [Remark(finding, 0, trend)]
