"""A stored solution, on the channels of other data."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxpolcal.errors import CalibrationError
from jaxpolcal.formats.feedpar import DIODE
from jaxpolcal.formats.fits import parse_header
from jaxpolcal.formats.flux_scale import FluxScale
from jaxpolcal.model.algebra import mueller, nearest_jones
from jaxpolcal.model.loading import response_of
from jaxpolcal.model.responses import RESPONSES
from jaxpolcal.observing.channels import Pairing, channel_width, pair_channels
from jaxpolcal.observing.inputs import check_receiver, describe_band
from jaxpolcal.observing.run import Run
from jaxpolcal.solution.solution import Solution
from jaxpolcal.solution.storage import find_bands, load_solution


def named(given: Any, load: Callable[[Path], Any] = load_solution) -> dict[str, Any]:
    """By a name for messages, from a record, a list of them, or the path they were saved to."""
    if isinstance(given, dict):
        return given
    if isinstance(given, str | os.PathLike):
        return {str(path): load(path) for path in find_bands(Path(given))}
    listed = given if isinstance(given, Sequence) else [given]
    return {f"the solution{f' {k}' * (len(listed) > 1)}": x for k, x in enumerate(listed, 1)}


def width_of(record: Solution | FluxScale) -> float:
    stated = parse_header(record.header).get("OBSBW") if len(record.frequency) == 1 else 0
    return channel_width(record.frequency, stated if isinstance(stated, int | float) else 0)


def best_band(
    records: Mapping[str, Solution | FluxScale], frequency: np.ndarray, width: float, label: object
) -> tuple[str, Pairing]:
    """The record that reaches the most of those channels."""
    pairings = {
        name: pair_channels(record.frequency, width_of(record), record.valid, frequency, width)
        for name, record in records.items()
    }
    best = max(pairings, key=lambda name: pairings[name].inside.sum())
    if not pairings[best].inside.any():
        bands = (f"{name} has {describe_band(r.frequency)}" for name, r in records.items())
        raise CalibrationError(
            f"{label}: mismatched bands: DAT_FREQ gives {describe_band(frequency)}, but "
            + " and ".join(bands)
        )
    return best, pairings[best]


def paired_mueller(solution: Solution, pairing: Pairing, matrices: np.ndarray) -> np.ndarray:
    """The solution's `matrices` (channels, …, 4, 4) on the paired channels.

    An average depolarizes, as averaging the data's channels did. An interpolation should not, so
    it is made a Jones matrix again.
    """
    paired = pairing(matrices)
    if not pairing.interpolated or response_of(solution) not in RESPONSES.values():
        return paired
    pure = mueller(nearest_jones(paired))
    return pure * (paired[..., :1, :1] / np.where(pure[..., :1, :1] > 0, pure[..., :1, :1], np.nan))


class Stored(NamedTuple):
    """For each channel of a run; NaN where the solution has nothing."""

    name: str
    jones: np.ndarray  # (channels, 2, 2)
    diode: np.ndarray | None  # (channels, 3) Q, U, V


def stored_for(given: Any, run: Run) -> Stored:
    solutions = named(given)
    label = run.inputs[0] if run.inputs else "the input"
    name, pairing = best_band(solutions, run.frequency, run.channel_width, label)
    solution = solutions[name]
    check_receiver(label, run.receiver, name, solution.receiver)
    matrices = paired_mueller(solution, pairing, solution.mueller())
    jones = np.where(np.isfinite(matrices[:, :1, :1]), nearest_jones(matrices), np.nan)
    diode = None
    if DIODE[0] in solution.names:
        diode = pairing(np.stack([solution.parameters[stokes] for stokes in DIODE], axis=-1))
        if solution.coupling == "BeforeFrontend":  # it already holds the feed's basis
            receiver = solution.receiver
            diode = diode @ (receiver.projection(basis=False).T @ receiver.projection())[1:, 1:]
    return Stored(Path(name).name, jones, diode)
