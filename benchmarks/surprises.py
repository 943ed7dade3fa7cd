"""Tests the verdict on simulated effects for which the fit has no term, and prints Markdown.

The fit was not changed to suit them. Each run also has drift and single pulses, in either basis.
"""

import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from harness import heading, row
from night_signals import through, turn
from nights import Night
from verdicts import USABLE, VERDICTS, Trial, prepare, score, size, solve

FIRST, RUNS = 50_000, 10


@dataclass(frozen=True)
class Surprise(Night):
    amount: float = 0.0  # radians, in a Jones matrix


class StandingWave(Surprise):
    """A reflection in one cable ripples its gain every 22 MHz, and moves as the cable warms"""

    def _amplifiers(self, hours: float, seconds: float) -> np.ndarray:
        echo = 2 * self.amount * np.exp(2j * np.pi * (self.frequency / 22 + hours / 10))
        cables = np.stack([1 + echo, np.ones_like(echo)], axis=1)
        return cables[..., None] * super()._amplifiers(hours, seconds)


class Crosstalk(Surprise):
    """The two signals leak into each other after amplifiers whose φ winds by 10° an hour"""

    def _amplifiers(self, hours: float, seconds: float) -> np.ndarray:
        winding = turn(1, np.radians(10 * hours) + 0 * self.frequency)
        leak = np.eye(2) + self.amount * np.array([[0, 1], [1, 0]])
        return leak @ winding @ super()._amplifiers(hours, seconds)


class Wind(Surprise):
    """Gusts move the source in a squinted beam, so I leaks into V by a new amount each time"""

    def _feed(self, hours: float) -> np.ndarray:
        gust = self.amount * self._random(f"wind {hours}").standard_normal()
        return super()._feed(hours) @ turn(
            1 if self.circular else 3, -1j * gust + 0 * self.frequency
        )


class Slip(Surprise):
    """The feed shifts in its mount at transit, and its leakage steps"""

    def _feed(self, hours: float) -> np.ndarray:
        return super()._feed(hours) @ turn(2, self.amount * (hours > 0.1) + 0 * self.frequency)


class Companion(Surprise):
    """A companion's wind converts linear to circular polarization for a third of a 5-hour orbit"""

    def _turned(self, coherency: np.ndarray, row: int) -> np.ndarray:
        depth = max(2 * np.cos(2 * np.pi * (self._hours[row] / 5 + self.seed / 7)) - 1, 0)
        conversion = turn(2, 5 * self.amount * depth * (self.centre / self.frequency) ** 3)
        return super()._turned(through(conversion[:, None], coherency), row)


def trial(kind: type[Surprise], seed: int) -> Trial:
    random = np.random.default_rng(seed)
    amount, ratio = size(random, 0.003, 0.03), size(random, 100, 1000)
    night = kind(seed, ratio, circular=bool(seed % 2), drift=3, pulses=5000, amount=amount)
    with tempfile.TemporaryDirectory() as folder:
        return score(night, solve(night, Path(folder)))


def main() -> None:
    prepare()
    graded = VERDICTS[:3]
    heading("Effect", *graded, "Usable, and over 4 × its error", "Worst of the Usable")
    for kind in Surprise.__subclasses__():
        results = [trial(kind, FIRST + k) for k in range(RUNS)]
        usable = [x for x in results if x.verdict == USABLE]
        worst = max(usable, key=lambda x: x.error, default=None)
        row(
            kind.__doc__,
            *(sum(x.verdict == verdict for x in results) for verdict in graded),
            sum(not x.covered for x in usable),
            f"{worst.error:.1%}, claiming {worst.claimed:.1%}" if worst else "",
        )


if __name__ == "__main__":
    main()
