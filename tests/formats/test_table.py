import numpy as np
import pytest
from astropy import units as u
from astropy.table import MaskedColumn, Table
from support import NAMES, assert_honest, equation_18, pulls, to_mueller, turn, write_table

import jaxpolcal
from jaxpolcal import CalibrationError
from jaxpolcal.formats.table import read_table

ANGLES = np.linspace(-70, 70, 27)
PARAMETERS = [1, 0.1, -1.2, 0.08, 0, 0.05, 0.02]
PLAIN = "parallactic_angle,Q/I,U/I,V/I\n-37.5,0.0895,-0.274,0.01\n12.25,0.08,0.25,-0.02\n"


def track(parameters, source):
    return (
        np.array([to_mueller(equation_18(*parameters) @ turn(3, a)) for a in np.radians(ANGLES)])
        @ source
    )


@pytest.mark.parametrize("errors", [True, False])
@pytest.mark.parametrize("fractional", [True, False])
@pytest.mark.slow
def test_errors_are_honest(tmp_path, fractional, errors):
    rng = np.random.default_rng(0)
    stokes = np.tile(track(PARAMETERS, [1, 0.3, -0.2, 0]), (256, 1))
    stokes *= rng.uniform(20, 40, (len(stokes), 1))
    columns = {"parallactic_angle": np.tile(ANGLES, 256)}
    columns["frequency"] = np.repeat(1400 + np.arange(256), len(ANGLES))
    names = ["Q/I", "U/I", "V/I"] if fractional else "IQUV"
    values, sigma = (stokes[:, 1:] / stokes[:, :1], 0.002) if fractional else (stokes, 0.06)
    for name, column in zip(names, values.T):
        columns[name] = column + rng.normal(0, sigma, len(column))
        columns |= {f"{name}_err": np.full(len(column), sigma)} if errors else {}
    (found,) = jaxpolcal.solve(write_table(tmp_path / "t.csv", columns), assume="source-v")
    assert found.valid.all()
    assert any("scatter" in note for note in found.notes) != errors
    truth = dict(zip(NAMES, PARAMETERS)) | {"source.Q": 0.3, "source.U": -0.2}
    assert_honest(pulls(found, truth, list(truth)))


@pytest.mark.slow
def test_several_sources_in_ecsv_with_units(tmp_path):
    sources = {"quasar": [1, 0.1, 0.05, 0], "mäser": [30, -6, 9, 12]}
    table = Table(np.concatenate([track(PARAMETERS, s) for s in sources.values()]), names=[*"IQUV"])
    table["parallactic_angle"] = np.radians(np.tile(ANGLES, 2)) * u.rad
    table["frequency"] = 1.665 * u.GHz
    table["source"] = np.repeat(list(sources), len(ANGLES))
    table.write(tmp_path / "t.ecsv")
    jaxpolcal.solve(tmp_path / "t.ecsv", tmp_path / "s.fits", assume="source-v:quasar")
    found = jaxpolcal.load_solution(tmp_path / "s.fits")
    assert found.frequency == pytest.approx(1665)
    assert found.values[0, :7] == pytest.approx(PARAMETERS, abs=1e-6)
    assert found.parameters["mäser.V"] == pytest.approx(0.4)


def test_ecsv_with_blanks_quotes_and_percentages(tmp_path):
    table = Table(
        {
            "parallactic_angle": [-37.5, 3, 12.25] * u.deg,
            "Q/I": MaskedColumn([8.95, 0, 8], mask=[False, True, False], unit="%"),
            "U/I": [-27.4, 1, 25] * u.percent,
            "V/I": [1, 1, -2] * u.percent,
            "source": ['# 1, "the maser"', "b", "it's"],
        },
        meta={"note": "parallactic_angle Q/I U/I V/I"},
    )
    table.write(tmp_path / "t.ecsv")
    found = read_table(tmp_path / "t.ecsv")
    assert list(found.source) == ['# 1, "the maser"', "it's"]
    np.testing.assert_allclose(found.stokes, [[1, 0.0895, -0.274, 0.01], [1, 0.08, 0.25, -0.02]])
    table["U/I"][2] = 2500
    table.write(tmp_path / "t.ecsv", overwrite=True)
    with pytest.raises(CalibrationError, match="t.ecsv: row 3: a fraction is far above 1"):
        read_table(tmp_path / "t.ecsv")


