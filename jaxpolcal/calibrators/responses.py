"""The kinds of response that `apply` can undo in an observation: none, tabulated or solved."""

import logging
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpolcal.errors import CalibrationError
from jaxpolcal.formats.feedpar import calibration_method
from jaxpolcal.formats.jones_table import JonesTable
from jaxpolcal.formats.receiver import Receiver
from jaxpolcal.formats.scan import Scan
from jaxpolcal.formats.search import Search
from jaxpolcal.model.algebra import mueller
from jaxpolcal.model.decompositions import amplifiers
from jaxpolcal.model.measurements import Circumstances
from jaxpolcal.model.names import DIODE
from jaxpolcal.model.term import IN_RESPONSE
from jaxpolcal.observing.geometry import Geometry, faraday_rotation
from jaxpolcal.observing.tables import check_coverage, table_mueller
from jaxpolcal.solution.drift import within_spans
from jaxpolcal.solution.evaluate import evaluate, on_the_sky
from jaxpolcal.solution.links import changing, own_terms
from jaxpolcal.solution.misfit import rejected_cells
from jaxpolcal.solution.regrid import Paired, paired_mueller
from jaxpolcal.solution.response_error import unknown
from jaxpolcal.solution.sky import in_its_track, with_measured_rotation

log = logging.getLogger(__name__)

_STALE_TABLE = 1.0  # days: gains that are further away in time are worth a warning
_TESTED_EVERY = 10 / 3600  # hours


class Unusable(NamedTuple):
    """Row k of an observation has the flags `cells[index_of[k]]`."""

    index_of: Int[np.ndarray, " n"]
    cells: Bool[np.ndarray, "k channels"]


class Ideal:
    """No response at all, so that only the backend and the geometry are undone."""

    label = "none"
    method = ""  # for CAL_MTHD
    in_diode_units = False
    epoch = 0.0  # the MJD from which coordinates count their time

    def __init__(self, scan: Scan):
        self.scan = scan

    def turned(self, geometry: Geometry) -> Geometry:
        """The geometry, with any rotation that was measured."""
        return geometry

    def on_the_sky(self, rows: slice, at: Circumstances) -> Float[np.ndarray, "#channels #n 4 4"]:
        """What a user's terms did to the source, as it arrives."""
        return np.eye(4)[None, None]

    def unusable(self, rejected_too: bool) -> Unusable:
        return Unusable(
            np.zeros(self.scan.table.rows, int), np.zeros((1, self.scan.channels), bool)
        )

    def mueller(self, rows: slice, at: Circumstances) -> Float[np.ndarray, "#channels #n 4 4"]:
        return np.eye(4)[None, None]


class Tabulated(Ideal):
    method = "table"

    def __init__(self, scan: Scan, table: JonesTable):
        super().__init__(scan)
        check_coverage(table, scan, _STALE_TABLE)
        self.table, self.label, self.in_diode_units = table, str(table.path), table.in_diode_units

    def mueller(self, rows: slice, at: Circumstances) -> Float[np.ndarray, "channels n 4 4"]:
        return table_mueller(self.table, self.scan, slice(None), rows)


class Solved(Ideal):
    def __init__(self, scan: Scan, paired: Paired, precise: bool):
        super().__init__(scan)
        self.paired, self.solution, self.label = paired, paired.record, paired.label
        self.method = calibration_method(self.solution.model)
        self.in_diode_units, self.epoch = self.solution.in_diode_units, self.solution.epoch
        self._precise = precise
        self._for_diode: np.ndarray | None = None

    def use_diode_of(self, scale: Paired) -> None:
        """A solution from the diode alone took its power to be equal in the receptors. A flux scale
        has measured the two, and their imbalance belongs to the diode and not to γ."""
        if len(scale.record.diode) != 2:
            raise CalibrationError(f"{scale.label}: does not give the diode in each receptor")
        first, second = scale.pairing(scale.record.diode.T).T
        with np.errstate(invalid="ignore", divide="ignore"):
            imbalance = (first - second) / (first + second)
            gain, gamma = (1 - imbalance**2) ** -0.25, -np.arctanh(imbalance) / 2
            change = amplifiers(np.stack([gain, gamma, 0 * gamma], axis=-1))
        self._for_diode = np.asarray(mueller(change))[:, None]

    def turned(self, geometry: Geometry) -> Geometry:
        names = own_terms(self.solution, "sky")
        if (
            names
            and self.scan.kind == "pulsar"
            and not in_its_track(self.scan, self.solution).all()
        ):
            log.warning(
                f"{self.scan.path}: is of another source or time than the solution's track, so the "
                f"term {' and '.join(names)} on the sky is not applied"
            )
        return with_measured_rotation(geometry, self.solution)

    def on_the_sky(self, rows: slice, at: Circumstances) -> Float[np.ndarray, "#channels #n 4 4"]:
        inside = in_its_track(self.scan, self.solution)[rows]
        if not (own_terms(self.solution, "sky") and inside.any()):
            return super().on_the_sky(rows, at)
        matrices = on_the_sky(self.solution, Circumstances(*np.broadcast_arrays(*at)))
        # They were fitted before the interstellar rotation, which is left in the data.
        rotation = Receiver().projection(-faraday_rotation(self.scan, slice(None), rows))
        return np.where(inside[:, None, None], rotation @ matrices @ rotation.mT, np.eye(4))

    def unusable(self, rejected_too: bool) -> Unusable:
        scan, solution, pairing = self.scan, self.solution, self.paired.pairing
        hours = 24 * (scan.times - self.epoch)
        if (changing(solution) or own_terms(solution, *IN_RESPONSE)) and not within_spans(
            solution.spans, hours
        ).all():
            log.warning(f"{scan.path}: lies outside the solution's track, so drift is not applied")
        index = np.arange(len(hours))
        if isinstance(scan, Search):  # whose rows are many and short
            _, firsts, index = np.unique(
                hours // _TESTED_EVERY, return_index=True, return_inverse=True
            )
            hours = hours[firsts]
        cells = unknown(solution, hours, self._precise)
        if count := np.sum(np.compress(cells.any(0), np.bincount(index))):
            log.warning(
                f"{scan.path}: flagged {count} sub-integration(s) whose response is unknown"
            )
        if rejected_too:
            source = (scan.source or "pulsar") if scan.kind == "pulsar" else DIODE
            if (rejected := rejected_cells(solution, source, hours)) is None:
                log.warning(
                    f"{scan.path}: was not fitted in {self.label}, so it has no rejected cells"
                )
            else:
                cells |= rejected
        return Unusable(index, (pairing._replace(weight=np.abs(pairing.weight))(1.0 * cells) > 0).T)

    def mueller(self, rows: slice, at: Circumstances) -> Float[np.ndarray, "channels n 4 4"]:
        when = Circumstances(*(values[0] for values in at))
        own = np.broadcast_arrays(*when._replace(frequency=self.solution.frequency[:, None]))
        matrices = paired_mueller(self.paired, evaluate(self.solution, Circumstances(*own)))
        return matrices if self._for_diode is None else matrices @ self._for_diode
