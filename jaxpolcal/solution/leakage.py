"""A solution's covariance, as errors in what an observer publishes."""

import numpy as np

from jaxpolcal.formats.receiver import Receiver
from jaxpolcal.model.loading import response_of
from jaxpolcal.solution.convert import linearized
from jaxpolcal.solution.evaluate import coordinates_at
from jaxpolcal.solution.solution import Solution


def published_errors(
    mueller: np.ndarray, jacobian: np.ndarray, covariance: np.ndarray, receiver: Receiver
) -> np.ndarray:
    """(channels, 4): standard errors of the leakage from I into Q, U and V, and of position angle.

    Calibrating with M + δM leaves (1 − M⁻¹δM) on the source. `jacobian` is (channels, p, 4, 4).
    """
    with np.errstate(invalid="ignore"):
        good = (np.abs(np.linalg.det(mueller)) > 0)[:, None, None]
    basis = receiver.projection()
    left = (basis.T @ np.linalg.inv(np.where(good, mueller, np.eye(4))))[:, None] @ jacobian @ basis
    slopes = np.dstack([left[..., 1:, 0], (left[..., 2, 1] - left[..., 1, 2]) / 4])
    variance = np.sum(slopes * (covariance @ slopes), axis=1)
    return np.where(good[:, 0], np.sqrt(np.abs(variance)), np.nan)


def propagate(solution: Solution) -> np.ndarray:
    response = response_of(solution)
    index = [solution.names.index(name) for name in response.names]
    at = coordinates_at(solution, np.zeros(1))
    mueller, jacobian = linearized(response, solution.values[:, index], at)
    jacobian = jacobian.swapaxes(1, 2).reshape(len(mueller), -1, 4, 4)
    covariance = solution.covariance[:, index][..., index]
    return published_errors(mueller.reshape(-1, 4, 4), jacobian, covariance, solution.receiver)
