"""How far the fit of one band has got."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxpolcal.arrays import where_leading
from jaxpolcal.errors import CalibrationError
from jaxpolcal.fitting.courses import Courses, Loose, Sky, make_courses
from jaxpolcal.fitting.flags import status_before
from jaxpolcal.fitting.plan import Plan
from jaxpolcal.fitting.posing import first_common, first_guess, pose, row_values
from jaxpolcal.fitting.rows import Rows, find_rows
from jaxpolcal.model.matrices import lacking
from jaxpolcal.observing.reduction import Reduced
from jaxpolcal.solution.status import Status
from jaxpolcal.solver.band import Band, Channels, channel_terms, course_curvature
from jaxpolcal.solver.curves import Curves, no_curves
from jaxpolcal.solver.problem import Common, Evidence, Fit, Guess, Problem
from jaxpolcal.solver.quadratic import Quadratic
from jaxpolcal.solver.residence import Residence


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
    residence = Residence(plan.response, problem, len(plan.names), plan.options.device)
    status = status_before(plan, reduced)
    return Data(reduced, problem, find_rows(plan), row_values(problem), status, residence)


def _require_coordinates(plan: Plan, problem: Problem) -> None:
    labels = [" or ".join(x.name for x in plan.run.sources), *(x.name for x in plan.run.tracks)]
    for label, term in list(zip(labels, problem.terms))[::-1]:
        if label and (names := lacking(plan.response, term.setting.coordinates)):
            raise CalibrationError(
                f"the model {plan.response.name!r} needs a coordinate, and this input has no "
                f"{' or '.join(names)} for some observations of {label}"
            )


@dataclass(frozen=True, eq=False)
class Start:
    """All that a fit begins from."""

    plan: Plan
    data: Data
    guess: Guess  # whose prior is the user's alone
    common: Common
    curves: Curves  # of the response's shared parameters, and of smoothing
    curve: Float[np.ndarray, "channels p"]  # their values
    sky: Sky
    lagging: Bool[np.ndarray, " rows"]  # the observations whose lags are fitted
    loose: Loose

    @property
    def courses(self) -> Courses:
        return Courses(self.common.courses)

    @property
    def drift_columns(self) -> list[int]:
        """The parameters of the drift that the band shares."""
        return self.plan.index([variation.name for variation in self.plan.shared_drift])

    @property
    def effects(self) -> Float[np.ndarray, "effects rows"]:
        """All that the band shares at each observation, its drift included."""
        effects, first = self.common.effects.copy(), len(self.plan.response.names)
        for column in self.drift_columns:
            effects[:3] += self.guess.values[0, column] * self.common.basis[column - first]
        return effects

    @property
    def pulled(self) -> Guess:
        """The guess with the pull of the curves added to its prior."""
        guess, stiffness = self.guess, self.curves.stiffness
        if not stiffness.any():
            return guess
        weight = guess.prior_weight + stiffness
        total = guess.prior_weight * guess.prior_mean + stiffness * self.curve
        return guess._replace(
            prior_mean=total / np.where(weight > 0, weight, 1), prior_weight=weight
        )

    def changed(self, **fields: Any) -> "Start":
        """A start like this one. A field of its guess or of `common` may be given by its name."""
        parts = {"guess": Guess._fields, "common": Common._fields}
        start = {name: fields.get(name, getattr(self, name)) for name in Start.__annotations__}
        for part, names in parts.items():
            start[part] = start[part]._replace(**{k: x for k, x in fields.items() if k in names})
        return Start(**start)

    def fitted(self, curvature: np.ndarray | None = None) -> "Attempt":
        """Fits every channel. An earlier `curvature` of the courses saves computing that again."""
        pool = curvature is None and any(course.size for course in self.common.courses)
        fit, evidence = self.data.residence.fit(
            self.pulled, self.common._replace(pool=np.bool_(pool))
        )
        if pool:
            curvature = course_curvature(evidence, self.common.courses)
        done = (self.guess.max_iterations > 0) & np.isfinite(fit.chi_squared)
        found = {
            name: where_leading(done, getattr(fit, name), getattr(self.guess, name))
            for name in ("values", "flux", "weight")
        }
        start = self.changed(**found)
        evidence = evidence._replace(eliminated=None)
        return Attempt(
            **vars(start),
            fit=fit,
            evidence=evidence,
            curvature=np.zeros((0, 0)) if curvature is None else curvature,
        )

    def alone(self) -> "Attempt":
        """The same, where nothing is asked of the evidence."""
        return self.fitted(np.zeros((0, 0)))

    def for_problem(self, problem: Problem) -> "Start":
        """The same start, for other values of the same measurements."""
        plan = self.plan
        residence = Residence(plan.response, problem, len(plan.names), plan.options.device)
        return self.changed(data=replace(self.data, problem=problem, residence=residence))

    def with_courses(self, estimate: np.ndarray, information: np.ndarray) -> "Start":
        rows = self.data.rows
        return self.changed(
            courses=make_courses(rows.times, rows.seen, estimate, information).matrices
        )


@dataclass(frozen=True, eq=False)
class Attempt(Start):
    """A fit, whose guess is where it ended."""

    fit: Fit
    evidence: Evidence
    curvature: Float[np.ndarray, "courses courses"]

    @cached_property
    def channels(self) -> Channels:
        return channel_terms(self.fit, self.guess, self.common, self.curves, self.curve)

    def band_for(self, curves: Curves) -> Band:
        descent = self.courses.coordinates(self.evidence.descent)
        return Band(self.channels, curves, Quadratic(descent, self.curvature))

    @property
    def information(self) -> Float[np.ndarray, "effects rows"]:
        return np.diagonal(self.evidence.information).T

    def with_values(self, values: Float[np.ndarray, "channels p"]) -> "Attempt":
        """The same fit, moved by so little that the rest of it still holds."""
        fit = self.fit
        move = (values - fit.values)[:, : fit.mueller_jacobian.shape[1]]
        with np.errstate(invalid="ignore"):  # in channels that failed
            mueller = fit.mueller + np.einsum("cp,cpij->cij", move, fit.mueller_jacobian)
        guess = self.guess._replace(values=values)
        return replace(self, guess=guess, fit=fit._replace(values=values, mueller=mueller))


def begin(plan: Plan, reduced: tuple[Reduced, ...]) -> Start:
    """An ideal instrument, in which every free parameter is each channel's own."""
    data = prepare(plan, reduced)
    active = data.status == Status.OK
    values = np.zeros((len(active), len(plan.names)))
    values[:, : len(plan.response.names)] = plan.response.ideal_values
    return Start(
        plan=plan,
        data=data,
        guess=first_guess(plan, data.problem, values, active),
        common=first_common(plan, data.rows),
        curves=no_curves(*values.shape),
        curve=values,
        sky=Sky(),
        lagging=np.zeros(len(data.rows.times), bool),
        loose=Loose.NOT,
    )
