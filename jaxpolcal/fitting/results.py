"""From the fits of a band's channels to its `Solution`."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxpolcal.arrays import where_leading
from jaxpolcal.errors import CalibrationError
from jaxpolcal.fitting.assumptions import coverage
from jaxpolcal.fitting.flags import status_after
from jaxpolcal.fitting.plan import SPARE, Plan
from jaxpolcal.fitting.posing import counts
from jaxpolcal.formats.feedpar import Coupling
from jaxpolcal.model.measurements import Levels, Track
from jaxpolcal.model.names import DIODE_POLARIZATION, JONES_PARAMETERS
from jaxpolcal.model.responses import RESPONSES
from jaxpolcal.observing.alignment import model_cross_spectrum
from jaxpolcal.observing.edges import aliased_edges
from jaxpolcal.observing.noise import colouring
from jaxpolcal.observing.states import Harmonics, States, pulsar_of
from jaxpolcal.observing.template import Matched
from jaxpolcal.solution.leakage import published_errors
from jaxpolcal.solution.record import Residuals
from jaxpolcal.solution.solution import Solution
from jaxpolcal.solution.statements import WRONG_SIGNS, Finding, Statement, state, statements
from jaxpolcal.solution.status import Status
from jaxpolcal.solution.summary import POOR_FIT
from jaxpolcal.solver.problem import Fit, Problem, TrackFit

_LEAST_FLUX = 0.3  # of the mean: a misplaced pulse fits as faint, yet must still have a say
_GOOD_COVERAGE = 45  # degrees of parallactic angle: a quarter turn of the polarization
# A channel is spoilt if it loses this share of its observations, or misfits this many times worse
# than the median of at least so many others.
_MOSTLY_REJECTED, _FAR_WORSE, _FEWEST_COMPARED = 1 / 3, 10, 4


class Fitted(NamedTuple):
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
    propagated: np.ndarray
    misfit: np.ndarray  # χ² in excess of ν, over the pulsar's power; 0 for a singular fit


def digest(
    plan: Plan, channels: slice, problem: Problem, fit: Fit, weights: Sequence[np.ndarray] = ()
) -> Fitted:
    """`weights` are those that the levels and then each track were fitted with."""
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
        profiles, power, rejected_fluxes = [], 0 * scatter, 0
        for k, (source, track, found) in enumerate(zip(run.tracks, problem.tracks, fit.tracks)):
            kept = weights[k + 1] > 0 if weights else np.ones(track.flux.shape, bool)
            profile, rows = _track_residuals(source, track, found, kept, len(run.sources) + k)
            profiles.append(profile.astype(np.float32))
            residuals.append(rows)
            gain = np.sum((track.whitening @ found.paths)[..., 0] ** 2, axis=-1)
            power += np.sum(kept * found.flux**2 * gain, 1) * np.sum(found.states**2, (1, 2))
            rejected_fluxes += np.sum(~kept & track.fit_flux, axis=1)
        if weights:
            rejected_fluxes += np.sum((weights[0] == 0) & problem.levels.fit_flux, axis=1)
            listed = weights if run.sources else weights[1:]
            residuals = [
                rows._replace(weight=rows.weight * w) for rows, w in zip(residuals, listed)
            ]
        joined = Residuals(*(np.concatenate(x, axis=1, dtype="f4") for x in zip(*residuals)))
        return Fitted(
            values=np.where(plan.observed(problem.levels), fit.values, np.nan),
            covariance=fit.covariance,
            status=status,
            chi_squared=fit.chi_squared if run.errors_known else 1.0 * problem.degrees_of_freedom,
            degrees_of_freedom=problem.degrees_of_freedom,
            free_parameters=counts(problem).free - rejected_fluxes,
            scatter=np.sqrt(scatter),
            pointing=np.concatenate(problem.reference.coordinates.pointing, axis=1),
            mueller=fit.mueller,
            profiles=tuple(profiles),
            residuals=joined._replace(source=joined.source.astype(np.int16)),
            propagated=published_errors(
                fit.mueller, fit.mueller_jacobian, fit.covariance, run.receiver
            ),
            misfit=(fit.chi_squared - problem.degrees_of_freedom)
            / power
            * ~fit.undetermined.any(1),
        )


def cross_spectra(
    plan: Plan, problem: Problem, fit: Fit, weights: Sequence[np.ndarray]
) -> tuple[np.ndarray | None, ...]:
    """The cross spectrum of each track that can be aligned, summed over these channels."""

    def spectrum(track: Track, found: TrackFit, weight: np.ndarray) -> np.ndarray:
        good = fit.converged
        # Rejection in most channels is no burst, but may well be a pulse in the wrong place.
        kept = (weight > 0) | (np.sum(weight[good] == 0, axis=0) > max(good.sum() / 2, 1))
        reduced = found.chi_squared / np.maximum(4 * track.states, 1)[:, None]
        design = (
            np.maximum(found.flux, _LEAST_FLUX)[..., None, None] * track.whitening @ found.paths
        )
        arrays = design, found.states, kept / np.maximum(reduced, 1)
        design, states, weight = (where_leading(good, x, 0) for x in arrays)
        return model_cross_spectrum(track, design, states, weight)

    with np.errstate(all="ignore"):
        return tuple(
            spectrum(track, found, weight) if isinstance(source, Harmonics) else None
            for source, track, found, weight in zip(
                plan.run.tracks, problem.tracks, fit.tracks, weights[1:]
            )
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
        np.where(np.any(levels.whitening, (2, 3)), 1.0, np.nan),
    )


def _track_residuals(
    source: States, track: Track, found: TrackFit, kept: np.ndarray, index: int
) -> tuple[np.ndarray, Residuals]:
    """The mean profile, and the residuals at its most linearly polarized longitude."""
    usable = np.any(track.whitening, (2, 3))
    mean_flux = (np.sum(found.flux * usable * kept, 1) / np.sum(usable * kept, 1))[:, None, None]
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
        np.where(values > 0, 1.0, np.nan),
    )
    return profile * mean_flux, residuals


def join_fitted(parts: Sequence[Fitted]) -> Fitted:
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)


def _spoilt(fitted: Fitted, status: np.ndarray) -> np.ndarray:
    """Channels that are bad all night: too much is rejected, or the rest still fits far worse than
    in other channels, for the pulsar's strength."""
    tried = np.isin(status, [Status.OK, Status.NOT_CONVERGED])
    weight, solved = fitted.residuals.weight, status == Status.OK
    mostly = np.sum(weight == 0, axis=1) > _MOSTLY_REJECTED * np.isfinite(weight).sum(1)
    if not fitted.profiles or solved.sum() < _FEWEST_COMPARED:
        return tried & mostly
    poor = fitted.chi_squared > POOR_FIT * fitted.degrees_of_freedom
    poor &= fitted.misfit > _FAR_WORSE * max(np.median(fitted.misfit[solved]), 0)
    # Errors that allow for the misfit can be so large that the channel seems degenerate.
    return (tried & (mostly | poor)) | (poor & (status == Status.DEGENERATE))


