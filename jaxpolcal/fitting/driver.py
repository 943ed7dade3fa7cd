"""Takes a band from its measurements to its solution."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxpolcal.fitting import smoothing
from jaxpolcal.fitting.attempt import Attempt
from jaxpolcal.fitting.changes import lags
from jaxpolcal.fitting.changes.evidence import gather
from jaxpolcal.fitting.changes.sky import geometry_findings
from jaxpolcal.fitting.diagnosis import Diagnosis, diagnose
from jaxpolcal.fitting.drift import Changes
from jaxpolcal.fitting.first_fit import carried_over, rough_fit
from jaxpolcal.fitting.flags import band_status
from jaxpolcal.fitting.measuring import Measured, measure, reduce
from jaxpolcal.fitting.minima import canonical, like_their_neighbours, retried
from jaxpolcal.fitting.plan import Plan, make_plan
from jaxpolcal.fitting.results import assemble
from jaxpolcal.fitting.rounds import Progress, settle
from jaxpolcal.fitting.sharing import descended
from jaxpolcal.fitting.signs import mirror_images, wrong_signs
from jaxpolcal.fitting.splitting import in_modes
from jaxpolcal.observing.bins import Bins
from jaxpolcal.observing.states import Harmonics, pulsar_of
from jaxpolcal.parallel import in_parallel
from jaxpolcal.solution.kinds import WRONG_GEOMETRY
from jaxpolcal.solution.solution import Solution

_BANDS_AT_ONCE = 2  # one is read while the other is fitted
_SCATTER_PASSES = 4  # of scaling a prior by the scatter, each of which gains a digit


def fit_plans(plans: Sequence[Plan], progress: bool) -> list[Solution]:
    """A solution for each plan."""
    several = len(plans) > _BANDS_AT_ONCE

    def fit(plan: Plan) -> Solution:
        return concluded(settled_fit(plan, progress and not several))

    return list(in_parallel(fit, plans, "fitting", progress and several, _BANDS_AT_ONCE))


def settled_fit(plan: Plan, progress: bool = False) -> Progress:
    """The band's fit before any smoothing."""
    if plan.automatic:
        plan = plan.with_changes(Changes({}, chosen=True))
    options = plan.options
    if plan.automatic or plan.rotating:  # outliers that are kept must not choose the model
        plan = replace(plan, options=replace(options, reject=True))
    measured = _bins_aligned(measure(plan, progress))
    settled = _checked(settle(rough_fit(measured)))
    modes = in_modes(settled.attempt) if settled.evidence and plan.options.reject else None
    if modes:
        split = Measured(
            plan.with_tracks(modes.tracks), tuple(map(reduce, modes.tracks)), modes.findings
        )
        settled = _checked(settle(Progress(carried_over(settled.attempt, split))))
        settled = settled._replace(findings=modes.findings + settled.findings, trends=modes.trends)
    settled = settled.with_attempt(canonical(_with_scaled_prior(settled.attempt)))
    if plan.options.reject and not options.reject:
        attempt = settled.attempt
        settled = settled.with_attempt(
            _unweighted(replace(attempt, plan=replace(attempt.plan, options=options)))
        )
    return settled._replace(findings=measured.findings + settled.findings)


def _checked(settled: Progress) -> Progress:
    """For false minima, and for faults in the geometry."""
    if settled.stopped:
        return settled
    better = like_their_neighbours(retried(settled.attempt))
    if better is not settled.attempt:
        settled = settle(Progress(better.fitted()))
    attempt = settled.attempt
    found = (*lags.missed_phases(attempt), *geometry_findings(attempt))
    return settled._replace(findings=settled.findings + found)


def _unweighted(attempt: Attempt) -> Attempt:
    """Plain least squares in each channel, for what the band shares."""
    weight, never = np.ones(attempt.guess.weight.shape), np.zeros_like(attempt.guess.reweigh)
    return canonical(attempt.with_guess(weight=weight, reweigh=never).fitted())


def _bins_aligned(measured: Measured) -> Measured:
    """Only shapes can be shifted in the fit, so bins are aligned by way of a fit to those."""
    plan = measured.plan
    binned = [track for track in plan.run.tracks if isinstance(track, Bins)]
    if all(track.pulsar.predicted and not track.pulsar.lag.any() for track in binned):
        return measured
    run = replace(plan.run, tracks=tuple(Harmonics(track.pulsar) for track in binned))
    options = replace(plan.options, flux="fitted")
    whole = make_plan(run, plan.response, options, plan.feed, plan.start, plan.changes)
    shapes = Measured(whole, tuple(map(reduce, run.tracks)), ())
    attempt = _checked(settle(rough_fit(shapes))).attempt
    pulsars = filter(None, map(pulsar_of, lags.aligned_tracks(attempt)))
    tracks = [replace(bins, pulsar=pulsar) for bins, pulsar in zip(binned, pulsars)]
    return Measured(plan.with_tracks(tracks), tuple(map(reduce, tracks)), measured.findings)


def _with_scaled_prior(attempt: Attempt) -> Attempt:
    """Where the data's weights are only relative, a prior's must be scaled by their scatter."""
    weight = attempt.plan.prior_weight
    for _ in range(_SCATTER_PASSES if weight.any() and not attempt.plan.run.errors_known else 0):
        fit, freedom = attempt.fit, np.maximum(attempt.guess.degrees_of_freedom, 1)
        variance = np.nan_to_num(np.sum(fit.misfit * fit.weight, axis=1) / freedom, posinf=0)
        attempt = descended(attempt.with_guess(prior_weight=weight * variance[:, None]).fitted())
    return attempt


def concluded(settled: Progress) -> Solution:
    """The solution of a fit: checked, and smoothed if that was asked for."""
    attempt, findings, evidence, trends, _ = settled
    plan, unsmoothed = attempt.plan, None
    status = band_status(plan, attempt.data, attempt.guess, attempt.fit, attempt.fit.covariance)
    if not any(x.kind in WRONG_GEOMETRY for x in findings):
        findings += (*wrong_signs(attempt, status), *mirror_images(attempt, status))
    if smoothing.is_inside(plan) and (chosen := smoothing.contributing(attempt, status)).any():
        attempt, more, evidence, *_ = _smoothed(attempt, chosen)
        findings, unsmoothed = findings + tuple(x for x in more if x not in findings), status
    evidence = evidence or gather(attempt)
    # A verdict on the wrong geometry says all that there is to say.
    wrong = any(x.kind in WRONG_GEOMETRY for x in findings)
    diagnosis = Diagnosis() if wrong else diagnose(attempt, evidence)
    solution = assemble(attempt, findings, diagnosis, evidence, unsmoothed)
    solution = replace(solution, trends=(*trends, *solution.trends))
    return solution.smooth() if plan.options.smooth else solution


def _smoothed(attempt: Attempt, chosen: np.ndarray) -> Progress:
    """Estimates from about an ideal feed are rough, so faint data choose their curves twice."""
    faint = smoothing.is_faint(attempt)
    attempt, poor = smoothing.near_the_truth(attempt, chosen)
    for _ in range(2 if poor else 1):
        settled = settle(Progress(smoothing.with_curves(attempt, chosen, faint).fitted()))
        attempt = settled.attempt
    return settled
