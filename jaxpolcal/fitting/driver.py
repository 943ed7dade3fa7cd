"""Fits a band as one problem.

The device fits every channel for what the band shares, and pools their evidence on it. From that
the model of time is chosen and moved to its best values, and so on until neither changes.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxpolcal.fitting import smoothing
from jaxpolcal.fitting.attempt import Attempt, Start, begin, prepare
from jaxpolcal.fitting.changes import choice, lags, noise, placing, tracing
from jaxpolcal.fitting.changes.rotation import ROTATIONS
from jaxpolcal.fitting.changes.sky import geometry_findings
from jaxpolcal.fitting.courses import Loose, is_complete
from jaxpolcal.fitting.diagnosis import Diagnosis, diagnose
from jaxpolcal.fitting.drift import Changes
from jaxpolcal.fitting.flags import band_status
from jaxpolcal.fitting.measuring import Measured, measure, reduce
from jaxpolcal.fitting.minima import canonical, misfit, restarted, retried, wild
from jaxpolcal.fitting.plan import Plan, make_plan
from jaxpolcal.fitting.posing import MAX_ITERATIONS, TOLERANCE
from jaxpolcal.fitting.results import assemble
from jaxpolcal.fitting.signs import mirror_images, wrong_signs
from jaxpolcal.fitting.splitting import in_modes
from jaxpolcal.fitting.starts import backend_at, diode_effects
from jaxpolcal.observing.bins import Bins
from jaxpolcal.observing.states import Harmonics
from jaxpolcal.parallel import in_parallel
from jaxpolcal.solution.record import Trend
from jaxpolcal.solution.solution import Solution
from jaxpolcal.solution.statements import WRONG_GEOMETRY, Finding, Statement, state
from jaxpolcal.solution.status import Status
from jaxpolcal.solver.problem import Effect

_BANDS_AT_ONCE = 2  # one is read while the other is fitted
_FIRST_ITERATIONS = 15  # enough for a sound channel, and no more is spent on a wrong model of time
_SUSPECT_ITERATIONS = 6  # a depolarized channel never settles, and would hold up its whole group
_FIRST_TOLERANCE = 0.1  # of χ²/ν; the band's first move is larger than that in every channel
_MAX_ROUNDS = 12  # of choosing; a clean run takes two, and a large jump five
_MAX_READINGS = 4  # for lags, each of which squares their error
_FREE_MOVES = 2  # from traced courses, which are good to a few degrees
_SETTLED = 0.01  # χ² for each channel: a move this small is taken without fitting again
_LINEAR = 0.1  # radians, over which the curvature between the courses stays much the same
_SCATTER_PASSES = 4  # of scaling a prior by the scatter, each of which gains a digit
_STRAYING = 30  # the χ² of four values at 4.5σ, just short of where they are rejected


class Settled(NamedTuple):
    attempt: Attempt
    findings: tuple[Statement, ...] = ()
    final: bool = False  # whether it is of no use to go on
    trends: tuple[Trend, ...] = ()
    scatter: np.ndarray | float = 1.0  # the least that the next choice must allow for


def fit_plans(plans: Sequence[Plan], progress: bool) -> list[Solution]:
    """A solution for each plan."""
    several = len(plans) > _BANDS_AT_ONCE

    def fit(plan: Plan) -> Solution:
        return fit_band(plan, progress and not several)

    return list(in_parallel(fit, plans, "fitting", progress and several, _BANDS_AT_ONCE))


def settled_fit(plan: Plan, progress: bool = False) -> Settled:
    """The band's fit before any smoothing."""
    if plan.automatic:
        plan = plan.with_changes(Changes({}, chosen=True))
    options = plan.options
    if plan.automatic or plan.rotating:  # outliers that are kept must not choose the model
        plan = replace(plan, options=replace(options, reject=True))
    measured = _bins_aligned(measure(plan, progress))
    attempt, findings, final, trends, _ = _solve(measured)
    if not final and plan.options.reject and (split := in_modes(measured, attempt)):
        earlier = tracing.Earlier(attempt.data.rows, attempt.effects)
        del attempt
        measured, trends = split
        attempt, findings, *_ = _solve(measured, earlier)
    if plan.options.reject and not options.reject:
        attempt = _unweighted(replace(attempt, plan=replace(attempt.plan, options=options)))
    return Settled(attempt, (*measured.findings, *findings), trends=trends)


