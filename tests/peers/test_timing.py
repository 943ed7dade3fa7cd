"""Arrival times and templates, with pat, tempo2 and PINT."""

import re
import shutil
import warnings
from dataclasses import replace
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.units import us
from astropy.utils import iers
from numpy.polynomial import chebyshev, polynomial
from pulses import DAY, START, Pulses
from support import delayed, editing, profiles, set_profiles

import jaxpolcal

pytestmark = pytest.mark.psrchive

DM = 30.0  # far above the pulsar's own, so that the Earth's motion shows in it
EPHEMERIS = f"""PSRJ J1909-3744
RAJ 19:09:47.4335737
DECJ -37:44:14.51561
F0 339.3156872882446
F1 -1.614817e-15
PEPOCH 58800
DM {DM}
BINARY ELL1
PB 1.533449474406
A1 1.89799118
TASC 53113.950742009
EPS1 2.7e-8
EPS2 -1e-7
TZRMJD 58856.4
TZRFRQ 1341
TZRSITE pks
UNITS TDB
EPHEM DE421
CLK TT(TAI)
NE_SW 0
CORRECT_TROPOSPHERE N
"""
SOURCE = {"SRC_NAME": "J1909-3744", "RA": "19:09:47.434", "DEC": "-37:44:14.52"}
RUN = Pulses(rows=5, channels=16, seconds=301, signal_to_noise=3e4, dm=0, leakage=3)


def times_of(text):
    """Frequency, seconds from the day, and error."""
    lines = (x.split() for x in text.splitlines() if re.match(r"\S+\.(ar|fits|dd) ", x))
    each = [(x[1], (Decimal(x[2]) % 1) * 86400, x[3]) for x in lines if x[1][0].isdigit()]
    return np.array(each, float).T


def true_phase(model, seconds, frequency):
    """From a tempo2 predictor of one segment, less a whole number of turns."""
    words = model.split()

    def after(key, count):
        return list(map(np.longdouble, words[words.index(key) + 1 :][:count]))

    (first, last), (low, high) = after("TIME_RANGE", 2), after("FREQ_RANGE", 2)
    numbers = [x for x in words[words.index("COEFFS") : -2] if x != "COEFFS"]
    terms = np.array(numbers, np.longdouble).reshape(int(after("NCOEFF_TIME", 1)[0]), -1)
    terms[0] /= 2
    terms[:, 0] /= 2
    terms[0, 0] %= 1
    x = (2 * (DAY - first + np.longdouble(seconds) / 86400)) / (last - first) - 1
    x, y = np.broadcast_arrays(x, (2 * frequency - low - high) / (high - low))
    phase = chebyshev.chebval2d(x, y, terms) + after("DISPERSION_CONSTANT", 1)[0] / frequency**2
    return phase.astype(float)


def fold(path, model, predictor, epochs):
    """Puts the pulse where the ephemeris has it, for that meaning of the epochs."""

    def phase(seconds, frequency=RUN.centre):
        return true_phase(model, seconds, frequency)

    with editing(RUN.write(path)) as units:
        units[0].header.update(SOURCE)
        units["SUBINT"].header.update(EPOCHS=epochs, DM=DM)
        edges = START + units["SUBINT"].data["OFFS_SUB"].astype(float)
        spin = phase(edges + 0.5) - phase(edges - 0.5)
        if epochs != "VALID":
            edges -= (phase(edges) - (epochs == "STT_MJD") * phase(START)) % 1 / spin
        turns = -phase(edges[:, None], RUN.frequency) % 1
        set_profiles(units, delayed(profiles(units), turns[:, None]))
        if predictor == "polyco":
            middle, minutes = 0.4250 * 86400, np.linspace(-20, 20, 81)
            rest = phase(middle + 60 * minutes) - phase(middle) - 60 * minutes * 339.3
            table = units["POLYCO"].data
            table["NSPAN"], table["NCOEF"], table["REF_F0"] = 40, 8, 339.3
            table["REF_MJD"], table["REF_PHS"] = DAY + 0.4250, phase(middle) % 1
            table["COEFF"][0, :8] = polynomial.polyfit(minutes, rest, 7)
        else:
            lines = fits.Column("PREDICT", "128A", array=model.splitlines())
            units["POLYCO"] = fits.BinTableHDU.from_columns([lines], name="T2PREDICT")
    return path


def pint_residuals(folder, monkeypatch):
    """In µs and in DM. With ERFA's solar system and no clocks, it downloads nothing."""
    with warnings.catch_warnings(action="ignore"), iers.conf.set_temp("auto_download", False):
        from pint import models, observatory, residuals, toa

        site = observatory.get_observatory("pks")
        monkeypatch.setattr(site, "clock_corrections", lambda times, **_: 0 * times.mjd * us)
        model = models.get_model(str(folder / "psr.par"))
        times = toa.get_TOAs(str(folder / "all.tim"), ephem="builtin", include_bipm=False)
        model.EPHEM.value = "builtin"
        found = residuals.WidebandTOAResiduals(times, model)
        return found.toa.time_resids.to_value("us").astype(float), found.dm.resids.value


