"""The result of a flux calibration."""

from dataclasses import dataclass
from pathlib import Path

from jaxpolcal.formats.flux_cal import FluxCal, flux_cal_bytes
from jaxpolcal.formats.output import PathLike, staged
from jaxpolcal.solution.printing import render
from jaxpolcal.solution.summary import describe_flux_scale


@dataclass(frozen=True, eq=False, repr=False)
class FluxScale(FluxCal):
    """The flux densities of the diode and of the system in one band.

    Each array is (receptors, channels), in mJy; the total is the sum over receptors. Flagged
    channels hold NaN.
    """

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        with staged([Path(path)], overwrite) as (draft,):
            draft.write_bytes(flux_cal_bytes(self))

    def __str__(self) -> str:
        return render(describe_flux_scale(self))
