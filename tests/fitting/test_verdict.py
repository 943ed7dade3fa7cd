"""One case of each effect: it is fitted, or else named and covered by `response_error`."""

from dataclasses import replace

import numpy as np
import pytest
from nights import Night
from support import (
    SMALL,
    each,
    equation_18,
    mueller_error,
    profiles,
    set_profiles,
    steps_of,
    to_mueller,
    worst_errors,
)
from verdicts import invented, solve

import jaxpolcal
from jaxpolcal import Status


def assert_covered(errors, found, times=4):
    assert np.median(errors[found.valid]) < times * np.nanmedian(found.response_error)


def says(found, words):
    return any(words in concern for concern in found.concerns)


def kinds(found):
    return [text.split(":")[0] for text in found.assumptions]


def sky(data, name, **options):
    (found,) = jaxpolcal.solve(data / "sky" / name, **options)
    truth = np.load(data / "sky" / name / "truth.npz")
    return found, worst_errors(found, truth["times"], truth["history"])


def real(data, name, **options):
    (found,) = jaxpolcal.solve(data / f"real/profiles/J1713_{name}.ar", **options)
    truth = np.load(data / "real/profiles/truth.npz")
    columns = [truth[key] for key in ["G", "gamma", "phi", "el0", "or0", "el1", "or1"]]
    true = to_mueller(np.array([equation_18(*p) for p in zip(*columns)]))
    return found, mueller_error(found.mueller(), true)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"circular": True},
        {"mode_depth": 0.5},
        {"mode_depth": 0.05},
        {"mode_depth": 0.3, "switches": 8, "circular": True},
        {"amplifier_noise": 0.7},
        {"scintillation": 2.5, "signal_to_noise": 300},
        {"jitter": 0.05, "signal_to_noise": 500},
        {"resets": True},
    ],
    ids=str,
)
def test_what_is_fitted_is_usable(tmp_path, settings):
    night = Night(**settings)
    found = solve(night, tmp_path)
    assert found.verdict == "Usable"
    assert not list(invented(night, found))
    assert np.median(night.errors(found)) < 0.006
    assert_covered(night.errors(found), found, times=2)
    assert says(found, "changes its shape or mode") == bool(night.mode_depth)
    assert np.all(found.residuals.weight[:, -24:] > 0)
    if night.mode_depth:
        labels = found.residuals.source[0, -24:][np.argsort(found.residuals.time[0, -24:])]
        np.testing.assert_array_equal(labels != labels[0], night.modes)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"cross_loss": 0.03, "circular": True, "jitter": 0.03}, "products differs by -"),
        ({"compression": 0.03, "circular": True, "jitter": 0.03}, "products differs by +"),
        ({"diode_phase": 20}, "its own phase"),
        ({"diode_phase": 6, "circular": True}, "its own phase"),
        ({"template_error": 0.2}, "does not match its template"),
        ({"polarization": 0.1, "signal_to_noise": 20}, "uncertain by"),
    ],
    ids=str,
)
def test_a_fault_is_named_and_covered_and_is_no_step(tmp_path, settings, words):
    night = Night(**settings)
    found = solve(night, tmp_path)
    assert found.verdict != "Usable"
    assert says(found, words)
    assert not steps_of(found)
    assert_covered(night.errors(found), found)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"compression": 0.03}, "compression in the amplifiers"),
        ({"cross_loss": 0.05}, "of the cross products is lost"),
        ({"cross_loss": 0.05, "circular": True}, "of the cross products is lost"),
        ({"elevation_leakage": 2}, "changes with elevation"),
        ({"elevation_leakage": 2, "circular": True}, "changes with elevation"),
    ],
    ids=str,
)
def test_a_fault_that_is_a_term_is_named_and_fitted(tmp_path, settings, words):
    night = Night(**settings)
    found = solve(night, tmp_path)
    assert found.verdict != "Not usable" and says(found, words)
    assert not steps_of(found)
    assert_covered(night.errors(found), found)
    assert np.median(night.errors(found)) < 0.01


