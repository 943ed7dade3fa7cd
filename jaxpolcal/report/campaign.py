"""One self-contained web page about a campaign."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from datetime import timedelta
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxpolcal.formats.series import MJD_ZERO
from jaxpolcal.monitoring.expectation import typical
from jaxpolcal.monitoring.history import History
from jaxpolcal.report import history as draw
from jaxpolcal.report.markup import Picture, embedded, render
from jaxpolcal.report.plot import style
from jaxpolcal.solution.advice import Grade
from jaxpolcal.solution.verdict import HEADLINES, percent

NOT_CALIBRATED = "Not calibrated"
_GRADES = {text: int(grade) for grade, text in HEADLINES.items()} | {
    NOT_CALIBRATED: int(Grade.NOT_USABLE)
}
_MOST_DOUBTS = 100  # different ones that are shown

Row = Mapping[str, Any]  # of files.csv


class Receiver(NamedTuple):
    name: str
    history: History
    faults: list[str]


class _Doubtful(NamedTuple):
    name: str
    verdict: str
    grade: int


def _when(mjd: float) -> str:
    return f"{MJD_ZERO + timedelta(mjd):%Y-%m-%d} (MJD {mjd:.1f})"


def describe_changes(history: History) -> list[str]:
    lines, mjd = [], history.nights.mjd
    for change in sorted(history.eras.changes):
        what = "receiver" if change.of_polarization else "diode's strength, or the system's noise,"
        unplaced = change.last - change.first
        before, after = _when(mjd[change.first - 1]), _when(mjd[change.last])
        lines.append(
            f"The {what} changed between {before} and {after}."
            + f" {unplaced} night(s) in between cannot be placed." * bool(unplaced)
        )
    return lines or [f"No change is seen from {_when(mjd[0])} to {_when(mjd[-1])}."]


def tally(rows: Sequence[Row]) -> str:
    verdicts = Counter(row["verdict"] for row in rows)
    counts = ", ".join(f"{verdicts[x]} {x.lower()}" for x in _GRADES if verdicts[x])
    in_mjy = sum(row.get("unit") == "mJy" for row in rows)
    return f"{len(rows)} file(s): {counts}; {in_mjy} in mJy"


def campaign_page(title: str, receivers: Sequence[Receiver], rows: Sequence[Row]) -> str:
    groups: dict[str, dict[_Doubtful, None]] = defaultdict(dict)
    for row in sorted(rows, key=lambda row: -_GRADES[row["verdict"]]):
        if row["concerns"]:
            name = f"{row['setup']}/{row['night']}" if "night" in row else row["file"]
            groups[row["concerns"]][_Doubtful(name, row["verdict"], _GRADES[row["verdict"]])] = None
    doubts = [(concerns, list(nights)) for concerns, nights in groups.items()]
    count = sum(night.grade > 0 for _, nights in doubts for night in nights)
    with style():
        setups = [_setup(x, [row for row in rows if row.get("setup") == x.name]) for x in receivers]
    return render(
        "campaign.html",
        title=title,
        headline=f"{count} night(s) need a look" if count else "Every night is usable",
        grade=max(_GRADES[row["verdict"]] for row in rows),
        tally=tally(rows),
        setups=setups,
        doubts=doubts[:_MOST_DOUBTS],
        left_out=sum(len(nights) for _, nights in doubts[_MOST_DOUBTS:]),
    )


def _setup(receiver: Receiver, rows: Sequence[Row]) -> dict[str, Any]:
    history = receiver.history
    return {
        "name": receiver.name,
        "changes": describe_changes(history),
        "faults": receiver.faults,
        "eras": list(_eras(history, rows)),
        "pictures": list(_pictures(history, rows)),
    }


def _eras(history: History, rows: Sequence[Row]) -> Iterator[list[Any]]:
    for number, own in history.placed_nights().items():
        mjd, flux = history.nights.mjd[own], typical(np.exp(history.flux.mean[own]))
        tracks, candles = (history.nights.are(x)[own].sum() for x in ("track", "candle"))
        errors = [
            x["expected_error"] for x in rows if x["era"] == number and x.get("expected_error")
        ]
        yield [
            f"Era {number}",
            f"{mjd[0]:.1f}–{mjd[-1]:.1f}",
            tracks,
            candles,
            len(own) - tracks - candles,
            f"{flux / 1000:.3g} Jy" if flux else "not measured",
            percent(max(errors)) if errors else "not known",
        ]


def _pictures(history: History, rows: Sequence[Row]) -> Iterator[Picture]:
    if history.free:
        caption = (
            "The feed and the diode against time, as medians over the band. Lines are pooled, ±1σ. "
            "Large points are tracks, and small ones are matched to a standard. A change lies in "
            "each grey band"
        )
        yield embedded(caption, partial(draw.feed_against_time, history=history))
        caption = "The feed and the diode against frequency, in the middle of each era"
        yield embedded(caption, partial(draw.feed_against_frequency, history=history))
    caption = (
        "Flux densities from the flux calibrators (large points) and from each night's diode "
        "(small ones), and the error that each file's polarization is expected to stay within"
    )
    errors = [
        (x["mjd"], x["expected_error"], _GRADES[x["verdict"]])
        for x in rows
        if x.get("expected_error")
    ]
    yield embedded(caption, partial(draw.flux_against_time, history=history, errors=errors))