def test_an_unpolarized_source_is_degenerate(tmp_path):
    noise = np.random.default_rng(0).normal(0, 1e-3, (3, len(ANGLES)))
    columns = {"parallactic_angle": ANGLES, **dict(zip(["Q/I", "U/I", "V/I"], noise))}
    with pytest.raises(CalibrationError, match="degenerate"):
        jaxpolcal.solve(write_table(tmp_path / "t.csv", columns))


@pytest.mark.parametrize(
    "variant",
    [
        *(PLAIN.encode(code) for code in ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"]),
        *(PLAIN.replace(",", mark).encode() for mark in [";", "\t", "  ", ", ", "|"]),
        PLAIN.replace(",", ";").replace(".", ",").encode(),
        PLAIN.replace("\n", "\r\n\r\n,,,\r\n").encode(),
        PLAIN.replace("-", "−").encode(),
        PLAIN.upper().encode(),
        ("# " + PLAIN).encode(),
        ("W49, 1665 MHz\n# parallactic_angle is in degrees\n\n" + PLAIN).encode(),
        PLAIN.replace("parallactic_angle", "Parallactic angle (°)").encode("cp1252"),
        "\n".join(",".join(line.split(",")[::-1]) for line in PLAIN.splitlines()).encode(),
        b"parallactic_angle,Q/I (%),U/I (%),V/I (%)\n-37.5,8.95,-27.4,1\n12.25,8,25,-2\n3,,1,1",
    ],
)
def test_tables_as_people_save_them(tmp_path, variant):
    (tmp_path / "t").write_bytes(variant)
    table = read_table(tmp_path / "t")
    assert np.degrees(table.parallactic_angle) == pytest.approx([-37.5, 12.25])
    np.testing.assert_allclose(table.stokes, [[1, 0.0895, -0.274, 0.01], [1, 0.08, 0.25, -0.02]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLAIN.replace("0.25,", "oops,"), "line 3: U/I = 'oops' is not a number"),
        (PLAIN.replace(".", ","), "line 2 has 8 fields.*decimal mark"),
        (PLAIN + "5,0.1", "line 4 has 2 fields"),
        (PLAIN.replace("V/I", "W"), "needs the columns"),
        (PLAIN.replace("V/I", "U/I"), "appears twice"),
        (PLAIN.replace("0.25,", "25,"), "percentages"),
        (PLAIN.splitlines()[0], "no complete row"),
        (PLAIN.splitlines()[0] + ",source", "no complete row"),
        ("parallactic_angle;I;Q;U;V\n1;1,234;1;1;1", "decimals or thousands"),
        ("parallactic_angle,I,Q,U,V,Q_err\n1,1,1,1,1,1", "errors, but not for I"),
        ("parallactic_angle,I,Q,U,V,error\n1,1,1,1,1,0", "line 2: an error is not positive"),
        ("parallactic_angle [h],I,Q,U,V\n1,1,1,1,1", "unknown unit"),
        ("angle,I,Q,U,V\n1,1,1,1,1", "column called parallactic_angle"),
    ],
)
def test_bad_tables_name_the_cause(tmp_path, text, message):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(CalibrationError, match=f"t.csv: .*{message}"):
        read_table(tmp_path / "t.csv")


@pytest.mark.parametrize(
    "cells",
    [
        ("1,420.405", "1,665"),
        ("1.420,405", "1.665"),
        ("1 420,405", "1 665"),
        ("1'420.405", "1665"),
        ("1420,405", "1665,0"),
    ],
)
def test_numbers_that_can_be_read_only_one_way(tmp_path, cells):
    rows = "".join(f"\n1;1;1;1;1;{cell}" for cell in cells)
    (tmp_path / "t").write_text("parallactic_angle;I;Q;U;V;frequency" + rows)
    assert read_table(tmp_path / "t").frequency.tolist() == [1420.405, 1665]
