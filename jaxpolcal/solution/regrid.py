"""A solution or flux scale on the channels of other data."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxpolcal.arrays import where_leading
from jaxpolcal.errors import CalibrationError
from jaxpolcal.formats.feedpar import Coupling
from jaxpolcal.formats.headers import parse_header
from jaxpolcal.model.algebra import mueller, nearest_jones
from jaxpolcal.model.names import DIODE_POLARIZATION, JONES_PARAMETERS
from jaxpolcal.model.responses import RESPONSES, Response
from jaxpolcal.model.term import IN_RESPONSE
from jaxpolcal.observing.bands import check_receiver, describe_band
from jaxpolcal.observing.channels import Pairing, channel_width, pair_channels
from jaxpolcal.observing.run import Run
from jaxpolcal.solution.advice import FAULTS, Grade
from jaxpolcal.solution.convert import convert
from jaxpolcal.solution.evaluate import response_of
from jaxpolcal.solution.flux_scale import FluxScale
from jaxpolcal.solution.kinds import Finding
from jaxpolcal.solution.links import own_terms
from jaxpolcal.solution.opening import labelled
from jaxpolcal.solution.record import columns_of
from jaxpolcal.solution.response_error import unmodelled
from jaxpolcal.solution.solution import Solution
from jaxpolcal.solution.statements import statements
from jaxpolcal.solution.verdict import finding_concerns

_DEPOLARIZING = Finding.COMPRESSION, Finding.CROSS_LOSS
_OF_DRIFT = (
    Finding.UNKNOWN_TIMES,
    Finding.UNPLACED_STEP,
    Finding.WRONG_CLOCK,
    Finding.FLAT_ROTATION,
    Finding.FAINT,
)


class Paired(NamedTuple):
    """A solution or flux scale, and how its channels map to those of some data."""

    label: str
    record: Any
    pairing: Pairing


class Regridded(NamedTuple):
    """A solution at its epoch on the channels of a run; NaN where it has nothing."""

    name: str
    jones: Complex[np.ndarray, "channels 2 2"]
    diode: Float[np.ndarray, "channels 3"] | None  # Q, U and V
    names: tuple[str, ...]  # of the response that is to be fitted, and then of the diode
    covariance: Float[np.ndarray, "channels names names"]
    grade: Grade  # of what is wrong with its feed
    beyond: float  # and the error that its covariance cannot hold


def width_of(record: Solution | FluxScale) -> float:
    """The width of a record's channels, in MHz."""
    stated = parse_header(record.header).get("OBSBW") if len(record.frequency) == 1 else 0
    return channel_width(record.frequency, stated if isinstance(stated, int | float) else 0)


def each_band(
    records: Mapping[str, Solution | FluxScale], frequency: np.ndarray, width: float
) -> list[Paired]:
    return [
        Paired(label, x, pair_channels(x.frequency, width_of(x), x.valid, frequency, width))
        for label, x in records.items()
    ]


def best_band(
    records: Mapping[str, Solution | FluxScale], frequency: np.ndarray, width: float, data: object
) -> Paired:
    """The record that reaches the most of those channels. `data` names them in messages."""
    best = max(each_band(records, frequency, width), key=lambda x: x.pairing.inside.sum())
    if not best.pairing.inside.any():
        bands = (f"{label} has {describe_band(x.frequency)}" for label, x in records.items())
        raise CalibrationError(
            f"{data}: mismatched bands: DAT_FREQ gives {describe_band(frequency)}, but "
            + " and ".join(bands)
        )
    return best


def paired_mueller(
    paired: Paired, matrices: Float[np.ndarray, "own *n 4 4"]
) -> Float[np.ndarray, "channels *n 4 4"]:
    """A solution's `matrices` on the channels that it is paired with.

    An average depolarizes, as averaging the data's channels did. An interpolation should not, so
    it is made a Jones matrix again.
    """
    mixed = paired.pairing(matrices)
    pure = response_of(paired.record) in RESPONSES.values() and not statements(
        paired.record, *_DEPOLARIZING
    )
    if not (paired.pairing.interpolated and pure) or own_terms(paired.record, *IN_RESPONSE):
        return mixed
    nearest = np.asarray(mueller(nearest_jones(mixed)))
    gain = nearest[..., :1, :1]
    return nearest * (mixed[..., :1, :1] / np.where(gain > 0, gain, np.nan))


def regrid(given: Any, run: Run, response: Response, refitted: Collection[str]) -> Regridded:
    """The band that suits `run`, of a solution, a list of them or their file. `refitted`
    names the user's terms that the new fit has."""
    data = run.inputs[0] if run.inputs else "the input"
    paired = best_band(labelled(given), run.frequency, run.channel_width, data)
    solution, receiver = paired.record, paired.record.receiver
    check_receiver(data, run.receiver, paired.label, receiver)
    matrices = paired_mueller(paired, replace(solution, terms={}).mueller())
    jones = where_leading(np.isfinite(matrices[:, 0, 0]), nearest_jones(matrices), np.nan)
    diode = None
    if DIODE_POLARIZATION[0] in solution.names:
        diode = paired.pairing(diode_before_basis(solution))
    if len(response.names) == JONES_PARAMETERS:
        solution = convert(solution, response)
    names = tuple(x for x in (*response.names, *DIODE_POLARIZATION) if x in solution.names)
    columns = columns_of(solution, names)
    covariance = paired.pairing(solution.covariance[:, *np.ix_(columns, columns)])
    return Regridded(
        Path(paired.label).name, jones, diode, names, covariance, *_doubts(solution, refitted)
    )


def diode_before_basis(solution: Solution) -> Float[np.ndarray, "channels 3"]:
    diode, receiver = (
        solution.values[:, columns_of(solution, DIODE_POLARIZATION)],
        solution.receiver,
    )
    if solution.coupling != Coupling.BEFORE_FRONTEND:
        return diode
    return diode @ (receiver.projection(basis=False).T @ receiver.projection())[1:, 1:]


def _doubts(solution: Solution, refitted: Collection[str]) -> tuple[Grade, float]:
    """A solution's faults that its covariance does not carry, and that are not of its drift."""
    kept = [x for x in statements(solution, *Finding) if x.kind not in _OF_DRIFT]
    steady = replace(solution, notes=kept)
    grade = max((concern.grade for concern in finding_concerns(steady)), default=Grade.USABLE)
    # A feed that is held does not bring its terms along.
    sizes = [x.details["size"] for x in statements(solution, *FAULTS) if x.details.get("fitted")]
    sizes += [
        x.size for name, x in own_terms(solution, *IN_RESPONSE).items() if name not in refitted
    ]
    return grade, float(np.linalg.norm([unmodelled(steady), *sizes]))
