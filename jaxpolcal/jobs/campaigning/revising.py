"""Whether new nights have changed enough for an old one to be calibrated again.

Every new night moves the pooled feed a little. An old one is left alone while that stays well
within the errors that were stated for it.
"""

from typing import Any

import numpy as np

from jaxpolcal.arrays import evenly_spread
from jaxpolcal.jobs.batching.outcome import Outcome
from jaxpolcal.monitoring.expectation import Expectation, typical
from jaxpolcal.solution.advice import ADVICE, Grade
from jaxpolcal.solution.front_end import mueller_factor
from jaxpolcal.solution.kinds import Finding
from jaxpolcal.solution.verdict import HEADLINES

_CHANNELS = 16  # that are compared
_MOVED = 2 / 3  # of the expected error, which is two standard errors
_OTHER_ERROR = 2  # the factor by which an error may change


def basis_of(expected: Expectation, method: str) -> dict[str, Any]:
    """In JSON's types."""
    chosen = evenly_spread(np.arange(len(expected.frequency)), _CHANNELS)
    scaled = [(mueller_factor(name), x) for name, x in expected.free.items()]
    scaled.append((2, expected.boost))
    # How unsteady the diode is shows in the error, which is compared by its size.
    graded = (x for x in expected.findings if x.kind in ADVICE.keys() - {Finding.UNSTEADY_DIODE})
    return {
        "kinds": [
            method,
            *(str(x.kind) for x in graded),
            bool(np.isfinite(expected.flux.mean).any()),
        ],
        "frequency": expected.frequency[chosen].tolist(),
        "feed": [(factor * x.mean[chosen]).tolist() for factor, x in scaled],
        "flux": expected.flux.mean[chosen].tolist(),
        "error": max(factor * typical(x.variance) ** 0.5 for factor, x in scaled),
    }


def is_out_of_date(earlier: Outcome, basis: dict[str, Any]) -> bool:
    cells, old = earlier.bands
    if any(old[key] != basis[key] for key in ("kinds", "frequency")):
        return True
    if np.shape(old["feed"]) != np.shape(basis["feed"]):
        return True
    feed, flux = (np.abs(np.subtract(old[key], basis[key])) for key in ("feed", "flux"))
    moves = {"expected_error": max(map(typical, feed)), "flux_error": typical(flux)}
    if moves["expected_error"] < 2 * old["error"]:  # a track rests on its own data instead
        del moves["expected_error"]
    if any(cells[key] and move > _MOVED * cells[key] for key, move in moves.items()):
        return True
    usable = cells["verdict"] == HEADLINES[Grade.USABLE]
    worse, better = (
        a["error"] > _OTHER_ERROR * b["error"] for a, b in [(basis, old), (old, basis)]
    )
    return worse or (better and not usable)
