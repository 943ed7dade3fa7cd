"""Arrival times and DMs, against pulses that share no code with the match."""

from dataclasses import replace

import numpy as np
import pytest
from pulses import Pulses
from support import editing, profiles, run, set_profiles

import jaxpolcal
from jaxpolcal import CalibrationError

# A position at the ecliptic's pole would still leave the Earth's spin, so DM is left as it is seen.
NOWHERE = {"RA": "00:00:00", "DEC": "00:00:00"}
FEW = Pulses(rows=4, channels=16, signal_to_noise=1000)


def timed(pulses, tmp_path, template=(), **options):
    """The table, and by how many µs each time misses the truth."""
    standard = pulses.template(tmp_path / "standard.ar", *template)
    table = jaxpolcal.toa(pulses.write(tmp_path / "psr.ar"), standard, cards=NOWHERE, **options)
    return table, pulses.misses(*(table[x] for x in ("day", "seconds", "frequency", "subint")))


def test_without_noise_it_is_exact_behind_leakage_and_a_wrong_header(tmp_path):
    effects = {"leakage": 8, "rm": 250, "dm_error": 1.5, "lags": [0.3, -0.49, 0.01, 0.5]}
    pulses = replace(FEW, signal_to_noise=1e6, **effects)
    table, misses = timed(pulses, tmp_path, wideband=True)
    assert np.abs(misses).max() < 0.002 and np.abs(table["dm"] - 11.5).max() < 1e-5
    assert np.abs(table["rm_change"] - 250).max() < 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "effects",
    [
        {"signal_to_noise": 15},
        {"signal_to_noise": 3000, "leakage": 5, "scintle": 20},
        {"signal_to_noise": 3000, "leakage": 5, "jitter": 0.03},
        {"signal_to_noise": 3000, "jitter": 0.03, "jitter_bandwidth": 100},
        {"signal_to_noise": 3000, "wobble": 3e-4, "self_noise": 1},
        {"interference": 0.05},
    ],
    ids=str,
)
def test_errors_are_true(effects, tmp_path):
    drift = 1e-3 * np.linspace(-1, 1, 150) ** 2  # as from a poor ephemeris
    pulses = Pulses(rows=150, channels=16, lags=drift, **effects)
    table, misses = timed(pulses, tmp_path, wideband=True)
    assert len(table) > 145
    for pulls in (misses / table["error"], (table["dm"] - pulses.dm) / table["dm_err"]):
        assert 0.8 < np.sqrt(np.mean(pulls**2)) < 1.25
    jitters = "jitter" in effects or "wobble" in effects
    assert np.all(table["error"] > 2 * table["radiometer_error"]) == jitters


def test_a_bright_scintle_that_jitters_is_not_taken_for_interference(tmp_path):
    pulses = replace(FEW, jitter=0.03, signal_to_noise=3e4)
    faint = profiles(replace(pulses, signal_to_noise=30, flux=1).write(tmp_path / "faint.ar"))
    with editing(pulses.write(tmp_path / "psr.ar")) as units:
        set_profiles(units, np.where(np.arange(16)[:, None] < 3, profiles(units), faint))
    table = jaxpolcal.toa(tmp_path / "psr.ar", pulses.template(tmp_path / "standard.ar"))
    assert np.all(table["radiometer_error"] < 0.01)


def test_scatter_with_no_change_of_shape_is_not_called_jitter(tmp_path, caplog):
    lags = np.random.default_rng(0).uniform(-0.01, 0.01, 12)
    table, _ = timed(replace(FEW, rows=12, lags=lags), tmp_path)
    assert np.all(table["error"] < 1.2 * table["radiometer_error"]) and "not counted" in caplog.text