@pytest.mark.slow
def test_a_step_in_gain_that_only_the_last_diode_scan_sees_settles(tmp_path):
    night = Night(
        3080, signal_to_noise=208.47618755689592, drift=5.308557327058677, jump=65.41662954001146
    )
    assert night.jump and solve(night, tmp_path).verdict == "Usable"


@pytest.mark.parametrize(
    "night",
    [
        pytest.param(
            Night(
                20116,
                signal_to_noise=345.5398533499521,
                circular=True,
                jitter=0.00582637992402123,
                drift=4.35116619207727,
                jump=-27.017351240145956,
            ),
            id="jitter beside a large jump",
        ),
        pytest.param(
            Night(
                6031,
                signal_to_noise=341.76246653166663,
                circular=True,
                centre=800.0,
                jitter=0.020052117799654035,
                amplifier_noise=0.5709766277318737,
            ),
            id="jitter that is like φ less a rotation",
        ),
        pytest.param(
            Night(
                6481,
                signal_to_noise=154.61629271901504,
                centre=800.0,
                bursts=0.03690311531684819,
                nulling=0.5797778609832894,
                resets=True,
            ),
            id="a last reset after nulls",
            marks=pytest.mark.slow,
        ),
        pytest.param(
            Night(
                20259,
                signal_to_noise=42.9137161899985,
                centre=800.0,
                resets=True,
                mode_depth=0.05281714429020529,
            ),
            id="a mode that begins beside a reset of 90°",
            marks=pytest.mark.slow,
        ),
        pytest.param(
            Night(
                5121,
                signal_to_noise=33.959492334519304,
                circular=True,
                bursts=0.02974227995286268,
                drift=4.176014813633738,
                jump=-74.63889044127713,
            ),
            id="two models of gain that favour each other",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_mixture_gets_its_own_terms_and_no_others(tmp_path, night):
    found = solve(night, tmp_path)
    assert (found.verdict, list(invented(night, found))) == ("Usable", [])
    assert_covered(night.errors(found), found, times=2)


@pytest.mark.slow
def test_a_loss_is_named_though_few_pulses_show_it(tmp_path):
    night = Night(
        7520,
        signal_to_noise=146.95258007236563,
        circular=True,
        nulling=0.4953716141912099,
        drift=6.777832739285175,
        amplifier_noise=0.5393721254055487,
        cross_loss=0.04551760385117074,
    )
    found = solve(night, tmp_path)
    assert says(found, "cross products")
    assert_covered(night.errors(found), found)


@pytest.mark.slow
def test_a_jump_among_nulls_is_not_taken_for_the_reset_after_them(tmp_path):
    night = Night(
        20184,
        signal_to_noise=19.01251556364559,
        nulling=0.23613872554914273,
        jump=15.875347136523121,
        resets=True,
    )
    found = solve(night, tmp_path)
    assert found.verdict != "Not usable" and says(found, "3 sub-integration(s) have too little")
    assert_covered(night.errors(found), found)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "nulls"), [(5, slice(4)), (16, slice(20, None))])
def test_a_jump_among_nulls_at_an_end_is_not_left_to_the_diode(tmp_path, seed, nulls):
    night = Night(seed, jump=30)
    night._fluxes[nulls] = 0
    found = solve(night, tmp_path)
    assert found.verdict == "Usable" and says(found, "4 sub-integration(s) have too little")
    assert_covered(night.errors(found), found)


@pytest.mark.slow
def test_a_pattern_of_no_known_cause_is_named(tmp_path):
    """The pulse's V fades smoothly, at a rate that differs across the pulse."""
    night = Night()
    folder = night.write(tmp_path)
    for units in each(folder, "psr.ar"):
        values = profiles(units)
        change = 0.1 * np.linspace(-1, 1, 24)[:, None, None] * np.sin(np.arange(256) / 6)
        values[:, 3] += change * (values[:, 3] - values[:, 3, :, :1])
        set_profiles(units, values)
    (found,) = jaxpolcal.solve(folder)
    assert says(found, "pattern in") or says(found, "changes its shape")
    assert not steps_of(found)
    assert_covered(night.errors(found), found)


@pytest.mark.slow
def test_the_reference_mode_change(data):
    found, errors = sky(data, "mode_change")
    assert errors.max() < 0.006
    assert (found.variations, found.verdict) == ((), "Usable")
    assert list(found.profiles) == ["J0437-4715", "J0437-4715 mode 2"]


@pytest.mark.slow
def test_the_reference_noise_after_the_feed(data):
    found, errors = sky(data, "amplifier_noise")
    assert errors.max() < 0.006
    assert {"on-off-v", "receptor-angle", "cross-phase"} == set(kinds(found))
    assert "candle.V" in found.names


@pytest.mark.slow
def test_candle_v_admits_the_noise_after_the_feed(tmp_path):
    night = Night(amplifier_noise=0.7)
    (found,) = jaxpolcal.solve(night.write(tmp_path), assume="candle-v")
    assert says(found, "enters after the feed")
    assert_covered(night.errors(found), found)


def test_a_channel_that_is_flagged_beside_the_candle_is_kept_with_a_wider_error(tmp_path):
    night = Night(amplifier_noise=0.9)
    for units in each(folder := night.write(tmp_path), "off.cf"):
        units["SUBINT"].data["DAT_WTS"][:, 5] = 0
    (found,) = jaxpolcal.solve(folder)
    assert found.valid.all()
    assert 0.006 < night.errors(found)[5] < 3 * found.response_error[5]


@pytest.mark.slow
def test_the_reference_weak_polarization(data):
    found, errors = sky(data, "weakly_polarized")
    assert (found.verdict, steps_of(found)) == ("Not usable", {})
    assert_covered(errors, found, times=2)


@pytest.mark.slow
def test_the_reference_compression(data):
    """Its power gain falls as power to the −0.02, which the truth's Jones matrices leave out."""
    found, _ = sky(data, "compression")
    assert (found.verdict, steps_of(found)) == ("Usable", {})
    assert found.terms["compression"].values == pytest.approx([0.02], abs=0.003)
    truth = np.load(data / "sky/compression/truth.npz")
    true = to_mueller(np.array([[equation_18(*p) for p in row] for row in truth["history"]]))
    true[..., 2:, :] /= 1 - 0.02
    errors = np.max([mueller_error(*x) for x in zip(found.mueller(truth["times"]), true)], axis=0)
    assert_covered(errors, found, times=2)


@pytest.mark.slow
def test_a_real_change_of_shape_is_not_drift(data):
    found, errors = real(data, "track_event")
    assert found.variations == ()
    assert says(found, "changes its shape")
    assert_covered(errors, found, times=2)


@pytest.mark.slow
def test_a_real_track_has_no_modes(data):
    found, errors = real(data, "track")
    assert (len(found.profiles), found.variations) == (1, ())
    assert all("is uncertain by" in x for x in found.concerns)  # no diode rules out a drift
    assert np.median(errors) < 0.007
    assert_covered(errors, found, times=2)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"reject": False}, {"paper": True}])
