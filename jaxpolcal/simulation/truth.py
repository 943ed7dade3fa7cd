"""The instruments and the pulsar that are simulated."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from scipy import fft

from jaxpolcal.arrays import where_leading
from jaxpolcal.errors import CalibrationError
from jaxpolcal.formats.headers import parse_header
from jaxpolcal.formats.receiver import Receiver
from jaxpolcal.model.algebra import nearest_jones
from jaxpolcal.model.matrices import match, response_matrices
from jaxpolcal.model.measurements import Circumstances
from jaxpolcal.model.responses import Response
from jaxpolcal.solution.solution import Solution
from jaxpolcal.solver.constraints import position

BANDWIDTH = 64.0  # MHz, as in the paper, like the next
_ALIASED = 7.0  # MHz at each edge
# Each component of the pulse: phase, width, I, and linear and circular fractions.
_COMPONENTS = [
    (0.500, 0.009, 1.00, 0.35, -0.22),
    (0.518, 0.006, 0.45, 0.50, 0.40),
    (0.480, 0.030, 0.22, 0.40, -0.10),
    (0.565, 0.025, 0.12, 0.60, 0.15),
    (0.390, 0.020, 0.10, 0.70, 0.00),
    (0.660, 0.030, 0.05, 0.80, -0.05),
]


class Instrument(NamedTuple):
    """One band."""

    frequency: Float[np.ndarray, " channels"]  # MHz
    jones: Complex[np.ndarray, "channels 2 2"]  # at the epoch; NaN for a flagged channel
    diode: Float[np.ndarray, "channels 4"]  # I, Q, U, V
    coherence: Float[
        np.ndarray, " channels"
    ]  # the part of the receptors' correlation that survives
    receiver: Receiver
    cards: dict[str, Any]  # of the primary header
    # A user's model and its values (channels, p), which then stand in for `jones`.
    model: tuple[Response, np.ndarray] | None = None


def paper_instrument(
    centre: float, channels: int, receiver: Receiver, aliasing: bool, rng: np.random.Generator
) -> Instrument:
    """An instrument whose figures imitate the Parkes Multibeam's, in Figure 3 of the paper."""
    x = (np.arange(channels) + 0.5) / channels - 0.5

    def ripple(size: float, cycles: float) -> np.ndarray:
        return size * np.sin(2 * np.pi * (cycles * x + rng.uniform()))

    gain = 1.4 - 1.2 * x**2 + ripple(0.03, 3)
    differential = 0.04 + ripple(0.04, 1.3) + 1j * (rng.uniform(-0.5, 0.5) + 1.8 * x)
    e0, e1 = (np.radians(5.7) + ripple(0.01, 0.8) for _ in range(2))
    t0, t1 = (ripple(0.006, 0.6) if receiver.circular else 0 * x), ripple(0.008, 0.5)
    cos, sin = np.cos, np.sin
    feed = np.array(
        [
            [
                cos(e0) * cos(t0) - 1j * sin(e0) * sin(t0),
                cos(e0) * sin(t0) + 1j * sin(e0) * cos(t0),
            ],
            [
                1j * sin(e1) * cos(t1) - cos(e1) * sin(t1),
                cos(e1) * cos(t1) + 1j * sin(e1) * sin(t1),
            ],
        ]
    ).transpose(2, 0, 1)
    amplifiers = gain[:, None] * np.exp(differential[:, None] * [1, -1])
    inside = (
        np.minimum((0.5 - np.abs(x)) * BANDWIDTH / _ALIASED, 1) if aliasing else np.ones(channels)
    )
    return Instrument(
        frequency=centre + BANDWIDTH * x,
        jones=amplifiers[..., None] * feed,
        diode=np.tile(_diode(receiver), (channels, 1)),
        coherence=sin(np.pi / 2 * inside),
        receiver=receiver,
        cards={"FRONTEND": "MULTI", "BACKEND": "SIMULATED", "OBSFREQ": centre, "OBSBW": BANDWIDTH},
    )


def in_model(
    instrument: Instrument, response: Response, given: Mapping[str, Any], track: Circumstances
) -> Instrument:
    """The model at the values given, with the others as near to `instrument` as they can bring it.

    `track` (n,) is the pulsar's.
    """
    channels, known = len(instrument.frequency), np.isfinite(instrument.jones).all((1, 2))
    at = track._replace(frequency=instrument.frequency[:, None])
    at = Circumstances(*np.broadcast_arrays(*at))
    ideal = np.tile(response.ideal_values, (channels, 1))
    held = [position(response.names, name) for name in given]
    values = match(response, where_leading(known, instrument.jones, np.eye(2)), at, held, ideal)
    for column, (name, value) in zip(held, given.items()):
        if np.shape(value) not in ((), (channels,)):
            raise CalibrationError(f"{name} needs one value, or one for each channel of a band")
        values[:, column] = value
    middle = Circumstances(*(x[:, [x.shape[1] // 2]] for x in at))
    jones = nearest_jones(response_matrices(response, np.nan_to_num(values), middle)[:, 0])
    return instrument._replace(jones=where_leading(known, jones, np.nan), model=(response, values))


def _diode(receiver: Receiver) -> np.ndarray:
    """A diode that is 90% linear, at about the angle that the header implies, and 3% circular."""
    if receiver.circular:
        angle = np.radians(2 * receiver.symmetry_angle + receiver.hand * receiver.diode_phase)
    else:
        angle = np.radians(2 * receiver.symmetry_angle - 1.3)
    return np.array([1, 0.9 * np.cos(angle), 0.9 * np.sin(angle), 0.03])


def solved_instrument(solution: Solution) -> Instrument:
    """A solution as an instrument, with its own diode where it has one."""
    frequency, channels = solution.frequency, len(solution.frequency)
    diode = np.tile(_diode(solution.receiver), (channels, 1))
    if "diode.Q" in solution.names:
        stored = np.stack([solution.parameters[f"diode.{stokes}"] for stokes in "IQUV"], -1)
        diode = np.where(np.isfinite(stored).all(-1, keepdims=True), stored, diode)
    header = parse_header(solution.header)
    spacing = (frequency[-1] - frequency[0]) / (channels - 1) if channels > 1 else 1.0
    cards: dict[str, Any] = {"OBSFREQ": frequency.mean(), "OBSBW": spacing * channels}
    cards |= {
        key: header[key] for key in cards if isinstance(header.get(key), float) and header[key]
    }
    cards |= {key: header.get(key) or "unknown" for key in ("FRONTEND", "BACKEND")}
    return Instrument(
        frequency, solution.jones(), diode, np.ones(channels), solution.receiver, cards
    )


def model_profile(bins: int) -> np.ndarray:
    """I, Q, U, V (4, bins) with a peak of 1, loosely after PSR J0437−4715."""
    phase = np.arange(bins) / bins
    swing = np.exp(2j * (0.4 + np.arctan((phase - 0.5) / 0.04)))
    profile = np.zeros((4, bins))
    for centre, width, intensity, linear, circular in _COMPONENTS:
        shape = intensity * np.exp(-0.5 * ((phase - centre) / width) ** 2)
        profile += shape * [
            1 + 0 * phase,
            linear * swing.real,
            linear * swing.imag,
            circular + 0 * phase,
        ]
    return profile / profile[0].max()


def resampled(profile: np.ndarray, bins: int) -> np.ndarray:
    """A profile on that many bins, with a peak of 1."""
    profile = fft.irfft(fft.rfft(profile)[:, : bins // 2], bins)
    return profile / profile[0].max()
