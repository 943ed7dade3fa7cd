"""What the commands have in common."""

from collections.abc import Callable
from typing import Any

import click

from jaxpolcal.errors import SkippedFiles

SOME_SKIPPED = 3  # the exit code; 1 is for a failure, and click takes 2

overwrite = click.option("--overwrite", is_flag=True, help="Replace outputs that exist.")
own_model = click.option(
    "--model", metavar="FILE.py:NAME", help="The model of your own that the solution is in."
)


def own_terms(text: str) -> Callable:
    return click.option("--term", "terms", metavar="FILE.py:NAME", multiple=True, help=text)


def output(metavar: str, text: str) -> Callable:
    return click.option("-o", "--output", metavar=metavar, required=True, help=text)


def examples(*lines: str) -> str:
    return "\b\nExamples:\n" + "\n".join(f"  jaxpolcal {line}" for line in lines)


def given(options: dict[str, Any]) -> dict[str, Any]:
    """Leaves defaults to the function, so that each is stated once."""
    found = {name: value for name, value in options.items() if value not in (None, ())}
    if isinstance(found.get("ionosphere"), tuple) and len(found["ionosphere"]) == 1:
        (found["ionosphere"],) = found["ionosphere"]  # as a batch's fingerprint has it
    return found


def summaries(records: list) -> str:
    return "\n".join(f"\n{record}" for record in records)


def listing(rows: list[dict[str, Any]]) -> str:
    """A table, whose rows need not all have every column."""
    names = list(dict.fromkeys(name for row in rows for name in row))
    lines = [[name.replace("_", " ") for name in names]]
    lines += [[str(row.get(name, "")) for name in names] for row in rows]
    widths = [max(map(len, column)) for column in zip(*lines)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def run(job: Callable[[], Any], describe: Callable[[Any], str]) -> None:
    """Prints what a job did, even if it skipped some files."""
    try:
        click.echo(describe(job()))
    except SkippedFiles as error:
        click.echo(describe(error.results))
        raise
