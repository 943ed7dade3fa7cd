"""Makes a standard profile, from a solved track or from calibrated archives."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy import fft

from jaxpolcal.arrays import LIGHT, or_one
from jaxpolcal.errors import CalibrationError, finish
from jaxpolcal.formats.archive import Archive
from jaxpolcal.formats.fits import FitsFile
from jaxpolcal.formats.output import PathLike, as_paths, check_outputs, staged
from jaxpolcal.formats.overrides import make_overrides
from jaxpolcal.formats.template import Template, template_bytes
from jaxpolcal.jobs.calibrated import open_pulses, warn_of_raw
from jaxpolcal.model.names import pulsar_name
from jaxpolcal.observing.bands import width_of
from jaxpolcal.observing.cells import off_pulse_covariance
from jaxpolcal.observing.channels import channel_width
from jaxpolcal.observing.profiles import without_baseline
from jaxpolcal.observing.template import same_pulsar
from jaxpolcal.pulses.denoising import wiener_filter
from jaxpolcal.pulses.observed import observed_cells, polarization_of
from jaxpolcal.solution.opening import load_solution
from jaxpolcal.solution.solution import Solution
from jaxpolcal.solution.status import Status

log = logging.getLogger(__name__)

_SUB_BAND = 0.05  # of the frequency; over this much a pulse hardly changes


def make_template(
    solution: Solution | PathLike | Sequence[PathLike],
    output: PathLike,
    *,
    source: str | None = None,
    channels: int | None = None,
    denoise: bool = False,
    cards: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> Path:
    """Writes a pulsar's calibrated mean profile, as an archive for `toa` and `template=`.

    Args:
        solution: From `solve`, fitted to all of the pulse. Or calibrated archives or folders of
            them, which are aligned and added up once their RM is measured.
        output: Where to write.
        source: Which pulsar, if there are several; or which mode, as in "B0329+54 mode 2".
        channels: How many sub-bands to keep. By default one for each 5% of the frequency.
        denoise: Whether to filter out the harmonics that hold only noise.
        cards: Header cards of archives to override, as for `solve`.
        overwrite: Whether `output` may replace a file.
    """
    inputs = [] if isinstance(solution, Solution) else as_paths(solution)
    label = str(inputs[0]) if inputs else "the solution"
    if isinstance(solution, Solution):
        whole = _of_solution(solution, source, label)
    elif len(inputs) == 1 and not inputs[0].is_dir() and FitsFile(inputs[0]).is_solution:
        whole = _of_solution(load_solution(inputs[0]), source, label)
    else:
        archives = _archives(inputs, source, cards, Path(output))
        check_outputs([Path(output)], overwrite, inputs := [*inputs, *(x.path for x in archives)])
        whole = _of_archives(archives)
    template = _in_sub_bands(whole, channels, label)
    with staged([Path(output)], overwrite, inputs) as (draft,):
        draft.write_bytes(template_bytes(_denoised(template) if denoise else template))
    return Path(output)


def _of_solution(solution: Solution, source: str | None, label: str) -> Template:
    measured = solution.status == Status.OK
    pulsars = [n for n in solution.periods if np.isfinite(solution.profiles[n][measured]).all()]
    source = source or (pulsars[0] if len(set(map(pulsar_name, pulsars))) == 1 else None)
    if source not in pulsars or not solution.valid.any():
        have = f"choose one of {', '.join(pulsars)} with --source" if pulsars else "it has none"
        raise CalibrationError(f"{label}: a template needs the whole profile of one pulsar; {have}")
    frequency = solution.frequency
    width = channel_width(frequency) * np.sign(frequency[-1] - frequency[0] or 1)
    return Template(
        profiles=np.nan_to_num(solution.profiles[source]),
        weights=1.0 * measured,
        frequency=frequency,
        bandwidth=width * len(frequency),
        header=solution.header,
        source=pulsar_name(source),
        period=solution.periods[source],
        seconds=3600.0 * sum(stop - start for start, stop in solution.spans),
    )


def _archives(
    inputs: Sequence[Path], source: str | None, cards: Mapping[str, Any] | None, output: Path
) -> list[Archive]:
    """A bad file is an error, since the template would lack it in silence from then on."""
    errors: list[CalibrationError] = []
    opened = open_pulses(inputs, make_overrides(cards), errors)
    finish([], errors)
    archives = [
        x for x in opened if isinstance(x, Archive) and x.path.resolve() != output.resolve()
    ]
    names = list(dict.fromkeys(x.source for x in archives))
    chosen = [x for x in archives if same_pulsar(x.source, source or names[0])]
    if not chosen or (not source and len(chosen) < len(archives)):
        have = f"choose one of {', '.join(names)} with --source" if names else "it has no other"
        raise CalibrationError(f"{inputs[0]}: a template needs archives of one pulsar; {have}")
    for archive in chosen:
        if (archive.polarizations == 4) != (chosen[0].polarizations == 4):
            raise archive.table.error(f"has other polarizations than {chosen[0].path}")
    warn_of_raw(chosen, "The template has whatever the instrument did to it")
    return sorted(chosen, key=lambda x: x.times[0])


def _of_archives(archives: Sequence[Archive]) -> Template:
    first, (cells, bins) = archives[0], observed_cells(archives)
    if (found := polarization_of(archives, cells, bins)) is None:
        raise first.table.error("shows no pulse to make a template of")
    if found.rotation:
        log.info(f"RM {found.measure:.6g} ± {found.rotation.variance**0.5:.2g} is removed")
    elif found.faraday:
        log.warning(
            f"{first.path}: no RM is detected, so the header's {found.measure:g} is removed"
        )
    squared = (LIGHT / cells.frequency) ** 2 - (LIGHT / cells.frequency.mean()) ** 2
    cells = cells.derotated(found.measure * squared)
    harmonics = np.insert(cells.harmonics[:, : 4 if found.polarized else 1], 0, 0, axis=-1)
    periods = np.concatenate([x.spin.period for x in archives])
    lengths = (x.optional("TSUBINT") for x in archives)
    return Template(
        profiles=fft.irfft(harmonics, bins, norm="forward"),
        weights=cells.weight / np.median(cells.weight[cells.usable]),
        frequency=cells.frequency,
        bandwidth=np.ptp(cells.frequency) + width_of(first),
        header=first.primary.text,
        source=first.source,
        period=float(periods[0]) if np.isfinite(periods[0]) else 1.0,
        seconds=float(sum(np.nansum(x) for x in lengths if x is not None)),
        scale=first.scale if len({x.scale for x in archives}) == 1 else "FluxDen",
        measures={"DM": first.measure("DM"), "RM": found.measure},
    )


def _in_sub_bands(whole: Template, channels: int | None, label: str) -> Template:
    count, frequency = len(whole.frequency), whole.frequency
    if channels is None:
        channels = min(int(np.ceil(abs(whole.bandwidth) / frequency.mean() / _SUB_BAND)), count)
    if not 1 <= channels <= count:
        raise CalibrationError(f"{label}: a template can have 1 to {count} channels")
    groups = np.array_split(np.arange(count), channels)
    weights = np.array([whole.weights[k].sum() for k in groups])
    sums = np.stack([np.tensordot(whole.weights[k], whole.profiles[k], 1) for k in groups])
    return whole._replace(
        profiles=without_baseline(sums / or_one(weights)[:, None, None]),
        weights=weights,
        frequency=np.array([frequency[k].mean() for k in groups]),
    )


def _denoised(template: Template) -> Template:
    """Its noise is recorded, since the harmonics that are left still hold some."""
    bins = template.profiles.shape[-1]
    harmonics = fft.rfft(template.profiles, norm="forward")[..., 1 : (bins + 1) // 2]
    variance = np.diagonal(off_pulse_covariance(harmonics, bins)[0], axis1=1, axis2=2)
    harmonics *= wiener_filter(harmonics, or_one(variance))
    profiles = fft.irfft(np.insert(harmonics, 0, 0, axis=-1), bins, norm="forward")
    return template._replace(
        profiles=without_baseline(profiles), noise=np.sqrt(2 * bins * variance[:, 0])
    )
