"""One self-contained web page about a solution."""

import base64
import io
from collections.abc import Iterable
from functools import partial
from importlib.resources import files
from pathlib import Path

import jinja2
import numpy as np

from jaxpolcal import __version__
from jaxpolcal.formats.output import PathLike, check_outputs, staged
from jaxpolcal.report import diagnostics
from jaxpolcal.report.plot import Drawing, drawings, sheet, style
from jaxpolcal.report.verdict import judge
from jaxpolcal.solution.opening import load_solution
from jaxpolcal.solution.printing import labelled_lines, parameter_rows, ranges
from jaxpolcal.solution.solution import Solution
from jaxpolcal.solution.status import Status
from jaxpolcal.solution.summary import describe_solution, reduced_chi_squared

_CAPTIONS = {
    "stokes": "The source against parallactic angle, with the model and its residuals",
    "diode": "The noise diode's polarization against frequency",
    "instrument": "The response against frequency. Grey channels are flagged",
    "profile": "The calibrated mean profile, in polar coordinates",
    "correlation": "How the parameters' errors are correlated",
}
# Limits that keep the page to a few MB.
_MOST_SOURCES = 4  # whose residuals are drawn
_MOST_REJECTIONS = 500  # observations that are listed
_DPI = 160  # sharp on a dense screen at the width of one column
_REPEATED = ("flagged", "assumptions", "leakage", "position_angle_error")


def write_report(
    solution: Solution | PathLike, output: PathLike, *, overwrite: bool = False
) -> Path:
    """Writes a page that opens with a verdict on a solution, and shows the evidence below it."""
    inputs = [] if isinstance(solution, Solution) else [Path(solution)]
    check_outputs([Path(output)], overwrite, inputs)
    loaded = solution if isinstance(solution, Solution) else load_solution(solution)
    verdict, description = judge(loaded), describe_solution(loaded)
    paper = [(_CAPTIONS[name.rstrip("0123456789")], d) for name, d in drawings(loaded).items()]
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    template = environment.from_string(
        files("jaxpolcal.report").joinpath("page.html").read_text("utf-8")
    )
    with style():
        text = template.render(
            title=inputs[0].name if inputs else "Solution",
            version=__version__,
            solution=loaded,
            verdict=verdict,
            facts=labelled_lines({k: v for k, v in description.items() if k not in _REPEATED}),
            parameters=parameter_rows(description["parameters"]),
            paper=_pictures(paper),
            checks=_pictures(_checks(loaded, verdict.leakage is not None).items()),
            flagged=_flagged(loaded),
            rejections=_rejections(loaded),
            most_rejections=_MOST_REJECTIONS,
        )
    with staged([Path(output)], overwrite, inputs) as (draft,):
        draft.write_text(text, "utf-8", errors="replace")
    return Path(output)


def _checks(solution: Solution, leakage: bool) -> dict[str, Drawing]:
    checks: dict[str, Drawing] = {}
    if leakage or np.isfinite(reduced_chi_squared(solution)).any():
        caption = "χ²/ν in each channel, and the standard errors left in calibrated data"
        checks[caption] = partial(diagnostics.quality_figure, solution=solution, leakage=leakage)
    if solution.residuals and solution.tracked:
        caption = "Where the source was seen. A wide, even spread determines the feed best"
        checks[caption] = partial(diagnostics.coverage_figure, solution=solution)
        for name in solution.tracked[:_MOST_SOURCES]:
            caption = f"Residuals of {name} against time and frequency. A pattern is a misfit"
            checks[caption] = partial(diagnostics.residual_figure, solution=solution, name=name)
    if solution.variations and solution.valid.any():
        caption = "Fitted drift and steps: the median of the channels, and two thirds of them"
        checks[caption] = partial(diagnostics.drift_figure, solution=solution)
    if solution.sky_rotation:
        caption = "The rotation that was measured in each sub-integration, about its mean"
        checks[caption] = partial(diagnostics.sky_figure, solution=solution)
    return checks


def _pictures(parts: Iterable[tuple[str, Drawing]]) -> list[tuple[str, str]]:
    pictures = []
    for caption, drawing in parts:
        sheet([drawing]).savefig(stream := io.BytesIO(), format="png", dpi=_DPI)
        pictures.append((caption, base64.b64encode(stream.getvalue()).decode()))
    return pictures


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
