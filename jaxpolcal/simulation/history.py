"""How the backend and the sky change during a simulated night. Times are hours from transit."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpolcal.model.term import Term

STEP_TIME = 1.0


class History(NamedTuple):
    drift: Float[np.ndarray, " powers"]  # of φ, in radians for each power of the time
    jump_times: Float[np.ndarray, " jumps"]
    jumps: Float[np.ndarray, " jumps"]  # radians added to φ from each of those times on
    ionosphere_times: Float[np.ndarray, " knots"]
    ionosphere: Float[np.ndarray, " knots"]  # rad/m², joined by straight lines
    clock: float  # seconds by which the true time is later than the recorded one
    terms: Mapping[Term, tuple[np.ndarray, np.ndarray]] = {}  # a user's: times, and amplitudes

    def amplitudes(self, hours: Float[np.ndarray, "*n"]) -> dict[str, Float[np.ndarray, "*n"]]:
        return {term.name: np.interp(hours, *knots) for term, knots in self.terms.items()}

    def phase(self, hours: Float[np.ndarray, "*n"]) -> Float[np.ndarray, "*n"]:
        """The change in φ since transit."""
        passed = np.asarray(hours)[..., None] > self.jump_times
        jumped = passed @ self.jumps - (self.jump_times < 0) @ self.jumps
        return np.polyval(self.drift[::-1], hours) + jumped

    def rotation_measure(self, hours: Float[np.ndarray, "*n"]) -> Float[np.ndarray, "*n"]:
        return np.interp(hours, self.ionosphere_times, self.ionosphere)
