"""What `apply` does to one observation: its matrices, and its record of them."""

import logging
from collections.abc import Callable, Sequence
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxpolcal import __version__
from jaxpolcal.arrays import where_leading
from jaxpolcal.calibrators.responses import Ideal
from jaxpolcal.formats.archive import Archive
from jaxpolcal.formats.receiver import Receiver
from jaxpolcal.formats.search import Search
from jaxpolcal.model.calibration import calibrate
from jaxpolcal.observing import settings
from jaxpolcal.observing.geometry import Geometry, faraday_rotation
from jaxpolcal.solution.regrid import Paired

log = logging.getLogger(__name__)

_DEPOLARIZED = 0.01  # the loss that is worth a warning

Matrices = Callable[[slice], Float[np.ndarray, "rows channels polarizations polarizations"]]


class Correction:
    """Each channel takes the first of the `responses` that is known there.

    `from_the_sky` is whether what their solutions measured on the sky is undone too.
    """

    def __init__(
        self,
        scan: Archive | Search,
        geometry: Geometry,
        responses: Sequence[Ideal],
        scale: Paired | None,
        from_the_sky: bool,
    ):
        self.scan, self._responses, self._scale = scan, responses, scale
        self._geometries = [x.turned(geometry) if from_the_sky else geometry for x in responses]
        self._from_the_sky = from_the_sky
        self._to_the_sky = scan.kind == "pulsar" and scan.overrides.projection is not False
        # Faraday rotation that was corrected before calibration is corrected again after it.
        self._redone = {"RM_CORR", "AUX_RM_C"} & set(scan.undone if self._to_the_sky else ())

    def matrices(self, flag_rejected: bool) -> Matrices:
        """From the stored products to the calibrated ones; NaN where those are unknown."""
        scan, scale = self.scan, self._scale
        self._warn()
        to_stored = np.linalg.pinv(scan.to_stokes) @ scan.receiver.projection(basis=False)
        factor = 1 if scale is None else scale.pairing(scale.record.diode.sum(0))[:, None, None]
        unusable = [response.unusable(flag_rejected) for response in self._responses]

        def of_rows(rows: slice) -> np.ndarray:
            each = (
                where_leading(~cells[index[rows]], self._paths(k, rows), np.nan)
                for k, (index, cells) in enumerate(unusable)
            )
            paths = reduce(lambda a, b: where_leading(np.isfinite(a).all((2, 3)), a, b), each)
            # Calibrating each stored product by itself gives a column of the matrix.
            with np.errstate(invalid="ignore"):
                columns = calibrate(scan.mixing(rows).swapaxes(2, 3), paths[:, :, None])
                return to_stored @ columns.swapaxes(2, 3) * factor

        return of_rows

    def _paths(self, number: int, rows: slice) -> Float[np.ndarray, "rows channels 4 4"]:
        response, geometry = self._responses[number], self._geometries[number]
        setting = geometry.setting(response.epoch, slice(None), rows, interstellar=False)
        paths = response.mueller(rows, setting.coordinates) @ settings.projection(setting)
        if self._from_the_sky:
            paths = paths @ response.on_the_sky(rows, setting.coordinates)
        if self._redone:
            angle = faraday_rotation(self.scan, slice(None), rows, self._redone)
            paths = paths @ Receiver().projection(-angle)
        return paths.swapaxes(0, 1)

    def _warn(self) -> None:
        geometry, path = self._geometries[0], self.scan.path
        if (loss := 1 - np.abs(geometry.turning)).max() > _DEPOLARIZED:
            log.warning(
                f"{path}: the sky turns so far within {np.sum(loss > _DEPOLARIZED)} "
                f"sub-integration(s) that up to {loss.max():.1%} of the linear polarization is "
                "lost. Calibrate before averaging in time"
            )
        if geometry.removed.any():
            log.warning(
                f"{path}: an ionosphere of {geometry.removed.mean():.3g} rad/m² is already removed "
                "(AUX_RM), so only the difference from that is"
            )

    @property
    def columns(self) -> dict[str, Float[np.ndarray, " n"]]:
        """Those of SUBINT that change. Sub-bands each measure the same ionosphere."""
        if not (self._to_the_sky and self.scan.overrides.has_ionosphere):
            return {}
        return {"AUX_RM": np.mean([x.ionosphere for x in self._geometries], axis=0)}

    @property
    def history(self) -> dict[str, Any]:
        """The cells of HISTORY that say how the observation was calibrated."""
        scan, first, unit = self.scan, self._responses[0], self.scan.scale
        labels = [response.label for response in self._responses]
        if self._scale:
            unit = "Jansky"
            labels.append(self._scale.label)
        elif first.in_diode_units and not scan.calibrated:
            unit = "RefFlux"
        used = " ".join(Path(word).name for label in labels for word in label.split(" "))
        cells = {"PROC_CMD": f"jaxpolcal {__version__} apply {used}", "SCALE": unit, "BE_CORR": 1}
        cells |= {step: int(step in self._redone) for step in scan.undone}
        if first.method:
            cells |= {"CAL_MTHD": first.method, "CAL_FILE": used}
        if scan.overrides.projection is not False:
            cells |= {"PR_CORR": 1, "FD_CORR": 1}
        if self.columns:
            cells |= {"AUX_RM_C": 1, "RM_MODEL": "jaxpolcal --ionosphere"}
        return cells
