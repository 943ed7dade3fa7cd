"""The commands that solve and calibrate one night."""

from collections import Counter
from pathlib import Path
from typing import Any

import click

import jaxpolcal
from jaxpolcal.cli.common import (
    examples,
    given,
    listing,
    output,
    overwrite,
    own_model,
    own_terms,
    run,
    summaries,
)
from jaxpolcal.cli.fit_options import flags
from jaxpolcal.fitting.options import DECLARATIONS, OVERRIDING
from jaxpolcal.formats.output import check_outputs


@click.command(
    epilog=examples(
        "solve night/ -o solution.fits",
        "solve *.ar *.cf --assume diode-v --drift phi:2,gain:1 -o solution.fits",
        "solve cal.cf -o diode.fits",
        "solve J0437_*.ar --template standard.fits --each -o solutions/",
        "solve maser.csv --model single -o solution.fits",
    )
)
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True)
@output("FILE", "The solution. Several bands go to NAME.1341MHz.fits and so on.")
@flags(*DECLARATIONS)
@overwrite
def solve(**options: Any) -> None:
    """Fit the instrument's response in every channel.

    Each INPUT is a file or a folder: PSRFITS observations of a pulsar, the noise diode and a flux
    calibrator, told apart by their headers; or a table (CSV or ECSV) with the columns
    parallactic_angle and either I, Q, U, V or Q/I, U/I, V/I.
    """
    describe = _solution_table if options["each"] else summaries
    run(lambda: jaxpolcal.solve(**given(options), progress=True), describe)


def _solution_table(solutions: list) -> str:
    """A row for each, and then each concern once."""
    from jaxpolcal.solution.summary import describe_solution

    rows, concerns = [], dict[str, list[str]]()
    for solution in solutions:
        shown, name = describe_solution(solution), Path(solution.inputs[0]).name
        misfit, error = shown["reduced_chi_squared"], shown["response_error"]
        change = shown.get("rm_change")
        rows.append(
            {
                "file": name,
                "MJD": f"{solution.epoch:.4f}",
                "channels": f"{shown['valid_channels']} of {shown['channels']}",
                "χ²/ν": f"{misfit:.2f}" if misfit else "",
                "error": f"{error:.2%}" if error else "",
                "RM change": "{value:+.3f} ± {error:.3f}".format(**change) if change else "",
                "verdict": shown["verdict"],
            }
        )
        for concern in shown["concerns"]:
            concerns.setdefault(concern, []).append(name)
    lines = [
        f"{names[0]}{f' and {len(names) - 1} more' if names[1:] else ''}: {concern}"
        for concern, names in concerns.items()
    ]
    return "\n".join([listing(rows), *lines])


@click.command(
    epilog=examples(
        "apply solution.fits night/*.ar -o calibrated/",
        "apply cal.cf psr.ar -o calibrated/",
        "apply feed.fits psr.ar --diode cal.cf -o calibrated/",
        "apply database.txt *.ar -o calibrated/",
        "apply cal.sf burst.sf --from 12 --to 14 -o calibrated/",
        "apply none *.ar -o corrected/",
        "apply meerkat.jones *.ar -o calibrated/",
        "apply solution.fits night/ --flux hydra.fluxcal -o calibrated/",
    )
)
@click.argument("solution")
@click.argument("files", metavar="FILE...", nargs=-1, required=True)
@output("FOLDER", "Where to write.")
@click.option("--diode", metavar="FILE", help="Take gain and phase from this raw observation.")
@click.option(
    "--flux",
    metavar="FILE|none",
    help="A flux scale from fluxcal, or a table of the diode's, to give mJy.",
)
@click.option(
    "--diode-from-flux",
    is_flag=True,
    help="With an ideal feed, take the diode's power in each receptor from the flux scale.",
)
@click.option(
    "--ignore",
    metavar="age|time|position|instrument",
    multiple=True,
    help="Choose calibrators even if they differ in this. Only a feed or flux scale has an age.",
)
@click.option("--from", "start", metavar="SECONDS", type=float, help="Of a search-mode file.")
@click.option("--to", "stop", metavar="SECONDS", type=float, help="Whole rows are kept.")
@click.option("--again", is_flag=True, help="Correct files that are already calibrated.")
@click.option("--no-projection", is_flag=True, help="Leave the feed's basis and the projection in.")
@click.option("--flag-rejected", is_flag=True, help="Flag the cells that solve rejected.")
@own_model
@own_terms("A term of your own that the solution has.")
@flags(*OVERRIDING)
@overwrite
def apply(no_projection: bool, **options: Any) -> None:
    """Write calibrated copies of archives, under the same names.

    SOLUTION is a file from solve or from PSRCHIVE. For several bands, give the name that solve
    was given. It may also be a raw observation of the diode, to assume an ideal feed, or a folder
    of calibrators or a database.txt to choose from; a text table of Jones matrices; or `none`,
    to undo only the backend, the feed's basis and the projection. Each FILE is a raw fold- or
    search-mode file, or a folder of them.
    """
    if no_projection and options["projection"]:
        raise click.UsageError("--projection and --no-projection exclude each other")
    if no_projection:
        options["projection"] = False
    run(
        lambda: jaxpolcal.apply(**given(options), progress=True),
        lambda paths: f"wrote {len(paths)} file(s) in {options['output']}{_incomplete(paths)}",
    )


