"""The terms as a solution lists them."""

import numpy as np

from jaxpolcal.fitting.attempt import Attempt
from jaxpolcal.fitting.changes.naming import Naming
from jaxpolcal.fitting.changes.slopes import radians_per_unit
from jaxpolcal.fitting.marginal.posterior import Posterior
from jaxpolcal.model.matrices import probe
from jaxpolcal.model.responses import as_response
from jaxpolcal.model.term import is_constant, is_jitter, priors_of
from jaxpolcal.solution.record import FittedTerm, OwnTerm


def fitted_terms(attempt: Attempt, posterior: Posterior, naming: Naming) -> dict[str, FittedTerm]:
    """Of the sky and the receiver. The errors include what the data cannot rule out."""
    rows, found = attempt.data.rows, {}
    for name, (term, shape, coordinates, _) in attempt.model.space.items():
        if is_jitter(term) or term.where in ("pulse", "candle"):
            continue
        amplitude = attempt.amplitude(name)
        errors = posterior.in_rows(attempt.model.of(name))
        unresolved = coordinates @ posterior.unresolved[posterior.likelihood.places[name]]
        error = np.linalg.norm(np.hstack([errors, unresolved]), axis=1)
        series = np.stack([rows.times, amplitude, error, amplitude - naming.in_variations(name)])
        own = _own(attempt, name) if term in attempt.plan.chain.own else None
        if is_constant(term):
            peak = np.abs(shape).argmax()
            series = series[:, [peak]] / shape[peak]
            series[0], series[2] = 0, np.abs(series[2])
        else:
            series = series[:, rows.in_order(shape != 0)]
            if term.where == "backend" and not own:  # which is zero at the epoch
                series = np.insert(series, np.searchsorted(series[0], 0), 0, axis=1)
        found[name] = FittedTerm._make([*series, float(attempt.data.problem.centre[0]), own])
    return found


def _own(attempt: Attempt, name: str) -> OwnTerm:
    term = attempt.model.space[name].term
    size = 2 * np.abs(attempt.amplitude(name) * radians_per_unit(attempt, name)).max()
    prior = " + ".join(f"{type(x).__name__}({x.scale:g})" for x in priors_of(term))
    return OwnTerm(term.where, prior, float(size), probe(as_response(term)), term)
