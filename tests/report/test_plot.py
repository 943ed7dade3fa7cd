import numpy as np
import pytest

import jaxpolcal
from jaxpolcal import CalibrationError

FOUR = ["stokes", "diode", "instrument", "profile"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "start"), [("png", b"\x89PNG"), ("pdf", b"%PDF"), ("svg", b"<?xml")]
)
def test_formats(solution_file, tmp_path, kind, start):
    assert list(jaxpolcal.plot(solution_file, tmp_path / "each", format=kind)) == FOUR
    jaxpolcal.plot(solution_file, tmp_path / f"sheet.{kind}")
    for path in [tmp_path / f"sheet.{kind}", *(tmp_path / f"each/{name}.{kind}" for name in FOUR)]:
        assert path.read_bytes().startswith(start)


def test_the_figures_hold_the_solution(solution):
    figures = jaxpolcal.plot(solution, figures=[*FOUR, "correlation"])
    phase = next(a for a in figures["instrument"].axes if "varphi" in a.get_ylabel())
    x, y = phase.lines[0].get_data()
    np.testing.assert_allclose(x.astype(float), solution.frequency)
    np.testing.assert_allclose(
        y.astype(float), np.degrees(solution.parameters["differential_phase"])
    )
    assert np.mean(figures["diode"].axes[1].lines[0].get_ydata()) == pytest.approx(90, abs=0.3)
    residuals = np.concatenate([line.get_ydata() for line in figures["stokes"].axes[-1].lines])
    assert len(residuals) == 4 * 24
    assert 0.75 < residuals.astype(float).std() < 1.25


def test_calibrated_data_give_the_true_position_angle(night, solution, truth, tmp_path):
    jaxpolcal.apply(solution, night, tmp_path)
    phase, angle = jaxpolcal.plot(tmp_path)["profile"].axes[0].lines[0].get_data()
    _, q, u, _ = truth["profile"][:, np.rint(phase.astype(float) * 256).astype(int)]
    assert np.median(np.abs(angle - np.degrees(np.arctan2(u, q)) / 2)) < 1


def test_a_figure_that_the_input_cannot_give(night, solution, tmp_path):
    with pytest.raises(CalibrationError, match="cannot give the figure 'diode', only: profile"):
        jaxpolcal.plot(night / "1341MHz_psr000.ar", figures="diode")
    with pytest.raises(CalibrationError, match="channel 99"):
        jaxpolcal.plot(solution, channel=99)
    with pytest.raises(CalibrationError, match="cannot write 'gif'"):
        jaxpolcal.plot(solution, tmp_path / "a.gif")
