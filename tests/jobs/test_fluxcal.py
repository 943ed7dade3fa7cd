import shutil

import numpy as np
import pytest
from astropy.io import fits
from support import SMALL, assert_honest, each, editing, profiles, set_profiles, to_mueller

import jaxpolcal
from jaxpolcal import CalibrationError
from jaxpolcal.calibrators.candles import find_spectrum, flux_density


def receptor_pulls(scale, truth):
    """Each receptor's share of the diode depends on how the two are polarized."""
    diode = np.stack([truth[f"diode.{stokes}"] for stokes in "IQUV"], -1)
    powers = np.array([[1, 1, 0, 0], [1, -1, 0, 0]]) @ to_mueller(truth["jones"])
    share = np.einsum("crk,ck->rc", powers, diode) / powers[..., 0].T
    return {
        name: np.ravel((getattr(scale, name) - true) / getattr(scale, f"{name}_error"))
        for name, true in {"diode": 1000 * share, "system": 15_000}.items()
    }


def test_agrees_with_psrchive(data, tmp_path):
    jaxpolcal.fluxcal(data / "simulated/linear", tmp_path / "ours")
    ours, theirs = (
        fits.getdata(path, "FLUX_CAL")[0]
        for path in (tmp_path / "ours", data / "psrchive/linear/hydra.fluxcal")
    )
    for column in ("DAT_FREQ", "DAT_WTS"):
        assert np.array_equal(ours[column], theirs[column])
    for column in ("S_CAL", "S_SYS"):
        assert np.all(np.abs(ours[column] - theirs[column]) <= theirs[f"{column}ERR"])
        np.testing.assert_allclose(ours[f"{column}ERR"], theirs[f"{column}ERR"], rtol=0.25)


def test_both_methods_have_honest_errors(tmp_path, caplog):
    truth = jaxpolcal.simulate(tmp_path, **SMALL | {"channels": 256, "subintegrations": 1})
    assert_honest(receptor_pulls(jaxpolcal.fluxcal(tmp_path)[0], truth))
    for units in each(tmp_path, "*_on.cf"):  # takes out the simulator's change of gain on source
        gains = 0.65**2 * np.exp([0.04, -0.04, 0, 0])
        set_profiles(units, profiles(units) / gains[:, None, None])
    (scale,) = jaxpolcal.fluxcal(tmp_path, tmp_path / "f", method="fixed-gain")
    assert_honest(receptor_pulls(scale, truth))
    assert_honest({"ratio": np.ravel((scale.ratio - 1) / scale.ratio_error)})
    assert jaxpolcal.show(tmp_path / "f")["method"] == "fixed-gain"
    assert "not fixed" not in caplog.text


def test_the_fixed_gain_method_notices_a_changed_gain(night, caplog):
    with pytest.raises(CalibrationError, match="no channel shows both"):
        jaxpolcal.fluxcal(night, method="fixed-gain")
    assert "the gain is not fixed" in caplog.text


def test_a_candle_of_ones_own(copy):
    (hydra,) = jaxpolcal.fluxcal(copy)
    for units in each(copy, "*_on.cf"):
        units[0].header.update(SRC_NAME="MYSTERY", RA="01:00:00")
    with pytest.raises(CalibrationError, match="on.cf: 'MYSTERY' is not a known .*--candle"):
        jaxpolcal.fluxcal(copy)
    (named,) = jaxpolcal.fluxcal(copy, candle="3C218")
    np.testing.assert_allclose(named.diode, hydra.diode)
    for candle in ("1,-1", [1, -1], lambda mhz: 1e4 / mhz):
        (own,) = jaxpolcal.fluxcal(copy, candle=candle)
        ratio = 1e4 / own.frequency / find_spectrum("Hydra")(own.frequency)
        np.testing.assert_allclose(own.diode, hydra.diode * ratio)


@pytest.mark.parametrize(
    ("name", "jansky"),
    [("HYDRA_O", 43.9), ("3C 286", 15.1), ("PKS1934-63_O", 14.9), ("B1442+101", 2.36)],
)
def test_candles_at_1400_mhz(name, jansky):
    assert find_spectrum(name)(np.array(1400.0)) == pytest.approx(jansky, rel=0.005)


def test_both_pointings_are_needed(night):
    with pytest.raises(CalibrationError, match="on.cf: .*none is off"):
        jaxpolcal.fluxcal(night / "1341MHz_hydra_on.cf")


def test_apply_gives_millijanskys(night, solution, tmp_path):
    jaxpolcal.fluxcal(night, tmp_path / "f")
    (path,) = jaxpolcal.apply(solution, night / "1341MHz_cal2.cf", tmp_path, flux=tmp_path / "f")
    intensity = profiles(path)[:, :2].sum(1).mean((0, 1))
    assert intensity[:50].mean() == pytest.approx(30_000, rel=0.005)
    assert intensity[80:170].mean() - intensity[:50].mean() == pytest.approx(2000, rel=0.005)
    assert jaxpolcal.show(path)["scale"] == "Jansky"


def test_each_epoch_gets_a_scale_and_the_nearest_is_applied(night, solution, tmp_path):
    for days in (0, 40):
        for path in night.glob("*hydra*"):
            with editing(tmp_path / shutil.copy(path, tmp_path / f"{days}_{path.name}")) as units:
                units[0].header["STT_IMJD"] += days
                units[0].header["SRC_NAME"] = "VIRGO" if days else "HYDRA"
    first, second = jaxpolcal.fluxcal(tmp_path, tmp_path / "out" / "s.fluxcal")
    assert second.epoch - first.epoch == pytest.approx(40)
    assert second.diode.mean() / first.diode.mean() == pytest.approx(4.8, rel=0.02)
    pulsar, flux = night / "1341MHz_psr003.ar", tmp_path / "out" / "s.fluxcal"
    (path,) = jaxpolcal.apply(solution, pulsar, tmp_path / "calibrated", flux=flux)
    assert fits.getdata(path, "HISTORY")["CAL_FILE"][-1].endswith(f"MJD{first.epoch:.3f}.fluxcal")


def test_a_plain_scan_beside_the_candle_is_off_it(night, tmp_path):
    cards = {"OBS_MODE": "CAL", "SRC_NAME": "FLUXCAL", "RA": "09:18:05.7"}
    for name, declination in [("on", "-12:05:44"), ("off", "-10:05:44")]:
        with editing(tmp_path / shutil.copy(night / f"1341MHz_hydra_{name}.cf", tmp_path)) as units:
            units[0].header.update(cards, DEC=declination)
    (found,), (expected,) = jaxpolcal.fluxcal(tmp_path), jaxpolcal.fluxcal(night)
    np.testing.assert_allclose(found.diode, expected.diode)


def test_a_spectrum_outside_its_range(night, caplog):
    jaxpolcal.fluxcal(night, candle="0408-65")
    assert not caplog.text
    spectrum = find_spectrum("0408-65")
    found = flux_density(spectrum, np.array([1000.0, 2000, 4000]), "scan")
    assert np.isfinite(found).tolist() == [True, True, False]
    assert "valid from 850 to 1720 MHz" in caplog.text and "extrapolated to 1" in caplog.text
