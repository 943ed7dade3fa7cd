"""Short descriptions of solutions and archives, as plain data and as text."""

import re
import textwrap
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxpolcal.formats.archive import Archive
from jaxpolcal.formats.flux_scale import FluxScale
from jaxpolcal.formats.output import PathLike
from jaxpolcal.formats.overrides import make_reading
from jaxpolcal.solution.any_file import read_any
from jaxpolcal.solution.solution import Solution, Status

POOR_FIT = 2.0  # χ²/ν


def show(path: PathLike, *, cards: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Describes a solution, flux scale or archive, in JSON's types. Angles are in radians."""
    match read_any(Path(path), make_reading(cards)):
        case Solution() as solution:
            description = describe_solution(solution)
        case FluxScale() as scale:
            description = describe_flux_scale(scale)
        case archive:
            description = _describe_archive(archive)
    return {"file": str(path), **description}


def is_angle(name: str) -> bool:
    """Of the parameters of the built-in models."""
    return bool(re.fullmatch(r"differential_phase|(ellipticity|orientation|rotation)_\d", name))


def response_names(solution: Solution) -> list[str]:
    others = {v.name for v in solution.variations}
    owners = tuple(f"{source}." for source in (*solution.sources, "diode"))
    return [name for name in solution.names if name not in others and not name.startswith(owners)]


def _number(value: Any) -> float | None:
    return float(value) if np.isfinite(value) else None


def _median(values: np.ndarray) -> float | None:
    finite = values[np.isfinite(values)]
    return float(np.median(finite)) if finite.size else None


def reduced_chi_squared(solution: Solution) -> np.ndarray:
    """NaN where a channel has no χ², or nothing left over to test it with."""
    freedom = solution.degrees_of_freedom
    return solution.chi_squared / np.where(solution.valid & (freedom > 0), freedom, np.nan)


def rejected(solution: Solution) -> dict[str, list[int]]:
    """How many of each source's observations were, over all channels, and out of how many."""
    if not solution.residuals:
        return {}
    source, weight = solution.residuals.source, solution.residuals.weight
    tallies = {
        name: [int(np.sum(test & (source == k))) for test in (weight == 0, np.isfinite(weight))]
        for k, name in enumerate(solution.sources)
    }
    return {name: tally for name, tally in tallies.items() if tally[0]}


def describe_solution(solution: Solution) -> dict[str, Any]:
    valid, errors = solution.valid, solution.errors
    reduced = reduced_chi_squared(solution)
    fitted = np.isfinite(reduced)
    notes = list(solution.notes)
    if poor := np.sum(reduced > POOR_FIT):
        notes.append(
            f"χ²/ν is above {POOR_FIT:g} in {poor} channel(s). A bright pulsar's jitter does "
            "that; otherwise suspect interference, or a change that the model lacks"
        )
    propagated = solution.propagated  # only if stored, since computing it would import JAX
    orders: dict[str, int] = {}
    steps: dict[str, set[float]] = {}
    for _, parameter, power, _, *ends in solution.variations:
        if power:
            orders[parameter] = max(power, orders.get(parameter, 0))
        else:
            edges = (solution.epoch + end / 24 for end in ends if np.isfinite(end))
            steps.setdefault(parameter, set()).update(edges)
    return {
        "kind": "solution",
        "model": solution.model,
        "feed": "circular" if solution.receiver.circular else "linear",
        "epoch": solution.epoch or None,
        "frequency": [_number(solution.frequency[k]) for k in (0, -1)],
        "channels": len(valid),
        "valid_channels": int(valid.sum()),
        "flagged": {
            str(status): np.flatnonzero(solution.status == status).tolist()
            for status in Counter(solution.status[~valid])
        },
        "filled": np.flatnonzero(solution.status == Status.FILLED).tolist(),
        "rejected": rejected(solution),
        "sources": list(solution.sources),
        "assumptions": list(solution.assumptions),
        "drift": orders,
        "steps": {parameter: sorted(mjds) for parameter, mjds in steps.items()},
        "pulse_phase": solution.pulse_phase,
        "reduced_chi_squared": _median(reduced),
        "leakage": None if propagated is None else dict(zip("QUV", map(_median, propagated.T))),
        "position_angle_error": None if propagated is None else _median(propagated[:, 3]),
        "degrees_of_freedom": _median(solution.degrees_of_freedom[fitted]),
        "free_parameters": _median(solution.free_parameters[solution.free_parameters > 0]),
        "parameters": {
            name: _figures(values, errors[name])
            for name, values in solution.parameters.items()
            if np.isfinite(values).any()
        },
        "notes": notes,
    }


def describe_flux_scale(scale: FluxScale) -> dict[str, Any]:
    totals = {}
    for name in ("diode", "system"):
        error = np.linalg.norm(getattr(scale, f"{name}_error"), axis=0)
        totals[f"{name} (mJy)"] = _figures(getattr(scale, name).sum(0), error)
    return {
        "kind": "flux scale",
        "method": "variable-gain" if scale.scale is None else "fixed-gain",
        "epoch": scale.epoch or None,
        "frequency": [_number(scale.frequency[k]) for k in (0, -1)],
        "channels": len(scale.valid),
        "valid_channels": int(scale.valid.sum()),
        "parameters": totals if scale.valid.any() else {},
    }


def _figures(values: np.ndarray, errors: np.ndarray) -> dict[str, float | None]:
    finite = values[np.isfinite(values)]
    return {
        "median": _median(values),
        "lowest": _number(finite.min(initial=np.inf)),
        "highest": _number(finite.max(initial=-np.inf)),
        "median_error": _median(errors),
    }


def _describe_archive(archive: Archive) -> dict[str, Any]:
    durations = archive.optional("TSUBINT")
    return {
        "kind": archive.kind,
        "source": archive.source,
        "telescope": archive.primary.word("TELESCOP"),
        "frontend": archive.primary.word("FRONTEND"),
        "backend": archive.primary.word("BACKEND"),
        "feed": "circular" if archive.receiver.circular else "linear",
        "epoch": float(archive.times.min() + archive.times.max()) / 2,
        "seconds": None if durations is None else _number(durations.sum()),
        "frequency": archive.frequency[[0, -1]].tolist(),
        "bandwidth": archive.bandwidth,
        "channels": archive.channels,
        "valid_channels": int(archive.usable.any(0).sum()),
        "subintegrations": archive.table.rows,
        "polarizations": archive.polarizations,
        "products": archive.products,
        "bins": archive.bins,
        "dispersion_measure": archive.measure("DM"),
        "rotation_measure": archive.measure("RM"),
        "scale": archive.scale,
        "calibrated": archive.calibrated or False,
    }


def rows(description: dict[str, Any]) -> list[tuple[str, list[str]]]:
    """A label and its lines of text, for each entry but the parameters."""
    labels = {key: key.replace("_", " ") for key in description} | {
        "reduced_chi_squared": "median χ²/ν"
    }
    return [
        (labels[key], texts) for key, value in description.items() if (texts := _texts(key, value))
    ]


def render(description: dict[str, Any]) -> str:
    """A description as text for a terminal."""
    lines = []
    for label, texts in rows(description):
        for k, text in enumerate(texts):
            first = f"{'' if k else label:<22}"
            lines += textwrap.wrap(text, 100, initial_indent=first, subsequent_indent=" " * 24)
    if "parameters" in description:
        table = [
            ["", "median", "error", "lowest", "highest"],
            *parameter_rows(description["parameters"]),
        ]
        lines += [
            "",
            *(f"{name:<26}" + "".join(f"{x:>12}" for x in cells) for name, *cells in table),
        ]
    return "\n".join(lines)


def _texts(key: str, value: Any) -> list[str]:
    match key, value:
        case ("parameters", _) | (_, None):
            return []
        case "frequency", [first, last]:
            return [f"{first:g} to {last:g} MHz"] if first and last else []
        case "epoch", _:
            return [f"MJD {value:.5f}"]
        case "flagged", _:
            return [f"{len(k)} ({_ranges(k)}): {Status(s).reason}" for s, k in value.items()]
        case "drift", _:
            return [", ".join(f"{name} to order {n}" for name, n in value.items()) or "none"]
        case "steps", _:
            return [
                f"{n} at MJD {', '.join(f'{t:.4f}' for t in mjds)}" for n, mjds in value.items()
            ]
        case "filled", _:
            return [f"{len(value)} ({_ranges(value)}) from their neighbours"] if value else []
        case "rejected", _:
            return [
                f"{n} of {of} observations of {name}, over all channels"
                for name, (n, of) in value.items()
            ]
        case "leakage", _:
            return [", ".join(f"I→{name} ±{x:.3%}" for name, x in value.items() if x is not None)]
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


def ranges(channels: Any, most: int | None = None) -> str:
    """As in "0–3, 7"."""
    runs = np.split(channels, np.flatnonzero(np.diff(channels) > 1) + 1)
    texts = [f"{run[0]}–{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    return ", ".join(texts[:most]) + ", …" * (len(texts[:most]) < len(texts))


def _ranges(channels: list[int]) -> str:
    return f"channel{'s' * (len(channels) > 1)} {ranges(channels, 6)}"


def parameter_rows(parameters: dict[str, dict[str, Any]]) -> list[list[str]]:
    """Leaves out drift and the flux calibrator, which `--json` gives."""
    lines = []
    for name, figures in parameters.items():
        if re.match(r"(drift|segment|night|candle|off)\d*\.", name) or name.endswith(".I"):
            continue
        angle = is_angle(name)
        cells = [
            "" if figures[key] is None else f"{figures[key] * (180 / np.pi if angle else 1):.4f}"
            for key in ("median", "median_error", "lowest", "highest")
        ]
        if figures["median_error"] == 0:
            cells[1] = "held"
        lines.append([name + " (°)" * angle, *cells])
    return lines
