"""From one parameterization of the response to another."""

from dataclasses import replace

import numpy as np

from jaxpolcal.arrays import where_leading
from jaxpolcal.errors import CalibrationError
from jaxpolcal.model.algebra import nearest_jones
from jaxpolcal.model.loading import find_response
from jaxpolcal.model.matrices import linearized, match, probe, pseudo_inverse
from jaxpolcal.model.names import JONES_PARAMETERS
from jaxpolcal.model.responses import RESPONSES, Response
from jaxpolcal.solution.evaluate import mueller_at, response_of, warn_of_depolarization
from jaxpolcal.solution.links import own_terms
from jaxpolcal.solution.pointing import at_epoch
from jaxpolcal.solution.record import AnySolution, columns_of

_ROUNDING = 1e-13  # smaller derivatives are made zero, so that a held parameter stays held


def convert(solution: AnySolution, model: str | Response, warn: bool = False) -> AnySolution:
    """A response that changes with the pointing is taken at the epoch's, and one that depolarizes
    is replaced by the nearest that does not. Drift, terms and sources carry over as they are."""
    old, new = response_of(solution), find_response(model)
    if new is old:
        return solution
    if len(new.names) != JONES_PARAMETERS:
        raise CalibrationError(
            f"the model {new.name!r} has {len(new.names)} parameters, and a Jones matrix takes 7"
        )
    count, at = len(old.names), at_epoch(solution)
    others = solution.names[count:]
    order = columns_of(solution, [*old.names, *others])
    values, common = solution.values[:, order], solution.common_covariance
    before = linearized(old, where_leading(solution.valid, values[:, :count], old.ideal_values), at)
    if warn:
        warn_of_depolarization(before.matrices.reshape(-1, 4, 4)[solution.valid], repr(new.name))
    converted = match(new, nearest_jones(before.matrices.reshape(-1, 4, 4)), at)

    # Both give the same Mueller matrix, so their Jacobians carry a change in one to the other.
    change = pseudo_inverse(linearized(new, converted, at).jacobian) @ before.jacobian
    change[np.abs(change) < _ROUNDING * np.abs(change).max(2, keepdims=True)] = 0

    def carried(covariance: np.ndarray) -> np.ndarray:
        half = covariance[:, order][..., order]
        half = np.concatenate([change @ half[:, :count], half[:, count:]], axis=1)
        return np.concatenate(
            [half[..., :count] @ change.swapaxes(1, 2), half[..., count:]], axis=2
        )

    values = np.column_stack([converted, values[:, count:]])
    return replace(
        solution,
        model=new.name,
        response=None if new in RESPONSES.values() else new,
        names=(*new.names, *others),
        values=where_leading(solution.valid, values, np.nan),
        covariance=carried(solution.covariance),
        common_covariance=None if common is None else carried(common),
        stored_error=solution.stored_error if own_terms(solution) else None,
        probe=None if new in RESPONSES.values() else probe(new),
    )


def with_terms_in_the_response(solution: AnySolution) -> AnySolution:
    """In eq. 18, at the values that come nearest to the whole response at the epoch."""
    converted, response = convert(solution, "phenomenological"), RESPONSES["phenomenological"]
    jones = where_leading(solution.valid, nearest_jones(mueller_at(solution, None)), np.eye(2))
    values = converted.values.copy()
    values[:, columns_of(converted, response.names)] = match(response, jones, at_epoch(solution))
    return replace(converted, values=where_leading(solution.valid, values, np.nan), terms={})
