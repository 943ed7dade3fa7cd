"""From files to the arrays that `fit` takes, and from its result back to a `Solution`."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxpolcal.arrays import or_one, where_leading
from jaxpolcal.errors import CalibrationError
from jaxpolcal.fitting import driver
from jaxpolcal.fitting.attempt import Start, begin
from jaxpolcal.fitting.changes.naming import with_drift_as_parameters
from jaxpolcal.fitting.first_fit import sharing
from jaxpolcal.fitting.intake import Inputs, make_plans
from jaxpolcal.fitting.measuring import measure
from jaxpolcal.fitting.minima import canonical, restarted
from jaxpolcal.fitting.options import Options, takes_options, words
from jaxpolcal.fitting.plan import SPARE, Plan
from jaxpolcal.fitting.posing import MAX_ITERATIONS
from jaxpolcal.model.loading import find_response
from jaxpolcal.model.matrices import on_the_host
from jaxpolcal.model.responses import Response
from jaxpolcal.solution.solution import Solution
from jaxpolcal.solution.statements import Statement
from jaxpolcal.workbench.fit import Fitted
from jaxpolcal.workbench.measurements import Measurements, pack, unpack

_AT_THE_MINIMUM = 0.01  # χ², over χ²/ν: a tenth of σ


class Prepared:
    """One band, read and reduced.

    Attributes:
        measurements: The pytree that `fit` takes.
        start: Starting values by name, each (channels,).
        names: Of the parameters, in the order of a covariance.
        frequency: (channels,) MHz.
        valid: (channels,) whether each has data to fit.
    """

    def __init__(self, start: Start, findings: tuple[Statement, ...]):
        self._start, self._findings = start, findings
        self.measurements = pack(start)
        guess, names = self.measurements.rest.guess, start.plan.names
        self.start = {x: guess.values[:, k] for k, x in enumerate(names) if not x.startswith(SPARE)}
        self.names: tuple[str, ...] = tuple(self.start)
        self.frequency: Float[np.ndarray, " channels"] = start.plan.run.frequency
        self.valid: Bool[np.ndarray, " channels"] = guess.max_iterations > 0

    def solution(
        self,
        fitted: Fitted,
        measurements: Measurements | None = None,
        *,
        model: Response | None = None,
    ) -> Solution:
        """The result of one run's `fit`, with the errors, checks and verdict that `solve` gives.

        Give any changed `measurements` or `model` that it was fitted with. A channel that is not at
        their minimum is flagged as not converged.
        """
        state, start = jax.tree.map(np.asarray, fitted.state), self._start
        if state.values.shape != start.guess.values.shape:
            raise CalibrationError("that result is not of one run of this shape; index it first")
        plan = _as_fitted(start.plan, start, state)
        plan = replace(plan, response=find_response(model or plan.response))
        problem = start.data.problem
        if measurements is not None:
            with on_the_host():
                problem = jax.tree.map(np.asarray, unpack(measurements)[0])
        once, never = np.minimum(state.max_iterations, 1), np.zeros(len(state.values), bool)
        weight = where_leading(once > 0, state.weight, start.guess.weight)  # flagged, not rejected
        guess = state._replace(max_iterations=once, reweigh=never, weight=weight)
        start = replace(start, plan=plan, guess=guess).with_common(
            tolerance=np.float64(_AT_THE_MINIMUM)
        )
        attempt = start.for_problem(problem).fitted()
        converged = attempt.fit.converged & (np.asarray(fitted.converged) | ~attempt.fit.determined)
        attempt = replace(attempt, fit=attempt.fit._replace(converged=converged))
        return driver.concluded(driver.Settled(canonical(attempt), self._findings))


def _as_fitted(plan: Plan, start: Start, state: Any) -> Plan:
    """The plan with the holds and priors that `fit` was given."""
    valid, before = state.max_iterations > 0, start.guess

    def value(column: np.ndarray) -> Any:
        return float(column[valid][0]) if np.ptp(column[valid]) == 0 else column

    offset = state.values - state.values @ plan.directions.T
    moved = np.any(np.abs(offset - plan.offset)[valid] > 1e-12, axis=0) & ~plan.directions.any(1)
    held = moved | np.any(before.own & ~state.own, axis=0)
    weighed = (state.prior_weight != before.prior_weight) | (state.prior_mean != before.prior_mean)
    holds = {plan.names[k]: value(state.values[:, k]) for k in np.flatnonzero(held)}
    priors = {
        plan.names[k]: (
            value(state.prior_mean[:, k]),
            value(or_one(state.prior_weight[:, k]) ** -0.5),
        )
        for k in np.flatnonzero(weighed[valid].any(0))
    }
    if not holds and not priors:
        return plan
    options = replace(
        plan.options, hold={**plan.options.hold, **holds}, prior={**plan.options.prior, **priors}
    )
    return replace(plan, options=options).with_changes(plan.changes)


def one_plan(inputs: Inputs, options: Options, user: str) -> Plan:
    plan, *others = make_plans(inputs, options)
    if others:
        raise CalibrationError(f"{user} takes one band, and there are {len(others) + 1}")
    return plan


@takes_options
def prepare(inputs: Inputs, **options: Any) -> Prepared:
    """Reads the inputs of `solve`, which must be of one band, for `fit`.

    A pure function can make no choices, so by default nothing is rejected, no rotation is measured,
    and a track of over two hours has a cubic in φ. With `reject`, `sky_rotation` or `drift="auto"`,
    the band is first solved, and what that chose is kept.
    """
    given = Options(**options)
    plain = replace(given, reject=bool(given.reject), sky_rotation=bool(given.sky_rotation))
    plan = one_plan(inputs, plain, "prepare")
    if "auto" not in words(given.drift):
        plan = replace(plan, automatic=False)
    choosing = plan.automatic or plan.rotating or plan.options.reject
    # Without a diode there is no good guess of φ, and without errors no scale for a prior.
    if choosing or not plan.run.named("diode") or not plan.run.errors_known:
        attempt, findings, *_ = driver.settled_fit(plan)
        start = attempt.with_guess(
            max_iterations=MAX_ITERATIONS * (attempt.guess.max_iterations > 0)
        )
        return Prepared(with_drift_as_parameters(start), findings)
    plan, reduced, findings = measure(plan)
    everything = np.ones(len(plan.run.frequency), bool)
    return Prepared(restarted(sharing(begin(plan, reduced)), everything), findings)
