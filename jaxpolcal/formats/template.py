"""Writes a standard profile, as a calibrated archive of one sub-integration."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpolcal import __version__
from jaxpolcal.formats.archive_writer import archive_bytes
from jaxpolcal.formats.headers import escape, plain_cards
from jaxpolcal.formats.history_writer import history_bytes

NOISE_COLUMN, FACTOR_CARD = "JPC_RMS", "JPC_MULT"
# PSRCHIVE's pat takes a template that is any amount larger than its data, but fails with one that
# is a thousand times smaller. So one in units of the diode is stored as if that were 10 Jy.
_FACTOR = 10_000


class Template(NamedTuple):
    """Without dispersion or Faraday rotation, which are referred to the mean frequency."""

    profiles: Float[np.ndarray, "channels stokes bins"]
    weights: Float[np.ndarray, " channels"]
    frequency: Float[np.ndarray, " channels"]  # MHz
    bandwidth: float
    header: bytes  # the primary one, of the first observation
    source: str
    period: float
    seconds: float  # of observation
    scale: str = "RefFlux"
    measures: Mapping[str, float] = {}  # the DM and the RM that were removed, if they are known
    noise: Float[np.ndarray, " channels"] | None = None  # of one bin, before it was filtered out


def template_bytes(template: Template) -> bytes:
    (channels, polarizations, bins), centre = template.profiles.shape, template.frequency.mean()
    primary = plain_cards(template.header)
    primary |= {"OBS_MODE": "PSR", "SRC_NAME": escape(template.source), "BE_PHASE": 1, "BE_DCC": 1}
    if template.measures:
        primary |= {"OBSFREQ": centre, "OBSBW": template.bandwidth}
    factor = _FACTOR if template.scale == "RefFlux" else 1
    columns = {
        "TSUBINT": np.array([template.seconds]),
        "OFFS_SUB": np.zeros(1),
        "PERIOD": np.array([template.period]),
        "DAT_FREQ": template.frequency[None],
        "DAT_WTS": template.weights[None].astype("f4"),
        **({} if template.noise is None else {NOISE_COLUMN: factor * template.noise[None]}),
    }
    cards = {
        "POL_TYPE": "IQUV" if polarizations == 4 else "INTEN",
        "SCALE": template.scale if factor == 1 else "FluxDen",
        "CHAN_BW": template.bandwidth / channels,
        **template.measures,
    }
    history = {
        **cards,
        **{"PROC_CMD": f"jaxpolcal {__version__} template", "CAL_MTHD": "van04e18"},
        **{"NSUB": 1, "NPOL": polarizations, "NCHAN": channels, "NBIN": bins, "CTR_FREQ": centre},
        **dict.fromkeys(["PR_CORR", "FD_CORR", "BE_CORR", "RM_CORR", "DEDISP"], 1),
    }
    cards |= {"EPOCHS": "VALID", FACTOR_CARD: factor}
    data = factor * template.profiles.swapaxes(0, 1)[None]
    return archive_bytes(primary, cards, columns, data, history_bytes(history))
