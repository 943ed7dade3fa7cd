"""Every released name, keyword, attribute, command and flag is still accepted."""

import dataclasses
import inspect

import numpy as np
import pytest
from released.interface import HERE, describe_commands, describe_signature, make_examples, records

import jaxpolcal

INTERFACES = records("interface.json")
EXAMPLES = HERE / "0.1.0-4c2b70d"  # which has a file for each kind of object

every_release = pytest.mark.parametrize("release", INTERFACES)


def every(part):
    return [(release, name) for release, x in INTERFACES.items() for name in x.get(part, ())]


@pytest.fixture(scope="module")
def examples():
    return make_examples(EXAMPLES)


@every_release
def test_names(release):
    for name in INTERFACES[release]["names"]:
        assert name in jaxpolcal.__all__
        assert getattr(jaxpolcal, name) is not None
    for name, value in INTERFACES[release]["statuses"].items():
        assert jaxpolcal.Status[name] == value


@pytest.mark.slow
@pytest.mark.parametrize(("release", "owner"), every("attributes"))
def test_attributes(examples, release, owner):
    for name in INTERFACES[release]["attributes"][owner]:
        assert hasattr(examples[owner], name), name


@pytest.mark.slow
@pytest.mark.parametrize(("release", "owner"), every("fields"))
def test_a_named_tuple_unpacks_as_it_did(examples, release, owner):
    assert list(examples[owner]._fields) == INTERFACES[release]["fields"][owner]


@pytest.mark.slow
@pytest.mark.parametrize(("release", "name"), every("signatures"))
def test_arguments_keep_their_names_places_and_defaults(examples, release, name):
    owner, _, attribute = name.rpartition(".")
    function = getattr(examples[owner] if owner else jaxpolcal, attribute)
    released, present = INTERFACES[release]["signatures"][name], describe_signature(function)
    for key, parameter in released.items():
        assert parameter["position"] in (None, present[key]["position"]), key
        assert parameter["default"] in (None, present[key]["default"]), key
    inspect.signature(function).bind(**dict.fromkeys(released))  # nothing new is required


@pytest.mark.slow
@every_release
def test_every_option_is_accepted_at_its_released_default(release, tmp_path):
    options, table = INTERFACES[release]["options"], HERE / release / "table.csv"
    (found,) = jaxpolcal.solve(table, **options)
    np.testing.assert_array_equal(found.values, jaxpolcal.solve(table)[0].values)
    assert jaxpolcal.Objective(table, **options).start
    (tmp_path / "runs.txt").write_text("absent")
    assert len(jaxpolcal.batch(tmp_path / "runs.txt", tmp_path / "out", **options)) == 1
    options = {name: value for name, value in options.items() if name not in ("paper", "bins")}
    site = {"declination": -47, "latitude": -33, "signal_to_noise": 30}
    assert jaxpolcal.forecast(np.linspace(-3, 3, 12), **site, **options).valid.all()


@every_release
def test_a_solution_can_be_built_from_its_released_fields(release):
    solution = jaxpolcal.load_solution(HERE / release / "track.fits")
    fields = {
        name: getattr(solution, name) for name in INTERFACES[release]["signatures"]["Solution"]
    }
    for rebuilt in (jaxpolcal.Solution(**fields), jaxpolcal.Solution(*fields.values())):
        assert str(rebuilt) == str(solution)
    annotated = dataclasses.replace(solution, notes=(*solution.notes, "windy"), assumptions=())
    assert (annotated.notes, annotated.assumptions) == ((*solution.notes, "windy"), ())


@every_release
def test_the_simulator_gives_all_of_its_truth(release, truth):
    assert set(INTERFACES[release]["truth"]) <= set(truth)


@pytest.mark.parametrize(("release", "command"), every("commands"))
def test_commands_and_flags(release, command):
    released, present = INTERFACES[release]["commands"][command], describe_commands()[command]
    for flag, before in released.items():
        now = present[flag]
        assert now["takes"] == before["takes"] or now["takes"] == "text", flag
        assert (now["takes"] == "nothing") == (before["takes"] == "nothing"), flag
        assert now["many"] or not before["many"], flag
        assert now["takes"] != "choice" or set(before["choices"]) <= set(now["choices"]), flag
    required = {flag for flag, now in present.items() if now["required"]}
    assert required <= {flag for flag, before in released.items() if before["required"]}