def _band_status(plan: Plan, fitted: Fitted) -> np.ndarray:
    """Each channel's status, with what shows only beside the other channels."""
    status = fitted.status.copy()
    if plan.run.named("diode") and plan.options.trim_edges is None:
        index = plan.index(DIODE_POLARIZATION)
        diode, solved = fitted.values[:, index], status == Status.OK
        # Amplifiers change the measured polarization, so the fitted one is used where it exists.
        measured = np.where(status == Status.DEPOLARIZED, plan.run.diode_polarization, np.nan)
        polarization = np.where(solved, np.linalg.norm(diode, axis=1), measured)
        error = np.sqrt(np.abs(fitted.covariance[:, index, index]).max(1)) * solved
        status = np.where(aliased_edges(polarization, error), Status.DEPOLARIZED, status)
    if plan.options.reject:
        status = np.where(_spoilt(fitted, status), Status.INTERFERENCE, status)
    for inwards in (status, status[::-1]):
        # A poor fit that adjoins a depolarized edge is more of the same.
        edge = np.logical_and.accumulate(inwards != Status.OK)
        edge &= np.logical_or.accumulate(inwards == Status.DEPOLARIZED)
        poor = np.isin(inwards, [Status.INTERFERENCE, Status.NOT_CONVERGED])
        inwards[edge & poor] = Status.DEPOLARIZED
    return status


