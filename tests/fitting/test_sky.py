"""What real skies and telescopes do, on our simulator and on an independent one."""

import numpy as np
import pytest
from support import (
    NAMES,
    SMALL,
    amplify,
    assert_recovers,
    delayed,
    each,
    epochs,
    equation_18,
    history_of,
    mueller_error,
    profiles,
    pulls,
    pulse,
    rms,
    set_profiles,
    shared_truth,
    steps_of,
    transform,
    warnings_of,
    worst_errors,
    write_table,
)

import jaxpolcal
from jaxpolcal.solution.verdict import judge

BRIGHT = SMALL | {"signal_to_noise": 300}
LOW = BRIGHT | {"bands": [800]}


def least_noise(circular):
    """The noise of on-off-v alone costs circular feeds 0.8%, and here candle-v is true too."""
    return {"assume": "candle-v"} if circular else {}


def assert_right(found, truth, steps=0):
    assert found.valid.all()
    assert worst_errors(found, *history_of(truth)).max() < 0.006
    assert rms(pulls(found, truth)) < 1.5
    assert sum(map(len, steps_of(found).values())) == steps


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ionosphere", "ionosphere_low", "jump", "resets", "nulling"])
def test_the_reference_skies(data, name):
    (found,) = jaxpolcal.solve(data / "sky" / name)
    truth = np.load(data / "sky" / name / "truth.npz")
    assert found.valid.all()
    assert worst_errors(found, truth["times"], truth["history"]).max() < 0.006
    keys = ["G", "gamma", "phi", "el0", "or0", "el1", "or1"]
    assert rms(pulls(found, {name: truth[key] for name, key in zip(NAMES, keys)})) < 1.5
    jumps = np.abs(np.diff(truth["history"][:, 0, :3], axis=0)) > 0.02
    assert {name: len(mjds) for name, mjds in steps_of(found).items()} == {
        name: count for name, count in zip(NAMES, jumps.sum(0)) if count
    }
    assert not warnings_of(found)
    assert (found.sky_rotation is not None) == name.startswith("ionosphere")


@pytest.mark.slow
def test_a_template_through_the_wraps_of_the_phase(data):
    folder = data / "quirks/template_through_wraps"
    (found,) = jaxpolcal.solve(folder / "psr000.ar", template=folder / "standard.ar")
    true, epoch = shared_truth(folder)
    assert mueller_error(found.mueller(epoch), true).max() < 0.05
    assert found.variations == ()


@pytest.mark.parametrize(
    "settings",
    [
        {"ionosphere": [0, 1, 1]},
        {"ionosphere": [0, 3], "bands": [400]},
        {"ionosphere": [0, 0.5, -0.3, 1, 0.2], "interference": 0.05},
        {"ionosphere": [0, 1, 1], "circular": True},
        {"ionosphere": [0, 3], "bands": [400], "circular": True},
    ],
)
def test_the_ionosphere_is_measured(tmp_path, settings):
    truth = jaxpolcal.simulate(tmp_path, **LOW | settings)
    # Down here Hydra A swamps the diode, and that noise alone would cost circular feeds 0.6%.
    known = {"diode.V": 0.03} if settings.get("circular") else {}
    (found,) = jaxpolcal.solve(tmp_path, hold=known)
    assert_right(found, truth)
    sky, true = found.sky_rotation, truth["rotation_measure"]
    np.testing.assert_allclose(found.epoch + sky.time / 24, truth["times"], atol=1e-4, rtol=0)
    assert (
        0.5
        < rms({"": (sky.rotation_measure - true + true.mean()) / sky.rotation_measure_error})
        < 1.7
    )
    assert not sky.angle.any()
    assert f"RM changes by {np.ptp(sky.rotation_measure):.3f} rad/m²" in str(found)


@pytest.mark.slow
def test_apply_removes_it_from_the_tracks_own_files(tmp_path):
    raw, path = tmp_path / "raw", tmp_path / "s.fits"
    truth = jaxpolcal.simulate(raw, **LOW, ionosphere=[0, 2])
    (found,) = jaxpolcal.solve(raw, path)
    np.testing.assert_array_equal(jaxpolcal.load_solution(path).sky_rotation, found.sky_rotation)
    assert jaxpolcal.show(path)["ionosphere"]["change"] == list(found.sky_rotation.rotation_measure)
    assert (
        "rotation that was measured"
        in jaxpolcal.write_report(path, tmp_path / "r.html").read_text()
    )

    def angles(name, **options):
        """Of the first and last sub-integration, from the truth's."""
        files = [raw / f"800MHz_psr{k:03}.ar" for k in (0, 23)]
        for file in jaxpolcal.apply(path, files, tmp_path / name, **options):
            aa, bb, cr, _ = pulse(file)[0, :, 8]
            true = truth["profile"][1] + 1j * truth["profile"][2]
            weights = np.fft.ifft(np.fft.fft(aa + bb) * np.fft.fft(truth["profile"][0]).conj())
            true = np.roll(true - true.mean(), weights.real.argmax())
            yield np.angle(np.sum((aa - bb + 2j * cr) * true.conj())) / 2 / (299.792458 / 802) ** 2

    assert list(angles("a")) == pytest.approx([1, 1], abs=0.1)  # the mean stays in
    assert list(angles("b", ionosphere=1)) == pytest.approx([0, 0], abs=0.1)
    wrong = write_table(tmp_path / "rm.csv", {"mjd": truth["times"][[0, -1]], "rm": [0.5, 1.5]})
    assert list(angles("c", ionosphere=wrong)) == pytest.approx([0, 0], abs=0.1)
    other = list(angles("d", cards={"SRC_NAME": "J0000+0000"}))
    assert other == pytest.approx(truth["rotation_measure"][[0, -1]], abs=0.1)

    # A given ionosphere is where the measurement starts, or else all that there is.
    (started,), (fixed,) = (
        jaxpolcal.solve(raw, ionosphere=wrong, sky_rotation=x) for x in (None, False)
    )
    np.testing.assert_allclose(
        started.sky_rotation.rotation_measure, found.sky_rotation.rotation_measure, atol=0.01
    )
    assert fixed.sky_rotation is None
    assert judge(fixed).headline != "Usable"


