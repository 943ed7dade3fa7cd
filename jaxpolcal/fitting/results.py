"""From the fit of a band to its `Solution`."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpolcal.arrays import where_leading, wrap_phase
from jaxpolcal.errors import CalibrationError
from jaxpolcal.fitting import held
from jaxpolcal.fitting.assumptions import coverage
from jaxpolcal.fitting.attempt import Attempt
from jaxpolcal.fitting.changes.errors import term_errors
from jaxpolcal.fitting.changes.evidence import Evidence
from jaxpolcal.fitting.changes.listing import fitted_terms
from jaxpolcal.fitting.changes.naming import Naming
from jaxpolcal.fitting.changes.rivals import competing
from jaxpolcal.fitting.changes.sky import sky_rotation
from jaxpolcal.fitting.diagnosis import Diagnosis
from jaxpolcal.fitting.flags import band_status, response_variance
from jaxpolcal.fitting.laplace import laplace
from jaxpolcal.fitting.marginal.posterior import Posterior
from jaxpolcal.fitting.plan import Plan
from jaxpolcal.fitting.posing import Counts, all_coordinates, counts
from jaxpolcal.fitting.residuals import residuals_and_profiles
from jaxpolcal.fitting.sensitivity import sensitivities
from jaxpolcal.fitting.uncertainty import Uncertainty, uncertainty
from jaxpolcal.fitting.undetermined import undetermined
from jaxpolcal.formats.feedpar import Coupling
from jaxpolcal.model.matrices import probe
from jaxpolcal.model.measurements import Circumstances
from jaxpolcal.model.names import JONES_PARAMETERS, mode_name
from jaxpolcal.model.responses import RESPONSES
from jaxpolcal.model.term import in_response
from jaxpolcal.observing.run import GOOD_COVERAGE
from jaxpolcal.observing.states import pulsar_of
from jaxpolcal.observing.template import Matched
from jaxpolcal.solution.kinds import WRONG_GEOMETRY, Finding
from jaxpolcal.solution.leakage import published_errors
from jaxpolcal.solution.links import follows_elevation
from jaxpolcal.solution.response_error import response_error
from jaxpolcal.solution.smoothing import FEWEST, filled
from jaxpolcal.solution.solution import Solution
from jaxpolcal.solution.statements import Statement, state, statements
from jaxpolcal.solution.status import Status
from jaxpolcal.solver.problem import Fit

_FAINT = 0.2  # of the channels that had a sound diode are lost for want of signal
_WEAK = 50  # σ over a channel's whole track: with more signal, a failure has another cause


class _ByChannel(NamedTuple):
    """Each channel's own statistics, with the band's terms held."""

    counts: Counts
    chi_squared: Float[np.ndarray, " channels"]
    variance: Float[np.ndarray, " channels"]  # of a value of unit weight
    uncertainty: Uncertainty
    status: np.ndarray


def _by_channel(attempt: Attempt, diagnosis: Diagnosis) -> _ByChannel:
    """Where the input has no errors, they come from the scatter."""
    plan, data, fit, guess = attempt.plan, attempt.data, attempt.fit, attempt.guess
    errors, kept = uncertainty(attempt, diagnosis), guess.weight > 0
    own, variance = counts(plan, data.problem, guess.own, kept), np.ones(len(kept))
    with np.errstate(all="ignore"):  # flagged channels hold zeros and infinities
        chi_squared = np.sum(fit.misfit * kept, axis=1) + attempt.prior_chi_squared
        if not plan.run.errors_known:
            variance = chi_squared / np.maximum(own.degrees_of_freedom, 1)
            errors = Uncertainty._make(x * variance[:, None, None] for x in errors)
            chi_squared = 1.0 * own.degrees_of_freedom
    counted = guess._replace(degrees_of_freedom=own.degrees_of_freedom)
    status = band_status(plan, data, counted, fit, errors.own)
    return _ByChannel(own, chi_squared, variance, errors, status)


def assemble(
    attempt: Attempt,
    findings: Sequence[Statement],
    diagnosis: Diagnosis,
    evidence: Evidence,
    unsmoothed: np.ndarray | None = None,
) -> Solution:
    """`unsmoothed` is given for a smoothed fit: each channel's status before that."""
    plan, data, fit, guess = attempt.plan, attempt.data, attempt.fit, attempt.guess
    own, chi_squared, variance, (alone, common, unit), status = _by_channel(attempt, diagnosis)
    if unsmoothed is not None:
        status = np.where(guess.max_iterations > 0, status, unsmoothed)
    run, solved = plan.run, status == Status.OK

    posterior = Posterior(evidence.likelihood, attempt.model, len(data.rows.times))
    naming = Naming(attempt)
    of_terms = term_errors(attempt, evidence, posterior, naming)
    alone, common = (naming.linear @ np.nan_to_num(x) @ naming.linear.T for x in (alone, common))
    without_terms = alone + common
    common += naming.covariance(posterior, evidence.band)
    covariance = alone + common
    free = own.free + _dealt_out(
        round(posterior.fitted + np.sum(attempt.curves.precision == 0)), solved
    )
    measured = own.measured + _dealt_out(np.sum(plan.prior_weight.any(0) & plan.in_common), solved)
    with np.errstate(all="ignore"):
        integrated = laplace(attempt, evidence, posterior, own.free, solved)
    chosen = [naming.changes.finding(run.epoch)] * plan.changes.chosen
    notes = *findings, *chosen, *_findings(attempt, status), *of_terms.findings

    def masked(array: np.ndarray) -> np.ndarray:
        return where_leading(solved, array, np.nan if array.dtype.kind == "f" else 0)

    residuals, profiles = residuals_and_profiles(attempt, variance)
    blanked = {name: masked(getattr(residuals, name)) for name in ("measured", "model", "error")}
    count = len(plan.response.names)
    with np.errstate(all="ignore"):
        propagated = published_errors(
            fit.mueller, fit.mueller_jacobian, covariance[:, :count, :count], run.receiver
        )
    pulsars = mode_names([track.name for track in run.tracks])
    periods = [x.period if x else None for x in map(pulsar_of, run.tracks)]
    solution = Solution(
        model=plan.response.name,
        frequency=run.frequency,
        names=naming.names,
        values=naming.values(guess.values),
        covariance=covariance,
        propagated=masked(propagated),
        status=status,
        chi_squared=masked(chi_squared),
        degrees_of_freedom=masked(measured - free),
        free_parameters=masked(free),
        epoch=run.epoch,
        receiver=run.receiver,
        header=run.header,
        spans=run.spans,
        coupling=(Coupling.AFTER_FEED if run.after_feed else Coupling.BEFORE_BASIS).value,
        periods={name: period for name, period in zip(pulsars, periods) if period},
        variations=naming.variations,
        assumptions=plan.statements,
        sources=(*(source.name for source in run.sources), *pulsars),
        profiles=dict(zip(pulsars, map(masked, profiles))),
        residuals=residuals._replace(**blanked),
        inputs=tuple(map(str, run.inputs)),
        notes=(*notes, *_with_bias(diagnosis, fit, unit, solved)),
        scatter=None if run.errors_known else masked(np.sqrt(np.abs(variance))),
        pointing=tuple(float(angle[0]) for angle in data.problem.reference.pointing),
        response=None if plan.response in RESPONSES.values() else plan.response,
        sky_rotation=sky_rotation(attempt, posterior),
        common_covariance=np.nan_to_num(common) if common[solved].any() else None,
        trends=tuple(x.trend for x in diagnosis.remarks if x.trend),
        sensitivity={name: masked(moves) for name, moves in sensitivities(attempt).items()},
        terms=fitted_terms(attempt, posterior, naming),
        term_error=of_terms.worst,
        evidence=masked(integrated.log_evidence),
        held_by_priors=masked(integrated.held_by_priors),
        data_summary=_data_summary(attempt),
    )
    if unsmoothed is not None:
        solution = filled(
            solution, naming.values(_wrapped(plan, guess.values)), guess.max_iterations == 0
        )
    else:
        values = naming.values(np.where(plan.observed, _wrapped(plan, guess.values), np.nan))
        solution = replace(solution, values=masked(values), covariance=masked(covariance))
    return _ready_to_store(solution, attempt, without_terms)


