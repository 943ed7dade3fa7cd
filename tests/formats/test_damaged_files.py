"""Round trips, old layouts, and whatever damage is done to a header."""

import contextlib
import signal
import subprocess
import sys
import time
import tracemalloc

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from support import editing, profiles

import jaxpolcal
from jaxpolcal import CalibrationError
from jaxpolcal.formats.archive_writer import archive_bytes
from jaxpolcal.formats.fits import FitsFile
from jaxpolcal.formats.fits_writer import primary_bytes, table_bytes
from jaxpolcal.formats.headers import escape, unescape

PULSAR = "1341MHz_psr012.ar"
VALUES = ["", "'*'", "0", "-1", "1", "3", "2.5", "999999999999", "1E99", "T", "'text'", "NaN", "'"]


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("scratch")


@pytest.fixture(scope="module")
def samples(night, solution, solution_file, scratch):
    jaxpolcal.fluxcal(night, scratch / "flux")
    (calibrated,) = jaxpolcal.apply(solution, night / PULSAR, scratch / "calibrated")
    paths = night / PULSAR, night / "1341MHz_cal0.cf", calibrated, solution_file, scratch / "flux"
    return [path.read_bytes() for path in paths]


def set_card(content, key, value, last=True):
    start = (content.rindex if last else content.index)(f"{key:8}=".encode())
    return content[:start] + f"{key:8}= {value:>20}".ljust(80).encode() + content[start + 80 :]


@pytest.mark.slow
@settings(max_examples=600)
@given(data=st.data())
def test_damage_gives_a_result_or_a_message(samples, solution, scratch, data):
    content = data.draw(st.sampled_from(range(len(samples))).map(samples.__getitem__))
    cards = [k for k in range(0, len(content), 80) if content[k + 8 : k + 10] == b"= "]
    start = data.draw(st.sampled_from(cards))
    value = data.draw(st.sampled_from(VALUES))
    card = content[start : start + 10] + f"{value:>20}".ljust(70).encode()
    card = data.draw(st.sampled_from([card, card, card, b" " * 80, b"\xff" * 80]))
    path = scratch / "damaged.ar"
    path.write_bytes(content[:start] + card + content[start + 80 :])
    for job in (
        jaxpolcal.show,
        lambda p: jaxpolcal.apply(solution, p, scratch / "out", overwrite=True),
    ):
        try:
            assert job(path)
        except CalibrationError as error:
            assert "damaged.ar" in str(error)


@given(data=st.data())
def test_a_file_cut_anywhere_in_its_data_is_refused(samples, scratch, data):
    content = data.draw(st.sampled_from(range(3)).map(samples.__getitem__))
    (scratch / "cut").write_bytes(content[: data.draw(st.integers(0, len(content) - 2881))])
    with pytest.raises(CalibrationError, match="cut: .*(empty|cut short|not a FITS)"):
        jaxpolcal.show(scratch / "cut")


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("NAXIS2", 10**5, "cut short"),
        ("NCHAN", 10**9, "past the limit"),
        ("NBIN", 2**17, "DATA holds"),
    ],
)
def test_huge_claims_take_no_memory(samples, scratch, key, value, message):
    (scratch / "huge").write_bytes(set_card(samples[0], key, value))
    tracemalloc.start()
    with pytest.raises(CalibrationError, match=message):
        jaxpolcal.show(scratch / "huge")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6


@given(
    arrays(st.sampled_from(["f4", "f8", "i2", "i4"]), array_shapes(min_dims=2, max_dims=3)),
    st.text(),
)
def test_tables_round_trip(scratch, values, text):
    columns = {"X": values, "TEXT": [escape(text + ".")] * len(values)}
    (scratch / "t").write_bytes(primary_bytes({}) + table_bytes("T", columns))
    table = FitsFile(scratch / "t").get("T")
    with np.errstate(invalid="ignore"):
        np.testing.assert_array_equal(table.column("X").ravel(), values.ravel())
    np.testing.assert_array_equal(fits.getdata(scratch / "t")["X"].ravel(), values.ravel())
    assert unescape(table.strings("TEXT")[0]) == text + "."


@given(arrays(float, (2, 4, 3, 8), elements=st.floats(-1e9, 1e9)))
def test_profiles_round_trip_to_sixteen_bits(scratch, values):
    (scratch / "a").write_bytes(archive_bytes({}, {}, {}, values.copy()))
    allowed = np.ptp(values, axis=-1) / 1e5 + 1e-7 * np.abs(values).max(-1) + 1e-30
    assert np.all(np.abs(profiles(scratch / "a") - values).max(-1) <= allowed)


def test_old_layouts_of_the_solution_tables(solution, night, tmp_path):
    solution.save(tmp_path / "s", covariance=False)
    with editing(tmp_path / "s") as units:
        del units[4:]
        units["HISTORY"].data["PROC_CMD"] = "pcm"
        for table, old in (("FEEDPAR", "NCH_FDPR"), ("CAL_POLN", "NCH_POLN")):
            units[table].header.rename_keyword("NCHAN", old)
        del units["CAL_POLN"].header["COUPLING"]
        units["FEEDPAR"].columns.del_col("DAT_FREQ")
    old = jaxpolcal.load_solution(tmp_path / "s")
    np.testing.assert_allclose(old.frequency, solution.frequency)
    for name in old.names:
        np.testing.assert_allclose(old.parameters[name], solution.parameters[name], rtol=1e-6)
        np.testing.assert_allclose(old.errors[name], solution.errors[name], rtol=1e-6)

    (scale,) = jaxpolcal.fluxcal(night, tmp_path / "f")
    with editing(tmp_path / "f") as units:
        totals = {"T_SYS": scale.system.sum(0), "T_CAL": scale.diode.sum(0), "DAT_WTS": scale.valid}
        totals |= {"T_SYSERR": scale.system_error[0], "T_CALERR": scale.diode_error[0]}
        columns = [fits.Column(name, "16E", array=[1.0 * x]) for name, x in totals.items()]
        units[-1] = fits.BinTableHDU.from_columns(
            columns, fits.Header({"NCH_FLUX": 16}), name="FLUX_CAL"
        )
    jaxpolcal.load_flux_scale(tmp_path / "f").save(tmp_path / "again")
    again = jaxpolcal.load_flux_scale(tmp_path / "again")
    np.testing.assert_allclose(again.diode, scale.diode.sum(0, keepdims=True), rtol=1e-6)


@pytest.mark.parametrize("interrupt", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_leaves_no_partial_output(tmp_path, interrupt):
    # A test runner may have been started with interrupts ignored.
    program = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
    program += "from jaxpolcal.cli.main import main; main()"
    command = [sys.executable, "-c", program, "simulate", tmp_path]
    with subprocess.Popen(command, stderr=subprocess.PIPE) as process:
        while not any(tmp_path.iterdir()) and process.poll() is None:
            time.sleep(0.01)
        with contextlib.suppress(ProcessLookupError):
            process.send_signal(interrupt)
        assert b"Traceback" not in process.communicate()[1]
    assert process.returncode == 1
    assert not any(tmp_path.iterdir())
