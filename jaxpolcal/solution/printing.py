"""A description from `summary`, as text."""

import re
import textwrap
from typing import Any

import numpy as np

from jaxpolcal.model.names import is_angle
from jaxpolcal.solution.status import Status

_WIDTH, _LABEL_WIDTH = 100, 22  # characters
_MOST_RANGES = 6  # of channels that a terminal is shown, to keep them to a line
_MOST_TIMES = 7  # at which a rotation is printed; --json and the report give them all
_LAST = ("response_error", "sensitivity", "verdict", "concerns")
# The table leaves out drift, the flux calibrator and the unit intensities, which --json gives.
_MINOR = re.compile(r"(drift|segment|night|amount|candle|off)\d*\.|.*\.I$")


def labelled_lines(description: dict[str, Any]) -> list[tuple[str, list[str]]]:
    """A label and its lines of text, for each entry but the parameters."""
    lines = []
    for key, value in description.items():
        label = "median χ²/ν" if key == "reduced_chi_squared" else key.replace("_", " ")
        if texts := _texts(key, value):
            lines.append((label, texts))
    return lines


def said_once(description: dict[str, Any]) -> dict[str, Any]:
    """Without the notes that a concern repeats."""
    concerns = " ".join(description.get("concerns", ())).lower()
    notes = [x for x in description.get("notes", ()) if x.split(". ")[0].lower() not in concerns]
    return description | {"notes": notes}


def render(description: dict[str, Any]) -> str:
    """A description as text for a terminal, which ends with any verdict."""
    description = said_once(description)
    lines = _wrapped({key: x for key, x in description.items() if key not in _LAST})
    if "parameters" in description:
        titles = ["", "median", "error", "lowest", "highest"]
        lines.append("")
        for name, *cells in [titles, *parameter_rows(description["parameters"])]:
            lines.append(f"{name:<26}" + "".join(f"{cell:>12}" for cell in cells))
    if last := _wrapped({key: x for key, x in description.items() if key in _LAST}):
        lines += ["", *last]
    return "\n".join(lines)


def _wrapped(description: dict[str, Any]) -> list[str]:
    lines, hanging = [], " " * (_LABEL_WIDTH + 2)
    for label, texts in labelled_lines(description):
        for k, text in enumerate(texts):
            first = ("" if k else label).ljust(_LABEL_WIDTH)
            lines += textwrap.wrap(
                text,
                _WIDTH,
                initial_indent=first,
                subsequent_indent=hanging,
                break_on_hyphens=False,
            )
    return lines


def _texts(key: str, value: Any) -> list[str]:
    match key, value:
        case ("parameters", _) | (_, None):
            return []
        case "frequency", [first, last]:
            return [f"{first:g} to {last:g} MHz"] if first and last else []
        case "epoch", _:
            return [f"MJD {value:.5f}"]
        case "flagged", _:
            return [f"{len(k)} ({_channels(k)}): {Status(s).reason}" for s, k in value.items()]
        case "drift", _:
            return [", ".join(f"{name} to order {n}" for name, n in value.items()) or "none"]
        case "steps", _:
            return [
                f"{n} at MJD {', '.join(f'{t:.4f}' for t in mjds)}" for n, mjds in value.items()
            ]
        case "ionosphere", _:
            return _against_time(value, "RM changes", 1, " rad/m²")
        case "rm_change", _:
            how = "with an unturned feed" if value["absolute"] else "from the slope across the band"
            where = "is taken out of the feed" if value["removed"] else "stays in the feed"
            size = f"{value['value']:+.3f} ± {value['error']:.3f} rad/m²"
            return [f"{size} since the template, {how}; it {where}"]
        case "flat_rotation", _:
            return _against_time(value, "the angle changes", np.degrees(1), "°")
        case "terms", _:
            return [line for name, term in value.items() for line in _term(name, term)]
        case "log_evidence", _:
            return [f"{value:.1f}"]
        case "filled", _:
            return [f"{len(value)} ({_channels(value)}) from their neighbours"] if value else []
        case "rejected", _:
            return [
                f"{n} of {of} observations of {name}, over all channels"
                for name, (n, of) in value.items()
            ]
        case "leakage", _:
            return [", ".join(f"I→{name} ±{x:.3%}" for name, x in value.items() if x is not None)]
        case "response_error", _:
            return [f"±{value:.3%} in the median channel, at the worst time"]
        case "sensitivity", _:
            return [f"{x:.3%} for {departure(name)} ({name})" for name, x in value.items()]
        case "position_angle_error", _:
            return [f"±{np.degrees(value):.3f}°"]
        case "sources", _:
            return [", ".join(value)]
        case _, list():
            return value
        case _, bool():
            return ["yes" if value else "no"]
        case _, float():
            return [f"{value:.3f}" if key == "reduced_chi_squared" else f"{value:g}"]
    return [str(value)]


def departure(assumption: str) -> str:
    """The departure from an assumption that its sensitivity is for."""
    if not assumption.endswith(("-v", ".V")):
        return (
            "1° between the ellipticities" if "ellip" in assumption else "1° in the reference angle"
        )
    source = re.split(r"-v$|\.V$", assumption)[0]
    return f"1% of V in the {'candle' if source == 'on-off' else source}"


def _against_time(series: dict[str, list[float]], what: str, scale: float, unit: str) -> list[str]:
    mjd, change, error = series["mjd"], *(scale * np.array(series[k]) for k in ("change", "error"))
    shown = np.unique(np.linspace(0, len(mjd) - 1, _MOST_TIMES).round().astype(int))
    return [
        f"{what} by {np.ptp(change):.3f}{unit}; from its mean:",
        *(f"{change[k]:+.3f} ± {error[k]:.3f} at MJD {mjd[k]:.4f}" for k in shown),
    ]


def _term(name: str, term: dict[str, Any]) -> list[str]:
    label, values, errors = (
        f"{name} ({term['where']}, {term['prior']})",
        term["values"],
        term["errors"],
    )
    if len(values) == 1:
        return [f"{label}: {values[0]:.5g} ± {errors[0]:.2g}"]
    shown = np.unique(np.linspace(0, len(values) - 1, _MOST_TIMES).round().astype(int))
    return [
        f"{label} changes by {np.ptp(values):.3g}:",
        *(f"{values[k]:+.4g} ± {errors[k]:.2g} at MJD {term['mjd'][k]:.4f}" for k in shown),
    ]


def ranges(channels: Any, most: int | None = None) -> str:
    """Channel numbers, as in "0–3, 7"."""
    runs = np.split(channels, np.flatnonzero(np.diff(channels) > 1) + 1)
    texts = [f"{run[0]}–{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    if most is not None and len(texts) > most:
        texts = [*texts[:most], "…"]
    return ", ".join(texts)


def _channels(channels: list[int]) -> str:
    noun = "channels" if len(channels) > 1 else "channel"
    return f"{noun} {ranges(channels, _MOST_RANGES)}"


def parameter_rows(parameters: dict[str, dict[str, Any]]) -> list[list[str]]:
    """The name, median, error, lowest and highest value of each main parameter."""
    rows = []
    for name, figures in parameters.items():
        if _MINOR.match(name):
            continue
        label, unit = (f"{name} (°)", 180 / np.pi) if is_angle(name) else (name, 1)
        cells = {key: "" if x is None else f"{x * unit:.4f}" for key, x in figures.items()}
        error = "held" if figures["median_error"] == 0 else cells["median_error"]
        rows.append([label, cells["median"], error, cells["lowest"], cells["highest"]])
    return rows
