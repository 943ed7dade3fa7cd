import re
import shlex
from pathlib import Path

import api_reference
import jax
import pytest
from click.testing import CliRunner
from support import SMALL

import jaxpolcal
from jaxpolcal.cli.commands import commands

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def command_lines(text):
    lines = (shlex.split(line, comments=True) for line in text.splitlines())
    return [words[1:] for words in lines if words[:1] == ["jaxpolcal"]]


def test_the_api_reference_is_current():
    assert api_reference.PAGE.read_text("utf-8") == api_reference.page()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere_and_commands_parse(page):
    for target, _, anchor in (
        x.partition("#") for x in re.findall(r"\]\((?!http)(\S+?)\)", page.read_text("utf-8"))
    ):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text("utf-8").lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", x).replace(" ", "-") for x in titles]
    for language, text in examples(page):
        for name, *words in command_lines(text) if language == "sh" else []:
            commands.commands[name].make_context(name, words)


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_each_example_of_the_workbench_runs(tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    request.addfinalizer(lambda: jax.config.update("jax_enable_x64", False))
    jaxpolcal.simulate("night", **SMALL | {"aliasing": True})
    monkeypatch.syspath_prepend(tmp_path)
    names = {}
    for language, text in examples(ROOT / "docs/workbench.md"):
        if file := re.match(r"# (\w+\.py)", text):
            Path(file[1]).write_text(text)
        elif language == "python":
            exec(text, names)
        for words in command_lines(text) if language == "sh" else []:
            words = [str(x) for w in words for x in (sorted(Path().glob(w)) if "*" in w else [w])]
            result = CliRunner().invoke(commands, words)
            assert result.exit_code == 0, (words, result.exception)
    rate = names["turned"].terms["rate"]
    assert abs(rate.values - 0.02) < 4 * rate.errors and names["gain"] > 5
    assert (names["trained"].valid == names["solution"].valid).all()
    assert names["solution"].verdict == "Usable"
    assert names["same"].valid.all() and names["robust"].valid.all()
    assert all(jax.numpy.isfinite(slope).all() for slope in names["slopes"])
    assert names["scatter"] == pytest.approx(names["both"].errors["ellipticity_0"][0], rel=0.25)
