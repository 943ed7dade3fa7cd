"""Moves along V, against the paper's formulas."""

import numpy as np
import pytest
from support import equation_18, to_mueller

from jaxpolcal.formats.receiver import Receiver
from jaxpolcal.solution.front_end import FrontEnd

LINEAR = [1.3, 0.1, 0.7, 0.05, 0.02, -0.03, 0.08, 0.02, 0.9, 0.03]
CIRCULAR = [*LINEAR[:7], 0.9, 0.02, 0.03]


@pytest.mark.parametrize("circular", [False, True])
def test_the_common_frame_undoes_any_move_that_a_track_cannot_see(circular):
    front_end = FrontEnd(Receiver(circular, 1, 0.0 if circular else 45.0, 0.0))
    values = np.array([CIRCULAR if circular else LINEAR])
    moved = front_end.moved(values, np.array([0.04]), 0.1)
    order = [0, 3, 1, 2] if circular else [0, 1, 2, 3]
    before, after = (
        to_mueller(equation_18(*x[0, :7]))[:, np.argsort(order)] for x in (values, moved)
    )
    # The diode is recorded as it was, and the change commutes with the parallactic angle.
    np.testing.assert_allclose(after @ np.r_[1, moved[0, 7:]], before @ np.r_[1, values[0, 7:]])
    change = np.linalg.solve(before, after)
    np.testing.assert_allclose(change[np.ix_([0, 3], [1, 2])], 0, atol=1e-12)
    assert abs(change[0, 3] / change[0, 0]) == pytest.approx(np.tanh(0.08))
    np.testing.assert_allclose(*map(front_end.in_common_frame, (values, moved)), atol=1e-9)
