"""Every released name, keyword, attribute, command and flag is still accepted."""

import dataclasses
import inspect
import json
from pathlib import Path

import numpy as np
import pytest
from released.interface import describe_commands, describe_signature

import jaxpolcal

RELEASE = Path(__file__).parent / "0.1.0"
INTERFACE = json.loads((RELEASE / "interface.json").read_text())


@pytest.fixture(scope="module")
def examples():
    solution = jaxpolcal.load_solution(RELEASE / "track.fits")
    return {
        "Solution": solution,
        "Solution.residuals": solution.residuals,
        "Solution.receiver": solution.receiver,
        "Solution.variations[0]": solution.variations[0],
        "FluxScale": jaxpolcal.load_flux_scale(RELEASE / "flux.fluxcal"),
        "Objective": jaxpolcal.Objective(RELEASE / "table.csv"),
        "Observations": jaxpolcal.Observations(None, None),
        "Response": jaxpolcal.Response(jaxpolcal.phenomenological, jaxpolcal.Phenomenological()),
        "SkippedFiles": jaxpolcal.SkippedFiles([]),
        "Status.OK": jaxpolcal.Status.OK,
        "check_derivatives()": jaxpolcal.check_derivatives(points=1),
    }


def test_names():
    for name in INTERFACE["names"]:
        assert name in jaxpolcal.__all__
        assert getattr(jaxpolcal, name) is not None
    for name, value in INTERFACE["statuses"].items():
        assert jaxpolcal.Status[name] == value


@pytest.mark.parametrize("owner", INTERFACE["attributes"])
def test_attributes(examples, owner):
    for name in INTERFACE["attributes"][owner]:
        assert hasattr(examples[owner], name), name


@pytest.mark.parametrize("name", INTERFACE["signatures"])
def test_arguments_keep_their_names_places_and_defaults(examples, name):
    owner, _, attribute = name.rpartition(".")
    function = getattr(examples[owner] if owner else jaxpolcal, attribute)
    released, present = INTERFACE["signatures"][name], describe_signature(function)
    for key, parameter in released.items():
        assert parameter["position"] in (None, present[key]["position"]), key
        assert parameter["default"] in (None, present[key]["default"]), key
    inspect.signature(function).bind(**dict.fromkeys(released))  # nothing new is required


def test_every_option_is_accepted_at_its_released_default(tmp_path):
    options = INTERFACE["options"]
    (found,) = jaxpolcal.solve(RELEASE / "table.csv", **options)
    np.testing.assert_array_equal(found.values, jaxpolcal.solve(RELEASE / "table.csv")[0].values)
    assert jaxpolcal.Objective(RELEASE / "table.csv", **options).start
    (tmp_path / "runs.txt").write_text("absent")
    assert len(jaxpolcal.batch(tmp_path / "runs.txt", tmp_path / "out", **options)) == 1
    options = {name: value for name, value in options.items() if name not in ("paper", "bins")}
    site = {"declination": -47, "latitude": -33, "signal_to_noise": 30}
    assert jaxpolcal.forecast(np.linspace(-3, 3, 12), **site, **options).valid.all()


def test_a_solution_can_be_built_from_its_released_fields(examples):
    solution = examples["Solution"]
    fields = {name: getattr(solution, name) for name in INTERFACE["signatures"]["Solution"]}
    for rebuilt in (jaxpolcal.Solution(**fields), jaxpolcal.Solution(*fields.values())):
        assert str(rebuilt) == str(solution)
    annotated = dataclasses.replace(solution, notes=(*solution.notes, "windy"), assumptions=())
    assert (annotated.notes, annotated.assumptions) == ((*solution.notes, "windy"), ())


def test_the_simulator_gives_all_of_its_truth(truth):
    assert set(INTERFACE["truth"]) <= set(truth)


@pytest.mark.parametrize("command", INTERFACE["commands"])
def test_commands_and_flags(command):
    released, present = INTERFACE["commands"][command], describe_commands()[command]
    for flag, before in released.items():
        now = present[flag]
        assert now["takes"] == before["takes"] or now["takes"] == "text", flag
        assert (now["takes"] == "nothing") == (before["takes"] == "nothing"), flag
        assert now["many"] or not before["many"], flag
        assert now["takes"] != "choice" or set(before["choices"]) <= set(now["choices"]), flag
    required = {flag for flag, now in present.items() if now["required"]}
    assert required <= {flag for flag, before in released.items() if before["required"]}
