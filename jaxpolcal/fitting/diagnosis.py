"""Runs every check on a fit, and says how much each finding widens its errors."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxpolcal.arrays import informative, or_one
from jaxpolcal.fitting.attempt import Attempt
from jaxpolcal.fitting.changes.evidence import Evidence
from jaxpolcal.fitting.changes.findings import term_findings
from jaxpolcal.fitting.changes.sky import turned_template
from jaxpolcal.fitting.checks import templates
from jaxpolcal.fitting.checks.cells import Cells, weighted_cells
from jaxpolcal.fitting.checks.cross_noise import wrong_cross_scale
from jaxpolcal.fitting.checks.patterns import find_patterns
from jaxpolcal.fitting.checks.scatter import excess_variance
from jaxpolcal.fitting.remarks import Remark
from jaxpolcal.solution.kinds import Finding
from jaxpolcal.solution.statements import Statement, state

_JITTERING, _FEWEST_JITTERING = 1.8, 6  # χ² for each value, and observations with a pulse
_MOST_JITTER = 0.2  # of a pulse: that of a few dozen single pulses
_TOO_SMALL = 1.5  # the factor on the errors that is worth a warning
_POOR_SOURCE = 4.0  # χ² for each value of a calibrator


class Diagnosis(NamedTuple):
    remarks: tuple[Remark, ...] = ()
    template_noise: float = 0.0  # over the variance from the tracks' own

    @property
    def absorbed(self) -> float:
        return sum(x.absorbed for x in self.remarks)


def diagnose(attempt: Attempt, evidence: Evidence) -> Diagnosis:
    remarks = [*term_findings(attempt, evidence), *turned_template(attempt)]
    remarks += wrong_cross_scale(attempt, evidence)
    sources, plan = weighted_cells(attempt), attempt.plan
    inner = [cells.within_pulse() for cells in sources]
    matched = list(templates.check(attempt, sources))
    patterns = find_patterns(plan, inner)
    remarks += [*patterns, *(x for _, x in matched if x)]
    findings = [*(() if patterns else _jitter(attempt, sources)), *_poor_sources(attempt)]
    if not plan.options.reject and (variance := excess_variance(inner)) > _TOO_SMALL**2:
        findings.append(state(Finding.ERRORS_TOO_SMALL, factor=variance**0.5))
    noise = max((noise for noise, _ in matched), default=0.0)
    return Diagnosis((*remarks, *(Remark(x) for x in findings)), noise)


def _jitter(attempt: Attempt, sources: list[Cells]) -> Iterator[Statement]:
    """If the pulsars misfit by no more than jitter could, and were seen often enough to tell."""
    rows, good, fit = attempt.data.rows.track >= 0, attempt.channels.trusted, attempt.fit
    if not (attempt.plan.options.reject and rows.any() and good.any()):
        return
    kept = (fit.weight > 0) & rows
    misfit, values = (np.sum(x * kept, axis=1)[good] for x in (fit.misfit, attempt.data.values))
    clear = sum(informative(np.sum(x.amplitude**2, axis=0)).sum() for x in sources)
    if clear >= _FEWEST_JITTERING and np.median(misfit - _JITTERING * values) > 0:
        size = float(np.sqrt(np.median((misfit - values) / or_one(fit.power[good]))))
        if size < _MOST_JITTER:
            yield state(Finding.JITTER, size=size)


def _poor_sources(attempt: Attempt) -> Iterator[Statement]:
    """A calibrator has so few values that it could be far out, and not show in the whole χ²."""
    run, rows, good = attempt.plan.run, attempt.data.rows, attempt.channels.trusted
    levels = attempt.data.problem.slices[0]
    for k, source in enumerate(
        run.sources if run.angles and run.errors_known and good.any() else ()
    ):
        own = rows.diode[levels] if source.kind == "diode" else run.levels.own_gains[0] == k
        kept = ((attempt.fit.weight * attempt.data.values)[good, levels] > 0) & own
        misfit, values = (
            np.sum(x[good, levels] * kept, axis=1)
            for x in (attempt.fit.misfit, attempt.data.values)
        )
        if (reduced := float(np.median(misfit / or_one(values)))) > _POOR_SOURCE:
            # Interference is taken to be as strong as its change, and all of it to pass for V.
            model = attempt.fit.levels[good]
            left = np.where(kept[..., None], run.levels.data[good] - model, 0)
            beyond = float(np.median(np.ptp(left, axis=1).max(1) / model[:, own, 0].mean(1)))
            yield state(Finding.POOR_SOURCE, source=source.name, reduced=reduced, beyond=beyond)
