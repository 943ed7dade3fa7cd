"""A table of Jones matrices, on the sub-integrations and channels of an archive."""

import numpy as np
from jaxtyping import Float

from jaxpolcal.errors import CalibrationError
from jaxpolcal.formats.jones_table import JonesTable
from jaxpolcal.formats.scan import Scan
from jaxpolcal.model.algebra import mueller


def table_mueller(
    table: JonesTable, archive: Scan, channels: slice, rows: slice
) -> Float[np.ndarray, "channels n 4 4"]:
    """In receptor order; NaN where the table has nothing."""
    return mueller(table.at(archive.times[rows], archive.frequencies[rows, channels].T))


def check_coverage(table: JonesTable, archive: Scan, days: float) -> None:
    """The nearest line is used, so this says when that is not near."""
    epochs = table.nearest(archive.times)
    sample, warn = table.samples[epochs[0]], archive.overrides.warn_once
    outside = np.isnan(sample._replace(jones=np.ones(sample.jones.shape)).at(archive.frequency))
    covers = f"{table.path} covers {sample.frequency[0]:g} to {sample.frequency[-1]:g} MHz"
    if outside.all():
        raise CalibrationError(
            f"{archive.path}: mismatched bands: DAT_FREQ gives {archive.frequency.min():g} to "
            f"{archive.frequency.max():g} MHz, but {covers}. Its second column must be in Hz"
        )
    if count := outside[:, 0, 0].sum():
        warn(f"{covers}, so {count} channel(s) outside that are flagged")
    if (apart := np.abs(table.mjd[epochs] - archive.times).max()) > days:
        warn(f"{archive.path}: is up to {24 * apart:.1f} h from the nearest time in {table.path}")
