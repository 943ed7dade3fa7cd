"""How far the fit of one band has got."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
from jaxtyping import Float

from jaxpolcal.arrays import or_one, where_leading
from jaxpolcal.errors import CalibrationError
from jaxpolcal.fitting.flags import status_before
from jaxpolcal.fitting.marginal.channels import OwnParts
from jaxpolcal.fitting.marginal.families import Model
from jaxpolcal.fitting.plan import Plan
from jaxpolcal.fitting.posing import basis_of, first_common, first_guess, pose, row_values
from jaxpolcal.fitting.rows import Rows, find_rows
from jaxpolcal.model.matrices import lacking
from jaxpolcal.observing.reduction import Reduced
from jaxpolcal.solution.status import Status
from jaxpolcal.solver.band import Pulled, channel_quadratics
from jaxpolcal.solver.curves import Curves, no_curves
from jaxpolcal.solver.problem import Common, Fit, Guess, Problem, counted_once
from jaxpolcal.solver.residence import Residence
from jaxpolcal.solver.step import Channels


@dataclass(frozen=True, eq=False)
class Data:
    """What stays the same for as long as the pulses are not read again."""

    reduced: tuple[Reduced, ...]
    problem: Problem
    rows: Rows
    values: np.ndarray  # (channels, rows) how many each observation measures
    status: np.ndarray  # (channels,) before the fit
    residence: Residence


def prepare(plan: Plan, reduced: tuple[Reduced, ...]) -> Data:
    problem = pose(plan, reduced)
    _require_coordinates(plan, problem)
    residence = _residence(plan, problem)
    status = status_before(plan, reduced)
    return Data(reduced, problem, find_rows(plan), row_values(problem), status, residence)


def _residence(plan: Plan, problem: Problem) -> Residence:
    return Residence(plan.response, plan.chain, problem, len(plan.names), plan.options.device)


def _require_coordinates(plan: Plan, problem: Problem) -> None:
    labels = [" or ".join(x.name for x in plan.run.sources), *(x.name for x in plan.run.tracks)]
    for label, part in list(zip(labels, problem.parts))[::-1]:
        if label and (names := lacking(plan.response, part.setting.coordinates)):
            raise CalibrationError(
                f"the model {plan.response.name!r} needs a coordinate, and this input has no "
                f"{' or '.join(names)} for some observations of {label}"
            )


@dataclass(frozen=True, eq=False)
class Start:
    """All that a fit begins from."""

    plan: Plan
    data: Data
    guess: Guess
    common: Common
    curves: Curves  # of the shared parameters, and of smoothing
    curve: Float[np.ndarray, "channels p"]  # their values
    model: Model = field(default_factory=lambda: Model({}))
    own_parts: OwnParts = field(default_factory=OwnParts)
    gain: float = np.nan  # of χ² for each channel in the band's last move; infinite if cut short

    def with_guess(self, **fields: Any) -> Self:
        return replace(self, guess=self.guess._replace(**fields))

    def with_common(self, **fields: Any) -> Self:
        return replace(self, common=self.common._replace(**fields))

    def amplitude(self, name: str) -> Float[np.ndarray, " rows"]:
        return self.common.amplitudes.get(name, np.zeros(len(self.data.rows.times)))

    def with_amplitudes(self, amplitudes: dict[str, np.ndarray]) -> Self:
        return self.with_common(amplitudes=self.common.amplitudes | amplitudes)

    def for_problem(self, problem: Problem) -> Self:
        """The same start, for other values of the same measurements."""
        residence = _residence(self.plan, problem)
        return replace(self, data=replace(self.data, problem=problem, residence=residence))

    def for_plan(self, plan: Plan) -> Self:
        """The same start, for a plan with other variations or spares. New ones start at zero."""
        old = self.plan
        kept = [name for name in plan.names if name in old.names]
        into, out_of = plan.index(kept), old.index(kept)

        def carried(array: np.ndarray) -> np.ndarray:
            result = np.zeros((*array.shape[:-1], len(plan.names)), array.dtype)
            result[..., into] = array[..., out_of]
            return result

        fields = "values", "own", "prior_mean", "prior_weight"
        start = self.with_guess(**{name: carried(getattr(self.guess, name)) for name in fields})
        start = start.with_common(directions=plan.directions, basis=basis_of(plan, self.data.rows))
        curves = self.curves._replace(
            owner=np.array(plan.index([old.names[k] for k in self.curves.owner]), int),
            centre=carried(self.curves.centre),
            stiffness=carried(self.curves.stiffness),
        )
        return replace(start, plan=plan, curves=curves, curve=carried(self.curve))

    @property
    def counted(self) -> Guess:
        """The guess, with each channel's share of the priors."""
        return counted_once(self.guess, self.plan.in_common)

    @property
    def pulled(self) -> Guess:
        """The guess with the pull of the curves added to its prior."""
        guess, stiffness = self.counted, self.curves.stiffness
        if not stiffness.any():
            return guess
        weight = guess.prior_weight + stiffness
        total = guess.prior_weight * guess.prior_mean + stiffness * self.curve
        return guess._replace(prior_mean=total / or_one(weight), prior_weight=weight)

    def fitted(self) -> "Attempt":
        """Fits every channel, for what the band shares."""
        fit = self.data.residence.fit(self.pulled, self.common)
        done = (self.guess.max_iterations > 0) & np.isfinite(fit.chi_squared)
        found = {
            name: where_leading(done, getattr(fit, name), getattr(self.guess, name))
            for name in ("values", "flux", "weight")
        }
        start = {name: getattr(self.with_guess(**found), name) for name in Start.__annotations__}
        return Attempt(**start, fit=fit)

    def roughly_fitted(self, tolerance: float) -> "Attempt":
        """Where the band will move again, its step takes each channel the rest of the way. A curve
        would add up what every channel fell short by, so with those they are fitted in full."""
        if not self.plan.automatic or self.curves.stiffness.any():
            return self.fitted()
        attempt = self.with_common(tolerance=np.float64(tolerance)).fitted()
        return attempt.with_common(tolerance=self.common.tolerance)

    def evaluated(self) -> "Attempt":
        """The same without moving."""
        guess = self.guess
        once, never = np.minimum(guess.max_iterations, 1), np.zeros_like(guess.reweigh)
        attempt = self.with_guess(max_iterations=once, reweigh=never).fitted()
        return attempt.with_guess(max_iterations=guess.max_iterations, reweigh=guess.reweigh)


