"""A solution's covariance, as errors in what an observer publishes."""

import numpy as np
from jaxtyping import Float

from jaxpolcal.arrays import where_leading
from jaxpolcal.formats.receiver import Receiver
from jaxpolcal.model.matrices import linearized
from jaxpolcal.solution.evaluate import response_of
from jaxpolcal.solution.pointing import at_epoch
from jaxpolcal.solution.record import SolutionRecord, columns_of


def published_errors(
    mueller: Float[np.ndarray, "channels 4 4"],
    jacobian: Float[np.ndarray, "channels p 4 4"],
    covariance: Float[np.ndarray, "channels p p"],
    receiver: Receiver,
) -> Float[np.ndarray, "channels 4"]:
    """Standard errors of the leakage from I into Q, U and V, and of position angle.

    Calibrating with M + δM leaves (1 − M⁻¹δM) on the source.
    """
    with np.errstate(invalid="ignore"):
        invertible = np.abs(np.linalg.det(mueller)) > 0
    basis = receiver.projection()
    inverse = np.linalg.inv(where_leading(invertible, mueller, np.eye(4)))
    left = (basis.T @ inverse)[:, None] @ jacobian @ basis
    slopes = np.dstack([left[..., 1:, 0], (left[..., 2, 1] - left[..., 1, 2]) / 4])
    variance = np.sum(slopes * (covariance @ slopes), axis=1)
    return where_leading(invertible, np.sqrt(np.abs(variance)), np.nan)


def propagate(solution: SolutionRecord) -> Float[np.ndarray, "channels 4"]:
    """The `published_errors` of a solution, at its epoch."""
    response = response_of(solution)
    columns = columns_of(solution, response.names)
    mueller, jacobian = linearized(response, solution.values[:, columns], at_epoch(solution))
    jacobian = jacobian.swapaxes(1, 2).reshape(len(mueller), -1, 4, 4)
    covariance = solution.covariance[:, columns][..., columns]
    return published_errors(mueller.reshape(-1, 4, 4), jacobian, covariance, solution.receiver)
