import jax
import jax.numpy as jnp
import numpy as np
import pytest
from click.testing import CliRunner

import jaxpolcal
from jaxpolcal import S1, S3, Phenomenological, Response, check_derivatives, rotation
from jaxpolcal.cli.commands import commands
from jaxpolcal.model import analytic
from jaxpolcal.solver import blocks, curvature, evidence, step
from jaxpolcal.workbench import derivatives

PLANTED = """
import jax, jax.numpy as jnp
from jaxpolcal import S1, Response, rotation

@jax.custom_jvp
def square(x):
    return x**2
square.defjvps(lambda dx, _, x: -2 * x * dx)

feed = Response(lambda p, at: p["g"] * rotation(S1, square(p["x"])), {"g": 1.0, "x": 0.0})
"""


@pytest.fixture(autouse=True)
def blocks_only_where_tested(request, monkeypatch):
    """They are the same for every model, and slow to compile."""
    if "block" not in request.node.name:
        monkeypatch.setattr(derivatives, "_block_errors", lambda _: {})
    else:  # which must see the flaws that are planted
        monkeypatch.setattr(derivatives, "_block_errors", derivatives._block_errors.__wrapped__)


def planted(monkeypatch, module, name, flaw):
    right = getattr(module, name)
    monkeypatch.setattr(module, name, lambda *arguments: flaw(right(*arguments)))


def failures():
    return {name for name, error in check_derivatives(points=1).errors.items() if error > 1e-10}


@pytest.mark.slow
def test_every_block_passes():
    check = check_derivatives(points=1)
    assert check and len(check.errors) == 7 + 9 + 3 + 12 + 7


def test_a_block_that_raises_is_not_passed(monkeypatch):
    planted(monkeypatch, blocks, "track_block", lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        check_derivatives(points=1)


@pytest.mark.slow
def test_an_error_in_each_block_is_caught(monkeypatch):
    """Each is checked with no weight in the others, so one program serves for them all."""

    def wrong(block):
        return block._replace(gram=block.gram.at[1, 2].multiply(1.001))

    for name in ("levels_block", "track_block", "matched_block"):
        planted(monkeypatch, blocks, name, wrong)
    planted(
        monkeypatch,
        curvature,
        "normalized_block",
        lambda x: x._replace(gradient=1.001 * x.gradient),
    )
    names = ("levels", "fractional levels", "track", "template", "normalized")
    assert failures() >= {f"the {name} block" for name in names}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("module", "name", "flaw", "expected"),
    [
        (step.Step, "covariance", lambda x: 1.001 * x, "the shared parameters"),
        (evidence, "_rows", lambda x: x._replace(gradient=-x.gradient), "the band's courses"),
        (
            blocks,
            "matched_block",
            lambda x: x._replace(gram=1.001 * x.gram),
            "the template block",
        ),
    ],
)
def test_an_error_above_the_blocks_is_caught_and_placed(monkeypatch, module, name, flaw, expected):
    planted(monkeypatch, module, name, flaw)
    found = failures()
    assert expected in found and "the track block" not in found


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
    assert CliRunner().invoke(commands, ["check-derivatives", "--points", "2"]).exit_code == 0
    result = CliRunner().invoke(
        commands, ["check-derivatives", "--model", f"{tmp_path}/mine.py:feed"]
    )
    assert result.exit_code == 1
    assert result.stdout.startswith("feed: FAILED against finite-differences")
