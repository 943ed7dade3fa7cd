"""PSRCHIVE's programs on our files, and fitsverify. Each test skips unless they are on PATH."""

import shutil
import subprocess

import erfa
import numpy as np
import pytest
from astropy.io import fits
from support import SMALL, profiles

import jaxpolcal
from jaxpolcal.observing.sites import SITES

PULSAR = "1341MHz_psr012.ar"


@pytest.fixture
def peer(tmp_path, monkeypatch):
    # PSRCHIVE uses geocentric latitude, so its Parkes is moved to the geodetic one.
    longitude, latitude, _ = erfa.gc2gd(erfa.WGS84, SITES[0].position)
    position = "".join(f"{x:15.1f}" for x in 6.372e6 * erfa.s2c(longitude, latitude))
    (tmp_path / "obsys.dat").write_text(f"{position}  1  {'PARKES':19} 7  PK\n")
    (tmp_path / "tempo.cfg").write_text(f"OBSYS {tmp_path}/obsys.dat\n")
    monkeypatch.setenv("TEMPO", str(tmp_path))

    def call(program, *arguments):
        if not shutil.which(program):
            pytest.skip(f"{program} is not on PATH")
        command = [program, *map(str, arguments)]
        result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert result.returncode == 0, result.stdout + result.stderr
        return result.stdout + result.stderr

    return call


def assert_close(ours, theirs, tolerance):
    good, also = (fits.getdata(path, "SUBINT")["DAT_WTS"][0] > 0 for path in (ours, theirs))
    assert np.array_equal(good, also)
    ours, theirs = (profiles(path)[:, :, good] for path in (ours, theirs))
    ours, theirs = (p - p.mean(-1, keepdims=True) for p in (ours, theirs))
    assert np.abs(ours - theirs).max() < tolerance * (theirs[:, 0] + theirs[:, 1]).max()


@pytest.mark.parametrize("circular", [False, True])
def test_pac_applies_our_solution(peer, tmp_path, circular):
    peer("pac", "-h")
    jaxpolcal.simulate(tmp_path, **SMALL | {"aliasing": True}, circular=circular, drift=False)
    jaxpolcal.solve(tmp_path, tmp_path / "s.fits", drift="none")
    (ours,) = jaxpolcal.apply(tmp_path / "s.fits", tmp_path / PULSAR, tmp_path / "out")
    assert "calibrat" in peer("pac", "-P", "-A", "s.fits", "-e", "direct", PULSAR).lower()
    # pac does not precess, which by 2003 is worth 0.05° of parallactic angle.
    assert_close(ours, (tmp_path / PULSAR).with_suffix(".directP"), 3e-3)
    peer("pac", "-w", "-u", "cf", "-u", "fits")
    peer("pac", "-P", "-S", "-d", "database.txt", "-e", "hybrid", PULSAR)
    assert_close(ours, (tmp_path / PULSAR).with_suffix(".hybridP"), 5e-3)


def test_psredit_reads_our_archives(peer, night, solution, tmp_path):
    (ours,) = jaxpolcal.apply(solution, night / PULSAR, tmp_path)
    assert peer("psredit", "-Qq", "-c", "polc,nchan,scale,rcvr:fdc,dmc", ours).split() == [
        *["1", "16", "ReferenceFluxDensity", "1", "0"]
    ]


def test_fitsverify_passes_all_that_we_write(peer, night, solution_file, tmp_path):
    written = jaxpolcal.apply(solution_file, [night / PULSAR, night / "1341MHz_cal0.cf"], tmp_path)
    for path in (solution_file, night / PULSAR, *written):
        # Errors only: it warns about FEEDPAR's EPOCH card, which PSRCHIVE requires.
        assert "verification OK" in peer("fitsverify", "-q", "-e", path)
