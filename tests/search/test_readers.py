"""Other programs' readers, on real search-mode files and on what is written."""

import erfa
import numpy as np
import pytest
from astropy.coordinates import Angle
from astropy.io import fits
from searching import Recorder, read
from support import to_mueller, turn

import jaxpolcal

pytestmark = pytest.mark.filterwarnings("ignore")  # of those programs
UNTURNED = {"projection": False, "cards": {"BE_PHASE": 1, "BE_DCC": 1}}


def opened_by_your(path):
    from your.formats.psrfits import PsrfitsFile

    return PsrfitsFile([str(path)])


def with_your(path):
    """(samples, 4, channels). It gives each product the first one's scale, so that is undone."""
    file, (table, header) = opened_by_your(path), fits.getdata(path, "SUBINT", header=True)
    stored = [file.read_subint(k, False, False, False, npoln=4) for k in range(len(table))]
    file.fits.close()
    shape = len(table), 1, -1, header["NCHAN"]
    values = np.array(stored) * table["DAT_SCL"].reshape(shape) + table["DAT_OFFS"].reshape(shape)
    return np.concatenate(values)


def with_sigpyproc(path):
    reader = pytest.importorskip("sigpyproc.io.pfits", reason="sigpyproc needs Python 3.12")
    with pytest.importorskip("sigpyproc.readers").PFITSReader(str(path)) as whole:
        assert whole.header.nchans == fits.getval(path, "NCHAN", "SUBINT")
    with reader.PFITSFile(str(path)) as file:
        rows = range(fits.getval(path, "NAXIS2", "SUBINT"))
        return np.concatenate([file.read_subint(k, weights=False) for k in rows])


SIGPYPROC = pytest.param(with_sigpyproc, marks=pytest.mark.quick)  # to run on the newest Python


def with_astropy(path):
    """The Parkes file's 4 bits, by the format's definition."""
    table, header = fits.getdata(path, "SUBINT", header=True)
    if header["NBITS"] >= 8:
        return read(path)
    samples = np.stack(np.divmod(table["DATA"], 16), -1).reshape(len(table), -1, 4 * 416) - 7.5
    return (samples * table["DAT_SCL"][:, None] + table["DAT_OFFS"][:, None]).reshape(-1, 4, 416)


def assert_equal_but_for_steps(path, found, expected):
    table = fits.getdata(path, "SUBINT")
    steps = np.repeat(table["DAT_SCL"], len(found) // len(table), axis=0).reshape(found.shape)
    assert np.all(np.abs(found - expected) < 0.52 * steps + 1e-5 * np.abs(expected))
    added = (found - expected).var(0) / np.maximum(expected.var(0), 1e-9)
    assert np.quantile(added, 0.99) < 0.01


def turned(stokes, path, site, feed_angle):
    """I, Q, U, V on the sky, with the parallactic angle from ERFA."""
    header, table = fits.getheader(path), fits.getdata(path, "SUBINT")
    mjd = header["STT_IMJD"] + (header["STT_SMJD"] + table["OFFS_SUB"].mean()) / 86400
    ra, dec = Angle(header["RA"], "hour").rad, Angle(header["DEC"], "deg").rad
    hour = erfa.era00(2400000.5, mjd) + np.radians(site[0]) - ra
    angle = erfa.hd2pa(hour, dec, np.radians(site[1])) + np.radians(feed_angle)
    return np.einsum("ij,sjc->sic", to_mueller(turn(3, -angle)), stokes)


@pytest.mark.parametrize("reader", [SIGPYPROC, with_astropy])
def test_the_parkes_file(reader, data, tmp_path):
    raw = data / "real/search/parkes_4bit.sf"
    samples = reader(raw)
    (path,) = jaxpolcal.apply("none", raw, tmp_path / "plain", **UNTURNED)
    assert_equal_but_for_steps(path, reader(path), samples)

    (path,) = jaxpolcal.apply("none", raw, tmp_path / "turned")
    (aa, bb, cr, ci), found = samples.swapaxes(0, 1), reader(path)
    swapped = np.stack([aa + bb, bb - aa, 2 * cr, -2 * ci], axis=1)  # FD_HAND = −1
    i, q, u, v = turned(swapped, raw, (148.2635, -32.9984), -45).swapaxes(0, 1)
    error = found - np.stack([i + q, i - q, u, v], axis=1) / 2
    assert np.median(error.std(0) / found.std(0)) < 0.03


def test_the_vla_file(data, tmp_path, caplog):
    """Its Q, U and V are signed bytes, though neither its header nor `your` knows that."""
    raw = data / "real/search/vla_8bit.fits"
    unsigned = with_your(raw)
    cards = UNTURNED["cards"] | {"SIGNINT": 0}
    (path,) = jaxpolcal.apply("none", raw, tmp_path / "unsigned", projection=False, cards=cards)
    assert_equal_but_for_steps(path, with_your(path), unsigned)
    assert "wrap around zero" not in caplog.text

    signed = np.where((unsigned > 127) & (np.arange(4) > 0)[:, None], unsigned - 256, unsigned)
    assert np.median(signed[:, 1:].std(0)) < 2 * np.median(signed[:, 0].std(0)) < 10
    (path,) = jaxpolcal.apply("none", raw, tmp_path / "turned")
    assert "wrap around zero" in caplog.text
    swapped = signed * np.array([1, 1, -1, -1])[:, None]  # FD_HAND = −1; K cancels itself
    found, expected = with_your(path), turned(swapped, raw, (-107.6184, 34.0788), 45)
    assert np.nanquantile((found - expected).std(0) / expected.std(0), 0.9) < 0.03
    assert np.median(np.abs(found - expected).mean(0)) < 0.1


def test_your_reads_total_intensity(data, tmp_path):
    raw = data / "real/search/parkes_4bit.sf"
    (path,) = jaxpolcal.apply("none", raw, tmp_path)
    file = opened_by_your(path)
    found, expected = file.get_data(0, 4096)[:, 0], with_astropy(raw)[:, :2].mean(1)
    file.fits.close()
    assert np.median(np.abs(found - expected).max(0) / expected.std(0)) < 0.1


@pytest.mark.parametrize("reader", [SIGPYPROC, with_your])
@pytest.mark.parametrize("bits", [1, 2, 4, 8, 16])
def test_each_width_and_a_cut_can_be_read(bits, reader, tmp_path):
    raw = Recorder(bits=bits).write(tmp_path / "a.sf", 4)
    (path,) = jaxpolcal.apply("none", raw, tmp_path / "out", start=1, stop=3)
    assert reader(path) == pytest.approx(read(path), abs=1e-4)