@pytest.mark.slow
def test_nights_with_different_rotation_measures(tmp_path):
    truth = jaxpolcal.simulate(tmp_path / "a", **LOW | {"subintegrations": 13}, ionosphere=-1)
    jaxpolcal.simulate(tmp_path / "b", **LOW | {"subintegrations": 12}, ionosphere=2)
    for units in each(tmp_path / "b"):
        units[0].header["STT_IMJD"] += 1
        units[0].header["STT_SMJD"] -= 236  # a sidereal day later
        if "POLYCO" in units:
            units["POLYCO"].data["REF_MJD"] += 1
            set_profiles(units, delayed(profiles(units), 236 * 173.687946))
    (found,) = jaxpolcal.solve([tmp_path / "a", *(tmp_path / "b").glob("*psr*")])
    assert_right(found, truth, steps=2)  # γ and φ between the nights
    first, second = np.split(found.sky_rotation.rotation_measure, [13])
    assert second.mean() - first.mean() == pytest.approx(3, abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(("minutes", "circular"), [(15, False), (-15, False), (15, True)])
def test_a_wrong_clock_is_fitted_and_named(tmp_path, minutes, circular):
    truth = jaxpolcal.simulate(tmp_path, **BRIGHT, clock=minutes, circular=circular)
    (found,) = jaxpolcal.solve(tmp_path, **least_noise(circular))
    assert_right(found, truth)
    (note,) = warnings_of(found)
    assert float(note.split("clock were ")[1].split()[0]) == pytest.approx(-minutes, abs=1.5)
    assert judge(found).headline == "Usable with care"


@pytest.mark.slow
def test_a_source_that_does_not_turn_is_named(data):
    (right,) = jaxpolcal.solve(data / "real/profiles/J1713_track.ar")
    assert right.variations == ()
    try:
        (found,) = jaxpolcal.solve(data / "real/profiles/J1713_unrotated.ar")
    except jaxpolcal.CalibrationError as error:
        assert "does not turn" in str(error)
    else:
        assert judge(found).headline == "Not usable"
        assert "does not turn" in judge(found).concerns[0].finding


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "steps"),
    [
        ({"step": 60}, 1),
        ({"step": 90}, 1),
        ({"step": -45, "circular": True}, 1),
        ({"step": 60, "bands": [800], "ionosphere": [0, 1, 1]}, 1),
        ({"resets": True}, 5),
        ({"resets": True, "circular": True}, 5),
        ({"winding": 60}, 0),
        ({"winding": -60, "circular": True}, 0),
        ({"nulling": 0.7, "drift": False, "signal_to_noise": 1000}, 0),
    ],
)
def test_jumps_resets_winding_and_nulls(tmp_path, settings, steps):
    truth = jaxpolcal.simulate(tmp_path, **BRIGHT | settings)
    (found,) = jaxpolcal.solve(tmp_path, **least_noise(settings.get("circular")))
    assert_right(found, truth, steps)
    assert not warnings_of(found)


@pytest.mark.slow
def test_several_jumps_in_all_three(copy, truth):
    jumps = {-2.3: [1.2, -0.04, 1.0], 1.0: [0.7, 0.1, -0.7], 2.7: [1, 0, 0.2]}
    times, history = history_of(truth)
    for hours, (gain, *others) in jumps.items():
        when = truth["epoch"] + hours / 24
        history[times > when, :, 0] *= gain
        history[times > when, :, 1:3] += others
        for units in each(copy, "*[0-9].[ac][rf]"):
            if epochs(units)[0] > when:
                amplify(units, gain, *others)
    (found,) = jaxpolcal.solve(copy)
    assert worst_errors(found, times, history).max() < 0.01
    assert [len(steps_of(found)[name]) for name in NAMES[:3]] == [2, 2, 3]


def test_a_jump_that_differs_across_the_band(copy, truth):
    times, history = history_of(truth)
    when, sizes = truth["epoch"] + 1 / 24, np.linspace(0.05, 0.25, 16)
    history[times > when, :, 2] += sizes
    for units in each(copy, "*[0-9].[ac][rf]"):
        if epochs(units)[0] > when:
            transform(units, np.array([equation_18(1, 0, size) for size in sizes]))
    (found,) = jaxpolcal.solve(copy)
    assert worst_errors(found, times, history).max() < 0.015
    assert "differs across the band" in warnings_of(found)[0]
    assert_recovers(found, truth)


def test_a_loop_that_does_not_settle_is_reported(night, monkeypatch):
    monkeypatch.setattr("jaxpolcal.fitting.rounds._MAX_ROUNDS", 1)
    (found,) = jaxpolcal.solve(night)
    assert "did not settle" in warnings_of(found)[0]
    assert judge(found).headline == "Usable with care"
