"""The same observation, recorded under other conventions, gives the same answer."""

import gzip

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import EarthLocation, HADec, SkyCoord
from astropy.io import fits
from astropy.time import Time
from astropy.utils import iers
from support import (
    add_history,
    assert_recovers,
    assert_same,
    delayed,
    each,
    editing,
    profiles,
    set_columns,
    set_profiles,
    warnings_of,
)

import jaxpolcal
from jaxpolcal import CalibrationError
from jaxpolcal.formats.archive import open_archive
from jaxpolcal.observing.geometry import find_geometry
from jaxpolcal.observing.mounts import pointing
from jaxpolcal.observing.sites import SITES

SPIN = 173.687946


def conjugate(units):
    set_profiles(units, profiles(units) * np.array([1, 1, 1, -1])[:, None, None])


def first_phase(units, seconds=None):
    header = units[0].header
    seconds = units["SUBINT"].data["OFFS_SUB"] if seconds is None else seconds
    return ((header["STT_IMJD"] - 52840) * 86400 + header["STT_SMJD"] + seconds) * SPIN % 1


def shift(units, turns):
    set_profiles(units, delayed(profiles(units), np.reshape(turns, (-1, 1, 1))))


def backend_phase(units):
    units[0].header["BE_PHASE"] = -1
    conjugate(units)


def backend_corrected(units):
    units[0].header["BE_PHASE"] = -1
    add_history(units, BE_CORR=1, CAL_MTHD="NONE")


def stokes_products(units):
    aa, bb, cr, ci = profiles(units).swapaxes(0, 1)
    set_profiles(units, np.stack([aa + bb, aa - bb, 2 * cr, 2 * ci], 1))
    units["SUBINT"].header["POL_TYPE"] = "IQUV"


def site_from_name(units):
    units[0].header.update(ANT_X="*", ANT_Y="*", ANT_Z="*", TELESCOP="7")


def site_from_position(units):
    units[0].header["TELESCOP"] = "Nowhere"


def galactic_position(units):
    header = units[0].header
    place = SkyCoord(header.pop("RA"), header.pop("DEC"), unit=("hour", "deg")).galactic
    header.update(COORD_MD="GAL", STT_CRD1=f"{place.l.deg:.7f}", STT_CRD2=f"{place.b.deg:.7f}")


def candle_by_name(units):
    if units[0].header["OBS_MODE"] in ("FON", "FOF"):
        units[0].header["OBS_MODE"] = "CAL"


def feed_angle_against_symmetry_angle(units):
    units[0].header.update(FA_REQ=30.0, FD_SANG=15.0)


def midtime_epochs(units):
    if "POLYCO" in units:
        shift(units, first_phase(units))
        units["SUBINT"].header["EPOCHS"] = "MIDTIME"


def start_epochs(units):
    if "POLYCO" in units:
        shift(units, first_phase(units) - first_phase(units, 0))
        del units["SUBINT"].header["EPOCHS"]


def some_dedispersed(units):
    if "POLYCO" in units and units[0].header["STT_SMJD"] % 2400 < 1200:
        delay = 2.64476 / 2.41e-4 * (units["SUBINT"].data["DAT_FREQ"] ** -2 - 1341.0**-2)
        set_profiles(units, delayed(profiles(units), -SPIN * delay[:, None]))
        add_history(units, DEDISP=1)


def chebyshev_predictor(units):
    if "POLYCO" in units:
        lines = ["ChebyModelSet 1 segments", "ChebyModel BEGIN", "PSRNAME J0437-4715"]
        lines += ["SITENAME PKS", "TIME_RANGE 52839.5 52840.5", "FREQ_RANGE 1309 1373"]
        lines += ["DISPERSION_CONSTANT -1798281", "NCOEFF_TIME 2", "NCOEFF_FREQ 2"]
        lines += ["COEFFS 4e11 0", f"COEFFS {2 * 43200 * SPIN!r} 0", "ChebyModel END"]
        column = fits.Column("PREDICT", "128A", array=lines)
        units["POLYCO"] = fits.BinTableHDU.from_columns([column], name="T2PREDICT")


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        *[backend_phase, backend_corrected, stokes_products, site_from_name, site_from_position],
        *[galactic_position, candle_by_name, feed_angle_against_symmetry_angle],
        *[midtime_epochs, start_epochs, some_dedispersed, chebyshev_predictor],
    ],
)
def test_equivalent_recordings(copy, solution, change):
    for units in each(copy):
        change(units)
    (found,) = jaxpolcal.solve(copy)
    assert_same(found, solution)
    assert not warnings_of(found)
    np.testing.assert_allclose(*(s.profiles["J0437-4715"] for s in (found, solution)), atol=1e-3)


