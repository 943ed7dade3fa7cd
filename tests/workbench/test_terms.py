"""A user's terms. The nights come from a simulator that shares no code with the chain."""

import logging
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from astropy.io import fits
from click.testing import CliRunner
from night_signals import through, turn
from nights import Night
from support import SIGMA, SMALL, difference, equation_18, pulse, to_mueller, write_table

import jaxpolcal
from jaxpolcal import (
    S1,
    S2,
    S3,
    CalibrationError,
    Constant,
    Coordinates,
    Observations,
    Phenomenological,
    Smooth,
    Steps,
    Term,
    boost,
    rotation,
)
from jaxpolcal.cli.commands import commands
from jaxpolcal.model.chain import Chain
from jaxpolcal.workbench.block_checks import block_errors

RATE = """
from jaxpolcal import S3, Constant, Term, rotation

rate = Term("rate", lambda x, at: rotation(S3, x * at.time), where="sky", prior=Constant(1.0))
"""
conversion = Term("conversion", lambda x, at: rotation(S2, x), "sky", Smooth(0.03))
warming = Term("warming", lambda x, at: boost(S1, x * at.time), "diode", Constant(0.01))
slip = Term("slip", lambda x, at: rotation(S2, x), "feed", Steps(0.03))
leak = Term("leak", lambda x, at: boost(S2, x * jnp.sin(at.hour_angle)), "backend", Constant(0.1))
EVERYWHERE = [conversion, warming, slip, leak]


@dataclass(frozen=True)
class Turning(Night):
    rate: float = 0.02  # radians an hour

    def _turned(self, coherency, row):
        angle = self.rate * self._hours[row] + 0 * self.frequency
        return super()._turned(through(turn(3, angle)[:, None], coherency), row)


def within(term, truth, sigmas=4):
    return np.all(np.abs(term.values - truth) < sigmas * term.errors)


@pytest.fixture(scope="module")
def turning(tmp_path_factory):
    folder = tmp_path_factory.mktemp("turning")
    (folder / "rate.py").write_text(RATE)
    night, term = Turning(seed=1, drift=3), f"{folder}/rate.py:rate"
    (solution,) = jaxpolcal.solve(night.write(folder), folder / "s.fits", terms=[term])
    return folder, term, night, solution


@pytest.mark.slow
def test_a_term_on_the_sky_is_recovered_and_leaves_the_diode_alone(turning):
    _, _, night, solution = turning
    rate = solution.terms["rate"]
    assert rate.values.shape == (1,) and within(rate, 0.02) and 0 < rate.errors[0] < 5e-4
    assert solution.verdict == "Usable" and solution.sky_rotation is None
    assert np.median(night.errors(solution)) < 4 * np.median(solution.response_error) < 0.02


@pytest.mark.slow
def test_the_built_in_terms_are_listed_in_the_same_way(turning):
    _, _, night, solution = turning
    phase, ionosphere = solution.terms["differential_phase"], solution.terms["ionosphere"]
    assert not ionosphere.values.any() and ionosphere.errors.all()
    amplifiers = np.array([night._amplifiers(x, 60)[0] for x in (0, *phase.time)])
    true = np.angle(amplifiers[1:, 0, 0] / amplifiers[0, 0, 0])
    assert np.ptp(true) > 0.02 and np.abs(phase.values - true).max() < 5 * phase.errors.max() < 0.01


@pytest.mark.slow
def test_it_says_that_a_term_competes(turning):
    (note,) = [x for x in turning[-1].notes if "competes" in x]
    assert all(word in note for word in ("rate", "flat_rotation", "ionosphere", "no-sky-rotation"))


@pytest.mark.slow
def test_the_evidence_prefers_the_true_term(turning):
    folder, _, _, solution = turning
    (plain,) = jaxpolcal.solve(folder / "night")
    table = jaxpolcal.compare([plain, solution], by="evidence")
    assert list(table["name"]) == ["phenomenological + rate", "phenomenological"]
    assert table["delta_log_evidence"][1] == pytest.approx(
        solution.log_evidence - plain.log_evidence
    )
    assert table["delta_log_evidence"][1] > 5


