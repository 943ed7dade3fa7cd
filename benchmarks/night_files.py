"""Writes the scans of a simulated night at Parkes as PSRFITS."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxpolcal.formats.archive_writer import archive_bytes
from jaxpolcal.formats.fits_writer import table_bytes
from jaxpolcal.formats.history_writer import history_bytes

DAY, TRANSIT = 52839, 82_500  # the MJD, and the seconds into it
RIGHT_ASCENSION = 69.316233  # degrees
BANDWIDTH = 64.0  # MHz


class Writer(NamedTuple):
    frequency: np.ndarray  # MHz
    circular: bool
    declination: float  # degrees, south of the equator
    spin: int  # Hz. It is whole, so that every epoch is at phase zero
    later: int = 0  # seconds after the usual night
    pulsar: str = "J0437-4715"

    def scan(
        self, path: Path, mode: str, hours: np.ndarray, seconds: np.ndarray, rows: np.ndarray
    ) -> None:
        """`rows` of coherency products, with their middles from transit and their lengths."""
        middles = np.rint(TRANSIT + self.later + 3600 * hours)
        start = int(middles[0] - seconds[0] // 2)
        cards = {"EPOCHS": "VALID", "POL_TYPE": "AABBCRCI", **self._width, "DM": 0.0, "RM": 0.0}
        predictor = {
            **{"NSPAN": np.array([2880], "i2"), "NCOEF": np.array([3], "i2")},
            **{"REF_FREQ": [self.frequency.mean()], "REF_PHS": [0.0]},
            **{"REF_MJD": [DAY + 1.0 + self.later // 86400]},
            **{"REF_F0": [float(self.spin)], "COEFF": np.zeros((1, 15))},
        }
        tables = table_bytes("POLYCO", predictor) if mode == "PSR" else b""
        columns = self._columns(middles - start, seconds, 1 / self.spin if mode == "PSR" else 0.01)
        path.write_bytes(archive_bytes(self._primary(mode, start), cards, columns, rows, tables))

    def template(self, path: Path, profiles: np.ndarray) -> None:
        """Calibrated Stokes parameters (1, 4, channels, bins)."""
        cards = {"POL_TYPE": "IQUV", "SCALE": "RefFlux", **self._width}
        done = dict.fromkeys(["PR_CORR", "FD_CORR", "BE_CORR", "RM_CORR", "DEDISP"], 1)
        history = history_bytes({**cards, **done, "CAL_MTHD": "van04e18"})
        columns = self._columns(np.zeros(1), np.full(1, 1200), 1 / self.spin)
        primary = self._primary("PSR", TRANSIT)
        path.write_bytes(archive_bytes(primary, cards, columns, profiles, history))

    @property
    def _width(self) -> dict[str, float]:
        return {"CHAN_BW": BANDWIDTH / len(self.frequency)}

    def _primary(self, mode: str, start: int) -> dict[str, Any]:
        feed = ("CIRC", 0.0) if self.circular else ("LIN", 45.0)
        names = {"PSR": self.pulsar, "CAL": f"{self.pulsar}_R", "FON": "HYDRA_O", "FOF": "HYDRA_N"}
        minutes, seconds = divmod(round(-3600 * self.declination, 2), 60)
        declination = f"-{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:05.2f}"
        return {
            **{"TELESCOP": "PARKES", "FRONTEND": "MULTI", "BACKEND": "SIMULATED"},
            **{"FD_POLN": feed[0], "FD_SANG": feed[1], "FD_HAND": 1, "FD_XYPH": 0.0},
            **{"BE_PHASE": 1, "BE_DCC": 1, "OBSFREQ": self.frequency.mean(), "OBSBW": BANDWIDTH},
            **{"OBS_MODE": mode, "SRC_NAME": names[mode], "COORD_MD": "J2000", "EQUINOX": 2000.0},
            **{"RA": "04:37:15.896", "DEC": declination, "FD_MODE": "FA", "FA_REQ": 0.0},
            **{"STT_IMJD": DAY + start // 86400, "STT_SMJD": start % 86400, "STT_OFFS": 0.0},
        }

    def _columns(
        self, offsets: np.ndarray, seconds: np.ndarray, period: float
    ) -> dict[str, np.ndarray]:
        return {
            "TSUBINT": seconds.astype(float),
            "OFFS_SUB": offsets,
            "PERIOD": np.full(len(offsets), period),
            "DAT_FREQ": np.tile(self.frequency, (len(offsets), 1)),
            "DAT_WTS": np.ones((len(offsets), len(self.frequency)), "f4"),
        }
