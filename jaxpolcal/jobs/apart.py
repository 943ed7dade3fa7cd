"""Whether a fit to several nights is poor because the receiver changed between them."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxpolcal.errors import CalibrationError
from jaxpolcal.fitting.driver import fit_plans
from jaxpolcal.fitting.intake import FRESH, make_plans
from jaxpolcal.fitting.options import OVERRIDING, Options
from jaxpolcal.fitting.plan import Plan
from jaxpolcal.formats.overrides import make_overrides
from jaxpolcal.jobs.template import make_template
from jaxpolcal.observing.inputs import open_inputs
from jaxpolcal.observing.states import pulsar_of
from jaxpolcal.solution.advice import Grade
from jaxpolcal.solution.front_end import disagreement
from jaxpolcal.solution.kinds import Finding
from jaxpolcal.solution.solution import Solution
from jaxpolcal.solution.statements import state, statements
from jaxpolcal.solution.verdict import judge

_KEPT_OPTIONS = *OVERRIDING, "template", "diode_after_feed", "trim_edges", "device"
# What a change of receiver passes for.
_IMITATED = (
    Finding.MODES,
    Finding.JITTER,
    Finding.TIME_PATTERN,
    Finding.ANGLE_PATTERN,
    Finding.ELEVATION_PATTERN,
    Finding.BRIGHTNESS_PATTERN,
    Finding.TEMPLATE_MISMATCH,
    Finding.DIODE_DISAGREES,
    Finding.POOR_SOURCE,
)


def with_changes_named(solution: Solution, plan: Plan) -> Solution:
    """If there is any concern about it, its nights are solved apart and compared."""
    of_pulsars = plan.run.tracks and all(map(pulsar_of, plan.run.tracks))
    if len(solution.spans) < 2 or not of_pulsars or not judge(solution).concerns:
        return solution
    options = Options(**{name: getattr(plan.options, name) for name in _KEPT_OPTIONS})
    nights = sorted(_solved_apart(list(_nights(solution, options)), options), key=lambda x: x.epoch)
    changes = [
        state(
            Finding.RECEIVER_CHANGE, start=a.epoch, stop=b.epoch, size=size, bias=size, beyond=size
        )
        for a, b in zip(nights, nights[1:])
        if (size := disagreement(a, b))
    ]
    if not changes:
        return solution
    others = [x for x in statements(solution, *Finding) if x.kind not in _IMITATED]
    return replace(solution, notes=(*changes, *others))


def _nights(solution: Solution, options: Options) -> Iterator[list[Path]]:
    overrides = make_overrides(*(getattr(options, name) for name in OVERRIDING))
    archives, _ = open_inputs(list(map(Path, solution.inputs)), overrides, [])
    for start, stop in solution.spans:
        first, last = solution.epoch + np.array([start - FRESH, stop + FRESH]) / 24
        tonight = (x for x in archives if first < x.times[0] and x.times[-1] < last)
        yield [x.path for x in tonight if x.kind in ("pulsar", "diode")]


def _solved(files: Sequence[Path], options: Options) -> Solution | None:
    with suppress(CalibrationError):
        solution = fit_plans(make_plans(files, options)[:1], progress=False)[0]
        if solution.model != "single" and judge(solution).grade < Grade.NOT_USABLE:
            return solution
    return None


def _solved_apart(nights: Sequence[Sequence[Path]], options: Options) -> list[Solution]:
    """A night that is too short to solve alone is matched to the pulse of the best."""
    alone = [_solved(files, options) for files in nights]
    found = [x for x in alone if x]
    if not found or all(alone) or options.template:
        return found
    with tempfile.TemporaryDirectory() as folder, suppress(CalibrationError):
        best = min(found, key=lambda x: judge(x).response_error or np.inf)
        standard = make_template(best, Path(folder, "standard.fits"), channels=len(best.frequency))
        short = (files for files, own in zip(nights, alone) if not own)
        found += filter(None, (_solved(x, replace(options, template=standard)) for x in short))
    return found
