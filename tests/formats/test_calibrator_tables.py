"""Tables of Jones matrices and of flux, and databases, as people and programs write them."""

from contextlib import suppress

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from support import difference, pulse

import jaxpolcal
from jaxpolcal import CalibrationError
from jaxpolcal.formats.database import read_database
from jaxpolcal.formats.flux_table import read_flux_table
from jaxpolcal.formats.jones_table import is_jones_table, read_jones_table
from jaxpolcal.formats.quasars import find_quasar
from jaxpolcal.formats.table import read_table

PULSAR = "1341MHz_psr012.ar"
MJD = 52839.96


def line(hertz, gain=2, mjd=MJD):
    return f"{mjd} {hertz} {gain} 0 0 0 0 0 {gain} 0\n"


BAND = "".join(line(1e6 * x) for x in range(1300, 1390, 10))


@pytest.fixture
def applied(night, tmp_path):
    def call(text, **options):
        (tmp_path / "a.jones").write_text(text)
        given = tmp_path / "a.jones", night / PULSAR, tmp_path / "out"
        return jaxpolcal.apply(*given, overwrite=True, **options)[0]

    return call


@pytest.mark.parametrize(
    "text",
    [
        line(0, gain="nan") + BAND,
        "MJD,freq_Hz,re00,im00,re01,im01,re10,im10,re11,im11\n" + BAND.replace(" ", ","),
        "# a beam\nTime (MJD)  Frequency (MHz)  J00 J01 J10 J11\n" + BAND.replace("000000.0", ""),
        "The beam at 1341 MHz\n" + BAND,
        BAND.replace(" ", ";").replace(".", ","),
        line(1.341e9),
    ],
    ids=[
        "0 Hz",
        "titles",
        "a unit",
        "a heading",
        "decimal commas",
        "one line in the band",
    ],
)
def test_jones_tables_that_are_read(applied, night, tmp_path, text):
    (plain,) = jaxpolcal.apply("none", night / PULSAR, tmp_path / "plain")
    assert difference(4 * pulse(applied(text)), pulse(plain)) < 1e-3


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (line(7e8), "mismatched bands.* covers 700 to 700 MHz"),
        (line(7e8) + line(7e8, mjd=MJD + 1), "mismatched bands"),
        (line(0) + line(7e8), "mismatched bands"),
        ("freq mjd a b c d e f g h\n" + BAND, "the MJD first"),
        (BAND + line(1.4e9, mjd="#REF!"), "line 10 of a Jones table"),
        (line(1.29e9, mjd="#N/A") + BAND, "line 1 of a Jones table"),
    ],
)
def test_jones_tables_that_are_refused(applied, text, cause):
    with pytest.raises(CalibrationError, match=cause):
        applied(text)


def test_an_epoch_of_one_line_reaches_no_further_than_the_others(applied, caplog):
    path = applied(BAND.replace(str(MJD), str(MJD - 0.5)) + line(1.31e9))
    assert list(fits.getdata(path, "SUBINT")["DAT_WTS"][0] > 0) == [True] * 3 + [False] * 13
    assert "13 channel(s) outside" in caplog.text


@pytest.mark.parametrize(
    "comment",
    ["# SCALE = RefFlux ", "#SCALE=refflux\r", "# SCALE = RefFlux,,,,,,,,,", "# SCALE = x"],
)
def test_the_units_of_a_jones_table(applied, comment):
    scale = fits.getval(applied(f"{comment}\n{BAND}"), "SCALE", "SUBINT")
    assert scale == ("FluxDen" if comment.endswith("= x") else "RefFlux")


def test_a_flux_table_of_one_line_is_for_its_own_band(applied, tmp_path, caplog):
    flux = tmp_path / "flux.txt"
    flux.write_text("frequency,flux (mJy)\n1341,100\n")
    scaled = pulse(applied(BAND, flux=flux))
    assert difference(scaled, 100 * pulse(applied(BAND))) < 1e-3
    assert "covers 1341 to 1341 MHz only, but is used for" in caplog.text
    for rows in ("700,100\n", "700,100\n700,100\n"):
        flux.write_text(f"frequency,flux (mJy)\n{rows}")
        with pytest.raises(CalibrationError, match="covers 700 to 700 MHz"):
            applied(BAND, flux=flux)