def _unweighted(attempt: Attempt) -> Attempt:
    """Plain least squares in each channel, for what the band shares."""
    weight, reweigh = attempt.guess.weight, np.zeros(len(attempt.data.status), bool)
    start = attempt.changed(weight=np.ones(weight.shape), reweigh=reweigh)
    return replace(attempt, **vars(start)) if np.all(weight == 1) else canonical(start.fitted())


def fit_band(plan: Plan, progress: bool = False) -> Solution:
    return concluded(settled_fit(plan, progress))


def concluded(settled: Settled) -> Solution:
    """The solution of a fit: checked, and smoothed if that was asked for."""
    attempt, findings, _, trends, _ = settled
    del settled  # a wide band has room for only one fit
    plan = attempt.plan
    status = band_status(
        attempt.plan, attempt.data, attempt.guess, attempt.fit, attempt.fit.covariance
    )
    findings += (*wrong_signs(attempt, status), *mirror_images(attempt, status))
    # A verdict on the wrong geometry says all that there is to say.
    wrong = any(x.kind in WRONG_GEOMETRY for x in findings)
    if smoothing.is_inside(plan) and (chosen := smoothing.contributing(attempt, status)).any():
        attempt, more, *_ = _smoothed(attempt, chosen)
        findings += tuple(x for x in more if x not in findings)
        solution = assemble(attempt, findings, Diagnosis() if wrong else diagnose(attempt), status)
    else:
        solution = assemble(attempt, findings, Diagnosis() if wrong else diagnose(attempt))
    solution = replace(solution, trends=(*trends, *solution.trends))
    return solution.smooth() if plan.options.smooth else solution


def _bins_aligned(measured: Measured) -> Measured:
    """Only shapes can be shifted in the fit, so bins are aligned by way of a fit to those."""
    plan = measured.plan
    binned = [track for track in plan.run.tracks if isinstance(track, Bins)]
    if all(track.pulsar.predicted for track in binned):
        return measured
    run = replace(plan.run, tracks=tuple(Harmonics(track.pulsar) for track in binned))
    options = replace(plan.options, flux="fitted")
    whole = make_plan(run, plan.response, options, plan.feed, plan.start, plan.changes)
    attempt = _solve(Measured(whole, tuple(map(reduce, run.tracks)), ())).attempt
    aligned = attempt.plan.run.tracks
    tracks = [
        replace(bins, pulsar=x.pulsar)
        for bins, x in zip(binned, aligned)
        if isinstance(x, Harmonics)
    ]
    return Measured(plan.with_tracks(tracks), tuple(map(reduce, tracks)), measured.findings)


def _roughly(measured: Measured, earlier: tracing.Earlier | None) -> Settled:
    """A fit that is near enough to be linearized."""
    attempt = _first_start(measured).fitted()
    attempt = replace(attempt, **vars(_thorough(attempt)))
    if smoothing.is_inside(attempt.plan) and smoothing.is_faint(attempt):
        return Settled(attempt, final=True)  # its channels would only fit their noise
    attempt = _with_phase_checked(attempt)
    return _traced(attempt, earlier) if tracing.is_lost(attempt) else Settled(attempt)


def _with_phase_checked(attempt: Attempt) -> Attempt:
    """Without a diode φ was only guessed, so other values of it are tried."""
    if attempt.data.rows.diode.any():
        return attempt
    attempt, improved = retried(attempt)
    return attempt.fitted() if improved else attempt


def _solve(measured: Measured, earlier: tracing.Earlier | None = None) -> Settled:
    attempt, findings, final, *_ = _settle(_roughly(measured, earlier))
    if final:
        return Settled(attempt, findings, final)
    attempt, improved = retried(attempt)
    if improved:
        attempt, findings, *_ = _settle(Settled(attempt.fitted()))

    if moved := placing.with_lost_rows_moved(attempt):
        attempt, findings, *_ = _settle(Settled(moved))
    missed = lags.missed_phases(attempt)
    for _ in range(_MAX_READINGS):
        tracks, again = lags.realigned(attempt)
        if not again:
            break
        plan, effects = attempt.plan.with_tracks(tracks), attempt.common.effects.copy()
        effects[Effect.LAG] = 0
        data = prepare(plan, tuple(map(reduce, tracks)))
        start = attempt.changed(plan=plan, data=data, effects=effects)
        attempt, findings, *_ = _settle(Settled(start.fitted()))
    attempt = replace(attempt, plan=attempt.plan.with_tracks(lags.realigned(attempt)[0]))
    findings += (*missed, *geometry_findings(attempt, attempt.common.effects))
    return Settled(canonical(_with_scaled_prior(attempt)), findings)


