"""What a solution holds. `Solution` adds all that can be done with it."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxpolcal.formats.feedpar import Coupling
from jaxpolcal.formats.receiver import Receiver
from jaxpolcal.model.measurements import Circumstances
from jaxpolcal.model.names import DIODE
from jaxpolcal.solution.drift import Variation
from jaxpolcal.solution.kinds import Assumption, Finding
from jaxpolcal.solution.statements import Sentences, statements
from jaxpolcal.solution.status import VALID, Status

if TYPE_CHECKING:
    from jaxpolcal.model.responses import Response
    from jaxpolcal.model.term import Term


class Residuals(NamedTuple):
    """Data beside model, for each channel and each of n observations; NaN where there is none.

    Stokes parameters are in receptor order, and divided by the fitted flux. A pulsar's are those
    of the longitude with the most linear polarization; its χ² covers the whole pulse.
    """

    source: Int[np.ndarray, "channels n"]  # an index into `Solution.sources`
    time: Float[np.ndarray, "channels n"]  # hours from the epoch
    parallactic_angle: Float[np.ndarray, "channels n"]
    lag: Float[np.ndarray, "channels n"]  # turns by which the pulse was moved earlier to align it
    measured: Float[np.ndarray, "channels n 4"]
    model: Float[np.ndarray, "channels n 4"]
    error: Float[np.ndarray, "channels n 4"]
    chi_squared: Float[np.ndarray, "channels n"]  # for each value
    weight: Float[np.ndarray, "channels n"]  # 0 if rejected, and below 1 if noisier than measured


class SkyRotation(NamedTuple):
    """How the source was turned in each tracked observation, less the mean of them all; or
    against a template, where that has measured the mean RM.

    A part that the data did not show is zero, and so is its error.
    """

    time: Float[np.ndarray, " n"]  # hours from the epoch, in order
    rotation_measure: Float[np.ndarray, " n"]  # of the ionosphere, in rad/m²
    rotation_measure_error: Float[np.ndarray, " n"]
    angle: Float[np.ndarray, " n"]  # the flat part: radians to add to the parallactic angle
    angle_error: Float[np.ndarray, " n"]


class OwnTerm(NamedTuple):
    """What a solution knows of a user's term."""

    where: str
    prior: str
    size: float  # the most that it changes an element of a Mueller matrix
    probe: Float[np.ndarray, "probes 16"]  # what identifies its code
    code: "Term | None" = None  # which no file holds


class FittedTerm(NamedTuple):
    """A term's amplitude against time, with its standard errors.

    One that the data did not show is zero, and its errors say how large it could still be.
    """

    time: Float[np.ndarray, " n"]  # hours from the epoch, in order; a constant has only 0
    values: Float[np.ndarray, " n"]
    errors: Float[np.ndarray, " n"]
    rest: Float[np.ndarray, " n"]  # the part of `values` that is not in the solution's `variations`
    frequency: float  # MHz at which a term that slopes across the band is zero
    own: OwnTerm | None = None


class Trend(NamedTuple):
    """The evidence for a finding: what the fit leaves, pooled over the band."""

    finding: str  # its kind
    x_label: str
    y_label: str
    x: Float[np.ndarray, " n"]
    y: Float[np.ndarray, " n"]
    error: Float[np.ndarray, " n"]
    model: Float[np.ndarray, " n"]  # what the finding would give


