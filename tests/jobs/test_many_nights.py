"""What solve, apply, fluxcal and plot do with nights on both sides of a change of receiver."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner
from years import Year

import jaxpolcal
from jaxpolcal.cli.commands import commands

pytestmark = pytest.mark.slow

YEAR = Year(tracks=(2, 60, 200), candles=(2, 200), timing=(190, 400), changes=[195])


def command(*words):
    result = CliRunner().invoke(commands, list(map(str, words)))
    assert result.exit_code == 0, result.output
    return result.stdout


@pytest.fixture(scope="module")
def raw(tmp_path_factory):
    return YEAR.write(tmp_path_factory.mktemp("raw"))


@pytest.fixture(scope="module")
def solved(raw, tmp_path_factory):
    """A folder with the solution of a track on each side."""
    folder = tmp_path_factory.mktemp("solved")
    for name in ("d0002", "d0200"):
        jaxpolcal.solve(raw / name, folder / f"{name}.fits")
    return folder


@pytest.fixture(scope="module")
def joint(raw):
    return jaxpolcal.solve([raw / "d0002", raw / "d0060"])[0]


def test_a_solution_serves_each_of_its_nights(raw, joint, tmp_path, caplog):
    assert joint.verdict == "Usable"
    joint.save(tmp_path / "joint.fits")
    with caplog.at_level("INFO"):
        jaxpolcal.apply(tmp_path, [raw / "d0060/psr.ar"], tmp_path / "out")
    assert "joint.fits" in caplog.text and "ideal" not in caplog.text


def test_each_night_has_its_own_stretch_of_the_time_axis(joint):
    (axes, *_) = jaxpolcal.plot(joint, figures="terms")["terms"].axes
    for start, stop in joint.spans:  # two tracks of eight hours, 58 days apart
        left, right = axes.transData.transform([(start, 0), (stop, 0)])[:, 0]
        assert right - left > axes.bbox.width / 3


def test_each_night_has_its_own_model_line_against_parallactic_angle(joint):
    (axes, *_) = jaxpolcal.plot(joint, figures="stokes")["stokes"].axes
    first, second = (x.get_xdata() for x in axes.lines if x.get_linestyle() == "-")
    assert len(first) == len(second) and min(np.ptp(first), np.ptp(second)) > 90


def test_solve_names_a_change_of_receiver(raw):
    (solution,) = jaxpolcal.solve([raw / "d0002", raw / "d0200"])
    assert solution.verdict == "Not usable"
    assert "receiver" in solution.concerns[0] and "campaign" in solution.concerns[0]
    assert not any("pulse" in concern for concern in solution.concerns)


def test_apply_warns_of_feeds_that_disagree_and_counts_what_is_incomplete(
    raw, solved, tmp_path, caplog
):
    folder = shutil.copytree(solved, tmp_path / "calibrators")
    for name in ("d0190", "d0400"):
        shutil.copy(raw / name / "cal0.cf", folder / f"{name}.cf")
    files = [shutil.copy(raw / x / "psr.ar", tmp_path / f"{x}.ar") for x in ("d0190", "d0400")]
    last = command("apply", folder, *files, "-o", tmp_path / "out").splitlines()[-1]
    assert "d0190.ar: lies between d0002.fits and d0200.fits" in caplog.text
    for count in ("2 left incomplete", "2 with no flux", "1 with an ideal", "1 with feeds that"):
        assert count in last


def test_fluxcal_allows_for_receptors_that_are_not_orthogonal(tmp_path, caplog):
    visit = YEAR.visits[0]
    visit = replace(visit, feed=np.radians([[2], [0], [2], [1.5]]) + 0 * visit.feed)
    night = visit.write(tmp_path)
    true = 2000 * np.trace(visit._steady_diode).real
    (solution,) = jaxpolcal.solve(night)

    def error(**options):
        return np.median(jaxpolcal.fluxcal(night, **options)[0].diode.sum(0)) / true - 1

    assert abs(error(output=tmp_path / "plain.fluxcal")) > 0.02
    assert abs(error(feed=solution)) < 0.005
    jaxpolcal.apply(solution, night / "psr.ar", tmp_path / "out", flux=tmp_path / "plain.fluxcal")
    assert "fluxcal --feed" in caplog.text
    solution.save(night / "solution.fits")
    assert abs(error(output=tmp_path / "whole.fluxcal")) < 0.005
    assert jaxpolcal.load_flux_scale(tmp_path / "whole.fluxcal").with_feed


def test_plot_overlays_solutions_and_flux_scales(raw, solved, tmp_path):
    for name in ("d0002", "d0200"):
        jaxpolcal.fluxcal(raw / name, tmp_path / f"{name}.fluxcal")
    for folder, name in [(solved, "instrument"), (tmp_path, "flux")]:
        figure = jaxpolcal.plot(sorted(folder.iterdir()))[name]
        labels = [text.get_text() for legend in figure.legends for text in legend.get_texts()]
        assert [label[:5] for label in labels] == ["d0002", "d0200"]


def test_plot_does_not_average_files_in_different_units(raw, solved, tmp_path, caplog):
    (scale,) = jaxpolcal.fluxcal(raw / "d0002")
    files = [
        *jaxpolcal.apply(solved / "d0002.fits", raw / "d0002/psr.ar", tmp_path / "a", flux=scale),
        *jaxpolcal.apply(solved / "d0200.fits", raw / "d0200/psr.ar", tmp_path / "b"),
    ]
    assert {"profile", "profile2"} < set(jaxpolcal.plot(files)) and "units" in caplog.text


def test_batch_prints_one_table_with_the_verdicts(raw, tmp_path):
    output = command("batch", raw / "d0002", raw / "d0200", "-o", tmp_path)
    assert len(output.splitlines()) == 4 and output.count("Usable") == 2


def test_solve_each_prints_one_table(raw, solved, tmp_path):
    standard = jaxpolcal.make_template(solved / "d0002.fits", tmp_path / "standard.fits")
    files = [shutil.copy(raw / x / "psr.ar", tmp_path / f"{x}.ar") for x in ("d0190", "d0400")]
    output = command("solve", *files, "--template", standard, "--each", "-o", tmp_path / "each")
    assert len(output.splitlines()) < 8 and output.count("Usable") == 2