def _incomplete(written: Any) -> str:
    counts = Counter(text for own in written.shortfalls for text in own)
    each = ", ".join(f"{count} with {text}" for text, count in counts.items())
    return each and f"; {sum(map(bool, written.shortfalls))} left incomplete: {each}"


@click.command(
    epilog=examples(
        "fluxcal hydra_on.cf hydra_off.cf -o hydra.fluxcal",
        "fluxcal night/ --method fixed-gain --candle 1.25,-0.45 -o mine.fluxcal",
    )
)
@click.argument("files", metavar="FILE...", nargs=-1, required=True)
@output("FILE", "The flux scale. Several bands or epochs go to NAME.1341MHz.fluxcal and so on.")
@click.option(
    "--method",
    type=click.Choice(["variable-gain", "fixed-gain"]),
    help="Whether the gain may change between pointings. [variable-gain]",
)
@click.option(
    "--candle",
    metavar="NAME|A0,A1,...",
    help="The candle's name, or the coefficients of log10(S/Jy) in powers of log10(GHz). "
    "By default from the header's name or position.",
)
@click.option(
    "--feed",
    metavar="SOLUTION",
    help="Allow for receptors that are not orthogonal. By default a solution among the files does.",
)
@flags("cards")
@overwrite
def fluxcal(**options: Any) -> None:
    """Measure the flux densities of the diode and the system.

    Each FILE is an observation of the diode on or off a standard candle, or a folder of them.
    """
    run(lambda: jaxpolcal.fluxcal(**given(options)), summaries)


@click.command(
    epilog=examples(
        "template solution.fits -o standard.fits",
        "template calibrated/*.ar --denoise -o standard.fits",
    )
)
@click.argument("solution", metavar="INPUT...", nargs=-1, required=True)
@output("FILE", "The template, as a calibrated archive.")
@click.option("--source", metavar="NAME", help="Which pulsar, if there are several.")
@click.option("--channels", type=int, help="By default one for each 5% of the frequency.")
@click.option("--denoise", is_flag=True, help="Filter out the harmonics that hold only noise.")
@flags("cards")
@overwrite
def template(**options: Any) -> None:
    """Make a standard profile for toa, solve --template and PSRCHIVE's pat.

    INPUT is the solution of a track; or calibrated archives or folders of them, which are aligned
    and added up without their Faraday rotation.
    """
    click.echo(f"wrote {jaxpolcal.make_template(**given(options))}")


@click.command(
    epilog=examples(
        "convert solution.fits --to bri00e19 -o britton.fits",
        "convert solution.fits --to jones -o table.txt",
    )
)
@click.argument("solution")
@output("FILE", "The converted solution.")
@click.option(
    "--to", metavar="NAME", help="Any model of seven parameters; or jones, for a text table."
)
@click.option("--dataerr", is_flag=True, help="Give FEEDPAR the column DATAERR instead of COVAR.")
@own_model
@own_terms("A term of your own that the solution has.")
@overwrite
def convert(
    solution: str,
    to: str | None,
    dataerr: bool,
    model: str | None,
    terms: tuple[str, ...],
    output: str,
    overwrite: bool,
) -> None:
    """Save a solution in another model, with its covariance."""
    check_outputs([Path(output)], overwrite, [Path(solution)])
    loaded = jaxpolcal.load_solution(solution, model, terms=terms)
    format: Any = "jones" if to == "jones" else None
    converted = loaded.convert(to) if to and not format else loaded
    converted.save(output, covariance=not dataerr, format=format, overwrite=overwrite)
    click.echo(f"wrote {output}")