def test_gzipped_files(copy, solution):
    for path in list(copy.glob("*.ar")):
        path.write_bytes(gzip.compress(path.read_bytes(), 1))
    assert_same(jaxpolcal.solve(copy)[0], solution, 1e-9)


def test_alignment_without_a_predictor(copy, solution):
    for units in each(copy, "*.ar"):
        del units["POLYCO"]
    (found,) = jaxpolcal.solve(copy)
    assert warnings_of(found) == ["J0437-4715 was aligned by cross-correlation"]
    assert_same(found, solution, 0.5)


def test_a_wrong_predictor_is_noticed(copy, truth):
    for k, units in enumerate(each(copy, "*.ar")):
        units["POLYCO"].data["REF_PHS"] = 0.3 if k == 3 else 2e-4 * k
    (found,) = jaxpolcal.solve(copy)
    assert "misses its predicted phase" in found.notes[0]
    assert_recovers(found, truth)


def test_real_predictors_give_the_pulsars_periods(data):
    for name, period in [
        ("J0437-4715_meerkat_intensity.std", 1024 * 5.622189e-06),
        ("B1855+09_arecibo_circular.fits", 512 * 1.047317e-05),
    ]:
        spin = open_archive(data / "real/archives" / name).spin
        assert spin.period == pytest.approx(period, rel=2e-6)
        assert np.isfinite(spin.phase).all()


@pytest.mark.parametrize("site", SITES[:6], ids=lambda site: site.names.split()[0])
def test_parallactic_angle_against_astropy(site):
    times = Time(59000 + np.linspace(0, 1, 13), format="mjd")
    place = EarthLocation.from_geocentric(*site.position, unit="m")
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        frame = HADec(obstime=times, location=place)
        source = SkyCoord(1.2 * u.rad, -0.1 * u.rad).transform_to(frame)
    expected = source.position_angle(SkyCoord(0 * u.deg, place.lat, frame=frame)).rad
    found = pointing(np.array(site.position), (1.2, -0.1), times.mjd).parallactic_angle
    # Hour angle runs westwards, so position angles in its frame do too.
    assert np.abs(np.angle(np.exp(1j * (found + expected)))).max() < 1e-4


def test_parallactic_angle_against_real_and_simulated_files(data):
    archive = open_archive(data / "simulated/linear/psr002.ar")
    expected = archive.optional("PAR_ANG")
    assert np.degrees(find_geometry(archive).sky_angle) == pytest.approx(expected, abs=0.03)


@pytest.mark.parametrize(
    ("cards", "columns", "degrees"),
    [
        ({"TELESCOP": "WSRT"}, {}, 0),
        ({"FD_MODE": "CPA"}, {}, 0),
        ({"FD_MODE": "CPA", "FA_REQ": 20.0}, {}, 20),
        ({"FA_REQ": 20.0}, {"FD_ANG": 5.0, "PAR_ANG": 10.0, "POS_ANG": 15.0}, "+5"),
        ({"FA_REQ": 20.0}, {"FD_ANG": 5.0, "PAR_ANG": 10.0, "POS_ANG": 0.0}, "+20"),
    ],
)
def test_feed_angle(copy, cards, columns, degrees):
    path = copy / "1341MHz_psr003.ar"
    parallactic = np.degrees(find_geometry(open_archive(path)).sky_angle)
    with editing(path) as units:
        units[0].header.update(cards)
        set_columns(units, **{name: [value] for name, value in columns.items()})
    expected = parallactic + float(degrees) if isinstance(degrees, str) else degrees
    assert np.degrees(find_geometry(open_archive(path)).sky_angle) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("cards", "message"),
    [
        ({"TELESCOP": "Nowhere", "ANT_X": 0.0, "ANT_Y": 0.0, "ANT_Z": 0.0}, "site is unknown"),
        ({"TELESCOP": "Molonglo"}, "cylinder mount"),
        ({"RA": "*"}, "position is unknown"),
    ],
)
def test_geometry_is_never_guessed(copy, cards, message):
    with editing(copy / "1341MHz_psr003.ar") as units:
        units[0].header.update(cards)
    with pytest.raises(CalibrationError, match=f"psr003.ar: .*{message}"):
        jaxpolcal.solve(copy)