def _ready_to_store(solution: Solution, attempt: Attempt, without_terms: np.ndarray) -> Solution:
    """Adds what a stored solution needs where a user's model or terms cannot be evaluated."""
    plan = attempt.plan
    if solution.response or plan.chain.own or follows_elevation(solution):
        solution = replace(solution, track=_track(attempt))
    if solution.response:
        solution = replace(solution, probe=probe(plan.response))
    if any(map(in_response, plan.chain.own)):  # whose `term_error` has all that the terms add
        error = response_error(replace(solution, covariance=without_terms))
        return replace(solution, stored_error=error)
    return replace(solution, stored_error=response_error(solution) if solution.response else None)


def _data_summary(attempt: Attempt) -> Float[np.ndarray, "channels 3"]:
    """How many values were kept, and the steady sources' and the tracks' χ² against zero."""
    problem, kept = attempt.data.problem, attempt.guess.weight > 0
    white = (problem.levels.whitening @ np.nan_to_num(problem.levels.data)[..., None])[..., 0]
    powers = [np.sum(white**2, axis=2)]
    for track in problem.tracks:
        outside = track.outside.power if track.outside else 0
        powers.append(np.einsum("cnim,cnim->cn", track.data, track.data, dtype=float) + outside)
    power, tracked = np.hstack(powers) * kept, attempt.data.rows.track >= 0
    count = np.sum(attempt.data.values * kept, axis=1)
    return np.column_stack([count, power[:, ~tracked].sum(1), power[:, tracked].sum(1)])


def _track(attempt: Attempt) -> Circumstances | None:
    """The pointing against time: of the first tracked source in each night, or else the diode."""
    rows, at = attempt.data.rows, np.array([x[0] for x in all_coordinates(attempt.data.problem)])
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
    for finding, absorbed, _ in diagnosis.remarks:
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
    yield from held.findings(attempt)
    yield from competing(attempt)
    yield from undetermined(attempt, status)
    if run.spikes:
        yield state(Finding.SPIKES, count=run.spikes)
    if not run.errors_known:
        yield state(Finding.NO_ERRORS)
    feed_known = plan.feed or any(isinstance(track, Matched) for track in run.tracks)
    has_feed = len(plan.response.names) >= JONES_PARAMETERS
    if has_feed and not feed_known and coverage(run) < GOOD_COVERAGE:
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
        reasons += map(
            str, statements(solutions[0], *WRONG_GEOMETRY, Finding.FAINT, Finding.UNDETERMINED)
        )
        reasons += [plan.run.fault for plan in plans if plan.run.fault]
        raise CalibrationError(f"{prefix}none of the channels was solved: {'; '.join(reasons)}")
