"""Small observing runs with any mixture of what real skies and telescopes do.

Only the writing of files and the pointing are jaxpolcal's. The signal is built here from coherency
matrices, so it shares no sign and no parameterization with the fit.
"""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter

from jaxpolcal.formats.archive_writer import archive_bytes
from jaxpolcal.formats.fits_writer import table_bytes
from jaxpolcal.formats.history import history_bytes
from jaxpolcal.observing.mounts import pointing
from jaxpolcal.observing.sites import find_site

CHANNELS, ROWS, BINS = 16, 24, 256
_SIGMA = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]]])
_DAY, _TRANSIT = 52839, 82_500  # the MJD, and the seconds into it
_POSITION = np.radians(69.316233), np.radians(-47.252528)
_ANTENNA = np.array(find_site("PARKES", None).position)
_SYSTEM, _CANDLE = 15.0, 22.0  # in units of the diode
_HOURS = (np.arange(ROWS) + 0.5) / 3 - 4
_DIODE_HOURS = np.array([-3.95, -2, 0, 2, 3.95])


def _turn(axis: int, angle: Any) -> np.ndarray:
    """exp(iθσ). An imaginary angle makes it a boost."""
    angle = np.asarray(angle)[..., None, None]
    return np.cos(angle) * _SIGMA[0] + 1j * np.sin(angle) * _SIGMA[axis]


def _through(jones: np.ndarray, coherency: np.ndarray) -> np.ndarray:
    return np.einsum("...ab,...bc,...dc->...ad", jones, coherency, jones.conj(), optimize=True)


