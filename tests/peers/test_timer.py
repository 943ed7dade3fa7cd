"""Timer archives: the real one, and those that `pam -a Timer` makes of our files."""

import gzip
import shutil

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from support import SMALL, assert_same, difference, each, profiles, pulse

import jaxpolcal
from jaxpolcal import CalibrationError
from jaxpolcal.formats.archive import open_archive

REAL = "real/archives/timer_format.ar"
PULSAR = "1341MHz_psr012.ar"
# Two turns a second, and a quarter of one at MJD 56996.75.
PREDICTORS = {
    "tempo": b"""0734-6255   5-Dec-14  180000.00   56996.75000000000  19.400000  0.100 -6.000
 123456789012.250000    2.000000000000    7  120    4  1382.000
 +0.0D+00 +0.0D+00 +0.0D+00
 +0.0D+00
""",
    "tempo2": b"""ChebyModelSet 1 segments
ChebyModel BEGIN
TIME_RANGE 56996.625 56996.875
FREQ_RANGE 1100 1700
DISPERSION_CONSTANT 0
NCOEFF_TIME 2
NCOEFF_FREQ 1
COEFFS 4001.0
COEFFS 43200.0
ChebyModel END
""",
}


def test_the_real_archive_is_described_as_psredit_does(data):
    shown = jaxpolcal.show(data / REAL)
    expected = {"source": "G275.4-19.7_co", "telescope": "Parkes", "backend": "BPSR", "bins": 256}
    expected |= {"channels": 128, "subintegrations": 4, "polarizations": 1, "bandwidth": -400}
    assert {key: shown[key] for key in expected} == expected
    assert shown["seconds"] == pytest.approx(545.891008)
    assert shown["dispersion_measure"] == pytest.approx(19.4)


def test_it_is_written_as_psrfits_gzipped_or_not(data, tmp_path):
    (tmp_path / "a.ar.gz").write_bytes(gzip.compress((data / REAL).read_bytes()))
    plain, zipped = jaxpolcal.apply("none", [data / REAL, tmp_path / "a.ar.gz"], tmp_path / "out")
    assert np.array_equal(profiles(plain), profiles(zipped))
    assert fits.getval(plain, "RA").startswith("07:34:42.74")
    assert fits.getval(plain, "DEC").startswith("-62:55:25.70")


@pytest.mark.parametrize(
    ("place", "content", "cause"),
    [
        (692, b"psrdisp\0", "old version, which psrdisp wrote.*psrconv"),
        (64, b"FPTM\0", "old version, .* the FPTM backend"),
        (684, bytes(4), "old version, .* has no weights"),
        (208, (255).to_bytes(4, "big"), "is damaged, in sub-integration 1"),
        (232, (5).to_bytes(4, "big"), "is cut short, in sub-integration 5"),
        (248, (2**30).to_bytes(4, "big"), "claims 4 sub-integrations, 1073741824 channels"),
    ],
)
def test_old_and_damaged_archives_are_refused_by_name(data, tmp_path, place, content, cause):
    whole = bytearray((data / REAL).read_bytes())
    whole[place : place + len(content)] = content
    (tmp_path / "a.ar").write_bytes(whole)
    with pytest.raises(CalibrationError, match=f"a.ar: .*Timer archive.*{cause}"):
        jaxpolcal.show(tmp_path / "a.ar")


def with_text(content, predictor, ephemeris=b"PSRJ J0734-6255\nDM 19.4\n"):
    """The real archive, which has neither."""
    whole, place = bytearray(content), 1024 + int.from_bytes(content[828:832], "big")
    whole[296:304] = np.array([len(predictor), len(ephemeris)], ">i4").tobytes()
    return whole[:place] + predictor + ephemeris + whole[place:]


@pytest.mark.parametrize("predictor", PREDICTORS.values(), ids=PREDICTORS)
def test_a_predictor_is_kept(data, tmp_path, predictor):
    (tmp_path / "a.ar").write_bytes(with_text((data / REAL).read_bytes(), predictor))
    archive = open_archive(jaxpolcal.apply("none", tmp_path / "a.ar", tmp_path / "out")[0])
    seconds = 86400 * (archive.times - 56996.75)
    assert archive.spin.period == pytest.approx(0.5)
    assert np.abs(np.sin(np.pi * (archive.spin.phase - 0.25 - 2 * seconds))).max() < 1e-4
    assert list(fits.getdata(archive.path, "PSRPARAM")["PARAM"]) == ["PSRJ J0734-6255", "DM 19.4"]