@pytest.mark.slow
def test_a_term_is_printed_plotted_and_stored(turning, tmp_path):
    folder, term, _, solution = turning
    loaded = jaxpolcal.load_solution(folder / "s.fits")
    assert str(loaded) == str(solution) and "rate (sky, Constant(1)): 0.0" in str(loaded)
    assert loaded.log_evidence == solution.log_evidence
    assert list(loaded.terms) == list(solution.terms)
    for name, fitted in solution.terms.items():
        np.testing.assert_array_equal(loaded.terms[name][:4], fitted[:4])
    assert "rate" in [x.get_ylabel() for x in jaxpolcal.plot(loaded)["terms"].axes]
    assert "rate (sky" in jaxpolcal.write_report(loaded, tmp_path / "page.html").read_text()
    other = Term("rate", lambda x, at: rotation(S3, 2 * x * at.time))
    with pytest.raises(CalibrationError, match="other matrices"):
        jaxpolcal.load_solution(folder / "s.fits", terms=[other])
    with pytest.raises(CalibrationError, match="has no term 'leak'"):
        jaxpolcal.load_solution(folder / "s.fits", terms=[term, leak])


@pytest.mark.slow
def test_apply_removes_a_term_and_needs_its_code(turning, tmp_path):
    folder, term, night, _ = turning
    with pytest.raises(CalibrationError, match="'rate', and files hold no code"):
        jaxpolcal.apply(folder / "s.fits", folder / "night/psr.ar", tmp_path / "none")
    words = ["apply", f"{folder}/s.fits", f"{folder}/night/psr.ar", "--term", term]
    assert CliRunner().invoke(commands, [*words, "-o", str(tmp_path)]).exit_code == 0
    aa, bb, cr, _ = pulse(tmp_path / "psr.ar").transpose(1, 0, 2, 3)
    with fits.open(tmp_path / "psr.ar") as units:
        stokes = units["SUBINT"].header["POL_TYPE"] == "IQUV"
    linear = bb + 1j * cr if stokes else aa - bb + 2j * cr
    angles = np.angle(np.sum(linear * linear.mean(0).conj(), axis=(1, 2))) / 2
    assert np.ptp(night.rate * night._hours) > 0.15 and np.ptp(angles) < 0.005


@pytest.mark.slow
def test_fit_and_the_objective_find_what_solve_does(turning, x64, caplog):
    folder, term, _, _ = turning
    plain = {"terms": term, "drift": "phi:3", "sky_rotation": False, "reject": False}
    (solution,) = jaxpolcal.solve(folder / "night", **plain)
    expected, night = solution.terms["rate"], jaxpolcal.prepare(folder / "night", **plain)
    found = jaxpolcal.fit(night.measurements, {"rate": 0.015})
    assert found.converged.all() and "ionosphere" in " ".join(night.left_out)
    assert found.parameters["rate"] == pytest.approx(
        expected.values[0], abs=expected.errors[0] / 20
    )
    assert found.errors["rate"] == pytest.approx(expected.errors[0], rel=0.01)
    assert found.errors["ellipticity_0"] == pytest.approx(
        solution.errors["ellipticity_0"], rel=0.02
    )
    again = night.solution(found)
    assert again.valid.all() and within(again.terms["rate"], expected.values, 0.05)
    assert again.log_evidence == pytest.approx(solution.log_evidence, abs=0.1)
    held = night.solution(jaxpolcal.fit(night.measurements, hold={"rate": 0.0201})).terms["rate"]
    assert held.values == pytest.approx([0.0201]) and held.errors < 1e-9

    objective = jaxpolcal.Objective(folder / "night", **plain)
    assert objective.shared == ("rate",) and "the band shares rate" in caplog.text
    objective.start["rate"] = objective.start["rate"] + 30 * expected.errors[0]
    trained = objective.minimize(optax.lbfgs(), steps=30)
    assert trained.valid.all() and within(trained.terms["rate"], expected.values, 0.05)