def test_plain_least_squares_says_that_its_errors_are_too_small(data, options):
    assert says(real(data, "track", **options)[0], "times too small")


@pytest.mark.slow
def test_a_real_template_that_does_not_match(data):
    found, errors = real(data, "event_epoch", template=data / "real/profiles/J1713_template.ar")
    assert found.verdict == "Not usable"
    assert says(found, "does not match its template")
    assert_covered(errors, found, times=1)


def test_response_error_against_draws_from_the_covariance(solution):
    """Every element of the matrix, at each end of the track and in the middle."""
    rng, channel = np.random.default_rng(0), 7
    draws = rng.multivariate_normal(solution.values[channel], solution.covariance[channel], 4000)
    named, spreads = dict(zip(solution.names, draws.T)), []
    for hours in np.linspace(*solution.spans[0], 3):
        values = draws[:, :7].copy()
        values[:, 2] += sum(named[f"drift{k}.differential_phase"] * hours**k for k in (1, 2, 3))
        matrices = to_mueller(np.array([equation_18(*p) for p in values[:1500]]))
        spreads.append(np.std(matrices / matrices[:, :1, :1], axis=0).max())
    assert solution.response_error[channel] == pytest.approx(max(spreads), rel=0.06)


@pytest.mark.slow
def test_a_held_feed_and_a_template_bring_their_errors(night, solution, tmp_path):
    diode = night / "1341MHz_cal2.cf"
    (hybrid,) = jaxpolcal.solve(diode, feed=replace(solution, covariance=100 * solution.covariance))
    assert np.median(hybrid.response_error) > 5 * np.median(solution.response_error)
    assert not any("jitter" in x or "parallactic" in x for x in hybrid.concerns)

    matched = Night(template_error=0.0)
    folder = matched.write(tmp_path)
    for units in each(tmp_path, "template.ar"):
        values = profiles(units)
        set_profiles(units, values + 0.02 * np.random.default_rng(0).normal(size=values.shape))
    (found,) = jaxpolcal.solve(folder, template=tmp_path / "template.ar")
    assert np.median(matched.errors(found)) > 0.004
    assert_covered(matched.errors(found), found, times=2.5)


