"""Writes an observing run whose truth is known."""

import operator
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jaxpolcal.errors import CalibrationError
from jaxpolcal.fitting.options import Terms
from jaxpolcal.formats.archive import open_archive
from jaxpolcal.formats.authorship import is_our_simulation
from jaxpolcal.formats.output import PathLike, staged
from jaxpolcal.formats.receiver import Receiver
from jaxpolcal.model.loading import find_response, find_terms
from jaxpolcal.model.responses import RESPONSES, Response
from jaxpolcal.model.term import Term
from jaxpolcal.observing.profiles import mean_profile
from jaxpolcal.parallel import in_parallel
from jaxpolcal.simulation import telescope as site
from jaxpolcal.simulation.history import STEP_TIME, History
from jaxpolcal.simulation.telescope import Blemishes, Scan, Telescope
from jaxpolcal.simulation.truth import (
    BANDWIDTH,
    Instrument,
    in_model,
    model_profile,
    paper_instrument,
    resampled,
    solved_instrument,
)
from jaxpolcal.solution.evaluate import chain_of, response_of, with_response, with_terms
from jaxpolcal.solution.links import own_terms
from jaxpolcal.solution.opening import load_solution
from jaxpolcal.solution.solution import Solution

_DRIFT = np.array([0, 0.02, -0.003, 0.001])  # radians for each power of the hours: about ±9°
# Scintillation is a sum of random waves, of about this many radians a sub-integration and channel.
_SCINTILLATION = 0.5  # the standard deviation of the logarithm of the flux
_WAVES, _TIME_RATE, _CHANNEL_RATE = 20, 0.4, 0.15
_PHASE_SPREAD = 100  # radians: so wide that the waves' phases are uniform
_DIODE_SCANS, _DIODE_SECONDS, _DIODE_ROWS = 5, 60.0, 2  # as in the paper's run
_DIODE_SPREAD = 0.95  # of the track, so that no diode scan lies outside it
_POINTINGS = 9  # along the track, at which a model is matched to an instrument
_CANDLE_ON, _CANDLE_OFF = 600, 800  # seconds after the track
# Limits that keep a file under 1 GB, and a folder to a size that can be listed.
_MOST_SAMPLES, _MOST_FILES, _FEWEST_BINS, _MOST_BINS = 2**26, 10_000, 16, 2**16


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
    resets: bool = False,
    winding: float = 0.0,
    ionosphere: float | Sequence[float] = 0.0,
    clock: float = 0.0,
    nulling: float = 0.0,
    profile: PathLike | None = None,
    solution: Solution | PathLike | None = None,
    model: str | Response | None = None,
    parameters: Mapping[str, Any] | None = None,
    terms: Terms = None,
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
        resets: Whether φ takes a random value before each diode scan.
        winding: Degrees an hour that are added to the drift of φ.
        ionosphere: Its RM in rad/m², or several that are spread evenly over the track.
        clock: Minutes by which the true time is later than the recorded one.
        nulling: The fraction of sub-integrations that have no pulse.
        profile: A calibrated archive whose mean profile is the pulsar's.
        solution: A solution to use as the instrument. It replaces `bands`, `channels`,
            `circular` and `aliasing`.
        model: A model to record through, as for `solve`; or the one that `solution` is in.
        parameters: Its values by name, each one number or one for each channel of a band. The
            others imitate the default instrument, or `solution`.
        terms: Your own, as for `solve`. `parameters` gives each an amplitude, or several that are
            spread evenly over the track; or else `solution` does.
        seed: Of the noise, the scintillation and the instrument's ripples.
        overwrite: Whether to replace an earlier simulation in the folder.
        progress: Whether to show a progress bar on a terminal.
    """
    for name, valid, allowed in [
        (
            "channels",
            1 <= channels * bins <= _MOST_SAMPLES,
            "at least 1, and at most 2²⁶ over the bins",
        ),
        ("subintegrations", 1 <= subintegrations <= _MOST_FILES, f"from 1 to {_MOST_FILES}"),
        ("bins", _FEWEST_BINS <= bins <= _MOST_BINS, f"from {_FEWEST_BINS} to {_MOST_BINS}"),
        ("hours", 0 < hours <= 24, "above 0 and at most 24"),
        ("signal-to-noise", 0 < signal_to_noise < np.inf, "positive"),
        ("jitter", 0 <= jitter <= 1 and jitter_bandwidth > 0, "from 0 to 1, over a bandwidth"),
        ("interference", 0 <= interference <= 1, "from 0 to 1"),
        ("nulling", 0 <= nulling <= 1, "from 0 to 1"),
        ("step", np.isfinite(step), "finite"),
        ("winding", np.isfinite(winding), "finite"),
        ("clock", np.isfinite(clock), "finite"),
        ("ionosphere", np.size(ionosphere) and np.isfinite(ionosphere).all(), "finite"),
        ("seed", seed >= 0, "at least 0"),
        ("bands", len(bands) and min(bands) > BANDWIDTH / 2, f"above {BANDWIDTH / 2:g} MHz"),
        ("bands", np.all(np.diff(sorted(bands)) >= BANDWIDTH), f"at least {BANDWIDTH:g} MHz apart"),
    ]:
        if not valid:
            raise CalibrationError(f"{name} must be {allowed}")
    rng = np.random.default_rng(seed)
    given, response, own = dict(parameters or {}), None, find_terms(terms)
    knots = {x: _knots(x, given.pop(x.name), hours) for x in own if x.name in given}
    if model is not None or given or own:
        response = find_response(model or "phenomenological")
    if solution is None:
        receiver = Receiver(circular, symmetry_angle=0.0 if circular else 45.0)
        instruments = [
            paper_instrument(b, channels, receiver, aliasing, rng) for b in sorted(bands)
        ]
    else:
        loaded = solution if isinstance(solution, Solution) else load_solution(solution)
        if not np.all(loaded.frequency > 0):
            raise CalibrationError("the solution has no frequencies, so it cannot be simulated")
        if loaded.model not in RESPONSES:
            loaded = with_response(loaded, response, "the solution") if response else loaded
            response = response_of(loaded)
            given = {name: loaded.parameters[name] for name in response.names} | given
        if fitted := own_terms(loaded):
            loaded = with_terms(loaded, [x for x in own if x.name in fitted], "the solution")
            knots = {x: loaded.terms[x.name][:2] for x in chain_of(loaded).own} | knots
            response = response or RESPONSES["phenomenological"]
            built_in = {name: x for name, x in loaded.terms.items() if name not in fitted}
            loaded = replace(loaded, terms=built_in)
        instruments = [solved_instrument(loaded)]
    if missing := [term.name for term in own if term not in knots]:
        raise CalibrationError(f"the term {missing[0]!r} needs an amplitude among the parameters")
    if response:
        track = site.circumstances("PSR", np.linspace(-hours / 2, hours / 2, _POINTINGS))
        instruments = [in_model(instrument, response, given, track) for instrument in instruments]
    shape = model_profile(bins)
    if profile is not None:
        archive = open_archive(Path(profile))
        archive.require_full_polarization()
        shape = resampled(mean_profile([archive]), bins)

    scans = _schedule(subintegrations, hours * 3600)
    blemishes = Blemishes(self_noise, jitter, jitter_bandwidth, interference)
    # A stream of its own leaves the rest of a seed's run the same with these effects as without.
    events = np.random.default_rng([seed, 1])
    times = np.array([scan.start + scan.seconds / 2 for scan in scans[:subintegrations]]) / 3600
    reset_times = [scan.start / 3600 for scan in scans if resets and scan.mode == "CAL"]
    history = History(
        drift=_DRIFT * drift + np.radians([0, winding, 0, 0]),
        jump_times=np.array([STEP_TIME, *reset_times]),
        jumps=np.r_[np.radians(step), events.uniform(-np.pi / 2, np.pi / 2, len(reset_times))],
        ionosphere_times=np.linspace(-hours / 2, hours / 2, np.size(ionosphere)),
        ionosphere=np.atleast_1d(np.asarray(ionosphere, float)),
        clock=60 * clock,
        terms=knots,
    )
    nulls = events.permutation(subintegrations)[: round(nulling * subintegrations)]
    recorders = {}
    for instrument in instruments:
        telescope = Telescope(instrument, shape, history, blemishes)
        peak = signal_to_noise * telescope.noise(scans[0].seconds)
        telescope = replace(telescope, profile=peak * shape)
        fluxes = _scintillation(len(scans), len(instrument.frequency), rng)
        fluxes[nulls] = 0
        for scan, flux, stream in zip(scans, fluxes, rng.spawn(len(scans))):
            path = Path(folder) / f"{instrument.cards['OBSFREQ']:g}MHz_{scan.name}"
            recorders[path] = partial(telescope.record, scan=scan, flux=flux, rng=stream)
    truth = _truth(instruments, telescope, times)

    paths = [Path(folder) / "truth.npz", *recorders]
    with staged(paths, overwrite, is_own=is_our_simulation) as (truth_draft, *drafts):
        tasks = list(map(partial, recorders.values(), drafts))
        list(in_parallel(operator.call, tasks, "simulating", progress))
        with truth_draft.open("wb") as file:
            np.savez(file, allow_pickle=False, **truth)
    return truth


def _knots(term: Term, amplitudes: Any, hours: float) -> tuple[np.ndarray, np.ndarray]:
    values = np.ravel(amplitudes).astype(float)
    if not (len(values) and np.isfinite(values).all()):
        raise CalibrationError(f"the amplitude of {term.name} must be finite")
    return np.linspace(-hours / 2, hours / 2, len(values)), values


def _schedule(subintegrations: int, seconds: float) -> list[Scan]:
    length, start = seconds / subintegrations, -seconds / 2
    scans = [
        Scan(f"psr{k:03}.ar", "PSR", start + k * length, length, 1) for k in range(subintegrations)
    ]
    diode = partial(Scan, seconds=_DIODE_SECONDS, rows=_DIODE_ROWS)
    for k, place in enumerate(np.linspace(-0.5, 0.5, _DIODE_SCANS)):
        middle = _DIODE_SPREAD * seconds * place
        scans.append(diode(f"cal{k}.cf", "CAL", middle - _DIODE_ROWS * _DIODE_SECONDS / 2))
    scans.append(diode("hydra_on.cf", "FON", seconds / 2 + _CANDLE_ON))
    scans.append(diode("hydra_off.cf", "FOF", seconds / 2 + _CANDLE_OFF))
    return scans


def _scintillation(times: int, channels: int, rng: np.random.Generator) -> np.ndarray:
    """Log-normal with a mean of 1, and smooth over a few sub-integrations and channels."""
    time, channel = np.ogrid[:times, :channels]
    rates = rng.normal(size=(_WAVES, 3))
    field = sum(
        np.cos(_TIME_RATE * a * time + _CHANNEL_RATE * b * channel + _PHASE_SPREAD * c)
        for a, b, c in rates
    )
    return np.exp(_SCINTILLATION * field / np.sqrt(_WAVES / 2) - _SCINTILLATION**2 / 2)


def _truth(
    instruments: Sequence[Instrument], telescope: Telescope, hours: np.ndarray
) -> dict[str, np.ndarray]:
    history, epoch = telescope.history, site.DAY + site.TRANSIT / 86400
    frequency, jones, diode, coherence = (
        np.concatenate([getattr(instrument, field) for instrument in instruments])
        for field in ("frequency", "jones", "diode", "coherence")
    )
    response = RESPONSES["phenomenological"]
    assert response.from_jones
    with np.errstate(invalid="ignore"):  # flagged channels
        parameters = response.from_jones(jones)
    return {
        "frequency": frequency,
        "epoch": np.array(epoch),
        "jones": jones,
        **dict(zip(response.names, parameters.T)),
        **_model_truth(instruments),
        **history.amplitudes(hours),
        **{f"diode.{stokes}": values for stokes, values in zip("IQUV", diode.T)},
        "drift": history.drift,
        "step": np.array([epoch + STEP_TIME / 24, history.jumps[0]]),
        "times": epoch + hours / 24,
        "phase_change": history.phase(hours),
        "rotation_measure": history.rotation_measure(hours),
        "depolarized": coherence < 1,
        "profile": telescope.profile,
        "diode_flux": np.array(site.DIODE_FLUX),
        "system_flux": np.array(site.SYSTEM_FLUX),
    }


def _model_truth(instruments: Sequence[Instrument]) -> dict[str, np.ndarray]:
    models = [instrument.model for instrument in instruments if instrument.model]
    if not models:
        return {}
    return dict(zip(models[0][0].names, np.concatenate([values for _, values in models]).T))