def _first_start(measured: Measured) -> Start:
    plan = measured.plan
    start = sharing(begin(plan, measured.reduced))
    data, active = start.data, start.guess.max_iterations > 0
    effects = diode_effects(plan, data.problem, start.common, start.guess, data.rows)
    start = start.changed(
        effects=effects,
        reweigh=np.full(len(active), plan.options.reject),
        max_iterations=np.where(plan.suspect, _SUSPECT_ITERATIONS, _FIRST_ITERATIONS) * active,
        tolerance=np.float64(_FIRST_TOLERANCE if plan.automatic else TOLERANCE),
        # A diode observation that strays may be the evidence for a step.
        leeway=np.where(data.rows.diode & plan.automatic, np.inf, 1.0),
    )
    return restarted(start, np.ones(len(active), bool)).with_courses(
        effects, np.ones(effects.shape)
    )


def sharing(start: Start) -> Start:
    """The response's shared parameters start from the mean of their priors, or else from ideal."""
    plan, columns = start.plan, start.plan.shared_response
    values, own = start.guess.values.copy(), start.guess.own.copy()
    known = plan.prior_weight[0, columns] > 0
    values[:, columns] = np.where(known, plan.prior_mean[0, columns], values[0, columns])
    own[:, columns] = False
    return start.changed(values=values, own=own, curves=start.curves.with_constants(columns))


def _thorough(start: Start) -> Start:
    most = np.where(start.plan.suspect, _SUSPECT_ITERATIONS, MAX_ITERATIONS)
    return start.changed(
        max_iterations=most * (start.guess.max_iterations > 0), tolerance=np.float64(TOLERANCE)
    )


def _traced(attempt: Attempt, earlier: tracing.Earlier | None) -> Settled:
    """The fit from courses that were found without linearizing, if that is better. If they show a
    source that does not turn, the fit is left as it was, with that finding."""
    plan, rows = attempt.plan, attempt.data.rows
    everything = np.ones(len(attempt.data.status), bool)
    effects = attempt.common.effects.copy()
    if earlier:
        traced = earlier.at(rows)
    else:
        backend = backend_at(plan, attempt.fit, attempt.data.problem, attempt.common, attempt.guess)
        traced = tracing.trace(attempt, backend, effects[Effect.DIFFERENTIAL_PHASE])
    if findings := [x for x in geometry_findings(attempt, traced) if x.kind is Finding.NOT_TURNING]:
        return Settled(canonical(attempt.alone()), tuple(findings), final=True)
    effects[Effect.DIFFERENTIAL_PHASE :] = traced[Effect.DIFFERENTIAL_PHASE :]
    phase = effects[Effect.DIFFERENTIAL_PHASE]
    phase -= rows.drifting * phase[rows.drifting][np.abs(rows.times[rows.drifting]).argmin()]
    start = restarted(attempt.changed(effects=effects), everything).with_courses(
        effects, np.ones(effects.shape)
    )
    other = _with_phase_checked(start.fitted())
    free = [
        Effect.DIFFERENTIAL_GAIN,
        Effect.DIFFERENTIAL_PHASE,
        *(x for x in ROTATIONS if effects[x].any()),
    ]
    for _ in range(_FREE_MOVES):
        other = choice.free_move(other, free).fitted()
    good = attempt.channels.trusted
    if np.median((misfit(other) - misfit(attempt))[good]) < 0:
        return Settled(other, scatter=noise.scatter(other, free=True))
    return Settled(attempt)


