"""Names the parameters of a user's model that the data leave free."""

from collections.abc import Iterator

import numpy as np

from jaxpolcal.fitting.attempt import Attempt
from jaxpolcal.model.branches import as_branches
from jaxpolcal.model.responses import RESPONSES
from jaxpolcal.solution.kinds import Finding
from jaxpolcal.solution.statements import Statement, state
from jaxpolcal.solution.status import Status
from jaxpolcal.solver.quadratic import invert

_FAILED = (Status.DEGENERATE, Status.NOT_CONVERGED)
_RIDGE = 1e-9  # of the curvature's diagonal, which bounds the inflation of a variance
_INFLATED = 1e6  # times what a variance would be if the other parameters were known


def undetermined(attempt: Attempt, status: np.ndarray) -> Iterator[Statement]:
    plan, failed = attempt.plan, np.isin(status, _FAILED) & attempt.quadratics.fitted
    if plan.response in RESPONSES.values() or failed.sum() <= np.sum(status == Status.OK):
        return
    curvature, own = attempt.channels.curvature[failed], attempt.guess.own[failed]
    alone = np.diagonal(curvature, axis1=1, axis2=2)
    covariance = invert(curvature * (own[:, None] & own[..., None]), _RIDGE)
    inflated = (np.diagonal(covariance, axis1=1, axis2=2) * alone > _INFLATED) | (alone <= 0)
    free = np.mean(inflated & own, axis=0) > 0.5
    if names := [name for name, x in zip(plan.response.names, free) if x]:
        parameters = ", ".join(as_branches(plan.response.names, names))
        yield state(Finding.UNDETERMINED, parameters=parameters)
