"""The flags of a fit's options, made from their declarations."""

from collections.abc import Callable
from functools import partial
from typing import Any

import click

from jaxpolcal.fitting.options import DECLARATIONS, Declaration


def flags(*names: str) -> Callable:
    """A decorator that gives a command the flags of those options."""

    def decorate(command: Callable) -> Callable:
        for name in reversed(names):
            command = flag(name, DECLARATIONS[name])(command)
        return command

    return decorate


def flag(name: str, declared: Declaration) -> Callable:
    spelling = declared.flag or "--" + name.replace("_", "-")
    option = partial(click.option, spelling, name, help=declared.help, metavar=declared.metavar)
    if declared.choices:
        return option(type=click.Choice(declared.choices))
    if declared.metavar is None:
        return option(is_flag=True, default=None)
    if "=" in declared.metavar:
        return option(multiple=True, callback=partial(_mapping, declared))
    if declared.read in (str, float):
        return option(type=declared.read, multiple=declared.repeated)
    return option(callback=partial(_value, declared))


def _value(declared: Declaration, _: click.Context, __: click.Parameter, text: str | None) -> Any:
    try:
        return None if text is None else declared.read(text)
    except ValueError:
        raise click.BadParameter(f"it must be {declared.metavar}. {declared.help}") from None


def _mapping(
    declared: Declaration, _: click.Context, __: click.Parameter, items: tuple[str, ...]
) -> dict[str, Any] | None:
    try:
        pairs = (item.split("=", 1) for item in items)
        return {key.strip(): declared.read(text) for key, text in pairs} or None
    except ValueError:
        raise click.BadParameter(f"each must be {declared.metavar}") from None
