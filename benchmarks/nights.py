"""Small observing runs with any mixture of what real skies and telescopes do.

Only the writing of files and the pointing are jaxpolcal's. The signal is built here from coherency
matrices, so it shares no sign and no parameterization with the fit.
"""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import night_signals as signals
import numpy as np
from night_files import BANDWIDTH, DAY, RIGHT_ASCENSION, TRANSIT, Writer
from night_signals import BINS, PHASE, SIGMA, through, turn
from numpy.random import Generator
from scipy.ndimage import gaussian_filter

from jaxpolcal.observing.mounts import pointing
from jaxpolcal.observing.sites import find_site

DIODE_HOURS = np.array([-3.95, -2, 0, 2, 3.95])
_ANTENNA, _LATITUDE = np.array(find_site("PARKES", None).position), -32.9984
_SYSTEM, _CANDLE = 15.0, 22.0  # in units of the diode
_TRACK = 8 * 3600  # seconds
_EACH_MINUTE = (np.arange(504) + 0.5) / 60 - 4  # hours, until the last scan has ended


@dataclass(frozen=True)
class Night:
    """Eight hours of a pulsar at Parkes, five diode scans, and a candle on and off."""

    seed: int = 0

    # The observation
    signal_to_noise: float = 100.0  # of the pulse's peak, in a bin of a usual sub-integration
    circular: bool = False
    centre: float = 1341.0  # MHz
    channels: int = 16  # in 64 MHz
    subintegrations: int = 24  # 48 last ten minutes each, and 6 last eighty
    uneven: float = 0.0  # the largest fraction by which their lengths differ from the usual
    smearing: bool = False  # the sky turns within each of them
    zenith: float | None = None  # degrees north of it at transit, in place of 14° south
    clock: float = 0.0  # minutes
    lag: float = 0.0  # turns by which the pulse drifts from end to end
    orbit: float = 0.0  # turns from its earliest to its latest, in an orbit of 2 to 12 hours
    template_error: float | None = None  # as `mode_depth`, for a template to write too

    # The pulsar, and what lies between
    polarization: float = 1.0  # times the usual, which is about a half
    degree: float | None = None  # of polarization throughout the pulse, in place of the usual
    jitter: float = 0.0  # the fraction by which each component varies, alike in all channels
    pulses: int = 0  # single pulses in a usual sub-integration, each in two orthogonal modes
    nulling: float = 0.0  # the fraction of sub-integrations
    mode_depth: float = 0.0  # about the fraction by which a second mode differs
    switches: int = 1  # between the modes
    evolution: float = 0.0  # the largest fraction by which a component changes across the band
    scattering: float = 0.0  # turns, at the band's centre
    scintillation: float = 0.5  # the standard deviation of the flux's logarithm
    scintles: tuple[float, float] | None = None  # minutes and MHz, in place of `scintillation`
    ionosphere: float = 0.0  # rad/m² from end to end
    unrotated: bool = False  # the source does not turn with parallactic angle

    # Interference
    bursts: float = 0.0  # the fraction of the pulsar's cells
    impulses: float = 0.0  # the fraction of every scan's sub-integrations; in all channels
    interference: float = 0.0  # the same, for a transmitter in a few channels
    satellite: float = 0.0  # its power over the system's, in one of the candle's two scans

    # The instrument. Gains are in power
    drift: float = 0.0  # degrees of φ at the ends of the track, as a cubic
    winding: float = 0.0  # degrees of φ an hour
    jump: float = 0.0  # degrees of φ, with some G and γ
    resets: bool = False  # φ takes a random value before each diode scan
    gain_walk: float = 0.0  # the r.m.s. fraction by which each receptor's changes from end to end
    phase_walk: float = 0.0  # the same in degrees of φ
    gain_cycle: float = 0.0  # the amplitude in each receptor, as a fraction
    phase_cycle: float = 0.0  # the amplitude in degrees of φ
    cycle_minutes: float = 45.0
    delay: float = 0.0  # ps between the receptors, from least to most, as the temperature swings
    oscillator: float = 0.0  # MHz below the band's centre, where that delay leaves φ alone
    channel_changes: float = 0.0  # the r.m.s. range of each channel's own gains and cross phase
    amplifier_noise: float = 0.0  # the fraction of the system's that enters after the feed
    compression: float = 0.0  # each power gain falls as power to the minus this
    cross_loss: float = 0.0  # the fraction of the cross products that is lost
    diode_phase: float = 0.0  # degrees by which the diode's own φ changes from end to end
    elevation_leakage: float = 0.0  # degrees by which the feed changes over the track; 2.3 is 4%

    def _random(self, purpose: str) -> Generator:
        """A stream for each purpose, so that one effect leaves the others as they are."""
        return np.random.default_rng([self.seed, *purpose.encode()])

    @property
    def frequency(self) -> np.ndarray:
        return self.centre + BANDWIDTH * ((np.arange(self.channels) + 0.5) / self.channels - 0.5)

    @cached_property
    def seconds(self) -> np.ndarray:
        """The length of each sub-integration. It is even, so that its middle is a whole second."""
        shares = 1 + self.uneven * self._random("lengths").uniform(-1, 1, self.subintegrations)
        return 2 * np.diff(np.rint(_TRACK / 2 * shares.cumsum() / shares.sum()), prepend=0)

    @property
    def times(self) -> np.ndarray:
        """The MJD of the middle of each sub-integration."""
        return DAY + TRANSIT / 86400 + self._hours / 24

    @cached_property
    def modes(self) -> np.ndarray:
        """Whether each sub-integration is in the second mode."""
        rows = self.subintegrations
        places = np.arange(rows // 6, rows - rows // 8)
        places = self._random("modes").choice(places, min(self.switches, len(places)), False)
        return np.searchsorted(np.sort(places), np.arange(rows), "right") % 2 == 1

    @cached_property
    def true_response(self) -> np.ndarray:
        """The Mueller matrices (times, channels, 4, 4) that a weak signal passes through, which
        are the slopes of the recorded Stokes parameters off the pulse."""
        weak, matrices = 1e-4, []
        probes = weak * np.concatenate([SIGMA, -SIGMA])[None] / 2
        for hours, seconds in zip(self._hours, self.seconds):
            total = self._amplified(probes, self._feed(hours), self._amplifiers(hours, seconds))
            aa, bb, real, imaginary = self._detected(total)
            stokes = np.stack([aa + bb, aa - bb, 2 * real, 2 * imaginary], axis=1)
            matrices.append((stokes[..., :4] - stokes[..., 4:]) / (2 * weak))
        return np.array(matrices)

    def known(self, solution: Any) -> np.ndarray:
        """Whether the solution has not flagged its response (times, channels)."""
        if hasattr(solution, "_known"):
            return solution._known(self.times)
        return np.ones((self.subintegrations, self.channels), bool)

    def errors(self, solution: Any) -> np.ndarray:
        """Each channel's largest error in the gain-free Mueller matrix, at its worst time among
        those that are not flagged. It is NaN where they all are."""
        found, true = (
            m / m[..., :1, :1] for m in (solution.mueller(self.times), self.true_response)
        )
        known = self.known(solution)
        worst = np.abs(found - true).max((2, 3)).max(0, where=known, initial=0)
        return np.where(known.any(0), worst, np.nan)

    def write(self, folder: Path) -> Path:
        """Writes the run in `folder`/night, and any template in `folder`/template.ar."""
        night = folder / "night"
        night.mkdir(parents=True)
        spin = max(round(self.pulses / self.seconds.mean()), 1) if self.pulses else 100
        writer = Writer(self.frequency, self.circular, self._declination, spin)
        rows = np.stack([self._pulsar(row) for row in range(self.subintegrations)])
        writer.scan(night / "psr.ar", "PSR", self._hours, self.seconds, rows)
        scans = {f"cal{k}.cf": ("CAL", hours) for k, hours in enumerate(DIODE_HOURS)}
        scans |= {"on.cf": ("FON", 4.2), "off.cf": ("FOF", 4.3)}
        for name, (mode, start) in scans.items():
            hours = start + np.array([0.5, 1.5]) / 60
            rows = np.stack([self._diode(mode, x) for x in hours])
            writer.scan(night / name, mode, hours, np.full(2, 60), rows)
        if self.template_error is not None:
            writer.template(folder / "template.ar", self._template(self.template_error))
        return night

    # Where the telescope points

    @cached_property
    def _hours(self) -> np.ndarray:
        return (self.seconds.cumsum() - self.seconds / 2 - _TRACK / 2) / 3600

    @property
    def _declination(self) -> float:
        return -47.252528 if self.zenith is None else _LATITUDE + self.zenith

    def _pointing(self, hours: Any) -> Any:
        position = np.radians(RIGHT_ASCENSION), np.radians(self._declination)
        return pointing(_ANTENNA, position, np.array(DAY + TRANSIT / 86400 + hours / 24))

    # The pulsar and the sky

    @property
    def _basis(self) -> np.ndarray:
        return SIGMA[[0, 2, 3, 1]] if self.circular else SIGMA

    def _coherency(self, stokes: np.ndarray) -> np.ndarray:
        """From (channels, 4, bins) to (channels, bins, 2, 2)."""
        return np.tensordot(stokes, self._basis, (1, 0)) / 2

    def _components(self, change: float) -> tuple[np.ndarray, ...]:
        """The centres and widths (components), heights (channels, components) and fractional Stokes
        parameters (components, 4, bins). `change` alters the heights, and the polarization."""
        random = self._random("pulse")
        centre, width = random.uniform(0.42, 0.58, (5, 1)), random.uniform(0.008, 0.03, (5, 1))
        height, linear, circular, angle = random.uniform(
            [0.2, 0.3, -0.35, -0.3], [1, 0.7, 0.35, 0.3], (5, 4)
        ).T[..., None]
        other = change * self._random("other mode").uniform(-1, 1, (3, 5, 1))
        circular = circular + other[1] / 3 + 0 * PHASE
        if self.degree is not None:  # components that differed much would depolarize their sum
            angle, circular = angle[:1], self.degree * circular / 4
            linear = np.sqrt(self.degree**2 - circular**2)
        swing = linear * np.exp(2j * (angle + other[0] + np.arctan((PHASE - 0.5) / 0.05)))
        vector = self.polarization * np.stack([swing.real, swing.imag, circular], 1)

        peak = np.sum(np.exp(-0.5 * ((PHASE - centre) / width) ** 2) * height, axis=0).max()
        slopes = self.evolution * self._random("evolution").uniform(-1, 1, (5, 1))
        height = (
            height / peak * np.exp(other[2] + slopes * (self.frequency - self.centre) / BANDWIDTH)
        )
        return centre[:, 0], width[:, 0], height.T, np.insert(vector, 0, 1, axis=1)

    def _mean_profile(self, change: float, strengths: Any = 1.0) -> np.ndarray:
        """Stokes parameters (channels, 4, bins), with each component times its strength."""
        centre, width, height, stokes = self._components(change)
        shapes = np.exp(-0.5 * ((PHASE - centre[:, None]) / width[:, None]) ** 2)
        return np.tensordot(height * strengths, shapes[:, None] * stokes, 1)

    def _folded_pulses(self, row: int, change: float, strengths: np.ndarray) -> np.ndarray:
        """The same from single pulses. Each component is the sum of two wholly polarized,
        orthogonal modes that vary independently, alike in all channels."""
        random, seconds = self._random(f"pulses {row}"), self.seconds[row]
        count = max(round(self.pulses * seconds / self.seconds.mean()), 1)
        profile = np.zeros((self.channels, 4, BINS))
        centres, widths, heights, states = self._components(change)
        for centre, width, height, stokes in zip(centres, widths, (heights * strengths).T, states):
            degree = np.linalg.norm(stokes[1:], axis=0)
            for sign in (1, -1):
                mean, variance = signals.single_pulses(random, count, centre, width)
                # Pulses that vary have more self-noise than their mean, which `_recorded` gives.
                noise = random.standard_normal((self.channels, 1, BINS))
                mean = mean + noise * np.sqrt(variance / self._samples(seconds))
                mode = np.insert(sign * stokes[1:] / degree, 0, 1, axis=0)
                profile += height[:, None, None] * mean * mode * (1 + sign * degree) / 2
        return profile

    def _arriving(self, profile: np.ndarray, lag: float) -> np.ndarray:
        """The profile (channels, 4, bins), scattered and late."""
        ramp = 2j * np.pi * np.arange(BINS // 2 + 1)
        tail = self.scattering * (self.centre / self.frequency[:, None, None]) ** 4
        return np.fft.irfft(np.fft.rfft(profile) * np.exp(-ramp * lag) / (1 + ramp * tail))

    @cached_property
    def _lags(self) -> np.ndarray:
        orbit = signals.swing(self._random("orbit"), self._hours, (2, 12))
        return self.lag * self._hours / 8 + self.orbit * orbit

    @cached_property
    def _fluxes(self) -> np.ndarray:
        random, rows = self._random("flux"), self.subintegrations
        if self.scintles:
            minutes, width = self.scintles
            flux = signals.scintles(random, 60 * self._hours / minutes, self.frequency / width)
        else:
            field = random.standard_normal((rows, self.channels))
            field = gaussian_filter(field, (1, 1.5), mode="wrap")
            flux = np.exp(self.scintillation * field / field.std())
        flux[random.permutation(rows)[: round(self.nulling * rows)]] = 0
        return flux / flux[flux > 0].mean()

    def _turned(self, coherency: np.ndarray, row: int) -> np.ndarray:
        """After the ionosphere and the parallactic angle, averaged over each half minute."""
        count = int(np.ceil(self.seconds[row] / 30)) if self.smearing else 1
        hours = self._hours[row] + self.seconds[row] / 3600 * (
            (np.arange(count) + 0.5) / count - 0.5
        )
        angle = self._pointing(hours + self.clock / 60).parallactic_angle * (not self.unrotated)
        measure = self.ionosphere * np.sin(hours / 3 + self._random("sky").uniform(-1, 1)) / 2
        angle = angle - measure * (299.792458 / self.frequency[:, None]) ** 2
        sky = turn(1 if self.circular else 3, angle)
        mean = np.einsum("ctij,ctlk->cjkil", sky, sky.conj()) / count
        return (coherency.reshape(-1, BINS, 4) @ mean.reshape(-1, 4, 4)).reshape(coherency.shape)

    def _pulsar(self, row: int) -> np.ndarray:
        hours, seconds, random = self._hours[row], self.seconds[row], self._random(f"pulsar {row}")
        state = self.mode_depth * self.modes[row], np.exp(self.jitter * random.standard_normal(5))
        profile = self._folded_pulses(row, *state) if self.pulses else self._mean_profile(*state)
        peak = self.signal_to_noise * self._noise(self.seconds.mean())
        stokes = peak * self._fluxes[row, :, None, None] * self._arriving(profile, self._lags[row])
        for channel in np.flatnonzero(random.uniform(size=self.channels) < self.bursts):
            state, start = signals.polarized(random), random.integers(BINS)
            burst = peak * 10 ** random.uniform(-1, 1) * state
            stokes[channel, :, start : start + random.integers(2, 60)] += burst[:, None]

        signal = self._turned(self._coherency(stokes), row)
        signal += self._interference(f"pulsar {row}", seconds)
        amplifiers = self._amplifiers(hours, seconds)
        return self._recorded(signal, self._feed(hours), amplifiers, seconds, random)

    def _template(self, error: float) -> np.ndarray:
        """A template with ten times the signal-to-noise ratio of one sub-integration."""
        noise = self._random("template").standard_normal((1, 4, self.channels, BINS))
        profile = self._arriving(self._mean_profile(error), 0).swapaxes(0, 1)
        return profile + noise / self.signal_to_noise / 10

    # The calibrators, and interference

    @property
    def _steady_diode(self) -> np.ndarray:
        stokes = [1, 0.9, 0, 0.03] if self.circular else [1, 0.02, 0.9, 0.03]
        return np.tensordot(stokes, self._basis, 1) / 2

    @property
    def _candle(self) -> np.ndarray:
        return np.full(self.channels, _CANDLE)

    def _diode(self, mode: str, hours: float) -> np.ndarray:
        own = turn(1, np.radians(self.diode_phase) * hours / 8)
        diode = through(own, self._steady_diode)
        lit = np.isin(np.arange(BINS) * 4 // BINS, [1, 2])[None, :, None, None]
        signal = (
            lit * diode + (mode == "FON") * np.multiply.outer(self._candle[:, None], SIGMA[0]) / 2
        )
        signal = signal + self._interference(f"{hours}", 60) + self._satellite(mode, hours)
        amplifiers = self._amplifiers(hours, 60)
        if mode == "FON":  # the samplers turn their gains down on a bright source
            amplifiers = 0.65 * turn(1, 0.05 - 0.02j) @ amplifiers
        return self._recorded(signal, self._feed(hours), amplifiers, 60, self._random(f"{hours}"))

    def _interference(self, name: str, seconds: float) -> np.ndarray:
        """What enters the feed from the ground in one sub-integration, without turning."""
        stokes = np.zeros((self.channels, 4, BINS))
        if (random := self._random(f"impulses {name}")).uniform() < self.impulses:
            stokes += self._noise(seconds) * signals.impulses(random)
        if (random := self._random(f"transmitter {name}")).uniform() < self.interference:
            stokes += _SYSTEM * signals.transmitter(random, self.channels)
        return self._coherency(stokes)

    def _satellite(self, mode: str, hours: float) -> np.ndarray:
        """It crosses the sidelobes, so its power differs between a scan's sub-integrations."""
        random = self._random("satellite")
        power = _SYSTEM * self.satellite * (mode == random.choice(["FON", "FOF"]))
        power *= self._random(f"satellite {hours}").uniform(0, 2)
        spectrum = 1 + self._ripple("satellite's spectrum", 0.5)
        return self._coherency(power * spectrum[:, None, None] * signals.polarized(random)[:, None])

    # The instrument

    def _ripple(self, purpose: str, size: float) -> np.ndarray:
        """A value within ±size that changes smoothly across the band."""
        mean, cycles, phase = self._random(purpose).uniform(-1, 1, 3)
        wave = np.sin(np.pi * (2 * cycles * np.arange(self.channels) / self.channels + phase))
        return size * (0.8 * mean + 0.2 * wave)

    def _feed(self, hours: float) -> np.ndarray:
        sag = np.radians(self.elevation_leakage) * (self._pointing(hours).elevation - 1.0) / 0.65
        angles = [self._ripple(name, 0.1) for name in ("e0", "t0", "e1", "t1")]
        angles = angles + sag * self._random("sag").uniform(-1, 1, (4, 1))
        first = turn(2, angles[0]) @ turn(3, angles[1] * self.circular)
        second = turn(2, angles[2]) @ turn(3, angles[3])
        return np.stack([first[:, 0], second[:, 1]], axis=1)

    @cached_property
    def _wandering(self) -> np.ndarray:
        """The logarithms of the two receptors' gains, and φ, as (minutes, 3, channels)."""
        hours = _EACH_MINUTE
        walks = signals.walks(self._random("walks"), hours, 3)
        turns = 60 * hours[:, None] / self.cycle_minutes + self._random("cycle").uniform(size=3)
        cycles = np.sin(2 * np.pi * turns)
        walks *= [self.gain_walk, self.gain_walk, np.radians(self.phase_walk)]
        cycles *= [self.gain_cycle, self.gain_cycle, np.radians(self.phase_cycle)]

        # The temperature and something quicker each move every channel by its own amounts.
        random = self._random("temperature")
        slow, quick = (signals.swing(random, hours, x) for x in [(12, 24), (4, 12)])
        amounts = random.standard_normal((2, 3, self.channels)) * [[1], [1], [0.5]]
        changes = np.tensordot(np.c_[slow, quick], self.channel_changes * amounts / np.sqrt(2), 1)
        offsets = self.frequency - self.centre + self.oscillator
        changes[:, 2] += np.pi * 1e-6 * self.delay * slow[:, None] * offsets
        return changes + (walks + cycles)[..., None]

    def _amplifiers(self, hours: float, seconds: float) -> np.ndarray:
        """What wanders is averaged over the sub-integration. The rest is as at its middle."""
        random, x = self._random("backend"), hours / 4
        phase = self.drift * random.uniform(-1, 1, 3) @ [x, x**2, x**3] + self.winding * hours
        jumped = bool(self.jump) and hours > random.integers(-9, 10) / 3 + 0.1
        resets = self.resets * self._random("resets").uniform(-90, 90, len(DIODE_HOURS) + 1)
        phase += jumped * self.jump + resets[np.searchsorted(DIODE_HOURS, hours)]
        during = np.abs(_EACH_MINUTE - hours) <= max(seconds, 61) / 7200
        first, second, wander = self._wandering[during].mean(0)
        phase = np.radians(phase) + self._ripple("phi", 3) + wander
        balance = self._ripple("gamma", 0.15) + jumped * self.jump / 1000 + (first - second) / 4
        gain = (1 + jumped * abs(self.jump) / 300) * np.exp((first + second) / 4)
        return gain[:, None, None] * turn(1, phase - 1j * balance)

    def _samples(self, seconds: float) -> float:
        """How many independent samples of the field are in a bin."""
        return 1e6 * BANDWIDTH / self.channels * seconds / BINS

    def _noise(self, seconds: float) -> float:
        """The standard deviation of a bin's total intensity, off the pulse."""
        return _SYSTEM / np.sqrt(2 * self._samples(seconds))

    def _amplified(self, signal: np.ndarray, feed: np.ndarray, gains: np.ndarray) -> np.ndarray:
        before, after = _SYSTEM / 2 * np.array([1 - self.amplifier_noise, self.amplifier_noise])
        total = through(feed[:, None], signal + before * SIGMA[0]) + after * np.diag([1.15, 0.85])
        return through(gains[:, None], total)

    def _detected(self, total: np.ndarray) -> np.ndarray:
        """AA, BB, CR and CI (4, channels, bins)."""
        powers = np.stack([total[..., 0, 0].real, total[..., 1, 1].real])
        gains = (2 * powers / _SYSTEM) ** -self.compression
        cross = total[..., 1, 0] * np.sqrt(gains.prod(0)) * (1 - self.cross_loss)
        return np.stack([*powers * gains, cross.real, cross.imag])

    def _recorded(
        self,
        signal: np.ndarray,
        feed: np.ndarray,
        amplifiers: np.ndarray,
        seconds: float,
        random: Generator,
    ) -> np.ndarray:
        """The products, with the noise of a Gaussian field."""
        total = self._amplified(signal, feed, amplifiers)
        noise = np.tensordot(random.standard_normal((self.channels, BINS, 4)), SIGMA, 1)
        total += through(np.linalg.cholesky(total), noise) / np.sqrt(2 * self._samples(seconds))
        return self._detected(total)