AnyStart = TypeVar("AnyStart", bound=Start)


@dataclass(frozen=True, eq=False, kw_only=True)
class Attempt(Start):
    """A fit, whose guess is where it ended."""

    fit: Fit

    @cached_property
    def quadratics(self) -> Pulled:
        return channel_quadratics(self.fit, self.guess, self.common, self.curves, self.curve)

    @property
    def channels(self) -> Channels:
        return self.quadratics.channels

    @property
    def prior_chi_squared(self) -> Float[np.ndarray, " channels"]:
        """With each channel's share of the priors."""
        offset = self.fit.values - self.guess.prior_mean
        return np.sum(self.counted.prior_weight * offset**2, axis=1)

    def at_its_guess(self) -> "Attempt":
        """The fit of a guess that has since moved by so little that the rest of it still holds."""
        fit, values = self.fit, self.guess.values
        move = (values - fit.values)[:, : fit.mueller_jacobian.shape[1]]
        with np.errstate(invalid="ignore"):  # in channels that failed
            mueller = fit.mueller + np.einsum("cp,cpij->cij", move, fit.mueller_jacobian)
        return replace(self, fit=fit._replace(values=values, mueller=mueller))


def begin(plan: Plan, reduced: tuple[Reduced, ...]) -> Start:
    """An ideal instrument, in which every free parameter is each channel's own."""
    data = prepare(plan, reduced)
    active = data.status == Status.OK
    values = np.zeros((len(active), len(plan.names)))
    values[:, : len(plan.response.names)] = plan.response.ideal_values
    guess, common = first_guess(plan, data.problem, values, active), first_common(plan, data.rows)
    return Start(plan, data, guess, common, no_curves(*values.shape), values)
