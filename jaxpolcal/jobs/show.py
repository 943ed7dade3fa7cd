"""Describes any file that jaxpolcal reads. This does not import JAX."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxpolcal.formats.archive import Archive
from jaxpolcal.formats.output import PathLike
from jaxpolcal.formats.overrides import make_overrides
from jaxpolcal.formats.search import Search
from jaxpolcal.solution.flux_scale import FluxScale
from jaxpolcal.solution.opening import open_any
from jaxpolcal.solution.solution import Solution
from jaxpolcal.solution.summary import describe_flux_scale, describe_solution, finite_or_none


def show(path: PathLike, *, cards: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Describes a solution, flux scale or observation, in JSON's types. Angles are in radians."""
    match open_any(Path(path), make_overrides(cards)):
        case Solution() as solution:
            description = describe_solution(solution)
        case FluxScale() as scale:
            description = describe_flux_scale(scale)
        case archive:
            description = _describe_archive(archive)
    return {"file": str(path), **description}


def _describe_samples(scan: Archive | Search) -> dict[str, Any]:
    if isinstance(scan, Archive):
        return {"subintegrations": scan.table.rows, "bins": scan.bins}
    return {
        "kind": "search",
        "seconds": float(scan.seconds),
        "valid_channels": int(scan.weighted(slice(1)).sum()),
        "rows": scan.table.rows,
        "samples": scan.count,
        "sample_seconds": scan.interval,
        "bits": scan.bits,
        "diode_hertz": max(scan.primary.number("CAL_FREQ") or 0, 0) or None,
    }


def _describe_archive(archive: Archive | Search) -> dict[str, Any]:
    durations = archive.optional("TSUBINT")
    return {
        "kind": archive.kind,
        "source": archive.source,
        "telescope": archive.primary.word("TELESCOP"),
        "frontend": archive.primary.word("FRONTEND"),
        "backend": archive.primary.word("BACKEND"),
        "feed": "circular" if archive.receiver.circular else "linear",
        "epoch": float(archive.times.min() + archive.times.max()) / 2,
        "seconds": None if durations is None else finite_or_none(durations.sum()),
        "frequency": archive.frequency[[0, -1]].tolist(),
        "bandwidth": archive.bandwidth,
        "channels": archive.channels,
        "valid_channels": int(archive.usable.any(0).sum()),
        "polarizations": archive.polarizations,
        "products": archive.products,
        **_describe_samples(archive),
        "dispersion_measure": archive.measure("DM"),
        "rotation_measure": archive.measure("RM"),
        "scale": archive.scale,
        "calibrated": archive.calibrated or False,
    }
