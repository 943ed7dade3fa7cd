"""The one loop that fits a band.

In each round: pool the channels' evidence on the terms, set the priors' variances by marginal
likelihood, move to the posterior mean, and fit every channel again for what the band now shares.
"""

from typing import NamedTuple

import numpy as np

from jaxpolcal.fitting.attempt import Attempt
from jaxpolcal.fitting.changes import lags, own
from jaxpolcal.fitting.changes.evidence import Evidence, Move, gather, least_odds, moved, unwrapped
from jaxpolcal.fitting.flags import band_status
from jaxpolcal.fitting.marginal.search import Search
from jaxpolcal.fitting.minima import diverged
from jaxpolcal.fitting.sharing import descended
from jaxpolcal.model.responses import RESPONSES
from jaxpolcal.solution.kinds import Finding
from jaxpolcal.solution.record import Trend
from jaxpolcal.solution.statements import Statement, state
from jaxpolcal.solution.status import Status
from jaxpolcal.solver.devices import CPU_GROUP

_MAX_ROUNDS = 14  # a clean run takes two, and an ordinary night three to seven
_SEARCHING_ROUNDS = 8  # after which the priors stay, or two equal models could take turns for ever
_LENIENT_ROUNDS = 3  # in which a diode observation that strays may be the evidence for a change
_SETTLED = 0.5  # χ² for each channel: a move this small is taken without fitting again
_LINEAR = 0.1  # χ² of the band, in a move's second order, below which its evidence still holds
_TOLERANCE = 0.02  # of χ²/ν, in each channel's fit
_SAMPLE = 32  # channels, at the least
_STRAYING = 30  # the χ² of four values at 4.5σ, just short of where they are rejected


class Progress(NamedTuple):
    attempt: Attempt
    findings: tuple[Statement, ...] = ()
    evidence: Evidence | None = None  # if that of the last round still holds
    trends: tuple[Trend, ...] = ()
    stopped: bool = False  # whether it is of no use to go on

    def with_attempt(self, attempt: Attempt) -> "Progress":
        return self if attempt is self.attempt else self._replace(attempt=attempt, evidence=None)


def settle(progress: Progress) -> Progress:
    """Each round's fit is freed by the next. So is the first, if the caller does not keep it."""
    if progress.stopped or _needs_no_round(progress.attempt):
        return progress
    for number in range(not np.isnan(progress.attempt.gain), _MAX_ROUNDS):
        progress = one_round(progress.attempt, number)
        if progress.evidence:
            return progress
    return progress._replace(findings=(state(Finding.UNSETTLED, rounds=_MAX_ROUNDS),))


def _needs_no_round(attempt: Attempt) -> bool:
    if attempt.model.space or len(attempt.curves.owner):
        return False
    return attempt.fit.converged[attempt.channels.trusted].all() and not lags.are_large(attempt, {})


def one_round(attempt: Attempt, number: int) -> Progress:
    """It gives its evidence only if that was the last round."""
    searching, trusted = number < _SEARCHING_ROUNDS, attempt.guess.trusted
    attempt = unwrapped(attempt).with_guess(trusted=_trusted(attempt) & (trusted | searching))
    asked = attempt if number else _sample(attempt)
    evidence = gather(asked, rough=not number)
    components, parts = list(attempt.model.components), attempt.own_parts
    if searching:
        search = Search(evidence.likelihood, attempt.model.families, least_odds(asked))
        afresh = number < 2 or not _is_slight(attempt)
        components = search.run(components, afresh, rough=not number)
    if searching and number:  # before the band's first move, every channel is out
        parts = own.measured_spreads(attempt, evidence.scatter)
    move = moved(asked, evidence, components)
    after = move.attempt.with_guess(max_iterations=attempt.guess.max_iterations)
    misread = searching and lags.are_large(after, evidence.weights)
    following = own.with_own_parts(after, parts)

    settled = number > 0 and _is_last(move) and not misread
    settled = settled and own.are_alike(attempt.own_parts, following.own_parts)
    if settled or number >= _LENIENT_ROUNDS:
        strict = np.ones_like(after.common.leeway)
        after, following = (x.with_common(leeway=strict) for x in (after, following))
    if settled and not _diode_strays(attempt):
        return _finished(move._replace(attempt=after), evidence)
    del evidence  # a wide band has room for only one
    following = lags.read_again(following) if misread else following
    return Progress(descended(following.roughly_fitted(_TOLERANCE)))


def _is_slight(attempt: Attempt) -> bool:
    """Whether the last move was within each observation's noise, and so changed no weight."""
    return attempt.gain < len(attempt.data.rows.times)


def _is_last(move: Move) -> bool:
    """Whether another round would find the same."""
    attempt = move.attempt
    linear = attempt.gain * attempt.channels.trusted.sum() * move.radians**2 < _LINEAR
    return attempt.gain < _SETTLED or (linear and _is_slight(attempt))


def _finished(move: Move, evidence: Evidence) -> Progress:
    """In a user's model, a move that is small in χ² may still be far from linear."""
    if move.attempt.plan.response not in RESPONSES.values():
        attempt = descended(move.attempt.fitted())
        return Progress(attempt, evidence=gather(attempt))
    if move.attempt.gain < _SETTLED:
        return Progress(move.attempt.at_its_guess(), evidence=evidence)
    present = evidence.present + move.coordinates
    return Progress(move.attempt.fitted(), evidence=evidence._replace(present=present))


def _trusted(attempt: Attempt) -> np.ndarray:
    """The channels that have a say in what the band shares. While most fail, it is the terms that
    are at fault, and all keep theirs."""
    plan, fit = attempt.plan, attempt.fit
    tried = (attempt.guess.max_iterations > 0) & ~plan.suspect & np.isfinite(fit.chi_squared)
    tried &= ~diverged(attempt)
    status = band_status(plan, attempt.data, attempt.guess, fit, np.zeros(fit.covariance.shape))
    sound = tried & np.isin(status, [Status.OK, Status.NO_PULSE])
    return sound if 2 * sound.sum() >= tried.sum() else tried


def _sample(attempt: Attempt) -> Attempt:
    """A few channels are enough for the first move. The device skips the rest in groups."""
    trusted = attempt.channels.trusted
    if len(attempt.curves.owner):
        return attempt
    group = np.arange(len(trusted)) // CPU_GROUP
    groups = np.unique(group[trusted])[:: max(trusted.sum() // _SAMPLE, 1)]
    return attempt.with_guess(max_iterations=attempt.guess.max_iterations * np.isin(group, groups))


def _diode_strays(attempt: Attempt) -> bool:
    """Whether any observation of it that has been spared so far might be rejected."""
    misfit = attempt.fit.misfit[attempt.channels.trusted][:, attempt.common.leeway > 1]
    return bool(attempt.plan.options.reject and np.any(misfit > _STRAYING))
