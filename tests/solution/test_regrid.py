"""A solution on other channels than its own."""

import numpy as np
import pytest
from support import (
    SMALL,
    difference,
    editing,
    instrument,
    profiles,
    pulse,
    set_columns,
    set_profiles,
)

import jaxpolcal

PULSAR, DIODE = "1341MHz_psr012.ar", "1341MHz_cal2.cf"


def rechannel(path, choose):
    with editing(path) as units:
        table = units["SUBINT"].data
        frequency = choose(table["DAT_FREQ"])
        values = choose(profiles(units).swapaxes(2, 3)).swapaxes(2, 3)
        set_columns(units, DAT_FREQ=frequency, DAT_WTS=np.ones(frequency.shape, "f4"))
        set_profiles(units, values)
        units["SUBINT"].header["CHAN_BW"] = frequency[0, 1] - frequency[0, 0]


@pytest.mark.parametrize(
    "choose",
    [lambda x: x[..., 3:9], lambda x: x[..., ::-1], lambda x: (x[..., ::2] + x[..., 1::2]) / 2],
    ids=["sub-band", "reversed", "coarser"],
)
def test_channels_pair_by_frequency(copy, solution, tmp_path, choose):
    (whole,) = jaxpolcal.apply(solution, copy / DIODE, tmp_path / "whole")
    rechannel(copy / DIODE, choose)
    (part,) = jaxpolcal.apply(solution, copy / DIODE, tmp_path / "part")
    expected = choose(pulse(whole).swapaxes(2, 3)).swapaxes(2, 3)
    np.testing.assert_allclose(
        *(x[..., 80:170].mean(-1) for x in (pulse(part), expected)), atol=3e-4
    )


def test_a_coarser_solution_is_interpolated(tmp_path, solution):
    def line(count):
        x = (np.arange(count) + 0.5) / count
        return instrument(
            np.outer(x, [0.3, 0.1, 2.5, 0, 0, 0, 0]) + [1, 0, 0, 0.1, 0, 0.1, 0], solution
        )

    jaxpolcal.simulate(tmp_path, **SMALL | {"subintegrations": 1}, solution=line(32))
    coarse, fine = (jaxpolcal.apply(line(n), tmp_path / DIODE, tmp_path / str(n)) for n in (16, 32))
    assert difference(pulse(*coarse), pulse(*fine)) < 5e-3
