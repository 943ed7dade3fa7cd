"""A fit of every channel that is near enough to the answer for the terms to be linearized."""

from dataclasses import replace

import numpy as np

from jaxpolcal.fitting import smoothing
from jaxpolcal.fitting.attempt import AnyStart, Attempt, Start, begin
from jaxpolcal.fitting.changes import own, tracing
from jaxpolcal.fitting.changes.evidence import expect_evidence, with_model
from jaxpolcal.fitting.changes.sky import geometry_findings
from jaxpolcal.fitting.changes.slopes import require_own_terms
from jaxpolcal.fitting.marginal.families import Model
from jaxpolcal.fitting.marginal.space import find_space
from jaxpolcal.fitting.measuring import Measured
from jaxpolcal.fitting.minima import (
    misfit,
    restarted,
    retried,
    with_diode_followed,
    with_diode_spared,
)
from jaxpolcal.fitting.posing import MAX_ITERATIONS
from jaxpolcal.fitting.rounds import Progress, one_round
from jaxpolcal.fitting.sharing import sharing, with_shared_fitted
from jaxpolcal.fitting.signs import better_signs
from jaxpolcal.model.chain import LAG
from jaxpolcal.solution.kinds import Finding

_FIRST_ITERATIONS = 16  # enough for a sound channel; no more is spent before the terms are known
_SUSPECT_ITERATIONS = 7  # a depolarized channel never settles, and would hold up its whole group
_FIRST_TOLERANCE = 0.1  # of χ²/ν; the band's first move is larger than that in every channel


def rough_fit(measured: Measured) -> Progress:
    """The backend starts as the diode shows it. Large turns of φ or of the sky are then traced."""
    start = _first_start(measured)
    expect_evidence(start)
    start = with_diode_followed(start)
    shares = start.plan.shared_response
    attempt = with_shared_fitted(start, _first_fit) if shares else _first_fit(start)
    if smoothing.is_inside(attempt.plan) and smoothing.is_faint(attempt):
        return Progress(
            with_model(attempt), stopped=True
        )  # its channels would only fit their noise
    attempt = with_model(_with_phase_checked(attempt))
    if not tracing.is_lost(attempt):
        return Progress(attempt)

    traced = attempt.with_amplitudes(tracing.trace(attempt))
    if findings := [x for x in geometry_findings(traced) if x.kind is Finding.NOT_TURNING]:
        return Progress(attempt.fitted(), tuple(findings), stopped=True)
    # The terms could imitate a wrong sign in the header, so that is tried before they are.
    if signs := better_signs(attempt):
        return Progress(attempt.fitted(), signs, stopped=True)
    traced = restarted(traced, _everything(traced)).roughly_fitted(_FIRST_TOLERANCE)
    traced = one_round(with_model(_with_phase_checked(traced)), 0).attempt
    if not tracing.is_lost(traced):
        return Progress(traced)
    good, both = attempt.channels.trusted, (one_round(attempt, 0).attempt, traced)
    return Progress(min(both, key=lambda x: np.median(misfit(x)[good])))


def carried_over(earlier: Attempt, measured: Measured) -> Attempt:
    """The first fit of the same observations in other tracks, from the terms that they had. A mode
    that is traced by itself can settle on its mirror image."""
    start = with_diode_spared(_first_start(measured))
    before, after = (
        np.lexsort((x.times, x.track >= 0)) for x in (earlier.data.rows, start.data.rows)
    )
    amplitudes = earlier.common.amplitudes
    carried = {name: x[before][np.argsort(after)] for name, x in amplitudes.items() if name != LAG}
    return with_model(_with_phase_checked(_first_fit(start.with_amplitudes(carried))))


def _everything(start: Start) -> np.ndarray:
    return np.ones(len(start.data.status), bool)


def _first_start(measured: Measured) -> Start:
    plan = measured.plan
    start = sharing(begin(plan, measured.reduced))
    model = Model(find_space(plan, start.data.rows))
    start = replace(start, model=model).with_guess(reweigh=_everything(start) & plan.options.reject)
    require_own_terms(start)
    return own.with_own_parts(start.with_common(amplitudes=model.amplitudes()), start.own_parts)


def _first_fit(start: Start) -> Attempt:
    def allowed(start: AnyStart, iterations: int) -> AnyStart:
        most = np.where(start.plan.suspect, _SUSPECT_ITERATIONS, iterations)
        return start.with_guess(max_iterations=most * (start.guess.max_iterations > 0))

    start = restarted(allowed(start, _FIRST_ITERATIONS), _everything(start))
    return allowed(start.roughly_fitted(_FIRST_TOLERANCE), MAX_ITERATIONS)


def _with_phase_checked(attempt: Attempt) -> Attempt:
    """Without a diode φ was only guessed, so other values of it are tried."""
    return attempt if attempt.data.rows.diode.any() else retried(attempt)