@pytest.mark.slow
def test_a_term_is_simulated_solved_and_applied_from_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "rate.py").write_text(RATE)
    size = "--band 1341 --channels 16 --subintegrations 24 --bins 256 --no-aliasing"
    for line in [
        f"simulate runs/a {size} --term rate.py --parameter rate=0.15",
        "batch runs --term rate.py -o out",
        "check-derivatives --term rate.py:rate --points 2",
    ]:
        result = CliRunner().invoke(commands, line.split())
        assert result.exit_code == 0, (line, result.output, result.exception)
    solution = jaxpolcal.load_solution("out/a/solution.fits")
    assert within(solution.terms["rate"], 0.15) and solution.verdict == "Usable"
    assert len(list(tmp_path.glob("out/a/calibrated/*"))) == 24

    # Other code under the same name is no longer the same batch.
    (tmp_path / "rate.py").write_text(RATE.replace("x * at", "2 * x * at"))
    jaxpolcal.batch("runs", "out", terms=["rate.py"])
    assert within(jaxpolcal.load_solution("out/a/solution.fits").terms["rate"], 0.075)


@pytest.mark.slow
def test_terms_in_every_place_and_with_every_prior(tmp_path):
    times = np.linspace(-4, 4, 49)
    amplitudes = {"conversion": 0.03 * np.sin(times), "slip": 0.02 * (times > 1.05)}
    amplitudes |= {"warming": 0.004, "leak": 0.01}
    jaxpolcal.simulate(tmp_path / "night", **SMALL, terms=EVERYWHERE, parameters=amplitudes)
    (found,) = jaxpolcal.solve(tmp_path / "night", tmp_path / "s.fits", terms=EVERYWHERE)
    assert found.verdict == "Usable" and found.valid.all()
    assert within(found.terms["warming"], 0.004) and within(found.terms["leak"], 0.01)
    assert found.terms["warming"].errors < 0.001 > found.terms["leak"].errors
    swing, step = found.terms["conversion"], found.terms["slip"]
    assert within(swing, 0.03 * (np.sin(swing.time) - np.sin(swing.time).mean()), 4.5)
    assert np.abs(step.values - 0.02 * (step.time > 1.05)).max() < 0.002
    assert swing.errors.max() < 0.03 / 10

    loaded = jaxpolcal.load_solution(tmp_path / "s.fits")
    np.testing.assert_array_equal(loaded.response_error, found.response_error)
    with pytest.raises(CalibrationError, match="files hold no code"):
        loaded.mueller()
    loaded = jaxpolcal.load_solution(tmp_path / "s.fits", terms=EVERYWHERE)
    np.testing.assert_allclose(loaded.mueller(found.epoch + 0.1), found.mueller(found.epoch + 0.1))

    # With every term removed, the pulse is the same throughout.
    paths = jaxpolcal.apply(loaded, sorted(tmp_path.glob("night/*.ar")), tmp_path / "out")
    jaxpolcal.simulate(tmp_path / "steady", **SMALL)
    steady = jaxpolcal.solve(tmp_path / "steady")
    same = jaxpolcal.apply(steady, sorted(tmp_path.glob("steady/*.ar")), tmp_path / "same")
    assert max(difference(pulse(a).mean(2), pulse(b).mean(2)) for a, b in zip(paths, same)) < 0.01


@pytest.mark.slow
def test_the_bands_sums_with_own_terms_are_those_of_the_plain_residual(x64):
    errors = block_errors(np.random.default_rng(0), Chain(tuple(EVERYWHERE)))
    assert max(errors.values()) < 1e-10


