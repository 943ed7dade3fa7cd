"""Short descriptions of solutions and archives, as plain data and as text."""

import textwrap
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from jaxpolcal.formats.archive import Archive
from jaxpolcal.formats.fits import FitsFile
from jaxpolcal.formats.output import PathLike
from jaxpolcal.formats.solution_file import read_solution
from jaxpolcal.solution import Solution, Status

_ANGLES = ("phase", "ellipticity", "orientation", "rotation")
_POOR_FIT = 2.0  # χ²/ν


def show(path: PathLike) -> dict[str, Any]:
    """Describes a solution or an archive, in types that JSON can hold. Angles are in radians."""
    file = FitsFile(Path(path))
    if file.get("FEEDPAR"):
        return {"file": str(path), **describe_solution(read_solution(file))}
    return {"file": str(path), **_describe_archive(Archive(file))}


def _number(value: Any) -> float | None:
    return float(value) if np.isfinite(value) else None


def _median(values: np.ndarray) -> float | None:
    finite = values[np.isfinite(values)]
    return float(np.median(finite)) if finite.size else None


def describe_solution(solution: Solution) -> dict[str, Any]:
    valid, errors = solution.valid, solution.errors
    fitted = valid & (solution.degrees_of_freedom > 0)
    reduced = solution.chi_squared[fitted] / solution.degrees_of_freedom[fitted]
    notes = list(solution.notes)
    if poor := np.sum(reduced > _POOR_FIT):
        notes.append(
            f"χ²/ν is above {_POOR_FIT:g} in {poor} channel(s), whose errors are too small: "
            "suspect interference, or drift that the model lacks"
        )
    orders = {variation.parameter: int(variation.value) for variation in solution.variations}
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
        "sources": list(solution.sources),
        "assumptions": list(solution.assumptions),
        "drift": orders,
        "reduced_chi_squared": _median(reduced),
        "parameters": {
            name: {
                "median": _median(values),
                "lowest": float(np.nanmin(values)),
                "highest": float(np.nanmax(values)),
                "median_error": _median(errors[name]),
            }
            for name, values in solution.parameters.items()
            if np.isfinite(values).any()
        },
        "notes": notes,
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


def render(description: dict[str, Any]) -> str:
    """A description as text for a terminal."""
    lines = []
    for key, value in description.items():
        label = "median χ²/ν" if key == "reduced_chi_squared" else key.replace("_", " ")
        for k, text in enumerate(_texts(key, value)):
            first = f"{'' if k else label:<20}"
            lines += textwrap.wrap(text, 100, initial_indent=first, subsequent_indent=" " * 22)
    if "parameters" in description:
        lines += ["", *_parameter_table(description["parameters"])]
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
        case "sources", _:
            return [", ".join(value)]
        case _, list():
            return value
        case _, bool():
            return ["yes" if value else "no"]
        case _, float():
            return [f"{value:.3f}" if key == "reduced_chi_squared" else f"{value:g}"]
    return [str(value)]


def _ranges(channels: list[int]) -> str:
    runs = np.split(channels, np.flatnonzero(np.diff(channels) > 1) + 1)
    texts = [f"{run[0]}–{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    return f"channel{'s' * (len(channels) > 1)} " + ", ".join(texts[:6]) + ", …" * (len(runs) > 6)


def _parameter_table(parameters: dict[str, dict[str, Any]]) -> list[str]:
    """Leaves out drift and the flux calibrator, which `--json` gives."""
    lines = [f"{'':<26}{'median':>11}{'error':>11}{'lowest':>11}{'highest':>11}"]
    for name, figures in parameters.items():
        if name.startswith(("drift", "candle")) or name.endswith(".I"):
            continue
        angle = "." not in name and any(word in name for word in _ANGLES)
        cells = [
            "" if figures[key] is None else f"{figures[key] * (180 / np.pi if angle else 1):.4f}"
            for key in ("median", "median_error", "lowest", "highest")
        ]
        if figures["median_error"] == 0:
            cells[1] = "held"
        lines.append(f"{name + ' (°)' * angle:<26}" + "".join(f"{cell:>11}" for cell in cells))
    return lines
