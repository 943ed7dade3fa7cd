"""The verdict benchmark's nights have what they claim, and its scores count what they claim."""

from dataclasses import replace
from types import SimpleNamespace

import night_signals
import numpy as np
import pytest
import verdicts
from astropy.io import fits
from nights import Night
from support import profiles

SMALL = Night(channels=4, subintegrations=6, scintillation=0, signal_to_noise=3000)


def stokes(path):
    """(sub-integrations, channels, 4, bins), in the order of the receptors."""
    aa, bb, real, imaginary = profiles(path).astype(float).swapaxes(0, 1)
    return np.stack([aa + bb, aa - bb, 2 * real, 2 * imaginary], axis=2)


def calibrated(night, folder):
    """The pulse after the true response and the baseline are removed."""
    recorded = stokes(night.write(folder) / "psr.ar")
    baseline = np.median(recorded, axis=-1, keepdims=True)
    return np.linalg.solve(night.true_response, recorded - baseline)


def degree(pulse):
    peak = pulse[..., pulse[0, 0, 0].argmax()]
    return np.linalg.norm(peak[..., 1:], axis=-1) / peak[..., 0]


def phase(night):
    """φ (times, channels), less that of the same night with a steady instrument."""
    steady = Night(night.seed, channels=night.channels, subintegrations=night.subintegrations)
    change = night.true_response @ np.linalg.inv(steady.true_response)
    return np.arctan2(change[..., 2, 3], change[..., 2, 2]) / 2


@pytest.mark.parametrize(
    "settings",
    [
        {"gain_walk": 0.04, "phase_walk": 1, "gain_cycle": 0.02, "phase_cycle": 0.5},
        {"delay": 200, "oscillator": 800, "channel_changes": 0.03, "uneven": 0.5},
        {"compression": 0.1, "cross_loss": 0.1, "elevation_leakage": 2.3, "amplifier_noise": 0.5},
    ],
    ids=str,
)
@pytest.mark.parametrize("circular", [False, True])
def test_the_true_response_undoes_the_instrument(tmp_path, settings, circular):
    plain = replace(SMALL, circular=circular, unrotated=True, signal_to_noise=400)
    changed, expected = replace(plain, **settings), calibrated(plain, tmp_path / "plain")
    ours, theirs = (x[..., 96:160].sum(-1) for x in (calibrated(changed, tmp_path), expected))
    assert np.abs(ours - theirs).max() < 0.01 * theirs.max()


def test_walks_cycles_and_the_delay_have_their_sizes():
    hours = np.linspace(-4, 4, 481)
    walks = night_signals.walks(np.random.default_rng(0), hours, 2000)
    assert np.std(walks[-1] - walks[0]) == pytest.approx(1, rel=0.05)

    cycling = phase(Night(subintegrations=96, phase_cycle=0.5, cycle_minutes=120))
    assert np.degrees(cycling.max()) == pytest.approx(0.5, rel=0.03)
    assert np.abs(phase(Night(phase_cycle=0.5, cycle_minutes=20))).max() < 1e-9  # it averages out

    night = Night(subintegrations=96, delay=200, oscillator=32)
    delays = phase(night) / np.pi / (night.frequency - night.centre + 32) * 1e6
    assert np.ptp(delays, axis=1).max() < 0.01
    assert 170 < np.ptp(delays) <= 200


def test_uneven_subintegrations_abut_and_have_the_noise_of_their_lengths(tmp_path):
    night = Night(uneven=0.6, signal_to_noise=0)
    path = night.write(tmp_path) / "psr.ar"
    table, cards = fits.getdata(path, "SUBINT"), fits.getheader(path)
    seconds, offsets = table["TSUBINT"], table["OFFS_SUB"]
    assert seconds.max() > 2 * seconds.min()
    np.testing.assert_allclose(offsets, seconds.cumsum() - seconds / 2)
    times = cards["STT_IMJD"] + (cards["STT_SMJD"] + offsets) / 86400
    np.testing.assert_allclose(times, night.times, rtol=0, atol=1e-9)
    powers = profiles(path)[:, :2].astype(float)
    noise = np.mean(powers.std(-1) / powers.mean(-1), axis=(1, 2))
    np.testing.assert_allclose(noise, 1 / np.sqrt(4e6 * seconds / 256), rtol=0.03)


