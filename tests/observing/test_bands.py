"""Files of one night that do not have the same channels."""

import numpy as np
import pytest
from support import (
    assert_recovers,
    assert_same,
    delayed,
    each,
    profiles,
    set_columns,
    set_profiles,
    units_table,
)

import jaxpolcal


def keep_channels(units, index):
    table = units["SUBINT"].data
    columns = {name: table[name][:, index] for name in ("DAT_FREQ", "DAT_WTS")}
    set_profiles(units, profiles(units)[:, :, index])
    set_columns(units, **columns)


def test_reversed_and_narrower_files(copy, solution, truth):
    for units in each(copy, "*cal?.cf"):
        keep_channels(units, slice(None, None, -1))
    assert_same(jaxpolcal.solve(copy)[0], solution)
    for units in each(copy, "*psr00[1-4].ar"):
        keep_channels(units, slice(2, 14))
    assert_recovers(jaxpolcal.solve(copy)[0], truth)


@pytest.mark.parametrize("pattern", ["*.cf", "*psr01*.ar"])
def test_files_of_finer_channels(copy, truth, pattern):
    for units in each(copy, pattern):
        keep_channels(units, np.repeat(np.arange(16), 2))
        table, header = units_table(units)
        coarse = table["DAT_FREQ"].astype(float)
        table["DAT_FREQ"] += np.tile([-1.0, 1.0], 16)
        if "POLYCO" in units:
            seconds = header["DM"] / 2.41e-4 * (table["DAT_FREQ"].astype(float) ** -2 - coarse**-2)
            turns = seconds * units["POLYCO"].data["REF_F0"][0]
            set_profiles(units, delayed(profiles(units), turns[:, None]))
        units["SUBINT"].header["CHAN_BW"] = 2.0
    (found,) = jaxpolcal.solve(copy)
    np.testing.assert_allclose(found.frequency, truth["frequency"])
    assert_recovers(found, truth)