def _settle(begun: Settled) -> Settled:
    """Chooses and moves what the band shares, until neither changes. A wide band has room for only
    one fit, so each is let go before the next is made."""
    if begun.final:
        return begun
    attempt, scatter = begun.attempt, begun.scatter
    del begun
    if not attempt.common.effects.size or not (attempt.curvature.size or len(attempt.curves.owner)):
        return Settled(
            attempt if attempt.fit.converged[attempt.channels.trusted].all() else attempt.alone()
        )
    if not is_complete(attempt.data.rows.seen):
        start = choice.with_fresh_courses(attempt)
        del attempt
        attempt = start.fitted()
    for round in range(_MAX_ROUNDS):
        attempt = _without_the_wild(attempt)
        move, strict = choice.choose(attempt, scatter), round >= _MAX_ROUNDS // 3
        scatter = move.scatter if strict else 1.0  # or two models could each favour the other
        trusted, leeway = _trusted(attempt, strict), attempt.common.leeway
        unchanged = round and not move.new_model and np.array_equal(trusted, attempt.guess.trusted)
        if unchanged and move.gain < _SETTLED:
            leeway = np.ones(len(leeway))
            if np.array_equal(leeway, attempt.common.leeway) or not _diode_strays(attempt):
                finished = replace(attempt, **vars(move.start)).with_values(move.start.guess.values)
                return Settled(finished)
        start = move.start.changed(trusted=trusted, leeway=leeway)
        simple = not (
            move.start.sky.processes
            or start.loose is not Loose.NOT
            or move.start.lagging.any()
            or len(start.curves.owner)
        )
        same = (
            simple
            and move.largest < _LINEAR
            and round < 2
            and start.plan.changes.own == attempt.plan.changes.own
        )
        curvature = attempt.curvature if same else None
        del attempt
        attempt = start.fitted(curvature)
    return Settled(attempt, (state(Finding.UNSETTLED, rounds=_MAX_ROUNDS),))


def _without_the_wild(attempt: Attempt) -> Attempt:
    """The same fit, with evidence from none of the channels that have just gone wrong."""
    trusted, iterations = attempt.guess.trusted & ~wild(attempt), attempt.guess.max_iterations
    if np.array_equal(trusted, attempt.guess.trusted):
        return attempt
    again = attempt.changed(trusted=trusted, max_iterations=np.minimum(iterations, 1)).fitted()
    guess = again.guess._replace(max_iterations=iterations)
    return replace(again, guess=guess)


def _trusted(attempt: Attempt, strict: bool) -> np.ndarray:
    """The channels that have a say in what the band shares. While most fail, it is the model of
    time that is at fault, and all keep theirs. `strict` lets none regain it, so that this ends."""
    plan, fit = attempt.plan, attempt.fit
    tried = (attempt.guess.max_iterations > 0) & ~plan.suspect & np.isfinite(fit.chi_squared)
    tried &= ~wild(attempt)
    status = band_status(plan, attempt.data, attempt.guess, fit, np.zeros(fit.covariance.shape))
    sound = tried & np.isin(status, [Status.OK, Status.NO_PULSE])
    trusted = sound if 2 * sound.sum() >= tried.sum() else tried
    return trusted & attempt.guess.trusted if strict else trusted


def _diode_strays(attempt: Attempt) -> bool:
    """Whether any diode observation might be rejected, now that it is no sign of a step."""
    misfit = attempt.fit.misfit[attempt.channels.trusted][:, attempt.data.rows.diode]
    return bool(attempt.plan.options.reject and np.any(misfit > _STRAYING))


def _with_scaled_prior(attempt: Attempt) -> Attempt:
    """Where the data's weights are only relative, a prior's must be scaled by their scatter."""
    weight = attempt.plan.prior_weight
    for _ in range(_SCATTER_PASSES if weight.any() and not attempt.plan.run.errors_known else 0):
        fit = attempt.fit
        variance = np.sum(fit.misfit * fit.weight, axis=1) / np.maximum(
            attempt.guess.degrees_of_freedom, 1
        )
        attempt = attempt.changed(
            prior_weight=weight * np.nan_to_num(variance, posinf=0)[:, None]
        ).fitted()
    return attempt


def _smoothed(attempt: Attempt, chosen: np.ndarray) -> Settled:
    """Estimates from about an ideal feed are rough, so faint data choose their curves twice."""
    faint = smoothing.is_faint(attempt)
    attempt, poor = smoothing.near_the_truth(attempt, chosen)
    for _ in range(2 if poor else 1):
        start = smoothing.with_curves(attempt, chosen, faint)
        attempt, findings, *_ = _settle(Settled(start.fitted()))
    return Settled(attempt, findings)
