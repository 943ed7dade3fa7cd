"""Search-mode files as public programs write them, and outputs as public programs read them."""

import shutil

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from searching import Recorder, read, split, square_wave
from support import editing, set_columns

import jaxpolcal
from jaxpolcal import CalibrationError
from jaxpolcal.formats.overrides import make_overrides
from jaxpolcal.formats.search import open_scan
from jaxpolcal.observing.scans import checked_search, pieces

TO_STOKES = np.array([[1, 1, 0, 0], [1, -1, 0, 0], [0, 0, 2, 0], [0, 0, 0, 2]])
CARDS = ["NAXIS1", "NAXIS2", "NBITS", "NSBLK", "NPOL", "TBIN", "ZERO_OFF", "SIGNINT", "NSUBOFFS"]
VALUES = [-3, 0, 1, 2, 8, 16, 0.5, 1e30, "x"]
UNTURNED = {"projection": False}


def counts(path, signed):
    """(rows, samples, 4, channels). 16 bits in bytes are little-endian, as in PRESTO."""
    table, header = fits.getdata(path, "SUBINT", header=True)
    data, bits = np.array(table["DATA"]).reshape(len(table), -1), header["NBITS"]
    data = data.view("<u2") if bits == 16 else data
    data = data.reshape(len(table), -1, 4, header["NCHAN"]).astype(float)
    return data - 2**bits * (data >= 2 ** (bits - 1)) * np.array([0, 0, signed, signed])[:, None]


def scaled(path, signed):
    table, header = fits.getdata(path, "SUBINT", header=True)
    scale, offset = (table[x].reshape(len(table), 1, 4, -1) for x in ("DAT_SCL", "DAT_OFFS"))
    values = (counts(path, signed) - abs(header.get("ZERO_OFF", 0))) * scale + offset
    return np.concatenate(values)


RULES = {
    "the definition": lambda path: scaled(path, False),
    "psrfits_utils": lambda path: scaled(path, True),
    "DSPSR, for GUPPI": lambda path: np.concatenate(counts(path, True)),
}


def burst_and_baseline(values):
    stokes = values.mean(2) @ TO_STOKES.T
    return stokes[4601:5399].mean(0) - stokes[:4500].mean(0), stokes[:4500].mean(0)


@pytest.mark.parametrize("rule", list(RULES)[:2])
@pytest.mark.parametrize(
    ("folder", "size"),
    [
        ("signed_cross_with_offsets", 0.2),
        *((x, 1) for x in ["negative_zero_off", "zero_filled_diode", "cut_short"]),
        ("sixteen_bits_in_bytes", 1),
    ],
)
def test_the_reference_files(data, tmp_path, folder, size, rule):
    diode, raw = (data / "writers" / folder / name for name in ("diode.sf", "burst.sf"))
    burst, baseline = burst_and_baseline(RULES[rule](jaxpolcal.apply(diode, raw, tmp_path)[0]))
    assert burst == pytest.approx(size * np.array([1, -0.4, 0.7, -0.2]), abs=0.015)
    assert baseline == pytest.approx([15, 0, 0, 0], abs=0.06)


