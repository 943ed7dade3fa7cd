"""The public interface and a loaded file's content as plain data, to record and to compare."""

import dataclasses
import inspect

import click
import numpy as np

import jaxpolcal
from jaxpolcal.cli.commands import commands

DERIVED = (
    *("valid", "smoothed", "in_diode_units", "pulse_phase", "tracked", "parameters", "errors"),
    *("correlation", "aic", "bic", "leakage", "position_angle_error"),
)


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
            names += DERIVED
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
