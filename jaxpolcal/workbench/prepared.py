"""From files to the arrays that `fit` takes, and from its result back to a `Solution`."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Unpack

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxpolcal.arrays import or_one, where_leading
from jaxpolcal.errors import CalibrationError
from jaxpolcal.fitting import driver
from jaxpolcal.fitting.attempt import Start, begin
from jaxpolcal.fitting.changes.evidence import noise_variance
from jaxpolcal.fitting.changes.naming import with_drift_as_parameters
from jaxpolcal.fitting.intake import Inputs, make_plans
from jaxpolcal.fitting.measuring import measure
from jaxpolcal.fitting.minima import canonical, restarted
from jaxpolcal.fitting.options import Keywords, Options, takes_options, words
from jaxpolcal.fitting.plan import SPARE, Plan
from jaxpolcal.fitting.posing import MAX_ITERATIONS
from jaxpolcal.fitting.sharing import sharing
from jaxpolcal.model.host import on_the_host
from jaxpolcal.model.loading import find_response
from jaxpolcal.model.priors import Predicted
from jaxpolcal.model.responses import Response
from jaxpolcal.model.term import is_constant, is_jitter
from jaxpolcal.solution.solution import Solution
from jaxpolcal.solution.statements import Statement
from jaxpolcal.solver.curves import no_curves
from jaxpolcal.solver.problem import Guess
from jaxpolcal.workbench.columns import guess_for, own_constants, with_own_constants
from jaxpolcal.workbench.fit import Fitted, State
from jaxpolcal.workbench.measurements import Measurements, pack, unpack

log = logging.getLogger(__name__)

_AT_THE_MINIMUM = 0.01  # χ², over χ²/ν: a tenth of σ
_HELD = 1e-12  # of its width: a prior that leaves a term no freedom


class Prepared:
    """One band, read and reduced.

    Attributes:
        measurements: The pytree that `fit` takes.
        start: Starting values by name, each (channels,).
        names: Of the parameters, in the order of a covariance.
        frequency: (channels,) MHz.
        valid: (channels,) whether each has data to fit.
        left_out: What `solve` would fit and `fit` does not, in sentences.
    """

    def __init__(self, start: Start, findings: tuple[Statement, ...], variance: float = 1.0):
        self._start, self._findings, self._variance = start, findings, variance
        self.measurements = with_own_constants(pack(start), start, variance)
        guess, names = self.measurements.rest.guess, self.measurements.layout.names
        self.start = {x: guess.values[:, k] for k, x in enumerate(names) if not x.startswith(SPARE)}
        self.names: tuple[str, ...] = tuple(self.start)
        self.frequency: Float[np.ndarray, " channels"] = start.plan.run.frequency
        self.valid: Bool[np.ndarray, " channels"] = guess.max_iterations > 0
        self.left_out: tuple[str, ...] = (*_held_terms(start), *_absent_terms(start.plan))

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
        start = self._at(jax.tree.map(np.asarray, fitted.state))
        plan = replace(start.plan, response=find_response(model or start.plan.response))
        problem = start.data.problem
        if measurements is not None:
            with on_the_host():
                problem = jax.tree.map(np.asarray, unpack(measurements)[0])
        start = replace(start, plan=plan).with_common(tolerance=np.float64(_AT_THE_MINIMUM))
        attempt = start.for_problem(problem).fitted()
        converged = attempt.fit.converged & (np.asarray(fitted.converged) | ~attempt.fit.determined)
        attempt = replace(attempt, fit=attempt.fit._replace(converged=converged))
        return driver.concluded(driver.Progress(canonical(attempt), self._findings))

    def _at(self, state: State) -> Start:
        """The start that only evaluates the end of a fit, with its holds and priors."""
        start, guess = self._start, state.guess
        if guess.flux.shape != start.guess.flux.shape or not {*state.names} >= {*self.names}:
            raise CalibrationError("that result is not of one run of this shape; index it first")
        start = _with_constants(start, state, self._variance)
        guess = guess_for(guess, state.names, start.plan.names)
        plan = _as_fitted(start, guess, [name for name in state.held if name in start.plan.names])
        shared = [k for k in plan.shared if plan.names[k] not in state.held]
        once, never = np.minimum(guess.max_iterations, 1), np.zeros(len(guess.values), bool)
        weight = where_leading(once > 0, guess.weight, start.guess.weight)  # flagged, not rejected
        return replace(
            start,
            plan=plan,
            guess=guess._replace(max_iterations=once, reweigh=never, weight=weight),
            curves=no_curves(*guess.values.shape).with_constants(shared),
        )


def _with_constants(start: Start, state: State, variance: float) -> Start:
    """The start whose own constant terms have the values and priors that `fit` had."""
    guess, channel = state.guess, state.guess.max_iterations.argmax()
    space, components = dict(start.model.space), list(start.model.components)
    for old in own_constants(start):
        place, extent = (channel, state.names.index(old.name)), space[old.name]
        value, mean = guess.values[place], guess.prior_mean[place]
        size = np.sqrt(variance / or_one(guess.prior_weight[place]))
        if old.name in state.held:
            mean, size = value, _HELD * size
        new = old._replace(size=float(size), values=np.array([(value - mean) / size]))
        components = [new if x is old else x for x in components]
        space[old.name] = extent._replace(expected=mean * extent.shape)
        amplitude = start.amplitude(old.name) - old.amplitude + value * extent.shape
        start = start.with_amplitudes({old.name: amplitude})
    return replace(start, model=start.model._replace(space=space, components=components))


def _as_fitted(start: Start, guess: Guess, held: list[str]) -> Plan:
    """The plan with the holds and priors that `fit` was given."""
    plan, valid, before = start.plan, guess.max_iterations > 0, start.guess

    def value(column: np.ndarray) -> Any:
        return float(column[valid][0]) if np.ptp(column[valid]) == 0 else column

    weighed = (guess.prior_weight != before.prior_weight) | (guess.prior_mean != before.prior_mean)
    holds = {name: value(guess.values[:, k]) for name, k in zip(held, plan.index(held))}
    sigma = or_one(guess.prior_weight) ** -0.5
    priors = {
        plan.names[k]: (value(guess.prior_mean[:, k]), value(sigma[:, k]))
        for k in np.flatnonzero(weighed[valid].any(0))
    }
    if not holds and not priors:
        return plan
    options = replace(
        plan.options, hold={**plan.options.hold, **holds}, prior={**plan.options.prior, **priors}
    )
    return replace(plan, options=options).with_changes(plan.changes)


def _held_terms(start: Start) -> Iterator[str]:
    """What was asked for, and is left to the `Solution`."""
    constants = own_constants(start)
    names = [
        x.name
        for x in start.model.components
        if not (is_jitter(x.term) or isinstance(x.family.prior, Predicted))
        and all(x is not y for y in constants)
    ]
    names += [term.name for term in start.plan.chain.own if not is_constant(term)]
    if names:
        yield (
            f"the changes in {', '.join(dict.fromkeys(names))} are held as they were first solved, "
            "so only a Solution's errors include theirs"
        )
    if start.plan.options.smooth:
        yield "nothing is smoothed until a Solution is made"


def _absent_terms(plan: Plan) -> Iterator[str]:
    wanted = {
        'drift="auto"': ("the backend's wander, cycles and steps", plan.automatic),
        "sky_rotation=True": ("the ionosphere", plan.options.sky_rotation),
        "reject=True": ("rejection, jitter and the sky's turning", plan.options.reject),
    }
    return (f"left out without {x}: {what}" for x, (what, on) in wanted.items() if not on)


def prepared(inputs: Inputs, given: Options, user: str, solved: bool = False) -> Prepared:
    """For the `user` that is named in messages. It starts from the band's solution if that is
    needed, or if it is to be `solved`."""
    plain = replace(given, reject=bool(given.reject), sky_rotation=bool(given.sky_rotation))
    plan, *others = make_plans(inputs, plain)
    if others:
        raise CalibrationError(f"{user} takes one band, and there are {len(others) + 1}")
    if "auto" not in words(given.drift):
        plan = replace(plan, automatic=False)
    solved |= bool(plan.automatic or plan.rotating or plan.options.reject)
    solved |= bool(plan.chain.own or plan.shared_response)
    # Without a diode there is no good guess of φ, and without errors no scale for a prior.
    if not solved and plan.run.named("diode") and plan.run.errors_known:
        plan, reduced, findings = measure(plan)
        everything = np.ones(len(plan.run.frequency), bool)
        start, variance = restarted(sharing(begin(plan, reduced)), everything), 1.0
    else:
        attempt, findings, *_ = driver.settled_fit(plan)
        start = attempt.with_guess(
            max_iterations=MAX_ITERATIONS * (attempt.guess.max_iterations > 0)
        )
        start, variance = with_drift_as_parameters(start), noise_variance(attempt)
    for sentence in _held_terms(start):
        log.warning(f"{user}: {sentence}")
    for sentence in _absent_terms(start.plan):
        log.info(f"{user}: {sentence}")
    return Prepared(start, findings, variance)


@takes_options
def prepare(inputs: Inputs, **options: Unpack[Keywords]) -> Prepared:
    """Reads the inputs of `solve`, which must be of one band, for `fit`.

    A pure function can make no choices, so by default nothing is rejected, no rotation is measured,
    and a track of over two hours has a cubic in φ. With `reject`, `sky_rotation` or `drift="auto"`,
    the band is first solved, and what that chose is kept. A constant term of your own is a
    parameter that the band shares.
    """
    return prepared(inputs, Options(**options), "prepare")
