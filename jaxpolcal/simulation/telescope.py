"""Records archives with a simulated telescope, straight from eq. 3."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy import fft

from jaxpolcal.arrays import LIGHT
from jaxpolcal.formats.archive_writer import archive_bytes
from jaxpolcal.formats.authorship import SIMULATED
from jaxpolcal.formats.fits_writer import table_bytes
from jaxpolcal.formats.scan import COHERENCE_TO_STOKES
from jaxpolcal.model.host import on_the_host
from jaxpolcal.model.measurements import Circumstances, Coordinates
from jaxpolcal.model.prediction import predict
from jaxpolcal.model.responses import Response
from jaxpolcal.model.term import Term
from jaxpolcal.observing.mounts import pointing
from jaxpolcal.observing.sites import SITES
from jaxpolcal.simulation.blemishes import amplified, bursts, jittered
from jaxpolcal.simulation.history import History
from jaxpolcal.simulation.truth import Instrument

DAY = 52839  # 19 July 2003, as in the paper
TRANSIT = 82_500.0  # seconds into that day at which the pulsar crosses Parkes's meridian
DIODE_FLUX, SYSTEM_FLUX = 2.0, 30.0  # Jy
_ANTENNA = np.array(SITES[0].position)
_POSITION = np.radians(69.316233), np.radians(-47.252528)
_CANDLE_POSITIONS = {
    mode: (np.radians(139.523542), np.radians(degrees))
    for mode, degrees in [("FON", -12.095556), ("FOF", -10.095556)]
}
_SPIN, _DISPERSION_MEASURE = 173.687946, 2.64476  # of PSR J0437−4715, as is the position
_DIODE_RATE = 11.123  # Hz, as at Parkes
_CANDLE_GAINS = np.log(0.65) + (0.02 + 0.05j) * np.array([1, -1])  # ln G + (γ + iφ) σ₁
_SIGMA = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]]])


class Blemishes(NamedTuple):
    """What makes data less than ideal."""

    self_noise: bool = False
    jitter: float = 0.0
    jitter_bandwidth: float = np.inf
    interference: float = 0.0


class Scan(NamedTuple):
    """One file."""

    name: str
    mode: str  # OBS_MODE
    start: float  # seconds from transit
    seconds: float  # of each sub-integration
    rows: int


def hydra_flux(frequency: np.ndarray) -> np.ndarray:
    """The flux density of Hydra A in Jy, from Perley & Butler (2017)."""
    return 10 ** np.polyval([0.0295, -0.0139, -0.0843, -0.9176, 1.7795], np.log10(frequency / 1e3))


def circumstances(mode: str, hours: np.ndarray) -> Circumstances:
    """Of a scan at those hours from transit, but for the frequency."""
    position = _CANDLE_POSITIONS.get(mode, _POSITION)
    seen = pointing(_ANTENNA, position, DAY + (TRANSIT + 3600 * hours) / 86400)
    angles = seen.parallactic_angle, seen.hour_angle, seen.elevation
    return Circumstances(hours, np.nan * hours, *angles, 0 * hours, seen.declination)


@partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _predicted(
    response: Response,
    terms: tuple[Term, ...],
    path: Any,
    circular: bool,
    at: Circumstances,
    changes: dict[str, Any],
    *by_channel: Any,
) -> jax.Array:
    def channel(values: jax.Array, frequency: jax.Array, stokes: jax.Array) -> jax.Array:
        parameters, own = response.unflatten(values), Coordinates(*at._replace(frequency=frequency))
        return predict(
            response, parameters, stokes, own, path=path, circular=circular, terms=terms, **changes
        )

    return jax.vmap(channel)(*by_channel)


@dataclass(frozen=True)
class Telescope:
    instrument: Instrument
    profile: Float[np.ndarray, "4 bins"]  # in units of the diode
    history: History
    blemishes: Blemishes

    def noise(self, seconds: float) -> float:
        """The noise of one Stokes parameter in one bin, in units of the diode."""
        hertz = 1e6 * abs(self.channel_width)
        return SYSTEM_FLUX / DIODE_FLUX / np.sqrt(2 * hertz * seconds / self.profile.shape[1])

    @property
    def channel_width(self) -> float:
        return float(self.instrument.cards["OBSBW"]) / len(self.instrument.frequency)

    def record(self, path: Path, scan: Scan, flux: np.ndarray, rng: np.random.Generator) -> None:
        """`flux` (channels,) is the pulsar's scintillation."""
        instrument, bins = self.instrument, self.profile.shape[1]
        start = round(TRANSIT + scan.start)
        offsets = (np.arange(scan.rows) + 0.5) * scan.seconds
        times = start + offsets
        sky = np.zeros((len(instrument.frequency), 4, 1))
        sky[:, 0] = SYSTEM_FLUX / DIODE_FLUX
        if scan.mode == "FON":
            sky[:, 0, 0] += hydra_flux(instrument.frequency) / DIODE_FLUX

        angles, data = np.zeros(scan.rows), []
        if scan.mode == "PSR":
            mjd = DAY + (times + self.history.clock) / 86400
            angles = pointing(_ANTENNA, _POSITION, mjd).parallactic_angle
        for time, angle in zip(times, angles):
            if scan.mode == "PSR":
                signal = self._pulse(time, rng) * flux[:, None, None].astype("f4")
            else:
                lit = np.isin(np.arange(bins) * 4 // bins, [1, 2])  # the middle two quarters
                signal = (instrument.diode[..., None] * lit).astype("f4")
            noise = rng.standard_normal(signal.shape, "f4")
            noise *= self.noise(scan.seconds) * sky[:, :1] / (SYSTEM_FLUX / DIODE_FLUX)
            if self.blemishes.self_noise:
                noise = amplified(noise, 1 + signal[:, :1] / sky[:, :1], signal[:, 1:] / sky[:, :1])
            if self.blemishes.interference and scan.mode == "PSR":
                signal += self.profile[0].max() * bursts(
                    signal.shape, self.blemishes.interference, rng
                )
            matrix = self._to_products(scan.mode, (time - TRANSIT) / 3600, angle)
            data.append((matrix.astype("f4") @ (signal + noise) + matrix @ sky).swapaxes(0, 1))

        columns = {
            "TSUBINT": np.full(scan.rows, scan.seconds),
            "OFFS_SUB": offsets,
            "PERIOD": np.full(scan.rows, 1 / (_SPIN if scan.mode == "PSR" else _DIODE_RATE)),
            "PAR_ANG": np.degrees(angles).astype("f4"),
            "DAT_FREQ": np.tile(instrument.frequency, (scan.rows, 1)),
            "DAT_WTS": np.tile(np.isfinite(instrument.jones[:, 0, 0]), (scan.rows, 1)).astype("f4"),
        }
        cards = {
            **{"EPOCHS": "VALID", "INT_TYPE": "TIME", "INT_UNIT": "SEC", "SCALE": "FluxDen"},
            **{"POL_TYPE": "AABBCRCI", "CHAN_BW": self.channel_width, "RM": 0.0},
            "DM": _DISPERSION_MEASURE if scan.mode == "PSR" else 0.0,
        }
        tables = self._polyco() if scan.mode == "PSR" else b""
        path.write_bytes(
            archive_bytes(self._header(scan, start), cards, columns, np.stack(data), tables)
        )

    def _pulse(self, time: float, rng: np.random.Generator) -> np.ndarray:
        """(channels, 4, bins), dispersed, and with bin 0 at the phase predicted for `time`."""
        frequency, bins = self.instrument.frequency, self.profile.shape[1]
        centre = self.instrument.cards["OBSFREQ"]
        delay = _DISPERSION_MEASURE / 2.41e-4 * (frequency**-2 - centre**-2)
        phase = (time - 86400 - delay) * _SPIN % 1
        turn = np.exp(2j * np.pi * phase[:, None, None] * np.arange(bins // 2 + 1))
        profile = self.profile
        if self.blemishes.jitter:
            memory = np.exp(-abs(self.channel_width) / self.blemishes.jitter_bandwidth)
            profile = jittered(profile, len(frequency), self.blemishes.jitter, memory, rng)
        return fft.irfft(fft.rfft(profile).astype("c8") * turn.astype("c8"), bins)

    def _to_products(self, mode: str, hours: np.ndarray, parallactic_angle: float) -> np.ndarray:
        """(channels, 4, 4) from I, Q, U, V to AA, BB, CR, CI."""
        instrument, receiver = self.instrument, self.instrument.receiver
        basis = _SIGMA[[0, 2, 3, 1]] if receiver.circular else _SIGMA
        angle = np.full((len(instrument.frequency), 1, 1), parallactic_angle + receiver.rotation)
        if mode == "PSR":
            wavelength = LIGHT / instrument.frequency[:, None, None]
            angle -= self.history.rotation_measure(hours) * wavelength**2
        exponent = 1j * self.history.phase(hours) * np.array([1, -1])
        if mode == "FON":  # the samplers turn their gains down on a bright source
            exponent = _CANDLE_GAINS
        if instrument.model:
            return self._by_model(mode, hours, angle[:, 0, 0] - receiver.rotation, exponent)
        sky = np.cos(angle) * basis[0] + 1j * np.sin(angle) * basis[3]
        if receiver.hand < 0:
            sky = sky[:, ::-1]
        jones = (np.exp(exponent)[:, None] * np.nan_to_num(instrument.jones) @ sky)[:, None]
        rho = jones @ (basis / 2) @ jones.conj().swapaxes(-1, -2)
        cross = rho[..., 1, 0] * instrument.coherence[:, None]
        return np.stack([rho[..., 0, 0].real, rho[..., 1, 1].real, cross.real, cross.imag], 1)

    def _by_model(
        self, mode: str, hours: np.ndarray, angle: np.ndarray, exponent: np.ndarray
    ) -> np.ndarray:
        """The same through `predict`. `exponent` is the log of each receptor's further gain."""
        instrument, receiver = self.instrument, self.instrument.receiver
        assert instrument.model
        response, values = instrument.model
        at = circumstances(mode, hours + self.history.clock / 3600)._replace(time=hours)
        half = (exponent[0] - exponent[1]) / 2
        terms, amplitudes = tuple(self.history.terms), self.history.amplitudes(hours)
        changes = {"changes": (np.expm1(exponent.mean().real), half.real, half.imag)}
        order = np.eye(4)[receiver.order]
        to_feed = order.T @ receiver.projection(angle)
        for term in (x for x in terms[::-1] if x.where == "sky" and mode == "PSR"):
            amplitude = np.full(len(angle), amplitudes[term.name])
            to_feed = to_feed @ term.matrices(
                amplitude, at._replace(frequency=instrument.frequency)
            )
        # The sky is already in, so every other source takes a candle's path.
        kind = response, terms, "diode" if mode == "CAL" else "candle", receiver.circular
        arrays = np.nan_to_num(values), instrument.frequency, to_feed.mT
        with on_the_host():
            columns = np.asarray(
                _predicted(*kind, at, changes | {"amplitudes": amplitudes}, *arrays)
            )
        products = np.linalg.inv(COHERENCE_TO_STOKES) @ order @ columns.swapaxes(1, 2)
        products[:, 2:] *= instrument.coherence[:, None, None]
        return products * np.isfinite(instrument.jones[:, :1, :1])

    def _header(self, scan: Scan, start: int) -> dict[str, Any]:
        names = {"PSR": "J0437-4715", "CAL": "J0437-4715_R", "FON": "HYDRA_O", "FOF": "HYDRA_N"}
        places = {"FON": ("09:18:05.650", "-12:05:44.00"), "FOF": ("09:18:05.650", "-10:05:44.00")}
        diode = {"CAL_MODE": "SYNC", "CAL_FREQ": _DIODE_RATE, "CAL_DCYC": 0.5, "CAL_PHS": 0.25}
        return {
            **{"OBSERVER": SIMULATED, "PROJID": SIMULATED, "TELESCOP": "PARKES"},
            **dict(zip(["ANT_X", "ANT_Y", "ANT_Z"], _ANTENNA)),
            **self.instrument.cards,
            **self.instrument.receiver.cards,
            **{"NRCVR": 2, "BE_PHASE": 1, "BE_DCC": 1, "OBSNCHAN": len(self.instrument.frequency)},
            **{"OBS_MODE": scan.mode, "SRC_NAME": names[scan.mode], "COORD_MD": "J2000"},
            **dict(zip(["RA", "DEC"], places.get(scan.mode, ("04:37:15.896", "-47:15:09.10")))),
            **{"EQUINOX": 2000.0, "TRK_MODE": "TRACK", "FD_MODE": "FA", "FA_REQ": 0.0},
            **{"STT_IMJD": DAY + start // 86400, "STT_SMJD": start % 86400, "STT_OFFS": 0.0},
            **({} if scan.mode == "PSR" else diode),
        }

    def _polyco(self) -> bytes:
        """One block, with phase zero at the start of the next day."""
        counts = {"NSPAN": 2880, "NCOEF": 3, "NPBLK": 1}
        numbers = {"REF_FREQ": self.instrument.cards["OBSFREQ"], "PRED_PHS": 0, "REF_MJD": DAY + 1}
        numbers |= {"REF_PHS": 0, "REF_F0": _SPIN, "LGFITERR": -6, "COEFF": np.zeros(15)}
        columns = {
            **{
                "DATE_PRO": ["2003-07-19T00:00:00"],
                "POLYVER": ["simulated"],
                "NSITE": ["7       "],
            },
            **{name: np.array([count], "i2") for name, count in counts.items()},
            **{name: np.array([number], float) for name, number in numbers.items()},
        }
        return table_bytes("POLYCO", columns)
