"""What the errors of a solution do to the quantities that are measured with it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpolcal.arrays import or_one, where_leading
from jaxpolcal.model.algebra import BOOSTS, ROTATIONS
from jaxpolcal.solution.drift import drift_time
from jaxpolcal.solution.response_error import linearized_at, unmodelled
from jaxpolcal.solution.solution import Solution

_GENERATORS = np.concatenate([BOOSTS, ROTATIONS]) / 2  # each moves a Mueller matrix by 1
_OF_THE_BACKEND = np.arange(6) % 3 == 0  # those along the receptors' own axis


class Use(NamedTuple):
    """Of a solution, for some of the data at one time."""

    mjd: float
    angle: float  # by which the feed was turned on the sky
    # What each quantity gains by a Mueller matrix on the sky, in each of the solution's channels.
    slopes: Float[np.ndarray, "quantities channels 4 4"]


def calibration_variance(
    solution: Solution, uses: Sequence[Use]
) -> Float[np.ndarray, " quantities"]:
    """Calibrating with M + δM leaves (1 − M⁻¹δM) on the source. Errors that are each channel's own
    average down across the band, and those that the channels have in common do not."""
    hours = drift_time(solution.spans, 24 * (np.array([x.mjd for x in uses]) - solution.epoch))
    count, valid = len(uses[0].slopes), solution.valid
    by_parameter = np.zeros((count, *solution.values.shape))
    by_generator = np.zeros((count, len(valid), len(_GENERATORS)))
    for use, (matrices, slopes, reduction) in zip(uses, linearized_at(solution, hours)):
        to_receptors = solution.receiver.projection(use.angle)
        wanted = to_receptors @ (use.slopes * valid[:, None, None]) @ to_receptors.T
        left = np.linalg.inv(where_leading(valid, matrices, np.eye(4)))[:, None] @ slopes
        by_parameter += np.einsum("qcij,cpij->qcp", wanted, np.nan_to_num(left)) @ reduction
        by_generator += np.einsum("qcij,gij->qcg", wanted, _GENERATORS)

    whole, common = np.nan_to_num(solution.covariance), solution.common_covariance
    common = 0 * whole if common is None else np.nan_to_num(common)
    own = np.einsum("qci,cij,qcj->q", by_parameter, whole - common, by_parameter, optimize=True)
    together = np.einsum("qci,cij->qj", by_parameter, _root(common))
    of_terms = 0.0 if solution.term_error is None else np.nanmedian(solution.term_error)
    unseen = unmodelled(solution) ** 2 + of_terms**2 * _OF_THE_BACKEND
    return np.maximum(own, 0) + np.sum(together**2, axis=1) + by_generator.sum(1) ** 2 @ unseen


def _root(covariance: Float[np.ndarray, "channels p p"]) -> Float[np.ndarray, "channels p p"]:
    """The symmetric root of the correlations, whose columns mean the same in every channel."""
    errors = np.sqrt(np.abs(np.diagonal(covariance, axis1=1, axis2=2)))[..., None]
    powers, vectors = np.linalg.eigh(covariance / or_one(errors * errors.mT))
    return errors * (vectors * np.sqrt(np.maximum(powers, 0))[:, None]) @ vectors.mT
