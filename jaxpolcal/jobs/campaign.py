"""Calibrates a whole campaign: many nights, through which the receiver may have been changed."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

from astropy.table import Table

from jaxpolcal.errors import CalibrationError
from jaxpolcal.fitting.options import Angle, Device, Options, words
from jaxpolcal.formats.output import PathLike
from jaxpolcal.formats.series import MJD_ZERO
from jaxpolcal.jobs.batching.outcome import Outcome, absolute
from jaxpolcal.jobs.batching.ownership import claim_folder, staged_summaries
from jaxpolcal.jobs.batching.tables import make_table, write_csv
from jaxpolcal.jobs.campaigning.listing import Listed, list_tree
from jaxpolcal.jobs.campaigning.measuring import overrides_of
from jaxpolcal.jobs.campaigning.sorting import Setup, sort_files
from jaxpolcal.jobs.campaigning.stages import Found, Stages
from jaxpolcal.monitoring.history import History
from jaxpolcal.monitoring.nights import Nights
from jaxpolcal.report.campaign import NOT_CALIBRATED, Receiver, campaign_page, describe_changes
from jaxpolcal.solution.front_end import FrontEnd
from jaxpolcal.solver.devices import find_devices

log = logging.getLogger(__name__)

_TEXTS = (
    "file",
    "source",
    "setup",
    "night",
    "calibrated_by",
    "unit",
    "verdict",
    "solution",
    "concerns",
)
_COLUMNS = ["file", "source", "mjd", "setup", "night", "era", "calibrated_by", "unit"]
_COLUMNS += ["expected_error", "flux_error", "verdict", "solution", "concerns"]
_PLAUSIBLE_MJD = 20_000, 100_000

Date = float | str


def campaign(
    raw: PathLike,
    output: PathLike,
    *,
    changes: Date | Sequence[Date] | None = None,
    scheduler: str | None = None,
    diode_after_feed: bool = False,
    smooth: bool = False,
    trim_edges: float | None = None,
    cards: Mapping[str, Any] | None = None,
    parallactic_angle: Angle = "exact",
    ionosphere: float | PathLike | Sequence[PathLike] | None = None,
    projection: PathLike | None = None,
    device: Device | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Table:
    """Calibrates every pulsar observation in a tree, and returns a table with a row for each.

    It finds the eras in which the feed and the diode were steady, and pools each over its nights.
    A night that fails is recorded and does not stop the rest. Calling this again does only what is
    unfinished or new, and any old night whose calibration the new ones have changed.

    Args:
        raw: A folder, with any sub-folders.
        output: Gets `calibrated/`, `solutions/`, `files.csv` and `report.html`.
        changes: When the receiver was changed, as MJDs or as dates such as "2024-05-30" in UTC; or
            "none". By default they are found from the data.
        scheduler: The address of a Dask scheduler, whose workers share this file system.
        diode_after_feed, smooth, trim_edges, cards, parallactic_angle, ionosphere, projection,
            device: As for `solve`.
        overwrite: Whether to redo finished nights too. Only the campaign's own files are replaced.
        progress: Whether to show a progress bar on a terminal.
    """
    tree, target, dates = Path(raw).absolute(), Path(output).absolute(), _dates(changes)
    given = {
        **{"diode_after_feed": diode_after_feed, "smooth": smooth, "trim_edges": trim_edges},
        **{"cards": cards, "parallactic_angle": parallactic_angle, "ionosphere": ionosphere},
        **{"projection": projection, "device": device},
    }
    options = {name: absolute(name, x) for name, x in given.items() if x is not None}
    find_devices(Options(**options).completed(archives=True).device)
    if not tree.is_dir():
        raise CalibrationError(f"{raw}: is not a folder")
    if tree.resolve().is_relative_to(target.resolve()):
        raise CalibrationError(f"{output}: holds the raw files themselves; write to another folder")
    files, damaged = list_tree(tree, target, overrides_of(options))
    if not (setups := sort_files(files)):
        cause = "".join(f"; {path}: {fault}" for path, fault in list(damaged.items())[:1])
        raise CalibrationError(f"{raw}: holds no raw observation of a pulsar{cause}")
    summaries = [target / "files.csv", target / "report.html"]
    claim_folder(target, summaries)

    stages = Stages(tree, target, options, scheduler, overwrite, progress)
    found = stages.measure(setups)
    receivers = [_receiver(setup, found, dates, diode_after_feed) for setup in setups]
    outcomes = stages.calibrate(setups, [x.history for x in receivers], found)
    rows = [*_rows(files, setups, receivers, outcomes)]
    rows += [
        {"file": x, "verdict": NOT_CALIBRATED, "concerns": fault} for x, fault in damaged.items()
    ]
    rows = [row | {"file": row["file"].relative_to(tree).as_posix()} for row in rows]
    table = make_table(rows, _COLUMNS, _TEXTS)
    page = campaign_page(tree.name, receivers, rows)
    with staged_summaries(target, summaries) as (listing, report):
        write_csv(table, listing)
        report.write_text(page, "utf-8", errors="replace")
    return table


def _dates(changes: Date | Sequence[Date] | None) -> list[float] | None:
    if changes is None:
        return None
    texts = words(
        [str(x) for x in ([changes] if isinstance(changes, int | float | str) else changes)]
    )
    return [] if texts == ["none"] else list(map(_mjd, texts))


def _mjd(text: str) -> float:
    try:
        if "-" not in text and _PLAUSIBLE_MJD[0] < float(text) < _PLAUSIBLE_MJD[1]:
            return float(text)
        date = datetime.fromisoformat(text)
    except ValueError:
        raise CalibrationError(
            f"cannot read the change {text!r}: give an MJD, a date such as 2024-05-30, or none"
        ) from None
    return (date.replace(tzinfo=None) - (date.utcoffset() or timedelta()) - MJD_ZERO) / timedelta(1)


def _receiver(
    setup: Setup, found: dict[str, Found], dates: list[float] | None, after_feed: bool
) -> Receiver:
    nights = Nights(
        [found[x.name].night for x in setup.visits], FrontEnd(setup.receiver, after_feed)
    )
    candles = (x for x in setup.visits if x.kind == "candle" and found[x.name].message)
    faults = [
        f"The flux calibrator of MJD {x.mjd:.2f} is not used: {found[x.name].message}"
        for x in candles
    ]
    faults += [
        f"The change at MJD {date:g} is outside these observations."
        for date in dates or ()
        if not nights.mjd[0] < date <= nights.mjd[-1]
    ]
    receiver = Receiver(setup.name, History(nights, dates), faults)
    for fault in faults:
        log.warning(f"{setup.name}: {fault}")
    for line in describe_changes(receiver.history):
        log.info(f"{setup.name}: {line}")
    return receiver


def _rows(
    files: Sequence[Listed],
    setups: Sequence[Setup],
    receivers: Sequence[Receiver],
    outcomes: dict[str, Outcome],
) -> Iterator[dict[str, Any]]:
    times = {file.path: file.entry.mjd for file in files}
    for setup, receiver in zip(setups, receivers):
        eras = receiver.history.eras
        for k, visit in enumerate(setup.visits):
            if outcome := outcomes.get(visit.name):
                failed = {"verdict": NOT_CALIBRATED, "concerns": " ".join(outcome.message.split())}
                cells = {
                    "source": visit.source,
                    "setup": setup.name,
                    "night": Path(visit.name).name,
                }
                cells |= outcome.bands[0] if outcome.outcome == "ok" else failed
                era = None if eras.doubt(k) else eras.number(k)
                yield from ({"file": x, "mjd": times[x], "era": era, **cells} for x in visit.files)
