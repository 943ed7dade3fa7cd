"""Changes and pooling, on one quantity whose measurements are drawn directly."""

import numpy as np
import pytest

from jaxpolcal.monitoring.eras import find_eras
from jaxpolcal.monitoring.series import Prior, Series

NIGHTS, CHANNELS, NOISE = 30, 8, 0.001
YEARS = np.arange(NIGHTS) / NIGHTS
PRIOR = Prior("feed", drift=0.002, scatter=0.0002, step=0.05)


def series(truth, seed=0, unseen=(), channels=CHANNELS):
    values = truth[:, None] + NOISE * np.random.default_rng(seed).standard_normal(
        (NIGHTS, channels)
    )
    variances = np.full(values.shape, NOISE**2)
    values[list(unseen)], variances[list(unseen)] = np.nan, np.inf
    return Series(YEARS, values, variances, np.zeros(NIGHTS), PRIOR)


def eras(*arguments, given=None, **keywords):
    return find_eras({"x": series(*arguments, **keywords)}, np.zeros(NIGHTS, bool), given)


def steps(*nights, size=0.02):
    return size * np.searchsorted(nights, np.arange(NIGHTS), side="right")


@pytest.mark.parametrize(
    "truth",
    [0 * YEARS, 0.04 * YEARS, 0.01 * np.sin(2 * np.pi * YEARS)],
    ids=["steady", "slow change", "seasons"],
)
def test_no_change_is_invented(truth):
    for seed in range(5):
        assert eras(truth, seed)[:2] == ([], {})


@pytest.mark.parametrize("nights", [(12,), (5, 17, 24), (14, 17)])
def test_each_change_is_placed(nights):
    found = eras(steps(*nights) + 0.01 * YEARS)
    assert [change[:3] for change in found.changes] == [(k, k, k) for k in nights]
    assert not found.outliers


def test_nights_that_say_nothing_are_not_placed():
    found = eras(steps(12), unseen=range(10, 15))
    assert [k for k in range(NIGHTS) if found.doubt(k)] == [10, 11, 12, 13, 14]


def test_one_odd_night_is_not_two_changes():
    found = eras(0.02 * (np.arange(NIGHTS) == 9))
    assert (found.changes, list(found.outliers)) == ([], [9])


def test_given_dates_replace_the_search():
    assert [change.night for change in eras(steps(12), given=[20]).changes] == [20]


@pytest.mark.parametrize("scatter", [0, 3 * NOISE])
def test_the_other_nights_predict_each_one_within_the_stated_error(scatter):
    pulls = []
    for seed in range(8):
        truth = 0.002 * YEARS + scatter * np.random.default_rng([seed, 1]).standard_normal(NIGHTS)
        mean, variance = series(truth, seed).pooled(0 * YEARS).from_others
        pulls.append((mean - truth[:, None]) / np.sqrt(variance))
        assert np.median(variance) ** 0.5 < max(NOISE / 2, 2 * scatter)
    assert 0.7 < np.std(pulls) < 1.15
