"""Which of G, γ and φ change with time, and how."""

import re
from collections.abc import Sequence

import numpy as np

from jaxpolcal.calibration.options import words
from jaxpolcal.errors import CalibrationError
from jaxpolcal.observing.run import Run
from jaxpolcal.solution import BACKEND, Variation

_PARAMETERS = dict(zip(["g", "gamma", "phi", *BACKEND], 2 * BACKEND))
_MAX_ORDER = 9
_LONG_TRACK = 2.0  # hours


def choose_drift(run: Run, drift: str | Sequence[str] | None) -> tuple[Variation, ...]:
    """From words such as "phi:3" or "none". Without any, a long track gets a cubic in φ."""
    start, end = run.span
    requested = words(drift) or ["phi:3" if end - start > _LONG_TRACK else "none"]
    if requested == ["none"]:
        return ()
    orders = {}
    for word in requested:
        match = re.fullmatch(r"(\w+):(\d+)", word.lower())
        if not match or match[1] not in _PARAMETERS or int(match[2]) > _MAX_ORDER:
            raise CalibrationError(
                f"cannot read the drift {word!r}: give gain, gamma or phi with an order up to "
                f"{_MAX_ORDER}, as in phi:3, or else none"
            )
        orders[_PARAMETERS[match[1]]] = int(match[2])
    if any(orders.values()) and (
        np.isnan(run.levels.setting.coordinates.time).any()
        or any(np.isnan(track.times).any() for track in run.tracks)
    ):
        raise CalibrationError(
            "drift cannot be fitted: some measurements have no time. Use --drift none"
        )
    return tuple(
        Variation(f"drift{power}.{parameter}", parameter, "power", power)
        for parameter in BACKEND
        for power in range(1, orders.get(parameter, 0) + 1)
    )