def test_a_run_folded_with_a_real_ephemeris(peer, tmp_path, monkeypatch):
    (tmp_path / "psr.par").write_text(EPHEMERIS)
    span = f"pks {DAY + 0.41} {DAY + 0.44} 1201 1481 14 4 3000"  # about the centre, as DSPSR has it
    peer("tempo2", "-f", "psr.par", "-pred", span)
    model, standard = (tmp_path / "t2pred.dat").read_text(), RUN.template(tmp_path / "standard.ar")
    with editing(standard) as units:
        units[0].header.update(SOURCE)
    files = [
        fold(tmp_path / f"{predictor}_{epochs}.ar", model, predictor, epochs)
        for predictor in ("polyco", "predictor")
        for epochs in ("VALID", "MIDTIME", "STT_MJD")
    ]
    table = jaxpolcal.toa(files, standard, tmp_path / "all.tim", wideband=True)
    form = ["-output", "general2", "-s", "residual {pre}\n"]
    lines = peer("tempo2", "-f", "psr.par", "all.tim", "-nofit", *form).splitlines()
    by_tempo2 = 1e6 * np.array([x.split()[1] for x in lines if x.startswith("residual ")], float)
    assert len(by_tempo2) == len(table) == 30 and np.ptp(by_tempo2) < 0.02
    by_pint, of_dm = pint_residuals(tmp_path, monkeypatch)
    assert np.ptp(by_pint) < 0.1  # ERFA's Earth strays by that much in the half hour
    assert np.abs(of_dm).max() < 5 * table["dm_err"].max() < 1e-4

    jaxpolcal.toa(files, standard, tmp_path / "each.tim", subbands=16)
    ours = times_of((tmp_path / "each.tim").read_text())
    theirs = times_of(peer("pat", "-p", "-f", "tempo2", "-s", standard, *files))
    np.testing.assert_allclose(ours[0], theirs[0])
    turns = true_phase(model, ours[1], ours[0]) - true_phase(model, theirs[1], theirs[0])
    assert np.std(turns - np.rint(turns)) / 339.3 < 1e-8  # either may time the next pulse


def test_the_same_times_as_pat_without_noise(peer, tmp_path):
    pulses = replace(RUN, channels=1, signal_to_noise=1e6, lags=np.linspace(-0.45, 0.45, 5), dm=10)
    path, standard = pulses.write(tmp_path / "psr.ar"), pulses.template(tmp_path / "standard.ar")
    for flags in (["-p"], []):
        theirs = times_of(peer("pat", *flags, "-f", "tempo2", "-s", standard, path))
        ours = jaxpolcal.toa(path, standard, scalar=not flags)
        assert np.abs(ours["seconds"] - theirs[1]).max() < 1e-8


def test_real_archives(peer, data, tmp_path):
    files = [shutil.copy(x, tmp_path) for x in sorted((data / "real/timing").iterdir())]
    peer("pam", "-F", "-e", "sum", files[0])
    standard = Path(files[0]).with_suffix(".sum")
    # The header's DM misses by up to 14 µs across the band, so the channels' weights matter.
    peer("pam", "-D", "-e", "dd", *files)
    for path, row in zip(sorted(tmp_path.glob("*.dd")), jaxpolcal.toa(files, standard)):
        each = times_of(peer("pat", "-f", "tempo2", "-s", standard, path))
        frequency, seconds, errors = each[:, each[2] > 0]
        seconds -= 10.3909 / 2.41e-4 * (frequency**-2 - row["frequency"] ** -2)
        assert 1e6 * abs(np.average(seconds - row["seconds"], weights=errors**-2)) < row["error"]
    theirs = times_of(peer("pat", "-F", "-f", "tempo2", "-s", standard, *files))
    peer("pam", "-F", "-e", "F", *files)
    ours = jaxpolcal.toa(sorted(tmp_path.glob("*.F")), standard)
    np.testing.assert_allclose(ours["frequency"], theirs[0], atol=1e-6)
    assert np.all(1e6 * np.abs(ours["seconds"] - theirs[1]) < ours["radiometer_error"])


def test_pat_takes_our_templates_beside_mjy_data(peer, night, solution, tmp_path):
    (scale,) = jaxpolcal.fluxcal(night)
    files = jaxpolcal.apply(solution, sorted(night.glob("*.ar"))[:2], tmp_path / "out", flux=scale)
    for k, source in enumerate([solution, files]):
        standard = jaxpolcal.make_template(source, tmp_path / f"{k}.std", denoise=bool(k))
        _, seconds, errors = times_of(peer("pat", "-p", "-f", "tempo2", "-s", standard, files[0]))
        ours = jaxpolcal.toa(files[0], standard, subbands=16)
        assert np.all(1e6 * np.abs(ours["seconds"] - seconds) < errors)
