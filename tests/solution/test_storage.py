import dataclasses

import numpy as np
import pytest
from astropy.io import fits
from support import editing

import jaxpolcal
from jaxpolcal import CalibrationError


def test_round_trip_loses_nothing(solution, solution_file):
    loaded = jaxpolcal.load_solution(solution_file)
    for field in dataclasses.fields(solution):
        if field.name != "header":
            np.testing.assert_equal(getattr(loaded, field.name), getattr(solution, field.name))


def test_standard_tables(solution, solution_file):
    with fits.open(solution_file) as units:
        units.verify("exception")
        assert units[0].header["OBS_MODE"] == "PCM"
        header, (row,) = units["FEEDPAR"].header, units["FEEDPAR"].data
        assert (header["CAL_MTHD"], header["NCPAR"], header["NCOVAR"]) == ("van04e18", 7, 28)
        assert header["PAR_0005"] == "el1"
        assert float(header["EPOCH"]) == pytest.approx(solution.epoch, abs=1e-9)
        np.testing.assert_allclose(row["DATA"][:, 5], solution.parameters["ellipticity_1"], 1e-6)
        np.testing.assert_allclose(row["COVAR"][:, 8], solution.covariance[:, 1, 2], 1e-6)
        np.testing.assert_allclose(row["CHISQ"], solution.chi_squared, 1e-6)
        assert np.array_equal(row["NFREE"], solution.degrees_of_freedom)
        assert np.array_equal(row["NFIT"], solution.free_parameters)
        diode = units["CAL_POLN"].data[0]
        np.testing.assert_allclose(diode["DATA"][:, 1], solution.parameters["diode.U"], 1e-6)
        np.testing.assert_allclose(diode["DATAERR"][:, 2], solution.errors["diode.V"], 1e-6)


def test_a_later_format_is_refused(solution, tmp_path):
    solution.save(tmp_path / "s.fits")
    with editing(tmp_path / "s.fits") as units:
        units["JPC_FIT"].header["JPC_VER"] = 99
    with pytest.raises(CalibrationError, match="version 99.*upgrade"):
        jaxpolcal.load_solution(tmp_path / "s.fits")


def test_saving_replaces_only_on_request(solution, tmp_path):
    (tmp_path / "s.fits").write_text("precious")
    with pytest.raises(CalibrationError, match="--overwrite"):
        solution.save(tmp_path / "s.fits")
    assert (tmp_path / "s.fits").read_text() == "precious"
    solution.save(tmp_path / "s.fits", overwrite=True)
    assert jaxpolcal.load_solution(tmp_path / "s.fits").valid.all()
