"""Which products of a search-mode file are signed, where its header does not say.

GUPPI and its kin, and psrfits_utils, store signed cross products beside unsigned powers. Some
programs do the same with all 16-bit samples.
"""

import numpy as np
from jaxtyping import Bool, Float, UInt

SIGNING_BACKENDS = ("GUPPI", "PUPPI", "VEGAS")  # which DSPSR reads so, and without their scales
_JUMPS = 0.01  # of the samples: more than spikes give, and far fewer than noise about zero does
_CLEARLY = 2  # times better, for one reading to be taken on the evidence

Samples = UInt[np.ndarray, "rows samples products channels"]
Scaling = Float[np.ndarray, "2 rows products channels"]  # a value is sample × [0] + [1]


def _readings(samples: Samples, bits: int) -> Float[np.ndarray, "2 rows samples products channels"]:
    """As unsigned, and as signed."""
    plain = samples.astype(float)
    return np.stack([plain, np.where(plain < 2 ** (bits - 1), plain, plain - 2**bits)])


def _better(unsigned: float, signed: float) -> bool | None:
    """Whether the signed reading has clearly less of some fault; None if neither has."""
    return True if _CLEARLY * signed < unsigned else False if _CLEARLY * unsigned < signed else None


def wraps(samples: Samples, bits: int) -> bool | None:
    """Noise jumps across the whole range wherever it passes the ends of the wrong reading."""
    steps = np.abs(np.diff(_readings(samples, bits), axis=2))
    moving = np.count_nonzero(steps[0])  # which leaves out dead channels and lost packets
    jumps = np.count_nonzero(steps > 2 ** (bits - 1), axis=(1, 2, 3, 4))
    return _better(*jumps) if jumps.max() > _JUMPS * moving else None


def are_nearer_zero(samples: Samples, scaling: Scaling, bits: int) -> bool | None:
    """Cross products are small, so the wrong reading makes their values far larger."""
    values = _readings(samples, bits) * scaling[0, :, None] + scaling[1, :, None]
    return _better(*np.abs(np.nan_to_num(values, posinf=0, neginf=0)).mean((1, 2, 3, 4)))


def signed_products(
    samples: Samples, scaling: Scaling, bits: int, cross: Bool[np.ndarray, " products"], usual: bool
) -> Bool[np.ndarray, " products"]:
    """`usual` is whether the backend is known for signed cross products."""
    signed = np.zeros(len(cross), bool)
    if cross.any():
        own = samples[:, :, cross]
        evidence = wraps(own, bits), are_nearer_zero(own, scaling[:, :, cross], bits), usual
        signed[cross] = next(x for x in evidence if x is not None)
    if bits > 8:
        signed[~cross] = bool(wraps(samples[:, :, ~cross], bits))
    return signed
