"""PSRCHIVE's programs on our files, and fitsverify. Each test skips unless they are on PATH."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from support import SMALL, add_history, editing, profiles, set_columns

import jaxpolcal

pytestmark = pytest.mark.psrchive

PULSAR = "1341MHz_psr012.ar"
NORTHERN = {"RA": "16:30:00", "DEC": "+55:00:00"}


def assert_close(ours, theirs, tolerance):
    good, also = (fits.getdata(path, "SUBINT")["DAT_WTS"][0] > 0 for path in (ours, theirs))
    assert np.array_equal(good, also)
    ours, theirs = (profiles(path)[:, :, good] for path in (ours, theirs))
    ours, theirs = (p - p.mean(-1, keepdims=True) for p in (ours, theirs))
    assert np.abs(ours - theirs).max() < tolerance * (theirs[:, 0] + theirs[:, 1]).max()


def ours_and_pacs(peer, folder, solution, *flags, **options):
    options |= {"parallactic_angle": "psrchive", "overwrite": True}
    given = solution if solution == "none" else folder / solution
    (ours,) = jaxpolcal.apply(given, folder / PULSAR, folder / "out", **options)
    peer("pac", *(flags or ["-P", "-A", solution]), "-e", "pac", PULSAR)
    (theirs,) = folder.glob("*.pac*")
    assert_close(ours, theirs, 1e-3)
    theirs.unlink()


@pytest.mark.parametrize("circular", [False, True])
def test_pac_applies_our_solution(peer, tmp_path, circular):
    peer("pac", "-h")
    jaxpolcal.simulate(tmp_path, **SMALL | {"aliasing": True}, circular=circular, drift=False)
    jaxpolcal.solve(tmp_path, tmp_path / "s.fits", drift="none")
    ours_and_pacs(peer, tmp_path, "s.fits")
    peer("pac", "-w", "-u", "cf", "-u", "fits")
    diode = tmp_path / "1341MHz_cal2.cf"
    ours_and_pacs(peer, tmp_path, "s.fits", "-P", "-S", "-d", "database.txt", diode=diode)


@pytest.mark.parametrize("covariance", [True, False])
@pytest.mark.parametrize("model", ["bri00e19", "bri00e19iso", "van02eA1", "algebraic", "single"])
def test_pac_reads_every_model(peer, night, solution, tmp_path, model, covariance):
    shutil.copy(night / PULSAR, tmp_path)
    steady = replace(solution, variations=())
    if model == "single":
        (steady,) = jaxpolcal.solve(night / "1341MHz_cal2.cf")
    steady.convert(model).save(tmp_path / "s.fits", covariance=covariance)
    ours_and_pacs(peer, tmp_path, "s.fits")


def test_pac_uses_our_flux_scale_and_we_use_its_database(peer, night, tmp_path):
    for path in [night / PULSAR, *night.glob("*cal?.cf")]:
        shutil.copy(path, tmp_path)
    jaxpolcal.fluxcal(night, tmp_path / "hydra.fluxcal")
    peer("pac", "-w", "-u", "cf", "-u", "fluxcal")
    ours_and_pacs(peer, tmp_path, "database.txt", "-d", "database.txt")


@pytest.mark.parametrize(
    ("cards", "horn"),
    [
        ({"TELESCOP": "HOBART", "STT_SMJD": 70000}, None),
        ({"TELESCOP": "WSRT", **NORTHERN}, None),
        ({"TELESCOP": "NANCAY", **NORTHERN}, None),
        ({"TELESCOP": "LOFAR", **NORTHERN}, None),
        ({"TELESCOP": "LOFAR", "FA_REQ": 45.0, **NORTHERN}, None),
        ({"FA_REQ": 25.0}, None),
        ({"FD_MODE": "CPA"}, None),
        ({}, 40.0),
    ],
)
def test_mounts_and_feed_angles(peer, night, solution, tmp_path, cards, horn):
    shutil.copy(night / PULSAR, tmp_path)
    with editing(tmp_path / PULSAR) as units:
        units[0].header.update(ANT_X="*", **cards)
        if horn:
            angle = units["SUBINT"].data["PAR_ANG"]
            others = ["LST_SUB", "RA_SUB", "DEC_SUB", "GLON_SUB", "GLAT_SUB", "TEL_AZ", "TEL_ZEN"]
            set_columns(units, FD_ANG=[horn], POS_ANG=angle + horn, **dict.fromkeys(others, [0.0]))
    replace(solution, variations=()).save(tmp_path / "s.fits")
    ours_and_pacs(peer, tmp_path, "s.fits")


@pytest.mark.parametrize(
    ("cards", "history"),
    [
        ({"FD_SANG": -20.0, "FD_HAND": -1, "BE_PHASE": -1}, {}),
        ({"XPOL_ANG": -135.0, "FD_SANG": "*"}, {}),
        ({"XPOL_ANG": 20.0, "YPOL_ANG": -90.0, "FD_SANG": "*", "FD_HAND": "*", "FD_XYPH": "*"}, {}),
        ({"HDRVER": "3.4"}, {"PAR_CORR": 1, "FA_CORR": 1}),
        ({"HDRVER": "3.4"}, {"PAR_CORR": 1, "FA_CORR": 0}),
    ],
)
def test_no_calibrator(peer, night, tmp_path, cards, history):
    with editing(tmp_path / shutil.copy(night / PULSAR, tmp_path)) as units:
        units[0].header.update(cards)
        if history:
            sizes = {"NPOL": 4, "NBIN": 256, "NCHAN": 16, "CTR_FREQ": 1341, "CHAN_BW": 4}
            add_history(
                units, POL_TYPE="AABBCRCI", CAL_MTHD="NONE", REF_FREQ=1341, **sizes, **history
            )
    ours_and_pacs(peer, tmp_path, "none", "-XP")


def test_pac_does_not_correct_our_old_files_again(peer, data, tmp_path):
    (ours,) = jaxpolcal.apply("none", data / "quirks/guppi_ephemeris/psr002.ar", tmp_path)
    assert peer("psredit", "-Qq", "-c", "rcvr:prc,rcvr:fdc,dm,rm", ours).split() == [
        "1",
        "1",
        "13.3",
        "50",
    ]
    peer("pac", "-XP", "-e", "pac", ours)
    assert_close(ours, next(tmp_path.glob("*.pac*")), 1e-3)


def test_the_flags_of_pac(peer, night, solution, tmp_path):
    for path in [night / PULSAR, night / "1341MHz_cal2.cf"]:
        with editing(tmp_path / shutil.copy(path, tmp_path)) as units:
            units[0].header["FD_SANG"] = 10.0
    receiver = solution.receiver._replace(symmetry_angle=10.0)
    replace(solution, receiver=receiver).save(tmp_path / "s.jones")
    ours_and_pacs(peer, tmp_path, "s.jones", "-P", "-Q", "s.jones")
    ours_and_pacs(peer, tmp_path, "none", "-XP", "-Y", "s.jones", projection=tmp_path / "s.jones")
    diode = "1341MHz_cal2.cf"
    ours_and_pacs(peer, tmp_path, diode, "-P", "-U", "-A", diode, projection=False)


def test_the_diode_from_a_flux_scale(peer, night, tmp_path):
    for name in (PULSAR, "1341MHz_cal2.cf"):
        shutil.copy(night / name, tmp_path)
    jaxpolcal.fluxcal(night, tmp_path / "hydra.fluxcal")
    peer("pac", "-w", "-u", "cf", "-u", "fluxcal")
    ours_and_pacs(peer, tmp_path, "database.txt", "-x", "-d", "database.txt", diode_from_flux=True)


def test_meerkats_table(peer, data, night, tmp_path):
    shutil.copy(night / PULSAR, tmp_path)
    table = data / "real/jones/meerkat_2019-03-26.jones"
    ours_and_pacs(peer, tmp_path, table, "-P", "-Q", table)


def test_a_second_pass_of_pac(peer, night, solution, tmp_path):
    replace(solution, variations=()).save(tmp_path / "s.fits")
    (once,) = jaxpolcal.apply(solution, night / PULSAR, tmp_path)
    (twice,) = jaxpolcal.apply(tmp_path / "s.fits", once, tmp_path / "out", again=True)
    peer("psredit", "-m", "-c", "polc=0", PULSAR)  # or pac would leave it alone
    peer("pac", "-P", "-A", "s.fits", "-e", "pac", PULSAR)
    assert_close(twice, next(tmp_path.glob("*.pac*")), 1e-3)


def test_psredit_reads_our_template(peer, solution, tmp_path):
    jaxpolcal.make_template(solution, tmp_path / "standard.fits")
    found = peer("psredit", "-Qq", "-c", "polc,nchan,state,dmc", "standard.fits")
    assert found.split() == ["1", "1", "Stokes", "1"]


def test_psredit_reads_our_archives(peer, night, solution, tmp_path):
    (ours,) = jaxpolcal.apply(solution, night / PULSAR, tmp_path)
    assert peer("psredit", "-Qq", "-c", "polc,nchan,scale,rcvr:fdc,dmc", ours).split() == [
        *["1", "16", "ReferenceFluxDensity", "1", "0"]
    ]


def test_fitsverify_passes_all_that_we_write(peer, night, solution_file, tmp_path):
    written = jaxpolcal.apply(solution_file, [night / PULSAR, night / "1341MHz_cal0.cf"], tmp_path)
    written.append(jaxpolcal.make_template(solution_file, tmp_path / "template"))
    jaxpolcal.fluxcal(night, tmp_path / "flux")
    for path in (tmp_path / "flux", solution_file, night / PULSAR, *written):
        # Errors only: it warns about FEEDPAR's EPOCH card, which PSRCHIVE requires.
        assert "verification OK" in peer("fitsverify", "-q", "-e", path)
