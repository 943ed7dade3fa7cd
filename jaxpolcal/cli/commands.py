"""Each command passes its options to the public function of the same name."""

import json
from collections import Counter
from pathlib import Path
from typing import Any

import click

import jaxpolcal
from jaxpolcal.cli.common import (
    SOME_SKIPPED,
    examples,
    given,
    output,
    overwrite,
    own_model,
    own_terms,
    run,
    summaries,
)
from jaxpolcal.cli.fit_options import flag, flags
from jaxpolcal.fitting.options import DECLARATIONS, OVERRIDING, Declaration
from jaxpolcal.formats.output import check_outputs


@click.group(
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog=examples(
        "demo",
        "solve night/ -o solution.fits",
        "apply solution.fits night/*.ar -o calibrated/",
    ),
)
@click.version_option(jaxpolcal.__version__)
def commands() -> None:
    """Polarimetric calibration for radio astronomy."""


@commands.command(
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
    run(lambda: jaxpolcal.solve(**given(options), progress=True), summaries)


@commands.command(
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
        lambda paths: f"wrote {len(paths)} file(s) in {options['output']}",
    )


@commands.command(
    epilog=examples(
        "batch archive/ -o recalibrated/",
        "batch runs.txt --scheduler tcp://127.0.0.1:8786 -o recalibrated/",
    )
)
@click.argument("runs", metavar="RUNS...", nargs=-1, required=True)
@output("FOLDER", "Gets a folder for each run, outcomes.csv and instrument.png.")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
@flags(*(name for name in DECLARATIONS if name != "each"))
@click.option("--overwrite", is_flag=True, help="Redo finished runs too.")
def batch(**options: Any) -> None:
    """Solve and apply many observing runs.

    RUNS is a tree, in which each folder that holds FITS files is a run, or a text file that lists
    such folders. Give the same command again to resume.
    """
    table = jaxpolcal.batch(**given(options), progress=True)
    outcomes = Counter(dict(zip(table["run"], table["outcome"])).values())
    tally = ", ".join(f"{count} {outcome}" for outcome, count in outcomes.items())
    click.echo(f"{tally}; see {Path(options['output'], 'outcomes.csv')}")
    if set(outcomes) != {"ok"}:
        raise SystemExit(1 if set(outcomes) == {"failed"} else SOME_SKIPPED)


@commands.command(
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
@flags("cards")
@overwrite
def fluxcal(**options: Any) -> None:
    """Measure the flux densities of the diode and the system.

    Each FILE is an observation of the diode on or off a standard candle, or a folder of them.
    """
    run(lambda: jaxpolcal.fluxcal(**given(options)), summaries)


@commands.command(epilog=examples("report solution.fits -o report.html"))
@click.argument("solution")
@output("FILE", "The web page, which needs no other file.")
@overwrite
def report(**options: Any) -> None:
    """Say whether a solution is usable, and show the evidence."""
    click.echo(f"wrote {jaxpolcal.write_report(**options)}")


@commands.command(
    epilog=examples(
        "plot solution.fits -o figures/ --format pdf",
        "plot solution.fits --figure stokes --channel 31 -o stokes.svg",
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
    help="stokes, diode, instrument, profile, flux, terms or correlation. By default all that the "
    "input allows but the last two, and terms too if it has any of your own.",
)
@click.option("--channel", type=int, help="For the stokes figure. By default the middle one.")
@click.option(
    "--time", type=float, help="Of a burst: seconds into its file, at the top of the band."
)
@click.option("--dm", type=float, help="Of the burst. By default the file's.")
@click.option("--rm", type=float, help="Of the burst. By default the file's.")
@click.option("--seconds", type=float, help="How much to draw around it. [256 samples]")
@click.option("--format", type=click.Choice(["png", "pdf", "svg"]), help="In a folder. [png]")
@flags("cards")
@overwrite
def plot(**options: Any) -> None:
    """Draw the figures of van Straten (2004), or a burst.

    INPUT is a solution, a flux scale, calibrated archives to be averaged, or a calibrated
    search-mode file with a burst.
    """
    figures = jaxpolcal.plot(**given(options))
    click.echo(f"drew {', '.join(figures)} in {options['output']}")


@commands.command(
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


@commands.command(epilog=examples("template solution.fits -o standard.fits"))
@click.argument("solution")
@output("FILE", "The template, as a calibrated archive.")
@click.option("--source", metavar="NAME", help="Which pulsar, if there are several.")
@click.option("--channels", type=int, help="By default one for each 5% of the frequency.")
@overwrite
def template(**options: Any) -> None:
    """Make a standard profile for solve --template from a solved track."""
    click.echo(f"wrote {jaxpolcal.make_template(**given(options))}")


@commands.command(epilog=examples("compare plain.fits elevation.fits"))
@click.argument("solutions", metavar="SOLUTION...", nargs=-1, required=True)
@click.option(
    "--by", type=click.Choice(["bic", "aic", "evidence"]), help="Which puts them in order. [bic]"
)
def compare(solutions: tuple[str, ...], **options: Any) -> None:
    """Rank fits to the same data by their evidence, AIC and BIC."""
    loaded = {path: jaxpolcal.load_solution(path) for path in solutions}
    table = jaxpolcal.compare(loaded, **given(options))
    click.echo("\n".join(table.pformat(max_lines=-1, max_width=-1)))


@commands.command(
    "check-derivatives",
    epilog=examples("check-derivatives", "check-derivatives --model mine.py:feed"),
)
@click.option(
    "--model",
    "models",
    metavar="NAME",
    multiple=True,
    help="As for solve. By default the paper's two.",
)
@own_terms("A term of your own to check too.")
@click.option(
    "--against",
    type=click.Choice(["phenomenological", "algebraic", "finite-differences"]),
    help="By default the paper's derivatives, if it has them for the model.",
)
@click.option("--points", type=int, help="How many to check. [10]")
@click.option("--seed", type=int, help="Of the points. [0]")
@click.option("--tolerance", type=float, help="Relative. [1e-10, or 1e-6 for finite differences]")
def check_derivatives(models: tuple[str, ...], **options: Any) -> None:
    """Check automatic derivatives, and exit with 1 on a mismatch."""
    models = models or ("phenomenological", "algebraic")[: 1 if options["terms"] else None]
    checks = [jaxpolcal.check_derivatives(model, **given(options)) for model in models]
    click.echo("\n".join(map(str, checks)))
    if not all(checks):
        raise SystemExit(1)


@commands.command(epilog=examples("show solution.fits", "show night/psr000.ar --json"))
@click.argument("file")
@click.option("--json", "as_json", is_flag=True, help="Print JSON, with angles in radians.")
@flags("cards")
def show(file: str, as_json: bool, cards: dict | None) -> None:
    """Summarise a solution, a flux scale or an observation."""
    from jaxpolcal.solution.printing import render

    description = jaxpolcal.show(file, cards=cards)
    click.echo(json.dumps(description, indent=2) if as_json else render(description))


@commands.command(
    epilog=examples(
        "simulate night/",
        "simulate small/ --band 1341 --channels 16 --subintegrations 24 --bins 256",
        "simulate real/ --profile J0437.fits --solution receiver.pcm",
        "simulate sagging/ --model sag.py:sag --parameter squint=0.05",
    )
)
@click.argument("folder")
@click.option(
    "--band",
    "bands",
    metavar="MHZ",
    type=float,
    multiple=True,
    help="The centre of a 64 MHz band; repeat it for more. [1341, 1405]",
)
@click.option("--channels", type=int, help="In each band. [128]")
@click.option("--subintegrations", type=int, help="Of the pulsar, a file each. [97]")
@click.option("--bins", type=int, help="Of pulse phase. [2048]")
@click.option("--hours", type=float, help="The length of the track. [8]")
@click.option("--signal-to-noise", type=float, help="Of the pulse peak in one bin. [50]")
@click.option("--circular", is_flag=True, help="Circular feeds.")
@click.option("--drift/--no-drift", default=True, help="A cubic drift in differential phase.")
@click.option("--aliasing/--no-aliasing", default=True, help="Depolarized band edges.")
@click.option("--self-noise", is_flag=True, help="Sources add to the noise, as bright ones do.")
@click.option("--jitter", type=float, help="The fraction by which the pulse varies. [0]")
@click.option("--jitter-bandwidth", type=float, help="MHz over which jitter is correlated. [inf]")
@click.option("--interference", type=float, help="The fraction of cells with a burst. [0]")
@click.option("--step", type=float, help="Degrees by which phi jumps, an hour after transit. [0]")
@click.option("--resets", is_flag=True, help="phi takes a random value before each diode scan.")
@click.option("--winding", type=float, help="Degrees an hour added to the drift of phi. [0]")
@click.option(
    "--ionosphere",
    metavar="RM",
    type=float,
    multiple=True,
    help="In rad/m^2. Repeat it for values spread evenly over the track. [0]",
)
@click.option("--clock", type=float, help="Minutes by which the recorded time is early. [0]")
@click.option("--nulling", type=float, help="The fraction of files without a pulse. [0]")
@click.option("--profile", metavar="FILE", help="A calibrated archive to take the pulse from.")
@click.option("--solution", metavar="FILE", help="A solution to take the instrument from.")
@click.option("--model", metavar="NAME", help="A model to record through, as for solve.")
@own_terms("A term of your own to record through.")
@flag(
    "parameters",
    Declaration(
        "Values of its parameters, and the terms' amplitudes.",
        "NAME=VALUE",
        read=float,
        flag="--parameter",
    ),
)
@click.option("--seed", type=int, help="Of all that is random. [0]")
@overwrite
def simulate(**options: Any) -> None:
    """Write a simulated observing run and its truth.

    The default is the setting of van Straten (2004), section 5, and takes 450 MB.
    """
    jaxpolcal.simulate(**given(options), progress=True)
    click.echo(f"wrote a simulated run and truth.npz in {options['folder']}")


@commands.command(epilog=examples("demo", "demo somewhere/ --overwrite"))
@click.argument("folder", required=False)
@overwrite
def demo(**options: Any) -> None:
    """Simulate, solve, apply and report on a small run.

    It all goes in FOLDER, which is jaxpolcal-demo by default.
    """
    click.echo(f"The report: {jaxpolcal.demo(**given(options), progress=True)}")