@pytest.mark.parametrize("cell", ["#REF!", "#DIV/0!", "#VALUE!", "#NAME?", "#NUM!", "#######"])
def test_a_spreadsheets_error_is_no_comment(tmp_path, cell):
    path = tmp_path / "a.csv"
    for reader, text in [
        (read_table, f"par_ang,I,Q,U,V\n0,1,0,0,0\n{cell},1,0,0,0\n#10,1,0,0,0\n"),
        (read_flux_table, f"freq,flux\n1300,1\n{cell},1\n"),
        (read_flux_table, f"# MHz, mJy\n1300,1\n{cell},1\n"),
    ]:
        path.write_text(text)
        with pytest.raises(CalibrationError, match="line 3: .* is not a number"):
            reader(path)


@pytest.mark.parametrize(
    ("start", "limit"),
    [(BAND, "1024 MiB"), ("Pulsar::Database::path .\n", "32 MiB for a database")],
)
def test_what_is_too_large_is_refused_unread(night, tmp_path, start, limit):
    with (tmp_path / "a.txt").open("w") as file:
        file.write(start * 3000)
        file.truncate(2**30 + 1)  # a hole, which takes no room
    with pytest.raises(CalibrationError, match=f"past the limit of {limit}"):
        jaxpolcal.apply(tmp_path / "a.txt", night / PULSAR, tmp_path / "out")


def test_thirty_thousand_frequencies(tmp_path):
    path, frequency = tmp_path / "a.csv", 1300 + np.arange(30_000) / 100
    path.write_text(
        "freq,par_ang,I,Q,U,V,flux\n" + "".join(f"{x},0,1,0,0,0,1\n" for x in frequency)
    )
    assert np.array_equal(read_flux_table(path).frequency, frequency)
    with pytest.raises(CalibrationError, match="30000 different frequencies .* limit of 16384"):
        jaxpolcal.solve(path)


def test_3c286_follows_hugo_and_perley():
    """The angles are those that are quoted for the model, and the rest are Perley & Butler's."""
    _, q, u, _ = find_quasar("3C286").stokes(np.array([1050.0, 1400, 1690, 1710, 5000, 22400])).T
    assert np.degrees(np.arctan2(u, q)) / 2 == pytest.approx([26, 28, 30, 30, 33, 35], abs=0.8)
    assert np.hypot(q, u) == pytest.approx([0.086, 0.095, 0.099, 0.099, 0.114, 0.126], abs=0.004)


SOUND = {
    read_jones_table: "# SCALE = RefFlux\nmjd freq\n" + BAND[:150],
    read_flux_table: "frequency (GHz);flux_a (Jy);flux_b (Jy)\n1,3;1;2\n1,4;2;1\n",
    read_table: "par_ang,freq,I,Q,U,V,error\n0,1400,1,0.1,0,0,0.01\n30,1400,1,0,0.1,0,0.01\n",
    read_database: "Pulsar::Database::path .\n"
    "a.cf PolnCal 04:37:15 -47:15:09 52839 64 1341 16 A B\n",
    find_quasar: "frequency,fraction,angle\n1300,0.1,30\n1400,0.1,31\n",
}
PIECES = st.one_of(
    st.binary(max_size=3),
    st.sampled_from(
        [b"\n", b"#", b",", b" ", b"-", b"nan", b"inf", b"1e999", b"0", b'"', b"\xff\xfe"]
    ),
)


@pytest.mark.parametrize("reader", SOUND, ids=lambda x: x.__name__)
@given(st.lists(st.tuples(st.floats(0, 1), st.integers(0, 12), PIECES), max_size=4))
def test_any_damage_gives_a_result_or_a_message(tmp_path_factory, reader, changes):
    content, path = (
        bytearray(SOUND[reader].encode()),
        tmp_path_factory.getbasetemp() / "damaged.txt",
    )
    for share, length, piece in changes:
        content[int(share * len(content)) : int(share * len(content)) + length] = piece
    path.write_bytes(content)
    assert is_jones_table(path) in (True, False)
    with suppress(CalibrationError):
        assert reader(path) is not None
