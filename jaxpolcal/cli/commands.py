"""Each command passes its options to the public function of the same name."""

import json
from typing import Any

import click

import jaxpolcal

overwrite = click.option("--overwrite", is_flag=True, help="Replace outputs that exist.")


def examples(*lines: str) -> str:
    return "\b\nExamples:\n" + "\n".join(f"  jaxpolcal {line}" for line in lines)


def given(options: dict[str, Any]) -> dict[str, Any]:
    """Leaves defaults to the function, so that each is stated once."""
    return {name: value for name, value in options.items() if value not in (None, ())}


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
        "solve maser.csv --model single -o solution.fits",
    )
)
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True)
@click.option(
    "-o",
    "--output",
    metavar="FILE",
    required=True,
    help="The solution. Several bands go to NAME.1341MHz.fits and so on.",
)
@click.option(
    "--model",
    metavar="NAME",
    help="phenomenological (the default), or single for an ideal feed.",
)
@click.option(
    "--assume",
    metavar="NAME",
    multiple=True,
    help="What fixes the boost along V: candle-v, diode-v, source-v[:SOURCE] or "
    "equal-ellipticity. What fixes the rotation about V: receptor-angle, diode-angle or "
    "zero-phase. Repeat it for both. By default, the first of each that the data allow.",
)
@click.option(
    "--drift",
    metavar="NAME:ORDER",
    multiple=True,
    help="A polynomial in time for gain, gamma or phi, or none. "
    "By default phi:3 for a track of over two hours.",
)
@overwrite
def solve(**options: Any) -> None:
    """Fit the instrument's response in every channel.

    Each INPUT is a file or a folder: PSRFITS observations of a pulsar, the noise diode and a flux
    calibrator, told apart by their headers; or a table (CSV or ECSV) with the columns
    parallactic_angle and either I, Q, U, V or Q/I, U/I, V/I.
    """
    for solution in jaxpolcal.solve(**given(options), progress=True):
        click.echo(f"\n{solution}")


@commands.command(epilog=examples("apply solution.fits night/*.ar -o calibrated/"))
@click.argument("solution")
@click.argument("files", metavar="FILE...", nargs=-1, required=True)
@click.option("-o", "--output", metavar="FOLDER", required=True, help="Where to write.")
@overwrite
def apply(**options: Any) -> None:
    """Write calibrated copies of archives, under the same names.

    SOLUTION is a file from solve or from PSRCHIVE. For several bands, give the name that solve
    was given. Each FILE is a raw archive or a folder of them.
    """
    paths = jaxpolcal.apply(**given(options), progress=True)
    click.echo(f"wrote {len(paths)} file(s) in {options['output']}")


@commands.command(epilog=examples("show solution.fits", "show night/psr000.ar --json"))
@click.argument("file")
@click.option("--json", "as_json", is_flag=True, help="Print JSON, with angles in radians.")
def show(file: str, as_json: bool) -> None:
    """Summarise a solution or an archive."""
    from jaxpolcal.report.summary import render

    description = jaxpolcal.show(file)
    click.echo(json.dumps(description, indent=2) if as_json else render(description))


@commands.command(
    epilog=examples(
        "simulate night/",
        "simulate small/ --band 1341 --channels 16 --subintegrations 24 --bins 256",
        "simulate real/ --profile J0437.fits --solution receiver.pcm",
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
@click.option("--profile", metavar="FILE", help="A calibrated archive to take the pulse from.")
@click.option("--solution", metavar="FILE", help="A solution to take the instrument from.")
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
    """Simulate, solve, apply and plot a small run.

    It all goes in FOLDER, which is jaxpolcal-demo by default.
    """
    click.echo(f"The fit beside the truth: {jaxpolcal.demo(**given(options), progress=True)}")
