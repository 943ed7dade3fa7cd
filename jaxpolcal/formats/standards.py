"""The standard candles, and whether an observation's name or position puts it on or beside one."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import erfa
import numpy as np

from jaxpolcal.formats.receiver import sexagesimal

Position = tuple[float, float]
ON_RADIUS, OFF_RADIUS = 0.25, 2.5  # degrees, as in PSRCHIVE
_POINTINGS = {"on": ("O", "H", "ON"), "off": ("N", "S", "E", "W", "OF", "OFF")}
_BESIDE_HYDRA = "0918-1[0134]05"  # by declination: Hydra A itself is 0918-1205


@dataclass(frozen=True, eq=False)
class Candle:
    names: str  # separated by spaces, without any B, J or PKS
    place: str  # J2000
    coefficients: Sequence[float]  # of log10(S / Jy) in powers of log10(ν / GHz), from 0
    valid: tuple[float, float] = (0, np.inf)  # MHz

    def __call__(self, frequency: np.ndarray) -> np.ndarray:
        return 10 ** np.polyval(self.coefficients[::-1], np.log10(frequency / 1000))

    @property
    def name(self) -> str:
        return self.names.split()[0]

    @cached_property
    def position(self) -> Position:
        hours, degrees = map(sexagesimal, self.place.split())
        return np.radians(15 * hours), np.radians(degrees)

    @cached_property
    def aliases(self) -> str:
        """A pattern for its names, in upper case."""
        own = [re.escape(name) for name in self.names.upper().split()]
        return "|".join(own + [_BESIDE_HYDRA] * (self.name == "Hydra"))

    def degrees_from(self, position: Position | None) -> float:
        return float(np.degrees(erfa.seps(*self.position, *position))) if position else np.inf


def _power_law(jansky: float, megahertz: float, index: float) -> list[float]:
    return [np.log10(jansky) - index * np.log10(megahertz / 1000), index]


_UNSTATED = (300, 50_000)  # PSRCHIVE's range for the fits that come without one
# fmt: off
CANDLES = [
    # Perley & Butler (2017)
    Candle("Hydra HydA 3C218 0918-1205", "09:18:05.7 -12:05:44",
           [1.7795, -0.9176, -0.0843, -0.0139, 0.0295], (50, 12_000)),
    Candle("Virgo VirA 3C274 M87 1228+126 1230+1223", "12:30:49.4 +12:23:28",
           [2.4466, -0.8116, -0.0483], (50, 3000)),
    Candle("Pictor PicA 0519-4546", "05:19:49.7 -45:46:44",
           [1.9380, -0.7470, -0.0739], (200, 4000)),
    Candle("Hercules HerA 3C348", "16:51:08.0 +04:59:35",
           [1.8298, -1.0247, -0.0951], (200, 12_000)),
    Candle("Cygnus CygA 3C405", "19:59:28.4 +40:44:02",
           [3.3498, -1.0022, -0.2246, 0.0227, 0.0425], (50, 12_000)),
    Candle("3C48", "01:37:41.3 +33:09:35",
           [1.3253, -0.7553, -0.1914, 0.0498], (50, 50_000)),
    Candle("3C123", "04:37:04.4 +29:40:14",
           [1.8017, -0.7884, -0.1035, -0.0248, 0.0090], (50, 50_000)),
    Candle("3C138", "05:21:09.9 +16:38:22",
           [1.0088, -0.4981, -0.1552, -0.0102, 0.0223], (200, 50_000)),
    Candle("3C147", "05:42:36.1 +49:51:07",
           [1.4516, -0.6961, -0.2007, 0.0640, -0.0464, 0.0289], (50, 50_000)),
    Candle("3C196", "08:13:36.1 +48:13:03",
           [1.2872, -0.8530, -0.1534, -0.0200, 0.0201], (50, 50_000)),
    Candle("3C286 1331+3030", "13:31:08.3 +30:30:33",
           [1.2481, -0.4507, -0.1798, 0.0357], (50, 50_000)),
    Candle("3C295", "14:11:20.6 +52:12:09",
           [1.4701, -0.7658, -0.2780, -0.0347, 0.0399], (50, 50_000)),
    Candle("3C353", "17:20:28.2 -00:58:47",
           [1.8627, -0.6938, -0.0998, -0.0732], (200, 4000)),
    Candle("3C380", "18:29:31.8 +48:44:46",  # whose polynomial plunges above this range
           [1.2320, -0.7909, 0.0947, 0.0976, -0.1794, -0.1566], (50, 4000)),
    Candle("3C444", "22:14:25.8 -17:01:36",
           [1.1064, -1.0052, -0.0750, -0.0767], (200, 12_000)),
    Candle("0444-2809", "04:44:37.7 -28:09:54",
           [0.9710, -0.8938, -0.1176], (200, 2000)),
    # Reynolds (1994)
    Candle("1934-638 1934-63 1939-6342", "19:39:25.0 -63:42:46",
           [1.1704, 0.2486, -1.6497, 0.605334], (408, 8640)),
    # The values that PSRCHIVE uses
    Candle("0407-658 0407-65 0408-65 0408-658 0408-6545", "04:08:20.4 -65:45:09",
           [1.3499, -1.0387, -0.3467, 0.0861], (850, 1720)),
    Candle("1442+101 1442+10 1442 1445+0958", "14:45:16.4 +09:58:35",
           [0.389314, -0.0280647, -0.600809, 0.0262127], _UNSTATED),
    Candle("3C190 0801+1414", "08:01:33.5 +14:14:42",
           [0.52853867, -0.93526655, -0.0181853, 0.03045624], _UNSTATED),
    Candle("3C43 0129+2338 0127+23 0127", "01:29:59.8 +23:38:19",
           [0.55884, -0.732646, 0.00253868, 0.00141399], _UNSTATED),
    Candle("3C394 1859+1259 1857+129", "18:59:23.3 +12:59:12",
           [0.585309, -0.843126, -0.1062818, -0.0806427], _UNSTATED),
    Candle("2209+080", "22:12:01.6 +08:19:16", [0.336, -0.706], _UNSTATED),
    Candle("NGC7027", "21:07:01.5 +42:14:12",
           [-0.19127711, 2.73384804, -2.54098431, 0.77220705], (1000, 16_000)),
    Candle("1413+1509 1413+15 1413", "14:13:41.7 +15:09:40",
           _power_law(0.41, 4850, -0.2), _UNSTATED),
    Candle("SCP", "00:00:00 -90:00:00", _power_law(1.0, 1400, 0.7), _UNSTATED),
    Candle("0823-500 0825-5010", "08:25:26.9 -50:10:38", []),  # a calibrator with no spectrum
]
# fmt: on
_POSITIONS = np.transpose([candle.position for candle in CANDLES])


def named_candle(source: str) -> tuple[Candle, str | None] | None:
    """The candle that a source's whole name is of, and "on" or "off" if it says which."""
    name = source.upper().replace(" ", "")
    for candle in CANDLES:
        if match := re.fullmatch(rf"(?:PKS|[BJ])*({candle.aliases})_?A?_?([A-Z]*)", name):
            if re.fullmatch(_BESIDE_HYDRA, match[1]):
                return candle, "off"
            sides = [side for side, words in _POINTINGS.items() if match[2] in words]
            if sides or not match[2]:
                return candle, next(iter(sides), None)
    return None


def nearest_candle(position: Position | None, radius: float = OFF_RADIUS) -> Candle | None:
    """RA = DEC = 0 and the pole are what headers have for no position, so they give none."""
    if position is None or not any(position) or abs(position[1]) == np.pi / 2:
        return None
    degrees = np.degrees(erfa.seps(*_POSITIONS, *position))
    return CANDLES[degrees.argmin()] if degrees.min() <= radius else None


def pointing_of(mode: str, source: str, position: Position | None) -> str | None:
    """Whether a scan of the diode is "on" or "off" a candle, given an OBS_MODE of CAL, FON or FOF.

    A header often gives the candle's own position for a scan beside it, so that never overrules
    a mode or a name that says "off".
    """
    named = named_candle(source)
    if mode == "FOF" or (mode == "CAL" and named and named[1] == "off"):
        return "off"
    if named is None:
        return "on" if mode == "FON" or nearest_candle(position, ON_RADIUS) else None
    return "off" if ON_RADIUS < named[0].degrees_from(position) <= OFF_RADIUS else "on"
