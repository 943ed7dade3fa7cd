"""The result of a calibration. JAX is imported only by the methods that need it."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import numpy as np
from jaxtyping import Bool, Complex, Float
from numpy.typing import ArrayLike

from jaxpolcal.arrays import where_leading
from jaxpolcal.errors import CalibrationError
from jaxpolcal.formats.output import PathLike
from jaxpolcal.solution.printing import render
from jaxpolcal.solution.record import SolutionRecord
from jaxpolcal.solution.response_error import response_error, unknown
from jaxpolcal.solution.saving import save_jones_table, save_solutions
from jaxpolcal.solution.summary import describe_solution
from jaxpolcal.solution.verdict import judge

if TYPE_CHECKING:
    from jaxpolcal.model.responses import Response


@dataclass(frozen=True, eq=False, repr=False)
class Solution(SolutionRecord):
    """The instrument's response in each channel of one band. Angles are in radians.

    Flagged channels hold NaN, and `status` says why.
    """

    @property
    def _propagated(self) -> Float[np.ndarray, "channels 4"]:
        if self.propagated is not None:
            return self.propagated
        from jaxpolcal.solution.leakage import propagate

        return propagate(self)

    @property
    def leakage(self) -> Float[np.ndarray, "channels 3"]:
        """The standard error of the fraction of I left in Q, U and V."""
        return self._propagated[:, :3]

    @property
    def position_angle_error(self) -> Float[np.ndarray, " channels"]:
        """The standard error of a calibrated position angle, from the assumptions' zero."""
        return self._propagated[:, 3]

    @property
    def response_error(self) -> Float[np.ndarray, " channels"]:
        """The largest standard error of any element of the Mueller matrix, divided by its gain, at
        the worst time in the track. It includes what the data cannot rule out."""
        return response_error(self)

    def _known(self, mjd: np.ndarray) -> Bool[np.ndarray, "times channels"]:
        """Where `apply` would give weight to a sub-integration."""
        return ~unknown(self, 24 * (mjd - self.epoch), precise=False).T

    @property
    def verdict(self) -> str:
        """One of "Usable", "Usable with care" and "Not usable"."""
        return judge(self).headline

    @property
    def concerns(self) -> tuple[str, ...]:
        """What is behind the verdict, the gravest first, each with a remedy."""
        return tuple(map(str, judge(self).concerns))

    def smooth(self) -> "Solution":
        """A copy in which neighbouring channels inform each other, and flagged ones are filled."""
        from jaxpolcal.solution.smoothing import smooth

        return smooth(self)

    def convert(self, model: "str | Response") -> "Solution":
        """The same response in another seven-parameter model, with its covariance."""
        from jaxpolcal.solution.convert import convert

        return convert(self, model, warn=True)

    def mueller(
        self, mjd: ArrayLike | None = None, *, pointing: Mapping[str, ArrayLike] | None = None
    ) -> Float[np.ndarray, "*times channels 4 4"]:
        """The response at the epoch, or with its drift at those times.

        A model that depends on the pointing follows that of its own source. For another,
        `pointing` gives the angles of `Coordinates` that it needs.
        """
        from jaxpolcal.solution.evaluate import mueller_at

        return mueller_at(self, mjd, pointing)

    def jones(
        self, mjd: ArrayLike | None = None, *, pointing: Mapping[str, ArrayLike] | None = None
    ) -> Complex[np.ndarray, "*times channels 2 2"]:
        """The same as Jones matrices, of arbitrary absolute phase. It warns of any depolarization,
        which they cannot hold."""
        from jaxpolcal.model.algebra import nearest_jones
        from jaxpolcal.solution.evaluate import warn_of_depolarization

        whole = self.mueller(mjd, pointing=pointing)
        warn_of_depolarization(whole, "a Jones matrix")
        matrices = nearest_jones(whole)
        return where_leading(np.broadcast_to(self.valid, matrices.shape[:-2]), matrices, np.nan)

    def mueller_covariance(self) -> Float[np.ndarray, "channels 4 4 4 4"]:
        """The covariance between the elements of `mueller()`, as `calibrate` takes it."""
        from jaxpolcal.solution.evaluate import mueller_covariance

        return mueller_covariance(self)

    def save(
        self,
        path: PathLike,
        *,
        covariance: bool = True,
        format: Literal["psrfits", "jones"] | None = None,
        overwrite: bool = False,
    ) -> None:
        """Writes PSRFITS that `pac` reads too. FEEDPAR gets COVAR, or else only DATAERR.

        The `format` "jones", which a name ending in .jones implies, is a text table instead.
        """
        if format not in (None, "psrfits", "jones"):
            raise CalibrationError(f"unknown format {format!r}; there are: psrfits, jones")
        if (format or Path(path).suffix[1:]) == "jones":
            save_jones_table(self, Path(path), overwrite)
        else:
            save_solutions({path: self}, overwrite, covariance)

    def __str__(self) -> str:
        return render(describe_solution(self))

    def __repr__(self) -> str:
        return (
            f"<Solution: {self.model}, {self.valid.sum()} of {len(self.frequency)} channels "
            f"at {self.frequency.mean():g} MHz>"
        )
