"""Chooses the figures that an input allows, lays them out and saves them."""

import io
import logging
import os
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import cache, partial
from pathlib import Path
from typing import Any, Literal, get_args

import matplotlib
import numpy as np
from matplotlib.figure import Figure, FigureBase

from jaxpolcal.errors import CalibrationError, WrongKind
from jaxpolcal.fitting.options import words
from jaxpolcal.formats.archive import Archive
from jaxpolcal.formats.authorship import SIGNATURE, is_our_figure
from jaxpolcal.formats.output import PathLike, as_paths, staged
from jaxpolcal.formats.overrides import Overrides, make_overrides
from jaxpolcal.formats.search import Search
from jaxpolcal.observing.bands import split_bands
from jaxpolcal.observing.bursts import cut_burst
from jaxpolcal.observing.inputs import list_files
from jaxpolcal.observing.profiles import mean_profile, without_baseline
from jaxpolcal.observing.scans import checked_search
from jaxpolcal.pulses.observed import UNSAID, When, observed_cells, polarization_of, unit_of
from jaxpolcal.report import figures as draw
from jaxpolcal.report.burst import burst_figure
from jaxpolcal.report.overlays import overlays
from jaxpolcal.report.polarization import faraday_figure, polarization_figure
from jaxpolcal.report.terms import shown_terms, terms_figure
from jaxpolcal.solution.flux_scale import FluxScale
from jaxpolcal.solution.links import own_terms
from jaxpolcal.solution.opening import open_any
from jaxpolcal.solution.solution import Solution
from jaxpolcal.solution.status import Status

log = logging.getLogger(__name__)

Drawing = Callable[[FigureBase], None]

Format = Literal["png", "pdf", "svg"]

_FORMATS = get_args(Format)
_UNASKED = ["terms", "correlation"]
_SIZE = 4.2, 5.4  # inches: a journal's column, with room to be reduced
_STYLE: Any = {
    "font.size": 9,
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "axes.titlesize": 10,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "pdf.fonttype": 42,
    "savefig.dpi": 200,
    **{f"{axis}tick.direction": "in" for axis in "xy"},
    **{f"{axis}tick.minor.visible": True for axis in "xy"},
    **dict.fromkeys(["xtick.top", "ytick.right"], True),
}


def style() -> AbstractContextManager:
    return matplotlib.rc_context(_STYLE)


