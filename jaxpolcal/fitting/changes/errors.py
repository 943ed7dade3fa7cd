"""The error that the terms leave in the response, beyond what a solution's covariance holds.

A user's term may be nearly degenerate with the response, and its error then all but cancels theirs.
So with one of those, this is the whole of the error that the band's terms give.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpolcal.arrays import evenly_spread
from jaxpolcal.fitting.attempt import Attempt
from jaxpolcal.fitting.changes.evidence import Evidence
from jaxpolcal.fitting.changes.naming import Naming
from jaxpolcal.fitting.changes.slopes import slopes
from jaxpolcal.fitting.flags import response_variance
from jaxpolcal.fitting.marginal.posterior import Posterior
from jaxpolcal.fitting.posing import all_coordinates
from jaxpolcal.model.chain import RESPONSE_LINKS, factor, link_of
from jaxpolcal.model.matrices import linearized
from jaxpolcal.model.measurements import Circumstances
from jaxpolcal.model.names import BACKEND
from jaxpolcal.model.responses import RESPONSES
from jaxpolcal.model.term import Term, in_response
from jaxpolcal.solution.kinds import Finding
from jaxpolcal.solution.response_error import without_gain
from jaxpolcal.solution.statements import Statement, state
from jaxpolcal.solution.verdict import ERROR_LIMITS

_MOST_CHANNELS = 16  # are sampled, since this part of the error changes slowly across the band
_FAR_WORSE = 3  # times the usual error, at which a time that is too uncertain is flagged by itself


class TermErrors(NamedTuple):
    worst: Float[np.ndarray, " channels"] | None = None  # over the times that are not flagged
    findings: tuple[Statement, ...] = ()  # which flag those


class _Propagation:
    """From errors in the values and amplitudes to the variance of the gain-free Mueller matrix."""

    def __init__(self, attempt: Attempt, names: list[str], channels: np.ndarray, rows: np.ndarray):
        fit, problem, response = attempt.fit, attempt.data.problem, attempt.plan.response
        at = Circumstances(*(x[channels][:, rows] for x in all_coordinates(problem)))
        origin = Circumstances(*(x[channels, None] for x in problem.origin))
        mueller, of_values = fit.mueller[channels, None], fit.mueller_jacobian[channels, None]
        if response not in RESPONSES.values():  # which may change along the track
            found = linearized(response, fit.values[channels, : len(response.names)], at)
            of_values = np.moveaxis(found.jacobian.reshape(*at.time.shape, 4, 4, -1), -1, 2)
        of_backend = fit.link_jacobian[channels][:, list(map(RESPONSE_LINKS.index, BACKEND))]
        of_variations = np.einsum("vkn,ckij->cnvij", attempt.common.basis[..., rows], of_backend)
        of_values = np.dstack(
            [np.broadcast_to(of_values, (*at.time.shape, *of_values.shape[2:])), of_variations]
        )

        def of_term(term: Term) -> Float[np.ndarray, "channels n 4 4"]:
            if term in attempt.plan.chain.own:
                slope = slopes(term, at)
                return mueller @ slope if term.where == "feed" else slope @ mueller
            slope = fit.link_jacobian[channels, None, RESPONSE_LINKS.index(link_of(term.name))]
            return slope * factor(term.name, at, origin)[..., None, None]

        of_terms = np.stack([of_term(attempt.model.space[name].term) for name in names], axis=2)
        self._of_values, self._of_terms = (without_gain(mueller, x) for x in (of_values, of_terms))

    def variance(
        self, values: Float[np.ndarray, "channels p k"], terms: Float[np.ndarray, "n terms k"]
    ) -> Float[np.ndarray, "channels n 16"]:
        first, second = self._of_values, self._of_terms
        values = values[:, : first.shape[2]]
        of_values = (values @ values.swapaxes(1, 2))[:, None] @ first
        across = np.tensordot(values, terms, (2, 2)).swapaxes(1, 2) @ second
        of_terms = terms @ terms.swapaxes(1, 2) @ second
        return np.sum(first * (of_values + 2 * across), axis=2) + np.sum(second * of_terms, axis=2)


def term_errors(
    attempt: Attempt, evidence: Evidence, posterior: Posterior, naming: Naming
) -> TermErrors:
    model, rows, places = attempt.model, attempt.data.rows, evidence.likelihood.places
    names = [name for name in places if in_response(model.space[name].term)]
    good = np.flatnonzero(attempt.channels.trusted & (attempt.fit.mueller[:, 0, 0] > 0))
    if not names or not len(good):
        return TermErrors()
    channels = evenly_spread(good, _MOST_CHANNELS)
    order = rows.in_order(rows.sky if rows.sky.any() else rows.diode)
    propagation = _Propagation(attempt, names, channels, order)

    moves = posterior.all_moves
    values, count = evidence.band.response_to(moves, channels), len(posterior.errors)
    whole = np.stack([model.space[x].coordinates[order] @ moves[places[x]] for x in names], axis=1)
    named = np.stack([naming.errors_held(posterior, x)[order] for x in names], axis=1)
    excess = propagation.variance(values, whole)
    if not any(map(in_response, attempt.plan.chain.own)):
        excess -= propagation.variance(values[..., :count], named)
    own = max(map(attempt.own_parts.left_out, ("differential_gain", "differential_phase")))
    errors = np.sqrt(np.maximum(excess.max(2), 0) + 4 * own)  # a Mueller matrix moves twice as far

    each = np.median(errors, axis=0)
    usual = np.median(response_variance(attempt.fit, attempt.fit.covariance)[channels])
    unknown = each > max(ERROR_LIMITS[0], _FAR_WORSE * np.sqrt(usual + np.median(each) ** 2))
    frequency = attempt.plan.run.frequency
    rising = np.argsort(frequency[channels])
    worst = np.interp(frequency, frequency[channels][rising], errors[rising][:, ~unknown].max(1))
    mjd = attempt.plan.run.epoch + rows.times[order] / 24
    return TermErrors(worst, tuple(_stretches(mjd, each, unknown)))


def _stretches(mjd: np.ndarray, errors: np.ndarray, unknown: np.ndarray) -> list[Statement]:
    """Each reaches half way to the observations beside it."""
    edges = (
        np.r_[1.5 * mjd[0] - mjd[1] / 2, (mjd[1:] + mjd[:-1]) / 2, 1.5 * mjd[-1] - mjd[-2] / 2]
        if len(mjd) > 1
        else mjd
    )
    ends = np.flatnonzero(np.diff(unknown, prepend=False, append=False)).reshape(-1, 2).tolist()
    return [
        state(
            Finding.UNKNOWN_TIMES,
            start=float(edges[first]),
            stop=float(edges[stop]),
            count=stop - first,
            size=float(errors[first:stop].max()),
        )
        for first, stop in ends
    ]
