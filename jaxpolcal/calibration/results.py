"""From the fits of a band's channels to its `Solution`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpolcal.calibration.assumptions import coverage
from jaxpolcal.calibration.flags import status_after
from jaxpolcal.calibration.plan import Plan, counts, stokes_names
from jaxpolcal.fitting.problem import Fit, Problem, TrackFit
from jaxpolcal.measurements import Levels, Track
from jaxpolcal.model.responses import RESPONSES
from jaxpolcal.observing.alignment import model_cross_spectrum
from jaxpolcal.observing.edges import aliased_edges
from jaxpolcal.observing.noise import colouring
from jaxpolcal.observing.states import Harmonics, States, pulsar_of
from jaxpolcal.observing.template import Matched
from jaxpolcal.solution import Residuals, Solution, Status


class Outcome(NamedTuple):
    """What is kept of some channels once their data are let go."""

    values: np.ndarray
    covariance: np.ndarray
    status: np.ndarray
    chi_squared: np.ndarray
    degrees_of_freedom: np.ndarray
    free_parameters: np.ndarray
    scatter: np.ndarray
    pointing: np.ndarray
    mueller: np.ndarray
    profiles: tuple[np.ndarray, ...]
    residuals: Residuals
    cross_spectra: tuple[Any, ...]  # (1, n, harmonics), summed over these channels


def digest(plan: Plan, channels: slice, problem: Problem, fit: Fit) -> Outcome:
    run = plan.run
    scatter = np.ones(len(fit.values))
    with np.errstate(all="ignore"):  # flagged channels hold zeros and infinities
        if not run.errors_known:
            scatter = fit.chi_squared / np.maximum(problem.degrees_of_freedom, 1)
            fit = fit._replace(covariance=fit.covariance * scatter[:, None, None])
        status = status_after(plan, channels, problem, fit)
        residuals = (
            [_level_residuals(problem.levels, fit.levels.model, scatter)] if run.sources else []
        )
        profiles, cross_spectra = [], []
        for k, (source, track, found) in enumerate(zip(run.tracks, problem.tracks, fit.tracks)):
            profile, rows = _track_residuals(source, track, found, len(run.sources) + k)
            profiles.append(profile.astype(np.float32))
            residuals.append(rows)
            weight = np.nan_to_num(fit.converged[:, None] / np.maximum(rows.chi_squared, 1))
            design = found.flux[..., None, None] * track.whitening @ found.paths
            design, states = (np.where(fit.converged, x.T, 0).T for x in (design, found.states))
            aligning = isinstance(source, Harmonics)
            cross_spectra.append(
                model_cross_spectrum(track, design, states, weight)[None] if aligning else None
            )
        joined = Residuals(*(np.concatenate(x, axis=1, dtype="f4") for x in zip(*residuals)))
        return Outcome(
            values=np.where(plan.observed(problem.levels), fit.values, np.nan),
            covariance=fit.covariance,
            status=status,
            chi_squared=fit.chi_squared if run.errors_known else 1.0 * problem.degrees_of_freedom,
            degrees_of_freedom=problem.degrees_of_freedom,
            free_parameters=counts(problem)[1],
            scatter=np.sqrt(scatter),
            pointing=np.concatenate(problem.reference.coordinates[2:], axis=1),
            mueller=fit.mueller,
            profiles=tuple(profiles),
            residuals=joined._replace(source=joined.source.astype(np.int16)),
            cross_spectra=tuple(cross_spectra),
        )


def _level_residuals(levels: Levels, model: np.ndarray, scatter: np.ndarray) -> Residuals:
    error = np.linalg.norm(colouring(levels.whitening), axis=-1) * np.sqrt(scatter)[:, None, None]
    white = (levels.whitening @ (levels.data - model)[..., None])[..., 0]
    flux = np.where(levels.fit_flux[..., None], model[..., :1], 1) + 0 * error
    sources = levels.mix.shape[-1]
    return Residuals(
        sources - 1 - levels.mix[..., ::-1].argmax(-1),
        levels.setting.coordinates.time,
        levels.setting.coordinates.parallactic_angle,
        np.zeros(levels.fit_flux.shape),
        levels.data / flux,
        model / flux,
        error / np.abs(flux),
        np.sum(white**2, -1) / np.any(levels.whitening, -1).sum(-1) / scatter[:, None],
    )


def _track_residuals(
    source: States, track: Track, found: TrackFit, index: int
) -> tuple[np.ndarray, Residuals]:
    """The mean profile, and the residuals at its most linearly polarized longitude."""
    usable = np.any(track.whitening, (2, 3))
    mean_flux = (np.sum(found.flux * usable, 1) / usable.sum(1))[:, None, None]
    profile, pick = source.profile(np.nan_to_num(found.states))
    pick = (pick * (np.arange(pick.shape[1]) < track.states[:, None]))[:, None, :, None]
    if track.weights is None:
        colour = colouring(track.whitening) * (mean_flux / found.flux[..., None])[..., None]
        measured = (colour @ (track.data @ pick.astype(track.data.dtype)))[..., 0]
        error = np.linalg.norm(colour, axis=-1) * np.linalg.norm(pick, axis=2)
        values = 4 * track.states[:, None] * usable
    else:
        weight = (track.weights @ pick)[..., 0]
        measured, error = (track.data @ pick)[..., 0] / weight, weight / weight**2
        values = np.count_nonzero(track.weights, axis=(2, 3))
    residuals = Residuals(
        np.full(usable.shape, index),
        track.setting.coordinates.time,
        track.setting.coordinates.parallactic_angle,
        np.zeros(usable.shape),
        measured,
        (found.paths @ (found.states[:, None] @ pick))[..., 0] * mean_flux,
        error,
        found.chi_squared / np.where(values > 0, values, np.nan),
    )
    return profile * mean_flux, residuals


def join_outcomes(outcomes: Sequence[Outcome]) -> Outcome:
    return jax.tree.map(lambda *parts: np.concatenate(parts), *outcomes)


def assemble(plan: Plan, outcome: Outcome, notes: Sequence[str]) -> Solution:
    run, status, notes = plan.run, outcome.status, list(notes)
    if run.named("diode"):
        index = plan.index(stokes_names("diode")[1:])
        diode, solved = outcome.values[:, index], status == Status.OK
        # Amplifiers change the measured polarization, so the fitted one is used where it exists.
        measured = np.where(status == Status.DEPOLARIZED, run.diode_polarization, np.nan)
        polarization = np.where(solved, np.linalg.norm(diode, axis=1), measured)
        error = np.sqrt(np.abs(outcome.covariance[:, index, index]).max(1)) * solved
        if plan.options.trim_edges is None:
            status = np.where(aliased_edges(polarization, error), Status.DEPOLARIZED, status)
    if not run.errors_known:
        notes.append("the input gives no errors, so they are scaled by the scatter: χ²/ν is 1")
    matched = any(isinstance(track, Matched) for track in run.tracks)
    if len(plan.response.names) >= 7 and coverage(run) < 45 and not (matched or plan.feed):
        notes.append(
            f"only {coverage(run):.0f}° of parallactic angle: the feed is nearly degenerate, and "
            "sensitive to systematic errors. 90° is good"
        )

    def masked(array: np.ndarray) -> np.ndarray:
        blank = np.nan if array.dtype.kind == "f" else 0
        return np.where(status == Status.OK, array.T, blank).T

    residuals = outcome.residuals
    for k, pulsar in enumerate(map(pulsar_of, run.tracks), len(run.sources)):
        residuals.lag[:, residuals.source[0] == k] = pulsar.lag if pulsar else 0
    pulsars = [track.name for track in run.tracks]
    return Solution(
        model=plan.response.name,
        frequency=run.frequency,
        names=plan.names,
        values=masked(outcome.values),
        covariance=masked((outcome.covariance + outcome.covariance.swapaxes(1, 2)) / 2),
        status=status,
        chi_squared=masked(outcome.chi_squared),
        degrees_of_freedom=masked(outcome.degrees_of_freedom),
        free_parameters=masked(outcome.free_parameters),
        epoch=run.epoch,
        receiver=run.receiver,
        header=run.header,
        spans=run.spans,
        coupling="BeforeIdeal" if run.after_feed else "BeforeBasis",
        periods={p.name: p.period for p in map(pulsar_of, run.tracks) if p and p.period},
        variations=plan.variations,
        assumptions=plan.descriptions,
        sources=(*(source.name for source in run.sources), *pulsars),
        profiles=dict(zip(pulsars, map(masked, outcome.profiles))),
        residuals=Residuals(*residuals[:4], *map(masked, residuals[4:])),
        inputs=tuple(map(str, run.inputs)),
        notes=tuple(notes),
        scatter=None if run.errors_known else masked(outcome.scatter),
        pointing=tuple(outcome.pointing[0].tolist()),
        response=None if plan.response in RESPONSES.values() else plan.response,
    )