def plot(
    inputs: Solution | FluxScale | PathLike | Sequence[Solution | FluxScale | PathLike],
    output: PathLike | None = None,
    *,
    figures: str | Sequence[str] = (),
    channel: int | None = None,
    time: float | None = None,
    dm: float | None = None,
    rm: float | None = None,
    seconds: float | None = None,
    format: Format = "png",
    cards: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> dict[str, Figure]:
    """Draws the paper's figures, and returns them by name.

    Args:
        inputs: Solutions or flux scales, or their files, of which several are overlaid; or
            calibrated archives, or folders of them, which are averaged; or a calibrated
            search-mode file, for the figure "burst".
        output: A folder, to get a file for each figure; or a .png, .pdf or .svg file, to get
            them all on one sheet.
        figures: Any of "stokes", "diode", "instrument", "profile", "polarization", "faraday",
            "flux", "terms" and "correlation". By default all that the input allows but the last
            two, and "terms" too if it has any of your own.
        channel: For the Stokes figure. By default the middle one.
        time: Of a burst at the highest frequency, in seconds from the start of its file.
        dm, rm: Its dispersion and rotation measures. By default the file's. For archives, `rm`
            replaces the one that is measured.
        seconds: How much to draw around it. By default 256 samples.
        format: Of the files in a folder.
        cards: Header cards of archives to override, as for `solve`.
        overwrite: Whether to replace files.
    """
    item, paths = _open(inputs, make_overrides(cards))
    if isinstance(item, Search):
        possible = {"burst": _burst(checked_search(item), time, dm, rm, seconds)}
        possible["faraday"] = _measured([item], "", When(time, dm, seconds))["faraday"]
    elif (time, dm, seconds) != (None,) * 3 or (rm is not None and not isinstance(item, list)):
        raise CalibrationError("--time, --dm, --rm and --seconds are for a search-mode file")
    else:
        possible = drawings(item, channel, rm)
    unasked = ["correlation"] if isinstance(item, Solution) and own_terms(item) else _UNASKED
    unasked = ["faraday"] if isinstance(item, Search) else unasked
    names = words(figures) or [name for name in possible if name not in unasked]
    for name in names:
        if name not in possible:
            raise CalibrationError(
                f"{paths[0] if paths else 'the input'}: cannot give the figure {name!r}, only: "
                + ", ".join(possible)
            )
    target = Path(output or "")
    one_sheet = bool(target.suffix[1:].isalpha()) and not target.is_dir()
    kind = target.suffix[1:].lower() if one_sheet else format
    if kind not in _FORMATS:
        raise CalibrationError(f"cannot write {kind!r} figures, only {', '.join(_FORMATS)}")
    with style():
        drawn = {name: sheet([possible[name]]) for name in names}
        files = {target / f"{name}.{kind}": figure for name, figure in drawn.items()}
        if one_sheet:
            files = {target: sheet([possible[name] for name in names])}
        if output is not None:
            is_own = None if one_sheet else is_our_figure
            with staged(list(files), overwrite, paths, is_own) as drafts:
                for draft, figure in zip(drafts, files.values()):
                    save_figure(figure, draft, kind)
    return drawn


def save_figure(figure: Figure, path: Path, kind: str) -> None:
    """It is drawn in memory, since Matplotlib does not recover from a write that fails."""
    figure.savefig(stream := io.BytesIO(), format=kind, metadata={"Creator": SIGNATURE})
    path.write_bytes(stream.getvalue())


def _burst(
    search: Search, time: float | None, dm: float | None, rm: float | None, seconds: float | None
) -> Drawing:
    if time is None:
        raise CalibrationError(f"{search.path}: is in search mode, so give the burst's --time")
    dm, rm = search.measure("DM") if dm is None else dm, search.measure("RM") if rm is None else rm
    title = f"{search.source} at {time:g} s, DM {dm:g}, RM {rm:g}".strip()
    title += "" if search.calibrated or search.corrected("PR_CORR") else " (not calibrated)"
    burst = cut_burst(search, time, dm, rm, seconds)
    return partial(burst_figure, burst=burst, title=title, unit=unit_of(search))


def sheet(parts: Sequence[Drawing]) -> Figure:
    columns = 2 if len(parts) > 3 else len(parts)
    rows = -(-len(parts) // columns)
    figure = Figure(figsize=(_SIZE[0] * columns, _SIZE[1] * rows), layout="constrained")
    if len(parts) == 1:
        parts[0](figure)
        return figure
    grid = figure.add_gridspec(rows, columns)
    for k, part in enumerate(parts):
        part(figure.add_subfigure(grid[k]))
    return figure


def _open(inputs: Any, overrides: Overrides) -> tuple[Any, list[Path]]:
    """One record or search-mode file; several records by their labels; or a list of archives."""
    given = (
        [inputs] if isinstance(inputs, Solution | FluxScale | str | os.PathLike) else list(inputs)
    )
    loaded = [x for x in given if isinstance(x, Solution | FluxScale)]
    files = [x for x in given if not isinstance(x, Solution | FluxScale)]
    opened, passed = dict[Path, Any](), dict[Path, Any]()
    for path, named in list_files(as_paths(files) if files or not loaded else []).items():
        try:
            item = open_any(path, overrides)
        except WrongKind:
            if named:
                raise
        else:
            if named or (isinstance(item, Archive) and item.kind == "pulsar"):
                opened[path] = item
            elif isinstance(item, Solution | FluxScale):
                passed[path] = item
    # A folder without archives gives its solutions, or else its flux scales.
    opened = opened or {k: x for k, x in passed.items() if isinstance(x, Solution)} or passed
    names = [path.name for path in opened]
    records = {x.name if names.count(x.name) == 1 else str(x): item for x, item in opened.items()}
    records |= {f"{k}: MJD {x.epoch:.2f}": x for k, x in enumerate(loaded, 1)}
    archives = [item for item in opened.values() if isinstance(item, Archive)]
    if len(records) == 1 and not archives:
        return next(iter(records.values())), list(opened)
    if set(map(type, records.values())) in ({Solution}, {FluxScale}):
        return records, list(opened)
    if not archives or len(archives) < len(records) or len({a.source for a in archives}) > 1:
        raise CalibrationError(
            f"{files[0] if files else 'the input'}: give solutions, flux scales, one search-mode "
            "file, or archives of one pulsar"
        )
    return archives, list(opened)


def _measured(
    scans: Sequence[Archive | Search], title: str, when: When = UNSAID, rm: float | None = None
) -> dict[str, Drawing]:
    """The pulse is measured only if one of these is drawn."""
    found = cache(lambda: polarization_of(scans, *observed_cells(scans, when)))
    title, unit = title or scans[0].source, unit_of(scans[0])
    return {
        "polarization": lambda figure: polarization_figure(figure, found(), title, unit, rm),
        "faraday": lambda figure: faraday_figure(figure, found(), title),
    }


def _profiles(archives: Sequence[Archive], rm: float | None) -> Iterator[dict[str, Drawing]]:
    """For each band and each unit, since a mean would be that of the largest numbers."""
    for band in split_bands(archives):
        units = Counter(map(unit_of, band))
        if len(units) > 1:
            counts = ", ".join(f"{count} {unit}" for unit, count in units.items())
            log.warning(
                f"the files are in different units ({counts}), so each gets its own profile"
            )
        for unit in units:
            own = [archive for archive in band if unit_of(archive) == unit]
            title = f"{own[0].source} at {own[0].centre_frequency:g} MHz".strip()
            title += f", {len(own)} file(s) ({unit})" if len(units) > 1 else ""
            title += "" if all(archive.calibrated for archive in own) else " (not calibrated)"
            mean = mean_profile(own)
            found: dict[str, Drawing] = {
                "profile": partial(draw.profile_figure, stokes=mean, title=title)
            }
            found |= _measured(own, title, rm=rm) if len(mean) == 4 else {}
            yield {name: x for name, x in found.items() if name != "faraday" or own[0].channels > 1}


def drawings(item: Any, channel: int | None = None, rm: float | None = None) -> dict[str, Drawing]:
    """Every figure that a solution, a flux scale, several by name, or a list of archives allows."""
    if isinstance(item, FluxScale):
        return {"flux": partial(draw.flux_figure, scale=item)}
    if isinstance(item, Mapping):
        return overlays(item)
    if not isinstance(item, Solution):
        each = enumerate(_profiles(item, rm), 1)
        return {f"{name}{k if k > 1 else ''}": x for k, own in each for name, x in own.items()}
    result: dict[str, Drawing] = {}
    solved = item.valid.any()
    if solved and item.tracked:
        result["stokes"] = partial(draw.stokes_figure, solution=item, channel=channel)
    if "diode.Q" in item.names:
        result["diode"] = partial(draw.diode_figure, solution=item)
    result["instrument"] = partial(draw.instrument_figure, solution=item)
    for k, (name, profiles) in enumerate(item.profiles.items() if solved else (), 1):
        mean = np.mean(profiles[item.status == Status.OK], axis=0)
        if np.isfinite(mean).all() and item.inputs:
            # Each channel's own baseline is biased by its noise.
            mean = without_baseline(mean)
        result[f"profile{k if k > 1 else ''}"] = partial(
            draw.profile_figure, stokes=mean, title=name
        )
    if solved and shown_terms(item):
        result["terms"] = partial(terms_figure, solution=item)
    if solved:
        result["correlation"] = partial(draw.correlation_figure, solution=item)
    return result