def test_single_pulses_tend_to_the_mean_profile_and_jitter_in_polarization(tmp_path):
    night = replace(SMALL, subintegrations=24, unrotated=True)
    mean = calibrated(night, tmp_path / "mean")
    few, many = (calibrated(replace(night, pulses=n), tmp_path / str(n)) for n in (1000, 16_000))
    assert np.abs(np.mean(many - mean, axis=0)).max() < 0.01 * mean.max()
    assert np.std(few - mean) / np.std(many - mean) == pytest.approx(4, rel=0.25)
    assert degree(few).std() > 10 * degree(mean).std()


def test_a_highly_polarized_pulsar(tmp_path):
    pulse = calibrated(replace(SMALL, degree=0.97, pulses=5000), tmp_path)
    np.testing.assert_allclose(degree(pulse), 0.97, atol=0.01)


def test_scintles_are_exponential_and_correlated():
    grid = np.arange(400) / 2
    flux = night_signals.scintles(np.random.default_rng(0), grid, grid)
    assert (flux.mean(), flux.std()) == pytest.approx((1, 1), rel=0.05)
    assert np.mean(flux > 2) == pytest.approx(np.exp(-2), rel=0.1)
    for axis in (0, 1):
        correlation = np.corrcoef(flux.ravel(), np.roll(flux, 2, axis).ravel())[0, 1]
        assert correlation == pytest.approx(np.exp(-1), abs=0.03)


def test_a_transit_near_the_zenith_depolarizes(tmp_path):
    night = replace(SMALL, subintegrations=49, zenith=1.0)
    instant, smeared = (
        calibrated(replace(night, smearing=x), tmp_path / str(x)).sum(-1)[:, 0] for x in (0, 1)
    )
    kept = np.hypot(*smeared.T[1:3]) / np.hypot(*instant.T[1:3])
    # Near the zenith the sky is flat: the angle is that of a straight path, 1° away at its nearest.
    along = np.linspace(-4, 4, 1001) / 49 * 15 * np.cos(np.radians(32))
    assert kept.min() == pytest.approx(np.cos(2 * np.arctan(along)).mean(), abs=0.04)
    assert kept[:12].min() > 0.995
    assert fits.getval(tmp_path / "1/night/psr.ar", "DEC").startswith("-31:59:54")


@pytest.mark.parametrize("name", ["lag", "orbit"])
def test_the_pulse_misses_its_ephemeris(tmp_path, name):
    pulse = calibrated(replace(SMALL, subintegrations=48, **{name: 0.2}), tmp_path)
    turns = np.unwrap(np.angle(np.fft.rfft(pulse[:, 0, 0])[:, 1])) / (2 * np.pi)
    assert np.ptp(turns) == pytest.approx(0.2, rel=0.03)


def test_interference_reaches_the_calibrators_too(tmp_path):
    def touched(**settings):
        """Whether each sub-integration and channel of each file differs from a quiet night's."""
        folder = replace(SMALL, **settings).write(tmp_path / str(*settings))
        return {
            x.name: (profiles(x) != profiles(quiet / x.name)).any((1, 3)) for x in folder.iterdir()
        }

    quiet = SMALL.write(tmp_path / "quiet")
    assert all(x.all() for x in touched(impulses=1).values())
    assert all((x.sum(1) == 1).all() for x in touched(interference=1).values())
    hit = [name for name, x in touched(satellite=0.1).items() if x.any()]
    assert hit in (["on.cf"], ["off.cf"])


def test_errors_leave_out_flagged_times():
    wrong, known = SMALL.true_response.copy(), np.ones((6, 4), bool)
    wrong[2, :, 1, 0] += 0.3 * wrong[2, :, 0, 0]
    known[2, 0] = known[:, 1] = False
    found = SimpleNamespace(mueller=lambda _: wrong)
    np.testing.assert_allclose(SMALL.errors(found), 0.3)
    found._known = lambda _: known
    np.testing.assert_allclose(SMALL.errors(found), [0, np.nan, 0.3, 0.3])


def test_half_of_the_runs_are_ordinary_and_sound():
    ordinary = [x for x in range(100) if verdicts.ORDINARY in verdicts.draw(x)[1]]
    assert len(ordinary) == 50
    assert all(verdicts.Trial(seed, "Not usable").missed for seed in ordinary)
    assert {verdicts.draw(seed)[0].circular for seed in ordinary} == {False, True}


def test_a_crash_is_a_result(monkeypatch):
    monkeypatch.setattr(verdicts, "solve", lambda *_: 1 / 0)
    result = verdicts.trial(0)
    assert result.verdict == "Crashed" and result.missed
    assert "ZeroDivisionError" in str(result)
