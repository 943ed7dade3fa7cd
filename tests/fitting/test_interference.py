import shutil

import numpy as np
import pytest
from support import (
    NAMES,
    SHARED_SHAPES,
    SMALL,
    assert_recovers,
    assert_same,
    each,
    equation_18,
    mueller_error,
    profiles,
    pulls,
    set_profiles,
    shared_truth,
    steps_of,
    to_mueller,
    turn,
    without,
    write_table,
)

import jaxpolcal
from jaxpolcal import Status

WIDE = SMALL | {"channels": 64}


def error(solution, truth):
    errors = mueller_error(solution.mueller(), to_mueller(truth["jones"]))
    return np.sqrt(np.mean(errors**2))


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clean")
    truth = jaxpolcal.simulate(folder, **WIDE)
    return folder, truth, jaxpolcal.solve(folder)[0]


def test_nothing_is_lost_when_there_is_nothing_to_reject(clean):
    folder, truth, found = clean
    (plain,) = jaxpolcal.solve(folder, reject=False)
    assert found.valid.all()
    assert error(found, truth) < 1.05 * error(plain, truth)
    assert np.mean(found.residuals.weight < 1) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(("width", "height"), [(0.004, 5), (0.03, 1), (0.2, 0.3), (0.2, 300)])
def test_bursts_in_one_cell_in_twenty(clean, tmp_path, width, height):
    folder, truth, before = clean
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    rng, hits = np.random.default_rng(0), []
    for units in each(tmp_path, "*.ar"):
        hits.append(rng.uniform(size=64) < 0.05)
        offset = (np.arange(256) / 256 - rng.uniform(0.35, 0.65, (64, 1))) / width
        x, y = rng.normal(size=(2, 64)) + 1j * rng.normal(size=(2, 64))
        products = np.array([abs(x) ** 2, abs(y) ** 2, (x.conj() * y).real, (x.conj() * y).imag])
        size = height * truth["profile"].max() * hits[-1] / products[:2].sum(0)
        set_profiles(units, profiles(units) + (size * products)[..., None] * np.exp(-4 * offset**2))
    (found,) = jaxpolcal.solve(tmp_path)
    assert found.valid.all()
    assert error(found, truth) < 1.3 * error(before, truth)
    assert found.variations == before.variations
    rejected, hits = found.residuals.weight[:, -24:] == 0, np.transpose(hits)
    assert np.mean(rejected[~hits]) < 0.003
    if width > 0.01:  # a narrower one is weighed down as noise
        assert np.mean(rejected[hits]) > 0.95
        assert f"{rejected.sum()} of {rejected.size} observations of J0437-4715" in str(found)


def test_rejection_can_be_turned_off(tmp_path):
    truth = jaxpolcal.simulate(tmp_path, **SMALL, interference=0.05)
    (found,), (plain,) = (jaxpolcal.solve(tmp_path, reject=x, drift="phi:3") for x in (None, False))
    assert_recovers(found, truth)
    assert np.all(plain.residuals.weight == 1)
    assert np.nanmax(plain.chi_squared / found.chi_squared) > 3


def test_the_reference_run_with_interference(data):
    def median_error(name, **options):
        (found,) = jaxpolcal.solve(data / "simulated" / name, **options)
        true, epoch = shared_truth(data / "simulated" / name)
        return np.nanmedian(mueller_error(found.mueller(epoch), true)), found

    dirty, found = median_error("interference")
    assert found.valid.all()
    assert dirty < 1.3 * np.mean([median_error(name)[0] for name in ("reversed", "circular")])
    assert 0.02 < np.mean(found.residuals.weight[:, -24:] == 0) < 0.08


@pytest.mark.slow
@pytest.mark.parametrize("steady", [True, False])
def test_a_channel_that_is_bad_all_night(copy, truth, night, tmp_path, steady):
    rng = np.random.default_rng(0)
    for units in each(copy, "*.ar"):
        values = profiles(units)
        phase = np.arange(256) / 256 - (0 if steady else rng.uniform())
        values[:, :, 6] += (
            np.outer([1, 0.4, 0.5, 0.3], np.cos(6 * np.pi * phase)) * truth["profile"].max()
        )
        set_profiles(units, values)
    (found,) = jaxpolcal.solve(copy)
    assert found.status[6] == Status.INTERFERENCE
    assert found.valid.sum() == 15
    found.status[6] = Status.NO_DATA
    (solution,) = jaxpolcal.solve(without(night, [6], tmp_path / "flagged"))
    assert_same(found, solution, SHARED_SHAPES)


def test_bursts_that_are_kept_invent_nothing(tmp_path):
    jaxpolcal.simulate(tmp_path, **SMALL, interference=0.05)
    (found,) = jaxpolcal.solve(tmp_path, reject=False)
    assert not steps_of(found)
    assert found.sky_rotation is None
    assert not any("predicted phase" in note for note in found.notes)


def test_spikes_in_the_diode(copy, truth, solution):
    rng = np.random.default_rng(0)
    for units in each(copy, "*.cf"):
        values = profiles(units)
        for row, channel in np.ndindex(2, 16):
            start = rng.integers(250)
            values[row, :, channel, start : start + 4] += rng.uniform(0, 30, (4, 1))
        set_profiles(units, values)
    (found,) = jaxpolcal.solve(copy)
    assert_recovers(found, truth, [*NAMES, "diode.V"])
    assert error(found, truth) < 1.3 * error(solution, truth)
    assert any("as spikes" in note for note in found.notes)


@pytest.mark.parametrize("errors", [True, False])
def test_outliers_in_a_table(tmp_path, errors):
    angles, true = np.linspace(-70, 70, 40), [1, 0.1, -1.2, 0.08, 0, 0.05, 0.02]
    paths = [to_mueller(equation_18(*true) @ turn(3, a)) for a in np.radians(angles)]
    stokes = np.random.default_rng(0).normal(paths @ np.array([1, 0.3, -0.2, 0]), 0.002)
    stokes[[3, 17, 18], [1, 2, 3]] += [0.05, -0.9, 0.3]
    columns = {"parallactic_angle": angles, **dict(zip("IQUV", stokes.T))}
    columns |= {"error": np.full(40, 0.002)} if errors else {}
    (found,) = jaxpolcal.solve(write_table(tmp_path / "t.csv", columns), assume="source-v")
    assert np.flatnonzero(found.residuals.weight[0] == 0).tolist() == [3, 17, 18]
    assert np.abs(list(pulls(found, dict(zip(NAMES, true))).values())).max() < 3.5