def test_total_intensity_is_misled_by_leakage_and_is_all_that_some_files_have(tmp_path):
    pulses = replace(FEW, leakage=8, signal_to_noise=1e5)
    _, matrix = timed(pulses, tmp_path)
    table, scalar = timed(pulses, tmp_path, scalar=True)
    assert np.abs(scalar).mean() > 10 * np.abs(matrix).mean()
    with editing(tmp_path / "psr.ar") as units:
        set_profiles(units, profiles(units)[:, :1])
        units["SUBINT"].header["POL_TYPE"] = "INTEN"
    alone = jaxpolcal.toa(tmp_path / "psr.ar", tmp_path / "standard.ar")
    # The channels' noise is measured anew, and their weights decide how much leakage is left.
    assert 1e6 * np.abs(alone["seconds"] - table["seconds"]).mean() < np.abs(scalar).mean() / 5


def test_sub_bands_and_joined_sub_integrations(tmp_path):
    whole, _ = timed(FEW, tmp_path)
    table, misses = timed(FEW, tmp_path, subbands=2, join="all")
    assert list(table["frequency"]) == [1277, 1405] and np.all(np.abs(misses) < 4 * table["error"])
    combined = np.sum(table["radiometer_error"] ** -2) ** -0.5
    assert combined == pytest.approx(whole["radiometer_error"].mean() / 2, rel=0.1)
    assert list(timed(FEW, tmp_path, join=3)[0]["subint"]) == [1, 3]


def test_a_noisy_template_is_in_the_error(tmp_path):
    pulls = []
    for seed in range(0, 60, 2):
        table, misses = timed(replace(FEW, seed=seed, rows=1), tmp_path, template=(4, 300))
        pulls.append(misses / table["error"])
        assert table["error"] > 3 * table["radiometer_error"]
    assert 0.6 < np.sqrt(np.mean(np.square(pulls))) < 1.4  # three standard errors, for 30


def test_other_bins_a_backends_delay_and_a_null(tmp_path, caplog):
    standard = replace(FEW, bins=512).template(tmp_path / "standard.ar")
    with editing(FEW.write(tmp_path / "psr.ar")) as units:
        units[0].header["BE_DELAY"] = 2e-5
        values = profiles(units)
        values[2] = np.random.default_rng(0).standard_normal(values[2].shape)
        set_profiles(units, values)
    table = jaxpolcal.toa(tmp_path / "psr.ar", standard)
    misses = FEW.misses(*(table[x] for x in ("day", "seconds", "frequency", "subint")))
    assert np.abs(misses - 20).max() < 0.3 and list(table["subint"]) == [0, 1, 3]
    assert "1 arrival time(s) left out: it shows no pulse" in caplog.text


def test_the_file_keeps_every_digit(tmp_path):
    table, _ = timed(FEW, tmp_path, wideband=True)
    (tmp_path / "psr.ar").rename(tmp_path / "END of run.ar")
    words = "toa", "END of run.ar", "--template", "standard.ar", "--wideband", "-o", "out.tim"
    assert "wrote 4 arrival time(s)" in run(*words, cwd=tmp_path).stdout
    first, *lines = (tmp_path / "out.tim").read_text().splitlines()
    assert first == "FORMAT 1"
    for row, (name, _, mjd, error, site, *flags) in zip(table, map(str.split, lines), strict=True):
        assert (name, site, int(mjd[:5])) == ("./END_of_run.ar", "pks", row["day"])
        assert 86400 * float(mjd[5:]) == pytest.approx(row["seconds"], abs=1e-10)
        assert float(error) == pytest.approx(row["error"], rel=1e-3)
        assert {"-pp_dm", "-pp_dme", "-radiometer", "-drm", "-snr", "-gof"} < set(flags[::2])


@pytest.mark.parametrize(
    "options, message",
    [
        ({"subbands": 17}, r"16 channel\(s\) are too few for 17"),
        ({"subbands": 16, "wideband": True}, "that each give a DM"),
        ({"join": 0}, "--join is a count"),
        ({"output": "standard.ar", "overwrite": True}, "is an input"),
        ({"template": "noise.ar"}, "cannot be a template"),
    ],
)
def test_bad_input_is_named(options, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FEW.template(tmp_path / "standard.ar")
    FEW.template(tmp_path / "noise.ar", signal_to_noise=1e-3)
    with pytest.raises(CalibrationError, match=message):
        jaxpolcal.toa(FEW.write(tmp_path / "psr.ar"), **{"template": "standard.ar"} | options)
