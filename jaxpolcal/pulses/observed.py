"""From calibrated files to the polarization of their pulse."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxpolcal.errors import CalibrationError
from jaxpolcal.formats.archive import Archive
from jaxpolcal.formats.scan import Scan
from jaxpolcal.formats.search import Search
from jaxpolcal.observing.bands import width_of
from jaxpolcal.observing.bursts import cut_burst
from jaxpolcal.observing.cells import Cells, cells_of_burst
from jaxpolcal.pulses.polarization import Polarization
from jaxpolcal.pulses.summing import summed
from jaxpolcal.pulses.window import find_window

_FEWEST_BINS = 16


class When(NamedTuple):
    """Where a burst is in a search-mode file."""

    time: float | None = None
    dm: float | None = None
    seconds: float | None = None


UNSAID: When = When()


def unit_of(scan: Scan) -> str:
    return {"Jansky": "mJy", "RefFlux": "diodes"}.get(scan.scale, "as recorded")


def observed_cells(scans: Sequence[Archive | Search], when: When = UNSAID) -> tuple[Cells, int]:
    """Of some archives together, or of one burst; and the number of bins."""
    if not isinstance(first := scans[0], Search):
        archives = [x for x in scans if isinstance(x, Archive)]
        return summed(archives), min(x.bins for x in archives)
    if when.time is None:
        raise CalibrationError(f"{first.path}: is in search mode, so give the burst's --time")
    dispersion = first.measure("DM") if when.dm is None else when.dm
    burst = cut_burst(first, when.time, dispersion, 0.0, when.seconds)
    if len(burst.seconds) < _FEWEST_BINS:
        raise first.table.error(f"a burst needs a stretch of {_FEWEST_BINS} samples or more")
    cells = cells_of_burst(burst)
    return cells.at(np.argsort(cells.frequency)), len(burst.seconds)


def polarization_of(scans: Sequence[Scan], cells: Cells, bins: int) -> Polarization | None:
    """None if they show no pulse."""
    if (window := find_window(cells, bins)) is None:
        return None
    width, headers = np.median(list(map(width_of, scans))), [x.measure("RM") for x in scans]
    return Polarization(window, float(width), headers, all(x.polarizations == 4 for x in scans))