@pytest.mark.parametrize("path", ["source", "diode", "candle"])
def test_predict_puts_each_term_in_its_place(path, x64):
    at = Coordinates(time=2.0, frequency=1400.0, parallactic_angle=0.3, hour_angle=0.5)
    feed, stokes = Phenomenological(1.2, 0.1, 0.4, 0.1, 0.0, 0.05, 0.02), [1, 0.3, -0.2, 0.1]
    amplitudes = {"conversion": 0.2, "warming": 0.05, "slip": 0.1, "leak": 0.3, "ionosphere": 2.0}
    before = {
        "source": turn(3, 0.3 - 2 * (299.792458 / 1400) ** 2) @ turn(2, 0.2),
        "diode": turn(1, -0.1j),
        "candle": SIGMA[0],
    }[path]
    jones = turn(2, -0.3j * np.sin(0.5)) @ equation_18(*feed) @ turn(2, 0.1) @ before
    found = jaxpolcal.predict(
        "van04e18", feed, stokes, at, path=path, terms=EVERYWHERE, amplitudes=amplitudes
    )
    np.testing.assert_allclose(found, to_mueller(jones) @ stokes, atol=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"terms": [leak]}, "needs one for the term 'leak'"),
        ({"amplitudes": {"lek": 1}}, "there is no term 'lek'"),
        ({"amplitudes": {"delay": 1}}, "needs a `reference`"),
    ],
)
def test_predict_names_a_term_that_it_cannot_evaluate(options, message):
    with pytest.raises(CalibrationError, match=message):
        jaxpolcal.predict("van04e18", Phenomenological(), [1, 0, 0, 0], **options)


def wobbling(amplitude):
    """A steady source, whose V is mixed with U in a way that follows the parallactic angle."""
    angle = np.linspace(-1.3, 1.3, 25)
    jones = [turn(1, amplitude * np.sin(5 * x)) @ turn(3, x) for x in angle]
    stokes = to_mueller(np.array(jones)) @ [1, 0.4, 0.2, 0]
    noise = 1e-3 * np.random.default_rng(0).normal(size=(2, *stokes.shape))
    return Observations(stokes + noise, 1e-3, angle, frequency=[1400, 1401])


def wobble(x, at):
    return rotation(S1, x * jnp.sin(5 * at.parallactic_angle))


@pytest.mark.slow
def test_the_evidence_for_a_constant_is_the_savage_dickey_ratio():
    track, options = wobbling(0.001), {"assume": "source-v", "reject": False}
    (plain,) = jaxpolcal.solve(track, **options)
    estimates = []
    for scale in (1.0, 0.01, 0.0003):
        term = Term("wobble", wobble, "feed", Constant(scale))
        (found,) = jaxpolcal.solve(track, terms=[term], **options)
        (value,), (error,) = found.terms["wobble"][1:3]
        ratio = np.log(error / scale) + (value / error) ** 2 / 2
        assert found.log_evidence - plain.log_evidence == pytest.approx(ratio, abs=0.02)
        estimates.append((value / error**2, error**-2 - scale**-2))
    # The prior is the Gaussian that was asked for, so the data say the same under each.
    np.testing.assert_allclose(estimates, [estimates[0]] * 3, rtol=0.01)
    assert abs(estimates[0][0] / estimates[0][1] - 0.001) < 4 * estimates[0][1] ** -0.5


@pytest.mark.slow
def test_a_table_without_errors_gives_a_term_the_error_of_its_scatter(tmp_path):
    track, term = wobbling(0.01), Term("wobble", wobble, "feed", Constant(1.0))
    columns = {"parallactic_angle": np.degrees(track.parallactic_angle)}
    table = write_table(tmp_path / "t.csv", columns | dict(zip("IQUV", track.stokes[0].T)))
    options = {"assume": "source-v", "reject": False, "terms": term}
    (found,) = jaxpolcal.solve(table, **options)
    (known,) = jaxpolcal.solve(replace(track, stokes=track.stokes[:1], frequency=1400), **options)
    scaled = known.terms["wobble"].errors * found.scatter / 1e-3
    assert found.terms["wobble"].errors == pytest.approx(scaled, rel=0.02)
    assert within(found.terms["wobble"], 0.01)