@pytest.mark.slow
def test_smoothing_does_not_average_away_jitter_that_the_band_shares(tmp_path):
    night = Night(jitter=0.1, signal_to_noise=300)
    folder = night.write(tmp_path)
    (plain,), (inside,) = (jaxpolcal.solve(folder, smooth=x) for x in (False, True))
    for found in (inside, plain.smooth()):
        assert np.median(found.response_error) > 0.6 * np.median(plain.response_error)
        assert_covered(night.errors(found), found, times=2.5)


@pytest.mark.slow
def test_the_mirror_solution_is_named_only_where_it_fits_as_well():
    def solved(linear):
        rng, angles = np.random.default_rng(0), np.linspace(-1, 1, 30)
        feed = to_mueller(equation_18(1, 0.02, 0.4, 0.03, 0, 0.03, 0.02))
        turned = [to_mueller(equation_18(1, 0, 0, 0, x, 0, x)) for x in angles]
        stokes = rng.normal(feed @ turned @ [1, linear, 0, 0.3], 2e-3)
        return jaxpolcal.solve(jaxpolcal.Observations(stokes[None], 2e-3, angles), model="single")[
            0
        ]

    assert not says(solved(0.2), "mirror")
    assert says(weak := solved(0.002), "mirror")
    assert weak.verdict == "Not usable"


@pytest.mark.slow
def test_the_hybrid_method_tests_the_edges_of_the_new_observation(tmp_path, night, solution):
    jaxpolcal.simulate(tmp_path, **SMALL | {"aliasing": True, "subintegrations": 1})
    (found,) = jaxpolcal.solve(tmp_path / "1341MHz_cal2.cf", feed=solution)
    assert np.flatnonzero(found.status == Status.DEPOLARIZED).tolist() == [0, 1, 14, 15]


def test_the_real_diodes_keep_the_same_channels_with_a_held_feed(data):
    first, second = sorted((data / "real/diodes").glob("*.cf"))
    (alone,) = jaxpolcal.solve(first)
    (found,) = jaxpolcal.solve(second, feed=alone.convert("phenomenological"))
    assert alone.valid.sum() == found.valid.sum() == 123
    assert not any("jitter" in x or "parallactic" in x for x in alone.concerns)
