"""Writes an observing run whose truth is known."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxpolcal.errors import CalibrationError
from jaxpolcal.formats.archive import open_archive
from jaxpolcal.formats.output import PathLike, staged
from jaxpolcal.formats.receiver import Receiver
from jaxpolcal.model.responses import RESPONSES
from jaxpolcal.observing.profiles import mean_profile
from jaxpolcal.parallel import in_parallel
from jaxpolcal.simulation import telescope as site
from jaxpolcal.simulation.telescope import Blemishes, Scan, Telescope
from jaxpolcal.simulation.truth import (
    Instrument,
    model_profile,
    paper_instrument,
    resampled,
    solved_instrument,
)
from jaxpolcal.solution.solution import Solution
from jaxpolcal.solution.storage import load_solution

_DRIFT = np.array([0, 0.02, -0.003, 0.001])
_SCINTILLATION = 0.5  # standard deviation of the logarithm of the flux


def simulate(
    folder: PathLike,
    *,
    bands: Sequence[float] = (1341.0, 1405.0),
    channels: int = 128,
    subintegrations: int = 97,
    bins: int = 2048,
    hours: float = 8.0,
    signal_to_noise: float = 50.0,
    circular: bool = False,
    drift: bool = True,
    aliasing: bool = True,
    self_noise: bool = False,
    jitter: float = 0.0,
    jitter_bandwidth: float = np.inf,
    interference: float = 0.0,
    step: float = 0.0,
    profile: PathLike | None = None,
    solution: Solution | PathLike | None = None,
    seed: int = 0,
    overwrite: bool = False,
    progress: bool = False,
) -> dict[str, np.ndarray]:
    """Simulates a night at Parkes, by default that of the paper's §5 (400 MB).

    Writes a file for each pulsar sub-integration, five diode files, Hydra A on and off, and
    `truth.npz`. Returns what that holds, which docs/simulating.md lists.

    Args:
        folder: Where to write.
        bands: Centre frequencies in MHz, of bands 64 MHz wide.
        channels: In each band.
        subintegrations: Of the pulsar.
        bins: Of pulse phase.
        hours: The length of the track, which is centred on transit.
        signal_to_noise: The mean pulse peak over the noise in one bin of one channel and file.
        circular: Whether the feeds are circular.
        drift: Whether φ drifts, as a cubic.
        aliasing: Whether 7 MHz at each edge of a band are depolarized.
        self_noise: Whether the pulsar and the diode add to the noise, as a bright source does.
        jitter: The fraction by which each polarization mode of the pulse varies between files.
        jitter_bandwidth: MHz over which that is correlated.
        interference: The fraction of sub-integrations and channels that hold a burst.
        step: Degrees by which φ jumps, an hour after transit.
        profile: A calibrated archive whose mean profile is the pulsar's.
        solution: A solution to use as the instrument. It replaces `bands`, `channels`,
            `circular` and `aliasing`.
        seed: Of the noise, the scintillation and the instrument's ripples.
        overwrite: Whether to replace files in the folder.
        progress: Whether to show a progress bar on a terminal.
    """
    for name, valid, allowed in [
        ("channels", 1 <= channels * bins <= 2**26, "at least 1, and at most 2²⁶ over the bins"),
        ("subintegrations", 1 <= subintegrations <= 10_000, "from 1 to 10000"),
        ("bins", 16 <= bins <= 2**16, "from 16 to 65536"),
        ("hours", 0 < hours <= 24, "above 0 and at most 24"),
        ("signal-to-noise", 0 < signal_to_noise < np.inf, "positive"),
        ("jitter", 0 <= jitter <= 1 and jitter_bandwidth > 0, "from 0 to 1, over a bandwidth"),
        ("interference", 0 <= interference <= 1, "from 0 to 1"),
        ("step", np.isfinite(step), "finite"),
        ("seed", seed >= 0, "at least 0"),
        ("bands", len(bands) and min(bands) > 32, "above 32 MHz"),
        ("bands", np.all(np.diff(sorted(bands)) >= 64), "at least 64 MHz apart"),
    ]:
        if not valid:
            raise CalibrationError(f"{name} must be {allowed}")
    rng = np.random.default_rng(seed)
    if solution is None:
        receiver = Receiver(circular, symmetry_angle=0.0 if circular else 45.0)
        instruments = [
            paper_instrument(b, channels, receiver, aliasing, rng) for b in sorted(bands)
        ]
    else:
        loaded = solution if isinstance(solution, Solution) else load_solution(solution)
        if not np.all(loaded.frequency > 0):
            raise CalibrationError("the solution has no frequencies, so it cannot be simulated")
        instruments = [solved_instrument(loaded)]
    shape = model_profile(bins)
    if profile is not None:
        archive = open_archive(Path(profile))
        archive.require_full_polarization()
        shape = resampled(mean_profile([archive]), bins)

    scans = _schedule(subintegrations, hours * 3600)
    blemishes = Blemishes(self_noise, jitter, jitter_bandwidth, interference, np.radians(step))
    jobs = {}
    for instrument in instruments:
        telescope = Telescope(instrument, shape, _DRIFT * drift, blemishes)
        peak = signal_to_noise * telescope.noise(scans[0].seconds)
        telescope = replace(telescope, profile=peak * shape)
        fluxes = _scintillation(len(scans), len(instrument.frequency), rng)
        for scan, flux, stream in zip(scans, fluxes, rng.spawn(len(scans))):
            path = Path(folder) / f"{instrument.cards['OBSFREQ']:g}MHz_{scan.name}"
            jobs[path] = telescope, scan, flux, stream
    truth = _truth(instruments, telescope)

    def record(job: tuple[Path, tuple[Telescope, Scan, np.ndarray, np.random.Generator]]) -> None:
        draft, (telescope, *arguments) = job
        telescope.record(draft, *arguments)  # type: ignore[arg-type]

    with staged([Path(folder) / "truth.npz", *jobs], overwrite) as (truth_draft, *drafts):
        list(in_parallel(record, list(zip(drafts, jobs.values())), "simulating", progress))
        with truth_draft.open("wb") as file:
            np.savez(file, allow_pickle=False, **truth)
    return truth


def _schedule(subintegrations: int, seconds: float) -> list[Scan]:
    step, start = seconds / subintegrations, -seconds / 2
    return [
        *(Scan(f"psr{k:03}.ar", "PSR", start + k * step, step, 1) for k in range(subintegrations)),
        *(
            Scan(f"cal{k}.cf", "CAL", 0.95 * seconds * (k / 4 - 0.5) - 60, 60.0, 2)
            for k in range(5)
        ),
        Scan("hydra_on.cf", "FON", seconds / 2 + 600, 60.0, 2),
        Scan("hydra_off.cf", "FOF", seconds / 2 + 800, 60.0, 2),
    ]


def _scintillation(times: int, channels: int, rng: np.random.Generator) -> np.ndarray:
    """Log-normal with a mean of 1, and smooth over a few sub-integrations and channels."""
    time, channel = np.ogrid[:times, :channels]
    rates = rng.normal(size=(20, 3))
    field = sum(np.cos(0.4 * a * time + 0.15 * b * channel + 100 * c) for a, b, c in rates)
    return np.exp(_SCINTILLATION * field / np.sqrt(10) - _SCINTILLATION**2 / 2)


def _truth(instruments: Sequence[Instrument], telescope: Telescope) -> dict[str, np.ndarray]:
    frequency, jones, diode, coherence = map(np.concatenate, zip(*(i[:4] for i in instruments)))
    response = RESPONSES["phenomenological"]
    assert response.from_jones
    with np.errstate(invalid="ignore"):  # flagged channels
        parameters = response.from_jones(jones)
    return {
        "frequency": frequency,
        "epoch": np.array(site.DAY + site.TRANSIT / 86400),
        "jones": jones,
        **dict(zip(response.names, parameters.T)),
        **{f"diode.{stokes}": values for stokes, values in zip("IQUV", diode.T)},
        "drift": telescope.drift,
        "step": np.array(
            [site.DAY + site.TRANSIT / 86400 + site.STEP_TIME / 24, telescope.blemishes.step]
        ),
        "depolarized": coherence < 1,
        "profile": telescope.profile,
        "diode_flux": np.array(site.DIODE_FLUX),
        "system_flux": np.array(site.SYSTEM_FLUX),
    }