@given(
    st.sampled_from(list(PREDICTORS.values())),
    st.lists(st.tuples(st.integers(0, 1800), st.binary(min_size=1, max_size=8)), max_size=12),
)
def test_any_damage_gives_a_result_or_a_message(data, tmp_path_factory, predictor, changes):
    whole, folder = with_text((data / REAL).read_bytes(), predictor), tmp_path_factory.mktemp("a")
    for place, content in changes:
        whole[place : place + len(content)] = content
    (folder / "a.ar").write_bytes(whole)
    try:
        assert jaxpolcal.show(folder / "a.ar")["bins"] == 256
        assert open_archive(folder / "a.ar").spin.period.size
    except CalibrationError as error:
        assert "a.ar" in str(error)


@pytest.mark.psrchive
def test_the_real_archive_has_the_values_that_psrconv_finds(peer, data, tmp_path):
    shutil.copyfile(data / REAL, tmp_path / "a.ar")
    peer("pam", "-a", "PSRFITS", "-e", "fits", "a.ar")
    (ours,), theirs = jaxpolcal.apply("none", data / REAL, tmp_path / "out"), tmp_path / "a.fits"
    assert np.abs(profiles(ours) - profiles(theirs)).max() < 1e-4 * np.ptp(profiles(theirs))
    for name in ("DAT_FREQ", "DAT_WTS", "TSUBINT"):
        assert np.allclose(*(fits.getdata(path, "SUBINT")[name] for path in (ours, theirs)))
    assert jaxpolcal.show(ours)["epoch"] == pytest.approx(
        jaxpolcal.show(theirs)["epoch"], abs=1e-10
    )


@pytest.mark.psrchive
@pytest.mark.parametrize("products", [[], ["-S"]], ids=["coherence", "Stokes"])
@pytest.mark.parametrize(
    "cards",
    [
        {},
        {"FD_SANG": 10.0, "FA_REQ": 25.0},
        {"FD_HAND": -1, "FD_SANG": -45.0, "FD_XYPH": 180.0},
        {"FD_HAND": -1, "FD_SANG": 20.0},
        {"FD_XYPH": 180.0, "FD_MODE": "CPA", "FA_REQ": 30.0},
        {"FD_POLN": "CIRC", "FD_SANG": 0.0},
        {"FD_POLN": "CIRC", "FD_SANG": 0.0, "FD_HAND": -1},
        {"OBSBW": -64.0, "BE_DCC": 0},
        {"OBSBW": -64.0, "BE_DCC": 1},
    ],
    ids=str,
)
def test_each_basis_and_hand(peer, night, tmp_path, cards, products):
    """The format has no place for a circular feed's hand, which the user must then give."""
    raw = shutil.copy(night / PULSAR, tmp_path)
    for units in each(tmp_path):
        units[0].header.update(cards, BACKEND="SIM")
        units["SUBINT"].header["CHAN_BW"] = units[0].header["OBSBW"] / 16
    peer("pam", "-a", "Timer", *products, "-e", "timer", PULSAR)
    peer("pam", *products, "-a", "PSRFITS", "-m", PULSAR)
    lost = {"FD_HAND": -1} if cards.get("FD_POLN") and cards.get("FD_HAND") else {}
    (timer,) = jaxpolcal.apply("none", next(tmp_path.glob("*.timer")), tmp_path / "out", cards=lost)
    (original,) = jaxpolcal.apply("none", raw, tmp_path / "out")
    assert difference(pulse(timer), pulse(original)) < 1e-3
    for key in ("FD_POLN", "FD_HAND", "FD_SANG", "FD_XYPH"):
        assert fits.getval(timer, key) == pytest.approx(fits.getval(original, key)), key


@pytest.mark.psrchive
@pytest.mark.parametrize("circular", [False, True])
def test_a_night_of_timer_archives(peer, tmp_path, circular, caplog):
    jaxpolcal.simulate(tmp_path / "raw", **SMALL, circular=circular)
    for units in each(tmp_path / "raw"):
        units[0].header["BACKEND"] = "SIM"  # the format holds seven letters
    (tmp_path / "timer").mkdir()
    peer("pam", "-a", "Timer", "-u", "timer", *(tmp_path / "raw").glob("*.[ac][rf]"))
    (found,), (expected,) = (jaxpolcal.solve(tmp_path / name) for name in ("timer", "raw"))
    assert_same(found, expected, 0.15)
    assert found.sources == expected.sources and found.notes == expected.notes

    ours, original = (
        jaxpolcal.apply(expected, tmp_path / x / PULSAR, tmp_path / f"{x}-out")[0]
        for x in ("timer", "raw")
    )
    assert difference(pulse(ours), pulse(original)) < 1e-3
    asked = "psredit", "-Qq", "-c", "polc,dm,rcvr:fdc,int[0]:mjd,int[0]:period"
    theirs, also = (np.array(peer(*asked, x).split()[:5], float) for x in (ours, original))
    np.testing.assert_allclose(theirs, also, rtol=1e-6)
    peer("pam", "-F", "-e", "F", ours)
