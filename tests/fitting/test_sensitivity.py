"""A solution's sensitivity to its assumptions, against solving with them changed."""

import numpy as np
import pytest
from support import mueller_error

import jaxpolcal


@pytest.mark.parametrize(
    ("assumed", "changed"),
    [
        ("diode-v", lambda _: {"diode.V": 0.01}),
        ("candle-v", lambda found: {"candle.V": 0.01 * found.parameters["candle.I"]}),
        ("receptor-angle", lambda _: {"orientation_0": np.radians(1)}),
    ],
)
def test_it_is_what_a_new_fit_would_give(night, assumed, changed):
    options = {"drift": "phi:3", "sky_rotation": False, "reject": False}
    (found,) = jaxpolcal.solve(night, assume=assumed, **options)
    inputs = [path for path in night.glob("*.[ac][rf]") if path.name in " ".join(found.inputs)]
    hold = changed(found)
    assume = ["none", "receptor-angle"] if assumed.endswith("-v") else "on-off-v"
    (moved,) = jaxpolcal.solve(inputs, hold=hold, assume=assume, **options)
    expected = mueller_error(moved.mueller(), found.mueller())
    np.testing.assert_allclose(found.sensitivity[assumed], expected, rtol=0.03)
    np.testing.assert_allclose(moved.sensitivity[next(iter(hold))], expected, rtol=0.05)


@pytest.mark.slow
def test_it_is_stored_printed_and_reported(solution, solution_file, tmp_path):
    assert np.median(solution.sensitivity["on-off-v"]) == pytest.approx(0.01, rel=0.05)
    loaded = jaxpolcal.load_solution(solution_file)
    np.testing.assert_equal(loaded.sensitivity, solution.sensitivity)
    page = jaxpolcal.write_report(solution_file, tmp_path / "page.html").read_text("utf-8")
    for text in (str(loaded), page):
        assert "for 1% of V in the candle" in text and "for 1° in the reference angle" in text