def as_guppi(path, products, backend="GUPPI"):
    """Whole counts, with signed cross products and no scales."""
    Recorder().write(path, len(products) // 1024, cards={"BACKEND": backend})
    with editing(path) as units:
        rows = len(units["SUBINT"].data)
        units["SUBINT"].data["DATA"][:] = np.rint(products).astype("i2").reshape(rows, 1024, 4, 8)
        set_columns(units, DAT_SCL=np.ones((rows, 32), "f4"), DAT_OFFS=np.zeros((rows, 32), "f4"))
        units["SUBINT"].header["ZERO_OFF"] = 0
    return path


@pytest.mark.parametrize("backend", ["GUPPI", "PUPPI", "VEGAS"])
def test_dspsr_reads_a_guppi_output_without_its_scales(tmp_path, backend):
    recorder, wanted = Recorder(), np.array([1, -0.4, 0.7, -0.2])
    sky = np.isin(np.arange(6144), np.arange(4601, 5399))[:, None, None] * wanted
    lit = square_wave(recorder.seconds(6), 0.125)
    diode, raw = (
        as_guppi(
            tmp_path / name, 5 * recorder.products(6, *x, "FRB", -1, stratified=True)[0], backend
        )
        for name, x in {"diode.sf": (0, lit), "burst.sf": (sky, 0)}.items()
    )
    (path,) = jaxpolcal.apply(diode, raw, tmp_path / "out")
    burst, baseline = burst_and_baseline(RULES["psrfits_utils"](path))
    assert burst == pytest.approx(wanted, abs=0.02)
    assert baseline == pytest.approx([4, 0, 0, 0], abs=0.03)
    (step,) = np.unique(fits.getdata(path, "SUBINT")["DAT_SCL"])
    assert step * RULES["DSPSR, for GUPPI"](path) == pytest.approx(RULES["psrfits_utils"](path))
    (again,) = jaxpolcal.apply("none", path, tmp_path / "again", **UNTURNED)
    assert burst_and_baseline(RULES["psrfits_utils"](again))[0] == pytest.approx(burst, abs=0.01)


def with_signed_cross(path, bits):
    """As psrfits_subband stores them: about zero, with their mean in DAT_OFFS."""
    with editing(path) as units:
        table, half = units["SUBINT"].data, 2 ** (bits - 1)
        table["DATA"].reshape(len(table), -1, 4, bits)[:, :, 2:] ^= {8: 0x80, 4: 0x88}[bits]
        scales, offsets = (table[x].reshape(len(table), 4, -1) for x in ("DAT_SCL", "DAT_OFFS"))
        offsets += scales * (np.array([0, 0, half, half])[:, None] - half + 0.5)
        units["SUBINT"].header["ZERO_OFF"] = 0
    return path


@pytest.mark.parametrize("bits", [4, 8])
@pytest.mark.parametrize("lost_at_first", [False, True])
def test_signs_are_told_from_the_whole_file(tmp_path, caplog, bits, lost_at_first):
    plain = Recorder(bits=bits).write(tmp_path / "plain.sf", 4)
    signed = with_signed_cross(tmp_path / shutil.copy(plain, tmp_path / "signed.sf"), bits)
    with editing(signed) as units:
        units["SUBINT"].data["DATA"][: int(lost_at_first)] = 0
    expected, found = map(read, jaxpolcal.apply("none", [plain, signed], tmp_path / "out"))
    assert np.max((found - expected)[1024:].std(0) / expected.std(0)) < 0.05
    assert np.max(np.abs((found - expected)[1024:].mean(0)) / expected.std(0)) < 0.01
    assert "signed.sf: products 3, 4" in caplog.text and "plain.sf" not in caplog.text
    assert "--set 'signed.sf:SIGNINT=0'" in caplog.text


def test_the_user_has_the_last_word_on_signs(tmp_path):
    path = Recorder().write(tmp_path / "a.sf", 1)
    for stated, expected in {0: [0, 0, 0, 0], 1: [1, 1, 1, 1], 2: [0, 0, 1, 1]}.items():
        assert list(open_scan(path, make_overrides({"a.sf:SIGNINT": stated})).signed) == expected


@pytest.mark.parametrize("order", "<>")
def test_sixteen_bits_in_a_column_of_bytes(tmp_path, order):
    plain = Recorder(bits=16).write(tmp_path / "plain.sf", 2)
    with editing(tmp_path / shutil.copy(plain, tmp_path / "bytes.sf")) as units:
        set_columns(units, DATA=units["SUBINT"].data["DATA"].astype(f"{order}i2").view("u1"))
    expected, found = jaxpolcal.apply("none", [plain, tmp_path / "bytes.sf"], tmp_path / "out")
    expected, found = (fits.getdata(path, "SUBINT")["DATA"] for path in (expected, found))
    assert np.array_equal(np.ravel(found).view(f"{order}i2"), np.ravel(expected))


@pytest.mark.parametrize(
    ("stated", "lost_bytes", "rows"),
    [(4, 5000, 3), (0, 0, 4), (1, 0, 4), (2, 5000, 3), (999, 0, 4)],
)
def test_a_recording_that_was_stopped(tmp_path, caplog, stated, lost_bytes, rows):
    whole = Recorder().write(tmp_path / "whole.sf", 4)
    content = bytearray(whole.read_bytes())
    place = content.index(b"NAXIS2  =")
    content[place : place + 80] = fits.Card("NAXIS2", stated).image.encode()
    (tmp_path / "a.sf").write_bytes(content[: len(content) - lost_bytes])
    expected, found = map(
        read, jaxpolcal.apply("none", [whole, tmp_path / "a.sf"], tmp_path / "out")
    )
    assert np.array_equal(found, expected[: rows * 1024])
    assert f"a.sf: has {rows} whole rows, which are used, but NAXIS2 = {stated}" in caplog.text


@pytest.mark.parametrize("bits", [2, 8])
@pytest.mark.parametrize("part", [slice(None), slice(1)], ids=["whole spectra", "some channels"])
def test_lost_packets_in_a_diode_scan(tmp_path, bits, part):
    recorder = Recorder(bits=bits, noise=0.2 if bits == 8 else 2.0)
    lit = square_wave(recorder.seconds(12), 0.125)
    path = recorder.write(tmp_path / "a.sf", 12, diode=lit, stratified=True)
    (expected,) = jaxpolcal.solve(path)
    with editing(path) as units:
        samples = units["SUBINT"].data["DATA"].reshape(12 * 1024, 4, -1)
        for first in np.random.default_rng(0).choice(len(samples), 6):
            samples[first : first + 40, :, part] = 0
    (found,) = jaxpolcal.solve(path)
    assert found.valid.all()
    for name in ("gain", "differential_gain", "differential_phase"):
        assert np.all(
            np.abs(found.parameters[name] - expected.parameters[name]) < found.errors[name]
        )


@pytest.mark.parametrize(
    "way", ["by the definition", "row starts", "restarted", "moved on", "moved on, alone"]
)
def test_the_earlier_files_of_a_scan_are_counted_once(tmp_path, way):
    first, second = split(Recorder(interval=1e-3).write(tmp_path / "a.sf", 8), 4)
    with editing(second) as units:
        header, offsets = units[0].header, units["SUBINT"].data["OFFS_SUB"]
        offsets -= {"by the definition": 0, "row starts": 0.512 + 1e-9}.get(way, 4.096)
        if way.startswith("moved on"):
            start = np.datetime64("1858-11-17") + np.timedelta64(header["STT_IMJD"], "D")
            date = str(start + np.timedelta64(header["STT_SMJD"], "s"))
            header["DATE-OBS"] = date if "alone" in way else "*"
            header["STT_OFFS"] += 4.096
    begins = open_scan(first).start[1]
    if "alone" in way:
        first.unlink()
    assert open_scan(second).start[1] - begins == pytest.approx(4.096, abs=1e-6)


@given(
    st.sampled_from([2, 4, 8, 16]),
    st.dictionaries(st.sampled_from(CARDS), st.sampled_from(VALUES), max_size=2),
    st.one_of(st.none(), st.integers(0, 12_000)),
)
def test_any_damage_gives_a_result_or_a_message(tmp_path_factory, bits, cards, length):
    path = Recorder(bits=bits, length=16).write(tmp_path_factory.mktemp("a") / "a.sf", 3)
    content = bytearray(path.read_bytes())
    for key, value in cards.items():
        place = content.rindex(f"{key:8}=".encode())
        content[place : place + 80] = fits.Card(key, value).image.encode()
    path.write_bytes(content[:length])
    try:
        search = checked_search(open_scan(path))
        assert all(len(x.seconds) == len(x.samples) for x in pieces([search], 0, np.inf))
    except CalibrationError as error:
        assert "a.sf" in str(error)


def test_a_filterbank_is_refused_by_name(tmp_path):
    words = [b"HEADER_START", b"nchans", b"HEADER_END"]
    content = b"".join(len(x).to_bytes(4, "little") + x for x in words) + bytes(range(256)) * 99
    (path := tmp_path / "a.fil").write_bytes(content)
    for job in (
        jaxpolcal.solve,
        jaxpolcal.show,
        lambda x: jaxpolcal.apply("none", x, tmp_path / "out"),
    ):
        with pytest.raises(CalibrationError, match="a.fil: .*SIGPROC filterbank"):
            job(path)
