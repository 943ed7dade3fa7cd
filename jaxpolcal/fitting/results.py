"""From the fit of a band to its `Solution`."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Int

from jaxpolcal.arrays import where_leading, wrap_phase
from jaxpolcal.errors import CalibrationError
from jaxpolcal.fitting import held
from jaxpolcal.fitting.assumptions import coverage
from jaxpolcal.fitting.attempt import Attempt
from jaxpolcal.fitting.changes.sky import sky_rotation
from jaxpolcal.fitting.diagnosis import Diagnosis
from jaxpolcal.fitting.flags import band_status, response_variance
from jaxpolcal.fitting.plan import SPARE, Plan
from jaxpolcal.fitting.posing import counts
from jaxpolcal.fitting.residuals import residuals_and_profiles
from jaxpolcal.fitting.sensitivity import sensitivities
from jaxpolcal.fitting.uncertainty import uncertainty
from jaxpolcal.formats.feedpar import Coupling
from jaxpolcal.model.matrices import probe
from jaxpolcal.model.measurements import Circumstances
from jaxpolcal.model.names import JONES_PARAMETERS, mode_name
from jaxpolcal.model.responses import RESPONSES
from jaxpolcal.observing.states import pulsar_of
from jaxpolcal.observing.template import Matched
from jaxpolcal.solution.leakage import published_errors
from jaxpolcal.solution.response_error import response_error
from jaxpolcal.solution.smoothing import FEWEST, filled
from jaxpolcal.solution.solution import Solution
from jaxpolcal.solution.statements import WRONG_GEOMETRY, Finding, Statement, state, statements
from jaxpolcal.solution.status import Status
from jaxpolcal.solver.problem import Fit

_GOOD_COVERAGE = 45  # degrees of parallactic angle: a quarter turn of the polarization
_FAINT = 0.2  # of the channels that had a sound diode are lost for want of signal
_WEAK = 50  # σ over a channel's whole track: with more signal, a failure has another cause


def assemble(
    attempt: Attempt,
    findings: Sequence[Statement],
    diagnosis: Diagnosis,
    unsmoothed: np.ndarray | None = None,
) -> Solution:
    """`unsmoothed` is given for a smoothed fit: each channel's status before that."""
    plan, data, fit, guess = attempt.plan, attempt.data, attempt.fit, attempt.guess
    run, kept = plan.run, guess.weight > 0
    covariance, common, unit, effect_errors, shared = uncertainty(attempt, diagnosis)
    own = counts(plan, data.problem, guess.own, kept)
    with np.errstate(all="ignore"):  # flagged channels hold zeros and infinities
        prior = np.sum(guess.prior_weight * (fit.values - guess.prior_mean) ** 2, axis=1)
        chi_squared, variance = np.sum(fit.misfit * kept, axis=1) + prior, np.ones(len(prior))
        if not run.errors_known:
            variance = chi_squared / np.maximum(own.degrees_of_freedom, 1)
            covariance, common, unit = (
                x * variance[:, None, None] for x in (covariance, common, unit)
            )
            chi_squared = 1.0 * own.degrees_of_freedom
    status = band_status(
        plan,
        data,
        guess._replace(degrees_of_freedom=own.degrees_of_freedom),
        fit,
        covariance - common,
    )
    if unsmoothed is not None:
        status = np.where(guess.max_iterations > 0, status, unsmoothed)
    solved = status == Status.OK
    free = own.free + _dealt_out(shared, solved)

    def masked(array: np.ndarray) -> np.ndarray:
        return where_leading(solved, array, np.nan if array.dtype.kind == "f" else 0)

    residuals, profiles = residuals_and_profiles(attempt, variance)
    blanked = {name: masked(getattr(residuals, name)) for name in ("measured", "model", "error")}
    count = len(plan.response.names)
    with np.errstate(all="ignore"):
        propagated = published_errors(
            fit.mueller, fit.mueller_jacobian, covariance[:, :count, :count], run.receiver
        )
    real = [k for k, name in enumerate(plan.names) if not name.startswith(SPARE)]
    values, covariance = guess.values.copy(), covariance[:, real][..., real]
    pulsars = mode_names([track.name for track in run.tracks])
    periods = [x.period if x else None for x in map(pulsar_of, run.tracks)]
    solution = Solution(
        model=plan.response.name,
        frequency=run.frequency,
        names=tuple(plan.names[k] for k in real),
        values=values[:, real],
        covariance=covariance,
        propagated=masked(propagated),
        status=status,
        chi_squared=masked(chi_squared),
        degrees_of_freedom=masked(own.measured - free),
        free_parameters=masked(free),
        epoch=run.epoch,
        receiver=run.receiver,
        header=run.header,
        spans=run.spans,
        coupling=(Coupling.AFTER_FEED if run.after_feed else Coupling.BEFORE_BASIS).value,
        periods={name: period for name, period in zip(pulsars, periods) if period},
        variations=plan.variations,
        assumptions=plan.statements,
        sources=(*(source.name for source in run.sources), *pulsars),
        profiles=dict(zip(pulsars, map(masked, profiles))),
        residuals=residuals._replace(**blanked),
        inputs=tuple(map(str, run.inputs)),
        notes=(*findings, *_findings(attempt, status), *_with_bias(diagnosis, fit, unit, solved)),
        scatter=None if run.errors_known else masked(np.sqrt(np.abs(variance))),
        pointing=tuple(float(angle[0]) for angle in data.problem.reference.pointing),
        response=None if plan.response in RESPONSES.values() else plan.response,
        sky_rotation=sky_rotation(attempt, effect_errors),
        common_covariance=np.nan_to_num(common[:, real][..., real])
        if common[solved].any()
        else None,
        trends=tuple(pattern.trend for pattern in diagnosis.patterns if pattern.trend),
        sensitivity={name: masked(moves) for name, moves in sensitivities(attempt).items()},
    )
    if unsmoothed is not None:
        solution = filled(solution, _wrapped(plan, values)[:, real], guess.max_iterations == 0)
    else:
        values = np.where(plan.observed, _wrapped(plan, values), np.nan)
        solution = replace(solution, values=masked(values[:, real]), covariance=masked(covariance))
    if solution.response is None:
        return solution
    solution = replace(solution, track=_track(attempt), probe=probe(plan.response))
    return replace(solution, stored_error=response_error(solution))


