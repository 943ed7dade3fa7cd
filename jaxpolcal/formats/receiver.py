"""What a PSRFITS primary header says about the receiver and the pointing."""

import re
from typing import NamedTuple

import erfa
import numpy as np
from jaxtyping import Float

from jaxpolcal.formats.fits import Cards, Unit
from jaxpolcal.model.calibration import receptor_order

_EARTH_RADIUS = 6.35e6, 6.39e6  # metres, from the poles to a mountain on the equator


class Receiver(NamedTuple):
    circular: bool = False
    hand: int = 1
    symmetry_angle: float = 45.0  # degrees
    diode_phase: float = 0.0  # degrees

    @property
    def rotation(self) -> float:
        """α, in radians: how far the receptors are turned from their nominal orientation."""
        return np.radians(self.symmetry_angle - (0 if self.circular else 45))

    @property
    def order(self) -> list[int]:
        """Which of I, Q, U, V each of AA+BB, AA−BB, 2CR and 2CI is."""
        return receptor_order(self.circular)

    def projection(
        self, angle: np.ndarray | float = 0.0, basis: bool = True
    ) -> Float[np.ndarray, "... 4 4"]:
        """The matrix from I, Q, U, V to receptor order, for a feed turned by `angle` on the sky.

        `basis` False leaves out the handedness and symmetry angle, for data corrected for them.
        """
        angle = 2 * (np.asarray(angle) + (self.rotation if basis else 0))
        matrix = np.zeros((*angle.shape, 4, 4))
        matrix[..., 0, 0] = matrix[..., 3, 3] = 1
        matrix[..., 1, 1] = matrix[..., 2, 2] = np.cos(angle)
        matrix[..., 1, 2], matrix[..., 2, 1] = np.sin(angle), -np.sin(angle)
        matrix = matrix[..., self.order, :]
        if basis and self.hand < 0:
            matrix[..., [1, 3], :] *= -1
        return matrix

    @property
    def cards(self) -> dict[str, str | float]:
        return {
            "FD_POLN": "CIRC" if self.circular else "LIN",
            "FD_HAND": self.hand,
            "FD_SANG": self.symmetry_angle,
            "FD_XYPH": self.diode_phase,
        }


def read_receiver(primary: Cards) -> Receiver:
    basis = primary.word("FD_POLN").upper() or "LIN"
    if not basis.startswith(("LIN", "CIR")):
        raise primary.error(
            f"FD_POLN = {basis!r} is neither LIN nor CIRC{primary.remedy('FD_POLN')}"
        )
    circular = basis.startswith("CIR")
    old = Receiver(circular, symmetry_angle=0.0) if circular else _from_probe_angles(primary)
    hand = primary.number("FD_HAND") or old.hand
    if hand not in (1, -1):
        raise primary.error(f"FD_HAND = {hand:g} is neither +1 nor -1{primary.remedy('FD_HAND')}")
    angle, phase = primary.number("FD_SANG"), primary.number("FD_XYPH")
    return Receiver(
        circular,
        int(hand),
        old.symmetry_angle if angle is None else angle,
        old.diode_phase if phase is None else phase,
    )


def _from_probe_angles(primary: Cards) -> Receiver:
    """Early Parkes files give the angles of a linear feed's two probes, and of its diode."""

    def is_reversed(key: str, neutral: float, offset: float) -> bool:
        angle = neutral if (stated := primary.number(key)) is None else stated
        if abs(angle - neutral) not in (0, offset):
            raise primary.error(
                f"{key} = {angle:g} is neither {neutral:g} nor {offset:g} from it"
                + primary.remedy(key)
            )
        return angle != neutral

    left, crossed = is_reversed("YPOL_ANG", 90, 180), is_reversed("CAL_ANG", 45, 90)
    orientation = (primary.number("XPOL_ANG") or 0.0) - (90 if left else 0)
    return Receiver(False, -1 if left else 1, orientation + 45, 180.0 if left != crossed else 0.0)


def read_position(primary: Unit) -> tuple[float, float] | None:
    """Right ascension and declination (J2000, radians)."""
    for keys in (("RA", "DEC"), ("STT_CRD1", "STT_CRD2")):
        if not all(primary.word(key) for key in keys):
            continue
        first, second = (_angle(primary, key) for key in keys)
        if abs(second) > 90:
            raise primary.error(f"{keys[1]} = {primary.word(keys[1])!r} is beyond the pole")
        frame = "J2000" if keys[0] == "RA" else primary.word("COORD_MD").upper() or "J2000"
        if frame.startswith("GAL"):
            return erfa.g2icrs(*np.radians([first, second]))
        if frame not in ("J2000", "EQUAT", "ICRS"):
            raise primary.error(f"COORD_MD = {frame!r} is not supported, and RA and DEC are unset")
        if not re.fullmatch(r"J?(2000|0?)\.?0*", equinox := primary.word("EQUINOX")):  # 0 is unset
            raise primary.error(
                f"positions for EQUINOX = {equinox} are not supported, only for 2000"
                + primary.remedy("EQUINOX", "2000")
            )
        if len(primary.word(keys[0]).replace(":", " ").split()) == 1 and first:
            raise primary.error(
                f"{keys[0]} = {primary.word(keys[0])!r} could be hours or degrees"
                + primary.remedy("RA", "hh:mm:ss")
            )
        return np.radians(15 * first), np.radians(second)
    return None


def sexagesimal(text: str) -> float:
    if not re.fullmatch(r"[+-]?\d+(\.\d*)?([: ]+\d+(\.\d*)?){0,2}", text):
        raise ValueError(f"{text!r} is not an angle")
    size = sum(abs(float(part)) / 60**k for k, part in enumerate(re.split("[: ]+", text)))
    return -size if text.startswith("-") else size


def _angle(primary: Unit, key: str) -> float:
    try:
        return sexagesimal(primary.word(key))
    except ValueError as error:
        raise primary.error(f"{key} = {error}{primary.remedy(key)}") from None


def read_antenna(primary: Unit) -> np.ndarray | None:
    """ITRF metres, if the header gives a place on the Earth's surface."""
    position = np.array([primary.number(f"ANT_{axis}") for axis in "XYZ"], float)
    least, most = _EARTH_RADIUS
    return position if least < np.linalg.norm(position) < most else None
