"""Undoes the rotations that HISTORY records of an uncalibrated file.

They were made after the response, and do not commute with it. The file is read as it was before.
"""

from dataclasses import replace
from typing import TypeVar

import numpy as np
from jaxtyping import Float

from jaxpolcal.arrays import LIGHT
from jaxpolcal.errors import CalibrationError
from jaxpolcal.formats.overrides import Overrides
from jaxpolcal.formats.scan import Scan
from jaxpolcal.observing.geometry import auxiliary_measure, find_geometry
from jaxpolcal.observing.settings import projection

AnyScan = TypeVar("AnyScan", bound=Scan)
Matrices = Float[np.ndarray, "*cells 4 4"]

# In the order in which one command makes them.
_STEPS = ("BE_CORR", "FD_CORR", "PR_CORR", "AUX_RM_C", "RM_CORR")
# The user may correct these, but the steps were made with what the file says.
_AS_RECORDED = ("FD_HAND", "FD_SANG", "FD_MODE", "FA_REQ", "BE_PHASE", "BE_DCC", "RM")


def restored(scan: AnyScan) -> AnyScan:
    """The same object. A step that the user has set with --set is taken at their word."""
    steps = scan.history.steps(_STEPS)
    if scan.calibrated or scan.undone or not (undone := tuple(x for x in steps if x != "BE_CORR")):
        return scan
    by_us = steps.get("PR_CORR", "jaxpolcal").startswith("jaxpolcal")
    if scan.receiver.circular and not by_us:
        scan.overrides.warn_once(
            "HISTORY says that the projection of a circular feed was corrected, so it is put back. "
            "If `pac -X` did that, it turned about the wrong axis, and only the raw files will do"
        )
    recorded = _as_recorded(scan, by_us)
    recorded.undone = scan.undone = undone
    to_sky = recorded.receiver.projection(basis=False).T
    turned = _projection(recorded) if "PR_CORR" in steps else None
    ionosphere, measure = auxiliary_measure(recorded), recorded.measure("RM")
    centre = (LIGHT / recorded.centre_frequency) ** 2

    def inverse(step: str, rows: slice, squared: np.ndarray) -> Matrices:
        if step == "BE_CORR":
            return _conjugation(recorded)
        if step == "FD_CORR":
            return recorded.receiver.projection() @ to_sky
        if step == "PR_CORR":
            assert turned is not None
            return turned[rows, None]
        faraday = (
            measure * (squared - centre) if step == "RM_CORR" else ionosphere[rows, None] * squared
        )
        return recorded.receiver.projection(-faraday, basis=False) @ to_sky

    def undoing(rows: slice, frequencies: Float[np.ndarray, "n channels"]) -> Matrices:
        matrix = _conjugation(scan)
        for step in steps:
            matrix = matrix @ inverse(step, rows, (LIGHT / frequencies) ** 2)
        return matrix if scan.corrected("BE_CORR") else matrix @ _conjugation(scan)

    scan.undoing = undoing
    return scan


def _conjugation(scan: Scan) -> Float[np.ndarray, "4 4"]:
    return np.diag([1.0, 1, 1, -1 if scan.conjugates else 1])


def _as_recorded(scan: AnyScan, by_us: bool) -> AnyScan:
    given = scan.overrides
    cards = {key: x for key, x in given.cards.items() if key.split(":")[-1] not in _AS_RECORDED}
    angle = (
        "psrchive" if given.parallactic_angle == "exact" and not by_us else given.parallactic_angle
    )
    overrides: Overrides = replace(
        given, cards=cards, parallactic_angle=angle, ionosphere=0.0, projection=True
    )
    return type(scan)(scan.file.reopened(), overrides)


def _projection(recorded: Scan) -> Float[np.ndarray, "n 4 4"]:
    """That of the mount, between Stokes parameters in receptor order."""
    try:
        setting = find_geometry(recorded).setting(0.0, slice(1), interstellar=False)
    except CalibrationError as error:
        raise CalibrationError(
            f"{error}. It is needed to put back the projection, which HISTORY says was corrected "
            "before calibration; --set PR_CORR=1 leaves that out instead"
        ) from error
    basis = recorded.receiver.projection(basis=not recorded.corrected("FD_CORR"))
    order = recorded.receiver.projection(basis=False)
    return order @ basis.T @ projection(setting)[0] @ order.T
