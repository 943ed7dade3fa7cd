"""Runs every check on a fit, and says how much each finding widens its errors."""

from typing import NamedTuple

import numpy as np

from jaxpolcal.arrays import telling
from jaxpolcal.fitting.attempt import Attempt
from jaxpolcal.fitting.changes.diode import disagreement
from jaxpolcal.fitting.changes.placing import unplaced_steps
from jaxpolcal.fitting.changes.sky import turned_template
from jaxpolcal.fitting.checks import templates
from jaxpolcal.fitting.checks.cells import Cells, weighted_cells
from jaxpolcal.fitting.checks.cross_noise import wrong_cross_scale
from jaxpolcal.fitting.checks.patterns import Pattern, find_patterns
from jaxpolcal.fitting.checks.scatter import measure_scatter
from jaxpolcal.solution.statements import Finding, state

_JITTERING, _FEWEST_JITTERING = 1.8, 9  # χ² for each value, and observations with a pulse
_TOO_SMALL = 1.5  # the factor on the errors that is worth a warning


class Diagnosis(NamedTuple):
    patterns: tuple[Pattern, ...] = ()
    correlation: float = 0.0  # between neighbouring channels, of the errors from their tracks
    template_noise: float = 0.0  # over the variance from the tracks' own

    @property
    def absorbed(self) -> float:
        return sum(pattern.absorbed for pattern in self.patterns)


def diagnose(attempt: Attempt) -> Diagnosis:
    sources, plan = weighted_cells(attempt), attempt.plan
    inner = [cells.within_pulse() for cells in sources]
    patterns = find_patterns(plan, inner, wrong_cross_scale(attempt))
    scatter = measure_scatter(inner)
    patterns += [*disagreement(attempt), *unplaced_steps(attempt), *turned_template(attempt)]
    matched = list(templates.check(attempt, sources))
    patterns += [pattern for _, pattern in matched if pattern]
    if not plan.options.reject and scatter.variance > _TOO_SMALL**2:
        patterns.append(Pattern(state(Finding.ERRORS_TOO_SMALL, factor=scatter.variance**0.5), 0))
    if not patterns and _is_jitter(attempt, sources):
        patterns.append(Pattern(state(Finding.JITTER), 0))
    noise = max((noise for noise, _ in matched), default=0.0)
    return Diagnosis(tuple(patterns), scatter.correlation, noise)


def _is_jitter(attempt: Attempt, sources: list[Cells]) -> bool:
    """Whether the pulsars misfit, and were seen often enough for a pattern to have shown."""
    rows, good = attempt.data.rows.track >= 0, attempt.channels.trusted
    if not (attempt.plan.options.reject and rows.any() and good.any()):
        return False
    kept = (attempt.fit.weight > 0) & rows
    misfit, values = (np.sum(x * kept, axis=1) for x in (attempt.fit.misfit, attempt.data.values))
    clear = sum(telling(np.sum(x.amplitude**2, axis=0)).sum() for x in sources)
    return bool(clear >= _FEWEST_JITTERING and np.median((misfit - _JITTERING * values)[good]) > 0)
