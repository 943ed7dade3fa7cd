"""The public interface and a loaded file's content as plain data, to record and to compare."""

import dataclasses
import inspect
import json
from pathlib import Path

import click
import jax
import numpy as np
from astropy.io import fits
from support import profiles, units_table

import jaxpolcal
from jaxpolcal.cli.commands import commands

DERIVED = (
    *("valid", "smoothed", "in_diode_units", "pulse_phase", "tracked", "parameters", "errors"),
    *("correlation", "aic", "bic", "leakage", "position_angle_error"),
    *("response_error", "verdict", "concerns"),
)
PULSAR = "night/1341MHz_psr010.ar"
HERE = Path(__file__).parent


def records(name):
    """That JSON file of each release that has it, by the release's folder."""
    paths = sorted(HERE.glob(f"*/{name}"))
    return {path.parent.name: json.loads(path.read_text()) for path in paths}


def model_of(folder, name):
    return f"{folder}/sag.py:sag" if name == "own-model" else None


def calibrated(solution, files, output, **options):
    """The profiles (rows, 4, channels, bins) and weights (rows, channels) that `apply` writes."""
    values, weights = [], []
    for path in jaxpolcal.apply(solution, files, output, **options):
        with fits.open(path, memmap=False) as units:
            values.append(profiles(units))
            weights.append(units_table(units)[0]["DAT_WTS"])
    return np.concatenate(values), np.concatenate(weights)


def make_examples(folder):
    """One of each kind of object that the package takes or returns."""
    solution, ionosphere, pattern = (
        jaxpolcal.load_solution(folder / f"{name}.fits")
        for name in ("track", "ionosphere", "pattern")
    )
    prepared = jaxpolcal.prepare(folder / "table.csv")
    with jax.enable_x64(True):
        fitted = jax.eval_shape(jaxpolcal.fit, prepared.measurements)  # which compiles nothing
    return {
        "Solution": solution,
        "Solution.residuals": solution.residuals,
        "Solution.receiver": solution.receiver,
        "Solution.variations[0]": solution.variations[0],
        "Solution.sky_rotation": ionosphere.sky_rotation,
        "Solution.trends[0]": pattern.trends[0],
        "FluxScale": jaxpolcal.load_flux_scale(folder / "flux.fluxcal"),
        "Objective": jaxpolcal.Objective(folder / "table.csv"),
        "Prepared": prepared,
        "Measurements": prepared.measurements,
        "Series": next(iter(prepared.measurements.sources.values())),
        "Fitted": fitted,
        "Algebraic": jaxpolcal.Algebraic(),
        "Phenomenological": jaxpolcal.Phenomenological(),
        "Coordinates": jaxpolcal.Coordinates(),
        "Observations": jaxpolcal.Observations(None, None),
        "Response": jaxpolcal.Response(jaxpolcal.phenomenological, jaxpolcal.Phenomenological()),
        "SkippedFiles": jaxpolcal.SkippedFiles([]),
        "Status.OK": jaxpolcal.Status.OK,
        "check_derivatives()": jaxpolcal.check_derivatives(points=1),
    }


def public_attributes(example):
    """Those that jaxpolcal defines, without the ones inherited from Python's own types."""
    inherited = {name for kind in (str, tuple, Exception) for name in dir(kind)}
    return [name for name in dir(example) if name[0] != "_" and name not in inherited]


def describe_signature(function):
    """How each named parameter may be passed, and its default."""
    return {
        name: {
            "position": k if parameter.kind is parameter.POSITIONAL_OR_KEYWORD else None,
            "default": None if parameter.default is parameter.empty else repr(parameter.default),
        }
        for k, (name, parameter) in enumerate(inspect.signature(function).parameters.items())
        if parameter.kind is not parameter.VAR_KEYWORD
    }


def describe_commands():
    """Each command's flags and arguments, with what they take."""
    described = {}
    for name, command in {"": commands, **commands.commands}.items():
        described[name] = {
            flag: {
                "takes": "nothing" if getattr(item, "is_flag", False) else item.type.name,
                "many": item.multiple or item.nargs == -1,
                "required": item.required,
                "choices": list(item.type.choices) if isinstance(item.type, click.Choice) else [],
            }
            for item in command.params
            for flag in item.opts + item.secondary_opts
        }
    return described


def flatten(prefix, value):
    """Every array and number within a solution or a flux scale, by its path."""
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value) if field.name != "response"]
        if isinstance(value, jaxpolcal.Solution):
            names += [name for name in DERIVED if hasattr(jaxpolcal.Solution, name)]
        parts = {name: getattr(value, name) for name in names}
    elif hasattr(value, "_asdict"):
        parts = value._asdict()
    elif isinstance(value, dict):
        parts = value
    elif isinstance(value, tuple) and value and isinstance(value[0], tuple):
        parts = dict(enumerate(value))
    else:
        return {prefix: np.asarray("None" if value is None else value)}
    return {
        path: array
        for name, part in parts.items()
        for path, array in flatten(f"{prefix}/{name}", part).items()
    }
