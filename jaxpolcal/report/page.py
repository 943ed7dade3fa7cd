"""One self-contained web page about a solution."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from jaxpolcal.formats.output import PathLike, check_outputs, staged
from jaxpolcal.model.names import DIODE
from jaxpolcal.report import diagnostics as draw
from jaxpolcal.report.markup import Picture, embedded, render
from jaxpolcal.report.plot import drawings, style
from jaxpolcal.solution.advice import Figure
from jaxpolcal.solution.links import changing, own_terms
from jaxpolcal.solution.misfit import reduced_chi_squared, rejected
from jaxpolcal.solution.opening import load_solution
from jaxpolcal.solution.printing import departure, labelled_lines, parameter_rows, ranges, said_once
from jaxpolcal.solution.solution import Solution
from jaxpolcal.solution.status import Status
from jaxpolcal.solution.summary import describe_solution
from jaxpolcal.solution.verdict import Concern, judge, percent

_CAPTIONS = {
    "stokes": "The source against parallactic angle, with the model and its residuals",
    "diode": "The noise diode's polarization against frequency",
    "instrument": "The response against frequency. Grey channels are flagged",
    "profile": "The calibrated mean profile, in polar coordinates",
    "terms": "The amplitudes of the terms that were fitted. The built-in angles are in radians",
    "correlation": "How the parameters' errors are correlated",
}
# Limits that keep the page to a few MB.
_MOST_SOURCES = 4  # whose residuals are drawn
_MOST_REJECTIONS = 500  # observations that are listed
_TREND_HEIGHT = 3.0  # inches
_REPEATED: tuple[str, ...] = ("flagged", "assumptions", "response_error", "verdict", "concerns")
_REPEATED += ("sensitivity", "leakage", "position_angle_error")
_EVIDENCE = {"stokes": Figure.STOKES}


def write_report(
    solution: Solution | PathLike, output: PathLike, *, overwrite: bool = False
) -> Path:
    """Writes a page that opens with a verdict on a solution, and shows the evidence below it."""
    inputs = [] if isinstance(solution, Solution) else [Path(solution)]
    check_outputs([Path(output)], overwrite, inputs)
    loaded = solution if isinstance(solution, Solution) else load_solution(solution)
    verdict, description = judge(loaded), said_once(describe_solution(loaded))
    with style():
        paper = [
            embedded(_CAPTIONS[name.rstrip("0123456789")], drawing, _EVIDENCE.get(name))
            for name, drawing in drawings(loaded).items()
            if name != "terms" or own_terms(loaded)  # the built-in ones are among the checks
        ]
        checks = list(_checks(loaded))
        evidence = _evidence(verdict.concerns, [*_trends(loaded), *checks, *paper])
        shown = [picture for _, pictures in evidence for picture in pictures]
        text = render(
            "page.html",
            title=inputs[0].name if inputs else "Solution",
            solution=loaded,
            verdict=verdict,
            percent=percent,
            sensitivity=description["sensitivity"],
            departure=departure,
            leakage=_typical_leakage(loaded),
            facts=labelled_lines({k: v for k, v in description.items() if k not in _REPEATED}),
            parameters=parameter_rows(description["parameters"]),
            evidence=evidence,
            paper=[picture for picture in paper if picture not in shown],
            checks=[picture for picture in checks if picture not in shown],
            flagged=_flagged(loaded),
            rejections=_rejections(loaded),
            most_rejections=_MOST_REJECTIONS,
        )
    with staged([Path(output)], overwrite, inputs) as (draft,):
        draft.write_text(text, "utf-8", errors="replace")
    return Path(output)


def _typical_leakage(solution: Solution) -> list[float]:
    """Into Q, U and V, and then the error of position angle; nothing if those are not known."""
    if not draw.has_leakage(solution):
        return []
    errors = np.column_stack([solution.leakage, solution.position_angle_error])
    return np.nanmedian(errors[solution.valid], axis=0).tolist()


def _checks(solution: Solution) -> Iterator[Picture]:
    if np.any(solution.response_error > 0) or np.isfinite(reduced_chi_squared(solution)).any():
        caption = "χ²/ν in each channel, and the standard errors left in calibrated data"
        yield embedded(caption, partial(draw.quality_figure, solution=solution), Figure.ERRORS)
    if solution.residuals and solution.tracked:
        caption = "Where the source was seen. A wide, even spread determines the feed best"
        yield embedded(caption, partial(draw.coverage_figure, solution=solution), Figure.COVERAGE)
    for name in _with_residuals(solution)[:_MOST_SOURCES]:
        caption = f"Residuals of {name} against time and frequency. A pattern is a misfit"
        drawing = partial(draw.residual_figure, solution=solution, name=name)
        yield embedded(caption, drawing, Figure.RESIDUALS)
    if changing(solution) and solution.valid.any():
        caption = "Fitted drift and steps: the median of the channels, and two thirds of them"
        yield embedded(caption, partial(draw.drift_figure, solution=solution), Figure.DRIFT)
    if solution.sky_rotation:
        caption = "The rotation that was measured in each sub-integration, about its mean"
        yield embedded(caption, partial(draw.sky_figure, solution=solution), Figure.SKY)


def _with_residuals(solution: Solution) -> list[str]:
    """The tracked sources, and a diode whose own residuals matter."""
    if not solution.residuals:
        return []
    several = solution.residuals.weight.shape[1] > 1
    diode = DIODE in rejected(solution) or (several and not solution.tracked)
    return solution.tracked + [DIODE] * (diode and DIODE in solution.sources)


def _trends(solution: Solution) -> Iterator[Picture]:
    for trend in solution.trends:
        caption = "The data of the whole band, with the noise's error bars, beside the model"
        drawing = partial(draw.trend_figure, solution=solution, trend=trend)
        yield embedded(caption, drawing, trend.finding, _TREND_HEIGHT)


def _evidence(
    concerns: Sequence[Concern], pictures: Sequence[Picture]
) -> list[tuple[list[Concern], list[Picture]]]:
    """The concerns that have the same pictures, and those pictures."""
    groups = [
        ([x for x in concerns if x.evidence == kind], [x for x in pictures if x.shows == kind])
        for kind in dict.fromkeys(concern.evidence for concern in concerns if concern.evidence)
    ]
    return [(own, shown) for own, shown in groups if shown]


def _flagged(solution: Solution) -> list[tuple[str, str, str]]:
    """Runs of channels with one status: which, their frequencies, and why."""
    status, frequency = solution.status, solution.frequency
    runs = np.split(np.arange(len(status)), np.flatnonzero(status[1:] != status[:-1]) + 1)
    return [
        (
            ranges(run),
            "–".join(dict.fromkeys(f"{frequency[k]:g}" for k in run[[0, -1]])),
            Status(status[run[0]]).reason,
        )
        for run in runs
        if status[run[0]] != Status.OK
    ]


def _rejections(solution: Solution) -> list[tuple[str, str, str]]:
    """For each observation that was rejected anywhere: its source, when, and in which channels."""
    if not solution.residuals:
        return []
    residuals, listed = solution.residuals, []
    rejected = residuals.weight == 0
    places = residuals.source, residuals.time, residuals.parallactic_angle
    for row in np.flatnonzero(rejected.any(0)):
        channels = np.flatnonzero(rejected[:, row])
        source, time, angle = (field[channels[0], row] for field in places)
        when = f"MJD {solution.epoch + time / 24:.5f}"
        when = when if np.isfinite(time) else f"parallactic angle {np.degrees(angle):.2f}°"
        listed.append((solution.sources[source], when, ranges(channels)))
    return listed
