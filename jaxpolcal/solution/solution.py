"""The result of a calibration. Importing this does not import JAX."""

from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxpolcal.formats.output import PathLike
from jaxpolcal.formats.receiver import Receiver

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from jaxpolcal.model.responses import Response

BACKEND = ("gain", "differential_gain", "differential_phase")


class Status(StrEnum):
    """How a channel's fit ended."""

    OK = "ok"
    FILLED = "filled"
    NO_DATA = "no-data"
    NO_PULSE = "no-pulse"
    NO_DIODE = "no-diode"
    NO_FEED = "no-feed"
    NO_CANDLE = "no-candle"
    DEPOLARIZED = "depolarized"
    TRIMMED = "trimmed"
    INTERFERENCE = "interference"
    DEGENERATE = "degenerate"
    NOT_CONVERGED = "not-converged"
    FLAGGED = "flagged"

    @property
    def reason(self) -> str:
        return _REASONS[self]


_REASONS = {
    Status.OK: "solved",
    Status.FILLED: "not measured, but filled in from its neighbours",
    Status.INTERFERENCE: "spoilt by interference through most of the run",
    Status.NO_DATA: "the input is flagged, blank or not finite",
    Status.NO_PULSE: "the pulsar is not detected; average channels together first",
    Status.NO_DIODE: "the diode is flagged or not detected",
    Status.NO_FEED: "a value to be held, such as the stored feed's, is missing",
    Status.NO_CANDLE: "the flux calibrator is flagged; --assume diode-v does without it",
    Status.DEPOLARIZED: "the diode is depolarized, as aliasing leaves it at a band's edges",
    Status.TRIMMED: "at a band edge that --trim-edges leaves out",
    Status.DEGENERATE: (
        "the problem is degenerate: the data do not determine every parameter. More parallactic "
        "angle, a more strongly polarized source, less --drift or --model single would resolve it"
    ),
    Status.NOT_CONVERGED: (
        "the fit did not converge; look for interference or a wrong FD_POLN or FD_HAND"
    ),
    Status.FLAGGED: "flagged in the solution file",
}


class Variation(NamedTuple):
    """One term in the change of G, γ or φ with time."""

    name: str  # of its coefficient
    parameter: str  # one of BACKEND
    power: int  # of the hours from `origin`; 0 for a step
    origin: float  # hours from the solution's epoch, as are the next two
    start: float  # the term is zero before this
    stop: float  # and from this on

    def basis(self, hours: np.ndarray) -> np.ndarray:
        """(..., 3) what a unit coefficient adds to G/G₀, γ and φ."""
        size = (hours - self.origin) ** self.power * (hours >= self.start) * (hours < self.stop)
        return size[..., None] * (np.array(BACKEND) == self.parameter)


