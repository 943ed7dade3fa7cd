"""What the commands have in common."""

from collections.abc import Callable
from typing import Any

import click

from jaxpolcal.errors import SkippedFiles

overwrite = click.option("--overwrite", is_flag=True, help="Replace outputs that exist.")
own_model = click.option(
    "--model", metavar="FILE.py:NAME", help="The model of your own that the solution is in."
)


def output(metavar: str, text: str) -> Callable:
    return click.option("-o", "--output", metavar=metavar, required=True, help=text)


def examples(*lines: str) -> str:
    return "\b\nExamples:\n" + "\n".join(f"  jaxpolcal {line}" for line in lines)


def given(options: dict[str, Any]) -> dict[str, Any]:
    """Leaves defaults to the function, so that each is stated once."""
    return {name: value for name, value in options.items() if value not in (None, ())}


def pairs(flag: str, name: str, metavar: str, read: Callable[[str], Any], text: str) -> Callable:
    """An option that is repeated as KEY=VALUE, and becomes a dict."""

    def parse(_: click.Context, __: click.Parameter, items: tuple[str, ...]) -> dict | None:
        try:
            return {k.strip(): read(v) for k, v in (item.split("=", 1) for item in items)} or None
        except ValueError:
            raise click.BadParameter(f"each must be {metavar}") from None

    return click.option(flag, name, metavar=metavar, multiple=True, callback=parse, help=text)


def several(*decorators: Callable) -> Callable:
    def decorate(function: Callable) -> Callable:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return decorate


def summaries(records: list) -> str:
    return "\n".join(f"\n{record}" for record in records)


def run(job: Callable[[], list], describe: Callable[[list], str]) -> None:
    """Prints what a job did, even if it skipped some files."""
    try:
        click.echo(describe(job()))
    except SkippedFiles as error:
        click.echo(describe(error.results))
        raise