@dataclass(frozen=True)
class Night:
    """Eight hours of a pulsar at Parkes, five diode scans, and a candle on and off."""

    seed: int = 0
    signal_to_noise: float = 100.0
    circular: bool = False
    centre: float = 1341.0  # MHz
    polarization: float = 1.0  # times the usual, which is about a half
    scintillation: float = 0.5  # the standard deviation of the flux's logarithm
    jitter: float = 0.0  # the fraction by which each component varies, alike in all channels
    bursts: float = 0.0  # the fraction of cells
    nulling: float = 0.0  # the fraction of sub-integrations
    drift: float = 0.0  # degrees of φ at the ends of the track, as a cubic
    winding: float = 0.0  # degrees of φ an hour
    jump: float = 0.0  # degrees of φ, with some G and γ
    resets: bool = False  # φ takes a random value before each diode scan
    ionosphere: float = 0.0  # rad/m² from end to end
    clock: float = 0.0  # minutes
    mode_depth: float = 0.0  # about the fraction by which a second mode differs
    switches: int = 1  # between the modes
    amplifier_noise: float = 0.0  # the fraction of the system's that enters after the feed
    compression: float = 0.0  # each power gain falls as power to the minus this
    cross_loss: float = 0.0  # the fraction of the cross products that is lost
    diode_phase: float = 0.0  # degrees by which the diode's own φ changes from end to end
    elevation_leakage: float = 0.0  # degrees by which the feed changes over the track
    unrotated: bool = False  # the source does not turn with parallactic angle
    template_error: float | None = None  # as `mode_depth`, for a template to write too

    def _random(self, purpose: str) -> np.random.Generator:
        """A stream for each purpose, so that one effect leaves the others as they are."""
        return np.random.default_rng([self.seed, *purpose.encode()])

    @property
    def frequency(self) -> np.ndarray:
        return self.centre + 64 * ((np.arange(CHANNELS) + 0.5) / CHANNELS - 0.5)

    @property
    def times(self) -> np.ndarray:
        """The MJD of each sub-integration."""
        return _DAY + _TRANSIT / 86400 + _HOURS / 24

    @property
    def true_response(self) -> np.ndarray:
        """The Mueller matrices (times, channels, 4, 4) that a weak signal passes through."""
        jones = np.array([self._amplifiers(hours) @ self._feed(hours) for hours in _HOURS])
        mueller = np.einsum("iab,ncbe,jed,ncad->ncij", _SIGMA, jones, _SIGMA, jones.conj()).real / 2
        mueller[..., 2:, :] *= (1 - self.cross_loss) / (1 - self.compression)
        return mueller

    @cached_property
    def modes(self) -> np.ndarray:
        """Whether each sub-integration is in the second mode."""
        places = self._random("modes").choice(np.arange(4, ROWS - 3), self.switches, replace=False)
        return np.searchsorted(np.sort(places), np.arange(ROWS), "right") % 2 == 1

    def errors(self, solution: Any) -> np.ndarray:
        """Each channel's largest error in the gain-free Mueller matrix, at its worst time."""
        found, true = (
            m / m[..., :1, :1] for m in (solution.mueller(self.times), self.true_response)
        )
        return np.abs(found - true).max((0, 2, 3))

    def write(self, folder: Path) -> Path:
        """Writes the run in `folder`/night, and any template in `folder`/template.ar."""
        night = folder / "night"
        night.mkdir(parents=True)
        self._write(night / "psr.ar", "PSR", _HOURS, 1200, map(self._pulsar, range(ROWS)))
        scans = {f"cal{k}.cf": ("CAL", hours) for k, hours in enumerate(_DIODE_HOURS)}
        scans |= {"on.cf": ("FON", 4.2), "off.cf": ("FOF", 4.3)}
        for name, (mode, start) in scans.items():
            hours = start + np.array([0.5, 1.5]) / 60
            self._write(night / name, mode, hours, 60, (self._diode(mode, x) for x in hours))
        if self.template_error is not None:
            self._write_template(folder / "template.ar", self.template_error)
        return night

    def _pointing(self, hours: float) -> Any:
        return pointing(_ANTENNA, _POSITION, np.array(_DAY + _TRANSIT / 86400 + hours / 24))

    def _ripple(self, purpose: str, size: float) -> np.ndarray:
        """A value within ±size that changes smoothly across the band."""
        mean, cycles, phase = self._random(purpose).uniform(-1, 1, 3)
        wave = np.sin(np.pi * (2 * cycles * np.arange(CHANNELS) / CHANNELS + phase))
        return size * (0.8 * mean + 0.2 * wave)

    def _feed(self, hours: float) -> np.ndarray:
        sag = np.radians(self.elevation_leakage) * (self._pointing(hours).elevation - 1.0) / 0.65
        angles = [self._ripple(name, 0.1) for name in ("e0", "t0", "e1", "t1")]
        angles = angles + sag * self._random("sag").uniform(-1, 1, (4, 1))
        first = _turn(2, angles[0]) @ _turn(3, angles[1] * self.circular)
        second = _turn(2, angles[2]) @ _turn(3, angles[3])
        return np.stack([first[:, 0], second[:, 1]], axis=1)

    def _amplifiers(self, hours: float) -> np.ndarray:
        random, x = self._random("backend"), hours / 4
        phase = self.drift * random.uniform(-1, 1, 3) @ [x, x**2, x**3] + self.winding * hours
        jumped = bool(self.jump) and hours > random.integers(-9, 10) / 3 + 0.1
        resets = self.resets * self._random("resets").uniform(-90, 90, len(_DIODE_HOURS) + 1)
        phase += jumped * self.jump + resets[np.searchsorted(_DIODE_HOURS, hours)]
        phase = np.radians(phase) + self._ripple("phi", 3)
        balance = self._ripple("gamma", 0.15) + jumped * self.jump / 1000
        return (1 + jumped * abs(self.jump) / 300) * _turn(1, phase - 1j * balance)

    @property
    def _basis(self) -> np.ndarray:
        return _SIGMA[[0, 2, 3, 1]] if self.circular else _SIGMA

    def _components(self, change: float = 0.0) -> np.ndarray:
        """(components, 4, bins). `change` alters their heights, and how they are polarized."""
        random, phase = self._random("pulse"), np.arange(BINS) / BINS
        centre, width = random.uniform(0.42, 0.58, (5, 1)), random.uniform(0.008, 0.03, (5, 1))
        height, linear, circular, angle = random.uniform(
            [0.2, 0.3, -0.35, -0.3], [1, 0.7, 0.35, 0.3], (5, 4)
        ).T[..., None]
        other = change * self._random("other mode").uniform(-1, 1, (3, 5, 1))
        swing = np.exp(2j * (angle + other[0] + np.arctan((phase - 0.5) / 0.05)))
        swing *= self.polarization * linear
        circular = self.polarization * (circular + other[1] / 3) + 0 * phase
        shape = np.exp(-0.5 * ((phase - centre) / width) ** 2) * height
        shape *= np.exp(other[2]) / shape.sum(0).max()
        return shape[:, None] * np.stack([0 * circular + 1, swing.real, swing.imag, circular], 1)

    @cached_property
    def _fluxes(self) -> np.ndarray:
        random = self._random("flux")
        field = gaussian_filter(random.standard_normal((ROWS, CHANNELS)), (1, 1.5), mode="wrap")
        flux = np.exp(self.scintillation * field / field.std())
        flux[random.permutation(ROWS)[: round(self.nulling * ROWS)]] = 0
        return flux / flux[flux > 0].mean()

    def _pulsar(self, row: int) -> np.ndarray:
        hours, random = _HOURS[row], self._random(f"pulsar {row}")
        components = self._components(self.mode_depth * self.modes[row])
        stokes = np.tensordot(np.exp(self.jitter * random.standard_normal(5)), components, 1)
        peak = self.signal_to_noise * _SYSTEM / np.sqrt(2 * 4e6 * 1200 / BINS)
        stokes = peak * self._fluxes[row, :, None, None] * stokes
        for channel in np.flatnonzero(random.uniform(size=CHANNELS) < self.bursts):
            axis, start = random.standard_normal(3), random.integers(BINS)
            burst = peak * 10 ** random.uniform(-1, 1) * np.r_[1, axis / np.linalg.norm(axis)]
            stokes[channel, :, start : start + random.integers(2, 60)] += burst[:, None]

        angle = self._pointing(hours + self.clock / 60).parallactic_angle * (not self.unrotated)
        measure = self.ionosphere * np.sin(hours / 3 + self._random("sky").uniform(-1, 1)) / 2
        sky = _turn(1 if self.circular else 3, angle - measure * (299.792458 / self.frequency) ** 2)
        signal = _through(sky[:, None], np.einsum("ckb,kij->cbij", stokes, self._basis) / 2)
        return self._recorded(signal, self._feed(hours), self._amplifiers(hours), 1200, random)

    def _diode(self, mode: str, hours: float) -> np.ndarray:
        stokes = [1, 0.9, 0, 0.03] if self.circular else [1, 0.02, 0.9, 0.03]
        own = _turn(1, np.radians(self.diode_phase) * hours / 8)
        diode = _through(own, np.tensordot(stokes, self._basis, 1) / 2)
        lit = np.isin(np.arange(BINS) * 4 // BINS, [1, 2])[None, :, None, None]
        signal = lit * diode + (mode == "FON") * _CANDLE * _SIGMA[0] / 2
        amplifiers = self._amplifiers(hours)
        if mode == "FON":  # the samplers turn their gains down on a bright source
            amplifiers = 0.65 * _turn(1, 0.05 - 0.02j) @ amplifiers
        return self._recorded(signal, self._feed(hours), amplifiers, 60, self._random(f"{hours}"))

    def _recorded(
        self,
        signal: np.ndarray,
        feed: np.ndarray,
        amplifiers: np.ndarray,
        seconds: int,
        random: Any,
    ) -> np.ndarray:
        """AA, BB, CR and CI (4, channels, bins), with the noise of a Gaussian field."""
        before, after = _SYSTEM / 2 * np.array([1 - self.amplifier_noise, self.amplifier_noise])
        total = _through(feed[:, None], signal + before * _SIGMA[0]) + after * np.diag([1.15, 0.85])
        total = _through(amplifiers[:, None], total)
        noise = np.tensordot(random.standard_normal((CHANNELS, BINS, 4)), _SIGMA, 1)
        total += _through(np.linalg.cholesky(total), noise) / np.sqrt(2 * 4e6 * seconds / BINS)
        powers = np.stack([total[..., 0, 0].real, total[..., 1, 1].real])
        gains = (2 * powers / _SYSTEM) ** -self.compression
        cross = total[..., 1, 0] * np.sqrt(gains.prod(0)) * (1 - self.cross_loss)
        return np.stack([*powers * gains, cross.real, cross.imag])

    def _cards(self, mode: str, start: int) -> dict[str, Any]:
        names = {"PSR": "J0437-4715", "CAL": "J0437-4715_R", "FON": "HYDRA_O", "FOF": "HYDRA_N"}
        feed = ("CIRC", 0.0) if self.circular else ("LIN", 45.0)
        return {
            **{"TELESCOP": "PARKES", "FRONTEND": "MULTI", "BACKEND": "SIMULATED"},
            **{"FD_POLN": feed[0], "FD_SANG": feed[1], "FD_HAND": 1, "FD_XYPH": 0.0},
            **{"BE_PHASE": 1, "BE_DCC": 1, "OBSFREQ": float(self.centre), "OBSBW": 64.0},
            **{"OBS_MODE": mode, "SRC_NAME": names[mode], "COORD_MD": "J2000", "EQUINOX": 2000.0},
            **{"RA": "04:37:15.896", "DEC": "-47:15:09.10", "FD_MODE": "FA", "FA_REQ": 0.0},
            **{"STT_IMJD": _DAY + start // 86400, "STT_SMJD": start % 86400, "STT_OFFS": 0.0},
        }

    def _columns(self, offsets: np.ndarray, seconds: float) -> dict[str, np.ndarray]:
        return {
            "TSUBINT": np.full(len(offsets), float(seconds)),
            "OFFS_SUB": offsets,
            "PERIOD": np.full(len(offsets), 0.01),
            "DAT_FREQ": np.tile(self.frequency, (len(offsets), 1)),
            "DAT_WTS": np.ones((len(offsets), CHANNELS), "f4"),
        }

    def _write(self, path: Path, mode: str, hours: np.ndarray, seconds: int, rows: Any) -> None:
        middles = np.rint(_TRANSIT + 3600 * hours)
        start = int(middles[0]) - seconds // 2
        cards = {"EPOCHS": "VALID", "POL_TYPE": "AABBCRCI", "CHAN_BW": 4.0, "DM": 0.0, "RM": 0.0}
        predictor = {
            **{"NSPAN": np.array([2880], "i2"), "NCOEF": np.array([3], "i2")},
            **{"REF_FREQ": [float(self.centre)], "REF_MJD": [_DAY + 1.0], "REF_PHS": [0.0]},
            **{"REF_F0": [100.0], "COEFF": np.zeros((1, 15))},
        }
        tables = table_bytes("POLYCO", predictor) if mode == "PSR" else b""
        columns = self._columns(middles - start, seconds)
        path.write_bytes(
            archive_bytes(self._cards(mode, start), cards, columns, np.stack(list(rows)), tables)
        )

    def _write_template(self, path: Path, error: float) -> None:
        """A template with ten times the signal-to-noise ratio of one sub-integration."""
        noise = self._random("template").standard_normal((1, 4, CHANNELS, BINS))
        profiles = self._components(error).sum(0)[:, None] + noise / self.signal_to_noise / 10
        cards = {"POL_TYPE": "IQUV", "SCALE": "RefFlux", "CHAN_BW": 4.0}
        done = dict.fromkeys(["PR_CORR", "FD_CORR", "BE_CORR", "RM_CORR", "DEDISP"], 1)
        history = history_bytes({**cards, **done, "CAL_MTHD": "van04e18"})
        columns = self._columns(np.zeros(1), 1200)
        path.write_bytes(
            archive_bytes(self._cards("PSR", _TRANSIT), cards, columns, profiles, history)
        )
