"""What models and their parameters are called. Importing this does not import JAX."""

import re

BACKEND = ("gain", "differential_gain", "differential_phase")
DIODE = "diode"
DIODE_POLARIZATION = ("diode.Q", "diode.U", "diode.V")
JONES_PARAMETERS = 7  # a complex 2×2 matrix, less its absolute phase

# PSRCHIVE's names for each built-in model, the usual one first.
ALIASES = {
    "single": ("single", "SingleAxis"),
    "phenomenological": ("van04e18",),
    "algebraic": ("van04e13",),
    "britton": ("bri00e19", "Britton"),
    "britton-isolated": ("bri00e19iso",),
    "polar": ("van02eA1", "Polar", "van09", "Hamaker"),
}


def model_name(word: str) -> str:
    """Our name for a model that may be given by one of PSRCHIVE's."""
    ours = {alias.lower(): model for model, aliases in ALIASES.items() for alias in aliases}
    return ours.get(word.lower(), word.lower())


def stokes_names(source: str) -> list[str]:
    return [f"{source}.{stokes}" for stokes in "IQUV"]


def gain_names(candle: str) -> list[str]:
    """The names of the G, γ and φ that a flux calibrator has to itself."""
    return [f"{candle}.{parameter}" for parameter in BACKEND]


def amount_name(parameter: str) -> str:
    """The name of the fraction by which a channel has more of the band's irregular change."""
    return f"amount.{parameter}"


def mode_name(pulsar: str, number: int) -> str:
    return f"{pulsar} mode {number}"


def pulsar_name(source: str) -> str:
    """The name of a source without that of its mode."""
    return re.sub(r" mode \d$", "", source)


def is_angle(name: str) -> bool:
    """Whether a parameter of a built-in model is in radians."""
    return bool(re.fullmatch(r"differential_phase|(ellipticity|orientation|rotation)_\d", name))
