import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import run

import jaxpolcal
from jaxpolcal import S1, S3, Phenomenological, Response, check_derivatives, rotation
from jaxpolcal.model import analytic

PLANTED = """
import jax, jax.numpy as jnp
from jaxpolcal import S1, Response, rotation

@jax.custom_jvp
def square(x):
    return x**2
square.defjvps(lambda dx, _, x: -2 * x * dx)

feed = Response(lambda p, at: p["g"] * rotation(S1, square(p["x"])), {"g": 1.0, "x": 0.0})
"""


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("model", ["phenomenological", "algebraic"])
def test_jacfwd_matches_the_papers_derivatives(model, seed):
    check = check_derivatives(model, seed=seed)
    assert (check.reference, len(check.errors)) == (model, 7 + 9 + 3 + 12)
    assert max(check.errors.values()) < 1e-10


@pytest.mark.parametrize("model", ["polar", "britton"])
def test_other_models_match_finite_differences(model):
    assert check_derivatives(model)


def test_a_sign_planted_in_the_model_is_caught():
    def wrong(p, at):
        return jaxpolcal.phenomenological(p._replace(ellipticity_1=-p.ellipticity_1))

    response = Response(wrong, Phenomenological())
    assert check_derivatives(response)  # its derivatives are its own
    assert not check_derivatives(response, against="phenomenological")


def test_a_sign_planted_in_equation_19_is_caught(monkeypatch):
    right = analytic.boost

    def wrong(*arguments):
        value, partials = right(*arguments)
        return analytic.Factor(value, {k: -partial for k, partial in partials.items()})

    monkeypatch.setattr(analytic, "boost", wrong)
    check = check_derivatives(points=1)
    assert not check
    assert check.errors["gain"] < 1e-10 < check.errors["differential_gain"]


@pytest.mark.parametrize("flaw", [jax.lax.stop_gradient, lambda x: jnp.sqrt(x**2)])
def test_a_lost_or_undefined_derivative_is_caught(flaw):
    response = Response(lambda p, at: rotation(S3, flaw(p["x"])), {"x": 0.0})
    assert "FAILED" in str(check_derivatives(response, points=2))


def test_parameters_of_any_scale():
    def delay(p, at):
        return jnp.exp(p["slope"][0] * at.frequency) * rotation(S1, p["slope"][1] * at.frequency)

    assert check_derivatives(Response(delay, {"slope": np.zeros(2)}))


def test_the_command_exits_with_the_verdict(tmp_path):
    (tmp_path / "mine.py").write_text(PLANTED)
    assert run("check-derivatives", "--points", 2).returncode == 0
    result = run("check-derivatives", "--model", "mine.py:feed", cwd=tmp_path)
    assert result.returncode == 1
    assert result.stdout.startswith("feed: FAILED against finite-differences")