def _findings(plan: Plan) -> Iterator[Statement]:
    run = plan.run
    if plan.automatic:
        yield plan.changes.finding(run.epoch)
    if run.spikes:
        yield state(Finding.SPIKES, count=run.spikes)
    if not run.errors_known:
        yield state(Finding.NO_ERRORS)
    feed_known = plan.feed or any(isinstance(track, Matched) for track in run.tracks)
    has_feed = len(plan.response.names) >= JONES_PARAMETERS
    if has_feed and not feed_known and coverage(run) < _GOOD_COVERAGE:
        yield state(Finding.SHORT_TRACK, degrees=float(coverage(run)))


def assemble(plan: Plan, fitted: Fitted, findings: Sequence[Statement]) -> Solution:
    run, status = plan.run, _band_status(plan, fitted)

    def masked(array: np.ndarray) -> np.ndarray:
        return where_leading(status == Status.OK, array, np.nan if array.dtype.kind == "f" else 0)

    residuals, lag = fitted.residuals, fitted.residuals.lag.copy()
    for k, pulsar in enumerate(map(pulsar_of, run.tracks), len(run.sources)):
        lag[:, residuals.source[0] == k] = pulsar.lag if pulsar else 0
    residuals = residuals._replace(
        lag=lag,
        measured=masked(residuals.measured),
        model=masked(residuals.model),
        error=masked(residuals.error),
    )
    real = [k for k, name in enumerate(plan.names) if not name.startswith(SPARE)]
    covariance = fitted.covariance[:, real][..., real]
    pulsars = [track.name for track in run.tracks]
    return Solution(
        model=plan.response.name,
        frequency=run.frequency,
        names=tuple(plan.names[k] for k in real),
        values=masked(fitted.values[:, real]),
        covariance=masked((covariance + covariance.swapaxes(1, 2)) / 2),
        propagated=masked(fitted.propagated),
        status=status,
        chi_squared=masked(fitted.chi_squared),
        degrees_of_freedom=masked(fitted.degrees_of_freedom),
        free_parameters=masked(fitted.free_parameters),
        epoch=run.epoch,
        receiver=run.receiver,
        header=run.header,
        spans=run.spans,
        coupling=(Coupling.AFTER_FEED if run.after_feed else Coupling.BEFORE_BASIS).value,
        periods={p.name: p.period for p in map(pulsar_of, run.tracks) if p and p.period},
        variations=plan.variations,
        assumptions=plan.statements,
        sources=(*(source.name for source in run.sources), *pulsars),
        profiles=dict(zip(pulsars, map(masked, fitted.profiles))),
        residuals=residuals,
        inputs=tuple(map(str, run.inputs)),
        notes=(*findings, *_findings(plan)),
        scatter=None if run.errors_known else masked(fitted.scatter),
        pointing=tuple(fitted.pointing[0].tolist()),
        response=None if plan.response in RESPONSES.values() else plan.response,
    )


def require_solved(solutions: Sequence[Solution], prefix: str = "") -> None:
    """Raises, with the reasons, unless some channel was solved."""
    if not any(solution.valid.any() for solution in solutions):
        tally = Counter(status for solution in solutions for status in solution.status)
        reasons = [f"in {count}, {Status(status).reason}" for status, count in tally.most_common()]
        reasons += map(str, statements(solutions[0], *WRONG_SIGNS))
        raise CalibrationError(f"{prefix}none of the channels was solved: {'; '.join(reasons)}")
