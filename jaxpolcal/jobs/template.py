"""Makes a standard profile from a solved track."""

from pathlib import Path

import numpy as np

from jaxpolcal import __version__
from jaxpolcal.errors import CalibrationError
from jaxpolcal.formats.archive_writer import archive_bytes
from jaxpolcal.formats.headers import escape, plain_cards
from jaxpolcal.formats.history_writer import history_bytes
from jaxpolcal.formats.output import PathLike, staged
from jaxpolcal.model.names import pulsar_name
from jaxpolcal.observing.channels import channel_width
from jaxpolcal.observing.profiles import without_baseline
from jaxpolcal.solution.opening import load_solution
from jaxpolcal.solution.solution import Solution
from jaxpolcal.solution.status import Status

_SUB_BAND = 0.05  # of the frequency; over this much a pulse hardly changes


def make_template(
    solution: Solution | PathLike,
    output: PathLike,
    *,
    source: str | None = None,
    channels: int | None = None,
    overwrite: bool = False,
) -> Path:
    """Writes the calibrated mean profile of a tracked pulsar, as an archive for `template=`.

    Args:
        solution: From `solve`, fitted to all of the pulse.
        output: Where to write.
        source: Which pulsar, if the solution has several; or which mode, as in "B0329+54 mode 2".
        channels: How many sub-bands to keep. By default one for each 5% of the frequency.
        overwrite: Whether `output` may replace a file.
    """
    inputs = [] if isinstance(solution, Solution) else [Path(solution)]
    label = inputs[0] if inputs else "the solution"
    loaded = solution if isinstance(solution, Solution) else load_solution(solution)
    measured = loaded.status == Status.OK
    pulsars = [n for n in loaded.periods if np.isfinite(loaded.profiles[n][measured]).all()]
    source = source or (pulsars[0] if len(set(map(pulsar_name, pulsars))) == 1 else None)
    if source not in pulsars or not loaded.valid.any():
        have = f"choose one of {', '.join(pulsars)} with --source" if pulsars else "it has none"
        raise CalibrationError(f"{label}: a template needs the whole profile of one pulsar; {have}")
    frequency = loaded.frequency
    width = channel_width(frequency) * np.sign(frequency[-1] - frequency[0] or 1) * len(frequency)
    if channels is None:
        channels = min(int(np.ceil(abs(width) / frequency.mean() / _SUB_BAND)), len(frequency))
    if not 1 <= channels <= len(frequency):
        raise CalibrationError(f"{label}: a template can have 1 to {len(frequency)} channels")

    groups = np.array_split(np.arange(len(frequency)), channels)
    weights = np.array([measured[group].sum() for group in groups])
    sums = np.stack([np.nansum(loaded.profiles[source][group], axis=0) for group in groups])
    profiles = without_baseline(sums / np.maximum(weights, 1)[:, None, None])
    primary = plain_cards(loaded.header)
    primary |= {
        "OBS_MODE": "PSR",
        "SRC_NAME": escape(pulsar_name(source)),
        "BE_PHASE": 1,
        "BE_DCC": 1,
    }
    columns = {
        "TSUBINT": np.array([3600.0 * sum(stop - start for start, stop in loaded.spans)]),
        "OFFS_SUB": np.zeros(1),
        "PERIOD": np.array([loaded.periods[source]]),
        "DAT_FREQ": np.array([[frequency[group].mean() for group in groups]]),
        "DAT_WTS": weights[None].astype("f4"),
    }
    cards = {"POL_TYPE": "IQUV", "SCALE": "RefFlux", "CHAN_BW": width / channels}
    history = {
        **cards,
        **{"PROC_CMD": f"jaxpolcal {__version__} template", "CAL_MTHD": "van04e18"},
        **{"NSUB": 1, "NPOL": 4, "NCHAN": channels, "NBIN": profiles.shape[-1]},
        **dict.fromkeys(["PR_CORR", "FD_CORR", "BE_CORR", "RM_CORR", "DEDISP"], 1),
        "CTR_FREQ": frequency.mean(),
    }
    with staged([Path(output)], overwrite, inputs) as (draft,):
        data, tables = profiles.swapaxes(0, 1)[None], history_bytes(history)
        draft.write_bytes(
            archive_bytes(primary, cards | {"EPOCHS": "VALID"}, columns, data, tables)
        )
    return Path(output)