class Residuals(NamedTuple):
    """Data beside model, for each channel and each of n observations; NaN where there is none.

    Stokes parameters are in receptor order, and divided by the fitted flux. A pulsar's are those
    of the longitude with the most linear polarization; its χ² covers the whole pulse.
    """

    source: np.ndarray  # (channels, n) index into `Solution.sources`
    time: np.ndarray  # (channels, n) hours from the epoch
    parallactic_angle: np.ndarray  # (channels, n)
    lag: np.ndarray  # (channels, n) turns by which the pulse was moved earlier to align it
    measured: np.ndarray  # (channels, n, 4)
    model: np.ndarray  # (channels, n, 4)
    error: np.ndarray  # (channels, n, 4)
    chi_squared: np.ndarray  # (channels, n) for each value
    weight: np.ndarray  # (channels, n) 0 if rejected, and below 1 if noisier than measured


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """The instrument's response in each channel of one band. Angles are in radians.

    Flagged channels hold NaN, and `status` says why.
    """

    model: str
    frequency: np.ndarray  # (channels,) MHz
    names: tuple[str, ...]  # the response's parameters first
    values: np.ndarray  # (channels, names)
    covariance: np.ndarray  # (channels, names, names)
    status: np.ndarray  # (channels,) of `Status` values
    chi_squared: np.ndarray  # (channels,) as are the next two
    degrees_of_freedom: np.ndarray
    free_parameters: np.ndarray
    epoch: float  # MJD
    receiver: Receiver
    header: bytes  # the primary header
    spans: tuple[tuple[float, float], ...] = ()  # of each night, in hours from the epoch
    coupling: str = "BeforeBasis"  # where the diode enters, as in CAL_POLN
    variations: tuple[Variation, ...] = ()
    assumptions: tuple[str, ...] = ()
    sources: tuple[str, ...] = ()
    profiles: dict[str, np.ndarray] = field(default_factory=dict)  # (channels, IQUV, bins)
    periods: dict[str, float] = field(default_factory=dict)  # of the pulsars, in seconds
    residuals: Residuals | None = None
    inputs: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    # (channels,) the error of one value, where it had to be taken from the residuals.
    scatter: np.ndarray | None = None
    # The parallactic angle, hour angle, elevation and feed angle that go with the epoch.
    pointing: tuple[float, ...] = (0.0, 0.0, np.pi / 2, 0.0)
    propagated: np.ndarray | None = None  # `leakage` and `position_angle_error`, if already known
    command: str = ""  # what made it
    response: "Response | None" = None  # a user's own; the built-in ones are known by `model`

    @property
    def valid(self) -> np.ndarray:
        """(channels,) whether each is solved or filled."""
        return np.isin(self.status, [Status.OK, Status.FILLED])

    @property
    def smoothed(self) -> bool:
        return any(text.startswith("smooth:") for text in self.assumptions)

    @cached_property
    def _propagated(self) -> np.ndarray:
        if self.propagated is not None:
            return self.propagated
        from jaxpolcal.solution.leakage import propagate

        return propagate(self)

    @property
    def leakage(self) -> np.ndarray:
        """(channels, 3) the standard error of the fraction of I left in Q, U and V."""
        return self._propagated[:, :3]

    @property
    def position_angle_error(self) -> np.ndarray:
        """(channels,) of a calibrated position angle, from the zero that the assumptions set."""
        return self._propagated[:, 3]

    def smooth(self) -> "Solution":
        """With neighbouring channels informing each other, and flagged ones filled."""
        from jaxpolcal.solution.smoothing import smooth

        return smooth(self)

    @property
    def in_diode_units(self) -> bool:
        """Whether G was measured against the diode, so that a flux scale can be applied."""
        return not any(text.startswith(("unit-gain", "template-gain")) for text in self.assumptions)

    @property
    def pulse_phase(self) -> float | None:
        """Turns by which the pulse came after the template's, if one was matched."""
        if not self.residuals or not any(text.startswith("template:") for text in self.assumptions):
            return None
        rows = np.isin(self.residuals.source[0], [self.sources.index(n) for n in self.profiles])
        return float(np.angle(np.exp(2j * np.pi * self.residuals.lag[0, rows]).sum()) / 2 / np.pi)

    @property
    def tracked(self) -> list[str]:
        """The sources that were followed across the sky."""
        calibrators = {"diode", *(name.removesuffix(".gain") for name in self.names)}
        return [name for name in self.sources if name not in calibrators or name in self.profiles]

    @property
    def parameters(self) -> dict[str, np.ndarray]:
        """(channels,) by name."""
        return dict(zip(self.names, self.values.T))

    @property
    def errors(self) -> dict[str, np.ndarray]:
        """Standard errors (channels,) by name; zero for a parameter that was held."""
        variance = np.diagonal(self.covariance, axis1=1, axis2=2)
        return dict(zip(self.names, np.sqrt(np.abs(variance)).T))

    @property
    def correlation(self) -> np.ndarray:
        """(channels, names, names); NaN for a parameter that was held."""
        errors = np.stack(list(self.errors.values()), axis=1)
        errors = np.where(errors > 0, errors, np.nan)
        return self.covariance / errors[:, :, None] / errors[:, None, :]

    @property
    def aic(self) -> np.ndarray:
        """Akaike's information criterion (channels,)."""
        return self._deviance + 2 * self.free_parameters

    @property
    def bic(self) -> np.ndarray:
        """The Bayesian information criterion (channels,)."""
        return self._deviance + self.free_parameters * np.log(self._measured)

    @property
    def _measured(self) -> np.ndarray:
        return np.maximum(self.degrees_of_freedom + self.free_parameters, 1)

    @property
    def _deviance(self) -> np.ndarray:
        """−2 ln(likelihood), less a constant of the data."""
        if self.scatter is None:
            return self.chi_squared
        return self._measured * np.log(self.chi_squared * self.scatter**2 / self._measured)

    def convert(self, model: "str | Response") -> "Solution":
        """The same response in another seven-parameter model, with its covariance."""
        from jaxpolcal.solution.convert import convert

        return convert(self, model)

    def mueller(self, mjd: "ArrayLike | None" = None) -> np.ndarray:
        """The response (channels, 4, 4) at the epoch, or (times, channels, 4, 4) with drift."""
        from jaxpolcal.solution.evaluate import mueller_at

        return mueller_at(self, self.epoch if mjd is None else mjd)

    def jones(self, mjd: "ArrayLike | None" = None) -> np.ndarray:
        """As `mueller`, but Jones matrices (..., 2, 2), of arbitrary absolute phase."""
        from jaxpolcal.model.algebra import nearest_jones

        return np.where(self.valid[:, None, None], nearest_jones(self.mueller(mjd)), np.nan)

    def save(self, path: PathLike, *, covariance: bool = True, overwrite: bool = False) -> None:
        """Writes PSRFITS that `pac` reads too. FEEDPAR gets COVAR, or else only DATAERR."""
        from jaxpolcal.solution.storage import save_solutions

        save_solutions({path: self}, overwrite, covariance)

    def __str__(self) -> str:
        from jaxpolcal.solution.summary import describe_solution, render

        return render(describe_solution(self))

    def __repr__(self) -> str:
        return (
            f"<Solution: {self.model}, {self.valid.sum()} of {len(self.frequency)} channels "
            f"at {self.frequency.mean():g} MHz>"
        )
