"""The commands that simulate, and check a model."""

from typing import Any

import click

import jaxpolcal
from jaxpolcal.cli.common import (
    examples,
    given,
    overwrite,
    own_terms,
)
from jaxpolcal.cli.fit_options import flag
from jaxpolcal.fitting.options import Declaration


@click.command(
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


@click.command(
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


@click.command(epilog=examples("demo", "demo somewhere/ --overwrite"))
@click.argument("folder", required=False)
@overwrite
def demo(**options: Any) -> None:
    """Simulate, solve, apply and report on a small run.

    It all goes in FOLDER, which is jaxpolcal-demo by default.
    """
    click.echo(f"The report: {jaxpolcal.demo(**given(options), progress=True)}")
