"""Calibrated archives of a pulsar whose RM, DM and arrival times are known.

The signal is built here from Gaussians and Jones matrices, and shares no code with the fit.
"""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from night_signals import SIGMA, scintles, through, turn

from jaxpolcal.formats.archive_writer import archive_bytes
from jaxpolcal.formats.fits_writer import table_bytes
from jaxpolcal.formats.history_writer import history_bytes

DAY, START, SPIN = 58856, 36000, 200  # an MJD, seconds into it, and Hz
# The centre, width, height, L/I, V/I and position angle of each component.
COMPONENTS = np.array(
    [
        [0.46, 0.012, 0.45, 0.6, 0.25, 0.4],
        [0.50, 0.007, 1.00, 0.4, -0.30, 0.0],
        [0.52, 0.020, 0.35, 0.7, 0.05, 0.2],
        [0.57, 0.010, 0.30, 0.5, 0.20, -0.3],
    ]
)


@dataclass(frozen=True)
class Pulses:
    seed: int = 0
    rows: int = 1
    channels: int = 64
    bins: int = 256
    centre: float = 1341.0  # MHz
    bandwidth: float = 256.0
    seconds: int = 60  # of each row
    signal_to_noise: float = 100.0  # of a row's total intensity, over the band and the pulse
    flux: float = 1000.0  # mJy, of the peak at the band's centre
    spectral_index: float = -1.5
    polarization: float = 1.0  # times the usual
    rm: float = 0.0
    dm: float = 10.0
    header_rm: float = 0.0
    dm_error: float = 0.0  # by which the truth is above the header
    lags: Any = 0.0  # turns, for each row or for all

    leakage: float = 0.0  # degrees, as a diode alone leaves it
    scintle: float = 0.0  # MHz
    jitter: float = 0.0  # of each component's height
    jitter_bandwidth: float = np.inf  # MHz
    wobble: float = 0.0  # turns, of each component's place
    interference: float = 0.0  # the fraction of cells that hold a burst
    self_noise: float = 0.0  # the peak's share of the system's noise

    def _random(self, purpose: str) -> np.random.Generator:
        return np.random.default_rng([self.seed, *purpose.encode()])

    @cached_property
    def frequency(self) -> np.ndarray:
        return self.centre + self.bandwidth * (
            (np.arange(self.channels) + 0.5) / self.channels - 0.5
        )

    def components(self, late: Any = 0.0, moved: Any = 0.0) -> np.ndarray:
        """Stokes parameters (…, components, 4, bins) at the middle of each bin."""
        centre, width, height, linear, circular, angle = COMPONENTS.T[..., None]
        phase = (np.arange(self.bins) + 0.5) / self.bins - np.asarray(late)[..., None, None]
        offset = (phase - centre - moved + 0.5) % 1 - 0.5
        swing = linear * np.exp(2j * (angle + np.arctan((offset + centre - 0.5) / 0.08)))
        vector = self.polarization * np.array([swing.real, swing.imag, circular + 0 * offset])
        shape = self.flux * height * np.exp(-0.5 * (offset / width) ** 2)
        return np.moveaxis(np.insert(vector, 0, 1, axis=0) * shape, 0, -2)

    @cached_property
    def profile(self) -> np.ndarray:
        return self.components().sum(0)

    @cached_property
    def spectrum(self) -> np.ndarray:
        return (self.frequency / self.centre) ** self.spectral_index

    @cached_property
    def noise(self) -> float:
        """Of one bin in one channel."""
        size = np.linalg.norm(self.profile[0] - self.profile[0].mean())
        return size * np.linalg.norm(self.spectrum) / self.signal_to_noise

    def _row(self, row: int) -> np.ndarray:
        """(4, channels, bins)"""
        random, count = self._random(f"row {row}"), len(COMPONENTS)
        delay = (self.dm + self.dm_error) / 2.41e-4 * (self.frequency**-2 - self.centre**-2)
        late = np.broadcast_to(self.lags, self.rows)[row] + SPIN * delay
        heights = random.standard_normal((self.channels, count))
        memory = np.exp(-abs(self.bandwidth) / self.channels / self.jitter_bandwidth)
        for k in range(1, self.channels):
            heights[k] = memory * heights[k - 1] + np.sqrt(1 - memory**2) * heights[k]
        parts = self.components(late, self.wobble * random.standard_normal((count, 1)))
        stokes = np.einsum("cm,cmib->cbi", 1 + self.jitter * heights, parts)
        stokes *= (self.spectrum * self._scintles[row])[:, None, None]
        jones = self._feed(row) @ turn(3, -self.rm * (299.792458 / self.frequency) ** 2)
        mueller = np.einsum("iab,cjba->cij", SIGMA, through(jones[:, None], SIGMA)).real / 2
        stokes = mueller @ stokes.mT
        noise = self.noise * (1 + self.self_noise * stokes[:, :1] / self.flux)
        stokes += noise * random.standard_normal(stokes.shape)
        for channel in np.flatnonzero(random.uniform(size=self.channels) < self.interference):
            start, size = random.integers(self.bins), self.noise * 10 ** random.uniform(0.5, 2.5)
            burst = size * np.array([1, *random.uniform(-0.57, 0.57, 3)])
            stokes[channel, :, start : start + random.integers(2, 40)] += burst[:, None]
        return stokes.swapaxes(0, 1)

    @cached_property
    def _scintles(self) -> np.ndarray:
        if not self.scintle:
            return np.ones((self.rows, self.channels))
        return scintles(
            self._random("sky"), np.arange(self.rows) / 3, self.frequency / self.scintle
        )

    def _feed(self, row: int) -> np.ndarray:
        """Leakage that ripples across the band, and turns on the sky by 3° a row."""
        mean, cycles, phase = self._random("feed").uniform(-1, 1, (3, 4, 1))
        ripple = np.sin(np.pi * (6 * cycles * np.arange(self.channels) / self.channels + phase))
        a, b, c, d = np.radians(self.leakage) * (mean + 0.5 * ripple)
        sky = turn(3, np.radians(3 * row))
        feed = turn(2, a) @ turn(2, 0.3j * b) @ turn(3, 0.3j * c) @ turn(1, 0.2 * d * (1 + 1j))
        return sky.conj().T @ feed @ sky

    def write(self, path: Path, dedispersed: bool = False) -> Path:
        width = self.bandwidth / self.channels
        primary = {
            **{"TELESCOP": "PARKES", "FRONTEND": "MULTI", "BACKEND": "SIMULATED"},
            **{"FD_POLN": "LIN", "FD_SANG": 45.0, "FD_HAND": 1, "FD_XYPH": 0.0},
            **{"BE_PHASE": 1, "BE_DCC": 1, "OBSFREQ": self.centre, "OBSBW": self.bandwidth},
            **{"OBS_MODE": "PSR", "SRC_NAME": "J0437-4715", "COORD_MD": "J2000", "EQUINOX": 2000.0},
            **{"RA": "04:37:15.896", "DEC": "-47:15:09.10", "FD_MODE": "FA", "FA_REQ": 0.0},
            **{"STT_IMJD": DAY, "STT_SMJD": START, "STT_OFFS": 0.0},
        }
        cards = {"POL_TYPE": "IQUV", "SCALE": "Jansky", "CHAN_BW": width}
        cards |= {"DM": self.dm, "RM": self.header_rm}
        history = {
            **cards,
            **{"NSUB": self.rows, "NPOL": 4, "NCHAN": self.channels, "NBIN": self.bins},
            **{"CTR_FREQ": self.centre, "REF_FREQ": self.centre, "CAL_MTHD": "van04e18"},
            **{"PR_CORR": 1, "FD_CORR": 1, "BE_CORR": 1, "DEDISP": int(dedispersed)},
        }
        predictor = {
            **{"NSPAN": np.array([5760], "i2"), "NCOEF": np.array([3], "i2")},
            **{"NPBLK": np.array([1], "i2"), "NSITE": ["7"], "REF_FREQ": [self.centre]},
            **{"REF_MJD": [DAY + 1.0], "REF_PHS": [0.0], "REF_F0": [float(SPIN)]},
            "COEFF": np.zeros((1, 15)),
        }
        columns = {
            "TSUBINT": np.full(self.rows, float(self.seconds)),
            "OFFS_SUB": self.seconds * np.arange(self.rows) + float(self.seconds // 2),
            "PERIOD": np.full(self.rows, 1 / SPIN),
            "DAT_FREQ": np.tile(self.frequency, (self.rows, 1)),
            "DAT_WTS": np.ones((self.rows, self.channels), "f4"),
        }
        rows = np.array([self._row(row).astype("f4") for row in range(self.rows)])
        tables = history_bytes(history) + table_bytes("POLYCO", predictor)
        path.write_bytes(archive_bytes(primary, cards | {"EPOCHS": "VALID"}, columns, rows, tables))
        return path

    def template(self, path: Path, channels: int = 1, signal_to_noise: float = 1e6) -> Path:
        like = {name: getattr(self, name) for name in ("bins", "centre", "bandwidth", "flux")}
        like |= {"polarization": self.polarization, "seed": self.seed + 1, "dm": 0.0}
        standard = Pulses(channels=channels, signal_to_noise=signal_to_noise, **like)
        return standard.write(path, dedispersed=True)

    def truth(self, frequency: float) -> dict[str, float]:
        """What `measure` should give, with the position angle at that frequency."""
        i, q, u, v = self.profile
        angle = np.degrees(np.arctan2(u.sum(), q.sum())) / 2
        return {
            "rm": self.rm,
            "linear": np.hypot(q, u).sum() / i.sum(),
            "circular": v.sum() / i.sum(),
            "absolute_circular": np.abs(v).sum() / i.sum(),
            "position_angle": angle + np.degrees(self.rm * (299.792458 / frequency) ** 2),
            "intrinsic_angle": angle,
            "flux": i.mean() * np.mean(self.spectrum * self._scintles),
            "spectral_index": self.spectral_index,
        }

    def misses(self, day: Any, seconds: Any, frequency: Any, rows: Any) -> np.ndarray:
        """Microseconds by which some arrival times are later than the truth."""
        delay = (self.dm + self.dm_error) / 2.41e-4 * (np.array(frequency) ** -2 - self.centre**-2)
        turns = SPIN * (86400 * (np.array(day) - DAY) + np.array(seconds) - START - delay)
        turns -= np.broadcast_to(self.lags, self.rows)[np.array(rows)]
        return (turns - np.rint(turns)) * 1e6 / SPIN
