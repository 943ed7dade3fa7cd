"""The commands that measure calibrated data."""

import math
from typing import Any

import click

import jaxpolcal
from jaxpolcal.cli.common import examples, given, listing, output, overwrite, run
from jaxpolcal.cli.fit_options import flags

_SHOWN = {
    "rm": "RM",
    "linear": "L/I",
    "circular": "V/I",
    "absolute_circular": "|V|/I",
    "position_angle": "PA",
    "flux": "flux",
    "spectral_index": "index",
}


@click.command(
    epilog=examples(
        "measure calibrated/*.ar -o table.csv",
        "measure results/calibrated/ --sum --solution results/solutions/",
        "measure calibrated/burst.sf --time 1.25 --dm 565",
    )
)
@click.argument("files", metavar="FILE...", nargs=-1, required=True)
@click.option("-o", "--output", metavar="FILE", help="A CSV file, with every column.")
@click.option("--sum", is_flag=True, help="Add up all of a source's files, for one row.")
@click.option(
    "--solution", metavar="FILE|FOLDER", help="That calibrated them, for its part of each error."
)
@click.option(
    "--time", type=float, help="Of a burst: seconds into its file, at the top of the band."
)
@click.option("--dm", type=float, help="Of the burst. By default the file's.")
@click.option("--seconds", type=float, help="How much to take around it. [256 samples]")
@flags("cards")
@overwrite
def measure(**options: Any) -> None:
    """Measure RM, polarization, flux density and spectral index.

    Each FILE is a calibrated archive or a folder of them, or a calibrated search-mode file with a
    burst.
    """
    run(lambda: jaxpolcal.measure(**given(options), progress=True), _measurements)


def _with_error(value: float, error: float) -> str:
    decimals = max(1 - math.floor(math.log10(error)), 0) if 0 < error < math.inf else 3
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"


def _measurements(table: Any) -> str:
    rows = []
    for k, row in enumerate(table):
        known = [name for name in _SHOWN if not table[name].mask[k]]
        cells = {"file": row["file"], "S/N": f"{row['snr']:.0f}" if known else ""}
        cells |= dict.fromkeys(_SHOWN.values(), "")
        cells |= {_SHOWN[x]: _with_error(row[x], row[f"{x}_err"]) for x in known}
        rows.append(cells | {"unit": row["unit"], "notes": row["notes"]})
        if known and "rm_cal_err" in table.colnames:
            parts = {_SHOWN[x]: f"± {row[f'{x}_cal_err']:.2g}" for x in known}
            rows.append({"file": "  from calibration", **parts})
    return listing(rows)


def _count(_: click.Context, __: click.Parameter, text: str | None) -> int | str | None:
    if text is not None and text != "all" and not text.isdecimal():
        raise click.BadParameter("it must be a count, or all")
    return int(text) if text and text != "all" else text


@click.command(
    epilog=examples(
        "toa calibrated/*.ar --template standard.fits -o pulsar.tim",
        "toa calibrated/ --template standard.fits --wideband --join all -o pulsar.tim",
    )
)
@click.argument("files", metavar="FILE...", nargs=-1, required=True)
@click.option("--template", metavar="STANDARD", required=True, help="A calibrated archive.")
@output("FILE", "The arrival times, for tempo2 or PINT.")
@click.option("--scalar", is_flag=True, help="Use total intensity alone.")
@click.option("--wideband", is_flag=True, help="Fit DM too, and report RM.")
@click.option("--subbands", metavar="N", type=int, help="Time this many parts of the band apart.")
@click.option(
    "--join",
    metavar="N|all",
    callback=_count,
    help="Add up this many of a file's sub-integrations.",
)
@flags("cards")
@overwrite
def toa(**options: Any) -> None:
    """Measure arrival times, by matrix template matching.

    Each FILE is an archive that at least a diode has calibrated, or a folder of them.
    """

    def describe(table: Any) -> str:
        error, radiometer = (
            sorted(table[x])[len(table) // 2] for x in ("error", "radiometer_error")
        )
        return (
            f"wrote {len(table)} arrival time(s) in {options['output']}; the median error is "
            f"{error:.3g} µs, of which the radiometer's is {radiometer:.3g}"
        )

    run(lambda: jaxpolcal.toa(**given(options), progress=True), describe)