@pytest.mark.slow
def test_a_forecast_has_the_error_of_a_term():
    term = Term("wobble", wobble, "feed", Constant(0.1))
    site = {"declination": -47.3, "latitude": -33.0, "profile": [1, 0.4, 0.2, 0]}
    hours, options = np.linspace(-4, 4, 25), {"assume": "source-v", "drift": "none", "terms": term}
    plan = jaxpolcal.forecast(
        hours, signal_to_noise=1000, parameters={"wobble": 0.02}, **site, **options
    )
    assert plan.terms["wobble"].values == pytest.approx([0.02])
    sine = np.sin(np.radians(15 * hours)), np.cos(np.radians(15 * hours))
    latitude, declination = np.radians([-33.0, -47.3])
    angle = np.arctan2(
        sine[0], np.tan(latitude) * np.cos(declination) - np.sin(declination) * sine[1]
    )
    jones = [turn(1, 0.02 * np.sin(5 * x)) @ turn(3, x) for x in angle]
    track = Observations((to_mueller(np.array(jones)) @ site["profile"])[None], 1e-3, angle)
    (found,) = jaxpolcal.solve(track, reject=False, **options)
    assert plan.terms["wobble"].errors == pytest.approx(found.terms["wobble"].errors, rel=0.01)
    assert "leave out jitter, the built-in terms" in " ".join(plan.notes)


@pytest.mark.slow
def test_a_term_that_the_response_absorbs_does_not_spoil_the_verdict(night, solution, tmp_path):
    offset = Term("offset", lambda x, at: rotation(S1, x), "backend", Constant(0.5))
    (found,) = jaxpolcal.solve(night, tmp_path / "s.fits", terms=[offset])
    assert found.terms["offset"].errors == pytest.approx([0.5], rel=0.01)
    assert found.verdict == "Usable"
    assert found.response_error == pytest.approx(solution.response_error, rel=0.2)
    assert np.abs(found.mueller() - solution.mueller()).max() < 1e-3
    moved = found.terms["offset"]._replace(values=np.array([0.2]), rest=np.array([0.2]))
    replace(found, terms={"offset": moved}).save(tmp_path / "moved.fits")
    stored = [fits.getdata(tmp_path / x, "FEEDPAR")["DATA"] for x in ("s.fits", "moved.fits")]
    change = (stored[1] - stored[0]).reshape(-1, 7)[:, 2] + found.terms["offset"].values
    assert np.sin(2 * change) == pytest.approx(np.full(16, np.sin(0.4)), abs=1e-4)


@jax.custom_vjp
def backwards(x):
    return x


backwards.defvjp(lambda x: (x, None), lambda _, slope: (slope,))


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (Term("a", lambda x, at: rotation(S1, x + 1)), "identity at x = 0"),
        (Term("a", lambda x, at: x), "must return a Jones matrix"),
        (Term("a", lambda x, at: rotation(S1, np.sin(x))), "cannot be traced"),
        (Term("a", lambda x, at: rotation(S1, backwards(x))), "custom_jvp, not custom_vjp"),
        (Term("a", lambda x, at: rotation(S1, x * at.elevation)), "has no elevation"),
        (Term("a", lambda x, at: rotation(S1, x**2)), "no slope at x = 0"),
        (Term("a", wobble, "dish"), "is at 'dish'"),
        (Term("a", wobble, "diode"), "none of the input"),
        (Term("a", wobble, prior=1.0), "needs a prior"),
        (Term("a", wobble, prior=Constant(0)), "positive, finite scale"),
        (Term("a", wobble, prior=Smooth(1, 1)), "probability between"),
        (Term("a", wobble, prior=Constant(1) + Smooth(1) + Steps(1)), "changes with time"),
        (Term("ionosphere", wobble), "name of a built-in"),
        (Term("orientation_0", wobble), "name of a parameter"),
        ([Term("a", wobble), Term("a", wobble, "feed")], "two terms are called"),
        (wobble, "a term is a jaxpolcal.Term"),
    ],
)
def test_a_flawed_term_is_explained(term, message):
    with pytest.raises(CalibrationError, match=message):
        jaxpolcal.solve(wobbling(0), assume="source-v", terms=term)


def test_the_papers_method_refuses_a_term(night):
    with pytest.raises(CalibrationError, match="needs fitted or constant flux"):
        jaxpolcal.solve(night, paper=True, terms=[leak])


@pytest.mark.slow
def test_a_term_on_the_sky_is_not_applied_to_another_source(turning, tmp_path, caplog):
    folder, _, _, solution = turning
    with caplog.at_level(logging.WARNING):
        jaxpolcal.apply(solution, folder / "night/psr.ar", tmp_path, cards={"SRC_NAME": "other"})
    assert "the term rate on the sky is not applied" in caplog.text
