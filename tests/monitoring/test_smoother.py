"""The Kalman smoother, against the same Gaussian process with its covariance written out."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from jaxpolcal.monitoring.kalman import smooth

MEMORY, SLOPE = 0.5, 0.7**2
RANDOM = np.random.default_rng(0)
YEARS = np.r_[0, np.sort(RANDOM.uniform(0, 2, 11))]
VALUES = RANDOM.standard_normal(12)
VARIANCES = np.where(np.arange(12) % 5 == 3, np.inf, RANDOM.uniform(0.01, 0.2, 12))
STEPS = np.array([4.0, 0, 0, 0, 0, 0, 1.5, 0, 0, 0, 0, 0])
SEEN = np.isfinite(VARIANCES)


def covariance(steps):
    """The integral of a slope whose correlation is exp(−|t − s| / MEMORY), and the steps."""
    t, s = np.meshgrid(YEARS / MEMORY, YEARS / MEMORY)
    integral = 2 * np.minimum(t, s) + np.exp(-t) + np.exp(-s) - np.exp(-abs(t - s)) - 1
    total = steps.cumsum()
    return SLOPE * MEMORY**2 * integral + np.minimum.outer(total, total)


def log_likelihood(steps=STEPS, variances=VARIANCES):
    matrix = covariance(steps)[SEEN][:, SEEN] + np.diag(variances[SEEN])
    return multivariate_normal(cov=matrix).logpdf(VALUES[SEEN])


@pytest.fixture(scope="module")
def smoothed():
    return smooth(YEARS, np.where(SEEN, VALUES, np.nan), VARIANCES, STEPS, np.array(SLOPE))


def test_the_level_and_the_likelihood(smoothed):
    across = covariance(STEPS)[:, SEEN]
    weights = across @ np.linalg.inv(across[SEEN] + np.diag(VARIANCES[SEEN]))
    np.testing.assert_allclose(smoothed.level, weights @ VALUES[SEEN])
    np.testing.assert_allclose(smoothed.variance, np.diag(covariance(STEPS) - weights @ across.T))
    constant = SEEN.sum() * np.log(2 * np.pi) / 2
    assert smoothed.log_likelihood - constant == pytest.approx(log_likelihood())


def test_the_evidence_for_a_step_or_an_outlier_on_each_night(smoothed):
    shocks = 0.8 * np.eye(len(YEARS))
    steps = [log_likelihood(steps=STEPS + x) - log_likelihood() for x in shocks]
    outliers = [log_likelihood(variances=VARIANCES + x) - log_likelihood() for x in shocks]
    np.testing.assert_allclose(smoothed.step.log_bayes_factor(0.8), steps, atol=1e-9)
    np.testing.assert_allclose(smoothed.outlier.log_bayes_factor(0.8), outliers, atol=1e-9)
