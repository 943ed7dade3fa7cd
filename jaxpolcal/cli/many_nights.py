"""The commands that calibrate many nights."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

import jaxpolcal
from jaxpolcal.cli.common import (
    SOME_SKIPPED,
    examples,
    given,
    listing,
    output,
)
from jaxpolcal.cli.fit_options import flags
from jaxpolcal.fitting.options import DECLARATIONS, OVERRIDING

scheduler = click.option(
    "--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler's workers."
)


@click.command(
    epilog=examples(
        "batch archive/ -o recalibrated/",
        "batch runs.txt --scheduler tcp://127.0.0.1:8786 -o recalibrated/",
    )
)
@click.argument("runs", metavar="RUNS...", nargs=-1, required=True)
@output("FOLDER", "Gets a folder for each run, outcomes.csv and instrument.png.")
@scheduler
@flags(*(name for name in DECLARATIONS if name != "each"))
@click.option("--overwrite", is_flag=True, help="Redo finished runs too.")
def batch(**options: Any) -> None:
    """Solve and apply many observing runs.

    RUNS is a tree, in which each folder that holds FITS files is a run, or a text file that lists
    such folders. Give the same command again to resume.
    """
    table = jaxpolcal.batch(**given(options), progress=True)
    rows = (dict(zip(table.colnames, row)) for row in table.filled())
    click.echo(listing([_run_cells(row) for row in rows]))
    outcomes = Counter(dict(zip(table["run"], table["outcome"])).values())
    tally = ", ".join(f"{count} {outcome}" for outcome, count in outcomes.items())
    click.echo(f"{tally}; see {Path(options['output'], 'outcomes.csv')}")
    if set(outcomes) != {"ok"}:
        raise SystemExit(1 if set(outcomes) == {"failed"} else SOME_SKIPPED)


def _run_cells(row: dict[str, Any]) -> dict[str, Any]:
    cells = {"run": row["run"], "outcome": row["outcome"], "files": row["files"]}
    if row["outcome"] == "failed":
        return cells
    return cells | {
        "MHz": f"{row['frequency']:.0f}",
        "channels": f"{row['valid_channels']} of {row['channels']}",
        "error": f"{row['response_error']:.2%}" if row["response_error"] <= 1 else "",
        "verdict": row["verdict"],
    }


@click.command(
    epilog=examples(
        "campaign year/ -o results/",
        "campaign year/ --change 2024-05-30 --change 60571 -o results/",
        "campaign year/ --scheduler tcp://127.0.0.1:8786 -o results/",
    )
)
@click.argument("raw")
@output("FOLDER", "Gets calibrated/, solutions/, files.csv and report.html.")
@click.option(
    "--change",
    "changes",
    metavar="MJD|DATE|none",
    multiple=True,
    help="When the receiver was changed. By default the changes are found from the data.",
)
@scheduler
@flags("diode_after_feed", "smooth", "trim_edges", *OVERRIDING[:4], "device")
@click.option("--overwrite", is_flag=True, help="Redo finished nights too.")
def campaign(**options: Any) -> None:
    """Calibrate a year of observations, through changes of receiver.

    RAW is a tree of pulsar, diode and flux calibrator files, in any folders. Give the same command
    again to resume, or to take in new nights.
    """
    from jaxpolcal.report.campaign import NOT_CALIBRATED, tally

    table = jaxpolcal.campaign(**given(options), progress=True)
    rows = [dict(zip(table.colnames, row)) for row in table.iterrows()]
    click.echo(listing(list(_era_cells(table))))
    click.echo(f"{tally(rows)}; see {Path(options['output'], 'report.html')}")
    if failed := sum(row["verdict"] == NOT_CALIBRATED for row in rows):
        raise SystemExit(1 if failed == len(rows) else SOME_SKIPPED)


def _era_cells(table: Any) -> Iterator[dict[str, Any]]:
    """A row for the files of each era that were calibrated alike."""
    keys = ["setup", "era", "calibrated_by", "unit", "verdict"]
    errors = defaultdict(list)
    for row in table:
        errors[tuple(str(row[key] or "") for key in keys)].append(row["expected_error"] or 0)
    for cells, own in errors.items():
        row = dict(zip(keys, cells)) | {"files": len(own)}
        yield row | {"expected_error": f"{max(own):.2%}" if max(own) else ""}
