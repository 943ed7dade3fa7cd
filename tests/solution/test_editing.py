"""A program may edit a solution's parameters in place."""

from copy import deepcopy
from dataclasses import replace

import numpy as np
from support import pulse

import jaxpolcal


def test_every_use_sees_an_edit(solution, night, tmp_path):
    edited, name = deepcopy(solution), "1341MHz_cal2.cf"
    before = edited.mueller()
    (plain,) = jaxpolcal.apply(edited, night / name, tmp_path / "plain")
    edited.parameters["gain"] *= 2
    np.testing.assert_allclose(edited.mueller(), 4 * before)
    edited.save(tmp_path / "s.fits")
    np.testing.assert_allclose(jaxpolcal.load_solution(tmp_path / "s.fits").mueller(), 4 * before)
    (dimmed,) = jaxpolcal.apply(edited, night / name, tmp_path / "dimmed")
    np.testing.assert_allclose(4 * pulse(dimmed), pulse(plain), atol=1e-4)


def test_leakage_that_is_computed_sees_an_edit(solution):
    edited = replace(deepcopy(solution), propagated=None)
    before = edited.leakage
    edited.covariance[:] *= 4
    np.testing.assert_allclose(edited.leakage, 2 * before)
