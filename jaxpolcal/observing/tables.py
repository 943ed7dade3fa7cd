"""A table of Jones matrices, on the sub-integrations and channels of an archive."""

import numpy as np
from jaxtyping import Float

from jaxpolcal.errors import CalibrationError
from jaxpolcal.formats.jones_table import JonesTable
from jaxpolcal.formats.scan import Scan
from jaxpolcal.model.algebra import mueller
from jaxpolcal.observing.channels import band_edges, channel_width


def table_mueller(
    table: JonesTable, archive: Scan, channels: slice, rows: slice
) -> Float[np.ndarray, "channels n 4 4"]:
    """In receptor order; NaN where the table has nothing."""
    return mueller(table.at(archive.times[rows], archive.frequencies[rows, channels].T))


def check_coverage(table: JonesTable, archive: Scan, days: float) -> None:
    """The nearest line is used, so this says when that is not near."""
    epochs, warn = table.nearest(archive.times), archive.overrides.warn_once
    low, high = band_edges(archive.frequency, channel_width(archive.frequency, archive.bandwidth))
    used = np.unique(epochs)
    reach = np.array([table.reach(epoch) for epoch in used])
    outside = (archive.frequency < reach[:, :1]) | (archive.frequency > reach[:, 1:])
    if np.isinf(table.spacing):  # one frequency serves for a band that it is in, and for no other
        own = table.frequency[table.starts[used]]
        outside |= np.any((own < low) | (own > high))
    own = table.frequencies(used[outside.sum(1).argmax()])
    covers = f"{table.path} covers {own[0]:g} to {own[-1]:g} MHz"
    if outside.all():
        raise CalibrationError(
            f"{archive.path}: mismatched bands: DAT_FREQ gives {archive.frequency.min():g} to "
            f"{archive.frequency.max():g} MHz, but {covers}. Its second column must be in Hz"
        )
    if count := outside.sum(1).max():
        warn(f"{covers}, so {count} channel(s) outside that are flagged")
    elif np.isinf(table.spacing) and archive.channels > 1:
        warn(f"{table.path} has only {own[0]:g} MHz, which is used from {low:g} to {high:g} MHz")
    if (apart := np.abs(table.mjd[epochs] - archive.times).max()) > days:
        warn(f"{archive.path}: is up to {24 * apart:.1f} h from the nearest time in {table.path}")
