"""One declaration gives the signatures, the docstrings and the flags."""

import inspect
from dataclasses import fields

import pytest

import jaxpolcal
from jaxpolcal.cli.commands import commands
from jaxpolcal.fitting.options import Options

CALLS = {
    "solve": lambda **x: jaxpolcal.solve("night", **x),
    "batch": lambda **x: jaxpolcal.batch("runs", "out", **x),
    "forecast": lambda **x: jaxpolcal.forecast([0], **x),
    "Objective": lambda **x: jaxpolcal.Objective("night", **x),
}


@pytest.mark.parametrize("name", CALLS)
def test_signatures_spell_out_every_option(name):
    function = getattr(jaxpolcal, name)
    parameters = inspect.signature(function).parameters
    documentation = (function.__init__ if name == "Objective" else function).__doc__
    assert "options" not in parameters
    for option in fields(Options):
        assert parameters[option.name].annotation == option.type
        assert f"\n    {option.name}: " in documentation


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize(("wrong", "right"), [("smoth", "smooth"), ("step", "steps")])
def test_a_misspelt_option_gets_the_nearest_name(name, wrong, right):
    with pytest.raises(jaxpolcal.CalibrationError, match=f"'{wrong}'; did you mean '{right}'"):
        CALLS[name](**{wrong: True})


def test_a_misspelt_keyword_is_still_a_type_error():
    with pytest.raises(TypeError, match="did you mean 'overwrite'"):
        jaxpolcal.solve("night", overwirte=True)


def test_flags_give_the_options_values():
    words = "in -o out --bins 3,7-9 --step diode --step 5 --no-reject --trim-edges 2 --paper"
    words += " --hold a=1 --prior b=0,0.5 --set *.ar:DM=3"
    given = commands.commands["solve"].make_context("solve", words.split()).params
    assert {option.name for option in fields(Options)} <= set(given)
    assert {key: value for key, value in given.items() if value not in (None, ())} == {
        **{"inputs": ("in",), "output": "out", "overwrite": False},
        **{"bins": [3, 7, 8, 9], "steps": ("diode", "5"), "reject": False, "trim_edges": 2.0},
        **{"paper": True, "hold": {"a": 1.0}, "prior": {"b": (0, 0.5)}, "cards": {"*.ar:DM": "3"}},
    }
