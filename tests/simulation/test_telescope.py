import numpy as np
import pytest
from support import SMALL, profiles

import jaxpolcal


def test_simulated_self_noise_follows_the_radiometer_equation(tmp_path):
    size = {"subintegrations": 1, "bins": 4096}
    jaxpolcal.simulate(tmp_path, **SMALL | size, self_noise=True)
    for bins in (slice(0, 1000), slice(1100, 3000)):  # the diode off, and on
        powers = profiles(tmp_path / "1341MHz_cal2.cf")[:, :2, :, bins]
        expected = 1 / np.sqrt(4e6 * 60 / 4096)
        assert np.mean(powers.std(-1) / powers.mean(-1)) == pytest.approx(expected, rel=0.01)
