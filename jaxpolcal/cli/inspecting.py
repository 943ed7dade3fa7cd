"""The commands that describe, draw and compare."""

import json
from typing import Any

import click

import jaxpolcal
from jaxpolcal.cli.common import (
    examples,
    given,
    output,
    overwrite,
)
from jaxpolcal.cli.fit_options import flags


@click.command(epilog=examples("report solution.fits -o report.html"))
@click.argument("solution")
@output("FILE", "The web page, which needs no other file.")
@overwrite
def report(**options: Any) -> None:
    """Say whether a solution is usable, and show the evidence."""
    click.echo(f"wrote {jaxpolcal.write_report(**options)}")


@click.command(
    epilog=examples(
        "plot solution.fits -o figures/ --format pdf",
        "plot solution.fits --figure stokes --channel 31 -o stokes.svg",
        "plot may.fits june.fits -o overlay.png",
        "plot calibrated/ -o profile.png",
        "plot calibrated/burst.sf --time 1.25 --dm 565 --rm 120 -o burst.png",
    )
)
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True)
@output("FOLDER|FILE", "A folder gets a file for each figure; a .png, .pdf or .svg gets them all.")
@click.option(
    "--figure",
    "figures",
    metavar="NAME",
    multiple=True,
    help="stokes, diode, instrument, profile, polarization, faraday, flux, terms or correlation. "
    "By default all that the input allows but the last two, and terms too if it has your own.",
)
@click.option("--channel", type=int, help="For the stokes figure. By default the middle one.")
@click.option(
    "--time", type=float, help="Of a burst: seconds into its file, at the top of the band."
)
@click.option("--dm", type=float, help="Of the burst. By default the file's.")
@click.option("--rm", type=float, help="By default a burst's is its file's; archives' is measured.")
@click.option("--seconds", type=float, help="How much to draw around it. [256 samples]")
@click.option("--format", type=click.Choice(["png", "pdf", "svg"]), help="In a folder. [png]")
@flags("cards")
@overwrite
def plot(**options: Any) -> None:
    """Draw the figures of van Straten (2004), or a burst.

    INPUT is a solution or a flux scale, or several to overlay; calibrated archives to be averaged;
    or a calibrated search-mode file with a burst.
    """
    figures = jaxpolcal.plot(**given(options))
    click.echo(f"drew {', '.join(figures)} in {options['output']}")


@click.command(epilog=examples("compare plain.fits elevation.fits"))
@click.argument("solutions", metavar="SOLUTION...", nargs=-1, required=True)
@click.option(
    "--by", type=click.Choice(["bic", "aic", "evidence"]), help="Which puts them in order. [bic]"
)
def compare(solutions: tuple[str, ...], **options: Any) -> None:
    """Rank fits to the same data by their evidence, AIC and BIC."""
    loaded = {path: jaxpolcal.load_solution(path) for path in solutions}
    table = jaxpolcal.compare(loaded, **given(options))
    click.echo("\n".join(table.pformat(max_lines=-1, max_width=-1)))


@click.command(epilog=examples("show solution.fits", "show night/psr000.ar --json"))
@click.argument("file")
@click.option("--json", "as_json", is_flag=True, help="Print JSON, with angles in radians.")
@flags("cards")
def show(file: str, as_json: bool, cards: dict | None) -> None:
    """Summarise a solution, a flux scale or an observation."""
    from jaxpolcal.solution.printing import render

    description = jaxpolcal.show(file, cards=cards)
    click.echo(json.dumps(description, indent=2) if as_json else render(description))