def _track(attempt: Attempt) -> Circumstances | None:
    """The pointing against time: of the first tracked source in each night, or else the diode."""
    rows, terms = attempt.data.rows, attempt.data.problem.terms
    at = np.hstack([[x[0] for x in term.setting.coordinates] for term in terms])
    chosen = np.zeros(len(rows.times), bool)
    names = np.array([x.name for x in attempt.plan.run.tracks] + [""])[rows.track]
    for night in np.unique(rows.night):
        tonight = (rows.night == night) & (rows.sky if rows.sky.any() else rows.diode)
        chosen |= tonight & (names == names[tonight.argmax()])
    if not chosen.any() or not np.isfinite(rows.times).all():
        return None
    return Circumstances(*at[:, chosen][:, np.argsort(rows.times[chosen])])


def mode_names(names: Sequence[str]) -> list[str]:
    """A pulsar's first mode has its own name."""
    earlier = [names[:k].count(name) for k, name in enumerate(names)]
    return [mode_name(name, k + 1) if k else name for name, k in zip(names, earlier)]


def _with_bias(
    diagnosis: Diagnosis, fit: Fit, unit: np.ndarray, solved: np.ndarray
) -> Iterator[Statement]:
    """The findings of the checks, each with how far it could move a typical channel's response."""
    typical = np.median(response_variance(fit, unit)[solved]) if solved.any() else 0
    for finding, absorbed, _ in diagnosis.patterns:
        bias = np.sqrt(absorbed * typical + finding.details.get("beyond", 0) ** 2)
        yield (
            finding._replace(details={**finding.details, "bias": float(bias)}) if bias else finding
        )


def _wrapped(plan: Plan, values: np.ndarray) -> np.ndarray:
    """The values with each differential phase that is free within ±90°."""
    wrapped = values.copy()
    wrapped[:, plan.phases] = wrap_phase(values[:, plan.phases])
    return wrapped


def _dealt_out(shared: int, solved: Bool[np.ndarray, " channels"]) -> Int[np.ndarray, " channels"]:
    """The band's parameters, dealt out among its solved channels from the middle outwards, so that
    any sum over the band counts each once."""
    index = np.flatnonzero(solved)
    index = index[np.argsort(np.abs(index - len(solved) / 2), kind="stable")]
    return np.bincount(np.resize(index, shared if len(index) else 0), minlength=len(solved))


def _findings(attempt: Attempt, status: np.ndarray) -> Iterator[Statement]:
    plan, run = attempt.plan, attempt.plan.run
    if plan.changes.chosen:
        yield from plan.changes.findings(run.epoch)
    yield from held.findings(attempt)
    if run.spikes:
        yield state(Finding.SPIKES, count=run.spikes)
    if not run.errors_known:
        yield state(Finding.NO_ERRORS)
    feed_known = plan.feed or any(isinstance(track, Matched) for track in run.tracks)
    has_feed = len(plan.response.names) >= JONES_PARAMETERS
    if has_feed and not feed_known and coverage(run) < _GOOD_COVERAGE:
        yield state(Finding.SHORT_TRACK, degrees=float(coverage(run)))
    uncertain = np.isin(status, [Status.DEGENERATE, Status.NOT_CONVERGED]) & (
        attempt.fit.power < _WEAK**2
    )
    lost = np.sum((status == Status.NO_PULSE) | uncertain)
    tried = lost + np.sum(status == Status.OK)
    if run.tracks and not plan.options.smooth and tried >= FEWEST and lost > _FAINT * tried:
        yield state(Finding.FAINT, count=int(lost))


def require_solved(solutions: Sequence[Solution], plans: Sequence[Plan], prefix: str = "") -> None:
    """Raises, with the reasons, unless some channel was solved."""
    if not any(solution.valid.any() for solution in solutions):
        tally = Counter(status for solution in solutions for status in solution.status)
        reasons = [f"in {count}, {Status(status).reason}" for status, count in tally.most_common()]
        reasons += map(str, statements(solutions[0], *WRONG_GEOMETRY, Finding.FAINT))
        reasons += [plan.run.fault for plan in plans if plan.run.fault]
        raise CalibrationError(f"{prefix}none of the channels was solved: {'; '.join(reasons)}")
