"""Template matching, with the real profile of PSR J0437−4715 and with one from a solved track."""

import numpy as np
import pytest
from support import (
    NAMES,
    SMALL,
    assert_honest,
    assert_recovers,
    delayed,
    each,
    instrument,
    profiles,
    pulls,
    random_instruments,
    run,
    set_profiles,
)

import jaxpolcal
from jaxpolcal import CalibrationError


@pytest.mark.parametrize("predictor", [True, False])
@pytest.mark.slow
def test_one_short_observation_gives_all_seven_and_the_phase(data, tmp_path, solution, predictor):
    standard = data / "real/archives/J0437-4715_profile.fits"
    parameters = random_instruments(256, np.random.default_rng(0))
    size = {"subintegrations": 1, "bins": 1024, "hours": 0.1, "signal_to_noise": 300}
    truth = jaxpolcal.simulate(
        tmp_path, **size, drift=False, profile=standard, solution=instrument(parameters, solution)
    )
    for units in each(tmp_path, "*.ar"):
        header, row = units[0].header, units["SUBINT"].data[0]
        start = (header["STT_IMJD"] - 52840) * 86400 + header["STT_SMJD"] + row["OFFS_SUB"]
        set_profiles(units, delayed(profiles(units), 0.237 + (not predictor) * start * 173.687946))
        if not predictor:
            del units["POLYCO"]
    files = [*tmp_path.glob("*.ar"), *tmp_path.glob("*cal2.cf")]
    (alone,) = jaxpolcal.solve(files[0], template=standard)
    (with_diode,) = jaxpolcal.solve(files, template=standard)
    assert alone.valid.all()
    assert alone.pulse_phase == pytest.approx(0.237, abs=2e-5)
    assert_honest(pulls(alone, truth, NAMES[1:]))
    assert_honest(pulls(with_diode, truth, [*NAMES, "diode.V"]))
    assert with_diode.in_diode_units and not alone.in_diode_units


@pytest.mark.slow
def test_a_template_from_a_solved_track(solution_file, truth, tmp_path):
    assert run("template", solution_file, "-o", tmp_path / "standard.fits").returncode == 0
    shown = jaxpolcal.show(tmp_path / "standard.fits")
    assert (shown["products"], shown["channels"], shown["calibrated"]) == ("IQUV", 1, "van04e18")

    later = jaxpolcal.simulate(tmp_path / "raw", **SMALL | {"subintegrations": 3}, seed=1)
    (tmp_path / "raw/1341MHz_psr001.ar").write_bytes(b"")
    with pytest.raises(jaxpolcal.SkippedFiles, match="psr001.ar: the file is empty") as caught:
        files = sorted((tmp_path / "raw").glob("*.ar"))
        jaxpolcal.solve(files, tmp_path / "each", template=tmp_path / "standard.fits", each=True)
    assert len(caught.value.results) == 2
    for name in ("1341MHz_psr000.fits", "1341MHz_psr002.fits"):
        found = jaxpolcal.load_solution(tmp_path / "each" / name)
        drift = np.polyval(later["drift"][::-1], 24 * (found.epoch - later["epoch"]))
        assert_recovers(found, later | {NAMES[2]: later[NAMES[2]] + drift}, NAMES[1:])
        assert found.pulse_phase == pytest.approx(0, abs=1e-4)


@pytest.mark.slow
def test_a_whole_track_against_a_template(night, solution, truth, tmp_path):
    standard = jaxpolcal.make_template(solution, tmp_path / "standard.fits", channels=2)
    (found,) = jaxpolcal.solve(night, template=standard)
    assert [text.split(":")[0] for text in found.assumptions] == ["template"]
    assert_recovers(found, truth, NAMES[:3])


@pytest.mark.slow
def test_a_template_shows_a_wrong_cross_phase(night, solution, tmp_path):
    standard = jaxpolcal.make_template(solution, tmp_path / "standard.fits")
    (found,) = jaxpolcal.solve(night, template=standard, cards={"BE_PHASE": -1})
    assert "far better with the opposite cross-phase (--set BE_PHASE=1)" in " ".join(found.notes)


def test_unusable_templates(data, night, tmp_path):
    with pytest.raises(CalibrationError, match="1 of the four polarizations"):
        jaxpolcal.solve(night, template=data / "real/archives/J0437-4715_meerkat_intensity.std")
    with pytest.raises(CalibrationError, match="needs the whole profile"):
        jaxpolcal.make_template(data / "psrchive/reversed/van04e18.fits", tmp_path / "t")
