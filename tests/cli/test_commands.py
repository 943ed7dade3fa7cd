import json
import re
import shutil
import subprocess
import sys

import click
import pytest
from click.testing import CliRunner
from support import editing, run

from jaxpolcal.cli.commands import commands


def test_from_simulation_to_calibrated_data(tmp_path):
    size = "--band 1341 --channels 16 --subintegrations 24 --bins 256"
    assert run("simulate", "raw", *size.split(), cwd=tmp_path).returncode == 0
    solved = run("solve", "raw", "-o", "s.fits", cwd=tmp_path)
    assert solved.returncode == 0
    assert "passed over raw/truth.npz" in solved.stderr
    for expected in ("on-off-v", "receptor-angle", "χ²/ν", "depolarized", "ellipticity_0 (°)"):
        assert expected in solved.stdout
    assert run("apply", "s.fits", "raw", "-o", "out", cwd=tmp_path).returncode == 0

    shown = json.loads(run("show", "s.fits", "--json", cwd=tmp_path).stdout)
    assert (shown["channels"], shown["drift"]) == (16, {"differential_phase": 3})
    shown = json.loads(run("show", "out/1341MHz_psr000.ar", "--json", cwd=tmp_path).stdout)
    assert (shown["kind"], shown["calibrated"], shown["bins"]) == ("pulsar", "van04e18", 256)
    plain = run("show", "s.fits", cwd=tmp_path, env={"PYTHONIOENCODING": "ascii"})
    assert "valid channels" in plain.stdout

    again = run("solve", "raw", "-o", "s.fits", cwd=tmp_path)
    assert again.returncode == 1
    assert again.stderr.endswith("error: s.fits: already exists; --overwrite replaces it\n")


def test_an_error_is_one_line(tmp_path):
    result = run("show", "absent.fits", cwd=tmp_path)
    assert (result.returncode, result.stderr) == (1, "error: absent.fits: no such file\n")


@pytest.mark.slow
def test_demo(tmp_path):
    result = run("demo", cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    assert "<h1>Usable</h1>" in (tmp_path / result.stdout.split()[-1]).read_text("utf-8")
    assert (tmp_path / "jaxpolcal-demo/demo.png").read_bytes().startswith(b"\x89PNG")
    assert len(list((tmp_path / "jaxpolcal-demo/calibrated").iterdir())) == 32
    before, after = (line.split() for line in result.stderr.strip().splitlines()[-2:])
    assert abs(float(after[1])) < 4 * float(after[3]) and float(after[-2]) < float(before[-2]) / 2


@pytest.mark.parametrize("name", commands.commands)
def test_help_has_examples_that_parse(name):
    text = CliRunner().invoke(commands, [name, "--help"]).output
    examples = [line.split()[2:] for line in text.split("Examples:")[1].strip().splitlines()]
    assert examples
    for arguments in examples:
        assert isinstance(commands.commands[name].make_context(name, arguments), click.Context)


@pytest.mark.parametrize("arguments", [["--help"], ["solve", "--help"], ["show"]])
def test_light_commands_do_not_import_jax(solution_file, arguments):
    arguments = [*arguments, str(solution_file)] if arguments == ["show"] else arguments
    command = [sys.executable, "-X", "importtime", "-m", "jaxpolcal", *arguments]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "jax" not in [line.split("|")[-1].strip() for line in result.stderr.splitlines()]


@pytest.mark.slow
@pytest.mark.parametrize("damage", ["FD_POLN", "OBS_MODE", "noise"])
@pytest.mark.parametrize(
    "words",
    [
        "show BAD",
        "report BAD -o out",
        "convert BAD -o out",
        "template BAD -o out",
        "plot BAD -o out",
        "fluxcal BAD -o out",
        "apply BAD BAD -o out",
        "simulate out --profile BAD",
    ],
)
def test_no_message_advises_what_cannot_help(night, solution_file, tmp_path, words, damage):
    for source in (night / "1341MHz_psr000.ar", solution_file):
        with editing(bad := tmp_path / shutil.copy(source, tmp_path)) as units:
            units[0].header[damage] = "WRONG"
        if damage == "noise":
            bad.write_bytes(bytes(range(256)) * 20)
        name, *rest = (str({"BAD": bad, "out": tmp_path / "out"}.get(x, x)) for x in words.split())
        message = str(CliRunner().invoke(commands, [name, *rest]).exception)
        own = {flag for item in commands.commands[name].params for flag in item.opts}
        assert set(re.findall(r"--[a-z-]+", message)) <= own and "psrconv" not in message


def test_plot_takes_overrides(night, tmp_path):
    with editing(bad := tmp_path / shutil.copy(night / "1341MHz_psr000.ar", tmp_path)) as units:
        units[0].header["FD_POLN"] = "WRONG"
    words = ["plot", str(bad), "-o", str(tmp_path / "p.png")]
    assert "--set FD_POLN" in str(CliRunner().invoke(commands, words).exception)
    assert CliRunner().invoke(commands, [*words, "--set", "FD_POLN=LIN"]).exit_code == 0