@dataclass(frozen=True, eq=False, repr=False)
class SolutionRecord:
    """Nothing here is cached, because users may edit the arrays in place."""

    model: str
    frequency: Float[np.ndarray, " channels"]  # MHz
    names: tuple[str, ...]  # the response's parameters first
    values: Float[np.ndarray, "channels names"]
    covariance: Float[np.ndarray, "channels names names"]
    status: Shaped[np.ndarray, " channels"]  # of `Status` values
    chi_squared: Float[np.ndarray, " channels"]
    degrees_of_freedom: Int[np.ndarray, " channels"]
    free_parameters: Int[np.ndarray, " channels"]
    epoch: float  # MJD
    receiver: Receiver
    header: bytes  # the primary header
    spans: tuple[tuple[float, float], ...] = ()  # of each night, in hours from the epoch
    coupling: str = Coupling.BEFORE_BASIS.value  # where the diode enters, as in CAL_POLN
    variations: tuple[Variation, ...] = ()
    assumptions: Sentences = Sentences(Assumption)
    sources: tuple[str, ...] = ()
    profiles: dict[str, Float[np.ndarray, "channels 4 bins"]] = field(default_factory=dict)
    periods: dict[str, float] = field(default_factory=dict)  # of the pulsars, in seconds
    residuals: Residuals | None = None
    inputs: tuple[str, ...] = ()
    notes: Sentences = Sentences(Finding)
    # The error of one value, where it had to be taken from the residuals.
    scatter: Float[np.ndarray, " channels"] | None = None
    # The parallactic angle, hour angle, elevation and feed angle that go with the epoch.
    pointing: tuple[float, ...] = (0.0, 0.0, np.pi / 2, 0.0)
    # `leakage` and `position_angle_error`, if they are already known.
    propagated: Float[np.ndarray, "channels 4"] | None = None
    command: str = ""  # what made it
    response: "Response | None" = None  # a user's own; the built-in ones are known by `model`
    sky_rotation: SkyRotation | None = None  # if any was found
    # The part of `covariance` that the channels have in common, which averaging does not reduce.
    common_covariance: Float[np.ndarray, "channels names names"] | None = None
    trends: tuple[Trend, ...] = ()
    # `response_error` in a user's model, since a file does not hold the code to compute it.
    stored_error: Float[np.ndarray, " channels"] | None = None
    # For a model that may depend on them, the circumstances (n,) along the track. For a user's,
    # what identifies its code.
    track: Circumstances | None = None
    probe: Float[np.ndarray, "probes 16"] | None = None
    # How far the gain-free Mueller matrix moves if an assumption is wrong by 1% of V, or by 1°.
    sensitivity: dict[str, Float[np.ndarray, " channels"]] = field(default_factory=dict)
    terms: dict[str, FittedTerm] = field(default_factory=dict)  # of the sky and receiver, by name
    term_error: Float[np.ndarray, " channels"] | None = None  # what they add to `response_error`
    evidence: Float[np.ndarray, " channels"] | None = None  # each one's part of `log_evidence`
    held_by_priors: Float[np.ndarray, " channels"] | None = None  # of `free_parameters`, in effect
    data_summary: Float[np.ndarray, "channels 3"] | None = (
        None  # tells one set of data from another
    )

    @property
    def valid(self) -> Bool[np.ndarray, " channels"]:
        """Whether each channel is solved or filled."""
        return np.isin(self.status, VALID)

    @property
    def smoothed(self) -> bool:
        return bool(statements(self, Assumption.SMOOTH))

    @property
    def in_diode_units(self) -> bool:
        """Whether G was measured against the diode, so that a flux scale can be applied."""
        others = Assumption.UNIT_GAIN, Assumption.TEMPLATE_GAIN, Assumption.QUASAR
        return not statements(self, *others)

    @property
    def pulse_phase(self) -> float | None:
        """Turns by which the pulse came after the template's, if one was matched."""
        if self.residuals is None or not statements(self, Assumption.TEMPLATE):
            return None
        pulsars = [self.sources.index(name) for name in self.profiles]
        lags = self.residuals.lag[0, np.isin(self.residuals.source[0], pulsars)]
        return float(np.angle(np.exp(2j * np.pi * lags).sum()) / 2 / np.pi)

    @property
    def tracked(self) -> list[str]:
        """The sources that were followed across the sky."""
        calibrators = {DIODE, *(name.removesuffix(".gain") for name in self.names)}
        return [name for name in self.sources if name not in calibrators or name in self.profiles]

    @property
    def parameters(self) -> dict[str, Float[np.ndarray, " channels"]]:
        """Views of `values`, by name."""
        return dict(zip(self.names, self.values.T))

    @property
    def errors(self) -> dict[str, Float[np.ndarray, " channels"]]:
        """Standard errors by name; zero for a parameter that was held."""
        variance = np.diagonal(self.covariance, axis1=1, axis2=2)
        return dict(zip(self.names, np.sqrt(np.abs(variance)).T))

    @property
    def correlation(self) -> Float[np.ndarray, "channels names names"]:
        """The correlation of the errors; NaN for a parameter that was held."""
        errors = np.stack(list(self.errors.values()), axis=1)
        errors = np.where(errors > 0, errors, np.nan)
        return self.covariance / errors[:, :, None] / errors[:, None, :]

    @property
    def aic(self) -> Float[np.ndarray, " channels"]:
        """Akaike's information criterion."""
        return self._deviance + 2 * self._fitted

    @property
    def bic(self) -> Float[np.ndarray, " channels"]:
        """The Bayesian information criterion."""
        return self._deviance + self._fitted * np.log(self._measured)

    @property
    def log_evidence(self) -> float:
        """ln of the Laplace evidence of the solved channels, less a constant of the data.

        It is NaN for a fit with `smooth`, and for a file that does not hold it.
        """
        evidence = by_channel(self, self.evidence)
        return np.nan if evidence is None else float(evidence[self.status == Status.OK].sum())

    @property
    def _fitted(self) -> Float[np.ndarray, " channels"]:
        held = by_channel(self, self.held_by_priors)
        return self.free_parameters - (0.0 if held is None else np.nan_to_num(held))

    @property
    def _measured(self) -> Int[np.ndarray, " channels"]:
        if (summary := by_channel(self, self.data_summary)) is not None:
            return np.maximum(summary[:, 0], 1)  # which leaves out the priors
        return np.maximum(self.degrees_of_freedom + self.free_parameters, 1)

    @property
    def _deviance(self) -> Float[np.ndarray, " channels"]:
        """−2 ln(likelihood), less a constant of the data."""
        if self.scatter is None:
            return self.chi_squared
        return self._measured * np.log(self.chi_squared * self.scatter**2 / self._measured)


AnySolution = TypeVar("AnySolution", bound=SolutionRecord)


def columns_of(solution: SolutionRecord, names: "tuple[str, ...] | list[str]") -> list[int]:
    """Where those parameters are in `values`."""
    return [solution.names.index(name) for name in names]


def by_channel(solution: SolutionRecord, array: np.ndarray | None) -> np.ndarray | None:
    """None for an array that no longer matches, because a user has changed the channels."""
    return array if array is not None and len(array) == len(solution.frequency) else None
